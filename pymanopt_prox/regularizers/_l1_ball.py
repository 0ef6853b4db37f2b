"""The ball of the l1 norm."""

import math

import numpy as np

from pymanopt_prox._core.piece import Piece
from pymanopt_prox._core.stored import stored
from pymanopt_prox._core.term import Admit, Conjugable, Term
from pymanopt_prox._core.validation import scalar
from pymanopt_prox._linalg.norms import magnitude
from pymanopt_prox._linalg.types import Array, Numbers
from pymanopt_prox._proxes.simplex import SUM_TOLERANCE, project
from pymanopt_prox._structures.ball_face import BallFace, BallInterior
from pymanopt_prox._structures.support import Support
from pymanopt_prox.regularizers._separable import Separable


@stored("L1Ball")
class L1Ball(Separable, Conjugable):
    """The constraint ``sum |x_i| <= radius``; its structure is a face, or the inside.

    Like :class:`Simplex`, it has the working sets of a separable term.

    Args:
        radius: A non-negative number.
    """

    convex = True
    parameters = ()

    def __init__(self, radius: float) -> None:
        self.radius = scalar("radius", radius)

    def evaluate(self, point: Array) -> float:
        inside = np.abs(point).sum() <= (1 + SUM_TOLERANCE) * self.radius
        return 0.0 if inside else math.inf

    def threshold(self, point: Array, steps: Numbers) -> Array:
        sizes, shares = np.abs(point), np.ones(point.shape)
        if sizes.sum() <= self.radius:
            return point.copy()
        if self.radius == 0:
            return np.zeros(point.shape)
        if isinstance(steps, np.ndarray):
            shares *= steps / steps.max()
        sizes = project(sizes.ravel(), shares.ravel(), self.radius)
        return np.sign(point) * sizes.reshape(point.shape) + 0.0

    def free(self, point: Array) -> Array:
        return point != 0

    def clip(self, point: Array, trial: Array) -> Array:
        return self.threshold(trial, 1.0)

    def piece_at(self, point: Array) -> Piece:
        if np.abs(point).sum() < (1 - SUM_TOLERANCE) * self.radius:
            return BallInterior(self, point)
        return BallFace(self, point) if self.radius else Support(self, point)

    def working_set(
        self, point: Array, violations: Array, admit: Admit
    ) -> tuple[Array, Term[Array]]:
        # What enters takes its room from the support, which therefore always moves.
        return super().working_set(point, violations * (point == 0), admit)

    def conjugate(self, gradient: Array) -> tuple[float, float]:
        return 1.0, self.radius * magnitude(gradient)
