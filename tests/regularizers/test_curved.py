"""Nonsmooth terms on the sphere, oblique and Stiefel manifolds, end to end."""

import itertools
import pickle
import tracemalloc

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import (
    FixedRankEmbedded,
    Grassmann,
    Oblique,
    Sphere,
    SphereSubspaceIntersection,
    Stiefel,
)
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from scipy.linalg import block_diag
from scipy.optimize import linprog

from benchmarks._curved_cases import compressed_modes, quadratic, sparse_pca
from pymanopt_prox import CompositeProblem
from pymanopt_prox.optimizers import (
    AcceleratedProximalGradient,
    AlternatingNewton,
    ProximalGradient,
)
from pymanopt_prox.regularizers import L0, L1, MCP, GroupL1, NuclearNorm
from pymanopt_prox.regularizers._curved.pairs import constrain

N = 20
DATA = np.random.default_rng(1).normal(size=(12, N)) / 12**0.5
COVARIANCE = DATA.T @ DATA
ROWS = np.arange(N)[:, None]
WEIGHTS = np.random.default_rng(2).uniform(0.2, 1.2, (N, 3)) * (ROWS > 0)

OPTIMIZERS = {
    "newton": lambda **options: AlternatingNewton(verbosity=0, **options),
    "trust": lambda **options: AlternatingNewton(
        TrustRegions(), verbosity=0, **options
    ),
    "gradient": lambda **options: ProximalGradient(verbosity=0, **options),
}
PAIRS = {
    "sphere": (Sphere(N), L1(0.6)),
    "sphere, weights": (Sphere(N), L1(WEIGHTS[:, 0])),
    "sphere of matrices": (Sphere(N, 3), L1(WEIGHTS)),
    "sphere, positive": (Sphere(N), L1(0.3, positive=True)),
    "sphere, positive alone": (Sphere(N), L1(0, positive=True)),
    "sphere, l0": (Sphere(N), L0(0.05)),
    "sphere, l0 weights": (Sphere(N), L0(0.1 * WEIGHTS[:, 0])),
    "oblique": (Oblique(N, 3), L1(0.6)),
    "oblique, weights": (Oblique(N, 3), L1(WEIGHTS)),
    "stiefel": (Stiefel(N, 3), L1(0.6)),
    "stiefel, weights": (Stiefel(N, 3), L1(WEIGHTS)),
    "stiefel, rows": (Stiefel(N, 3), GroupL1(1.5, ROWS)),
    "stiefel, row weights": (Stiefel(N, 3), GroupL1(2 * WEIGHTS[:, 0], ROWS[::-1])),
}
every_optimizer = pytest.mark.parametrize(
    "optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS
)
every_pair = pytest.mark.parametrize(("manifold", "term"), PAIRS.values(), ids=PAIRS)


def pca(manifold, term, covariance=COVARIANCE):
    return CompositeProblem(quadratic(manifold, lambda x: -2 * covariance @ x), term)


def infeasibility(manifold, point):
    if isinstance(manifold, Stiefel):
        return np.abs(point.T @ point - np.eye(point.shape[1])).max()
    axis = 0 if isinstance(manifold, Oblique) else None
    return np.abs(np.linalg.norm(point, axis=axis) - 1).max()


def normals(manifold, point):
    """The gradients of the constraints, as the columns of a matrix."""
    if isinstance(manifold, Sphere):
        return point.reshape(-1, 1)
    units = np.eye(point.shape[1])
    if isinstance(manifold, Oblique):
        return np.transpose([(point * unit).ravel() for unit in units])
    pairs = itertools.combinations_with_replacement(units, 2)
    return np.transpose(
        [(point @ (np.outer(a, b) + np.outer(b, a))).ravel() for a, b in pairs]
    )


