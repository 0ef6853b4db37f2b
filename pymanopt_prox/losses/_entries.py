"""A pattern of observed entries: reading it from factors, and writing to it."""

from typing import Any

import numpy as np
import scipy.sparse

from pymanopt_prox._lazy import lazy
from pymanopt_prox.manifolds._factored import CACHE_ENTRIES, LowRank, check_dense

# Above this fraction of observed entries, computing them all with one matrix
# product beats gathering rows of the factors.
DENSE_FRACTION = 0.05
BLOCK_ENTRIES = 2**18
# Above this fraction, a dense matrix multiplies faster than a sparse one.
FILLED_FRACTION = 0.2


class Entries:
    """A pattern of entries, arranged once so that reading them is fast.

    Args:
        pattern: A CSR matrix, whose order of storage is that of the entries.
    """

    def __init__(self, pattern: scipy.sparse.csr_array) -> None:
        self.shape = m, n = pattern.shape
        self.columns, self.row_starts = pattern.indices, pattern.indptr
        self._dense = pattern.nnz > DENSE_FRACTION * m * n
        if not self._dense:
            self._group_rows()

    @lazy
    def flat(self) -> np.ndarray:
        """The index of each entry in the flattened matrix."""
        m, n = self.shape
        return np.repeat(np.arange(m) * n, np.diff(self.row_starts)) + self.columns

    def read(self, matrix: LowRank | np.ndarray) -> np.ndarray:
        """Return the entries of a matrix."""
        if isinstance(matrix, np.ndarray):
            return matrix.take(self.flat)
        left, right = matrix.left, np.ascontiguousarray(matrix.right)
        if left.shape[1] == 0:
            return np.zeros(len(self.columns))
        read = self._read_blocks if self._dense else self._read_groups
        return read(left, right)

    def _read_blocks(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        m, n = self.shape
        values = np.empty(len(self.columns))
        height = max(1, BLOCK_ENTRIES // n)
        for top in range(0, m, height):
            span = slice(self.row_starts[top], self.row_starts[min(top + height, m)])
            block = left[top : top + height] @ right.T
            values[span] = block.take(self.flat[span] - top * n)
        return values

    def _group_rows(self) -> None:
        """Group rows with equally many entries, whose columns then form a table."""
        counts = np.diff(self.row_starts)
        order = np.argsort(counts, kind="stable")
        order = order[counts[order] > 0]
        self._groups = []
        for rows in np.split(order, np.flatnonzero(np.diff(counts[order])) + 1):
            if rows.size:
                places = self.row_starts[rows, None] + np.arange(counts[rows[0]])
                self._groups.append((rows, self.columns[places].astype(int), places))

    def _read_groups(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        # One matrix-vector product a row: only the right factor is gathered.
        values = np.empty(len(self.columns))
        for rows, columns, places in self._groups:
            height = max(1, 2 * CACHE_ENTRIES // (columns.shape[1] * left.shape[1]))
            for top in range(0, len(rows), height):
                chunk = slice(top, top + height)
                products = right.take(columns[chunk], 0) @ left[rows[chunk], :, None]
                values[places[chunk]] = products[..., 0]
        return values


class Scattered:
    """The matrix that has ``values`` at some entries and zero elsewhere."""

    ndim = 2

    def __init__(self, entries: Entries, values: np.ndarray) -> None:
        self._entries, self._values = entries, values
        self.shape = entries.shape

    def _sparse(self, values: np.ndarray) -> scipy.sparse.csr_array:
        parts = values, self._entries.columns, self._entries.row_starts
        return scipy.sparse.csr_array(parts, shape=self.shape)

    @lazy
    def _operator(self) -> Any:
        filled = self._values.size > FILLED_FRACTION * self.shape[0] * self.shape[1]
        return self._filled() if filled else self._sparse(self._values)

    def _filled(self) -> np.ndarray:
        matrix = np.zeros(self.shape)
        matrix.reshape(-1)[self._entries.flat] = self._values
        return matrix

    @lazy
    def T(self) -> Any:
        return self._operator.T

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return self._operator @ block

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        check_dense(self.shape, "use a larger weight, which gives a lower rank")
        return np.asarray(self._filled(), dtype=dtype)

    def inner(self, other: LowRank) -> float:
        """Return the Frobenius inner product."""
        return float(self._values @ self._entries.read(other))

    def norm(self) -> float:
        """Return the largest norm of a row or column.

        This bounds the spectral norm from below, and is near it for the residuals
        of a fit. Unlike the Frobenius norm it is on the scale of the weight.
        """
        (m, n), squares = self.shape, self._sparse(self._values**2)
        rows, columns = squares @ np.ones(n), squares.T @ np.ones(m)
        return float(np.sqrt(max(rows.max(), columns.max())))
