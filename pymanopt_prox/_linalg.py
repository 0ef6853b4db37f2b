"""Norms for arrays and factored matrices alike, and a Cholesky solver."""

import math
from collections.abc import Callable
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


def cholesky_solver(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Factor a positive definite matrix and return ``b -> matrix^-1 b``.

    NumPy and SciPy each have a pool of BLAS threads, and the two fight when
    they alternate. So NumPy factors, and SciPy only runs ``dtrsv``, which
    never starts a thread.

    Raises:
        numpy.linalg.LinAlgError: If the matrix is not positive definite.
    """
    upper = np.linalg.cholesky(matrix.T).T

    def solve(vector: np.ndarray) -> np.ndarray:
        return dtrsv(upper, dtrsv(upper, vector, trans=1), overwrite_x=True)

    return solve
