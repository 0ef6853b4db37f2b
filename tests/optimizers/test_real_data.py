import autograd.numpy as anp
import numpy as np
import pytest
from scipy.special import expit

from pymanopt_prox.losses import LeastSquares, Logistic
from pymanopt_prox.regularizers import L1
from tests.support import autograd_problem, l1_violation, solve


@pytest.mark.parametrize("ready_made", [True, False])
@pytest.mark.parametrize(
    "name",
    ["bench_lasso_tiny", "bench_lasso_small", "bench_lasso_medium", "test_lasso_small"],
)
def test_known_lasso_solutions(shared_data, name, ready_made):
    data = shared_data(f"pa_{name}")
    A, b = data["A"], data["b"]
    smooth = LeastSquares(A, b)
    if not ready_made:
        smooth = autograd_problem(lambda x: anp.sum((A @ x - b) ** 2) / 2, A.shape[1])
    result = solve(smooth, L1(data["lam"]))
    assert result.converged
    assert result.point == pytest.approx(data["xstar"], abs=1e-6)


def test_known_logistic_solution(shared_data):
    data = shared_data("pa_test_sparse_logistic_small")
    A, b = data["A"], data["b"]
    smooth = autograd_problem(lambda x: anp.sum(anp.logaddexp(0, b - A @ x)), 5)
    assert solve(smooth, L1(data["lam"])).point == pytest.approx(
        data["xstar"], abs=1e-6
    )


@pytest.mark.parametrize("standardised", [True, False])
def test_golub(shared_data, standardised):
    data = shared_data("golub_leukemia")
    A, y = data["X"].astype(float), data["y"]
    if standardised:
        A = (A - A.mean(axis=0)) / A.std(axis=0)
    weight = np.abs(A.T @ y).max() / 2 / 100
    result = solve(Logistic(A, y), L1(weight))
    gradient = -A.T @ (y * expit(-y * (A @ result.point)))
    assert result.converged
    assert l1_violation(result.point, gradient, weight) < 1e-7 * weight
    assert result.counts.proximal_steps <= 30
    assert not standardised or result.structure.dim == 29
