"""Orthonormal matrices with zeros in given places, where Newton steps find none."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

# One pass moves each column; more let it use the room that the others have left.
_PASSES = 3
# A shorter projection of a target, beside the target itself, has no clear direction.
_LEAST_SHARE = 1e-2
# Overlaps below this are rounding errors, which must not constrain a column.
_NO_OVERLAP = 1e-14


def coordinate_columns(allowed: np.ndarray) -> np.ndarray | None:
    """Return distinct coordinate vectors within ``allowed``, if there are enough.

    If not, every matrix of this pattern has dependent columns.
    """
    rows = maximum_bipartite_matching(scipy.sparse.csr_matrix(allowed), "row")
    if (rows < 0).any():
        return None
    matrix = np.zeros(allowed.shape)
    matrix[rows, np.arange(rows.size)] = 1.0
    return matrix


def approach(start: np.ndarray, target: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Move an orthonormal matrix towards ``target``, within the pattern ``allowed``.

    Each column in turn becomes the nearest unit vector at right angles to the others.
    """
    matrix = start.copy()
    for _ in range(_PASSES):
        for column, rows in enumerate(allowed.T):
            others = np.delete(matrix[rows], column, axis=1)
            left, values, _ = np.linalg.svd(others, full_matrices=False)
            taken, wanted = left[:, values > _NO_OVERLAP], target[rows, column]
            rest = wanted - taken @ (taken.T @ wanted)
            if np.linalg.norm(rest) > _LEAST_SHARE * np.linalg.norm(wanted):
                matrix[rows, column] = rest / np.linalg.norm(rest)
    return matrix
