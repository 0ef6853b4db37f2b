import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.special import huber
from sklearn import linear_model

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import Huber, LeastSquares, Logistic, Poisson
from pymanopt_prox.regularizers import L1, ElasticNet
from tests.support import l1_violation, regression, solve

RNG = np.random.default_rng(0)
A = RNG.integers(0, 3, (40, 9)).astype(float)
COUNTS = RNG.poisson(np.exp(A[:, 0] - A[:, 1] + 0.5)).astype(float)
LABELS = np.where(COUNTS > 1, 1.0, -1.0)
WEIGHTS = RNG.integers(0, 4, 40).astype(float)
LOSSES = {
    "squares": (lambda A, **k: LeastSquares(A, COUNTS, **k)),
    "logistic": (lambda A, **k: Logistic(A, LABELS, **k)),
    "huber": (lambda A, **k: Huber(A, COUNTS, 0.7, **k)),
    "poisson": (lambda A, **k: Poisson(A, COUNTS, **k)),
}
FORMULAS = {
    "squares": lambda z: (z - COUNTS) ** 2 / 2,
    "logistic": lambda z: np.logaddexp(0, -LABELS * z),
    "huber": lambda z: huber(0.7, z - COUNTS),
    "poisson": lambda z: np.exp(z) - COUNTS * z,
}


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def with_duplicates(array):
    """A CSR matrix that stores each entry as two halves, unsorted."""
    halves = scipy.sparse.csr_array(np.hstack([array, array]) / 2)
    parts = halves.data, halves.indices % array.shape[1], halves.indptr
    return scipy.sparse.csr_array(parts, shape=array.shape)


FORMS = {
    "list": np.ndarray.tolist,
    "int8": lambda A: A.astype(np.int8),
    "float32": lambda A: A.astype(np.float32),
    "fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "read-only": read_only,
    "pandas": pd.DataFrame,
    "nullable pandas": lambda A: pd.DataFrame(A).convert_dtypes(),
    "operator": aslinearoperator,
    "sparse int8": lambda A: scipy.sparse.csr_array(A.astype(np.int8)),
    "duplicates": with_duplicates,
    **{
        f"{layout}_{kind}": getattr(scipy.sparse, f"{layout}_{kind}")
        for layout in ("csr", "csc", "coo", "bsr", "lil", "dok", "dia")
        for kind in ("array", "matrix")
    },
}


@pytest.mark.parametrize("name", LOSSES)
def test_values_and_intercepts_follow_the_formulas(name):
    point = np.linspace(-0.5, 0.5, 9)
    plain = CompositeProblem(LOSSES[name](A), L1(0))
    assert plain.cost(point) == pytest.approx(FORMULAS[name](A @ point).sum())
    assert plain.smooth.intercept_at(point) == 0

    loss = LOSSES[name](A, reduction="mean", sample_weight=WEIGHTS, intercept=True)
    z = A @ point + loss.intercept_at(point)
    below, at, above = (WEIGHTS @ FORMULAS[name](z + c) / 40 for c in (-1e-6, 0, 1e-6))
    assert CompositeProblem(loss, L1(0)).cost(point) == pytest.approx(at, rel=1e-12)
    assert at < min(below, above)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_gives_the_same_solution(form, name):
    for options in ({}, {"intercept": True, "sample_weight": WEIGHTS}):
        expected = solve(LOSSES[name](A, **options), L1(1.5))
        data = FORMS[form](A)
        result = solve(LOSSES[name](data, **options), L1(1.5))
        assert result.converged
        assert result.point == pytest.approx(expected.point, abs=1e-6)
        if form == "duplicates":
            assert np.array_equal(data.indices, with_duplicates(A).indices)


