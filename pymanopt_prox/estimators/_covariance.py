"""A sample covariance, which is formed only if it is smaller than the data."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from pymanopt_prox._linalg.types import Array


class Covariance:
    """That of the columns of an array or a CSR matrix, which stays sparse.

    Attributes:
        mean: The columns' means.
        trace: The total variance.
    """

    def __init__(self, data: Array | scipy.sparse.csr_array) -> None:
        self._rows, self._columns = data.shape
        if not isinstance(data, np.ndarray):
            data = data.copy()  # SciPy sorts and merges its entries in place.
            data.sum_duplicates()
        low, high = _vector(data.min(axis=0)), _vector(data.max(axis=0))
        # A constant column must not get the variance of its mean's rounding error.
        self.mean = np.clip(_vector(data.mean(axis=0)), low, high)
        self._matrix = None
        if isinstance(data, np.ndarray):
            self._data, self._shift = data - self.mean, np.zeros(self._columns)
            squares = np.vdot(self._data, self._data)
            if self._columns <= self._rows:
                self._matrix = self._data.T @ self._data / (self._rows - 1)
        else:
            self._data, self._shift = data, self.mean
            values, columns = data.data, data.indices
            zeros = self._rows - np.bincount(columns, minlength=self._columns)
            squares = np.sum((values - self.mean[columns]) ** 2) + zeros @ self.mean**2
        self.trace = float(squares) / (self._rows - 1)

    def times(self, vectors: Array) -> Array:
        if self._matrix is not None:
            return self._matrix @ vectors
        if self.trace == 0:  # What follows would leave rounding errors alone.
            return np.zeros_like(vectors)
        scores = self._data @ vectors - self._shift @ vectors
        shifted = np.multiply.outer(self._shift, scores.sum(axis=0))
        return (self._data.T @ scores - shifted) / (self._rows - 1)

    def along(self, axes: Array) -> Array:
        """Return the variance along each of these unit columns."""
        return np.maximum(np.sum(axes * self.times(axes), axis=0), 0.0)

    def leading_axes(self, count: int) -> Array:
        """Return the eigenvectors of the largest eigenvalues, as columns."""
        size = self._columns
        if self.trace == 0:
            return np.eye(size, count)
        # Lanczos keeps about twice as many vectors as it is asked for.
        if size <= 2 * count + 1:
            return np.linalg.eigh(self.times(np.eye(size)))[1][:, -count:]
        # Its test of convergence is not relative for tiny eigenvalues.
        operator = LinearOperator(
            (size, size), lambda vector: self.times(vector) / self.trace, dtype=float
        )
        start = np.random.default_rng(0).standard_normal(size)
        return eigsh(operator, count, which="LA", v0=start)[1]


def _vector(row: Array | scipy.sparse.coo_array) -> Array:
    return np.asarray(row if isinstance(row, np.ndarray) else row.toarray()).ravel()
