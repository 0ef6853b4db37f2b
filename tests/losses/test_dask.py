import numpy as np
import pytest
import scipy.sparse

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import LeastSquares, Logistic, MatrixCompletion
from pymanopt_prox.regularizers import L1
from tests.support import regression, solve

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

A, b = regression(90, 30)


def test_a_cluster_gives_the_in_memory_result(monkeypatch):
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    options = {"intercept": True, "sample_weight": np.linspace(0.5, 2, 90)}
    expected = solve(Logistic(A, b > 0, **options), L1(6))
    with cluster, distributed.Client(cluster) as client:
        client.wait_for_workers(2)
        rows = da.from_array(A, chunks=(30, -1)).persist()
        # Gathering the matrix would go through one of these.
        monkeypatch.setattr(da.Array, "compute", None)
        monkeypatch.setattr(da.Array, "__array__", None)
        result = solve(Logistic(rows, b > 0, **options), L1(6))
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert result.converged
    assert result.point == pytest.approx(expected.point, abs=1e-7)
    assert len(tasks) == 2 and sum(tasks.values()) > 3 * result.iterations


@pytest.mark.parametrize("sparse", [False, True])
def test_any_chunks(sparse):
    rows = da.from_array(A, chunks=(40, -1 if sparse else 7))
    if sparse:
        rows = rows.map_blocks(scipy.sparse.csr_matrix, dtype=float)
    expected = solve(LeastSquares(A, b), L1(20)).point
    assert solve(LeastSquares(rows, b), L1(20)).point == pytest.approx(expected)


def test_bad_entries_are_found():
    with pytest.raises(ValueError, match="A contains NaN"):
        LeastSquares(da.from_array(np.where(A > 3, np.nan, A), chunks=(40, -1)), b)


@pytest.fixture
def fetched_sizes():
    """Run Dask in this thread, and record the size of all that it hands back."""
    sizes = []

    def size(result):
        if isinstance(result, list | tuple):
            return max(map(size, result))
        return np.prod(np.shape(result))

    def scheduler(graph, keys, **options):
        results = dask.get(graph, keys, **options)
        sizes.append(size(results))
        return results

    with dask.config.set(scheduler=scheduler):
        yield sizes


SMALL = A[:, :4] * (A[:, :4] > -0.5)


def lazy(array, chunks=(45, 2), convert=None):
    array = da.from_array(array, chunks=chunks[: array.ndim])
    # As is common, Dask is not told the type of the chunks.
    return array.map_blocks(convert, meta=array._meta) if convert else array


def frame(matrix):
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame(matrix).convert_dtypes()
    return pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=2)


def in_xarray(array):
    return pytest.importorskip("xarray").DataArray(array)


def filtered():
    padded = lazy(np.vstack([SMALL, np.full((45, 4), np.nan)]))
    return padded[~da.isnan(padded[:, 0])]


FORMS = {
    "scipy-array": lambda: lazy(SMALL, convert=scipy.sparse.coo_array),
    "scipy-matrix": lambda: lazy(SMALL).map_blocks(scipy.sparse.csr_matrix),
    "pydata": lambda: lazy(SMALL).map_blocks(pytest.importorskip("sparse").COO),
    "empty-mask": lambda: da.ma.masked_invalid(lazy(SMALL)),
    "xarray": lambda: in_xarray(lazy(SMALL)),
    "empty-chunk": lambda: filtered().compute_chunk_sizes(),
    "from-a-frame": lambda: frame(SMALL).to_dask_array(lengths=True).persist(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_matrix_work_without_being_gathered(form, fetched_sizes):
    matrix = FORMS[form]()
    fetched_sizes.clear()
    result = solve(LeastSquares(matrix, b, intercept=True), L1(2))
    expected = solve(LeastSquares(SMALL, b, intercept=True), L1(2))
    assert result.converged and result.point == pytest.approx(expected.point)
    assert max(fetched_sizes) <= len(b)  # The predictions.


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (filtered, r"unknown chunk sizes; call A.compute_chunk_sizes\(\)"),
        (lambda: frame(SMALL), r"DataFrame; pass A.to_dask_array\(lengths=True\)"),
        (lambda: list(lazy(SMALL)), "dask.array.stack"),
        (lambda: dask.delayed(SMALL), "from_delayed"),
    ],
)
def test_refused_before_any_work(make, message, fetched_sizes):
    with pytest.raises(ValueError, match=f"^A is .*{message}"):
        LeastSquares(make(), b)
    assert not fetched_sizes


@pytest.mark.parametrize("wrap", [lazy, frame, lambda x: in_xarray(lazy(x))])
def test_matrix_completion_does_not_gather(wrap, fetched_sizes):
    with pytest.raises(ValueError, match=r"^observed is .*\.compute\(\)"):
        MatrixCompletion(wrap(SMALL))
    assert not fetched_sizes


def mask_the_largest(array):
    """Only one chunk is masked, and nothing in Dask's records says so."""

    def convert(chunk):
        top = chunk == array.max()
        return np.ma.array(chunk, mask=top) if top.any() else chunk

    return lazy(array, (45, 2, 1), convert)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("A", lambda: LeastSquares(mask_the_largest(SMALL), b)),
        ("A", lambda: LeastSquares(mask_the_largest(SMALL.reshape(-1, 2, 2)), b)),
        ("A", lambda: LeastSquares(in_xarray(mask_the_largest(SMALL)), b)),
        ("b", lambda: LeastSquares(SMALL, mask_the_largest(b))),
        ("b", lambda: LeastSquares(SMALL, mask_the_largest(-b))),
        ("y", lambda: Logistic(SMALL, da.ma.masked_array(lazy(b) > 0, lazy(b) > 3))),
        ("y", lambda: Logistic(SMALL, frame(np.where(b > 3, np.nan, b > 0))[0])),
        (
            "sample_weight",
            lambda: Logistic(A, b > 0, sample_weight=mask_the_largest(b**2)),
        ),
    ],
)
def test_masked_chunks_are_refused(name, make, fetched_sizes):
    with pytest.raises(ValueError, match=f"^{name} (has masked|contains NaN)"):
        make()


def test_vectors_are_fetched(fetched_sizes):
    pandas = pytest.importorskip("pandas")
    order = pandas.CategoricalDtype(["low", "high"], ordered=True)
    y = frame(np.where(b > 0, "high", "low"))[0].astype(order)
    weights = lazy(b**2)[lazy(b**2) >= 0]  # of unknown length
    problem = CompositeProblem(Logistic(SMALL, y, sample_weight=weights), L1(0))
    expected = b**2 @ np.log1p(np.exp(-np.sign(b) * SMALL.sum(axis=1)))
    assert problem.cost(np.ones(4)) == pytest.approx(expected)
