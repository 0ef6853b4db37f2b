"""A Gauss-Newton step onto the constraints that a point violates.

A violation can be tiny in the constraint's units and yet be worth much in ``F``, and a
penalty too weak to mend it shows nothing of that. This step needs no penalty.
"""

import math
from typing import NamedTuple

import numpy as np

from pymanopt_prox._core.objective import Iterate
from pymanopt_prox._forms.split import Summand
from pymanopt_prox._linalg.conjugate_gradients import conjugate_gradients
from pymanopt_prox._linalg.norms import inner, norm
from pymanopt_prox._linalg.types import Array, TangentVector
from pymanopt_prox.optimizers._multipliers.envelope import Envelope

# The linear system is solved to this accuracy, with so many products at most.
ACCURACY, MAX_PRODUCTS = 1e-4, 30
# The step has succeeded if it leaves this share of the violation.
REMAINDER = 0.1


class Restoration(NamedTuple):
    """Whether the constraints could be mended, and by how much that changed ``F``."""

    succeeded: bool
    price: float = 0.0


def restore(envelope: Envelope, iterate: Iterate) -> Restoration:
    """Try the step from a point of a subproblem."""
    point, parts = iterate.point, envelope.parts(iterate.point)
    if all(part.image_value < math.inf for part in parts):
        return Restoration(True)
    before = [_split(part.summand, part.image) for part in parts]
    excess = np.concatenate([violation for _, violation in before])
    ends = np.cumsum([part.image.size for part in parts])[:-1]

    def pull(forces: Array) -> TangentVector:
        pairs = zip(parts, np.split(forces, ends), strict=True)
        pulls = [p.linearisation.pull(z.reshape(p.image.shape)) for p, z in pairs]
        return envelope.riemannian(point, sum(pulls[1:], pulls[0]))

    def effect(forces: Array) -> Array:
        velocity = envelope.velocity(point, pull(forces))
        changes = [part.linearisation.push(velocity)[0].ravel() for part in parts]
        return (excess != 0) * np.concatenate(changes)

    squares = np.concatenate([_row_squares(p.summand, p.image.size) for p in parts])
    forces = conjugate_gradients(
        inner, effect, lambda v: v / squares, excess, ACCURACY, MAX_PRODUCTS
    )
    moved = envelope.advance(point, pull(forces))
    packed = envelope.form.pack(moved)
    if not np.isfinite(packed).all():
        return Restoration(False)
    after = [_split(part.summand, part.summand.map(packed)) for part in parts]
    left = np.concatenate([violation for _, violation in after])
    if not norm(left / squares**0.5) <= REMAINDER * norm(excess / squares**0.5):
        return Restoration(False)
    iterate.objective.budget.counts.smooth_evaluations += 1
    change = iterate.smooth.loss.at(moved).value - iterate.smooth.value
    change += sum(new - old for (new, _), (old, _) in zip(after, before, strict=True))
    return Restoration(True, abs(change) if math.isfinite(change) else 0.0)


def _split(summand: Summand, image: Array) -> tuple[float, Array]:
    """Return a term's value at the nearest point of its domain, and the way from it."""
    inside = summand.nearest(image)
    return summand.term.evaluate(inside), (image - inside).ravel()


def _row_squares(summand: Summand, size: int) -> Array:
    if (matrix := summand.map.matrix()) is None:
        return np.ones(size)
    squares = (matrix * matrix).sum(1)
    return np.where(squares > 0, squares, 1.0)
