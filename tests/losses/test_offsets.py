import pickle

import autograd.numpy as anp
import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Lasso, MultiTaskLasso

import pymanopt_prox
from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import Huber, LeastSquares, LinearModel, Logistic, Poisson
from pymanopt_prox.optimizers import Status
from pymanopt_prox.regularizers import L1, Box, Composed, GroupL1
from pymanopt_prox.tools import duality_gap, max_weight, regularization_path
from tests.support import OPTIMIZERS, l1_violation, solve

RNG = np.random.default_rng(0)
A = RNG.standard_normal((60, 8))
EXPOSURE = RNG.uniform(0.2, 9, 60)
OFFSET = np.log(EXPOSURE)
OFFSET.flags.writeable = False
COUNTS = RNG.poisson(EXPOSURE * np.exp(A[:, 0] / 2 - A[:, 1] / 2 - 1)).astype(float)
WEIGHTS = RNG.integers(0, 4, 60).astype(float)
LOSSES = {
    "squares": lambda A, **k: LeastSquares(A, COUNTS, **k),
    "logistic": lambda A, **k: Logistic(A, COUNTS > 1, **k),
    "huber": lambda A, **k: Huber(A, COUNTS, 0.7, **k),
    "poisson": lambda A, **k: Poisson(A, COUNTS, **k),
    "own": lambda A, **k: LinearModel(A, lambda z: anp.cosh(z - COUNTS / 4), **k),
}
SLOPES = {
    "squares": lambda z: z - COUNTS,
    "logistic": lambda z: 1 / (1 + np.exp(-z)) - (COUNTS > 1),
    "huber": lambda z: np.clip(z - COUNTS, -0.7, 0.7),
    "poisson": lambda z: np.exp(z) - COUNTS,
    "own": lambda z: np.sinh(z - COUNTS / 4),
}
BUILT_IN = [name for name in LOSSES if name != "own"]
FORMS = {
    "dense": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "operator": aslinearoperator,
    "dask": lambda A: da.from_array(A, chunks=(40, -1)).persist(),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("intercept", [False, True])
def test_solutions_are_stationary(name, form, intercept):
    options = {"offset": OFFSET, "sample_weight": WEIGHTS, "intercept": intercept}
    with dask.config.set(scheduler="synchronous"):
        loss = LOSSES[name](FORMS[form](A), **options)
        result = solve(loss, L1(4.0))
        z = A @ result.point + OFFSET + loss.intercept_at(result.point)
    slopes = WEIGHTS * SLOPES[name](z)
    assert result.converged and result.point.any()
    assert l1_violation(result.point, A.T @ slopes, 4.0) < 1e-5
    assert not intercept or abs(slopes.sum()) < 1e-9


@pytest.mark.parametrize(
    ("name", "y", "family", "known"),
    [
        ("poisson", COUNTS, sm.families.Poisson(), {"exposure": EXPOSURE}),
        ("logistic", 1.0 * (COUNTS > 1), sm.families.Binomial(), {"offset": OFFSET}),
        ("squares", COUNTS, sm.families.Gaussian(), {"offset": OFFSET}),
    ],
)
def test_fits_agree_with_statsmodels(name, y, family, known):
    table = A[:, :4]
    model = sm.GLM(y, sm.add_constant(table), family, freq_weights=WEIGHTS, **known)
    loss = LOSSES[name](table, offset=OFFSET, sample_weight=WEIGHTS, intercept=True)
    point = solve(loss, L1(0)).point
    assert_allclose([loss.intercept_at(point), *point], model.fit().params, atol=1e-6)


@pytest.mark.parametrize("columns", [4, 8])  # Only the first is compressed.
@pytest.mark.parametrize("offset", [OFFSET[:, None], np.outer(OFFSET, [1, -2]), 3.0])
def test_several_targets_agree_with_scikit_learn(columns, offset):
    table, targets = A[:, :columns], np.column_stack((COUNTS, A[:, 2] + EXPOSURE))
    given = np.squeeze(offset)
    loss = LeastSquares(table, targets, reduction="mean", intercept=True, offset=given)
    point = solve(loss, GroupL1(0.2, np.arange(2 * columns).reshape(-1, 2) // 2)).point
    model = MultiTaskLasso(0.2, tol=1e-12).fit(table, targets - offset)
    assert_allclose(point.T, model.coef_, atol=1e-6)
    assert_allclose(loss.intercept_at(point), model.intercept_, atol=1e-6)


@pytest.mark.parametrize("wrap", [list, pd.Series, da.from_array, np.vstack])
def test_an_offset_may_be_in_any_container(wrap):
    loss = LeastSquares(A, COUNTS, reduction="mean", offset=wrap(OFFSET))
    model = Lasso(0.1, fit_intercept=False, tol=1e-12).fit(A, COUNTS - OFFSET)
    assert_allclose(solve(loss, L1(0.1)).point, model.coef_, atol=1e-6)


@pytest.mark.parametrize("name", LOSSES)
def test_an_offset_is_a_column_whose_coefficient_is_one(name):
    # Such uneven columns make the method of multipliers change its units.
    table = A[:, :4] * [1, 300, 1, 0.01]
    box = Box([-0.1] * 4 + [1], [0.1] * 4 + [1])
    wider = LOSSES[name](np.column_stack((table, OFFSET)))
    expected = solve(wider, box, [0, 0, 0, 0, 1.0]).cost
    loss, box = LOSSES[name](table, offset=OFFSET), Box(-0.1, 0.1)
    results = [
        OPTIMIZERS[optimizer]().run(CompositeProblem(loss, box))
        for optimizer in ("newton-cg", "trust-regions")
    ]
    results.append(
        pymanopt_prox.solve(CompositeProblem(loss, Composed(box, np.eye(4))))
    )
    for result in results:
        assert result.converged and result.cost == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("name", LOSSES)
def test_the_intercept_takes_up_a_large_level(name):
    near, far = (LOSSES[name](A, offset=OFFSET + c, intercept=True) for c in (0, 1e6))
    expected, result = solve(near, L1(2.0)).point, solve(far, L1(2.0))
    assert result.converged
    assert_allclose(result.point, expected, atol=1e-6)
    assert far.intercept_at(expected) + 1e6 == pytest.approx(
        near.intercept_at(expected)
    )


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("intercept", [False, True])
def test_gaps_paths_and_pickles(name, intercept):
    made = LOSSES[name](A, offset=OFFSET, sample_weight=WEIGHTS, intercept=intercept)
    loss = pickle.loads(pickle.dumps(made))
    top = np.abs(A.T @ (WEIGHTS * SLOPES[name](OFFSET + loss.intercept_at(0 * A[0]))))
    assert max_weight(loss) == pytest.approx(top.max())
    path = regularization_path(loss, L1(1.0), count=3, min_ratio=0.1, verbosity=0)
    problem, best = CompositeProblem(made, L1(path.weights[-1])), path.results[-1]
    assert path.converged and duality_gap(problem, best.point) < 1e-5
    for point in (0.9 * best.point, 0 * best.point):
        assert duality_gap(problem, point) >= problem.cost(point) - best.cost > 0


def test_an_offset_does_not_hide_separable_data():
    loss = Logistic(A, A[:, 0] > 0, offset=3 * OFFSET)
    assert solve(loss, L1(0)).status is Status.SEPARABLE


def test_the_offset_is_copied():
    offset = OFFSET.copy()
    problem = CompositeProblem(Poisson(A, COUNTS, offset=offset), L1(0))
    offset[:] = 0
    assert problem.cost(np.zeros(8)) == pytest.approx(sum(EXPOSURE - COUNTS * OFFSET))


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize(
    ("offset", "message"),
    [
        (OFFSET[1:], r"offset has shape \(59,\), but the predictions .* \(60,\)"),
        (np.ones((60, 2)), "offset has shape"),
        (np.where(COUNTS, OFFSET, -np.inf), "offset contains NaN or infinite"),
        (np.nan, "offset contains NaN"),
        (1e200, "the scale of offset"),
        ("exposure", "offset must be an array of real numbers"),
    ],
)
def test_a_bad_offset_is_named(name, offset, message):
    with pytest.raises(ValueError, match=message):
        LOSSES[name](A, offset=offset)
