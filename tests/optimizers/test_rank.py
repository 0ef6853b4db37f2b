"""The method on nuclear-norm problems: its counts, theorems and refinements."""

import numpy as np
import pytest
import scipy.sparse
from pymanopt.optimizers import TrustRegions

from pymanopt_prox import CompositeProblem
from pymanopt_prox.experiments._problems import (
    WEIGHT,
    trace_norm_data,
    trace_norm_problem,
    warm_start,
)
from pymanopt_prox.losses import LeastSquares, MatrixCompletion
from pymanopt_prox.optimizers import AlternatingNewton, Newton, NewtonCG
from pymanopt_prox.regularizers import NuclearNorm
from pymanopt_prox.tools import duality_gap, max_weight, regularization_path


def record(problem, acceleration=None, start=None, **options):
    states = []
    optimizer = AlternatingNewton(
        acceleration, callback=states.append, verbosity=0, **options
    )
    result = optimizer.run(problem, initial_point=start)
    assert result.converged, result.stopping_criterion
    return result, states


def dense_gap(point, residual, gradient, b, weight):
    """The duality gap of least squares, by dense SVDs."""
    dual = residual * min(1, weight / np.linalg.norm(gradient, 2))
    cost = residual @ residual / 2 + weight * np.linalg.norm(point, "nuc")
    return cost + dual @ (dual / 2 + b)


def paper_gap(seed, point):
    A, b = trace_norm_data(seed)
    residual = np.tensordot(A, point) - b
    return dense_gap(point, residual, np.tensordot(residual, A, 1), b, WEIGHT)


def completion_gap(observed, point, weight):
    known, point = ~np.isnan(observed), np.asarray(point)
    gradient = np.nan_to_num(point - observed)
    return dense_gap(point, gradient[known], gradient, observed[known], weight)


def incomplete(m=150, n=130, rank=20, seed=0):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))
    return np.where(rng.random((m, n)) < 0.6, matrix + rng.normal(size=(m, n)), np.nan)


def completion(weight=25):
    return CompositeProblem(MatrixCompletion(incomplete()), NuclearNorm(weight))


@pytest.mark.parametrize("acceleration", [NewtonCG, TrustRegions])
def test_counts_on_the_papers_problem(acceleration):
    counts = []
    for seed in range(20):
        result, _ = record(trace_norm_problem(seed), acceleration(), tolerance=1e-10)
        assert paper_gap(seed, result.point) < 1e-9
        counts.append((result.counts.proximal_steps, result.counts.hessian_products))
    steps, products = np.median(counts, axis=0)
    assert steps <= 100 and products <= 5000


def test_the_textbook_method_converges_from_the_papers_warm_start():
    problem = trace_norm_problem(0)
    start = warm_start(problem, (10, 12), 1000, 0)
    result, _ = record(
        problem, NewtonCG(max_inner_iterations=150), start, textbook=True
    )
    assert paper_gap(0, result.point) < 1e-8
    assert result.counts.proximal_steps == result.counts.manifold_steps


@pytest.mark.parametrize("acceleration", [Newton, NewtonCG, TrustRegions])
@pytest.mark.parametrize("make", [completion, lambda: trace_norm_problem(1)])
def test_the_cost_never_rises_and_the_rank_settles(acceleration, make):
    result, states = record(make(), acceleration())
    costs = np.array([state.cost for state in states])
    # Each stage of the continuation lowers the weight, and with it the cost.
    assert np.all(np.diff(costs) <= 1e-12 * costs[:-1])
    assert {s.structure.dim for s in states if s.residual < 1e-5} == {
        result.structure.dim
    }


@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize(
    ("acceleration", "order"), [(Newton, 1.8), (NewtonCG, 1.3), (TrustRegions, 1.3)]
)
def test_local_order(acceleration, order, textbook):
    problem = CompositeProblem(LeastSquares(*trace_norm_data(0)), NuclearNorm(10))
    solution = record(problem, tolerance=1e-13)[0].point
    noise = np.random.default_rng(0).normal(size=solution.shape)
    errors = []
    for size in (1e-3, 1e-6):
        optimizer = AlternatingNewton(
            acceleration(),
            textbook=textbook,
            max_iterations=1,
            verbosity=0,
            tolerance=0,
        )
        point = optimizer.run(problem, initial_point=solution + size * noise).point
        errors.append(np.linalg.norm(point - solution))
    assert np.log10(errors[0] / errors[1]) / 3 > order


def test_continuation_runs_from_zero_but_not_from_a_good_start():
    problem = trace_norm_problem(2)
    result, states = record(problem)
    assert states[0].cost > 1.1 * problem.cost(states[0].point)
    nearby = CompositeProblem(problem.smooth, NuclearNorm(WEIGHT / 2))
    _, states = record(nearby, start=result.point)
    assert states[0].cost == pytest.approx(nearby.cost(states[0].point))


def test_a_run_stopped_during_continuation_reports_the_true_cost():
    problem = trace_norm_problem(2)
    result = AlternatingNewton(max_iterations=3, verbosity=0).run(problem)
    assert not result.converged
    assert result.cost == pytest.approx(problem.cost(result.point))


def test_gap_and_path_in_completion():
    observed = incomplete()
    loss = MatrixCompletion(observed)
    largest = np.linalg.norm(np.nan_to_num(observed), 2)
    assert max_weight(loss, NuclearNorm(1)) == pytest.approx(largest, rel=1e-12)
    path = regularization_path(
        loss, NuclearNorm(1), count=5, min_ratio=0.1, verbosity=0
    )
    ranks = [len(result.point.s) for result in path.results]
    assert ranks[0] == 0 and ranks == sorted(ranks) and ranks[-1] >= 20
    for weight, result in zip(path.weights, path.results, strict=True):
        assert completion_gap(observed, result.point, weight) < 1e-7 * result.cost
    # Near a solution the leading singular values of the gradient cluster.
    problem = completion()
    for state in record(problem)[1]:
        assert duality_gap(problem, state.point) == pytest.approx(
            completion_gap(observed, state.point, 25), abs=1e-12 * state.cost
        )


def test_insteval(shared_data):
    data = shared_data("insteval")
    centred = data["values"] - data["values"].mean()
    loss = MatrixCompletion(
        scipy.sparse.coo_array((centred, (data["rows"], data["cols"])), data["shape"])
    )
    problem = CompositeProblem(loss, NuclearNorm(max_weight(loss, NuclearNorm(1)) / 2))
    result, _ = record(problem)
    assert duality_gap(problem, result.point) < 1e-7 * result.cost
    assert result.counts.proximal_steps <= 20 and result.counts.hessian_products <= 250


@pytest.mark.parametrize("make", [completion, lambda: trace_norm_problem(0)])
@pytest.mark.parametrize("iterations", [0, 1, 2])
def test_the_structure_of_a_run_cut_short_is_that_of_its_point(make, iterations):
    problem = make()
    result = AlternatingNewton(max_iterations=iterations, verbosity=0).run(problem)
    coordinates = result.structure.coordinates(result.point)
    assert len(coordinates.s) == np.linalg.matrix_rank(np.asarray(result.point))
    restricted = problem.restrict(result.structure)
    assert restricted.cost(coordinates) == pytest.approx(result.cost)
