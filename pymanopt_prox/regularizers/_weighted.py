"""Separable terms whose kink at zero is proportional to a weight."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_prox.regularizers._holding import Holding


class Weighted(Holding):
    """A separable term that is smooth in each entry of ``weight`` zero."""

    weight: Any

    def __init__(self, weight: ArrayLike) -> None:
        self._set_weights(weight=weight)

    @property
    def _all_kinked(self) -> bool:
        return isinstance(self.weight, float) and self.weight > 0

    def free(self, point: np.ndarray) -> np.ndarray:
        if self.holds:
            return self.finite().free(point) & ~self.held(point.shape)
        free = point != 0
        return free if self._all_kinked else free | (self.weight == 0)

    def clip(self, point: np.ndarray, trial: np.ndarray) -> np.ndarray:
        clipped = super().clip(point, trial)
        return clipped if self._all_kinked else np.where(self.weight, clipped, trial)


def soft_threshold(point: np.ndarray, level: Any) -> np.ndarray:
    """Move each entry towards zero by ``level``, stopping there."""
    return point - np.minimum(np.maximum(point, -level), level)


def largest_ratio(pull: np.ndarray, weight: Any) -> float:
    """Return ``max pull / weight``, where no pull on a zero weight counts as zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.where(pull > 0, pull / weight, 0.0).max())
