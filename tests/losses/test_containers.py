import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import (
    Huber,
    LeastSquares,
    Logistic,
    MatrixCompletion,
    Poisson,
)
from pymanopt_prox.regularizers import L1, Box, GroupL1, NuclearNorm
from tests.support import regression, solve

pd = pytest.importorskip("pandas")

A, b = regression(24, 4)
HIGH = b > 0
NAMES = np.where(HIGH, "high", "low")
COUNTS = np.abs(b).round()
X = np.array([0.3, -0.2, 0.1, 0.4])

LOSSES = {
    "squares": (LeastSquares, COUNTS),
    "huber": (lambda A, b, **options: Huber(A, b, 1.0, **options), COUNTS),
    "poisson": (Poisson, COUNTS),
    "logistic": (Logistic, 1.0 * HIGH),
}
NULLABLE = ["Int64", "Float64", "int64[pyarrow]", "double[pyarrow]", "Sparse[float]"]


def cost(loss, point=X):
    return CompositeProblem(loss, L1(0)).cost(point)


def logistic_cost(positive):
    return np.log1p(np.exp(-np.where(positive, 1, -1) * (A @ X))).sum()


def column(values, dtype):
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    return pd.Series(values).astype(dtype)


def with_gap(values, gap):
    return [gap, *values.tolist()[1:]]


GAPS = {
    "masked": lambda values: np.ma.array(values, mask=np.arange(len(values)) == 0),
    "masked-in-list": lambda values: with_gap(values, np.ma.masked),
    "none": lambda values: with_gap(values, None),
    "nan": lambda values: with_gap(values, np.nan),
    "na": lambda values: with_gap(values, pd.NA),
    "nullable": lambda values: pd.Series(with_gap(values, None)).convert_dtypes(),
    "frame": lambda values: pd.DataFrame(with_gap(values, None)).convert_dtypes(),
    "categorical": lambda values: pd.Categorical(with_gap(values, None)),
    "ordered": lambda values: pd.Categorical(with_gap(values, None), ordered=True),
}
TAKERS = {
    "y-names": (lambda y: Logistic(A, y), NAMES),
    "y-booleans": (lambda y: Logistic(A, y), HIGH),
    "y-one-name": (lambda y: Logistic(A, y), np.full(24, "yes")),
    "y-counts": (lambda y: Poisson(A, y), COUNTS),
    "b-squares": (lambda b: LeastSquares(A, b), b),
    "b-huber": (lambda b: Huber(A, b, 1), b),
    "sample_weight": (lambda w: LeastSquares(A, b, sample_weight=w), COUNTS),
    "weight": (L1, X**2),
    "lower": (lambda lower: Box(lower, 1), X),
    "groups-numbers": (lambda groups: GroupL1(1, groups), np.arange(4)),
    "groups-names": (lambda groups: GroupL1(1, groups), NAMES),
    "initial_point": (lambda x: solve(LeastSquares(A, b), L1(1), x), X),
}


@pytest.mark.parametrize("gap", GAPS)
@pytest.mark.parametrize("taker", TAKERS)
def test_a_missing_value_is_refused_by_name(taker, gap):
    take, values = TAKERS[taker]
    name = taker.split("-")[0]
    with pytest.raises(ValueError, match=rf"^{name} (has masked|contains NaN)"):
        take(GAPS[gap](values))


@pytest.mark.parametrize(
    "matrix",
    [
        np.ma.masked_greater(A, 1),
        list(np.ma.masked_greater(A, 1)),
        pd.DataFrame(A).convert_dtypes().mask(A > 1),
        pd.DataFrame(A).mask(A > 1).astype("Sparse[float]"),
        pd.DataFrame({"time": pd.to_datetime(with_gap(np.arange(24), None))}),
    ],
)
def test_a_missing_entry_of_the_matrix_is_refused(matrix):
    with pytest.raises(ValueError, match=r"^A (has masked|contains NaN)"):
        LeastSquares(matrix, b)


def test_a_mask_that_hides_nothing():
    loss = Logistic(np.ma.array(A, mask=False), np.ma.array(NAMES, mask=False))
    assert cost(loss) == pytest.approx(logistic_cost(~HIGH))


def test_labels_that_cannot_be_compared():
    with pytest.raises(ValueError, match=r"^y must .* all of one kind"):
        Logistic(A, pd.Series(with_gap(NAMES, 1)))


