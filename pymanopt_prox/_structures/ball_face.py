"""The faces of the l1 ball, and its inside."""

from typing import Protocol

import numpy as np

from pymanopt_prox._core.piece import Crossing, Kinked, NewtonSystem, Piece
from pymanopt_prox._core.stored import stored
from pymanopt_prox._lazy import lazy
from pymanopt_prox._linalg.types import Array
from pymanopt_prox._proxes.simplex import project
from pymanopt_prox._structures.simplex_face import SimplexFace
from pymanopt_prox._structures.support import Entrywise, Support
from pymanopt_prox.manifolds._fixed_sum import SignedSum


class Ball(Entrywise, Protocol):
    radius: float


@stored("BallFace")
class BallFace(SimplexFace):
    """The entries that are not zero: but for their signs, a face of a simplex."""

    _term: Ball  # type: ignore[assignment]

    @lazy
    def manifold(self) -> SignedSum:
        return SignedSum(np.sign(self._point.take(self.indices)), self._term.radius)

    def clip(self, coordinates: Array, trial: Array) -> Array:
        signs = self.manifold.signs
        if (sizes := signs * trial).min() > 0:
            return trial
        return signs * project(sizes, np.ones(sizes.size), self._term.radius) + 0.0


@stored("BallInterior")
class BallInterior(Support):
    """The whole space, which ends at the ball's boundary."""

    _term: Ball

    @lazy
    def indices(self) -> Array:
        return np.arange(self._point.size)

    def pin(self, coordinates: Array, trial: Array) -> tuple[Piece, Array] | None:
        radius, step, length = self._term.radius, trial - coordinates, 1.0
        if not radius < np.abs(trial).sum() < np.inf:
            return None
        # The norm is convex and piecewise linear along the step, so Newton's method
        # comes down to the boundary in finitely many steps.
        while (excess := np.abs(trial).sum() - radius) > 0:
            if not 0 <= (shorter := length - excess / (np.sign(trial) @ step)) < length:
                break
            length, trial = shorter, coordinates + shorter * step
        point = self.embed(trial * (radius / np.abs(trial).sum()))
        face = BallFace(self._term, point)
        return face, face.coordinates(point)

    def pin_ahead(self, system: NewtonSystem) -> Crossing | None:
        return Kinked.pin_ahead(self, system)
