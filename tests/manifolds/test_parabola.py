import numpy as np
import pymanopt
import pytest
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from scipy.integrate import quad

from pymanopt_prox.manifolds import Parabola
from pymanopt_prox.regularizers import AbsParabola

GRID = np.linspace(-8, 8, 160_001)


@pytest.mark.parametrize("stock", [TrustRegions, ConjugateGradient])
def test_stock_optimizers_find_the_nearest_point(stock):
    manifold = Parabola()

    @pymanopt.function.autograd(manifold)
    def cost(x):
        return (x[0] - 3) ** 2 + x[1] ** 2

    problem = pymanopt.Problem(manifold, cost)
    result = stock(verbosity=0).run(problem, initial_point=np.array([-2.0, 4.0]))
    assert result.point == pytest.approx([1, 1], abs=1e-6)


def test_retraction_is_the_nearest_point():
    manifold, rng = Parabola(), np.random.default_rng(0)
    for t, a, b in 2 * rng.standard_normal((30, 3)):
        point = np.array([t, t * t])
        step = manifold.projection(point, np.array([a, b]))
        target = point + step
        nearest = np.hypot(GRID - target[0], GRID**2 - target[1]).argmin()
        moved = manifold.retraction(point, step)
        assert moved[0] == pytest.approx(GRID[nearest], abs=1e-4)
        assert moved[1] == moved[0] ** 2


def test_distance_is_arc_length():
    length = quad(lambda t: np.hypot(1, 2 * t), -1, 2)[0]
    assert Parabola().dist([2, 4], [-1, 1]) == pytest.approx(length)


def test_prox_beats_a_grid():
    term, rng = AbsParabola(), np.random.default_rng(0)
    first, second = np.meshgrid(GRID[::400], GRID[::400])
    for point, step in zip(rng.normal(size=(30, 2)), rng.random(30) / 2, strict=True):
        result, _ = term.prox(point, step)
        distances = (first - point[0]) ** 2 + (second - point[1]) ** 2
        best = (np.abs(first**2 - second) + distances / (2 * step)).min()
        assert term.value(result) + np.sum((result - point) ** 2) / (2 * step) <= best
    with pytest.raises(ValueError, match="step_size"):
        term.prox(point, 0.5)
