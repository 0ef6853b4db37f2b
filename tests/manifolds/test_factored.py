import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymanopt_prox._linalg.decompositions import (
    dense_svd,
    singular_values,
    thin_qr,
)
from pymanopt_prox.manifolds import FactoredMatrix


def factored(rank, seed):
    return dense_svd(np.random.default_rng(seed).normal(size=(9, 7))).leading(rank)


def test_arithmetic_matches_arrays():
    a, b, c = factored(3, 0), factored(2, 1), factored(0, 2)
    A, B = np.asarray(a), np.asarray(b)
    x, X = a + np.float64(0.3) * (a - b) - c, A + 0.3 * (A - B)
    assert isinstance(x.left, np.ndarray) and x.left.shape[1] == 5
    assert_allclose(x, X)
    assert x.norm() == pytest.approx(np.linalg.norm(X))
    assert x.inner(c - b / 2) == pytest.approx(np.vdot(X, -B / 2))
    assert (c - b).inner(a) == pytest.approx(np.vdot(-B, A))
    assert (a - a).norm() == 0


def test_a_small_difference_keeps_its_digits():
    a = factored(3, 0)
    noise = np.random.default_rng(1).normal(size=a.shape)
    b = dense_svd(np.asarray(a) + 1e-11 * noise).leading(3)
    expected = np.linalg.norm(np.asarray(a) - np.asarray(b))
    assert (a - b).norm() == pytest.approx(expected, rel=1e-3, abs=0)


def test_predict():
    a = factored(3, 0)
    rows, columns = np.array([[0], [8], [-2]]), [1, 6]
    assert_allclose(a.predict(rows, columns), np.asarray(a)[rows, columns])
    assert a.predict(2, 3) == pytest.approx(np.asarray(a)[2, 3])
    assert a.predict([], []).shape == (0,)
    assert factored(0, 0).predict([1], [1]) == 0


@pytest.mark.parametrize(
    ("rows", "columns", "error", "message"),
    [
        ([9], [0], ValueError, "rows holds an index beyond"),
        ([0], [0.5], TypeError, "columns must hold integers"),
        ([0, 1], [0, 1, 2], ValueError, "differ in shape"),
    ],
)
def test_predict_refuses_bad_indices(rows, columns, error, message):
    with pytest.raises(error, match=message):
        factored(2, 0).predict(rows, columns)


def test_a_huge_matrix_is_not_densified():
    with pytest.raises(ValueError, match="predict"):
        np.asarray(FactoredMatrix.zeros(100_000, 100_000))


@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e7, 1e12, 1e30])
def test_thin_qr_at_any_conditioning(condition):
    rng = np.random.default_rng(0)
    u, _, vt = dense_svd(rng.normal(size=(300, 20)))
    matrix = (u * np.geomspace(1, 1 / condition, 20)) @ vt
    q, r = thin_qr(matrix)
    assert_allclose(q.T @ q, np.eye(20), atol=1e-13)
    assert_allclose(q @ r, matrix, atol=1e-14)


def test_a_failed_svd_falls_back(monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    matrix = np.array([[0.0, 2.0], [3.0, 0.0]])
    assert_allclose(dense_svd(matrix), matrix, atol=1e-15)
    assert_allclose(singular_values(matrix), [3, 2])
