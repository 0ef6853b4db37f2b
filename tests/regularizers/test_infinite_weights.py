import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Oblique, Sphere, Stiefel

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import LeastSquares
from pymanopt_prox.regularizers import L0, L1, MCP, SCAD, ElasticNet, GroupL1, LHalf
from pymanopt_prox.tools import duality_gap, max_weight, regularization_path
from tests.support import OPTIMIZERS, regression, solve

A, b = regression(40, 8, seed=3)
GROUPS = np.arange(8) // 2
HELD = np.isin(GROUPS, [0, 2])
KEPT = ~HELD
WEIGHTS = np.where(HELD, np.inf, 0.05)
LOSS = LeastSquares(A, b, reduction="mean")
SMALLER = LeastSquares(A[:, KEPT], b, reduction="mean")

# Each term, and what it is on the entries that it does not hold.
CONVEX = {
    "l1": (L1(WEIGHTS), L1(0.05)),
    "positive": (L1(WEIGHTS, positive=True), L1(0.05, positive=True)),
    "net-l1": (ElasticNet(WEIGHTS, 0.3), ElasticNet(0.05, 0.3)),
    "net-l2": (ElasticNet(0.05 * KEPT, WEIGHTS), ElasticNet(0.05, 0.05)),
    "net-both": (ElasticNet(WEIGHTS, WEIGHTS), ElasticNet(0.05, 0.05)),
    "group": (GroupL1(WEIGHTS[::2], GROUPS), GroupL1(0.05, GROUPS[KEPT])),
}
TERMS = CONVEX | {
    "l0": (L0(WEIGHTS), L0(0.05)),
    "half": (LHalf(WEIGHTS), LHalf(0.05)),
    "mcp": (MCP(WEIGHTS, 3), MCP(0.05, 3)),
    "scad": (SCAD(WEIGHTS, 3.7), SCAD(0.05, 3.7)),
}


def padded(point):
    whole = np.zeros(8)
    whole[KEPT] = point
    return whole


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("name", TERMS)
def test_a_run_equals_one_without_the_columns(name, optimizer):
    term, rest = TERMS[name]
    run = OPTIMIZERS[optimizer]().run
    result = run(CompositeProblem(LOSS, term), np.ones(8))
    expected = run(CompositeProblem(SMALLER, rest), np.ones(4))
    assert result.converged and expected.point.any()
    assert not result.point[HELD].any()
    assert result.point == pytest.approx(padded(expected.point), abs=1e-6)
    assert result.cost == pytest.approx(expected.cost)


@pytest.mark.parametrize("step_size", [0, 0.5])
@pytest.mark.parametrize("name", TERMS)
def test_value_and_prox(name, step_size):
    term, rest = TERMS[name]
    point = np.linspace(1, 2, 8)
    assert term.value(point) == term.value(1e-200 * point) == np.inf
    assert term.value(point * KEPT) == pytest.approx(rest.value(point[KEPT]))
    result, structure = term.prox(point, step_size)
    assert result == pytest.approx(padded(rest.prox(point[KEPT], step_size)[0]))
    assert structure.dim == 4


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize(
    "term",
    [
        L1(np.inf),
        ElasticNet(0, np.inf),
        GroupL1(np.inf, GROUPS),
        L0(np.inf),
        LHalf(np.inf),
        MCP(np.inf, 3),
        SCAD(np.inf, 3),
    ],
)
def test_one_infinite_weight_holds_everything(term, optimizer):
    problem = CompositeProblem(LOSS, term)
    result = OPTIMIZERS[optimizer]().run(problem, np.ones(8))
    assert result.converged and not result.point.any()
    assert result.cost == pytest.approx(np.mean(b**2) / 2)
    assert problem.restrict(result.structure).cost(np.zeros(0)) == result.cost


@pytest.mark.parametrize("name", CONVEX)
def test_duality_gap(name):
    term, rest = CONVEX[name]
    problem, point = CompositeProblem(LOSS, term), np.full(4, 0.1)
    expected = duality_gap(CompositeProblem(SMALLER, rest), point)
    assert duality_gap(problem, padded(point)) == pytest.approx(expected)
    assert duality_gap(problem, np.ones(8)) == np.inf


@pytest.mark.parametrize("name", [*CONVEX, "mcp", "scad"])
def test_a_path_holds_the_entries_down_to_weight_zero(name):
    term, rest = TERMS[name]
    largest = max_weight(LOSS, term)
    assert 0.05 * largest == pytest.approx(max_weight(SMALLER, rest))
    grid = [1.01 * largest, largest / 2, 0]
    path = regularization_path(LOSS, term, weights=grid, verbosity=0)
    assert path.converged and not path.points[0].any() and path.points[1].any()
    assert not np.array(path.points)[:, HELD].any()
    if name != "positive":
        fit = np.linalg.lstsq(A[:, KEPT], b, rcond=None)[0]
        assert path.points[-1] == pytest.approx(padded(fit), abs=1e-6)


def test_max_weight_beside_an_unpenalised_entry():
    residual = b - A[:, 0] * (A[:, 0] @ b) / (A[:, 0] @ A[:, 0])
    found = max_weight(LeastSquares(A[:, :3], b), L1([0, np.inf, 1]))
    assert found == pytest.approx(abs(A[:, 2] @ residual))


