"""The part of an SVD that survives thresholding, from a warm start."""

import numpy as np

from pymanopt_prox._linalg.decompositions import dense_svd
from pymanopt_prox._linalg.factored import (
    Combination,
    FactoredMatrix,
    Implicit,
    Roundable,
)
from pymanopt_prox._linalg.norms import EPSILON
from pymanopt_prox._linalg.spectrum import (
    Deflated,
    Shifted,
    amplify,
    leading_pair,
    reject,
    sweep,
)

# A matrix with no more entries than this gets a dense SVD.
SMALL_MATRIX = 10_000
MIN_GUARDS = 8
# The degree of the polynomial that sharpens the guards.
DEGREE = 4


def guard_count(rank: int) -> int:
    """Return how many singular vectors below the threshold are followed."""
    return max(MIN_GUARDS, rank // 4)


class TruncatedSvd:
    """Follows the leading singular vectors of ``point - step_size * gradient``.

    Each call makes one sweep of subspace iteration, from the point's own right
    singular vectors and some *guards*: the next ones, which were below the
    threshold last time. So the SVD converges together with the optimizer.

    Thresholding the result gives the exact prox among matrices with that column
    space. It is no worse than the best matrix with the point's row space, so the
    step descends as an exact one does. The rank grows by at most the number of
    guards, which keeps early iterates small. What can go wrong is that a
    singular value is overlooked, and :meth:`verify` looks for that.
    """

    def __init__(self) -> None:
        self._generator = np.random.default_rng(0)
        self._guards = np.empty((0, 0))
        self._newton_step = False
        self._floor = 0.8  # the least value of a sharpened guard, over the weight
        self._last: tuple[Combination, float, float, FactoredMatrix] | None = None

    def decompose(
        self, point: Combination, gradient: Implicit, step_size: float, level: float
    ) -> FactoredMatrix:
        """Return singular triplets, those above ``level`` and a few more."""
        anchor = point.anchor
        if self._is_small(anchor):
            return dense_svd(np.asarray(point) - step_size * np.asarray(gradient))
        # The working set and the verification ask again for the step just made.
        if self._last is not None and self._last[:3] == (point, step_size, level):
            return self._last[3]
        if self._newton_step:  # it has moved the gradient since the last sharpening
            self.sharpen(anchor, gradient, level / step_size)
            self._newton_step = False
        count = guard_count(len(anchor.s))
        guards = self._leading_guards(anchor, count)
        svd = sweep(
            Shifted(point, gradient, step_size), np.hstack((anchor.right, guards))
        )
        # A new vector stays a guard until it has joined: the step may be rejected.
        # But if most rough guards pass, they are noise, and would only add rank.
        settled = int(np.count_nonzero(svd.s > level))
        if 2 * (settled - len(anchor.s)) <= count:
            settled = min(settled, len(anchor.s))
        self._guards = np.hstack((svd.right[:, settled:], self._guards[:, count:]))
        self._last = point, step_size, level, svd
        return svd

    def verify(
        self, point: Combination, gradient: Implicit, step_size: float, level: float
    ) -> bool:
        """Tell whether no singular value above ``level`` is being overlooked.

        One that is becomes a guard, so that the next step finds it.
        """
        if self._is_small(point.anchor):
            return True
        svd = self.decompose(point, gradient, step_size, level)
        kept = svd.shrunk(level)
        rest = Deflated(Shifted(point, gradient, step_size), kept.u, kept.right)
        value, vector = leading_pair(rest, tolerance=1e-6)
        # An excess within the length of the step would not change its verdict.
        if value <= level + (kept - point).norm() + 100 * EPSILON * svd.s[0]:
            return True
        self._guards = np.column_stack((vector / np.linalg.norm(vector), self._guards))
        self._last = None
        return False

    def sharpen(
        self, point: FactoredMatrix, gradient: Implicit, weight: float
    ) -> FactoredMatrix:
        """Improve the guards: the gradient's leading triplets normal to ``point``.

        A Newton step needs them for its preconditioner. It also stands for many
        proximal steps, whose sweeps the guards would otherwise miss.
        """
        normal, rank = Deflated(gradient, point.u, point.right), len(point.s)
        count = min(2 * guard_count(rank), min(point.shape) - rank)
        block = self._leading_guards(point, count)
        # Amplifying only chooses a subspace, for which single precision does.
        if isinstance(gradient, Roundable) and (rounded := gradient.rounded(weight)):
            u, v, block = (x.astype(np.float32) for x in (point.u, point.right, block))
            block = amplify(Deflated(rounded, u, v), block, self._floor, DEGREE)
        else:
            block = amplify(normal, block, self._floor * weight, DEGREE)
        svd = sweep(normal, block.astype(float))
        self._guards = svd.right
        self._newton_step = True
        self._floor = min(max(float(svd.s[-1] / weight), 0.1), 1.0)
        return svd

    @staticmethod
    def _is_small(point: FactoredMatrix) -> bool:
        (m, n), rank = point.shape, len(point.s)
        return m * n <= SMALL_MATRIX or 2 * (rank + guard_count(rank)) > min(m, n)

    def _leading_guards(self, point: FactoredMatrix, count: int) -> np.ndarray:
        """Return some guards, with fresh ones for those that joined the point."""
        n = point.shape[1]
        guards = self._guards.reshape(n, self._guards.shape[1])
        outside = np.sum((point.vt @ guards) ** 2, axis=0) < 0.5
        missing = max(count - int(outside.sum()), 0)
        fresh = self._generator.standard_normal((n, missing)) / np.sqrt(n)
        self._guards = np.hstack((guards[:, outside], fresh))
        return reject(point.right, self._guards[:, :count])
