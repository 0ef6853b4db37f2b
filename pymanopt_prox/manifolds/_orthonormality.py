r"""The constraints :math:`X^T X = I`, one for each pair of columns.

A symmetric :math:`p \times p` multiplier :math:`\Lambda` is packed into the vector of
its :math:`p (p + 1) / 2` distinct entries. :func:`unpack` and :func:`fold` are
adjoint, so the Jacobian of the constraints is ``V -> fold(X.T @ V)`` and its adjoint
is ``multiplier -> X @ unpack(multiplier)``.
"""

import functools

import numpy as np

from pymanopt_prox._linalg.norms import EPSILON

# Below this, an eigenvalue of a Gram matrix with unit diagonal counts as zero.
DEPENDENT = 1e-14
# Orthogonality can force an entry to zero, which Newton steps only approach.
NEGLIGIBLE = 1e-14
_LARGEST_DEFECT = 1e-13
_MAX_NEWTON_STEPS, _MAX_STALLS = 20, 3


@functools.lru_cache(maxsize=8)
def pairs(columns: int) -> tuple[np.ndarray, ...]:
    """The row and the column of each packed entry of a symmetric matrix."""
    return np.triu_indices(columns)


@functools.lru_cache(maxsize=8)
def _pair_index(columns: int) -> np.ndarray:
    """The position of each entry of a symmetric matrix in its packed form."""
    first, second = pairs(columns)
    index = np.empty((columns, columns), dtype=np.intp)
    index[first, second] = index[second, first] = np.arange(first.size)
    return index


def unpack(multiplier: np.ndarray, columns: int) -> np.ndarray:
    """The symmetric matrix with the given distinct entries."""
    return multiplier[_pair_index(columns)]


def fold(matrix: np.ndarray) -> np.ndarray:
    """Pack a square matrix, adding each entry off the diagonal to its mirror image."""
    return np.bincount(_pair_index(len(matrix)).ravel(), matrix.ravel())


def defect(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The packed form of ``left.T @ right - I``."""
    product = left.T @ right
    product.flat[:: len(product) + 1] -= 1
    return fold(product)


def assemble(blocks: np.ndarray) -> np.ndarray:
    """The packed form of the map that multiplies column j by ``blocks[j]``."""
    columns = len(blocks)
    index, size = _pair_index(columns), columns * (columns + 1) // 2
    positions = index[:, :, None] * size + index[:, None, :]
    return np.bincount(positions.ravel(), blocks.ravel()).reshape(size, size)


def gram_matrix(matrix: np.ndarray, support: np.ndarray) -> np.ndarray:
    r"""The Gram matrix of the gradients of the constraints within a support.

    It is the packed form of :math:`\Lambda \mapsto X^T (X \Lambda)|_\text{support}`.
    """
    parts = (matrix.compress(rows, axis=0) for rows in np.ascontiguousarray(support.T))
    return assemble(np.array([part.T @ part for part in parts]))


def has_whole_rows(support: np.ndarray) -> bool:
    """Whether all columns have the same support."""
    return bool((support == support[:, :1]).all())


def polar_factor(matrix: np.ndarray) -> np.ndarray | None:
    """The nearest orthonormal matrix with the same zero rows, if there is one."""
    rows = matrix.any(axis=1)
    if np.count_nonzero(rows) < matrix.shape[1]:
        return None
    left, _, right = np.linalg.svd(matrix[rows], full_matrices=False)
    factor = np.zeros(matrix.shape)
    factor[rows] = left @ right
    return factor


def pruned(matrix: np.ndarray) -> np.ndarray:
    """An orthonormal matrix without negligible entries, and with exact lone ones."""
    matrix = matrix * (np.abs(matrix) > NEGLIGIBLE) + 0.0
    matrix /= np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return matrix


def orthonormalize(matrix: np.ndarray, support: np.ndarray) -> np.ndarray | None:
    r"""Make the columns of a matrix orthonormal without leaving a support.

    The polar factor would fill in the zeros. This takes Newton steps
    :math:`X \leftarrow X - (X \Lambda)|_\text{support}` instead, with the multiplier
    that solves the linearised constraints.

    Args:
        matrix: A matrix that vanishes off the support.
        support: The entries that may change.

    Returns:
        The orthonormal matrix, or None if the steps do not converge: a support need
        not hold any.
    """
    if has_whole_rows(support):
        return polar_factor(matrix)
    distance, stalls = np.inf, 0
    for _ in range(_MAX_NEWTON_STEPS):
        norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
        if not norms.all():
            return None
        matrix = matrix / norms
        gram, scales = scaled_gram_matrix(matrix, support)
        # Scaled, each residual is the distance to its own constraint.
        residual = defect(matrix, matrix) / 2
        previous, distance = distance, np.abs(scales * residual).max()
        if distance <= 8 * EPSILON:
            return matrix
        # Nearly dependent constraints can stall the steps short of rounding.
        if distance > 0.8 * previous:
            if np.abs(residual).max() < _LARGEST_DEFECT:
                return matrix
            stalls += 1
            if stalls == _MAX_STALLS:
                break
        gram.flat[:: len(gram) + 1] += DEPENDENT
        multiplier = scales * np.linalg.solve(gram, scales * residual)
        matrix = matrix - support * (matrix @ unpack(multiplier, len(norms)))
        # This saves the Gram matrix that would only confirm convergence.
        if np.abs(scales * defect(matrix, matrix)).max() <= 16 * EPSILON:
            return matrix
    return None


def scaled_gram_matrix(
    matrix: np.ndarray, support: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Gram matrix of the constraints scaled to unit gradients, and the scales.

    Columns that overlap only in small entries would otherwise look disjoint.
    Disjoint ones get the scale zero.
    """
    gram = gram_matrix(matrix, support)
    lengths = np.sqrt(gram.diagonal())
    scales = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > EPSILON)
    gram *= scales
    gram *= scales[:, None]
    return gram, scales