def test_a_weight_that_is_a_number_is_replaced_even_if_infinite():
    assert max_weight(LOSS, L1(np.inf)) == pytest.approx(np.abs(A.T @ b).max() / 40)


def test_a_term_from_an_older_pickle():
    term = L1.__new__(L1)
    term.__dict__.update(weight=2.0, positive=False)
    result = solve(LeastSquares(np.eye(2), [3, 1]), pickle.loads(pickle.dumps(term)))
    assert result.point == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: L1([np.inf, np.nan]), "weight contains NaN"),
        (lambda: L1(-np.inf), "weight must be non-negative"),
        (lambda: LeastSquares(A, b, sample_weight=np.inf), "sample_weight contains"),
        (lambda: regularization_path(LOSS, L1(1), weights=[np.inf]), "weights cont"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def pca(manifold, data=A):
    def cost(X):
        return -anp.sum(anp.dot(data, X) ** 2) / 40

    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def start_on(manifold):
    noise = np.random.default_rng(1).random(manifold.zero_vector(None).shape)
    if isinstance(manifold, Stiefel):
        return np.linalg.qr(noise)[0]
    return noise / np.linalg.norm(noise, axis=0)


ROWS = np.where(HELD, np.inf, 0.0)


@pytest.mark.parametrize("optimizer", ["newton-cg", "trust-regions", "ista"])
@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize(
    ("manifold", "term", "counts"),
    [
        (Sphere(8), L1(ROWS), [1, 0]),
        (Sphere(8), L0(ROWS), [1, 0]),
        (Oblique(8, 2), L1(ROWS[:, None]), [2, 0]),
        (Stiefel(8, 2), L1(ROWS[:, None]), [1, 1]),
        (Stiefel(8, 2), GroupL1(ROWS, np.arange(8)[:, None]), [1, 1]),
    ],
)
def test_held_rows_leave_the_eigenvalues_of_the_rest(
    manifold, term, counts, given, optimizer
):
    problem = CompositeProblem(pca(manifold), term)
    result = OPTIMIZERS[optimizer]().run(problem, start_on(manifold) if given else None)
    leading = np.linalg.svd(A[:, KEPT], compute_uv=False)[:2] ** 2 / 40
    assert result.converged and not result.point[HELD].any()
    assert result.cost == pytest.approx(-leading @ counts)


@pytest.mark.parametrize("term", [L1(WEIGHTS), L1(WEIGHTS, True), L0(WEIGHTS)])
def test_a_start_that_lies_wholly_in_the_held_entries(term):
    result = solve(pca(Sphere(8)), term, np.eye(8)[0])
    assert result.converged and not result.point[HELD].any()
    assert np.linalg.norm(result.point) == pytest.approx(1)


@pytest.mark.parametrize("optimizer", ["newton-cg", "ista"])
@pytest.mark.parametrize("seed", range(4))
def test_scattered_held_entries_on_stiefel(seed, optimizer):
    held = np.random.default_rng(seed).random((8, 3)) < 0.3
    smooth = pca(Stiefel(8, 3))
    problem = CompositeProblem(smooth, L1(np.where(held, np.inf, 0.05)))
    optimizer = OPTIMIZERS[optimizer](log_verbosity=1)
    result = optimizer.run(problem, start_on(smooth.manifold))
    assert result.converged
    for point in result.log["iterations"]["point"]:
        assert not point[held].any()
        assert point.T @ point == pytest.approx(np.eye(3), abs=1e-12)
    # A large finite weight is an exact penalty, so it has the same solutions.
    finite = solve(smooth, L1(np.where(held, 50, 0.05)), result.point)
    assert finite.cost == pytest.approx(result.cost, abs=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_heavy_weights_beside_held_entries_are_certified(seed):
    # The steps grow until the prox's rounding error is all that is left of them.
    held = (np.random.default_rng(seed).random((5, 5)) < 0.3) & (np.eye(5) == 0)
    result = solve(pca(Stiefel(5, 5), A[:, :5]), L1(np.where(held, np.inf, 30.0)))
    assert result.converged
    assert set(np.abs(result.point).ravel()) == {0, 1}


def test_a_pattern_that_leaves_only_coordinate_vectors():
    weight = np.where(np.triu(np.ones((3, 3))), 0.1, np.inf)
    smooth = pca(Stiefel(3, 3), A[:, :3])
    result = solve(smooth, L1(weight), np.eye(3)[::-1])
    assert result.converged
    assert np.abs(result.point) == pytest.approx(np.eye(3))


@pytest.mark.parametrize(
    ("manifold", "term"),
    [
        (Sphere(8), L0(np.inf)),
        (Oblique(8, 2), L1([1, np.inf])),
        (Stiefel(8, 2), GroupL1([1] + 7 * [np.inf], np.arange(8)[:, None])),
        (Stiefel(8, 3), L1([[1, 1, 1]] + 7 * [[np.inf, np.inf, 1]])),
    ],
)
def test_no_point_of_the_manifold_is_left(manifold, term):
    with pytest.raises(ValueError, match="weight is infinite on too many entries"):
        CompositeProblem(pca(manifold), term)