@pytest.mark.parametrize(
    "wrap", [lambda y: y, pd.Series, pd.DataFrame, pd.CategoricalIndex]
)
@pytest.mark.parametrize("order", ["low high", "none low middle high top"])
@pytest.mark.parametrize("ordered", [False, True])
def test_only_ordered_categories_overrule_the_alphabet(ordered, order, wrap):
    y = wrap(pd.Categorical(NAMES, order.split(), ordered=ordered))
    assert cost(Logistic(A, y)) == pytest.approx(logistic_cost(ordered == HIGH))


@pytest.mark.parametrize(
    ("y", "positive"),
    [
        (pd.cut(b, [-np.inf, 0, np.inf]), HIGH),
        (pd.Categorical(1 * HIGH, [1, 0], ordered=True), ~HIGH),
        (pd.Categorical(24 * ["high"], ["low", "high"], ordered=True), True),
        (pd.Categorical(24 * ["low"], ["low", "high"], ordered=True), False),
        (pd.Series(HIGH, dtype="boolean"), HIGH),
        (pd.Series(24 * [True], dtype="boolean"), True),
        (pd.Series(NAMES, dtype="string"), ~HIGH),
    ],
)
def test_other_labels(y, positive):
    assert cost(Logistic(A, y)) == pytest.approx(logistic_cost(positive))


def test_an_ordered_arrow_dictionary():
    arrow = pytest.importorskip("pyarrow")
    labels = arrow.array(pd.Categorical(NAMES, ["low", "high"], ordered=True))
    y = pd.Series(pd.arrays.ArrowExtensionArray(labels))
    assert cost(Logistic(A, y)) == pytest.approx(logistic_cost(HIGH))


def test_group_weights_follow_ordered_categories():
    groups = pd.Categorical(["z", "a", "a"], ["z", "unused", "a"], ordered=True)
    assert GroupL1([10, 1], groups).value([1, 3, 4]) == pytest.approx(15)


@pytest.mark.parametrize("dtype", NULLABLE)
@pytest.mark.parametrize("name", LOSSES)
def test_nullable_columns(name, dtype):
    make, targets = LOSSES[name]
    matrix = np.c_[A[:, :2], A[:, 2].round(), A[:, 3] > 0]
    dtypes = ["float", "Float64", dtype, "boolean"]
    frame = pd.concat(map(column, matrix.T, dtypes), axis=1)
    found = make(frame, column(targets, dtype), sample_weight=column(COUNTS, dtype))
    expected = make(matrix, targets, sample_weight=COUNTS)
    assert cost(found) == pytest.approx(cost(expected))


@pytest.mark.parametrize("dtype", NULLABLE)
def test_nullable_weights_bounds_groups_and_start(dtype):
    steps = column([0, 1, 1, 2], dtype)
    loss = LeastSquares(np.eye(4), [3, 3, 4, 3])
    assert solve(loss, L1(steps), steps).point == pytest.approx([3, 2, 3, 1])
    assert solve(loss, Box(0, steps)).point == pytest.approx([0, 1, 1, 2])
    assert solve(loss, GroupL1(1, steps)).point == pytest.approx([2, 2.4, 3.2, 2])


RATINGS = np.array([[5, 0, np.nan], [np.nan, 2, 1], [4, np.nan, np.nan]])


def assert_completes(observed, ratings=RATINGS):
    point = np.arange(9.0).reshape(3, 3) + 1
    expected = np.nansum((point - ratings) ** 2) / 2
    assert cost(MatrixCompletion(observed), point) == pytest.approx(expected)
    result = solve(MatrixCompletion(observed), NuclearNorm(0.5))
    dense = np.asarray(result.point)
    total = np.nansum((dense - ratings) ** 2) / 2 + 0.5 * np.linalg.norm(dense, "nuc")
    assert result.converged and result.cost == pytest.approx(total)


@pytest.mark.parametrize("dtype", [*NULLABLE, "category", "object"])
def test_na_is_a_missing_rating(dtype):
    columns = [column(values, "Int64") for values in RATINGS.T]
    assert_completes(pd.concat([column(c, dtype) for c in columns], axis=1))


