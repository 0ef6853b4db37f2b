import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris, load_wine
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

from pymanopt_prox.estimators import OrthogonalSparsePCA

WINE = scale(load_wine().data)
NOISE = np.random.default_rng(0).standard_normal((20, 50))


@pytest.mark.parametrize(
    "X", [WINE + 5, NOISE, WINE[:, :4]], ids=["tall", "wide", "few"]
)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_matrix])
def test_without_the_term_it_is_pca(X, form):
    ours, theirs = OrthogonalSparsePCA(3, 0).fit(form(X)), PCA(3).fit(X)
    for name in (
        "components",
        "explained_variance",
        "explained_variance_ratio",
        "mean",
    ):
        assert_allclose(
            getattr(ours, f"{name}_"), getattr(theirs, f"{name}_"), atol=1e-8
        )
    scores = ours.transform(form(X))
    assert_allclose(scores, theirs.transform(X), atol=1e-8)
    assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores))


@pytest.mark.parametrize("X", [WINE, scale(load_iris().data), scale(NOISE)], ids=len)
def test_the_default_trades_little_variance_for_zeros(X):
    model = OrthogonalSparsePCA().fit(X)
    axes, scores = model.components_, model.transform(X)
    assert (axes == 0).any()
    assert_allclose(axes @ axes.T, np.eye(2), atol=1e-12)
    assert (axes.max(axis=1) > -axes.min(axis=1)).all()
    assert_allclose(model.explained_variance_, scores.var(axis=0, ddof=1))
    assert model.explained_variance_[0] > model.explained_variance_[1]
    kept = 1 - np.sum((X - model.inverse_transform(scores)) ** 2) / np.sum(X**2)
    assert model.explained_variance_ratio_.sum() == pytest.approx(kept)
    assert kept > 0.9 * PCA(2).fit(X).explained_variance_ratio_.sum()


def test_it_leaves_symmetric_principal_axes():
    axes = OrthogonalSparsePCA().fit(WINE[:, 5:7]).components_
    assert np.count_nonzero(axes) == 2


def test_one_component_is_a_fixed_point_of_thresholded_power_steps():
    axis = OrthogonalSparsePCA(1, 0.5).fit(WINE).components_[0]
    covariance = np.cov(WINE.T)
    step = covariance @ axis / np.linalg.eigvalsh(covariance)[-1]
    step = np.sign(step) * np.maximum(np.abs(step) - 0.5 / np.sqrt(13), 0)
    assert_allclose(axis, step / np.linalg.norm(step), atol=1e-7)


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_units_do_not_matter(factor):
    expected = OrthogonalSparsePCA().fit(WINE).components_
    found = OrthogonalSparsePCA().fit(factor * (WINE + 3)).components_
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("X", [np.full((7, 9), 0.1), NOISE[:2], NOISE[:, :3]], ids=len)
def test_degenerate_data(X, form):
    model = OrthogonalSparsePCA(3).fit(form(X))
    assert_allclose(model.components_ @ model.components_.T, np.eye(3), atol=1e-12)
    assert 0 <= model.explained_variance_ratio_.sum() <= 1 + 1e-12


def test_sparse_data_stays_sparse():
    rng, size = np.random.default_rng(0), 4000
    planted = np.zeros((size, 6))
    planted[:, :3], planted[:, 3:] = rng.normal(0, [[2], [1]], (2, size))[..., None]
    X = scipy.sparse.hstack([planted, scipy.sparse.eye(size)])
    tracemalloc.start()
    model = OrthogonalSparsePCA().fit(X)
    model.transform(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size**2 / 10
    supports = [np.flatnonzero(np.abs(axis) > 0.1) for axis in model.components_]
    assert np.array_equal(supports, [[0, 1, 2], [3, 4, 5]])
