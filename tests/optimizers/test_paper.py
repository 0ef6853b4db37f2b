"""The paper's table, theorems and experiments."""

import numpy as np
import pytest
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions
from scipy.special import expit

from pymanopt_prox import CompositeProblem
from pymanopt_prox.experiments._problems import (
    logistic_data,
    logistic_problem,
    parabola_problem,
    warm_start,
)
from pymanopt_prox.losses import Logistic
from pymanopt_prox.optimizers import (
    AcceleratedProximalGradient,
    AlternatingNewton,
    Newton,
    NewtonCG,
    ProximalGradient,
)
from pymanopt_prox.regularizers import L1
from tests.support import l1_violation, regression

LOGGED = {"verbosity": 0, "log_verbosity": 1}
ACCELERATIONS = [Newton, NewtonCG, TrustRegions, ConjugateGradient, SteepestDescent]


@pytest.mark.parametrize(
    ("optimizer", "iterations", "costs"),
    [
        (
            ProximalGradient(step_size=0.05, **LOGGED),
            [29, 60],
            [7.736370745816e-4, 7.594823106801e-10],
        ),
        (
            AlternatingNewton(Newton(), textbook=True, step_size=0.05, **LOGGED),
            [2, 3],
            [1.494662230846e-4, 8.7484441e-13],
        ),
        (
            AcceleratedProximalGradient(restart=False, step_size=0.05, **LOGGED),
            [16, 51],
            None,
        ),
    ],
    ids=str,
)
def test_two_dimensional_table(optimizer, iterations, costs):
    result = optimizer.run(parabola_problem(), [2, 3])
    log = result.log["iterations"]
    firsts = [np.argmax(np.array(log["cost"]) < level) for level in (1e-3, 1e-9)]
    assert [log["iteration"][index] for index in firsts] == iterations
    if costs:
        found = [log["cost"][index] for index in firsts]
        assert found == pytest.approx(costs, rel=1e-7, abs=0)
    assert result.converged


def small_logistic(seed, rows=80, columns=40):
    A, b = regression(rows, columns, seed)
    noise = 3 * np.random.default_rng(seed).standard_normal(rows)
    return CompositeProblem(Logistic(A, b + noise > 0, reduction="mean"), L1(0.02))


@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize("acceleration", ACCELERATIONS)
def test_cost_never_rises_and_the_support_settles(acceleration, textbook, capsys):
    for seed in range(3):
        problem = small_logistic(seed)
        start = np.random.default_rng(seed).standard_normal(40)
        optimizer = AlternatingNewton(acceleration(), textbook=textbook, **LOGGED)
        result = optimizer.run(problem, start)
        log = result.log["iterations"]
        costs = [problem.cost(point) for point in [start, *log["point"]]]
        assert result.converged
        assert np.diff(costs).max() <= 1e-14
        assert log["cost"] == pytest.approx(costs[1:], rel=1e-12)
        for point, residual in zip(log["point"], log["residual"], strict=True):
            assert residual > 1e-4 or np.array_equal(point == 0, result.point == 0)
        if textbook:
            assert result.counts.proximal_steps == result.iterations
            assert result.counts.manifold_steps == result.iterations
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize(
    ("acceleration", "least"), [(Newton, 1.8), (NewtonCG, 1.3), (TrustRegions, 1.3)]
)
def test_local_order(acceleration, least, textbook):
    orders = []
    for seed in range(7):
        problem = small_logistic(seed)
        options = {"tolerance": 1e-13, "textbook": textbook, **LOGGED}
        result = AlternatingNewton(acceleration(), **options).run(problem)
        points = np.array(result.log["iterations"]["point"])
        errors = np.linalg.norm(points - result.point, axis=1)
        *_, before, after = errors[errors > 1e-12]
        orders.append(np.log(after) / np.log(before))
    assert np.median(orders) > least


def counts_at(optimizer_options, problem, optimum, start=None):
    reached = []

    def callback(state):
        reached.append(state)
        return state.cost - optimum < 1e-9

    AlternatingNewton(callback=callback, verbosity=0, **optimizer_options).run(
        problem, start
    )
    assert reached[-1].cost - optimum < 1e-9
    return reached[-1].counts


@pytest.mark.parametrize("seed", range(3))
def test_logistic_experiment(seed):
    (A, y), problem = logistic_data(seed), logistic_problem(seed)
    result = AlternatingNewton(TrustRegions(), verbosity=0).run(problem)
    gradient = -A.T @ (y * expit(-y * (A @ result.point))) / len(y)
    assert result.converged
    assert l1_violation(result.point, gradient, 0.01) < 1e-9

    counts = counts_at({}, problem, result.cost)
    assert counts.proximal_steps <= 30
    assert counts.hessian_products <= 500
    if seed == 0:
        start = warm_start(problem, (4000,), 35, seed)
        options = {"acceleration": NewtonCG(max_inner_iterations=50), "textbook": True}
        counts_at(options, problem, result.cost, start)
