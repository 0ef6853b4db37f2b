"""Degenerate problems are solved, and failures are named."""

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.manifolds import Euclidean
from scipy.special import expit

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import Huber, LeastSquares, Logistic
from pymanopt_prox.optimizers import Status
from pymanopt_prox.regularizers import (
    L0,
    L1,
    Box,
    ElasticNet,
    GroupL1,
    LHalf,
    Regularizer,
)
from tests.support import (
    OPTIMIZERS,
    autograd_problem,
    l1_violation,
    numpy_problem,
    regression,
)

A, b = regression()


@pytest.fixture
def run(optimizer):
    def run(smooth, regularizer, start=None, **options):
        return optimizer(**options).run(CompositeProblem(smooth, regularizer), start)

    return run


@pytest.mark.parametrize("start", [None, np.ones(3)])
@pytest.mark.parametrize("data", [np.zeros((4, 3)), np.eye(4, 3)])
def test_zero_targets(run, data, start):
    result = run(LeastSquares(data, np.zeros(4)), L1(0.1), start)
    assert result.converged and not result.point.any()


def test_a_smooth_minimiser_at_the_origin(run):
    result = run(LeastSquares(A, 0 * b), L1(0.0), np.ones(12))
    assert result.converged and not result.point.any()


@pytest.mark.parametrize(
    "data",
    [
        np.column_stack([A, np.zeros(30)]),
        np.column_stack([A, A[:, :6], -A[:, :3]]),
        A[:1],
        A[:, :1],
    ],
    ids=["zero column", "duplicates", "one row", "one column"],
)
def test_degenerate_designs(run, data):
    targets = b[: len(data)]
    weight = np.abs(data.T @ targets).max() / 20
    result = run(LeastSquares(data, targets), L1(weight))
    gradient = data.T @ (data @ result.point - targets)
    assert result.converged
    assert l1_violation(result.point, gradient, weight) < 1e-7 * weight


@pytest.mark.parametrize("factor", [1, 1 + 1e-15, 1 - 1e-15, 1e30])
def test_the_largest_useful_weight_gives_zero_at_once(run, factor):
    result = run(LeastSquares(A, b), L1(factor * np.abs(A.T @ b).max()))
    assert result.converged and result.iterations == 0 and not result.point.any()


@pytest.mark.parametrize("ready_made", [True, False])
@pytest.mark.parametrize("targets", [b, A @ np.arange(12)], ids=["noisy", "exact"])
def test_weight_zero_is_least_squares(run, targets, ready_made):
    by_hand = autograd_problem(lambda x: anp.sum((A @ x - targets) ** 2), 12)
    result = run(LeastSquares(A, targets) if ready_made else by_hand, L1(0))
    assert result.converged
    expected = np.linalg.lstsq(A, targets, rcond=None)[0]
    assert result.point == pytest.approx(expected, abs=1e-8)


def test_a_small_elastic_net(run):
    loss = LeastSquares([[-1], [0], [1]], [-1, 0, 1], reduction="mean")
    result = run(loss, ElasticNet(0.15, 0.35))
    assert result.converged and result.point == pytest.approx([0.508197], abs=1e-6)


@pytest.mark.parametrize("size", [1e-8, 1, 1e8])
@pytest.mark.parametrize("start", [0, 1])
def test_a_linear_cost_on_a_box(run, size, start):
    smooth = autograd_problem(lambda x: -x[0], 2)
    result = run(smooth, Box(-size, size), [start * size, 0])
    assert result.converged and result.point.tolist() == [size, 0]


def test_huber_with_every_residual_in_its_linear_part(run):
    loss = Huber(np.ones((3, 1)), [100, 200, 300], 0.1)
    result = run(loss, ElasticNet(0.1, 0.01))
    assert result.converged and result.point == pytest.approx([20])


def test_logistic_margins_in_the_thousands(run):
    y = np.where(np.arange(30) % 2, 1, -1)
    result = run(Logistic(A, y), L1(1.0), np.full(12, 3000.0))
    gradient = -A.T @ (y * expit(-y * (A @ result.point)))
    assert result.converged and l1_violation(result.point, gradient, 1.0) < 1e-7


@pytest.mark.parametrize("size", [1e-200, 1e100])
def test_extreme_data_is_refused_by_its_scale(size):
    with pytest.raises(ValueError, match="scale of A"):
        LeastSquares(size * A, b)
    with pytest.raises(ValueError, match="scale of b"):
        LeastSquares(A, size * b)


