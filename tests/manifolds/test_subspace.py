"""Subspace, alone and as the structure of a user's term."""

import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Euclidean, Product
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions
from scipy import sparse

from pymanopt_prox import CompositeProblem, solve
from pymanopt_prox.losses import LeastSquares
from pymanopt_prox.manifolds import Subspace
from pymanopt_prox.optimizers import NewtonCG
from pymanopt_prox.regularizers import (
    L1,
    Blocks,
    Box,
    Composed,
    GroupL1,
    Regularizer,
    Structure,
    TotalVariation,
)
from pymanopt_prox.tools import check_hessian
from tests.regularizers.catalogue import data

DENSE = np.random.default_rng(0).standard_normal((12, 4))


def path_differences(size):
    return sparse.csc_array(
        sparse.eye_array(size, size - 1) - sparse.eye_array(size, size - 1, k=-1)
    )


def grid_differences(side):
    """They span the arrays of sum zero, and about half of them are dependent."""
    one, same = path_differences(side), sparse.eye_array(side)
    return sparse.hstack((sparse.kron(one, same), sparse.kron(same, one)))


# Each basis, and plain independent columns with the same span.
BASES = {
    "plain": (DENSE, DENSE),
    "dependent": (np.c_[DENSE, DENSE @ DENSE[:4], np.zeros(12)], DENSE),
    "scaled": (DENSE * [1e-200, 1e-9, 1, 1e200], DENSE),
    "empty": (DENSE[:, :0], DENSE[:, :0]),
    "zero": (0 * DENSE, DENSE[:, :0]),
    "entries": (-3 * np.eye(12)[:, [7, 2, 5]], np.eye(12)[:, [2, 5, 7]]),
    "disjoint": (np.kron(np.eye(3), DENSE[:4, :1]),) * 2,
    "cycles": (grid_differences(14).toarray(), path_differences(196).toarray()),
}


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_matrix])
@pytest.mark.parametrize("basis, plain", BASES.values(), ids=BASES)
def test_projection(basis, plain, form):
    manifold = pickle.loads(pickle.dumps(Subspace(form(basis))))
    vector = np.random.default_rng(1).standard_normal(len(basis))
    expected = plain @ np.linalg.lstsq(plain, vector, rcond=None)[0]
    assert manifold.dim == plain.shape[1]
    np.testing.assert_allclose(manifold.projection(None, vector), expected, atol=1e-12)


def test_a_large_sparse_basis_stays_sparse():
    manifold = Subspace(grid_differences(70))
    image = np.random.default_rng(1).standard_normal((70, 70))
    assert manifold.dim == image.size - 1
    projected = manifold.projection(None, image)
    np.testing.assert_allclose(projected, image - image.mean(), atol=1e-10)


def test_the_basis_is_neither_changed_nor_shared():
    twice = sparse.csc_array(([1.0, 1.0, 0.0], [0, 0, 1], [0, 3]), (2, 1))
    dense = twice.toarray()
    manifolds = Subspace(twice), Subspace(dense)
    assert twice.data.tolist() == [1, 1, 0]
    twice.data[:], dense[:] = 1, 1
    for manifold in manifolds:
        assert manifold.projection(None, np.ones(2)).tolist() == [1, 0]


@pytest.mark.parametrize(
    "optimizer", [SteepestDescent, ConjugateGradient, TrustRegions]
)
@pytest.mark.parametrize("shape", [(12,), (3, 4)])
def test_stock_optimizers(optimizer, shape):
    np.random.seed(0)  # noqa: NPY002
    manifold, target = Subspace(DENSE.reshape(*shape, 4)), np.arange(12.0)

    @pymanopt.function.autograd(manifold)
    def cost(x):
        return anp.sum((x - target.reshape(shape)) ** 2)

    point = optimizer(verbosity=0).run(pymanopt.Problem(manifold, cost)).point
    expected = DENSE @ np.linalg.lstsq(DENSE, target, rcond=None)[0]
    np.testing.assert_allclose(point, expected.reshape(shape), atol=1e-5)


def test_a_composite_problem_on_it():
    """On the line through ``v``, this is a soft threshold."""
    v, manifold = DENSE[:, 0], Subspace(DENSE[:, :1])
    cost = pymanopt.function.autograd(manifold)(lambda x: anp.sum((x - v) ** 2) / 2)
    result = solve(CompositeProblem(pymanopt.Problem(manifold, cost), L1(0.1)))
    assert result.converged
    expected = (1 - 0.1 * np.abs(v).sum() / (v @ v)) * v
    np.testing.assert_allclose(result.point, expected, atol=1e-7)


