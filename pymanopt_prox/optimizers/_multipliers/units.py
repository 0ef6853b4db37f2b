"""New variables for a flat problem whose own differ widely in their effect."""

import numpy as np
import scipy.sparse

from pymanopt_prox._core.loss import Evaluation, Loss
from pymanopt_prox._core.loss_abilities import Opaque
from pymanopt_prox._forms.split import SplitForm
from pymanopt_prox._linalg.types import Array

# Units within this ratio of each other are left alone.
EVEN = 30.0


def uneven_units(
    smooth: Evaluation[Array], form: SplitForm, bare: bool
) -> Array | None:
    """Return each variable's largest effect, on ``f`` or on a map, beside the others'.

    If ``bare``, ``f`` is known to be zero.
    """
    effects = []
    if not bare:
        loss = smooth.loss
        if isinstance(loss.outer, Opaque):
            loss = loss.outer.with_units(smooth) or loss
        effects.append(np.broadcast_to(loss.scales, smooth.point.shape).ravel())
    for summand in form.summands:
        matrix = summand.map.matrix()
        squares = (
            np.ones(smooth.point.size) if matrix is None else (matrix * matrix).sum(0)
        )
        effects.append(np.sqrt(squares))
    shares = [
        effect / np.median(effect[effect > 0]) for effect in effects if effect.any()
    ]
    if not shares:
        return None
    units = np.max(shares, axis=0)
    units[units == 0] = 1.0
    # Powers of two change no digit of a point.
    return (
        np.exp2(np.round(np.log2(units))) if units.max() > EVEN * units.min() else None
    )


def in_units(loss: Loss[Array], units: Array) -> Loss[Array]:
    """Return ``f`` as a function of the flat vector ``units * x``."""
    scales = loss.scales.ravel() / units if isinstance(loss.scales, np.ndarray) else 1.0
    basis = scipy.sparse.diags_array(1 / units, format="csc")
    return Loss(loss.design.times(basis), loss.outer, scales)