def test_the_zeros_of_a_sparse_frame_are_ratings():
    assert_completes(pd.DataFrame(RATINGS).astype(pd.SparseDtype(float, 0.0)))


@pytest.mark.parametrize("fill", [0.0, np.nan])
def test_what_a_pydata_matrix_stores_is_observed(fill):
    sparse = pytest.importorskip("sparse")
    known = np.nonzero(~np.isnan(RATINGS))
    assert_completes(
        sparse.COO(np.array(known), RATINGS[known], (3, 3), fill_value=fill)
    )


def test_a_sparse_frame_stays_sparse():
    matrix = A * (A > 0)
    loss = LeastSquares(pd.DataFrame(matrix).astype(pd.SparseDtype(float, 0.0)), b)
    assert scipy.sparse.issparse(loss.design.matrix)
    assert cost(loss) == pytest.approx(np.sum((matrix @ X - b) ** 2) / 2)


@pytest.mark.parametrize("shape", [(4,), (2, 2)])
def test_a_pydata_matrix_stays_sparse(shape):
    sparse = pytest.importorskip("sparse")
    loss = LeastSquares(sparse.COO.from_numpy(A.reshape(24, *shape)), b)
    assert scipy.sparse.issparse(loss.design.matrix)
    assert cost(loss, X.reshape(shape)) == pytest.approx(np.sum((A @ X - b) ** 2) / 2)


@pytest.mark.parametrize("name", LOSSES)
def test_xarray(name):
    wrap = pytest.importorskip("xarray").DataArray
    make, targets = LOSSES[name]
    loss = make(wrap(A), wrap(targets), sample_weight=wrap(COUNTS))
    found = solve(loss, L1(wrap(X**2)), wrap(X))
    expected = solve(make(A, targets, sample_weight=COUNTS), L1(X**2), X)
    assert found.converged and found.point == pytest.approx(expected.point)


def test_xarray_labels_and_ratings():
    wrap = pytest.importorskip("xarray").DataArray
    assert cost(Logistic(A, wrap(NAMES))) == pytest.approx(logistic_cost(~HIGH))
    assert_completes(wrap(RATINGS))


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("name", LOSSES)
def test_a_pylops_operator(name, intercept):
    pylops = pytest.importorskip("pylops")
    make, targets = LOSSES[name]
    loss = make(pylops.MatrixMult(A), targets, intercept=intercept)
    found = solve(pickle.loads(pickle.dumps(loss)), L1(0.5))
    expected = solve(make(A, targets, intercept=intercept), L1(0.5))
    assert found.converged and found.point == pytest.approx(expected.point, abs=1e-6)


@pytest.mark.parametrize("tasks", [(), (3,)])
def test_a_pylops_operator_on_images(tasks):
    pylops = pytest.importorskip("pylops")
    blur = pylops.signalprocessing.Convolve1D((4, 3), np.array([0.3, 1, -0.1]), 1, 0)
    matrix = np.kron(
        np.eye(4) + 0.3 * np.eye(4, k=1) - 0.1 * np.eye(4, k=-1), np.eye(3)
    )
    targets = np.random.default_rng(0).normal(size=(12, *tasks))
    found = solve(LeastSquares(blur, targets), L1(0.2))
    expected = solve(LeastSquares(matrix, targets), L1(0.2))
    assert found.converged and found.point == pytest.approx(expected.point, abs=1e-6)


def test_pylops_operators_that_cannot_serve():
    pylops = pytest.importorskip("pylops")

    class Forward(pylops.LinearOperator):
        def _matvec(self, x):
            return A @ x

    with pytest.raises(ValueError, match="A is complex"):
        LeastSquares(pylops.signalprocessing.FFT(24), b)
    with pytest.raises(ValueError, match=r"^A .* without rmatvec"):
        LeastSquares(pylops.FunctionOperator(A.dot, 24, 4), b)
    with pytest.raises(ValueError, match=r"^A .* without rmatvec"):
        LeastSquares(Forward(dtype=float, shape=A.shape), b)


def test_no_library_is_imported_for_plain_data():
    script = """
import sys
from pymanopt_prox.losses import Logistic, MatrixCompletion
Logistic([[1], [2]], ["a", "b"]), MatrixCompletion([[1, None]])
print(sorted({"pandas", "xarray", "dask", "pylops", "sparse"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"[]"
