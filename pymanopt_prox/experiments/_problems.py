"""Seeded instances of the problems of Bareilles, Iutzeler and Malick."""

import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean
from scipy.special import expit

from pymanopt_prox.losses import LeastSquares, Logistic
from pymanopt_prox.optimizers import AcceleratedProximalGradient
from pymanopt_prox.problem import CompositeProblem
from pymanopt_prox.regularizers import L1, AbsParabola, NuclearNorm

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


def parabola_problem() -> CompositeProblem:
    """Return ``2 x_1^2 + x_2^2 + |x_1^2 - x_2|``, which is least at the origin."""
    plane = Euclidean(2)

    @pymanopt.function.autograd(plane)
    def cost(x: np.ndarray) -> float:
        return 2 * x[0] ** 2 + x[1] ** 2

    return CompositeProblem(pymanopt.Problem(plane, cost), AbsParabola())


def logistic_problem(seed: int) -> CompositeProblem:
    """Return the l1-regularized logistic problem of 400 rows and 4,000 columns."""
    loss = Logistic(*logistic_data(seed), reduction="mean")
    return CompositeProblem(loss, L1(WEIGHT))


def trace_norm_problem(seed: int) -> CompositeProblem:
    """Return the regression of a 10 x 12 matrix from 60 measurements."""
    return CompositeProblem(LeastSquares(*trace_norm_data(seed)), NuclearNorm(WEIGHT))


def warm_start(
    problem: CompositeProblem, shape: tuple[int, ...], iterations: int, seed: int
) -> np.ndarray:
    """Return the paper's start: FISTA's output from a standard normal point."""
    # A stream of its own: the same seed would repeat the first row of A.
    point = np.random.default_rng([seed, 1]).standard_normal(shape)
    fista = AcceleratedProximalGradient(
        restart=False, max_iterations=iterations, verbosity=0
    )
    return fista.run(problem, point).point
