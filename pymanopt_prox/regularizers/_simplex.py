"""The simplex, and its faces."""

import math
from typing import Any

import numpy as np

from pymanopt_prox._lazy import lazy
from pymanopt_prox._smooth import Evaluation
from pymanopt_prox._validation import scalar
from pymanopt_prox.manifolds._fixed_sum import FixedSum
from pymanopt_prox.regularizers._separable import Separable
from pymanopt_prox.regularizers._structure import Operator, Projected, Structure
from pymanopt_prox.regularizers._support import Support

# The relative error in the sum that is put down to rounding.
SUM_TOLERANCE = 1e-12
# Each pass of the projection gains 15 digits on a point that is far away.
MAX_PASSES = 24


class Simplex(Separable):
    """The constraint ``x >= 0``, ``sum(x) = total``; its structure is a face.

    Only the sum ties the entries together, and it does so on any support in the
    same way, so the term has the working sets of a separable one.

    Args:
        total: The sum of all entries, which must be positive.
    """

    convex = True
    parameters = ()

    def __init__(self, total: float = 1.0) -> None:
        self.total = scalar("total", total, positive=True)

    def evaluate(self, point: np.ndarray) -> float:
        on_plane = abs(point.sum() - self.total) <= SUM_TOLERANCE * self.total
        return 0.0 if on_plane and point.min() >= 0 else math.inf

    def threshold(self, point: np.ndarray, step_size: Any) -> np.ndarray:
        """Return ``max(point - level * step_size, 0)`` with the right sum."""
        if not np.isfinite(point).all():
            return np.full(point.shape, np.nan)
        steps = np.ones(point.size)
        if isinstance(step_size, np.ndarray):
            steps = np.broadcast_to(step_size / step_size.max(), point.shape).reshape(
                -1
            )
        # Entry i is positive at levels below flat[i] / steps[i].
        flat = point.reshape(-1)
        for _ in range(MAX_PASSES):
            order = np.argsort(-flat / steps)
            # A prefix gives the level if it is the support, and less if it is not.
            levels = (flat[order].cumsum() - self.total) / steps[order].cumsum()
            shift = levels.max() * steps
            flat = flat - shift
            # A large shift has cost the digits of the total; a further pass has them.
            if np.abs(shift[flat >= -SUM_TOLERANCE * np.abs(shift)]).max() < self.total:
                break
        result = np.maximum(flat, 0.0)
        return (result * (self.total / result.sum())).reshape(point.shape)

    def slope(self, point: np.ndarray) -> float:
        return 0.0

    def clip(self, point: np.ndarray, trial: np.ndarray) -> np.ndarray:
        return trial if trial.min() > 0 else self.threshold(trial, 1.0)

    def structure_at(self, point: np.ndarray) -> Structure:
        return SimplexFace(self, point)

    def conjugate(self, gradient: np.ndarray) -> tuple[float, float]:
        return 1.0, -self.total * float(gradient.min())


class SimplexFace(Support):
    """The positive entries of a point of the simplex, with their sum fixed."""

    _term: Simplex

    @lazy
    def manifold(self) -> Any:  # type: ignore[override]
        return FixedSum(self.indices.size, self._term.total)

    def derivatives(
        self, coordinates: np.ndarray, smooth: Evaluation
    ) -> tuple[np.ndarray, Operator]:
        def project(vector: np.ndarray) -> np.ndarray:
            return self.manifold.projection(coordinates, vector)

        # Near a solution the gradient is almost normal to the face, and what one
        # projection leaves of that part can be as large as the tangent part.
        gradient = project(project(smooth.gradient))
        return gradient, lambda vector: project(smooth.hessian(vector))

    def in_units(self, gradient: np.ndarray, scales: Any) -> np.ndarray:
        shares = np.broadcast_to(1 / scales**2, gradient.shape)
        return (gradient - shares @ gradient / shares.sum()) / scales

    def damping(self, coordinates: np.ndarray, gradient: Any, diagonal: Any) -> Any:
        if np.ndim(diagonal) == 0:
            return diagonal
        return Projected(self.manifold, coordinates, diagonal)

    def preconditioner(
        self,
        coordinates: np.ndarray,
        smooth: Evaluation,
        damping: Any,
        memory: dict[str, Any],
    ) -> Operator | None:
        damping = damping.diagonal if isinstance(damping, Projected) else damping
        solve = super().preconditioner(coordinates, smooth, damping, memory)
        if solve is None:
            return None
        normal = solve(np.ones(coordinates.size))
        normal /= normal.sum()

        def solve_on_face(vector: np.ndarray) -> np.ndarray:
            """Solve ``M d = vector + multiplier`` together with ``sum(d) = 0``."""
            direction = solve(vector - normal @ vector)
            return direction - direction.sum() * normal

        return solve_on_face

    pin_ahead = Structure.pin_ahead  # the factor knows nothing of the fixed sum

    def pin(
        self, coordinates: np.ndarray, trial: np.ndarray
    ) -> tuple[Structure, np.ndarray] | None:
        kept = np.where(trial > 0, coordinates, 0.0)
        if kept.all() or not kept.any():
            return None
        point = self.embed(kept * (self._term.total / kept.sum()))
        face = SimplexFace(self._term, point)
        return face, face.coordinates(point)
