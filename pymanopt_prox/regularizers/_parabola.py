"""The two-dimensional example whose kink is a parabola."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq

from pymanopt_prox._linalg import EPSILON
from pymanopt_prox._validation import real_array, scalar
from pymanopt_prox.manifolds._flat import Flat
from pymanopt_prox.manifolds._parabola import Parabola
from pymanopt_prox.regularizers._base import Regularizer
from pymanopt_prox.regularizers._structure import Structure


class AbsParabola(Regularizer):
    """``g(x) = |x_1^2 - x_2|``, whose structure is the parabola or the plane.

    The term is not convex: its prox is unique for steps below 1/2.
    """

    max_step_size = 0.5

    def value(self, point: Any) -> float:
        point = real_array("point", point, finite=False)
        self.check_shape(point.shape)
        return _value(point)

    def prox(self, point: Any, step_size: float) -> tuple[np.ndarray, Structure]:
        """Return ``(x_1 / (1 + 2 s step_size), x_2 + s step_size)``.

        Here ``s`` is the sign of ``x_1^2 - x_2`` at the result, or the number
        in [-1, 1] that puts the result on the parabola.
        """
        if scalar("step_size", step_size) >= self.max_step_size:
            raise ValueError(f"step_size must be below 0.5, got {step_size}")
        point = real_array("point", point, finite=False)
        self.check_shape(point.shape)

        def moved(sign: float) -> np.ndarray:
            shift = sign * step_size
            return np.array([point[0] / (1 + 2 * shift), point[1] + shift])

        def height(sign: float) -> float:
            first, second = moved(sign)
            return first * first - second

        if not height(1) <= 0:
            return moved(1), _structure(1)
        if not height(-1) >= 0:
            return moved(-1), _structure(-1)
        first = moved(brentq(height, -1, 1, xtol=EPSILON, rtol=4 * EPSILON))[0]
        return np.array([first, first * first]), _structure(0)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != (2,):
            raise ValueError(f"AbsParabola needs points of shape (2,), got {shape}")

    def structure_at(self, point: np.ndarray) -> Structure:
        return _structure(np.sign(point[0] * point[0] - point[1]))


def _structure(sign: float) -> Structure:
    """On each side of the parabola, and on it, ``g = sign (x_1^2 - x_2)``."""
    return Structure(
        Flat(2) if sign else Parabola(),
        _value,
        gradient=partial(_gradient, sign),
        hessian=partial(_hessian, sign),
    )


def _value(point: np.ndarray) -> float:
    return float(abs(point[0] * point[0] - point[1]))


def _gradient(sign: float, point: np.ndarray) -> np.ndarray:
    return sign * np.array([2 * point[0], -1.0])


def _hessian(sign: float, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return sign * np.array([2 * vector[0], 0.0])
