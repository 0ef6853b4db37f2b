"""A user's ``pymanopt.Problem`` as the smooth part."""

from collections.abc import Callable

import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean

from pymanopt_prox._core.design import Design
from pymanopt_prox._core.loss import Evaluation, Loss, Outer
from pymanopt_prox._core.loss_abilities import Opaque
from pymanopt_prox._core.space import RealArrays, Space
from pymanopt_prox._linalg.norms import magnitude
from pymanopt_prox._linalg.types import Array, Numbers
from pymanopt_prox.losses._cost import CostDerivatives, UserCost
from pymanopt_prox.losses._gradient_check import gradient_is_wrong
from pymanopt_prox.losses._probes import generic_move, gradient_change
from pymanopt_prox.losses._units import measured_scales

# An entry's terms are measured again if they are below this share of the largest.
SUSPICIOUSLY_SMALL = 1e-3


def user_loss(problem: pymanopt.Problem) -> Loss[Array]:
    """Return the loss of a problem whose points are real arrays."""
    cost = UserCost(problem)
    space = RealArrays(cost.manifold.zero_vector(None).shape)
    return Loss(Identity(space), OwnCost(cost))


class Identity(Design[Array]):
    def __init__(self, space: Space[Array]) -> None:
        self.space = space

    def apply(self, point: Array) -> Array:
        return point

    def adjoint(self, vector: Array) -> Array:
        return vector


class OwnCost(Outer, Opaque):
    """The cost of a Pymanopt problem, with its Riemannian derivatives.

    On a curved manifold those are the Euclidean derivatives of the cost
    extended to be constant along normals, as far as any submanifold can tell.

    Args:
        cost: The user's functions.
        has_units: Whether the scales of the loss have been measured.
    """

    convex = False

    def __init__(self, cost: UserCost, has_units: bool = False) -> None:
        self._cost, self._has_units = cost, has_units
        self._flat = isinstance(cost.manifold, Euclidean)
        # The curved manifolds of the alternation are compact.
        self.bounded_below = not self._flat

    def value(self, argument: Array) -> float:
        return self._cost.value(argument)

    def derivatives(self, argument: Array) -> CostDerivatives:
        derivatives = CostDerivatives(self._cost, argument)
        if self._has_units:
            derivatives.relative_curvature = 1.0
        return derivatives

    def curvature(self, smooth: Evaluation[Array]) -> float:
        at, scales = _at(smooth), smooth.loss.scales
        if slope := magnitude(at.gradient, 1 / scales):
            length = magnitude(at.argument, scales) or abs(smooth.value) / slope or 1.0
            direction = -length * (at.gradient / slope) / scales**2
        else:
            direction = generic_move(at, 0)
        length = magnitude(direction, scales)
        if length == 0:
            return 1.0
        change = magnitude(gradient_change(at, direction, scales)) or slope
        return change / length or 1.0

    def gradient_terms(self, smooth: Evaluation[Array]) -> Numbers:
        at, scales, point = _at(smooth), smooth.loss.scales, smooth.point
        terms = gradient_change(at, generic_move(at, 0), scales)
        largest = magnitude(terms)
        if not (self._flat and largest):
            return largest
        # An entry's terms may be small by chance, or because it is near zero. So a
        # second probe moves such entries outwards, as far as the largest one moves.
        sizes = magnitude(point, scales) / scales
        outwards = np.copysign(generic_move(at, 4, sizes), point)
        small = terms < SUSPICIOUSLY_SMALL * largest
        second = np.where(small, outwards, generic_move(at, 3))
        terms = np.clip(gradient_change(at, second, scales), terms, largest)
        return np.where(terms > 0, terms, largest)

    def value_terms(self, smooth: Evaluation[Array], size: float) -> float:
        return size * size  # as in a quadratic that is multiplied out

    def precision(self, smooth: Evaluation[Array]) -> float:
        return _at(smooth).find_precision(smooth.value)

    def gradient_is_wrong(self, smooth: Evaluation[Array]) -> tuple[bool, int]:
        return gradient_is_wrong(_at(smooth), smooth.value, smooth.loss.scales)

    def with_units(
        self, smooth: Evaluation[Array], hessian: Callable[[Array], Array]
    ) -> Loss[Array] | None:
        if not self._flat:
            return None
        known = np.broadcast_to(smooth.loss.scales, smooth.point.shape)
        scales = measured_scales(hessian, smooth.point, smooth.gradient, known)
        if scales is None:
            return None
        return Loss(smooth.loss.design, OwnCost(self._cost, has_units=True), scales)


def _at(smooth: Evaluation[Array]) -> CostDerivatives:
    assert isinstance(smooth.derivatives, CostDerivatives)
    return smooth.derivatives
