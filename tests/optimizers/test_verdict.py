"""What may fool the stopping test: uneven columns, and data with no best fit."""

import autograd.numpy as anp
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from pymanopt.manifolds import Euclidean
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Lasso

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import Huber, LeastSquares, Logistic, Poisson
from pymanopt_prox.optimizers import NewtonCG, Status
from pymanopt_prox.regularizers import (
    L0,
    L1,
    Box,
    ElasticNet,
    GroupL1,
    Simplex,
    TotalVariation,
)
from tests.support import OPTIMIZERS, autograd_problem, numpy_problem, regression, solve

FORMS = {
    "dense": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "operator": aslinearoperator,
    "dask": lambda A: da.from_array(A, chunks=(100, -1)),
}


def timestamps():
    """Return a table whose first column spans a minute, and the best lasso's cost."""
    rng = np.random.default_rng(1)
    table = np.c_[np.linspace(0, 60, 300), rng.normal(size=(300, 3))]
    b = table @ [0.05, 1, 0, 0] + rng.normal(size=300)
    best = Lasso(2 / 300, tol=1e-14).fit(table, b)
    cost = np.sum((best.predict(table) - b) ** 2) / 2 + 2 * np.abs(best.coef_).sum()
    return table + np.array([1.7e9, 0, 0, 0]), b, cost


@pytest.mark.parametrize("form", FORMS)
def test_timestamps_with_an_intercept(form):
    A, b, cost = timestamps()
    result = solve(LeastSquares(FORMS[form](A), b, intercept=True), L1(2.0))
    assert result.converged and result.cost == pytest.approx(cost, rel=1e-7)


@pytest.mark.parametrize("form", ["dense", "sparse", "operator"])
def test_timestamps_beside_a_column_of_ones(form):
    A, b, cost = timestamps()
    loss = LeastSquares(FORMS[form](np.c_[A, np.ones(300)]), b)
    result = solve(loss, L1([2, 2, 2, 2, 0]))
    assert result.converged and result.cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("name", ["fista", "ista", "textbook"])
def test_a_method_that_cannot_cross_the_valley_does_not_claim_to(name):
    A, b, cost = timestamps()
    loss = LeastSquares(np.c_[A, np.ones(300)], b)
    result = OPTIMIZERS[name](max_iterations=200).run(
        CompositeProblem(loss, L1([2, 2, 2, 2, 0]))
    )
    assert result.cost > 1.1 * cost and not result.converged


@pytest.mark.parametrize("column", [0, 5])
def test_the_simplex_with_a_huge_column(column):
    A, _ = regression()
    A[:, column] *= 1e8
    planted = np.random.default_rng(0).dirichlet(np.ones(12))
    planted[column] *= 1e-8
    planted /= planted.sum()
    # The residual is orthogonal to the columns, so the planted point is the best.
    noise = np.linalg.qr(A / np.abs(A).max(axis=0), mode="complete")[0][:, -1]
    result = solve(LeastSquares(A, A @ planted + noise), Simplex())
    assert result.converged and result.point == pytest.approx(planted, rel=1e-6, abs=0)


@pytest.mark.parametrize("rows", [60, 300])
@pytest.mark.parametrize("unit", [1e3, 1e5, 1e7])
def test_huber_far_below_the_residuals(rows, unit):
    rng = np.random.default_rng(rows)
    A = rng.normal(size=(rows, 100))
    b = A[:, :5].sum(axis=1) + rng.standard_t(3, rows)
    weight = 0.05 * np.abs(A.T @ np.sign(b)).max()
    result = solve(Huber(A, unit * b, 1.0), L1(weight))
    assert result.converged and result.iterations < 300
    # Least absolute deviations exceed it by at most a half in each row.
    costs = np.r_[np.full(200, weight), np.ones(2 * rows)]
    least = linprog(costs, A_eq=np.c_[A, -A, np.eye(rows), -np.eye(rows)], b_eq=b).fun
    assert (
        -1e-8 * result.cost
        <= unit * least - result.cost
        <= rows / 2 + 1e-8 * result.cost
    )


