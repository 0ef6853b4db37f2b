"""The span of some columns: independent ones for it, and the projection on it."""

import numpy as np
import scipy.sparse
from scipy.sparse import csc_array
from scipy.sparse.linalg import SuperLU, splu

from pymanopt_prox._linalg.decompositions import dense_svd
from pymanopt_prox._linalg.norms import EPSILON
from pymanopt_prox._linalg.types import Array, Operator

# Overlapping sparse columns with fewer entries than this are treated as dense ones.
MAX_DENSIFIED = 20_000
# A sparse unit column whose squared distance from the others' span is about this or
# less counts as dependent: their Gram matrix cannot resolve much more.
DEPENDENT = 1e-13
# A solve with that matrix loses digits, which further passes win back.
PASSES = 3


class Span:
    """The span of finite columns, which may be dependent, zero or badly scaled.

    Attributes:
        rows: The sorted rows in which any column is nonzero.
        columns: Independent unit columns on those rows. They are orthogonal, unless
            that would fill a large sparse matrix. ``None`` stands for the identity.
        dim: Their number.
    """

    columns: Array | csc_array | None

    def __init__(self, matrix: Array | csc_array) -> None:
        self._solve: Operator | None = None
        self.rows, unit = _unit_columns(matrix)
        self.dim = unit.shape[1]
        if unit.nnz == self.rows.size:  # Columns that share no row are orthogonal.
            self.columns = None if self.dim == self.rows.size else unit
        elif isinstance(matrix, np.ndarray) or np.prod(unit.shape) < MAX_DENSIFIED:
            self.columns = _orthonormal(unit.toarray())
        else:
            self.columns, self._solve = _independent(unit)
        if self.columns is not None:
            self.dim, self._transpose = self.columns.shape[1], self.columns.T

    def pull(self, vector: Array) -> Array:
        """Return the inner products of the columns with an array, read flat."""
        entries = vector.take(self.rows)
        return entries if self.columns is None else self._transpose @ entries

    def coefficients(self, vector: Array) -> Array:
        """Return those of the nearest combination of the columns."""
        if self._solve is None:
            return self.pull(vector)
        entries, result = vector.take(self.rows), np.zeros(self.dim)
        for _ in range(PASSES):
            result += self._solve(self._transpose @ (entries - self.columns @ result))
        return result

    def combine(self, coefficients: Array, shape: tuple[int, ...]) -> Array:
        """Return a combination of the columns, as an array of this shape."""
        result = np.zeros(shape)
        columns = self.columns
        result.put(
            self.rows, coefficients if columns is None else columns @ coefficients
        )
        return result


def _unit_columns(matrix: Array | csc_array) -> tuple[Array, csc_array]:
    """Drop the zero rows and columns of a canonical matrix, and normalise the rest."""
    if isinstance(matrix, np.ndarray):
        labels, places = (matrix.T != 0).nonzero()
        values, counts = matrix[places, labels], np.bincount(labels)
    else:
        values, places, counts = matrix.data, matrix.indices, np.diff(matrix.indptr)
    counts = counts[counts > 0]
    bounds = np.concatenate(([0], counts.cumsum()))
    # The largest entry goes first, since squares may overflow.
    values = values / np.maximum.reduceat(np.abs(values), bounds[:-1]).repeat(counts)
    values /= np.sqrt(np.add.reduceat(values**2, bounds[:-1])).repeat(counts)
    used = np.zeros(matrix.shape[0], dtype=bool)
    used[places] = True
    rows, places = used.nonzero()[0], (used.cumsum() - 1)[places]
    return rows, csc_array((values, places, bounds), (rows.size, counts.size))


def _orthonormal(columns: Array) -> Array:
    """Combine the columns, which unlike reflecting them keeps equal rows equal."""
    _, s, vt = dense_svd(columns)
    rank = np.count_nonzero(s > max(columns.shape) * EPSILON * s[0])
    columns = columns @ (vt[:rank].T / s[:rank])
    values, turn = np.linalg.eigh(columns.T @ columns)
    return columns @ (turn / np.sqrt(values))


def _independent(columns: csc_array) -> tuple[csc_array, Operator]:
    """Choose independent columns; return them and the inverse of their Gram matrix.

    With a shift of that matrix, the pivot of a dependent column is proportional to
    the shift, and that of any other all but ignores it.
    """
    gram = csc_array(columns.T @ columns)
    factors = [_factor(gram, shift) for shift in (DEPENDENT, 4 * DEPENDENT)]
    low, high = (factor.U.diagonal()[factor.perm_c] for factor in factors)
    kept = (high < 2 * low).nonzero()[0]
    if kept.size < low.size:
        columns, gram = columns[:, kept], gram[kept][:, kept]
    return columns, _factor(gram, 0.0).solve


def _factor(gram: csc_array, shift: float) -> SuperLU:
    shifted = csc_array(gram + shift * scipy.sparse.eye_array(gram.shape[0]))
    options = {"SymmetricMode": True}
    return splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
