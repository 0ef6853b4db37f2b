"""Costs that raise, lack a second derivative, or compute in single precision."""

import math
import pickle
import warnings

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse
from autograd.extend import defvjp, primitive
from pymanopt.manifolds import Euclidean, Sphere

from pymanopt_prox import CompositeProblem
from pymanopt_prox.optimizers import AlternatingNewton, Newton, NewtonCG
from pymanopt_prox.regularizers import L1, Box
from tests.support import (
    autograd_problem,
    l1_violation,
    numpy_problem,
    regression,
    solve,
)

A, b = regression()
SPACE = Euclidean(12)
LEAST_SQUARES = np.linalg.lstsq(A, b, rcond=None)[0]


def lasso_violation(point):
    return l1_violation(point, A.T @ (A @ point - b), 2.0)


def logarithms(raised):
    """Return ``sum(100 x - log x)``, recording the points outside its domain."""

    def cost(x):
        if x.min() <= 0:
            raised.append(x)
        return sum(100 * entry - math.log(entry) for entry in x)

    return numpy_problem(Euclidean(3), cost, euclidean_gradient=lambda x: 100 - 1 / x)


def test_a_trial_step_outside_the_domain_backs_off(optimizer):
    raised = []
    problem = CompositeProblem(logarithms(raised), L1(1.0))
    result = optimizer().run(problem, np.array([1.0, 2, 3]))
    assert result.converged and raised
    assert result.point == pytest.approx(1 / 101, rel=1e-6)


@pytest.mark.parametrize("method", [Newton, NewtonCG])
def test_newton_backs_off_too_and_shows_an_error_at_the_start(method):
    raised = []
    result = method(verbosity=0).run(logarithms(raised), np.array([1.0, 2, 3]))
    assert result.converged and raised
    assert result.point == pytest.approx(0.01)
    with pytest.raises(ValueError, match=r"math domain|positive input"):
        method(verbosity=0).run(logarithms([]), -np.ones(3))


def test_graphical_lasso_through_a_cholesky_factor(optimizer):
    S, weights = np.corrcoef(A[:20, :4].T), 0.05 * (1 - np.eye(4))

    def cost(X):
        factor = anp.linalg.cholesky((X + X.T) / 2)
        return anp.sum(S * X) - 2 * anp.sum(anp.log(anp.diag(factor)))

    problem = CompositeProblem(autograd_problem(cost, 4, 4), L1(weights))
    result = optimizer().run(problem, 10 * np.eye(4))
    assert result.converged
    gradient = S - np.linalg.inv((result.point + result.point.T) / 2)
    assert l1_violation(result.point, gradient, weights) < 1e-6
    with pytest.raises(np.linalg.LinAlgError, match="positive definite"):
        optimizer().run(problem)


def test_an_error_of_the_gradient_at_the_start_is_the_users_to_see(optimizer):
    error = KeyError("typo")

    def gradient(x):
        raise error

    smooth = numpy_problem(SPACE, lambda x: x @ x, euclidean_gradient=gradient)
    with pytest.raises(KeyError) as caught:
        optimizer().run(CompositeProblem(smooth, L1(1.0)))
    assert caught.value is error


def opaque_autograd():
    matrix = scipy.sparse.csr_array(A)
    product = primitive(lambda x: matrix @ x)
    defvjp(product, lambda answer, x: lambda vector: matrix.T @ vector)
    return pymanopt.function.autograd, product, b


def opaque_pytorch():
    torch = pytest.importorskip("torch")

    class Product(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            return torch.from_numpy(A @ x.detach().numpy())

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context, vector):
            return torch.from_numpy(A.T @ vector.numpy())

    return pymanopt.function.pytorch, Product.apply, torch.from_numpy(b)


def opaque_jax():
    jax = pytest.importorskip("jax")

    def outside(matrix, vector):
        shape = jax.ShapeDtypeStruct(matrix.shape[:1], vector.dtype)
        return jax.pure_callback(lambda v: matrix @ np.asarray(v), shape, vector)

    product = jax.custom_vjp(lambda x: outside(A, x))
    product.defvjp(lambda x: (outside(A, x), None), lambda _, v: (outside(A.T, v),))
    return pymanopt.function.jax, product, b


@pytest.mark.parametrize("ridge", [0.0, 0.1])
@pytest.mark.parametrize("opaque", [opaque_autograd, opaque_pytorch, opaque_jax])
def test_no_second_derivative(opaque, ridge):
    """With a ridge beside it, PyTorch returns that term's Hessian and no error."""
    backend, product, targets = opaque()

    @backend(SPACE)
    def cost(x):
        fit = ((product(x) - targets) ** 2).sum() / 2
        return fit + ridge * (x**2).sum() / 2 if ridge else fit

    smooth, hessian = pymanopt.Problem(SPACE, cost), A.T @ A + ridge * np.eye(12)
    result = solve(smooth, L1(2.0))
    assert result.converged and result.iterations < 20
    assert l1_violation(result.point, hessian @ result.point - A.T @ b, 2.0) < 1e-7

    result = Newton(verbosity=0).run(smooth)
    assert result.converged and result.iterations <= 2
    assert result.point == pytest.approx(np.linalg.solve(hessian, A.T @ b))