def violation(problem, point):
    """How far the best multiplier leaves 0 from the subdifferential of F."""
    term, gradient = problem.regularizer, problem.smooth.euclidean_gradient(point)
    basis = normals(problem.smooth.manifold, point)
    if isinstance(term, GroupL1):
        weight = np.broadcast_to(term.weight, N)[term.groups]
        lengths = np.linalg.norm(point, axis=1, keepdims=True)
        active = lengths[:, 0] > 0
        # The multiplier has no effect on a zero row.
        outside = (np.linalg.norm(gradient, axis=1) - weight[:, 0])[~active].max(
            initial=0
        )
        total = gradient[active] + weight[active] * point[active] / lengths[active]
        inside = (
            total
            - point[active] @ (point.T[:, active] @ total + total.T @ point[active]) / 2
        )
        return max(outside, np.abs(inside).max())

    weight, zero = np.broadcast_to(term.weight, point.shape), point == 0
    if isinstance(term, L0):
        upper = np.where(zero & (weight > 0), 1e6, 0.0)
        lower = -upper
    else:
        upper = np.where(zero, weight, weight * np.sign(point))
        lower = np.where(zero, -1e6 if term.positive else -weight, upper)
    # The least s with lower - s <= basis @ multiplier - gradient <= upper + s. The
    # multiplier is not unique when columns are disjoint, hence a linear program.
    ones = np.ones((point.size, 1))
    multiplier = linprog(
        np.r_[np.zeros(basis.shape[1]), 1],
        A_ub=np.block([[basis, -ones], [-basis, -ones]]),
        b_ub=np.r_[(upper + gradient).ravel(), -(lower + gradient).ravel()],
        bounds=(None, None),
    ).x[:-1]
    subgradient = (basis @ multiplier).reshape(point.shape) - gradient
    return np.maximum(subgradient - upper, lower - subgradient).max()


def assert_solved(problem, result, accuracy=1e-6):
    assert result.converged, result.stopping_criterion
    assert infeasibility(problem.smooth.manifold, result.point) < 1e-12
    assert violation(problem, result.point) < accuracy


@every_optimizer
@every_pair
def test_results_are_feasible_sparse_and_stationary(manifold, term, optimizer):
    problem = pca(manifold, term)
    result = optimizer(log_verbosity=1).run(problem)
    assert_solved(problem, result)
    point, log = result.point, result.log["iterations"]
    assert 3 < np.count_nonzero(point) < point.size
    penalised = isinstance(term, GroupL1) or (term.weight > 0) | (point.min() >= 0)
    assert (np.abs(point[(point != 0) & penalised]) > 1e-6).all()
    assert result.cost == pytest.approx(problem.cost(point), abs=1e-12)
    assert np.diff(log["cost"]).max() < 1e-12
    assert max(infeasibility(manifold, x) for x in log["point"]) < 1e-12
    # The check itself can fail: an early iterate is not stationary.
    assert violation(problem, optimizer(max_iterations=1).run(problem).point) > 1e-4


@every_pair
def test_taylor_slopes_of_the_restriction(manifold, term):
    rng = np.random.default_rng(0)
    target = rng.normal(size=manifold.zero_vector(None).shape)

    @pymanopt.function.autograd(manifold)
    def cost(point):
        return anp.sum(anp.cos(3 * DATA @ point)) / 4 + anp.sum(target * point)

    problem = CompositeProblem(pymanopt.Problem(manifold, cost), term)
    result = ProximalGradient(max_iterations=3, verbosity=0).run(problem)
    assert (result.point == 0).any()
    restricted = problem.restrict(result.structure)
    face, point = restricted.manifold, result.structure.coordinates(result.point)
    assert restricted.cost(point) == pytest.approx(result.cost)

    tangent = face.projection(point, rng.normal(size=point.shape))
    tangent /= np.linalg.norm(tangent)
    steps = np.logspace(-4, -3.3, 4)
    costs = [restricted.cost(face.retraction(point, t * tangent)) for t in steps]
    slope = restricted.riemannian_gradient(point) @ tangent
    curvature = restricted.riemannian_hessian(point, tangent) @ tangent
    first = costs - steps * slope - restricted.cost(point)
    for error, order in (first, 2), (first - steps**2 / 2 * curvature, 3):
        fitted = np.polyfit(np.log(steps), np.log(np.abs(error)), 1)[0]
        assert fitted == pytest.approx(order, abs=0.2)


