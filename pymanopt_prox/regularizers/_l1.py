"""The weighted l1 norm."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_prox._validation import weights
from pymanopt_prox.regularizers._separable import Separable


class L1(Separable):
    """``g(x) = sum_i weight_i |x_i|``, whose structure is the support.

    Args:
        weight: A non-negative number, or an array that broadcasts to the
            point's shape. An entry of weight zero is not penalised.
        positive: Whether to add the constraint ``x >= 0``.
    """

    convex = True

    def __init__(self, weight: ArrayLike, positive: bool = False) -> None:
        self.weight = weights("weight", weight)
        self.positive = bool(positive)
        self._all_kinked = self.positive or bool(np.all(self.weight))

    def evaluate(self, point: np.ndarray) -> float:
        if self.positive and (point < 0).any():
            return math.inf
        return float((self.weight * np.abs(point)).sum())

    def threshold(self, point: np.ndarray, step_size: Any) -> np.ndarray:
        level = step_size * self.weight
        if self.positive:
            return np.maximum(point - level, 0.0)
        return point - np.minimum(np.maximum(point, -level), level)

    def slope(self, point: np.ndarray) -> np.ndarray:
        return self.weight * np.sign(point)

    def free(self, point: np.ndarray) -> np.ndarray:
        free = point != 0
        return free if self._all_kinked else free | (self.weight == 0)

    def clip(self, point: np.ndarray, trial: np.ndarray) -> np.ndarray:
        clipped = super().clip(point, trial)
        return clipped if self._all_kinked else np.where(self.weight, clipped, trial)

    def scaled(self, factor: float) -> "L1":
        return L1(factor * self.weight, self.positive)

    def dual_norm(self, gradient: np.ndarray) -> float:
        pull = np.maximum(-gradient, 0.0) if self.positive else np.abs(gradient)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.where(pull > 0, pull / self.weight, 0.0).max())
