"""The regressor and the classifier, against scikit-learn's and CVXPY."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from pymanopt_prox.estimators import CompositeClassifier, CompositeRegressor
from pymanopt_prox.regularizers import (
    L1,
    MCP,
    Box,
    Composed,
    ElasticNet,
    GroupL1,
    Regularizer,
    Simplex,
    TotalVariation,
)
from tests.own_terms import OwnL1, shrink

RNG = np.random.default_rng(0)
X = RNG.standard_normal((80, 6)) + RNG.standard_normal((80, 1)) + 1
SIGNAL = X @ [1.0, 1.0, 0.0, 0.0, -1.0, 0.0]
Y = SIGNAL + 3 + RNG.standard_normal(80)
COUNTS = RNG.poisson(np.exp(SIGNAL / 3))
WEIGHTS = RNG.integers(0, 4, 80)
DIFFERENCES = np.diff(np.eye(6), axis=0)
RIDGE = ElasticNet(0.0, 1.0)
TIGHT = {"tol": 1e-12, "max_iter": 100_000}


class ProxOnly(Regularizer):
    def value(self, point):
        return np.abs(point).sum()

    def prox(self, point, step_size):
        return shrink(point, step_size)


def assert_same(ours, theirs, atol=1e-6):
    assert np.shape(ours.coef_) == np.shape(theirs.coef_)
    assert_allclose(ours.coef_, theirs.coef_, atol=atol)
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=atol)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("y", [Y, np.c_[Y, COUNTS]], ids=["vector", "matrix"])
def test_the_default_is_the_lasso(form, weights, intercept, y):
    ours = CompositeRegressor(0.2, fit_intercept=intercept).fit(form(X), y, weights)
    theirs = linear_model.Lasso(0.2, fit_intercept=intercept, **TIGHT)
    assert_same(ours, theirs.fit(X, y, weights))
    assert_allclose(ours.predict(form(X)), theirs.predict(X), atol=1e-5)


def test_a_term_acts_on_the_transposed_coefficients():
    y, rows = np.c_[Y, COUNTS], GroupL1(1.0, np.arange(6)[:, None])
    theirs = linear_model.MultiTaskLasso(0.4, **TIGHT).fit(X, y)
    assert_same(CompositeRegressor(0.4, rows).fit(X, y), theirs)


def test_poisson():
    ours = CompositeRegressor(0.3, RIDGE, loss="poisson").fit(X, COUNTS, WEIGHTS)
    theirs = linear_model.PoissonRegressor(alpha=0.3, solver="newton-cholesky", **TIGHT)
    assert_same(ours, theirs.fit(X, COUNTS, WEIGHTS))
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-5)


def test_huber():
    theirs = linear_model.HuberRegressor(alpha=5.0, tol=1e-10).fit(X, Y)
    # Theirs also fits a scale, and its loss is ours times 2 n over that scale.
    alpha, delta = 5.0 * theirs.scale_ / len(Y), theirs.epsilon * theirs.scale_
    ours = CompositeRegressor(alpha, RIDGE, loss="huber", delta=delta).fit(X, Y)
    assert_same(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("cuts", [[4], [3, 5]], ids=["two", "three"])
@pytest.mark.filterwarnings("ignore:'C' was deprecated")
def test_classes(form, intercept, cuts):
    y = np.array(["low", "high", "top"])[np.digitize(Y, cuts)]
    ours = CompositeClassifier(0.05, RIDGE, fit_intercept=intercept)
    theirs = linear_model.LogisticRegression(
        C=1 / (0.05 * WEIGHTS.sum()), fit_intercept=intercept, solver="newton-cg"
    ).set_params(tol=1e-9)
    assert_same(ours.fit(form(X), y, WEIGHTS), theirs.fit(X, y, WEIGHTS))
    for method in ("decision_function", "predict_proba", "predict_log_proba"):
        expected = getattr(theirs, method)(X)
        assert_allclose(getattr(ours, method)(form(X)), expected, atol=1e-5)
    assert np.array_equal(ours.predict(X), theirs.predict(X))


def test_a_class_without_weight_is_left_out():
    y = np.digitize(Y, [3, 5])
    ours = CompositeClassifier().fit(X, y, y != 1)
    assert list(ours.classes_) == [0, 2]
    assert_same(ours, CompositeClassifier().fit(X[y != 1], y[y != 1]))
    with pytest.raises(ValueError, match=r"y must .* one class"):
        ours.fit(X, y, y == 1)


def test_separable_classes_without_a_penalty_warn():
    with pytest.warns(ConvergenceWarning, match="separa"):
        CompositeClassifier(0).fit(X, SIGNAL > 1)


# Each term, with its penalty and its constraints for CVXPY.
TERMS = {
    "weight": (L1(3.0), lambda w: (3 * cp.norm1(w), [])),
    "weights": (L1(np.arange(6.0)), lambda w: (np.arange(6) @ cp.abs(w), [])),
    "positive": (L1(2.0, positive=True), lambda w: (2 * cp.sum(w), [w >= 0])),
    "box": (Box(-0.2, 0.5), lambda w: (0, [w >= -0.2, w <= 0.5])),
    "simplex": (Simplex(2.0), lambda w: (0, [w >= 0, cp.sum(w) == 2])),
    "sum": (L1(2.0) + Box(-1, 0.5), lambda w: (2 * cp.norm1(w), [w >= -1, w <= 0.5])),
    "fused": (
        TotalVariation(1.0) + L1(2.0),
        lambda w: (cp.tv(w) + 2 * cp.norm1(w), []),
    ),
    "composed": (Composed(L1(2.0), DIFFERENCES), lambda w: (2 * cp.tv(w), [])),
    "monotone": (
        Composed(Box(-np.inf, 0), DIFFERENCES) + L1(2.0),
        lambda w: (2 * cp.norm1(w), [cp.diff(w) <= 0]),
    ),
}


@pytest.mark.parametrize("alpha", [0.0, 0.15])
@pytest.mark.parametrize("name", TERMS)
def test_alpha_multiplies_any_term(name, alpha):
    term, written = TERMS[name]
    w, c = cp.Variable(6), cp.Variable()
    penalty, constraints = written(w)
    cost = cp.sum_squares(X @ w + c - Y) / (2 * len(Y)) + alpha * penalty
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    before = pickle.dumps(term)
    model = CompositeRegressor(alpha, term).fit(X, Y)
    assert_allclose([*model.coef_, model.intercept_], [*w.value, c.value], atol=1e-4)
    assert np.array_equal(model.coef_ == 0, np.abs(w.value) < 1e-5)
    assert model.regularizer is term
    assert pickle.dumps(term) == before
    assert_same(clone(model).fit(X, Y), model, atol=0)


@pytest.mark.parametrize("term", [OwnL1(1.0), ProxOnly()], ids=["structure", "prox"])
def test_a_users_term(term):
    model = clone(CompositeRegressor(0.2, term))
    assert_same(model.fit(X, Y), linear_model.Lasso(0.2, **TIGHT).fit(X, Y))
    with pytest.raises(ValueError, match="alpha must be positive"):
        model.set_params(alpha=0).fit(X, Y)


def test_alpha_multiplies_the_value_of_a_nonconvex_term():
    # With orthogonal columns the solution is firm thresholding at alpha, up to gamma.
    design, target = 2 * np.eye(4), np.array([0.3, 1.0, -2.0, 4.0])
    model = CompositeRegressor(0.5, MCP(1.0, 3.0), fit_intercept=False)
    assert_allclose(model.fit(design, design @ target).coef_, [0, 0.6, -1.8, 4])


def test_an_interrupt_ends_the_fit():
    class Interrupting(OwnL1):
        calls = 0

        def prox(self, point, step_size):
            self.calls += 1
            if self.calls == 5:
                raise KeyboardInterrupt
            return super().prox(point, step_size)

    with pytest.raises(KeyboardInterrupt):
        CompositeRegressor(0.01, Interrupting(1.0)).fit(X, Y)


@pytest.mark.parametrize("weights", [-WEIGHTS, WEIGHTS[1:], 0 * WEIGHTS])
def test_bad_sample_weights(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        CompositeRegressor().fit(X, Y, weights)


@pytest.mark.parametrize("kind", [CompositeRegressor, CompositeClassifier])
def test_sparse_data_stays_sparse(kind):
    rng, size = np.random.default_rng(0), 4000
    y = rng.integers(3, size=size)
    columns = np.c_[y, rng.integers(3, size, size)].ravel()
    data = scipy.sparse.coo_array(
        (np.ones(2 * size), (np.arange(2 * size) // 2, columns))
    )
    tracemalloc.start()
    score = kind(0.01).fit(data, y).score(data, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score > 0.99
    assert peak < 8 * size**2 / 10
