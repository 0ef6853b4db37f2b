"""Over shapes, ranks, conditioning and scales, `converged` implies optimality.

`python -m tests.test_properties 2000` runs more cases and lists the outcomes.
"""

import sys
from collections import Counter

import numpy as np
import pytest
import scipy.sparse
from pymanopt.manifolds import Euclidean
from scipy.optimize import brentq
from scipy.special import expit

from pymanopt_prox import CompositeProblem, losses, regularizers
from pymanopt_prox.optimizers import Status
from tests.support import OPTIMIZERS, l1_violation, numpy_problem

LOSSES = ["squares", "by hand", "logistic", "huber", "poisson"]
TERMS = ["l1", "positive", "elastic net", "groups", "nuclear", "box", "simplex", "tv"]
# The default twice, since most runs use it.
METHODS = ["newton-cg", "newton-cg", "trust-regions", "textbook", "fista"]


def draw_design(rng, columns):
    rows = rng.integers(1, 60)
    rank = rng.choice([min(rows, columns), rng.integers(1, min(rows, columns) + 1)])
    left = np.linalg.qr(rng.standard_normal((rows, rank)))[0]
    right = np.linalg.qr(rng.standard_normal((columns, rank)))[0]
    return (left * np.geomspace(1, 10 ** -rng.uniform(0, 3), rank)) @ right.T


def draw_loss(rng, kind, A, shape):
    """Return the loss, its gradient, and the natural size of a prediction."""
    rows = len(A)
    signal = A @ rng.standard_normal(A.shape[1])
    b = signal / np.abs(signal).max() + rng.choice([0, 0.3]) * rng.standard_normal(rows)
    unit = 1.0 if kind in ("logistic", "poisson") else 10 ** rng.uniform(-8, 8)
    weights = rng.uniform(0.1, 2, rows) * 10 ** rng.uniform(-8, 8)
    data = A.reshape(rows, *shape)
    if len(shape) == 1 and rng.random() < 0.3:
        data = scipy.sparse.csr_array(A)
    y, counts = np.where(b > 0, 1, -1), rng.poisson(np.exp(b)) + 1
    b = unit * b
    intercept = kind != "by hand" and len(set(y)) == 2 and rng.random() < 0.3
    options = {"sample_weight": weights, "intercept": intercept}
    slopes = {
        "logistic": lambda z: -y * expit(-y * z),
        "huber": lambda z: np.clip(z - b, -unit / 4, unit / 4),
        "poisson": lambda z: np.exp(np.minimum(z, 100)) - counts,
    }.get(kind, lambda z: z - b)

    def gradient(x):
        z = A @ x.ravel()
        if intercept:
            reach = np.abs(z).max() + 50 * unit
            z = z + brentq(
                lambda c: weights @ slopes(z + c), -reach, reach, xtol=1e-16 * unit
            )
        return (A.T @ (weights * slopes(z))).reshape(shape)

    loss = {
        "squares": lambda: losses.LeastSquares(data, b, **options),
        "logistic": lambda: losses.Logistic(data, y, **options),
        "huber": lambda: losses.Huber(data, b, unit / 4, **options),
        "poisson": lambda: losses.Poisson(data, counts, **options),
        "by hand": lambda: numpy_problem(
            Euclidean(*shape),
            lambda x: weights @ (A @ x.ravel() - b) ** 2 / 2,
            euclidean_gradient=gradient,
        ),
    }[kind]()
    # The gradient at zero may cancel to rounding error; its terms do not.
    typical = np.abs(A).max() * weights.mean() * unit
    return loss, gradient, unit, max(np.abs(gradient(np.zeros(shape))).max(), typical)


def nuclear_violation(x, gradient, weight):
    u, s, vt = np.linalg.svd(x)
    rank = np.count_nonzero(s > 1e-13 * s[0])
    rest = u.T @ gradient @ vt.T
    rest[range(rank), range(rank)] += weight
    normal = rest[rank:, rank:].copy()
    rest[rank:, rank:] = 0
    excess = np.linalg.norm(normal, 2) - weight if normal.size else 0
    return max(np.abs(rest).max(), excess)


def group_violation(x, gradient, weight):
    norms = np.linalg.norm(x, axis=0)
    balance = gradient + weight * x / np.where(norms > 0, norms, 1)
    return (np.linalg.norm(balance, axis=0) - weight * (norms == 0)).max()


