"""The weighted l1 norm."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_prox.regularizers._weighted import Weighted, largest_ratio, soft_threshold


class L1(Weighted):
    """``g(x) = sum_i weight_i |x_i|``, whose structure is the support.

    Args:
        weight: A non-negative number, or an array that broadcasts to the
            point's shape. An entry of weight zero is not penalised, and one of
            infinite weight is held at zero.
        positive: Whether to add the constraint ``x >= 0``.
    """

    convex = True

    def __init__(self, weight: ArrayLike, positive: bool = False) -> None:
        super().__init__(weight)
        self.positive = bool(positive)

    @property
    def _all_kinked(self) -> bool:
        return self.positive or super()._all_kinked

    def evaluate(self, point: np.ndarray) -> float:
        if self.holds:
            return self._holding_value(point)
        if self.positive and (point < 0).any():
            return math.inf
        return float((self.weight * np.abs(point)).sum())

    def threshold(self, point: np.ndarray, step_size: Any) -> np.ndarray:
        if self.holds:
            return self._holding_threshold(point, step_size)
        level = step_size * self.weight
        if self.positive:
            return np.maximum(point - level, 0.0)
        return soft_threshold(point, level)

    def slope(self, point: np.ndarray) -> np.ndarray:
        if self.holds:
            return self.finite().slope(point)
        return self.weight * np.sign(point)

    def unpenalised(self) -> tuple[Any, Any, Any]:
        return self.weight == 0, 0.0 if self.positive else -math.inf, math.inf

    def dual_norm(self, gradient: np.ndarray) -> float:
        pull = np.maximum(-gradient, 0.0) if self.positive else np.abs(gradient)
        return largest_ratio(pull, self.weight)
