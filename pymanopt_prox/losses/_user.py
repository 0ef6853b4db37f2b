"""A user's ``pymanopt.Problem`` as the smooth part."""

import math
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean

from pymanopt_prox._lazy import shallow_copy
from pymanopt_prox._linalg import magnitude
from pymanopt_prox._smooth import Design, Evaluation, Loss
from pymanopt_prox.losses._cost import CostAt, UserCost
from pymanopt_prox.losses._functions import conform, is_finite
from pymanopt_prox.losses._gradient_check import VALUES_PER_DIRECTION, contradicts
from pymanopt_prox.losses._units import measured_scales
from pymanopt_prox.manifolds._sampling import generic_direction, reach

# Relative steps for a rough Hessian product; the second is for a narrow domain.
ROUGH_STEPS = (1e-4, 1e-8)


class Identity(Design):
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def apply(self, point: np.ndarray) -> np.ndarray:
        return point

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        return vector


class UserLoss(Loss):
    """The cost of a Pymanopt problem, with its Riemannian derivatives.

    On a curved manifold those are the Euclidean derivatives of the cost
    extended to be constant along normals, as far as any submanifold can tell.

    Args:
        problem: On any manifold; but :meth:`gradient_terms` and :meth:`curvature`
            need points that are real arrays.
        point: Any of its points. Those of a composite problem need none.
    """

    convex = False
    _has_units = False

    def __init__(self, problem: pymanopt.Problem, point: Any = None) -> None:
        self._cost = UserCost(problem)
        self.manifold = self._cost.manifold
        self._template = self.manifold.zero_vector(None) if point is None else point
        self.design = Identity(getattr(self._template, "shape", ()))
        # The curved manifolds of composite problems are compact.
        self.bounded_below = not isinstance(self.manifold, Euclidean)

    def outer(self, argument: Any) -> CostAt:
        return CostAt(self._cost, argument, self._has_units)

    def with_units(self, evaluation: Evaluation, hessian: Any) -> Loss:
        if not isinstance(self.manifold, Euclidean):
            return self
        point = evaluation.point
        known = np.broadcast_to(self.scales, point.shape)
        scales = measured_scales(hessian, point, evaluation.gradient, known)
        if scales is None:
            return self
        loss = shallow_copy(self)
        loss.scales, loss._has_units = scales, True
        return loss

    def as_point(self, name: str, value: Any) -> Any:
        point = conform(f"{name} has", value, self._template)
        if not is_finite(point):
            raise ValueError(f"{name} contains NaN or infinite values")
        return point

    def precision_near(self, evaluation: Evaluation) -> float:
        at = _cost_at(evaluation)
        at.gradient  # noqa: B018  (its type may tell)
        return at.precision

    def _direction(
        self, point: np.ndarray, seed: int = 0, sizes: Any = None
    ) -> np.ndarray:
        """Return a generic tangent vector, scaled by ``sizes`` or by ``point``."""
        factors = np.random.default_rng(seed).uniform(-1, 1, point.shape)
        if isinstance(self.manifold, Euclidean):
            # Entrywise relative moves stay inside domains such as x > 0.
            return (
                (factors + np.sign(factors)) / 2 * (point if sizes is None else sizes)
            )
        return self.manifold.projection(point, magnitude(point) * factors)

    def _gradient_change(self, at: CostAt, direction: np.ndarray) -> np.ndarray:
        """Return the absolute Hessian product over the scales, roughly."""
        for step in ROUGH_STEPS:
            moved = at.moved(step * direction)
            change = np.abs(moved.gradient - at.gradient) / (step * self.scales)
            if np.isfinite(change).all():
                return change
        return np.zeros(direction.shape)

    def gradient_terms(self, evaluation: Evaluation) -> Any:
        at = _cost_at(evaluation)
        point = at.argument
        direction = self._direction(point)
        if not direction.any():
            return 0.0
        terms = self._gradient_change(at, direction)
        if not isinstance(self.manifold, Euclidean):
            return magnitude(terms)
        # An entry's terms may be small by chance, or because it is near zero. So a
        # second probe moves such entries outwards, as far as the largest one moves.
        largest = magnitude(terms)
        second = self._direction(point, 3)
        sizes = magnitude(point, self.scales) / self.scales
        outwards = np.abs(self._direction(point, 4, sizes))
        second = np.where(terms < 1e-3 * largest, np.copysign(outwards, point), second)
        terms = np.clip(self._gradient_change(at, second), terms, largest)
        return np.where(terms > 0, terms, largest)

    def curvature(self, evaluation: Evaluation) -> float:
        at = _cost_at(evaluation)
        scales = self.scales
        if slope := magnitude(at.gradient, 1 / scales):
            length = magnitude(at.argument, scales) or abs(at.value) / slope or 1.0
            direction = -length * (at.gradient / slope) / scales**2
        else:
            direction = self._direction(at.argument)
        length = magnitude(direction, scales)
        if length == 0:
            return 1.0
        change = magnitude(self._gradient_change(at, direction)) or slope
        return change / length or 1.0

    def gradient_is_wrong(self, evaluation: Evaluation) -> tuple[bool, int]:
        if not any(name.endswith("gradient") for name in self._cost.given):
            return False, 0
        at = _cost_at(evaluation)
        flat = isinstance(self.manifold, Euclidean)
        probes = self._flat_probes(evaluation) if flat else self._curved_probes(at)
        for count, (direction, terms) in enumerate(probes, start=1):
            if contradicts(at, direction, terms):
                return True, VALUES_PER_DIRECTION * count
        return False, VALUES_PER_DIRECTION * len(probes)

    def _flat_probes(self, evaluation: Evaluation) -> list[tuple[Any, float]]:
        """Return directions, each with the size of what cancels in its slope."""
        at = evaluation.outer
        point, slope = at.argument, magnitude(at.gradient)
        # The second direction also moves the entries that are zero.
        everywhere = np.full(point.shape, magnitude(point) or 1.0)
        directions = [self._direction(point, 1), self._direction(point, 2, everywhere)]
        if slope > 0:
            # Near zero the point gives no length, but the cost does.
            lengths = {magnitude(point), abs(at.value) / slope} - {0}
            directions += [
                -length * (at.gradient / slope) for length in sorted(lengths)
            ]
        terms = np.full(point.shape, np.max(self.gradient_terms(evaluation)))
        terms *= self.scales
        return [
            (direction, self.manifold.inner_product(point, terms, np.abs(direction)))
            for direction in directions
        ]

    def _curved_probes(self, at: CostAt) -> list[tuple[Any, float]]:
        """As :meth:`_flat_probes`, with nothing but the manifold's own operations."""
        manifold, point = self.manifold, at.argument
        directions = [generic_direction(manifold, point, seed) for seed in (1, 2)]
        if (multiple := reach(manifold, point, at.gradient)) < math.inf:
            directions.append(-multiple * at.gradient)
        terms = at.gradient_terms()
        return [(d, terms * float(manifold.norm(point, d))) for d in directions]


def _cost_at(evaluation: Evaluation) -> CostAt:
    assert isinstance(evaluation.outer, CostAt)
    return evaluation.outer
