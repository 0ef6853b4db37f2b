import pickle
import tracemalloc

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from pymanopt.manifolds import FixedRankEmbedded
from pymanopt.optimizers import ConjugateGradient, TrustRegions

from pymanopt_prox.manifolds import FactoredMatrix, FixedRank


def point_with(m, n, values, seed=0):
    rng = np.random.default_rng(seed)
    u, v = (np.linalg.qr(rng.normal(size=(size, len(values))))[0] for size in (m, n))
    return FactoredMatrix(u, np.array(values, dtype=float), v.T)


def matrix(point):
    return point[0] @ np.diag(point[1]) @ point[2]


def unit_tangent(manifold, point, seed=1):
    ambient = np.random.default_rng(seed).normal(size=point.shape)
    vector = manifold.projection(point, ambient)
    return vector / manifold.norm(point, vector)


def in_factors(manifold, target, extra):
    @pymanopt.function.autograd(manifold)
    def cost(u, s, vt):
        x = (u * s) @ vt
        return anp.sum((x - target) ** 2) + anp.sum(anp.cos(x)) + extra(u, s, vt)

    return pymanopt.Problem(manifold, cost)


def in_ambient(manifold, target):
    wrap = pymanopt.function.numpy(manifold)

    def hessian(u, s, vt, du, ds, dvt):
        return 2 * ((du * s + u * ds) @ vt + (u * s) @ dvt)

    return pymanopt.Problem(
        manifold,
        wrap(lambda u, s, vt: np.sum(((u * s) @ vt - target) ** 2)),
        euclidean_gradient=wrap(lambda u, s, vt: 2 * ((u * s) @ vt - target)),
        euclidean_hessian=wrap(hessian),
    )


COSTS = {
    "ambient": in_ambient,
    "product": lambda *a: in_factors(*a, lambda u, s, vt: 0.0),
    "nuclear": lambda *a: in_factors(*a, lambda u, s, vt: anp.sum(s)),
    "factors": lambda *a: in_factors(
        *a, lambda u, s, vt: anp.sum(s**3) + 9 * anp.sum(u**4) + anp.sum(vt[0] ** 6)
    ),
}


@pytest.mark.parametrize(
    ("cost", "shape", "values"),
    [(cost, (7, 5), [3, 2, 1]) for cost in COSTS]
    + [(cost, (5, 7), [2, 2, 1]) for cost in ("ambient", "product", "nuclear")]
    + [("nuclear", (3, 6), [1, 1, 1]), ("nuclear", (1, 4), [2])],
)
def test_taylor_slopes(cost, shape, values):
    manifold, point = FixedRank(*shape, len(values)), point_with(*shape, values)
    problem = COSTS[cost](manifold, np.random.default_rng(2).normal(size=shape))
    vector, other = unit_tangent(manifold, point), unit_tangent(manifold, point, 3)
    slope = manifold.inner_product(point, problem.riemannian_gradient(point), vector)
    product = problem.riemannian_hessian(point, vector)
    curvature = manifold.inner_product(point, product, vector)
    t = np.array([1e-2, 1e-3])
    moved = [problem.cost(manifold.retraction(point, step * vector)) for step in t]
    first = np.array(moved) - problem.cost(point) - t * slope
    second = first - t**2 / 2 * curvature
    assert np.log10(first[0] / first[1]) == pytest.approx(2, abs=0.05)
    assert np.log10(second[0] / second[1]) == pytest.approx(3, abs=0.2)
    assert manifold.inner_product(point, product, other) == pytest.approx(
        manifold.inner_product(point, problem.riemannian_hessian(point, other), vector)
    )


