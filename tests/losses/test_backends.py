"""Every way of writing a Pymanopt cost. PyTorch and JAX need the extra `backends`."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Euclidean, Sphere

from pymanopt_prox import CompositeProblem
from pymanopt_prox.regularizers import L1, Box, NuclearNorm
from tests.support import l1_violation, numpy_problem, regression, solve

A, b = regression()
SPACE = Euclidean(12)


def cost(x):
    return np.sum(np.sqrt(1 + (A @ x - b) ** 2))


def gradient(x):
    return A.T @ ((A @ x - b) / np.sqrt(1 + (A @ x - b) ** 2))


def hessian(x, v):
    return A.T @ ((A @ v) / (1 + (A @ x - b) ** 2) ** 1.5)


def automatic(backend, manifold, function):
    """Build a problem from ``function(x, constant)``, written in plain operators."""
    constant = anp.asarray
    if backend == "pytorch":
        constant = pytest.importorskip("torch").from_numpy
    elif backend == "jax":
        constant = pytest.importorskip("jax.numpy").asarray
    decorate = getattr(pymanopt.function, backend)(manifold)
    return pymanopt.Problem(manifold, decorate(lambda x: function(x, constant)))


def check(result):
    assert result.converged
    assert l1_violation(result.point, gradient(result.point), 2.0) < 1e-7


@pytest.fixture(params=["autograd", "pytorch", "jax"])
def backend(request):
    return request.param


def test_autodiff(backend, optimizer):
    smooth = automatic(
        backend, SPACE, lambda x, c: ((1 + (c(A) @ x - c(b)) ** 2) ** 0.5).sum()
    )
    check(optimizer().run(CompositeProblem(smooth, L1(2.0))))


def test_autodiff_on_matrices_spheres_and_linear_costs(backend):
    smooth = automatic(backend, Euclidean(30, 12), lambda x, c: ((x - c(A)) ** 2).sum())
    found = np.linalg.svd(solve(smooth, NuclearNorm(10)).point, compute_uv=False)
    assert found == pytest.approx(np.maximum(np.linalg.svd(A)[1] - 5, 0), abs=1e-7)

    smooth = automatic(backend, Sphere(30), lambda x, c: -(c(b) * x).sum())
    shrunk = np.sign(b) * np.maximum(np.abs(b) - 1, 0)
    expected = shrunk / np.linalg.norm(shrunk)
    assert solve(smooth, L1(1)).point == pytest.approx(expected, abs=1e-7)

    smooth = automatic(backend, Euclidean(30), lambda x, c: (c(b) * x).sum())
    assert np.array_equal(solve(smooth, Box(-100, 100)).point, -100 * np.sign(b))


@pytest.mark.parametrize(
    "derivatives",
    [
        {"euclidean_gradient": gradient},
        {"riemannian_gradient": gradient},
        {"euclidean_gradient": gradient, "euclidean_hessian": hessian},
        {"riemannian_gradient": gradient, "riemannian_hessian": hessian},
        {"riemannian_gradient": gradient, "euclidean_hessian": hessian},
    ],
    ids="+".join,
)
def test_hand_written(derivatives, optimizer):
    smooth = numpy_problem(SPACE, cost, **derivatives)
    result = optimizer().run(CompositeProblem(smooth, L1(2.0)))
    check(result)
    assert result.counts.manifold_steps < 25


def test_a_gradient_that_reuses_its_buffer(optimizer):
    buffer = np.empty(12)

    def into_buffer(x):
        buffer[:] = gradient(x)
        return buffer

    smooth = numpy_problem(SPACE, cost, euclidean_gradient=into_buffer)
    check(optimizer().run(CompositeProblem(smooth, L1(2.0))))


def test_wrong_output_shapes_are_named():
    smooth = numpy_problem(SPACE, cost, euclidean_gradient=lambda x: x[:, None])
    with pytest.raises(ValueError, match="euclidean_gradient returned shape"):
        solve(smooth, L1(1))
    smooth = numpy_problem(SPACE, lambda x: x, euclidean_gradient=gradient)
    with pytest.raises(ValueError, match="cost returned shape"):
        solve(smooth, L1(1))
