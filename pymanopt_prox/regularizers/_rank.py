"""The structure of the nuclear norm: the matrices of one rank."""

from functools import partial
from typing import Any

import numpy as np

from pymanopt_prox._lazy import lazy
from pymanopt_prox._linalg import EPSILON
from pymanopt_prox._smooth import Evaluation
from pymanopt_prox.manifolds._decompositions import dense_svd
from pymanopt_prox.manifolds._factored import FactoredMatrix
from pymanopt_prox.manifolds._fixed_rank import Factors, FixedRank, Tangent
from pymanopt_prox.regularizers._rank_preconditioner import (
    Damping,
    block_preconditioner,
    exact_preconditioner,
)
from pymanopt_prox.regularizers._structure import Operator, Structure
from pymanopt_prox.regularizers._truncated_svd import TruncatedSvd, guard_count

# The share of the gradient, for each singular value, that damps a relative change.
RELATIVE_DAMPING = 0.7


class Rank(Structure):
    r""":class:`FixedRank`, for a problem whose points are factored.

    There the nuclear norm has the gradient :math:`U V^T`. Its Hessian maps the
    tangent vector :math:`(U_p, M, V_p)` to

    .. math:: (U_p S^{-1},\; (M_{ij} - M_{ji}) / (s_i + s_j),\; V_p S^{-1}),

    at equal singular values too.

    Args:
        weight: The weight of the nuclear norm.
        svd: Singular triplets of the prox's input.
        level: The threshold.
        max_rank: A limit on the rank of the output.
        follower: The warm start, if ``svd`` is truncated.

    Attributes:
        values: The singular values of the prox output.
    """

    def __init__(
        self,
        weight: float,
        svd: FactoredMatrix,
        level: float,
        max_rank: int | None = None,
        follower: TruncatedSvd | None = None,
    ) -> None:
        self._weight = weight
        self._factors = svd.leading(int(np.sum(svd.s[:max_rank] > level)), level)
        self.values = self._factors.s
        self._svd, self._level, self._follower = svd, level, follower
        # Only a rank that did grow by all guards counts, so that pacing is finite.
        self.provisional = len(self.values) == len(svd.s) < min(svd.shape)

    @lazy
    def manifold(self) -> FixedRank:  # type: ignore[override]
        return FixedRank(*self._factors.shape, len(self.values))

    def with_point(self) -> "tuple[Any, Rank]":
        """Return the output of the prox, and this structure."""
        return self.embed(self._factors), self

    def coordinates(self, point: Any) -> Factors:
        if not isinstance(point, FactoredMatrix):
            point = dense_svd(np.asarray(point, dtype=float))
        return Factors(*point.leading(len(self.values)))

    def embed(self, coordinates: Any) -> Any:
        return FactoredMatrix(*coordinates)

    def argument(self, coordinates: Any) -> Any:
        return self.embed(coordinates)

    def penalty(self, coordinates: Any) -> float:
        _, s, _ = coordinates
        return self._weight * float(s.sum())

    def direction(self, coordinates: Any, vector: Tangent) -> Any:
        """Write a tangent vector as the loss takes it."""
        return self.manifold.ambient(coordinates, vector)

    def derivatives(
        self, coordinates: Any, smooth: Evaluation
    ) -> tuple[Tangent, Operator]:
        manifold, (_, s, _) = self.manifold, coordinates
        gradient = manifold.projection(coordinates, smooth.gradient)
        gradient.M += self._weight * np.eye(len(s))
        turning, twisting = self._weight / s, self._weight / (s + s[:, None])

        def hessian(vector: Tangent) -> Tangent:
            change = smooth.hessian(self.direction(coordinates, vector))
            product = manifold.euclidean_to_riemannian_hessian(
                coordinates, smooth.gradient, change, vector
            )
            product.Up += turning * vector.Up
            product.Vp += turning * vector.Vp
            product.M += twisting * (vector.M - vector.M.T)
            return product

        return gradient, hessian

    def damping(self, coordinates: Any, gradient: Tangent, diagonal: float) -> Damping:
        _, s, _ = coordinates
        slope = self.manifold.norm(coordinates, gradient) / len(s) ** 0.5
        return Damping(s, diagonal, RELATIVE_DAMPING * slope)

    def preconditioner(
        self, coordinates: Any, smooth: Evaluation, damping: Any, memory: dict[str, Any]
    ) -> Operator | None:
        point = FactoredMatrix(*coordinates)
        if not isinstance(damping, Damping):
            damping = Damping(point.s, damping, 0.0)
        exact = exact_preconditioner(point, smooth, self._weight, damping)
        if exact is not None:
            return exact
        guards = partial(self._guards, point, smooth.gradient)
        return block_preconditioner(point, smooth, self._weight, damping, guards)

    def _guards(self, point: FactoredMatrix, gradient: Any) -> FactoredMatrix:
        """Estimate the leading triplets of ``-gradient`` normal to the point."""
        (u, s, vt), k = self._svd, len(point.s)
        if self._follower is not None and len(s) < min(point.shape):
            u, s, vt = self._follower.sharpen(point, gradient, self._weight)
            return FactoredMatrix(-u, s, vt)
        # The prox made a full SVD, of the point minus a multiple of the gradient.
        after = slice(k, k + 2 * guard_count(k))
        values = s[after] * (self._weight / self._level)
        return FactoredMatrix(u[:, after], values, vt[after])

    def clip(self, coordinates: Any, trial: Any) -> Any:
        """Stop at zero the singular values that the move takes through it.

        An SVD hides such a crossing by flipping one vector of the pair. The value
        left behind keeps the point on the manifold; the next prox drops it.
        """
        (u, s, vt), (new_u, new_s, new_vt) = coordinates, trial
        flipped = np.sum((u.T @ new_u) * (vt @ new_vt.T), axis=0) < 0
        if not flipped.any():
            return trial
        new_s = np.where(flipped, EPSILON * s[-1], new_s)
        order = np.argsort(-new_s, kind="stable")
        return Factors(new_u[:, order], new_s[order], new_vt[order])


class DenseRank(Rank):
    """:class:`FixedRank`, for a problem whose points are arrays."""

    def coordinates(self, point: Any) -> Factors:
        # The usual argument is the prox output, whose SVD is known.
        if np.array_equal(point, self.embed(self._factors)):
            return Factors(*self._factors)
        return super().coordinates(point)

    def embed(self, coordinates: Any) -> np.ndarray:
        u, s, vt = coordinates
        return (u * s) @ vt

    def direction(self, coordinates: Any, vector: Tangent) -> np.ndarray:
        u, _, vt = coordinates
        return (u @ vector.M + vector.Up) @ vt + u @ vector.Vp.T