def variation_violation(x, gradient, weight):
    sums = np.cumsum(gradient)
    return max(abs(sums[-1]), l1_violation(np.diff(x), -sums[:-1], weight))


def bound_violation(x, gradient, lower, upper):
    assert (lower <= x).all() and (x <= upper).all()
    return max(gradient[x > lower].max(initial=0), -gradient[x < upper].min(initial=0))


def simplex_violation(x, gradient, total):
    assert x.min() >= 0 and x.sum() == pytest.approx(total, rel=1e-10, abs=0)
    return gradient[x > 0].max() - gradient.min()


def draw_term(kind, shape, weight, size):
    """Return the term, and its optimality condition as a function of x and grad f."""
    ridge = weight / size
    return {
        "l1": (regularizers.L1(weight), lambda x, g: l1_violation(x, g, weight)),
        "positive": (
            regularizers.L1(weight, positive=True),
            lambda x, g: bound_violation(x, g + weight, 0, np.inf),
        ),
        "elastic net": (
            regularizers.ElasticNet(weight, ridge),
            lambda x, g: l1_violation(x, g + ridge * x, weight),
        ),
        "groups": (
            regularizers.GroupL1(weight, np.arange(shape[-1])),
            lambda x, g: group_violation(x, g, weight),
        ),
        "nuclear": (
            regularizers.NuclearNorm(weight),
            lambda x, g: nuclear_violation(x, g, weight),
        ),
        "box": (
            regularizers.Box(-size, size / 2),
            lambda x, g: bound_violation(x, g, -size, size / 2),
        ),
        "simplex": (
            regularizers.Simplex(size),
            lambda x, g: simplex_violation(x, g, size),
        ),
        "tv": (
            regularizers.TotalVariation(weight),
            lambda x, g: variation_violation(x, g, weight),
        ),
    }[kind]


def run_case(seed):
    """Return what was drawn, the result, and its relative violation of optimality."""
    rng = np.random.default_rng(seed)
    loss_kind, term_kind, method = (
        str(rng.choice(k)) for k in (LOSSES, TERMS, METHODS)
    )
    shape = (rng.integers(1, 50),)
    if term_kind in ("groups", "nuclear"):
        shape = tuple(rng.integers(1, 8, 2))
    A = draw_design(rng, np.prod(shape)) * 10 ** rng.uniform(-8, 8)
    loss, gradient, unit, slope = draw_loss(rng, loss_kind, A, shape)
    size = unit / np.linalg.norm(A, 2)
    weight = slope * 10 ** rng.uniform(-3, 0.3)
    term, violation = draw_term(term_kind, shape, weight, size)
    start = size * rng.standard_normal(shape) if rng.random() < 0.3 else None
    limit = 5000 if method == "fista" else 1000
    result = OPTIMIZERS[method](max_iterations=limit).run(
        CompositeProblem(loss, term), start
    )
    error = violation(result.point, gradient(result.point)) / slope
    # Total variation leaves the constants free. If the loss is flat far out along
    # them, they separate the classes, and there is no minimiser.
    far = (gradient(np.full(shape, sign * 1e6 * size)) for sign in (-1, 1))
    endless = (loss_kind, term_kind) == ("logistic", "tv") and any(
        np.abs(pull).max() < 1e-30 * slope for pull in far
    )
    return (method, loss_kind, term_kind, endless), result, error


@pytest.mark.parametrize("seed", range(150))
def test_a_run_converges_to_an_optimal_point(seed):
    (*_, endless), result, error = run_case(seed)
    assert result.status is (Status.SEPARABLE if endless else Status.CONVERGED)
    assert endless or error < 1e-6


if __name__ == "__main__":
    outcomes, worst = Counter(), 0.0
    for seed in range(*map(int, sys.argv[1:])):
        kinds, result, error = run_case(seed)
        outcomes[kinds[0], result.status.name] += 1
        worst = max(worst, error * result.converged)
        if not result.converged or error >= 1e-6:
            print(
                seed, *kinds, result.status.name, f"violation {error:.0e}", flush=True
            )
    print(*sorted(outcomes.items()), sep="\n")
    print(f"Worst violation of a converged run: {worst:.1e}")
