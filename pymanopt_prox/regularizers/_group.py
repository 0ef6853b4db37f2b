"""The group lasso's norm."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_prox._lazy import shallow_copy
from pymanopt_prox._smooth import Evaluation
from pymanopt_prox._validation import check_broadcast, labels, scalar
from pymanopt_prox.regularizers._base import Regularizer
from pymanopt_prox.regularizers._group_prox import shrink_unevenly
from pymanopt_prox.regularizers._holding import Holding
from pymanopt_prox.regularizers._preconditioner import flat_preconditioner
from pymanopt_prox.regularizers._structure import Operator, Structure
from pymanopt_prox.regularizers._support import Support
from pymanopt_prox.regularizers._weighted import largest_ratio

# The prox is cheapest with one step for each group. That is given up if an entry's
# scale is this many times below its group's.
UNEVEN = 5.0


class GroupL1(Holding):
    """``g(x) = sum_g weight_g ||x_g||``, whose structure is the active groups.

    Args:
        weight: A non-negative number, or one for each group, in the order of the
            sorted labels. A group of weight zero is not penalised, and one of
            infinite weight is held at zero.
        groups: The label of each entry, as an array that broadcasts to the
            point's shape: ``np.arange(n)[:, None]`` groups a matrix by rows.

    Attributes:
        groups: The labels, renumbered from zero.
    """

    convex = True
    entrywise = False
    weight: Any

    def __init__(self, weight: ArrayLike, groups: ArrayLike) -> None:
        self.groups, self._count = _renumber(groups)
        self._set_weights(weight=weight)
        if np.shape(self.weight) not in ((), (self._count,)):
            raise ValueError(
                f"weight must be a number or one for each of the {self._count} groups, "
                f"got shape {self.weight.shape}"
            )

    def labels(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the group of each entry of a point of this shape, flattened."""
        same = self.groups.shape == shape
        return (self.groups if same else np.broadcast_to(self.groups, shape)).reshape(
            -1
        )

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up the entries of each group."""
        return np.bincount(self.labels(values.shape), values.reshape(-1), self._count)

    def norms(self, point: np.ndarray) -> np.ndarray:
        """Return the norm of each group."""
        return np.sqrt(self.sums(point * point))

    def _spread(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Give each entry the value of its group."""
        return values[self.labels(shape)].reshape(shape)

    def held(self, shape: tuple[int, ...]) -> np.ndarray:
        return self._spread(np.broadcast_to(np.isinf(self.weight), self._count), shape)

    def _active(self, point: np.ndarray) -> np.ndarray:
        return (self.sums(point != 0) > 0) | (self.weight == 0)

    def evaluate(self, point: np.ndarray) -> float:
        if self.holds:
            return self._holding_value(point)
        return float((self.weight * self.norms(point)).sum())

    def threshold(self, point: np.ndarray, step_size: Any) -> np.ndarray:
        if self.holds:
            return self._holding_threshold(point, step_size)
        if isinstance(step_size, np.ndarray):
            labels, steps = self.labels(point.shape), step_size.reshape(-1)
            shared = np.empty(self._count)
            shared[labels] = steps
            if (shared[labels] != steps).any():
                levels = steps * np.broadcast_to(self.weight, self._count)[labels]
                flat = shrink_unevenly(point.reshape(-1), levels, labels, self._count)
                return flat.reshape(point.shape)
        kept = np.maximum(1 - step_size * self.curvature(point), 0.0)
        return kept * point + 0.0  # no -0.0

    def slope(self, point: np.ndarray) -> np.ndarray:
        return self.curvature(point) * point

    def curvature(self, point: np.ndarray) -> np.ndarray:
        """Return ``weight_g / ||x_g||``, the curvature at right angles to ``x_g``."""
        norms = self.norms(point)
        return self._spread(self.weight / np.where(norms, norms, 1.0), point.shape)

    def free(self, point: np.ndarray) -> np.ndarray:
        return self._spread(self._active(point), point.shape)

    def clip(self, point: np.ndarray, trial: np.ndarray) -> np.ndarray:
        # A line all but never meets the kink, so passing beside it counts.
        kept = (self.sums(point * trial) > 0) | (self.weight == 0)
        return np.where(self._spread(kept, point.shape), trial, 0.0)

    def subset(self, indices: np.ndarray, shape: tuple[int, ...]) -> "GroupL1":
        labels = self.labels(shape)[indices]
        present = np.zeros(self._count, dtype=bool)
        present[labels] = True
        part = shallow_copy(self)
        part.groups = (present.cumsum() - 1)[labels]
        part._count = int(np.count_nonzero(present))
        if isinstance(self.weight, np.ndarray):
            part.weight = self.weight[present]
        return part._narrowed_to(indices) if self.holds else part

    def prox(self, point: Any, step_size: Any) -> tuple[np.ndarray, Structure]:
        return super().prox(point, scalar("step_size", step_size))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        check_broadcast("groups", self.groups, shape)

    def structure_at(self, point: np.ndarray) -> Structure:
        return ActiveGroups(self, point)

    def step_scales(self, scales: Any) -> Any:
        if not isinstance(scales, np.ndarray):
            return scales
        squares = self.sums(scales**2) / self.sums(np.ones(scales.shape))
        shared = self._spread(np.sqrt(squares), scales.shape)
        return scales if (shared > UNEVEN * scales).any() else shared

    def working_set(
        self, point: np.ndarray, violations: np.ndarray, admit: Any
    ) -> tuple[np.ndarray, Regularizer]:
        chosen = np.zeros(self._count, dtype=bool)
        chosen[admit(self._active(point), self.norms(violations))] = True
        indices = chosen[self.labels(point.shape)].nonzero()[0]
        return indices, self.subset(indices, point.shape)

    def unpenalised(self) -> tuple[Any, Any, Any]:
        free = np.broadcast_to(self.weight == 0, self._count)
        return free[self.groups], -np.inf, np.inf

    def dual_norm(self, gradient: np.ndarray) -> float:
        return largest_ratio(self.norms(gradient), self.weight)


