"""The elastic net."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_prox.regularizers._weighted import Weighted, largest_ratio, soft_threshold


class ElasticNet(Weighted):
    """``g(x) = l1 ||x||_1 + l2 / 2 ||x||^2``, whose structure is the support.

    Args:
        l1: A non-negative number, or an array that broadcasts to the point's shape.
        l2: Likewise. A regularization path scales both. An entry is held at zero
            where either is infinite.
    """

    convex = True
    parameters = ("l1", "l2")
    l1: Any
    l2: Any

    def __init__(self, l1: ArrayLike, l2: ArrayLike) -> None:
        self._set_weights(l1=l1, l2=l2)

    @property
    def weight(self) -> Any:
        """The weight of the kink, ``l1``."""
        return self.l1

    def evaluate(self, point: np.ndarray) -> float:
        if self.holds:
            return self._holding_value(point)
        size = np.abs(point)
        return float(np.vdot(size, self.l1 + 0.5 * self.l2 * size))

    def threshold(self, point: np.ndarray, step_size: Any) -> np.ndarray:
        if self.holds:
            return self._holding_threshold(point, step_size)
        return soft_threshold(point, step_size * self.l1) / (1 + step_size * self.l2)

    def slope(self, point: np.ndarray) -> np.ndarray:
        return self.l1 * np.sign(point) + self.l2 * point

    def curvature(self, point: np.ndarray) -> Any:
        return self.l2

    def unpenalised(self) -> tuple[Any, Any, Any]:
        return self.l1 + self.l2 == 0, -np.inf, np.inf

    def dual_norm(self, gradient: np.ndarray) -> float:
        if self.holds:
            return self.finite().dual_norm(self._zeroed(gradient))
        return largest_ratio(np.abs(gradient), self.l1)

    def conjugate(self, gradient: np.ndarray) -> tuple[float, float]:
        if self.holds:
            return self.finite().conjugate(self._zeroed(gradient))
        # Only the entries without a quadratic term constrain the dual point.
        curved = np.broadcast_to(self.l2 > 0, gradient.shape)
        shrink = 1 / max(1.0, self.dual_norm(np.where(curved, 0.0, gradient)))
        excess = soft_threshold(shrink * gradient, self.l1)
        return shrink, float((excess**2 / np.where(curved, 2 * self.l2, np.inf)).sum())
