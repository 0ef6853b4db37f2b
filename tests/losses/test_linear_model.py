"""A linear model whose rows' losses the user writes."""

import pickle
from functools import partial

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.sparse
from autograd.extend import defvjp, primitive
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import LeastSquares, LinearModel, Logistic, Poisson
from pymanopt_prox.regularizers import L1, GroupL1
from tests.support import OPTIMIZERS, l1_violation, regression, solve

A, b = regression(40, 60)
SIGNS, COUNTS = np.sign(b), np.round(np.abs(b))
FORMS = [np.asarray, scipy.sparse.csr_array, aslinearoperator]


def squares(targets, z):
    return (z - targets) ** 2 / 2


def cauchy(z):
    return anp.log1p((z - b) ** 2)


TWINS = [
    (partial(squares, b), partial(LeastSquares, b=b)),
    (lambda z: anp.logaddexp(0, -SIGNS * z), partial(Logistic, y=SIGNS)),
    (lambda z: anp.exp(z) - COUNTS * z, partial(Poisson, y=COUNTS)),
]
ARGUMENTS = [
    {},
    {"intercept": True},
    {"intercept": True, "reduction": "mean", "sample_weight": np.arange(40) % 3 * 40},
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("arguments", ARGUMENTS)
@pytest.mark.parametrize(("rows", "twin"), TWINS)
def test_it_equals_its_ready_made_twin_in_as_few_steps(rows, twin, arguments, form):
    own, ready = LinearModel(form(A), rows, **arguments), twin(form(A), **arguments)
    found, expected = solve(own, L1(2.0)), solve(ready, L1(2.0))
    assert found.converged and expected.converged
    assert_allclose(found.point, expected.point, atol=1e-6)
    assert own.intercept_at(found.point) == pytest.approx(
        ready.intercept_at(found.point)
    )
    assert found.iterations <= 1.5 * expected.iterations + 3


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("method", ["newton-cg", "trust-regions", "fista"])
def test_a_loss_that_is_not_convex_ends_at_a_stationary_point(method, intercept):
    loss = LinearModel(A, cauchy, intercept=intercept)
    result = OPTIMIZERS[method]().run(CompositeProblem(loss, L1(2.0)))
    z = A @ result.point + loss.intercept_at(result.point)
    slopes = autograd.elementwise_grad(cauchy)(z)
    assert result.converged and result.point.any()
    assert l1_violation(result.point, A.T @ slopes, 2.0) < 1e-6
    assert not intercept or abs(slopes.sum()) < 1e-8


def test_a_loss_without_a_second_derivative():
    softplus = primitive(lambda z: np.logaddexp(0, z))
    slope = primitive(lambda z: 1 / (1 + np.exp(-z)))
    defvjp(softplus, lambda _, z: lambda g: g * slope(z))
    term = GroupL1(3.0, np.arange(60) // 3)
    result = solve(LinearModel(A, lambda z: softplus(-SIGNS * z)), term)
    assert result.converged and result.iterations < 30
    assert result.cost == pytest.approx(solve(Logistic(A, SIGNS), term).cost)


def test_it_always_receives_all_rows_and_ignores_those_of_weight_zero():
    targets, weights = np.r_[np.nan, b[1:]], np.r_[0, np.ones(39)]
    loss = LinearModel(A, partial(squares, targets), sample_weight=weights)
    expected = solve(LeastSquares(A[1:], b[1:]), L1(2.0))
    assert solve(loss, L1(2.0)).cost == pytest.approx(expected.cost)


def test_it_can_be_stored_if_its_function_can():
    problem = CompositeProblem(LinearModel(A, cauchy, intercept=True), L1(2.0))
    point = np.linspace(-1, 1, 60)
    assert pickle.loads(pickle.dumps(problem)).cost(point) == problem.cost(point)


@pytest.mark.parametrize(
    ("rows", "error", "words"),
    [
        ("squared", TypeError, "loss must be a function"),
        (lambda z: anp.sum((z - b) ** 2), ValueError, "each of the 40 rows"),
        (lambda z: anp.cumsum(z) ** 2, ValueError, "entry by entry"),
        (lambda z: (z - anp.mean(z)) ** 2, ValueError, "entry by entry"),
        (lambda z: np.cosh(np.asarray(z, float) - b), TypeError, "autograd.numpy"),
    ],
)
def test_bad_losses_are_refused(rows, error, words):
    with pytest.raises(error, match=words):
        LinearModel(A, rows)


def test_an_infinite_intercept_is_refused():
    with pytest.raises(ValueError, match="no best intercept"):
        LinearModel(A, lambda z: z, intercept=True)


@pytest.mark.parametrize("mean", [1e-3, 1e3, 1e8])
def test_the_intercept_of_an_exponential_link(mean):
    y = mean * (1 + COUNTS)
    for rows in (lambda z: anp.exp(z) - y * z, lambda z: z + y * anp.exp(-z)):
        loss = LinearModel(A, rows, intercept=True)
        assert loss.intercept_at(np.zeros(60)) == pytest.approx(np.log(y.mean()))
        assert solve(loss, L1(5 * max(mean, 1))).converged


@pytest.mark.parametrize("level", [3, 5, 20, -7])
def test_the_intercept_of_a_loss_with_plateaus(level):
    targets = level + np.linspace(-1, 1, 40)

    def biweight(z):
        return 1 - anp.maximum(1 - ((z - targets) / 4.685) ** 2, 0) ** 3

    for rows in (biweight, lambda z: -anp.exp(-((z - targets) ** 2) / 4)):
        loss = LinearModel(A, rows, intercept=True)
        assert loss.intercept_at(np.zeros(60)) == pytest.approx(level)


def test_the_intercept_of_a_loss_that_is_undefined_at_zero():
    loss = LinearModel(A, lambda z: z - (9 + COUNTS) * anp.log(z), intercept=True)
    assert loss.intercept_at(np.zeros(60)) == pytest.approx(9 + COUNTS.mean())
    assert solve(loss, L1(1.0)).converged
