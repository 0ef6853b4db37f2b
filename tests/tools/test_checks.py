import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from matplotlib.figure import Figure
from pymanopt.manifolds import Euclidean, Grassmann, Product, Sphere, Stiefel

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import LeastSquares
from pymanopt_prox.regularizers import L1, MCP, Regularizer
from pymanopt_prox.tools import check_gradient, check_hessian, check_prox

POINT = np.array([0.9, -1.7, 0.05, 0.4, -0.02, 2.5])


def exponentials(gradient=1.0, hessian=1.0, skew=0.0, height=1.0, width=1.0):
    """``height * sum(exp(x / width))``, with derivatives that are off by factors."""
    manifold = Euclidean(6)
    function = pymanopt.function.numpy(manifold)

    def terms(x):
        return height * np.exp(x / width)

    def product(x, v):
        return hessian * terms(x) * v / width**2 + skew * (
            np.roll(v, 1) - np.roll(v, -1)
        )

    return pymanopt.Problem(
        manifold,
        function(lambda x: terms(x).sum()),
        euclidean_gradient=function(lambda x: gradient * terms(x) / width),
        euclidean_hessian=function(product),
    )


@pytest.mark.parametrize("height, width", [(1, 1), (1e-8, 1e8), (1e8, 1e-8)])
@pytest.mark.parametrize("seed", range(5))
def test_slopes_tell_right_from_wrong_at_any_scale(height, width, seed):
    def check(test, **factors):
        problem = exponentials(height=height, width=width, **factors)
        result = test(problem, width * POINT, seed=seed)
        return bool(result), round(result.slope)

    assert check(check_gradient) == (True, 2)
    assert check(check_hessian) == (True, 3)
    assert check(check_gradient, gradient=1.001) == (False, 1)
    assert check(check_hessian, hessian=1.01) == (False, 2)
    assert check(check_hessian, hessian=0) == (False, 2)


def test_an_asymmetric_hessian_fails_despite_its_slope():
    result = check_hessian(exponentials(skew=0.1), POINT)
    assert round(result.slope) == 3 and result.asymmetry > 1e-4 and not result.passed


def test_nan_derivatives_fail():
    assert not check_gradient(exponentials(gradient=np.nan), POINT)
    assert not check_hessian(exponentials(hessian=np.nan), POINT)


@pytest.mark.parametrize(
    "manifold, point",
    [
        (Sphere(6), POINT / np.linalg.norm(POINT)),
        (Stiefel(3, 2), np.linalg.qr(POINT.reshape(3, 2))[0]),
        (Grassmann(3, 2), np.linalg.qr(POINT.reshape(3, 2))[0]),
        (Product([Sphere(2), Euclidean(6)]), [np.array([0.6, 0.8]), POINT]),
    ],
)
def test_pymanopts_own_manifolds(manifold, point):
    def one(x):
        return anp.sum(anp.dot(anp.arange(1.0, len(x) + 1), x) ** 2) ** 2

    cost = (lambda x, y: one(x) * one(y)) if isinstance(point, list) else one
    problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    assert check_gradient(problem, point).slope == pytest.approx(2, abs=0.1)
    assert check_hessian(problem, point).slope == pytest.approx(3, abs=0.1)
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize("term", [L1(0.0499), L1(0.1, positive=True), L1(10)])
def test_a_quadratic_is_exact_up_to_its_kinks(term):
    problem = CompositeProblem(LeastSquares(np.diag(POINT), POINT), term)
    point, structure = term.prox(POINT, 1.0)
    result = check_hessian(problem.restrict(structure), structure.coordinates(point))
    assert result.passed and result.slope == np.inf


class Given(Regularizer):
    def __init__(self, value, prox):
        self._value, self._prox = value, prox

    def value(self, point):
        return self._value(point)

    def prox(self, point, step_size):
        return self._prox(point, step_size)


def soft(x, level):
    return np.sign(x) * np.maximum(abs(x) - level, 0)


def l1(x):
    return abs(x).sum()


def simplex(x):
    return 0.0 if x.min() >= 0 and abs(x.sum() - 1) < 1e-12 else np.inf


WRONG = {
    "threshold off by 1%": Given(l1, lambda x, t: soft(x, 1.01 * t)),
    "step ignored": Given(l1, lambda x, t: soft(x, 1)),
    "hard for soft": Given(l1, lambda x, t: x * (abs(x) > t)),
    "identity": Given(l1, lambda x, t: x),
    "only a local minimiser": Given(np.count_nonzero, lambda x, t: x * (abs(x) > t)),
    "normalised, not projected": Given(
        simplex, lambda x, t: x.clip(0) / x.clip(0).sum()
    ),
    "infeasible": Given(simplex, lambda x, t: x.clip(0)),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_prox_fails(name):
    term = WRONG[name]
    result = check_prox(term, POINT, 0.3)
    assert not result and result.improvement > 1e-7

    def objective(x):
        return term.value(x) + np.sum((x - POINT) ** 2) / 0.6

    if name != "infeasible":
        assert objective(result.best_point) < objective(term.prox(POINT, 0.3))


@pytest.mark.parametrize("scale", [0, 1e-8, 1, 1e8])
def test_a_right_prox_passes_at_any_scale(scale):
    assert check_prox(Given(l1, soft), scale * POINT, 0.3 * scale or 1)


def test_plots_show_the_numbers_and_the_verdict():
    left, right = Figure().subplots(1, 2)
    taylor = check_hessian(exponentials(hessian=2), POINT)
    assert taylor.plot(left).get_title() == "Hessian: failed"
    assert left.lines[0].get_ydata()[-1] == taylor.errors[-1]
    prox = check_prox(L1(1), POINT, 0.3)
    assert prox.plot(right).get_title() == "Prox: passed"
    assert len(right.collections[0].get_offsets()) == len(prox.excesses) > 300


def test_refusals():
    with pytest.raises(TypeError, match="restrict"):
        check_gradient(CompositeProblem(exponentials(), L1(1)), POINT)
    with pytest.raises(ValueError, match="must be finite"):
        check_gradient(exponentials(), np.full(6, np.inf))
    with pytest.raises(ValueError, match="step_size"):
        check_prox(MCP(1, 3), POINT, 3)