def single(kind):
    """Return least squares in float32; only the first kind shows it in its results."""
    A32, b32 = A.astype(np.float32), b.astype(np.float32)
    if kind == "pytorch":
        torch = pytest.importorskip("torch")
        matrix, targets = torch.from_numpy(A32), torch.from_numpy(b32)
        cost = pymanopt.function.pytorch(SPACE)(
            lambda x: ((matrix @ x.float() - targets) ** 2).sum() / 2
        )
        return pymanopt.Problem(SPACE, cost)
    cast = np.float32 if kind == "shown" else np.float64
    return numpy_problem(
        SPACE,
        lambda x: cast(np.sum((A32 @ np.float32(x) - b32) ** 2) / 2),
        euclidean_gradient=lambda x: cast(A32.T @ (A32 @ np.float32(x) - b32)),
    )


every_single = pytest.mark.parametrize("kind", ["shown", "hidden", "pytorch"])


@every_single
def test_float32_raises_the_default_tolerance(kind, optimizer):
    result = optimizer().run(CompositeProblem(single(kind), L1(2.0)))
    assert result.converged and "float32" in result.stopping_criterion
    assert lasso_violation(result.point) < 1e-3

    # Here the gradient vanishes at the solution.
    result = optimizer().run(CompositeProblem(single(kind), Box(-100, 100)))
    assert result.converged
    assert result.point == pytest.approx(LEAST_SQUARES, abs=1e-4)


@every_single
def test_float32_leaves_a_given_tolerance_alone(kind):
    result = solve(single(kind), L1(2.0), tolerance=1e-8)
    assert result.status.name == "STALLED"
    assert "raised" not in result.stopping_criterion
    assert lasso_violation(result.point) < 1e-4


@every_single
def test_float32_in_newton_alone(kind):
    result = NewtonCG(verbosity=0).run(single(kind))
    assert result.converged and "float32" in result.stopping_criterion
    assert result.point == pytest.approx(LEAST_SQUARES, abs=1e-4)
    result = NewtonCG(verbosity=0, min_gradient_norm=1e-6).run(single(kind))
    assert result.converged == (result.gradient_norm <= 1e-6)
    assert "raised" not in result.stopping_criterion
    assert result.point == pytest.approx(LEAST_SQUARES, abs=1e-5)


def test_the_default_is_still_one_after_pickling():
    optimizer = pickle.loads(pickle.dumps(AlternatingNewton(verbosity=0)))
    assert optimizer.run(CompositeProblem(single("shown"), L1(2.0))).converged


@pytest.mark.parametrize("convert", [np.float32, np.rint])
def test_data_that_fit_in_float32_are_no_reason_to_raise_it(convert):
    matrix, targets = convert(3 * A), convert(3 * b)
    smooth = autograd_problem(lambda x: anp.sum((matrix @ x - targets) ** 2) / 2, 12)
    result = solve(smooth, L1(2.0))
    assert result.converged and "float32" not in result.stopping_criterion
    gradient = matrix.T @ (matrix @ result.point - targets)
    assert l1_violation(result.point, gradient, 2.0) < 1e-7


def distance_on(manifold):
    cost = pymanopt.function.autograd(manifold)(lambda x: anp.sum((A @ x - b) ** 2) / 2)
    return pymanopt.Problem(manifold, cost)


@pytest.mark.parametrize("parent", [Euclidean, Sphere])
def test_a_subclass_with_its_own_metric_has_no_prox(parent):
    class Stretched(parent):
        def inner_product(self, point, u, v):
            return 4 * float(u @ v)

    with pytest.raises(ValueError, match=r"Stretched.*own metric.*inner_product"):
        solve(distance_on(Stretched(12)), L1(2.0))


def test_a_subclass_with_the_same_metric_is_not():
    class Quick(Euclidean):
        def inner_product(self, point, u, v):
            return float(u @ v)

    result = solve(distance_on(Quick(12)), L1(2.0))
    assert result.converged and lasso_violation(result.point) < 1e-7


def test_newton_alone_follows_a_subclass_with_its_own_metric():
    weights = np.geomspace(1, 100, 12)

    class Stretched(Euclidean):
        def inner_product(self, point, u, v):
            return float(u @ (weights * v))

        def norm(self, point, u):
            return self.inner_product(point, u, u) ** 0.5

        def euclidean_to_riemannian_gradient(self, point, gradient):
            return gradient / weights

    result = Newton(verbosity=0).run(distance_on(Stretched(12)))
    assert result.converged and result.iterations <= 2
    assert result.point == pytest.approx(LEAST_SQUARES)


def test_the_warning_filters_are_not_touched():
    """Autograd warns of a linear cost's Hessian, and a filter would hide that."""
    filters, seen = warnings.filters, []
    before = list(filters)

    def cost(x):
        seen.append(warnings.filters is filters and filters == before)
        return anp.sum(b * x)

    smooth = autograd_problem(cost, 30)
    assert np.array_equal(solve(smooth, Box(-9, 9)).point, -9 * np.sign(b))
    assert seen and all(seen)
