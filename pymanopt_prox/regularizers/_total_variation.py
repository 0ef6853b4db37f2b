"""Total variation."""

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_prox._core.piece import Piece
from pymanopt_prox._core.regularizer import Structure
from pymanopt_prox._core.stored import stored
from pymanopt_prox._core.term import EntrywiseSteps, Scalable
from pymanopt_prox._core.validation import real_array, scalar
from pymanopt_prox._linalg.types import Array, Numbers, Shape
from pymanopt_prox._proxes.total_variation import denoise
from pymanopt_prox._structures.plateaus import Plateaus
from pymanopt_prox.regularizers._built_in import BuiltIn


@stored("TotalVariation")
class TotalVariation(BuiltIn, EntrywiseSteps, Scalable):
    """``g(x) = weight * sum_i |x[i+1] - x[i]|``, for vectors.

    Its structure is the constant pieces, with one coordinate for each level.

    Args:
        weight: A non-negative number.
    """

    convex = True
    separable = False
    weight: float

    def __init__(self, weight: float) -> None:
        self.weight = scalar("weight", weight)

    def check_shape(self, shape: Shape) -> None:
        if len(shape) != 1 or shape == (0,):
            raise ValueError(
                f"TotalVariation needs a vector, but the point has shape {shape}"
            )

    def prox(self, point: ArrayLike, step_size: ArrayLike) -> tuple[Array, Structure]:
        step_size = scalar("step_size", step_size, positive=True)
        return super().prox(real_array("point", point), step_size)

    def evaluate(self, point: Array) -> float:
        return self.weight * float(np.abs(point[1:] - point[:-1]).sum())

    def forward_backward(
        self, point: Array, gradient: Array, steps: Numbers
    ) -> tuple[Array, Piece]:
        shortest = float(np.min(steps))
        masses = np.ones(point.size) * (shortest / steps)
        result = denoise(point - steps * gradient, masses, shortest * self.weight)
        return result, Plateaus.of(result, self.weight, masses)

    def piece_at(self, point: Array) -> Piece:
        return Plateaus.of(point, self.weight, np.ones(point.size))

    def scaled(self, factor: float) -> "TotalVariation":
        return TotalVariation(factor * self.weight)