def test_boolean_data_and_odd_targets():
    expected = solve(LeastSquares(1.0 * (A > 0), COUNTS), L1(1)).point
    for b in (COUNTS[:, None], pd.Series(COUNTS), COUNTS.astype(int).tolist()):
        assert solve(LeastSquares(A > 0, b), L1(1)).point == pytest.approx(expected)
    sparse = LeastSquares(scipy.sparse.csr_array(A > 0), read_only(COUNTS))
    assert solve(sparse, L1(1)).point == pytest.approx(expected)


@pytest.mark.parametrize("pair", [(0, 1), (False, True), ("ham", "spam"), (1, 2)])
@pytest.mark.parametrize("container", [list, np.array, pd.Series, pd.Categorical])
def test_labels(pair, container):
    y = container([pair[int(label > 0)] for label in LABELS])
    expected = solve(Logistic(A, LABELS), L1(1)).point
    assert np.array_equal(solve(Logistic(A, y), L1(1)).point, expected)


def test_one_class():
    plus, minus = (solve(Logistic(A, np.full(40, y)), L1(1)).point for y in (1, -1))
    assert plus.sum() > 0 and minus == pytest.approx(-plus)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("rows", [25, 400], ids=["wide", "compressed"])
@pytest.mark.parametrize("tasks", [1, 3])
def test_lasso_agrees_with_scikit_learn(form, rows, tasks):
    X, b = regression(rows, 30)
    X, weights = X + 3, np.random.default_rng(0).uniform(0, 2, rows)
    b = np.column_stack([b + 10, X[:, 0] - b, X[:, 1]])[:, :tasks]
    peer = linear_model.Lasso(2 / weights.sum(), tol=1e-13, max_iter=100_000)
    peer.fit(X, b, sample_weight=weights)
    loss = LeastSquares(form(X), b, sample_weight=weights, intercept=True)
    result = solve(loss, L1(2))
    assert result.point == pytest.approx(peer.coef_.T, abs=1e-6)
    assert loss.intercept_at(result.point) == pytest.approx(peer.intercept_, abs=1e-5)
    losses = (peer.predict(X).reshape(b.shape) - b) ** 2 / 2
    cost = (weights @ losses).sum() + 2 * np.abs(peer.coef_).sum()
    assert result.cost == pytest.approx(cost, rel=1e-10)


@pytest.mark.filterwarnings("ignore:.*penalty")
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_logistic_agrees_with_scikit_learn(form):
    peer = linear_model.LogisticRegression(
        solver="saga", l1_ratio=1, tol=1e-11, max_iter=100_000, random_state=0
    )
    if peer.get_params().get("penalty") == "l2":  # Older versions need to be told.
        peer.set_params(penalty="elasticnet")
    peer.fit(A, LABELS, sample_weight=WEIGHTS)
    loss = Logistic(form(A), LABELS, sample_weight=WEIGHTS, intercept=True)
    point = solve(loss, L1(1)).point
    assert point == pytest.approx(peer.coef_[0], abs=1e-6)
    assert loss.intercept_at(point) == pytest.approx(peer.intercept_[0], abs=1e-6)


def test_poisson_agrees_with_scikit_learn():
    peer = linear_model.PoissonRegressor(
        alpha=2 / WEIGHTS.sum(), solver="newton-cholesky", tol=1e-12
    ).fit(A, COUNTS, sample_weight=WEIGHTS)
    loss = Poisson(A, COUNTS, sample_weight=WEIGHTS, intercept=True)
    point = solve(loss, ElasticNet(0, 2)).point
    assert point == pytest.approx(peer.coef_, abs=1e-7)
    assert loss.intercept_at(point) == pytest.approx(peer.intercept_, abs=1e-7)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("rows", [40, 400])
def test_a_constant_column_beside_an_intercept(form, rows):
    X, b = regression(rows)
    padded = np.column_stack([X, np.full(rows, 0.1)])
    result = solve(LeastSquares(form(padded), b, intercept=True), L1(1))
    expected = solve(LeastSquares(X, b, intercept=True), L1(1)).point
    assert result.converged
    assert result.point == pytest.approx([*expected, 0], abs=1e-7)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array, aslinearoperator])
