"""The nuclear norm."""

import math
from typing import Any

import numpy as np

from pymanopt_prox import _validation
from pymanopt_prox._lazy import shallow_copy
from pymanopt_prox.manifolds._decompositions import dense_svd, singular_values
from pymanopt_prox.manifolds._factored import (
    Combination,
    FactoredMatrix,
    rounding_level,
)
from pymanopt_prox.regularizers._base import Regularizer
from pymanopt_prox.regularizers._rank import DenseRank, Rank
from pymanopt_prox.regularizers._spectrum import leading_pair
from pymanopt_prox.regularizers._truncated_svd import TruncatedSvd


class NuclearNorm(Regularizer):
    """``g(X) = weight * (sum of the singular values)``, whose structure is the rank.

    The prox subtracts ``step_size * weight`` from the singular values and drops
    those that do not stay positive. Arrays get a dense SVD. The factored points of
    ``MatrixCompletion`` get a truncated one, which each step starts from the last
    and which is verified before convergence is reported.

    Args:
        weight: A non-negative number.
    """

    convex = True
    continuation = True
    factored = True

    def __init__(self, weight: float) -> None:
        self.weight = _validation.scalar("weight", weight)
        self._svd: TruncatedSvd | None = None
        self._max_rank: int | None = None

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or 0 in shape:
            raise ValueError(
                f"NuclearNorm needs a matrix, but the point has shape {shape}"
            )

    def _checked(self, point: Any) -> Any:
        if isinstance(point, FactoredMatrix):
            return point
        point = _validation.real_array("point", point)
        self.check_shape(point.shape)
        return point

    def value(self, point: Any) -> float:
        return self.evaluate(self._checked(point))

    def evaluate(self, point: Any) -> float:
        if isinstance(point, FactoredMatrix):
            return self.weight * float(point.s.sum())
        return self.weight * float(singular_values(point).sum())

    def prox(self, point: Any, step_size: float) -> tuple[Any, Rank]:
        point = self._checked(point)
        level = self.weight * _validation.scalar("step_size", step_size)
        if isinstance(point, FactoredMatrix):
            return Rank(self.weight, point, level).with_point()
        return DenseRank(self.weight, dense_svd(point), level).with_point()

    def forward_backward(
        self, point: Any, gradient: Any, step_size: float
    ) -> tuple[Any, Rank]:
        level = self.weight * step_size
        if not isinstance(point, Combination):
            svd = dense_svd(point - step_size * gradient)
            return DenseRank(self.weight, svd, level, self._max_rank).with_point()
        follower = self._svd or TruncatedSvd()
        svd = follower.decompose(point, gradient, step_size, level)
        return Rank(self.weight, svd, level, self._max_rank, follower).with_point()

    def narrowed(self, point: Any, found: Rank) -> "NuclearNorm | None":
        """Admit only singular values that exceed the mean change of the others.

        The error within the current rank shows in the gradient as noise of every
        rank, and goes away when that error does.
        """
        old = point.s if isinstance(point, FactoredMatrix) else singular_values(point)
        old, new = old[old > rounding_level(old)], found.values
        rank = len(old)
        if not 0 < rank < len(new):
            return None
        admitted = np.count_nonzero(new[rank:] > np.abs(new[:rank] - old).mean())
        if rank + admitted == len(new):
            return None
        term = shallow_copy(self)
        term._max_rank = rank + int(admitted)
        return term

    def structure_at(self, point: Any) -> Rank:
        if isinstance(point, FactoredMatrix):
            return Rank(self.weight, point, 0.0)
        return DenseRank(self.weight, dense_svd(point).without_rounding(), 0.0)

    def start(self) -> "NuclearNorm":
        term = shallow_copy(self)
        term._svd = TruncatedSvd()
        return term

    def certify(self, point: Any, gradient: Any, step_size: float) -> bool:
        if not isinstance(point, Combination):
            return True
        follower = self._svd or TruncatedSvd()
        return follower.verify(point, gradient, step_size, self.weight * step_size)

    def scaled(self, factor: float) -> "NuclearNorm":
        term = NuclearNorm(factor * self.weight)
        term._svd = self._svd  # the stages of one run share their warm start
        return term

    def unpenalised(self) -> tuple[Any, Any, Any]:
        return self.weight == 0, -math.inf, math.inf

    def dual_norm(self, gradient: Any) -> float:
        if isinstance(gradient, np.ndarray):
            largest = float(singular_values(gradient)[0])
        else:
            largest, _ = leading_pair(gradient, tolerance=1e-13)
        if self.weight == 0:
            return math.inf if largest else 0.0
        return largest / self.weight