def separable_cases():
    A, b = regression(60, 4)
    labels, free = A[:, 0] > 0, L1([0, 1, 1, 1])
    rare = np.c_[np.arange(60) < 5, A]
    counts = np.where(np.arange(60) < 5, 0, np.abs(b).round())
    return {
        "no weight": (Logistic(A, labels), L1(0)),
        "one column": (Logistic(A, labels), free),
        "intercept": (Logistic(A + 3, labels, intercept=True), free),
        "group": (Logistic(A, A[:, 0] > A[:, 1]), GroupL1([0, 1], [0, 0, 1, 1])),
        "half line": (Logistic(A, labels), Box(0, np.inf)),
        "constant": (Logistic(A, A.sum(axis=1) > 0), TotalVariation(1.0)),
        "rare level": (Logistic(rare, np.r_[[1] * 5, np.arange(55) % 2]), L1(0)),
        "no counts": (Poisson(rare, counts), L1([0, 1, 1, 1, 1])),
    }


@pytest.mark.parametrize("case", separable_cases())
def test_separable_data(optimizer, case):
    result = optimizer().run(CompositeProblem(*separable_cases()[case]))
    assert result.status is Status.SEPARABLE and not result.converged
    assert "separable" in result.stopping_criterion and result.iterations <= 256


@pytest.mark.parametrize("weight", [1e-2, 1e-6])
def test_any_penalty_gives_separable_classes_a_minimiser(weight):
    A, _ = regression(60, 4)
    assert solve(Logistic(A, A[:, 0] > 0), L1(weight)).converged


def test_classes_that_barely_overlap_have_a_minimiser():
    x = np.r_[np.linspace(-1, 1, 40), 1e-4, -1e-4]
    assert solve(Logistic(x[:, None], np.r_[x[:40] > 0, False, True]), L1(0)).converged


def test_a_stationary_default_start_is_pointed_out(optimizer):
    target = np.outer([1.0, 2, 0], [1, 0, 3])
    smooth = autograd_problem(
        lambda x: anp.sum((anp.outer(x[0], x[1]) - target) ** 2), 2, 3
    )
    problem = CompositeProblem(smooth, L1(0.01))
    stuck, freed = optimizer().run(problem), optimizer().run(problem, np.ones((2, 3)))
    assert "another start" in stuck.stopping_criterion and not stuck.point.any()
    assert "another start" not in freed.stopping_criterion and freed.cost < 0.1


def beside_ones(mean, seed):
    """Return a table whose second column is far from zero, and the least cost."""
    rng = np.random.default_rng(seed)
    table = rng.standard_normal((100, 3)) * [3, 1, 1]
    b = table @ [1, 1, 0] + 0.1 * rng.standard_normal(100)
    least = np.linalg.lstsq(np.c_[np.ones(100), table], b, rcond=None)[1][0] / 2
    return np.c_[np.ones(100), table + np.array([mean, 0, 0])], b, least


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mean", [1e4, 1e5, 1e6])
def test_an_own_cost_with_a_far_column(mean, seed):
    A, b, least = beside_ones(mean, seed)
    smooth = autograd_problem(lambda x: anp.sum((A @ x - b) ** 2) / 2, 4)
    result = solve(smooth, Box(-np.inf, np.inf))
    assert result.cost == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("alone", [False, True])
def test_a_float32_cost_with_years(alone, seed):
    A, b, least = beside_ones(2020, seed)
    A, b = np.float32(A), np.float32(b)
    smooth = numpy_problem(
        Euclidean(4),
        lambda x: np.sum((A @ np.float32(x) - b) ** 2) / 2,
        euclidean_gradient=lambda x: A.T @ (A @ np.float32(x) - b),
        euclidean_hessian=lambda x, v: A.T @ (A @ np.float32(v)),
    )
    result = NewtonCG(verbosity=0).run(smooth) if alone else solve(smooth, L1(0))
    assert result.converged and result.cost == pytest.approx(least, rel=0.03)


def test_separable_classes_under_l0_and_in_a_wide_box():
    A = np.random.default_rng(0).standard_normal((60, 4))
    loss = Logistic(A, A[:, 0] + 0.5 * A[:, 1] > 0)
    assert solve(loss, L0(0.1)).status is Status.SEPARABLE
    boxed = solve(loss, Box(-1e10, 1e10), max_iterations=70)
    assert boxed.status is not Status.SEPARABLE and boxed.cost < 1e-6


def test_a_tolerance_that_the_start_meets_takes_no_search():
    data = np.random.default_rng(0).standard_normal((30, 150))
    loss, term = LeastSquares(data, data[:, 0]), ElasticNet(0.01, 1e-3)
    result = solve(loss, term, tolerance=1.0)
    assert result.converged and result.counts.hessian_products == 0