def test_columns_of_very_different_scales(form):
    X, b = regression(50, 120)
    units = np.geomspace(1e-8, 1e8, 120)
    result = solve(LeastSquares(form(X * units), b), L1(3 * units))
    point = result.point * units
    assert result.converged and result.iterations < 40
    assert l1_violation(point, X.T @ (X @ point - b), 3) < 1e-6


def test_a_compressed_near_exact_fit_keeps_its_cost():
    X, noise = regression(400)
    b = X @ np.arange(12) + 1e-6 * noise[::-1]
    result = solve(LeastSquares(X, b), L1(0))
    assert result.cost == pytest.approx(
        np.linalg.lstsq(X, b, rcond=None)[1][0] / 2, rel=1e-6, abs=0
    )


def test_trace_regression_has_matrix_points():
    X, b = regression()
    flat = solve(LeastSquares(X, b), L1(1)).point
    matrix = solve(LeastSquares(np.asfortranarray(X.reshape(30, 3, 4)), b), L1(1)).point
    assert matrix == pytest.approx(flat.reshape(3, 4))


def spoiled(value, array=A):
    array = array.copy()
    array.flat[5] = value
    return array


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LeastSquares(spoiled(np.nan), COUNTS), "A contains NaN"),
        (lambda: LeastSquares(spoiled(np.inf)[:, 4:6], COUNTS), "A contains NaN"),
        (
            lambda: Huber(scipy.sparse.csr_array(spoiled(np.inf)), COUNTS, 1),
            "A contains NaN",
        ),
        (lambda: LeastSquares(1j * A, COUNTS), "A is complex"),
        (lambda: LeastSquares(scipy.sparse.csr_array(1j * A), COUNTS), "A is complex"),
        (lambda: LeastSquares(A[0], COUNTS), "A must have a row"),
        (lambda: LeastSquares(A[:0], []), "A must have a row"),
        (lambda: LeastSquares([["a"]], [1]), "A must be an array of real"),
        (
            lambda: LeastSquares(LinearOperator(A.shape, A.dot), COUNTS),
            "without rmatvec",
        ),
        (lambda: LeastSquares(A, spoiled(np.nan, COUNTS)), "b contains NaN"),
        (lambda: LeastSquares(A, COUNTS[1:]), "b has shape"),
        (lambda: LeastSquares(A, COUNTS, reduction="max"), "reduction"),
        (lambda: LeastSquares(A, COUNTS, sample_weight=-WEIGHTS), "sample_weight"),
        (lambda: LeastSquares(A, COUNTS, sample_weight=[1, 2]), "sample_weight"),
        (lambda: LeastSquares(A, COUNTS, sample_weight=0 * WEIGHTS), "sample_weight"),
        (lambda: Logistic(A, np.arange(40) % 3), "y must hold two classes"),
        (lambda: Logistic(A, spoiled(np.nan, LABELS)), "y contains NaN"),
        (lambda: Logistic(A, np.ones(40), intercept=True), "y has one class"),
        (lambda: Huber(A, COUNTS, 0), "delta"),
        (lambda: Poisson(A, -COUNTS), "y must be non-negative"),
        (lambda: Poisson(A, 0 * COUNTS, intercept=True), "y is all zero"),
    ],
)
def test_bad_data_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_large_column_means_beside_an_intercept(form):
    means = np.where(np.arange(9) % 2, 1e6, 0)
    plain = LeastSquares(A, COUNTS, intercept=True)
    loss = LeastSquares(form(A + means), COUNTS, intercept=True)
    expected, result = solve(plain, L1(1)).point, solve(loss, L1(1))
    assert result.converged and result.point == pytest.approx(expected, abs=1e-7)
    intercept = loss.intercept_at(expected) + means @ expected
    assert intercept == pytest.approx(plain.intercept_at(expected))
