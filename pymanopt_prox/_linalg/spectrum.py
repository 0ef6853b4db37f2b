"""The leading singular values of matrices that are known through products."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from pymanopt_prox._linalg.decompositions import dense_svd, thin_qr
from pymanopt_prox._linalg.factored import FactoredMatrix, Implicit

# Up to this many rows or columns, the Gram matrix is formed and decomposed.
SMALL_SIDE = 100


class Shifted:
    """The matrix ``point - step_size * gradient``."""

    def __init__(self, point: Implicit, gradient: Implicit, step_size: float) -> None:
        self._point, self._gradient, self._step_size = point, gradient, step_size
        self.shape = point.shape

    @property
    def T(self) -> "Shifted":
        return Shifted(self._point.T, self._gradient.T, self._step_size)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return self._point @ block - self._step_size * (self._gradient @ block)


class Deflated:
    """The matrix ``(I - u u') matrix (I - v v')``, for orthonormal ``u`` and ``v``."""

    def __init__(self, matrix: Implicit, u: np.ndarray, v: np.ndarray) -> None:
        self._matrix, self._u, self._v = matrix, u, v
        self.shape = matrix.shape

    @property
    def T(self) -> "Deflated":
        return Deflated(self._matrix.T, self._v, self._u)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        return reject(self._u, self._matrix @ reject(self._v, block))


def reject(basis: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Remove from ``block`` its part in the span of an orthonormal basis."""
    return block - basis @ (basis.T @ block)


def sweep(matrix: Implicit, block: np.ndarray) -> FactoredMatrix:
    """Return the SVD of ``matrix`` projected on the span of ``matrix @ block``.

    This is one step of subspace iteration. Its singular values are lower bounds
    on the true ones.
    """
    left, _ = thin_qr(matrix @ block)
    right, triangle = thin_qr(matrix.T @ left)
    a, values, bt = dense_svd(triangle)
    return FactoredMatrix(left @ bt.T, values, (right @ a).T)


def amplify(
    matrix: Implicit, block: np.ndarray, level: float, degree: int
) -> np.ndarray:
    """Amplify in ``block`` the right singular vectors whose values exceed ``level``.

    A Chebyshev polynomial in ``matrix' matrix`` stays within [-1, 1] below the
    level, and grows above it as fast as any of its degree can. Where values
    cluster, it does the work of about ``degree ** 2`` sweeps.
    """
    transpose = matrix.T

    def shifted(vectors: np.ndarray) -> np.ndarray:
        return transpose @ (matrix @ vectors / level) * (2 / level) - vectors

    previous, block = block, shifted(block)
    for _ in range(degree - 1):
        if np.abs(block).max() > 1e3:  # more would drown the smaller values
            break
        previous, block = block, 2 * shifted(block) - previous
    return block


def leading_pair(matrix: Implicit, tolerance: float) -> tuple[float, np.ndarray]:
    """Return the largest singular value and a multiple of its right vector.

    Lanczos iteration starts from a seeded random vector, so that it owes nothing
    to any warm start.
    """
    m, n = matrix.shape
    transpose = matrix.T
    if m < n:
        value, left = leading_pair(transpose, tolerance)
        return value, transpose @ left
    start = np.random.default_rng(0).standard_normal(n)
    scale = float(np.abs(matrix @ start).max())
    if scale == 0:
        return 0.0, start

    def gram(vectors: np.ndarray) -> np.ndarray:
        return transpose @ (matrix @ vectors / scale) / scale

    if n <= SMALL_SIDE:
        values, vectors = np.linalg.eigh(gram(np.eye(n)))
    else:
        # Near a solution the gradient's leading values cluster, one for each unit
        # of rank. A long basis resolves them; the default of 20 vectors stalls.
        operator = LinearOperator((n, n), matvec=gram, dtype=float)
        values, vectors = eigsh(operator, 1, v0=start, ncv=60, tol=tolerance)
    return scale * float(np.sqrt(values[-1])), vectors[:, -1]