@pytest.mark.parametrize("size", [1e-50, 1e50, 1e100])
def test_an_extreme_cost(run, size):
    smooth = autograd_problem(lambda x: anp.sum((size * (A @ x - b)) ** 2) / 2, 12)
    result = run(smooth, L1(size * size), max_iterations=2000)
    assert result.converged
    assert l1_violation(result.point, A.T @ (A @ result.point - b), 1.0) < 1e-7


def test_a_cost_that_underflows_to_zero(run):
    smooth = autograd_problem(lambda x: anp.sum((1e-200 * (A @ x - b)) ** 2), 12)
    result = run(smooth, L1(0))
    assert result.converged and result.cost == 0


@pytest.mark.parametrize("start", [1e-6, 1.0, 1e3])
def test_steps_back_off_from_the_edge_of_the_domain(run, start):
    counts = np.array([0.5, 1.0, 3.0])
    smooth = autograd_problem(lambda x: anp.sum(5 * x - counts * anp.log(x)), 3)
    result = run(smooth, L1(5.0), np.full(3, start))
    assert result.converged and result.point == pytest.approx(counts / 10)


def test_steps_back_off_from_an_infinite_gradient(run):
    smooth = autograd_problem(lambda x: anp.sum(x - 2 * anp.sqrt(x)), 2)
    result = run(smooth, L1(9.0, positive=True), [4.0, 1.0])
    assert result.converged and result.point == pytest.approx([0.01, 0.01])


def test_a_nan_gradient_at_the_start(run):
    smooth = autograd_problem(lambda x: anp.linalg.norm(A @ x) ** 2 - x[0], 12)
    result = run(smooth, L1(0.1))
    assert result.status is Status.NOT_FINITE and not result.converged
    assert result.iterations == 0 and not result.point.any()


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: -x[0],
        lambda x: -anp.sum((x + 1) ** 2),
        lambda x: (x[0] - x[1]) ** 2 - x[0] - 2 * x[1],
    ],
    ids=["linear", "concave", "valley"],
)
def test_an_unbounded_problem(run, cost):
    result = run(autograd_problem(cost, 2), L1(0.1), max_iterations=2000)
    assert result.status is Status.UNBOUNDED and not result.converged
    assert np.isfinite(result.point).all() and result.cost < -10


@pytest.mark.parametrize(
    "mistake",
    [
        lambda g: -g,
        lambda g: 2 * g,
        lambda g: g / 2,
        lambda g: g + 1,
        np.zeros_like,
        lambda g: g * (np.arange(12) > 0),
    ],
    ids=["sign", "double", "half", "shift", "zero", "missing entry"],
)
def test_a_wrong_gradient(run, mistake):
    smooth = numpy_problem(
        Euclidean(12),
        lambda x: np.sum((A @ x - b) ** 2) / 2,
        euclidean_gradient=lambda x: mistake(A.T @ (A @ x - b)),
    )
    result = run(smooth, L1(2.0))
    assert result.status is Status.WRONG_GRADIENT and not result.converged
    assert result.iterations <= 256 and result.cost <= b @ b / 2


@pytest.mark.parametrize("factor", [3, 1e3, 1e300])
def test_a_fixed_step_that_is_too_long(run, factor):
    diagonal = LeastSquares(np.eye(3), [1.0, 2.0, 3.0])
    result = run(diagonal, L1(0.1), step_size=factor)
    assert result.status is Status.STEP_TOO_LONG and not result.point.any()


@pytest.mark.parametrize("term", [L0(0.5), LHalf(0.5)])
def test_a_tight_tolerance_with_a_prox_that_jumps(run, term):
    result = run(LeastSquares(A, 100 * b), term, tolerance=1e-12)
    assert result.converged


def test_a_constant_cost_leaves_the_term_to_minimise(run):
    flat = autograd_problem(lambda x: 1.0 + 0 * x[0], 2)
    result = run(flat, L1(1.0), [3.0, -2.0])
    assert result.converged and not result.point.any()
    problem = CompositeProblem(flat, L1(1.0))
    result = OPTIMIZERS["ista"](step_size=1e-30).run(problem, [3.0, -2.0])
    assert result.status is Status.STALLED and result.point.all()