@every_optimizer
@pytest.mark.parametrize(
    ("manifold", "term"),
    [
        (Sphere(N), L1(0)),
        (Sphere(N), L0(0)),
        (Stiefel(N, 3), L1(0)),
        (Stiefel(N, 3), GroupL1(0, ROWS)),
    ],
)
def test_weight_zero_gives_the_principal_subspace(manifold, term, optimizer):
    result = optimizer().run(pca(manifold, term))
    point = result.point.reshape(N, -1)
    leading = np.linalg.eigh(COVARIANCE)[1][:, -point.shape[1] :]
    assert result.converged
    assert result.structure.dim == manifold.dim
    np.testing.assert_allclose(point @ point.T, leading @ leading.T, atol=1e-7)


@every_optimizer
@pytest.mark.parametrize("weight", [1e2, 1e6, 1e12])
@pytest.mark.parametrize(
    ("manifold", "kind"),
    [
        (Sphere(N), L1),
        (Sphere(N), L0),
        (Oblique(N, 3), L1),
        (Stiefel(N, 3), L1),
    ],
)
def test_a_huge_weight_gives_signed_coordinate_vectors(
    manifold, kind, weight, optimizer
):
    result = optimizer().run(pca(manifold, kind(weight)))
    assert result.converged
    assert result.structure.dim == 0
    assert infeasibility(manifold, result.point) == 0
    assert set(np.abs(result.point).ravel()) == {0, 1}


@every_optimizer
@pytest.mark.parametrize("weight", [1e2, 1e6])
def test_a_huge_group_weight_keeps_as_many_rows_as_columns(weight, optimizer):
    result = optimizer().run(pca(Stiefel(N, 3), GroupL1(weight, ROWS)))
    assert result.converged
    assert np.count_nonzero(result.point.any(axis=1)) == 3


@every_optimizer
def test_columns_with_disjoint_supports(optimizer):
    blocks = [np.outer(v, v) for v in ([3.0, 2, 1], [2.0, 2, 1, 1], [3.0, 1])]
    problem = pca(Stiefel(9, 3), L1(1.0), block_diag(*blocks))
    result = optimizer().run(problem)
    assert_solved(problem, result)
    assert (np.count_nonzero(result.point, axis=1) == 1).all()
    assert result.structure.dim == 9 - 3
    spheres = [optimizer().run(pca(Sphere(len(b)), L1(1.0), b)) for b in blocks]
    assert result.cost == pytest.approx(sum(sphere.cost for sphere in spheres))


@every_optimizer
def test_one_orthonormal_column_is_a_sphere(optimizer):
    sphere = optimizer().run(pca(Sphere(N), L1(0.6)))
    column = optimizer().run(pca(Stiefel(N, 1), L1(0.6)))
    np.testing.assert_allclose(column.point[:, 0], sphere.point, atol=1e-7)
    # Rows of one entry are the same term, but take the tangent-space step.
    start = sphere.point + 0.02
    rows = optimizer().run(
        pca(Stiefel(N, 1), GroupL1(0.6, ROWS)), start[:, None] / np.linalg.norm(start)
    )
    np.testing.assert_allclose(rows.point, column.point, atol=1e-6)
    np.testing.assert_array_equal(rows.point == 0, column.point == 0)


@every_optimizer
@pytest.mark.parametrize(
    "manifold", [Sphere(6), Sphere(1), Oblique(6, 2), Stiefel(6, 2), Stiefel(4, 4)]
)
@pytest.mark.parametrize("level", [0, 1])
def test_a_cost_that_is_constant_on_the_manifold(manifold, level, optimizer):
    size = len(manifold.zero_vector(None))
    problem = pca(manifold, L1(0.5), level * np.eye(size))
    result = optimizer().run(problem)
    assert_solved(problem, result)
    assert set(np.abs(result.point).ravel()) <= {0, 1}


@every_optimizer
@pytest.mark.parametrize("weight", [0.4, [0.0, 0.1, 0.4]])
def test_rows_of_a_square_matrix_have_nothing_to_choose(weight, optimizer):
    problem = pca(Stiefel(3, 3), GroupL1(weight, ROWS[:3]), COVARIANCE[:3, :3])
    result = optimizer().run(problem)
    assert result.converged
    assert result.iterations == 0