class ActiveGroups(Support):
    """Euclidean space on the entries of the groups that are not zero.

    With ``u = x_g / ||x_g||``, the Hessian of a group's term is
    ``weight_g / ||x_g|| (I - u u')``.
    """

    def _bending(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``c`` and ``v`` such that each block is ``diag(c) - v v'``."""
        term: Any = self.term
        curvature, norms = term.curvature(coordinates), term.norms(coordinates)
        directions = coordinates / np.where(norms, norms, 1.0)[term.groups]
        return curvature, np.sqrt(curvature) * directions

    def derivatives(
        self, coordinates: np.ndarray, smooth: Evaluation
    ) -> tuple[np.ndarray, Operator]:
        term: Any = self.term
        curvature, radial = self._bending(coordinates)

        def hessian(vector: np.ndarray) -> np.ndarray:
            along = term.sums(radial * vector)[term.groups]
            return smooth.hessian(vector) + curvature * vector - along * radial

        return smooth.gradient + curvature * coordinates, hessian

    def preconditioner(
        self,
        coordinates: np.ndarray,
        smooth: Evaluation,
        damping: Any,
        memory: dict[str, Any],
    ) -> Operator | None:
        term: Any = self.term
        curvature, radial = self._bending(coordinates)
        factored = False

        def add_blocks(matrix: np.ndarray) -> None:
            nonlocal factored
            factored = True
            rows, columns = (term.groups[:, None] == term.groups).nonzero()
            matrix[rows, columns] -= radial[rows] * radial[columns]

        solve = flat_preconditioner(
            smooth, damping, memory, self.indices, curvature, add_blocks
        )
        if solve is None or factored:
            return solve

        # The diagonal misses that a small group is stiff in every direction but
        # its own. Sherman and Morrison's formula adds that, block by block.
        solved = solve(radial)
        slack = np.maximum(1 - term.sums(radial * solved), 1e-12)

        def solve_blocks(vector: np.ndarray) -> np.ndarray:
            along = term.sums(solved * vector) / slack
            return solve(vector) + along[term.groups] * solved

        return solve_blocks


def _renumber(groups: ArrayLike) -> tuple[np.ndarray, int]:
    """Return the labels as numbers from zero, and how many there are."""
    _, codes = labels("groups", groups)
    if codes.ndim == 0 or codes.size == 0:
        raise ValueError(f"groups must be an array of labels, got {groups!r}")
    used, numbers = np.unique(codes, return_inverse=True)
    return numbers.reshape(codes.shape), used.size