@pytest.mark.parametrize("optimizer", [TrustRegions, ConjugateGradient])
@pytest.mark.parametrize("backend", ["autograd", "numpy"])
def test_stock_optimizers_find_the_truncated_svd(optimizer, backend):
    target = np.asarray(point_with(9, 7, [9, 7, 5, 1, 0.5], seed=4))
    manifold = FixedRank(9, 7, 3)

    @pymanopt.function.autograd(manifold)
    def cost(u, s, vt):
        return anp.sum((u @ anp.diag(s) @ vt - target) ** 2)

    problem = pymanopt.Problem(manifold, cost)
    if backend == "numpy":
        problem = in_ambient(manifold, target)
    start = point_with(9, 7, [1, 1, 1])
    result = optimizer(verbosity=0).run(problem, initial_point=start)
    u, s, vt = np.linalg.svd(target)
    assert_allclose(matrix(result.point), (u[:, :3] * s[:3]) @ vt[:3], atol=1e-5)
    assert result.iterations < (25 if optimizer is TrustRegions else 200)


def test_the_gradient_in_factors_is_the_parents():
    manifold, point = FixedRank(7, 5, 3), point_with(7, 5, [3, 2, 1])
    rng = np.random.default_rng(0)
    derivatives = [rng.normal(size=factor.shape) for factor in point]
    parent = FixedRankEmbedded(7, 5, 3)
    expected = parent.euclidean_to_riemannian_gradient(tuple(point), derivatives)
    found = manifold.euclidean_to_riemannian_gradient(point, derivatives)
    assert manifold.norm(point, found - expected) < 1e-13


def test_projection_takes_every_form_of_matrix():
    manifold, point = FixedRank(7, 5, 2), point_with(7, 5, [3, 1])
    other = point_with(7, 5, [4, 2, 1], seed=5)
    z, uu, vv = np.asarray(other), point.u @ point.u.T, point.vt.T @ point.vt
    triple = (other.u, np.diag(other.s), other.vt.T)
    for form in (z, scipy.sparse.csr_array(z), other, triple):
        found = manifold.ambient(point, manifold.projection(point, form))
        assert_allclose(found, uu @ z + z @ vv - uu @ z @ vv, atol=1e-14)


@pytest.mark.parametrize("scale", [1e-40, 1, 1e40])
@pytest.mark.parametrize(("m", "n", "k"), [(7, 5, 2), (4, 5, 4), (400, 300, 8)])
def test_retraction_is_the_nearest_matrix(m, n, k, scale):
    manifold, point = FixedRank(m, n, k), point_with(m, n, scale / np.arange(1, k + 1))
    vector = scale * unit_tangent(manifold, point)
    moved = np.asarray(point) + np.asarray(manifold.ambient(point, vector))
    u, s, vt = np.linalg.svd(moved)
    found = manifold.retraction(point, vector)
    assert_allclose(matrix(found), (u[:, :k] * s[:k]) @ vt[:k], atol=1e-13 * scale)
    assert_allclose(found.u.T @ found.u, np.eye(k), atol=1e-13)
    assert_allclose(found.vt @ found.vt.T, np.eye(k), atol=1e-13)


def test_rank_zero():
    manifold = FixedRank(4, 3, 0)
    point = manifold.random_point()
    vector = manifold.projection(point, np.ones((4, 3)))
    assert manifold.dim == manifold.norm(point, vector) == 0
    assert_allclose(matrix(manifold.retraction(point, vector)), np.zeros((4, 3)))


@pytest.mark.parametrize("arguments", [(4, 3, 4), (4, 3, -1), (0, 3, 0)])
def test_impossible_ranks_are_refused(arguments):
    with pytest.raises(ValueError, match="k <= min"):
        FixedRank(*arguments)


def test_no_square_matrix_is_formed():
    size = 20_000
    manifold, point = FixedRank(size, size, 2), point_with(size, size, [2, 1])
    ambient = scipy.sparse.eye_array(size, format="csr")
    tracemalloc.start()
    vector = manifold.euclidean_to_riemannian_gradient(point, ambient)
    vector = manifold.euclidean_to_riemannian_hessian(point, ambient, ambient, vector)
    manifold.transport(point, manifold.retraction(point, vector), vector)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_a_pickled_tangent_vector_keeps_its_blocks_together():
    manifold, point = FixedRank(4, 3, 2), point_with(4, 3, [2, 1])
    vector = pickle.loads(pickle.dumps(manifold.zero_vector(point)))
    vector.M += 1
    assert manifold.norm(point, vector) == 2