def test_a_tall_problem_forms_no_square_matrix():
    diagonal = -1 / np.arange(1.0, 5001)[:, None]
    problem = CompositeProblem(
        quadratic(Stiefel(5000, 2), lambda x: diagonal * x), L1(1e-3)
    )
    tracemalloc.start()
    result = OPTIMIZERS["newton"]().run(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert result.counts.hessian_products > 0
    assert peak < 5000**2


@pytest.mark.parametrize("name", ["newton", "trust"])
def test_sparse_pca_of_the_benchmark(name):
    problems = [sparse_pca(seed) for seed in range(3)]
    results = [OPTIMIZERS[name]().run(problem) for problem in problems]
    assert all(result.converged for result in results)
    assert np.median([result.iterations for result in results]) <= 50
    assert_solved(problems[0], results[0])


@pytest.mark.parametrize("name", ["newton", "trust"])
@pytest.mark.parametrize("case", [(128, 4, 0.1), (100, 6, 0.05)])
def test_compressed_modes(name, case):
    problem = compressed_modes(*case)
    result = OPTIMIZERS[name](max_iterations=150).run(problem)
    assert_solved(problem, result)
    assert np.mean(result.point == 0) > 0.3


@pytest.mark.parametrize(
    "optimizer",
    [
        AlternatingNewton(textbook=True, verbosity=0),
        AlternatingNewton(TrustRegions(), textbook=True, verbosity=0),
        AlternatingNewton(ConjugateGradient(), verbosity=0),
        ProximalGradient(step_size=0.05, verbosity=0),
    ],
)
@pytest.mark.parametrize("pair", ["sphere, positive", "stiefel", "stiefel, rows"])
def test_other_settings(pair, optimizer):
    problem = pca(*PAIRS[pair])
    assert_solved(problem, optimizer.run(problem))


@pytest.mark.parametrize("pair", ["sphere", "oblique", "stiefel"])
def test_a_gradient_without_a_hessian(pair):
    manifold, term = PAIRS[pair]
    full = pca(manifold, term)
    function = pymanopt.function.numpy(manifold)
    smooth = pymanopt.Problem(
        manifold,
        function(lambda x: -np.sum((DATA @ x) ** 2)),
        riemannian_gradient=function(
            lambda x: manifold.projection(x, -2 * COVARIANCE @ x)
        ),
    )
    result = OPTIMIZERS["newton"]().run(CompositeProblem(smooth, term))
    assert_solved(full, result)
    assert result.iterations < 30


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("pair", ["sphere", "sphere, l0", "stiefel", "stiefel, rows"])
def test_the_scale_of_the_objective_does_not_matter(pair, scale):
    manifold, term = PAIRS[pair]
    optimizer = OPTIMIZERS["newton"]()
    plain = optimizer.run(pca(manifold, term))
    scaled = optimizer.run(pca(manifold, term.scaled(scale), scale * COVARIANCE))
    assert scaled.converged
    assert abs(scaled.iterations - plain.iterations) <= 1
    found, expected = scaled.point, plain.point
    if pair == "stiefel, rows":  # any rotation of its columns is as good
        found, expected = found @ found.T, expected @ expected.T
    np.testing.assert_allclose(found, expected, atol=1e-6)


@every_pair
def test_runs_repeat_restart_at_once_and_pickle(manifold, term):
    problem, optimizer = pca(manifold, term), OPTIMIZERS["newton"]()
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = optimizer.run(problem), optimizer.run(problem)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    np.testing.assert_array_equal(first.point, second.point)
    assert pickle.loads(pickle.dumps(first)).structure.dim == first.structure.dim
    first.point.flags.writeable = False
    assert optimizer.run(problem, first.point).iterations == 0
    assert optimizer.run(problem, first.point.astype(np.float32)).converged


@pytest.mark.parametrize("pair", ["sphere", "oblique", "stiefel", "stiefel, rows"])
@pytest.mark.parametrize("entry", [0.0, 1.0])
def test_a_start_off_the_manifold_is_refused(pair, entry):
    manifold, term = PAIRS[pair]
    start = manifold.zero_vector(None) + entry
    with pytest.raises(ValueError, match="initial_point is not on the manifold"):
        OPTIMIZERS["newton"]().run(pca(manifold, term), start)


@every_optimizer
def test_a_negative_start_is_projected_for_a_positive_term(optimizer):
    problem = pca(*PAIRS["sphere, positive"])
    result = optimizer().run(problem, np.full(N, -(N**-0.5)))
    assert_solved(problem, result)
    assert result.point.min() == 0


@pytest.mark.parametrize("scale", [0.01, 0.3, 10])
@pytest.mark.parametrize("kind", ["l1", "positive", "l0"])
def test_the_prox_on_the_sphere_beats_every_support(kind, scale):
    rng = np.random.default_rng(0)
    for _ in range(10):
        center, weight = rng.normal(size=5), scale * rng.random(5)
        term = L0(scale) if kind == "l0" else L1(weight, positive=kind == "positive")
        # A minimiser is a coordinate vector, or stationary for its own signs.
        rivals = [*np.eye(5), *-np.eye(5)]
        for signs in itertools.product([-1, 0, 1], repeat=5):
            rival = np.abs(signs) * center - (kind != "l0") * weight * signs
            rivals += [rival / np.linalg.norm(rival)] if any(signs) else []
        point, _ = constrain(term, Sphere(5)).prox(center, 1.0)
        costs = [term.value(x) - center @ x for x in [point, *rivals]]
        assert costs[0] == pytest.approx(min(costs[1:]), abs=1e-12)


class OwnL1(L1):
    pass


@pytest.mark.parametrize(
    ("manifold", "term"),
    [
        (Sphere(4), MCP(1.0, 3.0)),
        (Sphere(4), OwnL1(1.0)),
        (Sphere(4, 2), GroupL1(1.0, ROWS[:4])),
        (Oblique(4, 2), L0(1.0)),
        (Oblique(4, 2), L1(1.0, positive=True)),
        (Stiefel(4, 2), L1(1.0, positive=True)),
        (Stiefel(4, 2), NuclearNorm(1.0)),
        (Stiefel(4, 2), GroupL1(1.0, [0, 1])),
        (Stiefel(4, 2), GroupL1(1.0, ROWS[:4] // 2)),
        (Stiefel(4, 2, k=3), L1(1.0)),
        (Grassmann(4, 2), L1(1.0)),
        (FixedRankEmbedded(4, 3, 2), L1(1.0)),
        (SphereSubspaceIntersection(np.eye(4, 2)), L1(1.0)),
    ],
)
def test_other_pairs_are_refused_with_the_supported_ones(manifold, term):
    cost = pymanopt.function.autograd(manifold)(lambda *arrays: anp.sum(arrays[0]))
    supported = r"(?s)not supported.*Sphere: L1, L1\(positive=True\), L0.*Stiefel: L1"
    with pytest.raises(ValueError, match=supported):
        CompositeProblem(pymanopt.Problem(manifold, cost), term)


def test_two_columns_that_start_to_overlap_fill_in_few_zeros():
    # Both want the last row, where no entries of the support can stay orthogonal.
    point = np.vstack([np.kron(np.eye(2), [[0.8], [0.6]]), np.zeros((1, 2))])
    gradient = np.zeros((5, 2))
    gradient[-1] = -2.0
    term = constrain(L1(1.0), Stiefel(5, 2)).start()
    moved, _ = term.forward_backward(point, gradient, 0.01)
    assert infeasibility(Stiefel(5, 2), moved) < 1e-13
    np.testing.assert_allclose(moved[-1], 0.01, rtol=0.01)
    assert moved[1, 1] == moved[3, 0] == 0


def test_other_refusals():
    with pytest.raises(ValueError, match="ProximalGradient and AlternatingNewton"):
        AcceleratedProximalGradient().run(pca(Sphere(N), L1(0.1)))
    with pytest.raises(ValueError, match="weight has shape"):
        pca(Stiefel(N, 3), L1(np.ones(N)))
    with pytest.raises(ValueError, match="at most 100"):
        pca(Stiefel(200, 101), L1(0.1))
