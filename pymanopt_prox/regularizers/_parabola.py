"""The two-dimensional example whose kink is a parabola."""

import numpy as np
from scipy.optimize import brentq

from pymanopt_prox._core.piece import Piece
from pymanopt_prox._core.stored import stored
from pymanopt_prox._linalg.norms import EPSILON
from pymanopt_prox._linalg.types import Array, Numbers, Shape
from pymanopt_prox._structures.parabola import ParabolaSide
from pymanopt_prox.regularizers._built_in import BuiltIn


@stored("AbsParabola")
class AbsParabola(BuiltIn):
    """``g(x) = |x_1^2 - x_2|``, whose structure is the parabola or the plane.

    The term is not convex: its prox is unique for steps below 1/2.
    """

    max_step_size = 0.5

    def check_shape(self, shape: Shape) -> None:
        if shape != (2,):
            raise ValueError(f"AbsParabola needs points of shape (2,), got {shape}")

    def evaluate(self, point: Array) -> float:
        return float(abs(point[0] * point[0] - point[1]))

    def forward_backward(
        self, point: Array, gradient: Array, steps: Numbers
    ) -> tuple[Array, Piece]:
        """The prox of ``z`` is ``(z_1 / (1 + 2 s steps), z_2 + s steps)``.

        Here ``s`` is the sign of ``x_1^2 - x_2`` at the result, or the number
        in [-1, 1] that puts the result on the parabola.
        """
        target = point - steps * gradient

        def moved(sign: float) -> Array:
            shift = sign * steps
            return np.array([target[0] / (1 + 2 * shift), target[1] + shift])

        def height(sign: float) -> float:
            first, second = moved(sign)
            return first * first - second

        if not height(1) <= 0:
            return moved(1), ParabolaSide(1)
        if not height(-1) >= 0:
            return moved(-1), ParabolaSide(-1)
        first = moved(brentq(height, -1, 1, xtol=EPSILON, rtol=4 * EPSILON))[0]
        return np.array([first, first * first]), ParabolaSide(0)

    def piece_at(self, point: Array) -> Piece:
        return ParabolaSide.of(point)
