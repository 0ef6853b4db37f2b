"""A user's ``pymanopt.Problem`` as the smooth part."""

import math
from typing import Any

import numpy as np
import pymanopt
from pymanopt.autodiff import Function
from pymanopt.manifolds import Euclidean, Stiefel

from pymanopt_prox._autodiff import constants_allowed, difference
from pymanopt_prox._lazy import lazy
from pymanopt_prox._linalg import inner, magnitude
from pymanopt_prox._smooth import Design, Evaluation, Loss, Outer
from pymanopt_prox._status import Stop
from pymanopt_prox._validation import real_array

# Errors that say nothing about the point at which a function was called.
NOT_THE_DOMAIN = (Stop, MemoryError, NameError, ImportError)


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
    """

    def __init__(self, problem: pymanopt.Problem, point: Any = None) -> None:
        self.problem = problem
        self.manifold = problem.manifold
        self.design = Identity(self.manifold.zero_vector(point).shape)
        # The curved manifolds of composite problems are compact.
        self.bounded_below = not isinstance(self.manifold, Euclidean)
        # Pymanopt has no public way to tell which derivatives it was given.
        self.given = {
            name
            for kind in ("euclidean", "riemannian")
            for name in (f"{kind}_gradient", f"{kind}_hessian")
            if isinstance(
                getattr(getattr(problem, f"_{name}"), "__wrapped__", None), Function
            )
        }
        if "riemannian_gradient" not in self.given:
            try:
                problem.euclidean_gradient  # noqa: B018
            except NotImplementedError:
                raise ValueError(
                    "smooth has no gradient: give its pymanopt.Problem one, or write "
                    "the cost for an autodiff backend"
                ) from None

    def outer(self, argument: np.ndarray) -> "CostAt":
        return CostAt(self, argument)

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

    def _gradient_change(self, at: Outer, direction: np.ndarray) -> np.ndarray:
        """Return the absolute Hessian product, by a one-sided difference."""
        for step in (1e-4, 1e-8):
            moved = self.outer(self.manifold.retraction(at.argument, step * direction))
            change = np.abs(moved.gradient - at.gradient) / step
            if np.isfinite(change).all():
                return change
        return np.zeros(direction.shape)

    def gradient_terms(self, evaluation: Evaluation) -> Any:
        at = evaluation.outer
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
        outwards = np.abs(self._direction(point, 4, magnitude(point)))
        second = np.where(terms < 1e-3 * largest, np.copysign(outwards, point), second)
        terms = np.clip(self._gradient_change(at, second), terms, largest)
        return np.where(terms > 0, terms, largest)

    def curvature(self, evaluation: Evaluation) -> float:
        at = evaluation.outer
        if slope := magnitude(at.gradient):
            length = magnitude(at.argument) or abs(at.value) / slope or 1.0
            direction = -length * (at.gradient / slope)
        else:
            direction = self._direction(at.argument)
        length = magnitude(direction)
        if length == 0:
            return 1.0
        change = magnitude(self._gradient_change(at, direction)) or slope
        return change / length or 1.0

    def gradient_is_wrong(self, evaluation: Evaluation) -> tuple[bool, int]:
        if not self.given & {"euclidean_gradient", "riemannian_gradient"}:
            return False, 0
        at = evaluation.outer
        point, slope = at.argument, magnitude(at.gradient)
        # The second direction also moves the entries that are zero.
        everywhere = np.full(point.shape, magnitude(point) or 1.0)
        directions = [self._direction(point, 1), self._direction(point, 2, everywhere)]
        if slope > 0:
            lengths = {magnitude(point)} - {0}
            if isinstance(self.manifold, Euclidean) and at.value:
                # Near zero the point gives no length, but the cost does.
                lengths.add(abs(at.value) / slope)
            directions += [
                -length * (at.gradient / slope) for length in sorted(lengths)
            ]
        terms = float(np.max(self.gradient_terms(evaluation)))
        for count, direction in enumerate(directions, start=1):
            if self._contradicts(at, direction, terms):
                return True, 6 * count
        return False, 6 * len(directions)

    def _contradicts(self, at: Outer, direction: np.ndarray, terms: float) -> bool:
        """Tell whether differences at three lengths agree on another slope."""
        slopes = []
        for step in (1e-3, 1e-4, 1e-5):
            ahead, behind = (
                self.outer(self.manifold.retraction(at.argument, t * direction)).value
                for t in (step, -step)
            )
            slopes.append((ahead - behind) / (2 * step))
        claimed = inner(at.gradient, direction)
        bend = abs(ahead + behind - 2 * at.value) / step
        if ahead == behind == at.value:
            return False  # The cost is too coarse to show a slope.
        rounding = (
            1e6 * at.precision * (abs(at.value) + terms * np.abs(direction).sum())
        )
        doubt = 10 * np.ptp(slopes) + bend + rounding + 1e-4 * abs(claimed)
        return abs(slopes[1] - claimed) > doubt


class CostAt(Outer):
    """The user's cost at one point. Each derivative is computed once.

    Attributes:
        failure: What the cost or its gradient raised, if either did. The point then
            counts as outside the domain, and that part reads as NaN.
    """

    failure: Exception | None = None

    def __init__(self, loss: UserLoss, argument: np.ndarray) -> None:
        self._loss = loss
        self._problem = loss.problem
        self.argument = argument

    def _note_precision(self, result: Any) -> None:
        if getattr(result, "dtype", None) == np.float32:
            self.precision = float(np.finfo(np.float32).eps)

    def _call(self, name: str, *vectors: np.ndarray) -> np.ndarray:
        try:
            with constants_allowed():
                result = getattr(self._problem, name)(self.argument, *vectors)
        except NOT_THE_DOMAIN:
            raise
        except Exception as error:
            if vectors and self.failure is None:
                raise
            self.failure = self.failure or error
            return np.full(self.argument.shape, math.nan)
        self._note_precision(result)
        # A copy, since the user's function may reuse its buffer.
        result = np.array(real_array(f"smooth.{name}", result, finite=False), order="C")
        if result.shape != self.argument.shape:
            raise ValueError(
                f"smooth.{name} returned shape {result.shape} for a point of shape "
                f"{self.argument.shape}"
            )
        return result

    @lazy
    def value(self) -> float:  # type: ignore[override]
        try:
            cost = self._problem.cost(self.argument)
        except NOT_THE_DOMAIN:
            raise
        except Exception as error:
            self.failure = self.failure or error
            return math.nan
        self._note_precision(cost)
        cost = real_array("smooth.cost", cost, finite=False)
        if cost.size != 1:
            raise ValueError(f"smooth.cost returned shape {cost.shape}, not a number")
        return cost.item()

    @lazy
    def _euclidean_gradient(self) -> np.ndarray:
        flat = isinstance(self._problem.manifold, Euclidean)
        if flat and "riemannian_gradient" in self._loss.given:
            return self.gradient
        return self._call("euclidean_gradient")

    @lazy
    def gradient(self) -> np.ndarray:  # type: ignore[override]
        if "riemannian_gradient" in self._loss.given:
            return self._call("riemannian_gradient")
        return self._problem.manifold.euclidean_to_riemannian_gradient(
            self.argument, self._euclidean_gradient
        )

    @lazy
    def _multiplier(self) -> np.ndarray:
        product = self.argument.swapaxes(-1, -2) @ self._euclidean_gradient
        return (product + product.swapaxes(-1, -2)) / 2

    def hessian(self, vector: np.ndarray) -> np.ndarray:
        manifold, point = self._problem.manifold, self.argument
        if "riemannian_hessian" in self._loss.given:
            return self._call("riemannian_hessian", vector)
        try:
            product = self._call("euclidean_hessian", vector)
            if isinstance(manifold, Stiefel):
                # Pymanopt's own conversion forms an n x n matrix.
                return manifold.projection(point, product - vector @ self._multiplier)
            return manifold.euclidean_to_riemannian_hessian(
                point, self._euclidean_gradient, product, vector
            )
        except RuntimeError as error:
            # NumPy has no derivatives; PyTorch refuses those of a linear cost.
            refused = "does not require grad" in str(error)
            if not (refused or isinstance(error, NotImplementedError)):
                raise

        def gradient_after(step: np.ndarray) -> np.ndarray:
            moved = manifold.retraction(point, step)
            return manifold.transport(moved, point, self._loss.outer(moved).gradient)

        return difference(gradient_after, point, vector)
