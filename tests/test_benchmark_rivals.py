"""A rival that the benchmarks bring along must solve the problem that it is given."""

from itertools import islice

import numpy as np
import scipy.sparse

from benchmarks._als import alternating_least_squares


def test_alternating_least_squares_minimises_the_nuclear_norm_objective():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(30, 4)) @ rng.normal(size=(4, 20))
    # Rows with no entry, with fewer than the rank, and with more.
    known = rng.random(matrix.shape) < np.linspace(0, 1, 30)[:, None]
    weight, solution = 3.0, np.zeros(matrix.shape)
    for _ in range(2000):
        u, s, vt = np.linalg.svd(np.where(known, matrix, solution), full_matrices=False)
        solution = (u * np.maximum(s - weight, 0)) @ vt

    observed = scipy.sparse.coo_array((matrix[known], known.nonzero()), matrix.shape)
    points = alternating_least_squares(observed, weight, np.sum(s > weight))
    point = next(islice(points, 300, None))
    np.testing.assert_allclose(np.asarray(point), solution, atol=1e-7)
