import autograd.numpy as anp
import numpy as np
import pytest
from sklearn.linear_model import lasso_path

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import Huber, LeastSquares, Logistic, Poisson
from pymanopt_prox.optimizers import AlternatingNewton
from pymanopt_prox.regularizers import L0, L1, Box, ElasticNet, GroupL1, NuclearNorm
from pymanopt_prox.tools import duality_gap, max_weight, regularization_path
from tests.support import autograd_problem, regression, solve

A, b = regression(40, 12)
CUBE = A.reshape(40, 3, 4)
WEIGHTED = {"sample_weight": np.linspace(0, 2, 40), "intercept": True}
LOSSES = {
    "squares": LeastSquares(CUBE, b, reduction="mean"),
    "tasks": LeastSquares(A[:, :3], A[:, 3:7] + b[:, None], **WEIGHTED),
    "compressed": LeastSquares(np.tile(CUBE, (3, 1, 1)), np.tile(b, 3), intercept=True),
    "logistic": Logistic(CUBE, b > 0.5, **WEIGHTED),
    "huber": Huber(CUBE, b, 0.5, **WEIGHTED),
    "poisson": Poisson(CUBE, np.abs(b).round(), **WEIGHTED),
}
TERMS = {
    "l1": L1,
    "positive": lambda weight: L1(weight, positive=True),
    "elastic net": lambda weight: ElasticNet(weight, weight),
    "groups": lambda weight: GroupL1(weight, np.arange(4)),
    "nuclear": NuclearNorm,
}


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("name", LOSSES)
def test_largest_weight_and_gap(name, term):
    loss, make = LOSSES[name], TERMS[term]
    largest = max_weight(loss, make(0.3))
    assert not solve(loss, make(largest)).point.any()
    assert solve(loss, make(0.999 * largest)).point.any()

    problem = CompositeProblem(loss, make(largest / 5))
    result = solve(loss, problem.regularizer, tolerance=1e-11)
    assert duality_gap(problem, result.point) < 1e-9 * abs(result.cost)
    for point in (0 * result.point, 0.9 * result.point, result.point + 0.1):
        assert duality_gap(problem, point) >= problem.cost(point) - result.cost > 0


SOME = np.array([0, 1, 1, np.inf])
PARTLY_FREE = {
    "l1": L1(SOME),
    "none": L1(0),
    "positive": L1(SOME, positive=True),
    "elastic net": ElasticNet([0, 0, 1, 1], [0, 1, 0, 1]),
    "groups": GroupL1(SOME, np.arange(4)),
    "nuclear": NuclearNorm(0),
    "box": Box([-np.inf, 0, -np.inf, 0], [np.inf, np.inf, 0.1, 0.1]),
}


@pytest.mark.parametrize("term", PARTLY_FREE)
@pytest.mark.parametrize("name", ["squares", "tasks", "huber", "poisson"])
def test_the_gap_with_unpenalised_columns(name, term):
    problem = CompositeProblem(LOSSES[name], PARTLY_FREE[term])
    result = solve(problem.smooth, problem.regularizer, tolerance=1e-11)
    rounding = 1e-9 * abs(result.cost)
    assert duality_gap(problem, result.point) < rounding
    for point in (0 * result.point, 0.9 * result.point):
        excess = problem.cost(point) - result.cost
        assert rounding < excess <= duality_gap(problem, point) + rounding < np.inf


def test_largest_weight_of_a_users_cost():
    smooth = autograd_problem(lambda x: anp.sum((A @ x - b) ** 2) / 2, 12)
    assert max_weight(smooth) == pytest.approx(np.abs(A.T @ b).max())


def test_largest_weight_fits_unpenalised_entries_first():
    weights = np.arange(12.0)
    residual = b - A[:, 0] * (A[:, 0] @ b) / (A[:, 0] @ A[:, 0])
    expected = (np.abs(A.T @ residual)[1:] / weights[1:]).max()
    assert max_weight(LeastSquares(A, b), L1(weights)) == pytest.approx(expected)


def test_path_agrees_with_scikit_learn(capsys):
    loss = LeastSquares(A, b, reduction="mean")
    path = regularization_path(loss, L1(1.0), count=20, min_ratio=1e-3)
    weights, points, _ = lasso_path(A, b, alphas=path.weights, tol=1e-13)
    assert path.converged
    assert path.weights == pytest.approx(weights[0] * np.geomspace(1, 1e-3, 20))
    assert not path.points[0].any() and path.points[1].any()
    assert np.array(path.points) == pytest.approx(points.T, abs=1e-7)
    assert "20/20" in capsys.readouterr().out
    cold = sum(solve(loss, L1(weight)).iterations for weight in weights)
    assert sum(result.iterations for result in path.results) < cold


def test_an_interrupted_path_keeps_what_it_has():
    def interrupt(state):
        if state.structure.dim > 3:
            raise KeyboardInterrupt

    optimizer = AlternatingNewton(callback=interrupt, verbosity=0)
    path = regularization_path(
        LeastSquares(A, b), L1(1.0), optimizer=optimizer, verbosity=0
    )
    assert 1 < len(path.weights) == len(path.points) < 100 and not path.converged


def test_what_has_no_answer_is_refused():
    loss, by_hand = LeastSquares(A, b), autograd_problem(lambda x: anp.sum(x), 12)
    with pytest.raises(TypeError, match="L0"):
        duality_gap(CompositeProblem(loss, L0(1)), np.zeros(12))
    with pytest.raises(TypeError, match="loss"):
        duality_gap(CompositeProblem(by_hand, L1(1)), np.zeros(12))
    with pytest.raises(ValueError, match="separable"):
        duality_gap(CompositeProblem(Logistic(A, A[:, 0] > 0), L1(0)), np.zeros(12))
    with pytest.raises(ValueError, match="positive weight"):
        max_weight(loss, L1(0))
    with pytest.raises(ValueError, match="weights"):
        regularization_path(loss, L1(1), weights=[1, -1])
