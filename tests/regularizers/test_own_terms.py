"""The ways in which a user can describe a term of their own."""

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.manifolds import Euclidean, Sphere

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import LeastSquares
from pymanopt_prox.optimizers import (
    AcceleratedProximalGradient,
    AlternatingNewton,
    ProximalGradient,
)
from pymanopt_prox.regularizers import Regularizer, Structure
from pymanopt_prox.tools import check_hessian

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((20, 6)), RNG.standard_normal(20)
RIDGE = np.linalg.solve(A.T @ A + 2 * np.eye(6), A.T @ B)


class Ridge(Regularizer):
    """``|x|^2``; ``describe(self, output)`` gives what the prox returns."""

    def __init__(self, describe):
        self.describe = describe

    def value(self, point):
        return anp.sum(point**2)

    def prox(self, point, step_size):
        return self.describe(self, point / (1 + 2 * step_size))


def opaque(point):
    return float(point @ point)


def run(term, optimizer=AlternatingNewton):
    return optimizer(verbosity=0).run(CompositeProblem(LeastSquares(A, B), term))


@pytest.mark.parametrize(
    "structure",
    [
        lambda term: Euclidean(6),
        lambda term: Structure(Euclidean(6), term.value),
        lambda _: Structure(Euclidean(6), opaque, gradient=lambda x: 2 * x),
        lambda _: Structure(
            Euclidean(6), opaque, gradient=lambda x: 2 * x, hessian=lambda x, v: 2 * v
        ),
    ],
    ids=["manifold", "autograd", "gradient", "gradient and Hessian"],
)
def test_each_description_is_accelerated(structure):
    result = run(Ridge(lambda term, output: (output, structure(term))))
    np.testing.assert_allclose(result.point, RIDGE, atol=1e-8)
    assert result.converged and result.iterations < 10


@pytest.mark.parametrize("optimizer", [ProximalGradient, AcceleratedProximalGradient])
def test_a_prox_alone_serves_first_order_optimizers(optimizer):
    result = run(Ridge(lambda _, output: output), optimizer)
    assert result.converged
    np.testing.assert_allclose(result.point, RIDGE, atol=1e-7)


@pytest.mark.parametrize(
    "describe, error, message",
    [
        (lambda _, x: x, TypeError, r"return \(point, manifold\)"),
        (lambda _, x: (x, Structure(Euclidean(6), opaque)), TypeError, "autograd"),
        (lambda _, x: x[1:], ValueError, "must return an array of shape"),
        (lambda _, x: (x, "plane"), ValueError, "Structure or a Pymanopt manifold"),
    ],
)
def test_what_is_missing_is_named(describe, error, message):
    with pytest.raises(error, match=message):
        run(Ridge(describe))


@pytest.mark.parametrize("curvature", [2, 0, 2.1])
def test_the_check_finds_a_wrong_hessian_of_the_term(curvature):
    structure = Structure(
        Euclidean(6),
        opaque,
        gradient=lambda x: 2 * x,
        hessian=lambda x, v: curvature * v,
    )
    problem = CompositeProblem(LeastSquares(A, B), Ridge(lambda _, x: (x, structure)))
    assert check_hessian(problem.restrict(structure), RIDGE).passed == (curvature == 2)


def test_a_constraint_of_ones_own():
    class Ball(Regularizer):
        def value(self, point):
            return 0.0 if anp.linalg.norm(point) <= 1 + 1e-12 else np.inf

        def prox(self, point, step_size):
            norm = np.linalg.norm(point)
            return (point, Euclidean(6)) if norm < 1 else (point / norm, Sphere(6))

    problem = CompositeProblem(LeastSquares(A, 10 * B), Ball())
    result = AlternatingNewton(verbosity=0).run(problem, np.full(6, 9.0))
    gradient = A.T @ (A @ result.point - 10 * B)
    assert result.converged and result.structure.dim == 5
    np.testing.assert_allclose(
        -gradient / np.linalg.norm(gradient), result.point, atol=1e-7
    )
