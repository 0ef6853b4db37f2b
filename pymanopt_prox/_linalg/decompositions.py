"""The dense decompositions that low-rank computations rest on."""

import numpy as np
import scipy.linalg

from pymanopt_prox._linalg.factored import FactoredMatrix


def dense_svd(matrix: np.ndarray) -> FactoredMatrix:
    """Return the thin SVD, by a slower LAPACK driver if the fast one fails."""
    try:
        return FactoredMatrix(*np.linalg.svd(matrix, full_matrices=False))
    except np.linalg.LinAlgError:
        return FactoredMatrix(
            *scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        )


def singular_values(matrix: np.ndarray) -> np.ndarray:
    """Return the singular values alone, with the same fallback."""
    try:
        return np.linalg.svd(matrix, compute_uv=False)
    except np.linalg.LinAlgError:
        return dense_svd(matrix).s


def symmetric_eigen(matrix: np.ndarray) -> FactoredMatrix:
    """Return the eigenpairs of the symmetric part, with the values falling."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    vectors = vectors[:, ::-1].copy()
    return FactoredMatrix(vectors, values[::-1].copy(), vectors.T)


def thin_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``Q`` with orthonormal columns and ``R`` such that ``matrix = Q R``.

    For a tall matrix, the Cholesky factor of the Gram matrix gives ``R`` several
    times faster than Householder reflections. It loses orthogonality with the
    square of the condition number (of the normalised columns), so it is repeated
    once if that is moderate and abandoned if that is large.
    """
    height, width = matrix.shape
    if height < 2 * width or matrix.size < 2000:
        return np.linalg.qr(matrix)
    q, r = matrix, np.eye(width)
    for _ in range(2):
        with np.errstate(over="ignore", invalid="ignore"):
            gram = q.T @ q
        lengths = np.sqrt(np.diag(gram))
        if not 1e-140 < lengths.min() <= lengths.max() < 1e140:
            break
        try:
            factor = np.linalg.cholesky(gram / lengths / lengths[:, None]).T
        except np.linalg.LinAlgError:
            break
        inverse = np.linalg.inv(factor)
        condition = np.abs(inverse).max()
        if condition > 1e4:
            break
        q, r = q @ (inverse / lengths[:, None]), (factor * lengths) @ r
        if condition < 3:
            return q, r
    return np.linalg.qr(matrix)


def product_svd(left: np.ndarray, right: np.ndarray) -> FactoredMatrix:
    """Return the thin SVD of ``left @ right.T``."""
    (left, a), (right, b) = thin_qr(left), thin_qr(right)
    u, s, vt = dense_svd(a @ b.T)
    return FactoredMatrix(left @ u, s, vt @ right.T)
