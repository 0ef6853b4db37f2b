"""A factored Newton system, from which unknowns can be removed."""

import numpy as np

from pymanopt_prox._linalg import Cholesky

# Removing unknowns costs a triangular solve each; beyond this share of the
# dimension, less a few for the interpreter, a new factor is cheaper.
MAX_REMOVED_SHARE, OVERHEAD = 0.12, 10


class Factor:
    """Solves ``(H + damping) d = v`` on the unknowns that are still free.

    With ``H + damping = L L'``, fixing the unknowns ``P`` projects ``L^-1 v`` off the
    columns ``P`` of ``L^-1``, so a few can be removed without a new factor.

    Args:
        matrix: ``H + damping``.
        damping: A number or a diagonal.

    Attributes:
        free: The sorted positions of the free unknowns.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is not positive definite.
    """

    def __init__(self, matrix: np.ndarray, damping: float | np.ndarray) -> None:
        self._matrix, self._damping = matrix, damping
        self.free = np.arange(len(matrix))
        self._factor(matrix)

    def _factor(self, matrix: np.ndarray) -> None:
        self._cholesky = Cholesky(matrix)
        self._size = len(matrix)
        self._places = np.arange(self._size)  # of the free unknowns, in the factor
        self._removed = np.empty((0, self._size))  # orthonormal rows

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        if not len(self._removed):
            return self._cholesky(vector)
        padded = np.zeros(self._size)
        padded[self._places] = vector
        half = self._cholesky.forward(padded)
        half -= (self._removed @ half) @ self._removed
        return self._cholesky.backward(half)[self._places]

    def hessian(self, vector: np.ndarray) -> np.ndarray:
        """Return ``H vector``, on all unknowns."""
        return self._matrix @ vector - self._damping * vector

    def keep(self, kept: np.ndarray) -> None:
        """Fix the free unknowns that this mask leaves out."""
        free = self.free[kept]
        if self._size - free.size > MAX_REMOVED_SHARE * self._size - OVERHEAD:
            self._factor(self._matrix.take(free, 0).take(free, 1))
        else:
            self._remove(kept)
        self.free = free

    def _remove(self, kept: np.ndarray) -> None:
        places, self._places = self._places[~kept], self._places[kept]
        units = np.zeros((places.size, self._size))
        units[np.arange(places.size), places] = 1
        rows = np.array([self._cholesky.forward(unit) for unit in units])
        rows -= (rows @ self._removed.T) @ self._removed
        self._removed = np.vstack((self._removed, np.linalg.qr(rows.T)[0].T))
