"""Seeded instances of the problems of Bareilles, Iutzeler and Malick."""

import numpy as np
from scipy.special import expit

#: The weight of the regularizer in the logistic and the trace-norm problem.
WEIGHT = 1e-2


def logistic_data(
    seed: int, *, rows: int = 400, columns: int = 4000
) -> tuple[np.ndarray, np.ndarray]:
    """Draw ``(A, y)`` for the l1-regularized logistic problem (mean loss).

    ``A`` is standard normal, and so is about half of the planted vector ``s``.
    The label ``y_i`` is +1 with probability ``1 / (1 + exp(-<A_i, s>))``, else -1.
    """
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns))
    planted = rng.standard_normal(columns) * (rng.random(columns) < 0.5)
    y = np.where(rng.random(rows) < expit(A @ planted), 1.0, -1.0)
    return A, y


def trace_norm_data(
    seed: int, *, rows: int = 60, shape: tuple[int, int] = (10, 12), rank: int = 2
) -> tuple[np.ndarray, np.ndarray]:
    """Draw ``(A, b)`` for the trace-norm problem (summed squares).

    Each ``A_i`` is standard normal, and ``b_i`` is ``<A_i, s>`` plus noise of
    deviation 0.01. The planted ``s`` is the truncated SVD of a Gaussian matrix.
    """
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, *shape))
    u, s, vt = np.linalg.svd(rng.standard_normal(shape), full_matrices=False)
    planted = (u[:, :rank] * s[:rank]) @ vt[:rank]
    b = np.tensordot(A, planted, axes=2) + 0.01 * rng.standard_normal(rows)
    return A, b
