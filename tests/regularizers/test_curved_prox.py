import numpy as np
import pytest

from pymanopt_prox._proxes.tangent import (
    EntryShrinkage,
    RowShrinkage,
    tangent_prox,
)
from pymanopt_prox.manifolds._orthonormality import defect, unpack

ROWS, COLUMNS, PAIRS = 15, 3, 6


def random_case(kind, scale, disjoint=False):
    rng = np.random.default_rng(0)
    point = np.linalg.qr(rng.normal(size=(ROWS, COLUMNS)))[0]
    if disjoint:
        point = np.kron(np.eye(COLUMNS), np.full((5, 1), 5**-0.5))
    threshold = scale * rng.random((ROWS, COLUMNS if kind is EntryShrinkage else 1))
    threshold[0] = 0
    return point, point + 0.1 * rng.normal(size=point.shape), kind(threshold)


@pytest.mark.parametrize("kind", [EntryShrinkage, RowShrinkage])
@pytest.mark.parametrize("scale", [1, 20])
@pytest.mark.parametrize("disjoint", [False, True])
def test_tangent_prox_matches_cvxpy(kind, scale, disjoint):
    cp = pytest.importorskip("cvxpy")
    point, target, shrink = random_case(kind, scale, disjoint)
    result, _, solved = tangent_prox(point, target, shrink, np.zeros(PAIRS))
    assert solved
    # The solve stops at a defect that is small beside the step. For the
    # right-hand side that it did reach, the result must be the exact minimiser.
    reached = point.T @ result + result.T @ point
    step = min(np.linalg.norm(result - point), 1)
    assert np.abs(reached / 2 - np.eye(COLUMNS)).max() <= 1e-2 * step**2

    y = cp.Variable(point.shape)
    if kind is EntryShrinkage:
        penalty = cp.sum(cp.multiply(shrink.threshold, cp.abs(y)))
    else:
        penalty = shrink.threshold[:, 0] @ cp.norm(y, axis=1)
    cp.Problem(
        cp.Minimize(cp.sum_squares(y - target) / 2 + penalty),
        [point.T @ y + y.T @ point == reached],
    ).solve(solver="CLARABEL")
    np.testing.assert_allclose(result, y.value, atol=2e-4)
    assert (result == 0).any()


@pytest.mark.parametrize("kind", [EntryShrinkage, RowShrinkage])
def test_dual_hessian_matches_finite_differences(kind):
    point, target, shrink = random_case(kind, 0.5)

    def gradient(multiplier):
        return defect(point, shrink(target + point @ unpack(multiplier, COLUMNS)))

    differences = [(gradient(h) - gradient(-h)) / 2e-6 for h in 1e-6 * np.eye(PAIRS)]
    np.testing.assert_allclose(
        shrink.dual_hessian(point, shrink(target)), differences, atol=1e-8
    )
