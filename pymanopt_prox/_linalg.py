"""Norms for arrays and factored matrices alike, and a Cholesky solver."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg.blas import dtrsv

EPSILON = float(np.finfo(float).eps)


def inner(a: Any, b: Any) -> float:
    """Return the Euclidean inner product."""
    return float(np.vdot(a, b)) if isinstance(a, np.ndarray) else a.inner(b)


def norm(vector: Any, weights: Any = 1.0) -> float:
    """Return the Euclidean norm of ``weights * vector``."""
    if not isinstance(vector, np.ndarray):
        return weights * vector.norm()
    if isinstance(weights, np.ndarray):
        vector, weights = weights * vector, 1.0
    return weights * math.sqrt(np.vdot(vector, vector))


def magnitude(vector: Any, weights: Any = 1.0) -> float:
    """Return the size of ``weights * vector`` that stopping tests use.

    That is the largest entry of an array, which does not grow with the number
    of variables. A matrix that is not stored densely gives its own norm.
    """
    if isinstance(vector, np.ndarray):
        if isinstance(weights, np.ndarray):
            vector, weights = weights * vector, 1.0
        return weights * float(np.abs(vector).max(initial=0.0))
    if scipy.sparse.issparse(vector):
        squares = vector.multiply(vector)
        return weights * math.sqrt(max(squares.sum(0).max(), squares.sum(1).max()))
    return weights * vector.norm()


class Cholesky:
    """The factor ``L`` of a positive definite matrix; a call solves ``L L' x = b``.

    NumPy and SciPy each have a pool of BLAS threads, and the two fight when
    they alternate. So NumPy factors, and SciPy only runs ``dtrsv``, which
    never starts a thread.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is not positive definite.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self._upper = np.linalg.cholesky(matrix.T).T

    def forward(self, vector: np.ndarray) -> np.ndarray:
        """Return ``L^-1 vector``."""
        return dtrsv(self._upper, vector, trans=1)

    def backward(self, vector: np.ndarray) -> np.ndarray:
        """Return ``L'^-1 vector``."""
        return dtrsv(self._upper, vector)

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        return self.backward(self.forward(vector))
