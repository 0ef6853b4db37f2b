"""The Gram matrix of the orthonormality constraints within a support, factored."""

import numpy as np

from pymanopt_prox._linalg.cholesky import Cholesky
from pymanopt_prox._linalg.types import Array
from pymanopt_prox.manifolds._orthonormality import DEPENDENT, scaled_gram_matrix

# A smaller pivot may hide dependent constraints, which only eigenvalues can count.
_LEAST_PIVOT = 1e-3


class GramFactor:
    """A generalised inverse of the Gram matrix; a call applies it.

    Attributes:
        rank: The number of independent constraints.
    """

    def __init__(self, matrix: Array, support: Array) -> None:
        gram, self._scales = scaled_gram_matrix(matrix, support)
        self._root: Array | None = None
        disjoint = np.flatnonzero(self._scales == 0)
        gram[disjoint, disjoint] = 1.0
        try:
            self._cholesky = Cholesky(gram)
            pivots = self._cholesky.pivots
        except np.linalg.LinAlgError:
            pivots = np.zeros(1)
        if pivots.min() > _LEAST_PIVOT:
            self.rank = len(gram) - disjoint.size
            return
        gram[disjoint, disjoint] = 0.0
        values, vectors = np.linalg.eigh(gram)
        kept = values > 10 * DEPENDENT
        self._root = self._scales[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        self.rank = self._root.shape[1]

    def __call__(self, defect: Array) -> Array:
        if self._root is None:
            return self._scales * self._cholesky(self._scales * defect)
        return self._root @ (defect @ self._root)
