import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Euclidean
from pymanopt.optimizers import TrustRegions

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import Huber, LeastSquares, Logistic, Poisson
from pymanopt_prox.manifolds import Parabola
from pymanopt_prox.regularizers import L1, AbsParabola
from tests.support import (
    autograd_problem,
    numpy_problem,
    regression,
    solve,
    taylor_slopes,
)

A, b = regression()
SMOOTH = {
    "autograd": autograd_problem(lambda x: anp.sum(anp.log1p((A @ x - b) ** 2)), 12),
    "logistic": Logistic(A, b > 0),
    "logistic with intercept": Logistic(A + 1, b > 0, intercept=True),
    "poisson": Poisson(A, np.abs(b), sample_weight=np.arange(30), intercept=True),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_taylor_slopes_on_a_support(name):
    rng = np.random.default_rng(1)
    problem = CompositeProblem(SMOOTH[name], L1(0.3))
    point, structure = problem.regularizer.prox(rng.standard_normal(12), 2.0)
    assert 0 < structure.dim == np.count_nonzero(point) < 12
    restricted = problem.restrict(structure)
    assert type(restricted) is pymanopt.Problem
    assert isinstance(restricted.manifold, Euclidean)
    coordinates = structure.coordinates(point)
    assert np.array_equal(structure.embed(coordinates), point)
    assert restricted.cost(coordinates) == pytest.approx(problem.cost(point))
    slopes = taylor_slopes(restricted, coordinates, rng.standard_normal(structure.dim))
    assert slopes == pytest.approx([2, 3], abs=0.1)


@pytest.mark.parametrize(
    ("start", "dimension"), [((1.0, 1.1), 1), ((2.0, 0.0), 2), ((0.3, 3.0), 2)]
)
def test_taylor_slopes_on_and_off_the_parabola(start, dimension):
    smooth = autograd_problem(lambda x: anp.exp(x[0] - x[1]) + x[1] ** 4, 2)
    problem = CompositeProblem(smooth, AbsParabola())
    point, structure = problem.regularizer.prox(np.array(start), 0.1)
    assert structure.dim == dimension
    assert isinstance(structure.manifold, Parabola) == (dimension == 1)
    direction = structure.manifold.projection(point, np.array([0.7, -1.2]))
    slopes = taylor_slopes(problem.restrict(structure), point, direction)
    assert slopes == pytest.approx([2, 3], abs=0.1)


def test_stock_trust_regions_solve_the_restricted_problem():
    problem = CompositeProblem(LeastSquares(A, b), L1(3.0))
    result = solve(problem.smooth, problem.regularizer)
    solution = result.structure.coordinates(result.point)
    found = TrustRegions(verbosity=0).run(
        problem.restrict(result.structure), initial_point=1.2 * solution
    )
    assert found.point == pytest.approx(solution, abs=1e-7)


def test_restricted_problem_notices_a_point_changed_in_place():
    problem = CompositeProblem(LeastSquares(A, b), L1(1.0))
    point, structure = problem.regularizer.prox(np.arange(12.0), 1.0)
    restricted, coordinates = problem.restrict(structure), structure.coordinates(point)
    restricted.cost(coordinates)
    coordinates += 1
    expected = problem.cost(structure.embed(coordinates))
    assert restricted.cost(coordinates) == pytest.approx(expected)


def test_empty_support_is_an_ordinary_structure():
    problem = CompositeProblem(LeastSquares(A, b), L1(1.0))
    point, structure = problem.regularizer.prox(np.ones(12), 5.0)
    assert structure.dim == 0
    cost = problem.restrict(structure).cost(structure.coordinates(point))
    assert cost == pytest.approx(b @ b / 2)


def test_points_of_any_shape(optimizer):
    target = np.random.default_rng(0).standard_normal((2, 3, 4))
    weight = np.array([0.0, 0.2, 0.5, 1.0])
    smooth = autograd_problem(lambda x: anp.sum((x - target) ** 2) / 2, 2, 3, 4)
    result = optimizer().run(CompositeProblem(smooth, L1(weight)))
    expected = np.sign(target) * np.maximum(np.abs(target) - weight, 0)
    assert result.converged
    assert result.point == pytest.approx(expected, abs=1e-7)
    assert np.array_equal(result.point == 0, expected == 0)


def test_problems_and_results_pickle(optimizer):
    problem = CompositeProblem(Huber(A, b, 1.0, intercept=True), L1(1.0))
    result = optimizer(log_verbosity=1).run(problem)
    problem, copy = pickle.loads(pickle.dumps((problem, result)))
    assert copy.converged and copy.status is result.status
    assert copy.structure.dim == np.count_nonzero(result.point)
    assert problem.cost(copy.point) == pytest.approx(result.cost)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: CompositeProblem(np.sum, L1(1)), TypeError, "smooth"),
        (lambda: CompositeProblem(SMOOTH["logistic"], L1), TypeError, "regularizer"),
        (
            lambda: CompositeProblem(SMOOTH["logistic"], L1([1, 2])),
            ValueError,
            "weight",
        ),
        (
            lambda: CompositeProblem(SMOOTH["logistic"], AbsParabola()),
            ValueError,
            r"shape \(2,\)",
        ),
        (
            lambda: CompositeProblem(numpy_problem(Euclidean(2), lambda x: 0), L1(1)),
            ValueError,
            "no gradient",
        ),
        (
            lambda: CompositeProblem(SMOOTH["logistic"], L1(1)).cost([1, 2]),
            ValueError,
            "point has shape",
        ),
        (lambda: L1(-1), ValueError, "weight must be non-negative"),
        (lambda: L1([1, np.nan]), ValueError, "weight contains NaN"),
    ],
)
def test_bad_input_is_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_an_override_that_would_be_ignored_is_refused():
    class Doubled(L1):
        def value(self, point):
            return 2 * super().value(point)

    with pytest.raises(TypeError, match=r"overrides L1\.value"):
        CompositeProblem(SMOOTH["logistic"], Doubled(1.0))


def test_a_structure_that_ignores_the_constraint_is_refused():
    sphere = pymanopt.manifolds.Sphere(3)
    cost = pymanopt.function.autograd(sphere)(lambda x: x[0])
    problem = CompositeProblem(pymanopt.Problem(sphere, cost), L1(0.1))
    with pytest.raises(ValueError, match="structure does not lie in"):
        problem.restrict(L1(0.1).prox(np.ones(3), 1.0)[1])
