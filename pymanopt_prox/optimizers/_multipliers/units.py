"""New units for the variables and for the rows of a map, where they differ widely."""

import numpy as np
import scipy.sparse

from pymanopt_prox._core.loss import Evaluation, Loss
from pymanopt_prox._core.loss_abilities import Opaque
from pymanopt_prox._core.piece import Piece
from pymanopt_prox._core.term import EntrywiseSteps, Term
from pymanopt_prox._forms.maps import Chain, by_matrix
from pymanopt_prox._forms.split import SplitForm, Summand
from pymanopt_prox._linalg.types import Array, Numbers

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
    return _rounded(units)


def _rounded(shares: Array) -> Array | None:
    """Return powers of two, which change no digit; or ``None`` for even shares."""
    units = np.where(shares > 0, shares, 1.0)
    uneven = units.max() > EVEN * units.min()
    return np.exp2(np.round(np.log2(units))) if uneven else None


def in_units(loss: Loss[Array], units: Array) -> Loss[Array]:
    """Return ``f`` as a function of the flat vector ``units * x``."""
    scales = loss.scales.ravel() / units if isinstance(loss.scales, np.ndarray) else 1.0
    basis = scipy.sparse.diags_array(1 / units, format="csc")
    return Loss(loss.design.times(basis), loss.outer, scales, loss.known_part)


def with_even_rows(summand: Summand, sizes: Array | None = None) -> Summand:
    """Divide each row of a matrix by its norm, so that one penalty suits them all.

    ``sizes`` are those of the variables, if they differ.
    """
    term, shape = summand.term, summand.space.shape
    term = term.term if isinstance(term, _InUnits) else term
    if not (isinstance(term, EntrywiseSteps) and term.separable and term.convex):
        return summand
    if (matrix := summand.map.matrix()) is None:
        return summand
    squares = matrix * matrix
    rows = np.sqrt(squares.sum(1) if sizes is None else squares @ sizes**2)
    if not rows.any() or (more := _rounded(rows / np.median(rows[rows > 0]))) is None:
        return summand
    divide = by_matrix(scipy.sparse.diags_array(1 / more, format="csr"), shape, shape)
    units = summand.units * more.reshape(shape)
    return summand._replace(
        term=_InUnits(term, units), map=Chain(divide, summand.map), units=units
    )


class _InUnits(Term[Array]):
    """``u -> term(units * u)``; its pieces are those of the term."""

    def __init__(self, term: Term[Array], units: Array) -> None:
        self.term, self._units = term, units

    def evaluate(self, point: Array) -> float:
        return self.term.evaluate(self._units * point)

    def forward_backward(
        self, point: Array, gradient: Array, steps: Numbers
    ) -> tuple[Array, Piece | None]:
        units = self._units
        output, piece = self.term.forward_backward(
            units * point, gradient / units, steps * units**2
        )
        return output / units, piece
