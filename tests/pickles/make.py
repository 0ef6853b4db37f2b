"""Writes one of each kind of stored object, with facts to check it by.

Run it to add the file of a new version:
`python tests/pickles/make.py tests/pickles/version_N.pickle.gz`.
"""

import functools
import gzip
import pickle
import sys

import numpy as np
import pymanopt
import scipy.sparse
from pymanopt.manifolds import Euclidean, Oblique, Product, Sphere, Stiefel
from scipy.sparse.linalg import aslinearoperator

from pymanopt_prox import (
    CompositeProblem,
    losses,
    optimizers,
    regularizers,
    solve,
    tools,
)
from pymanopt_prox.manifolds import FixedRank

rng = np.random.default_rng(0)
A, B = rng.standard_normal((12, 6)), rng.standard_normal((12, 3))
b, tall = B[:, 0], rng.standard_normal((60, 3)) + 5
SPARSE = scipy.sparse.csr_array(A * (A > 0))
OBSERVED = np.where(rng.random((7, 5)) < 0.7, rng.standard_normal((7, 5)), np.nan)
OPTIMIZER = optimizers.AlternatingNewton(verbosity=0, log_verbosity=1)


def flat_problems():
    terms = regularizers
    squares, l1 = losses.LeastSquares(A, b), terms.L1(0.5)
    weights = np.linspace(0.5, 2, 12)
    pairs = [
        (squares, terms.L1(np.arange(6) / 3, positive=True)),
        (squares, terms.ElasticNet(1.0, 0.5)),
        (squares, terms.GroupL1([0.5, 3, 1], list("aabbcc"))),
        (squares, terms.Box(-0.1, np.full(6, 0.2))),
        (squares, terms.Simplex(2.0)),
        (squares, terms.TotalVariation(0.5)),
        (squares, terms.L0(0.2)),
        (squares, terms.LHalf(0.4)),
        (squares, terms.MCP(1.0, 3.0)),
        (squares, terms.SCAD(1.0, 3.7)),
        (losses.LeastSquares(A[:, :2], b), terms.AbsParabola()),
        (losses.LeastSquares(A[:, :2], 30 * b), terms.AbsParabola()),
        (losses.LeastSquares(tall, tall[::-1, 0], intercept=True), l1),
        (losses.LeastSquares(aslinearoperator(A), b, intercept=True), l1),
        (losses.LeastSquares(A.reshape(12, 3, 2), b), terms.NuclearNorm(2.0)),
        (
            losses.LeastSquares(A, B, sample_weight=weights, intercept=True),
            terms.NuclearNorm(4.0),
        ),
        (losses.Logistic(SPARSE, b > 0, intercept=True), l1),
        (losses.Huber(A, b, 0.3, reduction="mean", intercept=True), terms.L1(0.02)),
        (losses.Poisson(A, np.arange(12) % 3, sample_weight=weights), l1),
        (losses.MatrixCompletion(OBSERVED), terms.NuclearNorm(1.5)),
        (losses.MatrixCompletion(OBSERVED), l1),
    ]
    return [CompositeProblem(*pair) for pair in pairs]


def curved_problems():
    """Their costs cannot be pickled, but their results can."""

    def pca(manifold, term):
        decorate = pymanopt.function.numpy(manifold)
        smooth = pymanopt.Problem(
            manifold,
            decorate(lambda x: -np.sum((A @ x) ** 2) / 2),
            euclidean_gradient=decorate(lambda x: -A.T @ (A @ x)),
        )
        return CompositeProblem(smooth, term)

    return [
        pca(Sphere(6), regularizers.L1(3.0)),
        pca(Sphere(6), regularizers.L0(0.5)),
        pca(Oblique(6, 2), regularizers.L1(3.0)),
        pca(Stiefel(6, 2), regularizers.L1(3.0)),
        pca(Stiefel(6, 2), regularizers.GroupL1(5.0, np.arange(6)[:, None])),
    ]


