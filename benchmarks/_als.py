"""Our own alternating least squares, a rival in matrix completion.

The nuclear norm of ``X`` is the least ``(|A|^2 + |B|^2) / 2`` with ``A B' = X``. So
with factors as wide as the solution's rank, ridge regressions for the rows of ``A``
and of ``B`` in turn minimise the objective that the other solvers do.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from pymanopt_prox._linalg.decompositions import product_svd
from pymanopt_prox.manifolds import FactoredMatrix

# The gathered rows of one batch stay in the processor's cache.
BATCH_ENTRIES = 2**16


class RowRegressions:
    """The ridge regressions of a matrix's rows, in batches of equal length."""

    def __init__(self, observed: scipy.sparse.csr_array, rank: int) -> None:
        self._height, self._batches = observed.shape[0], []
        counts = np.diff(observed.indptr)
        for count in np.unique(counts[counts > 0]):
            alike = np.flatnonzero(counts == count)
            size = max(1, BATCH_ENTRIES // (count * rank))
            for rows in np.split(alike, range(size, len(alike), size)):
                places = observed.indptr[rows, None] + np.arange(count)
                columns = observed.indices[places].astype(np.intp)
                self._batches.append((rows, columns, observed.data[places, None]))

    def solve(self, other: np.ndarray, weight: float) -> np.ndarray:
        """Return the best factor, given the other one."""
        other = np.ascontiguousarray(other)
        factor = np.zeros((self._height, other.shape[1]))
        for rows, columns, values in self._batches:
            design = other.take(columns, 0)
            transpose = design.transpose(0, 2, 1)
            if columns.shape[1] < other.shape[1]:  # the dual system is smaller
                best = transpose @ _shifted_solve(design @ transpose, weight, values)
            else:
                best = _shifted_solve(transpose @ design, weight, transpose @ values)
            factor[rows] = best[..., 0]
        return factor


def _shifted_solve(grams: np.ndarray, shift: float, sides: np.ndarray) -> np.ndarray:
    np.einsum("bii->bi", grams)[:] += shift
    return np.linalg.solve(grams, sides)


def alternating_least_squares(
    observed: scipy.sparse.sparray, weight: float, rank: int
) -> Iterator[FactoredMatrix]:
    """Yield the point after each sweep over both factors, without end."""
    by_row, by_column = observed.tocsr(), observed.T.tocsr()
    rows, columns = RowRegressions(by_row, rank), RowRegressions(by_column, rank)
    # One step of subspace iteration costs less than the sweeps that it saves.
    start = np.random.default_rng(0).standard_normal((observed.shape[0], rank))
    basis = np.linalg.qr(by_row @ (by_column @ start))[0]
    fraction = observed.nnz / (observed.shape[0] * observed.shape[1])
    point = product_svd(basis, by_column @ basis / fraction)
    while True:
        # Balanced factors have the least penalty, which sweeps alone reach slowly.
        left = rows.solve(point.right * np.sqrt(point.s), weight)
        point = product_svd(left, columns.solve(left, weight))
        yield point