@pytest.mark.parametrize("slope", [1e6, 1e12])
def test_a_huge_slope_at_a_bound_excuses_no_other_entry(run, slope):
    smooth = autograd_problem(
        lambda x: slope * x[0] + (x[1] - 0.5) ** 2 + 0.05 * (x[2] - 0.5) ** 2, 3
    )
    result = run(smooth, Box(0, 1))
    assert result.converged and result.point == pytest.approx([0, 0.5, 0.5], abs=1e-8)


@pytest.mark.parametrize("method", ["newton-cg", "trust-regions"])
@pytest.mark.parametrize(("column", "unit"), [(1, 1e6), (1, 1e9), (5, 1e10), (5, 1e12)])
def test_a_huge_column_and_weight_excuse_no_other_entry(method, column, unit):
    units = np.where(np.arange(12) == column, unit, 1.0)
    smooth = autograd_problem(lambda x: anp.sum((A @ (units * x) - b) ** 2) / 2, 12)
    result = OPTIMIZERS[method]().run(CompositeProblem(smooth, L1(2 * units)))
    point = units * result.point
    assert result.converged and l1_violation(point, A.T @ (A @ point - b), 2) < 1e-6


@pytest.mark.parametrize("method", ["newton-cg", "trust-regions"])
@pytest.mark.parametrize("unit", [1e5, 1e6])
@pytest.mark.parametrize("term", [L1(1), L1(0), GroupL1(1, np.arange(12))])
def test_the_huge_terms_of_one_entry_excuse_no_other(method, term, unit):
    wide = A * np.where(np.arange(12) == 0, unit, 1.0)
    targets = b + wide[:, 0]
    smooth = autograd_problem(lambda x: anp.sum((wide @ x - targets) ** 2) / 2, 12)
    result = OPTIMIZERS[method]().run(CompositeProblem(smooth, term))
    gradient = wide.T @ (wide @ result.point - targets)
    assert result.converged
    assert l1_violation(result.point[1:], gradient[1:], term.weight) < 1e-5


@pytest.mark.parametrize("method", ["fista", "ista"])
def test_a_first_order_run_that_a_huge_column_holds_up_says_so(method):
    units = np.where(np.arange(12) == 1, 1e9, 1.0)
    problem = CompositeProblem(LeastSquares(A * units, b), L1(2 * units))
    result = OPTIMIZERS[method](max_iterations=50).run(problem)
    point = units * result.point
    assert l1_violation(point, A.T @ (A @ point - b), 2) > 1 and not result.converged


@pytest.mark.parametrize("weight", [0, 1e-310, 1e-9])
def test_an_entry_near_zero_needs_no_more_digits_than_the_rest(run, weight):
    rates = np.array([1.0000001, 1, 2, 3, 5])
    result = run(
        autograd_problem(lambda x: anp.sum(anp.exp(x) - rates * x), 5), L1(weight)
    )
    assert result.converged and result.point == pytest.approx(np.log(rates), abs=1e-8)


@pytest.mark.parametrize("offset", [0, 1e5])
def test_a_cost_in_single_precision(run, offset):
    A32, b32 = A.astype(np.float32), b.astype(np.float32)
    smooth = numpy_problem(
        Euclidean(12),
        lambda x: np.float32(offset) + np.sum((A32 @ np.float32(x) - b32) ** 2) / 2,
        euclidean_gradient=lambda x: A32.T @ (A32 @ np.float32(x) - b32),
        euclidean_hessian=lambda x, v: A32.T @ (A32 @ np.float32(v)),
    )
    result = run(smooth, L1(2.0), tolerance=1e-4)
    assert result.converged
    assert l1_violation(result.point, A.T @ (A @ result.point - b), 2) < 1e-3


class Buffered(Regularizer):
    """The l1 norm, by a prox that always returns the same array."""

    def __init__(self):
        self.buffer = np.zeros(12)

    def value(self, point):
        return np.abs(point).sum()

    def prox(self, point, step_size):
        return np.subtract(point, point.clip(-step_size, step_size), out=self.buffer)


def test_a_prox_that_reuses_its_buffer():
    result = OPTIMIZERS["fista"]().run(CompositeProblem(LeastSquares(A, b), Buffered()))
    assert l1_violation(result.point, A.T @ (A @ result.point - b), 1) < 1e-7


def test_an_infinite_cost_is_never_the_best_point():
    class Strict(Buffered):
        def value(self, point):
            return np.inf if point.any() else 0.0

    result = OPTIMIZERS["fista"]().run(CompositeProblem(LeastSquares(A, b), Strict()))
    assert result.status is Status.NOT_FINITE and result.cost == pytest.approx(
        b @ b / 2
    )
