"""Conjugate gradients within a trust radius."""

import numpy as np
import pytest

from pymanopt_prox._linalg.conjugate_gradients import conjugate_gradients

GRADIENT = np.array([1.0, 2.0, -1.0])


def direction(curvatures, radius):
    return conjugate_gradients(
        np.dot, lambda v: curvatures * v, lambda v: v, GRADIENT, 1e-12, 9, radius=radius
    )


def test_a_wide_radius_changes_nothing():
    curvatures = np.array([1.0, 2.0, 5.0])
    np.testing.assert_allclose(direction(curvatures, 10.0), -GRADIENT / curvatures)


@pytest.mark.parametrize("least", [1e-3, 0.0, -1.0])
@pytest.mark.parametrize("radius", [0.1, 5.0])
def test_a_long_direction_ends_on_the_radius_and_lowers_the_model(least, radius):
    curvatures = np.array([least, 2.0, 5.0])
    step = direction(curvatures, radius)
    assert np.linalg.norm(step) == pytest.approx(radius)
    along = -np.linspace(0, radius)[:, None] * GRADIENT / np.linalg.norm(GRADIENT)
    cauchy = (along @ GRADIENT + along**2 @ curvatures / 2).min()
    assert step @ GRADIENT + step**2 @ curvatures / 2 <= cauchy + 1e-12