def composed_problems():
    """Version 2 is the first to hold these."""
    terms, squares = regularizers, losses.LeastSquares(A, b)
    image = losses.MatrixCompletion(OBSERVED)
    pairs = [
        (squares, terms.Composed(terms.L1(0.5), np.diff(np.eye(6), axis=0))),
        (squares, terms.Composed(terms.L1(0.5), SPARSE, offset=b)),
        (squares, terms.L1(0.5) + terms.TotalVariation(0.2)),
        (image, terms.TotalVariation(0.2)),
        (image, terms.TotalVariation(0.2, isotropic=True)),
        (losses.LinearModel(A, functools.partial(pow, 2.0)), terms.L1(0.5)),
        (squares, terms.Slope(np.linspace(1, 0.2, 6))),
        (squares, terms.L1Ball(0.5)),
        (squares, terms.L1Ball(50.0)),
        (squares, terms.L1(0.3) + terms.GroupL1(0.5, list("aabbcc"))),
        (squares, terms.L1(0.3) + terms.Box(-0.1, 0.1)),
        (
            losses.LeastSquares(A[:, :4].reshape(12, 2, 2), b),
            terms.PositiveSemidefinite(0.1),
        ),
        (
            losses.Multinomial(A, list("abc") * 4, intercept=True, offset=B),
            terms.L1(0.5),
        ),
        (losses.Poisson(A, np.arange(12) % 3, offset=b), terms.L1(0.5)),
        (
            Product([Sphere(6), Euclidean(2)]),
            terms.Blocks([terms.Composed(terms.L1(1.0), A), None]),
        ),
    ]
    return [CompositeProblem(*pair) for pair in pairs]


def flat(item):
    if isinstance(item, list):
        return np.hstack([flat(part) for part in item])
    return np.ravel([] if item is None else item)


def composed_facts(problem, result):
    found = [result.point, result.proximal_point, result.multiplier]
    return flat([*found, result.cost, problem.cost(result.point)])


def facts(problem, result):
    structure, point = result.structure, result.point
    intercept = getattr(problem.smooth, "intercept_at", lambda point: 0.0)(point)
    restricted = problem.restrict(structure)
    return [
        np.asarray(point),
        np.asarray(structure.embed(structure.coordinates(point))),
        structure.dim,
        restricted.cost(structure.coordinates(point)),
        problem.cost(1.0 * point),
        problem.regularizer.value(point),
        intercept,
        result.cost,
        result.counts.proximal_steps,
        result.log["iterations"]["cost"],
    ]


def everything():
    problems = flat_problems()
    runs = [(p, OPTIMIZER.run(p)) for p in problems + curved_problems()]
    runs[0][1].label = "mine"
    fixed_rank = FixedRank(7, 5, 2)
    cost = pymanopt.function.autograd(fixed_rank)(lambda u, s, vt: (s - 2) @ (s - 2))
    start = fixed_rank.retraction(
        (np.eye(7, 2), np.array([3.0, 1.0]), np.eye(2, 5)),
        fixed_rank.zero_vector(None),
    )
    newton = optimizers.NewtonCG(verbosity=0, log_verbosity=1, max_iterations=1)
    rivals = {"a": OPTIMIZER, "b": optimizers.ProximalGradient(max_iterations=3)}
    comparison = tools.compare(problems[10], rivals, initial_point=[1.0, 2.0])
    composed = [(p, solve(p)) for p in composed_problems()]
    return {
        "composed": [(*run, composed_facts(*run)) for run in composed],
        "problems": problems,
        "results": [result for _, result in runs],
        "facts": [facts(*run) for run in runs],
        "smooth": newton.run(pymanopt.Problem(fixed_rank, cost), start),
        "comparison": comparison,
        "rows": comparison.rows,
        "table": repr(comparison),
        "path": tools.regularization_path(
            problems[0].smooth, regularizers.L1(1.0), count=3, verbosity=0
        ),
    }


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        file.write(gzip.compress(pickle.dumps(everything(), 4), mtime=0))
