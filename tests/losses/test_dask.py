import numpy as np
import pytest
import scipy.sparse

from pymanopt_prox.losses import LeastSquares, Logistic
from pymanopt_prox.regularizers import L1
from tests.support import regression, solve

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
