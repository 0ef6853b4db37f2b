"""Slope, L1Ball and the exact sums: random problems, duality, and bad input."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymanopt.manifolds import Sphere
from pymanopt.optimizers import TrustRegions
from scipy import sparse

import pymanopt_prox
from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import LeastSquares, Logistic, Multinomial, Poisson
from pymanopt_prox.optimizers import AlternatingNewton, AugmentedLagrangian, NewtonCG
from pymanopt_prox.regularizers import (
    L1,
    Box,
    Composed,
    GroupL1,
    L1Ball,
    Slope,
    TotalVariation,
)
from pymanopt_prox.tools import duality_gap, max_weight, regularization_path
from tests.regularizers.catalogue import data, sorted_norm
from tests.support import solve

SIZE = 30
LABELS = np.arange(SIZE) // 5
FALLING = np.linspace(1.0, 0.5, SIZE)
HOLES = np.resize([1.0, 0.0, np.inf, 0.5], SIZE)
FINITE, HELD = np.where(np.isinf(HOLES), 0, HOLES), np.isinf(HOLES)
BY_GROUP = np.array([1.0, 0.0, 2.0, 1.0, 0.0, 1.0])


def groups(x, weights):
    return weights @ cp.norm(cp.reshape(x, (6, 5), order="C"), axis=1)


# Each term for a weight, and the same in CVXPY.
TERMS = {
    "Slope": (lambda w: Slope(w * FALLING), lambda x, w: sorted_norm(x, w * FALLING)),
    "L1Ball": (lambda w: L1Ball(9 / w), lambda x, w: (0, [cp.norm1(x) <= 9 / w])),
    "groups": (
        lambda w: GroupL1(w, LABELS) + L1(w / 2),
        lambda x, w: (w * (groups(x, np.ones(6)) + cp.norm1(x) / 2), []),
    ),
    "groups, holes": (
        lambda w: L1(w * HOLES) + GroupL1(w * BY_GROUP, LABELS),
        lambda x, w: (w * (groups(x, BY_GROUP) + FINITE @ cp.abs(x)), [x[HELD] == 0]),
    ),
    "box": (
        lambda w: L1(w) + Box(-0.5, np.inf),
        lambda x, w: (w * cp.norm1(x), [x >= -0.5]),
    ),
    "box, holes": (
        lambda w: Box(-1, 0.7) + L1(w * HOLES, positive=True),
        lambda x, w: (w * FINITE @ x, [x >= 0, x <= 0.7, x[HELD] == 0]),
    ),
    "fused": (
        lambda w: TotalVariation(w) + L1(w / 3),
        lambda x, w: (w * (cp.tv(x) + cp.norm1(x) / 3), []),
    ),
    "variation": (TotalVariation, lambda x, w: (w * cp.tv(x), [])),
}
over = pytest.mark.parametrize("name", TERMS)


def optimum(name, weight, A, b):
    x, units = cp.Variable(SIZE), np.linalg.norm(A, axis=0)
    penalty, constraints = TERMS[name][1](x / units, weight)
    cost = cp.sum_squares(A / units @ x - b) / 2 + penalty
    return cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)


def table(seed):
    """Collinear columns in units of their own; wide for odd seeds."""
    rng = np.random.default_rng(seed)
    A, b = data((SIZE,), rng.choice([0.9, 0.999]), rows=20 if seed % 2 else 50)
    return A * 10 ** rng.uniform(-1, 1, SIZE), b, 10 ** rng.uniform(-1.5, 0.5)


@over
@pytest.mark.parametrize("seed", range(4))
def test_collinear_and_uneven_columns(name, seed):
    A, b, weight = table(seed)
    problem = CompositeProblem(LeastSquares(A, b), TERMS[name][0](weight))
    least = optimum(name, weight, A, b)
    for acceleration in (NewtonCG(), TrustRegions()):
        result = AlternatingNewton(acceleration, verbosity=0).run(problem)
        assert result.converged and result.iterations < 200
        assert result.cost == pytest.approx(least, rel=1e-6, abs=1e-7)
    assert duality_gap(problem, result.point) < 1e-5 * (1 + least)
    for point in (0 * result.point, result.point / 2):
        assert duality_gap(problem, point) >= problem.cost(point) - least - 1e-6


@over
def test_the_multipliers_agree(name):
    problem = CompositeProblem(LeastSquares(*data((SIZE,))), TERMS[name][0](1.0))
    result = AugmentedLagrangian(verbosity=0).run(problem)
    assert result.converged
    assert result.cost == pytest.approx(pymanopt_prox.solve(problem).cost, rel=1e-6)


@pytest.mark.parametrize("name", [name for name in TERMS if name != "L1Ball"])
@pytest.mark.parametrize("kind", ["squares", "logistic", "counts"])
def test_the_largest_weight_is_the_threshold_of_the_path(name, kind):
    A, b = data((SIZE,), rows=80)
    noisy = b + 5 * np.random.default_rng(0).standard_normal(80)
    loss = {
        "squares": LeastSquares(A, b),
        "logistic": Logistic(A, noisy > 0, intercept=True),
        "counts": Poisson(A, np.abs(noisy).round()),
    }[kind]
    term = TERMS[name][0](1.0)
    largest = max_weight(loss, term)
    weights = largest * np.array([100, 1, 0.99, 0.1])
    path = regularization_path(loss, term, weights=weights, verbosity=0)
    far, at, below, _ = path.points
    assert path.converged and np.abs(below - far).max() > 1e-5
    assert_allclose(at, far, atol=1e-7)
    last = CompositeProblem(loss, TERMS[name][0](weights[-1]))
    assert path.results[-1].cost == pytest.approx(last.cost(path.points[-1]))
    assert duality_gap(last, path.points[-1]) < 1e-5 * abs(path.results[-1].cost)


def test_equal_weights_are_the_l1_norm():
    loss = LeastSquares(*data((5, 6)))
    expected = solve(loss, L1(0.3)).point
    assert_allclose(solve(loss, Slope([0.3] * 30)).point, expected, atol=1e-6)


def test_a_large_cluster_enters_as_a_whole():
    weights = np.linspace(2, 0.1, 200)
    result = solve(LeastSquares(np.eye(200), np.full(200, 1.1)), Slope(weights))
    assert result.converged and result.structure.dim == 1
    assert_allclose(result.point, 1.1 - weights.mean())


def test_slope_takes_few_iterations_where_most_clusters_cross():
    rng = np.random.default_rng(0)
    A = np.cumsum(rng.standard_normal((100, 400)), axis=1) / 20
    loss = LeastSquares(A, A[:, ::40].sum(axis=1) + rng.standard_normal(100))
    term = Slope(np.linspace(1, 0.5, 400))
    result = solve(loss, Slope(max_weight(loss, term) / 3000 * term.weights))
    assert result.converged and result.iterations < 40


def test_a_ball_that_holds_the_fit_and_one_that_holds_only_zero():
    A, b = data((SIZE,), rows=60)
    inside = solve(LeastSquares(A, b), L1Ball(1e3))
    assert inside.converged and inside.structure.dim == SIZE
    assert_allclose(inside.point, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-7)
    origin = solve(LeastSquares(A, b), L1Ball(0), np.ones(SIZE))
    assert origin.converged and not origin.point.any()


@pytest.mark.parametrize(
    ("term", "shape"),
    [
        (L1(FALLING) + TotalVariation(1.0), (SIZE,)),
        (L1(1.0) + TotalVariation(1.0), (5, 6)),
        (L1(1.0) + Box(-1, 1) + TotalVariation(1.0), (SIZE,)),
        (GroupL1(1.0, LABELS) + Box(-1, 1), (SIZE,)),
        (Slope(FALLING) + L1Ball(2.0), (SIZE,)),
    ],
)
def test_other_sums_go_to_the_multipliers(term, shape):
    problem = CompositeProblem(LeastSquares(*data(shape)), term)
    with pytest.raises(ValueError, match="this sum has no cheap prox"):
        AlternatingNewton().run(problem)
    with pytest.raises(TypeError, match="no cheap prox"):
        term.prox(np.ones(shape), 1.0)
    result = pymanopt_prox.solve(problem)
    assert result.converged and len(result.proximal_point) == len(term.terms)


def test_slope_of_residuals_on_a_sphere():
    points = np.random.default_rng(0).standard_normal((SIZE, 3))
    points[:20, 2] = 0
    problem = CompositeProblem(Sphere(3), Composed(Slope(FALLING), points))
    result = pymanopt_prox.solve(problem, np.array([0.36, 0.48, 0.8]))
    assert result.converged
    assert_allclose(np.abs(result.point), [0, 0, 1], atol=1e-7)


LOSS = LeastSquares(np.eye(3), np.ones(3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Slope([1, 2]), "weights must be in falling order"),
        (lambda: Slope([1, -1]), "weights must be non-negative"),
        (lambda: Slope([np.inf, 1]), "weights contains NaN or infinite"),
        (lambda: Slope(1.0), "weights must have one for each entry"),
        (lambda: CompositeProblem(LOSS, Slope([2, 1])), "weights has 2 entries"),
        (lambda: L1Ball(-1), "radius must be non-negative"),
        (lambda: L1Ball([1, 2]), "radius must be a number"),
        (
            lambda: CompositeProblem(LOSS, L1(1, True) + Box(-2, -1)),
            "bounds of its Box",
        ),
        (lambda: CompositeProblem(LOSS, L1([1, 2]) + Box(0, 1)), "weight has shape"),
        (lambda: max_weight(LOSS, L1(1) + Box(1, 2)), "leaves out zero"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_terms_show_their_arguments():
    assert (
        repr(L1Ball(2) + Box(0, 1)) == "L1Ball(radius=2.0) + Box(lower=0.0, upper=1.0)"
    )
    assert repr(Slope(np.arange(9.0)[::-1])) == "Slope(weights=[8. 7. ... 1. 0.])"


def wide_slope(loss, size, share):
    weights = np.linspace(2, 0.1, size)
    return CompositeProblem(
        loss, Slope(share * max_weight(loss, Slope(weights)) * weights)
    )


@pytest.mark.parametrize("classes", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_slope_on_a_matrix_gets_a_factor(classes, form):
    rng = np.random.default_rng(0)
    A, B = form(rng.normal(size=(40, 70))), rng.normal(size=(40, 4))
    loss = (
        Multinomial(A, B.argmax(1), intercept=True) if classes else LeastSquares(A, B)
    )
    problem = wide_slope(loss, 280, 1e-2)
    result = pymanopt_prox.solve(problem)
    assert result.converged and result.counts.hessian_products < 200
    assert duality_gap(problem, result.point) < 1e-6 * result.cost


@pytest.mark.parametrize("seed", range(3))
def test_slope_with_tiny_weights_on_wide_uneven_data(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(40, 70)) * 10 ** rng.uniform(-1, 1, 70)
    problem = wide_slope(LeastSquares(A, rng.normal(size=40)), 70, 1e-5)
    result = pymanopt_prox.solve(problem, max_iterations=150)
    assert result.converged
    assert duality_gap(problem, result.point) < 1e-5 * result.cost


@pytest.mark.parametrize("level", [3.0, 0.0, -3.0])
@pytest.mark.parametrize("seed", range(4))
def test_non_negative_variation_has_a_gap_and_a_path(level, seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(40, 8))
    b = A @ (level + np.repeat([-1.0, 1.0], 4)) + rng.normal(size=40)
    loss, term = LeastSquares(A, b), L1(0.0, positive=True) + TotalVariation(1.0)
    problem, x = CompositeProblem(loss, term), cp.Variable(8, nonneg=True)
    cost = cp.sum_squares(A @ x - b) / 2 + cp.tv(x)
    optimum = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    assert duality_gap(problem, pymanopt_prox.solve(problem).point) < 1e-6 * optimum
    for point in rng.uniform(-2, 4, (10, 8)).clip(0):
        assert duality_gap(problem, point) >= problem.cost(point) - optimum * 1.000001
    if largest := max_weight(loss, term):
        weights = [1.001 * largest, 0.99 * largest]
        path = regularization_path(loss, term, weights=weights, verbosity=0)
        assert np.ptp(path.points[0]) == 0 < np.ptp(path.points[1])
    else:
        assert not pymanopt_prox.solve(problem).point.any()
