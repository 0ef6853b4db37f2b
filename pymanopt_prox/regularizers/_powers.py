"""The nonconvex powers 0 and 1/2 of the entries."""

from typing import Any

import numpy as np

from pymanopt_prox.regularizers._weighted import Weighted


class L0(Weighted):
    """``g(x) = sum_i weight_i [x_i != 0]``, whose structure is the support.

    It is not convex: a run ends at a local solution, which depends on the start.

    Args:
        weight: A non-negative number, or an array that broadcasts to the
            point's shape. An infinite weight holds its entry at zero.
    """

    def evaluate(self, point: np.ndarray) -> float:
        if self.holds:
            return self._holding_value(point)
        return float((self.weight * (point != 0)).sum())

    def threshold(self, point: np.ndarray, step_size: Any) -> np.ndarray:
        if self.holds:
            return self._holding_threshold(point, step_size)
        return np.where(
            np.abs(point) <= np.sqrt(2 * step_size * self.weight), 0.0, point
        )

    def slope(self, point: np.ndarray) -> float:
        return 0.0

    def clip(self, point: np.ndarray, trial: np.ndarray) -> np.ndarray:
        return trial  # The formula is the same on both sides of zero.


class LHalf(Weighted):
    """``g(x) = sum_i weight_i |x_i|^(1/2)``, whose structure is the support.

    It is not convex: a run ends at a local solution, which depends on the start.

    Args:
        weight: A non-negative number, or an array that broadcasts to the
            point's shape. An infinite weight holds its entry at zero.
    """

    def evaluate(self, point: np.ndarray) -> float:
        if self.holds:
            return self._holding_value(point)
        return float((self.weight * np.sqrt(np.abs(point))).sum())

    def threshold(self, point: np.ndarray, step_size: Any) -> np.ndarray:
        """Solve ``x + t / (2 sqrt(x)) = |z|``, a cubic in ``sqrt(x)``.

        Here ``t`` is the step times the weight. The largest root, which Viete's
        formula gives, beats zero once ``|z| > 1.5 t^(2/3)``.
        """
        if self.holds:
            return self._holding_threshold(point, step_size)
        level = np.broadcast_to(step_size * self.weight, point.shape)
        kept = ~(np.abs(point) <= 1.5 * np.cbrt(step_size * self.weight) ** 2)
        entries, level = point[kept], level[kept]
        size = np.abs(entries)
        angle = np.arccos(-(27**0.5) / 4 * (level / size) / np.sqrt(size))
        root = 2 * np.sqrt(size / 3) * np.cos(angle / 3)
        result = np.zeros(point.shape)
        result[kept] = np.copysign(size - level / (2 * root), entries)
        return result

    def slope(self, point: np.ndarray) -> np.ndarray:
        return 0.5 * self.weight * np.sign(point) / np.sqrt(_size(point))

    def curvature(self, point: np.ndarray) -> np.ndarray:
        size = _size(point)
        return -0.25 * self.weight / np.sqrt(size) / size


def _size(point: np.ndarray) -> np.ndarray:
    """Return ``|point|``, but 1 for a zero: a free one has weight zero."""
    return np.where(point == 0, 1.0, np.abs(point))