class Own(Regularizer):
    """A built-in term's value and prox, with a structure as a user would give it."""

    def __init__(self, term, describe):
        self.term, self.describe = term, describe

    def value(self, point):
        return self.term.value(point)

    def prox(self, point, step_size):
        output = self.term.prox(point, step_size)[0]
        basis, formula = self.describe(output)
        return output, Structure(Subspace(basis), formula)


def entries(mask):
    return sparse.eye_array(mask.size, format="csc")[:, np.flatnonzero(mask)]


def plateaus(point, overlapping=False):
    signs = np.sign(np.diff(point))
    labels = np.r_[0, np.cumsum(signs != 0)][:, None] - np.arange(
        1 + np.sum(signs != 0)
    )
    basis = labels >= 0 if overlapping else sparse.csc_array(labels == 0)
    return basis, lambda x: 0.5 * anp.dot(signs, x[1:] - x[:-1])


def rows(point):
    active = point.any(axis=1)
    return entries(point != 0), lambda x: anp.sum(
        anp.sum(x[active] ** 2, axis=1) ** 0.5
    )


def signs(point):
    return entries(point != 0), lambda x: 0.2 * anp.sum(np.sign(point) * x)


TERMS = {
    "support": (Own(L1(0.2), signs), (6, 4)),
    "plateaus": (Own(TotalVariation(0.5), plateaus), (24,)),
    "off the span": (
        Own(Box(-1, 1), lambda x: (entries(abs(x) < 1), lambda x: 0.0)),
        (24,),
    ),
    "curved formula": (Own(GroupL1(1.0, np.arange(8)[:, None]), rows), (8, 3)),
    "overlapping": (Own(TotalVariation(0.5), lambda x: plateaus(x, True)), (24,)),
}


@pytest.mark.parametrize("acceleration", [NewtonCG, TrustRegions])
@pytest.mark.parametrize("name", TERMS)
def test_an_own_term_is_accelerated_as_a_built_in_one(name, acceleration):
    term, shape = TERMS[name]
    loss = LeastSquares(*data(shape, 0.99, rows=30))
    problem = CompositeProblem(loss, term)
    result = solve(problem, acceleration=acceleration())
    built_in = solve(CompositeProblem(loss, term.term), acceleration=acceleration())

    assert result.converged and result.cost == pytest.approx(built_in.cost, rel=1e-9)
    assert result.iterations <= 60
    if name != "curved formula":
        assert result.iterations <= built_in.iterations + 10
        assert result.counts.hessian_products <= 4 * result.iterations
    assert isinstance(result.structure.manifold, Subspace)
    assert result.structure.dim == built_in.structure.dim
    assert check_hessian(problem.restrict(result.structure), result.point)


@pytest.mark.parametrize("name", ["plateaus", "off the span", "curved formula"])
def test_an_own_term_in_blocks_and_compositions(name):
    term, shape = TERMS[name]
    A, b = data(shape, 0.1, rows=60)
    manifold = Product([Euclidean(*shape), Euclidean(1)])

    @pymanopt.function.autograd(manifold)
    def cost(x, shift):
        return anp.sum((anp.tensordot(A, x, x.ndim) + shift - b) ** 2) / 2

    for smooth, build in [
        (pymanopt.Problem(manifold, cost), lambda g: Blocks([g, None])),
        (LeastSquares(A, b), lambda g: Composed(g, 2 * np.eye(shape[0]))),
    ]:
        ours, theirs = (
            solve(CompositeProblem(smooth, build(g))) for g in (term, term.term)
        )
        assert ours.converged and ours.cost == pytest.approx(theirs.cost, rel=1e-6)


@pytest.mark.parametrize(
    "basis",
    [np.ones(3), np.ones((0, 2)), [[np.nan]], sparse.csr_array([[np.inf]]), [[1j]]],
)
def test_a_bad_basis(basis):
    with pytest.raises((ValueError, TypeError), match="basis"):
        Subspace(basis)


def test_a_basis_with_the_wrong_rows():
    term = Own(L1(0.1), lambda x: (DENSE, lambda x: 0.0))
    with pytest.raises(ValueError, match=r"Own.prox has shape \(5,\).* 12 rows"):
        solve(CompositeProblem(LeastSquares(*data((5,))), term))
