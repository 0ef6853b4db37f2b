"""A sparse term together with the constraint of a curved manifold."""

import abc
from typing import Any

import numpy as np

from pymanopt_prox._lazy import lazy
from pymanopt_prox._linalg import norm
from pymanopt_prox._smooth import Evaluation
from pymanopt_prox.manifolds._on_support import ObliqueOnSupport, StiefelOnSupport
from pymanopt_prox.regularizers._base import Regularizer
from pymanopt_prox.regularizers._structure import Operator, Structure

# A start may be this far from the manifold: enough for single precision.
_START_TOLERANCE = 1e-5
# A trial step is at most this share of the point's length.
_LONGEST_STEP = 0.3
_MAX_TRIES = 5


class Constrained(Regularizer):
    """``term`` plus the indicator of the user's manifold.

    Points have the manifold's shape. The geometry sees each as a matrix whose columns
    are constrained, so a point of a sphere is one column.

    Args:
        term: The user's regularizer.
        shape: The shape of a point.
        columns: The number of constrained columns.
    """

    geometry: type[ObliqueOnSupport | StiefelOnSupport]
    constraint: str

    def __init__(self, term: Any, shape: tuple[int, ...], columns: int) -> None:
        self.term = term
        self.shape = shape
        self.columns = columns
        self.weights = self._weights()
        if term.holds and not self._has_room():
            raise ValueError(
                "weight is infinite on too many entries: no point that is zero there "
                f"has {self.constraint}"
            )
        self.least_slope = self._unavoidable_weight()

    def _weights(self) -> np.ndarray:
        """Return the term's weights, with one row for each row of the matrix."""
        return self.as_matrix(self.term.weight)

    @property
    def allowed(self) -> np.ndarray:
        """Marks the entries of the matrix that no infinite weight holds at zero."""
        return ~self.as_matrix(self.term.held(self.shape))

    @abc.abstractmethod
    def _has_room(self) -> bool:
        """Tell whether some point of the manifold is zero in the held entries."""

    @abc.abstractmethod
    def _with_held_zeros(self, point: np.ndarray) -> np.ndarray:
        """Return such a point, near ``point`` if there is one."""

    def _unavoidable_weight(self) -> float:
        """Return a weight that every point pays: each column keeps an entry."""
        return float(self.weights.min(axis=0).max())

    def as_matrix(self, array: Any) -> np.ndarray:
        """Reshape a point, or a parameter that broadcasts to one."""
        if np.shape(array) != self.shape:
            array = np.broadcast_to(array, self.shape)
        return array.reshape(-1, self.columns)

    @abc.abstractmethod
    def restore(self, point: np.ndarray) -> np.ndarray | None:
        """Return a nearby point of the manifold that keeps the zeros, if found."""

    def free(self, point: np.ndarray) -> np.ndarray:
        """Mark the entries that are not at a kink."""
        return self.term.free(point)

    def settle(self, point: np.ndarray, trial: np.ndarray) -> np.ndarray | None:
        """Zero what crosses a kink on the way to ``trial``, then :meth:`restore`."""
        return self.restore(self.term.clip(point, trial))

    def derivatives(self, point: np.ndarray) -> tuple[Any, Operator | None]:
        """Return the term's gradient and Hessian (``None`` if zero) on the support."""
        return self.term.slope(point), None

    def value(self, point: Any) -> float:
        return self.term.value(point)

    def evaluate(self, point: np.ndarray) -> float:
        return self.term.evaluate(point)

    def forward_backward(
        self, point: np.ndarray, gradient: np.ndarray, step_size: float
    ) -> tuple[np.ndarray, Structure]:
        return self.prox(point - step_size * gradient, step_size)

    def structure_at(self, point: np.ndarray) -> Structure:
        return CurvedSupport(self, point)

    def scaled(self, factor: float) -> Regularizer:
        return type(self)(self.term.scaled(factor), self.shape, self.columns)

    def initial_point(self, point: np.ndarray, given: bool) -> np.ndarray:
        if not given:
            return self.generic_point()
        # This removes the rounding errors of a start, and keeps its zeros.
        restored = self.restore(point)
        if restored is None or np.abs(restored - point).max() > _START_TOLERANCE:
            raise ValueError(
                f"initial_point is not on the manifold: it must have {self.constraint}"
            )
        if self.term.holds and self.as_matrix(restored)[~self.allowed].any():
            return self._with_held_zeros(restored)
        return restored

    def generic_point(self) -> np.ndarray:
        """Return the default start: always the same, and without symmetries.

        Coordinate vectors and constant ones are often stationary.
        """
        if self.term.holds:
            return self._with_held_zeros(self._noise())
        point = self.restore(self._noise())
        assert point is not None  # A dense matrix has no zeros to keep.
        return point

    def _noise(self) -> np.ndarray:
        return np.random.default_rng(0).normal(size=self.shape)


class CurvedSupport(Structure):
    """The user's manifold, cut down to the entries of ``point`` not at a kink.

    It is a submanifold of the user's, so the Riemannian derivatives of ``f`` there
    serve as ambient ones. Its parts are lazy, since most prox outputs only serve a
    stopping test.
    """

    # The manifold is bounded and F is not convex on it. Steps of a good part of the
    # point's length go far; with less damping they overshoot, and more only delays.
    fixed_damping = 2.5
    max_forcing = 0.2

    def __init__(self, term: Constrained, point: np.ndarray) -> None:
        self._term = term
        self._point = point

    @lazy
    def manifold(self) -> Any:  # type: ignore[override]
        term = self._term
        support = term.as_matrix(term.free(self._point))
        return term.geometry(support, term.as_matrix(self._point)[support])

    def coordinates(self, point: np.ndarray) -> np.ndarray:
        return self.manifold.coordinates(np.asarray(point))

    def embed(self, coordinates: np.ndarray) -> np.ndarray:
        return self.manifold.embed(coordinates).reshape(self._term.shape)

    def argument(self, coordinates: np.ndarray) -> np.ndarray:
        return self.embed(coordinates)

    def direction(self, coordinates: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self.embed(vector)

    def penalty(self, coordinates: np.ndarray) -> float:
        return self._term.evaluate(self.embed(coordinates))

    def derivatives(
        self, coordinates: np.ndarray, smooth: Evaluation
    ) -> tuple[np.ndarray, Operator]:
        manifold = self.manifold
        slope, curvature = self._term.derivatives(self.embed(coordinates))
        ambient = self.coordinates(smooth.gradient + slope)
        convert = manifold.hessian_conversion(coordinates, ambient)

        def hessian(tangent_vector: np.ndarray) -> np.ndarray:
            vector = self.embed(tangent_vector)
            product = smooth.hessian(vector)
            if curvature is not None:
                product = product + curvature(vector)
            return convert(self.coordinates(product), tangent_vector)

        # Near a solution the normal part is by far the larger, and one projection
        # leaves enough of it to mislead conjugate gradients.
        gradient = manifold.projection(coordinates, ambient)
        return manifold.projection(coordinates, gradient), hessian

    def advance(self, coordinates: np.ndarray, step: np.ndarray) -> np.ndarray:
        # Negative curvature gives steps far longer than the manifold, which the line
        # search would only cut back. The return to the manifold is the costly part
        # of a trial, so it is made once, after clipping.
        longest = _LONGEST_STEP * norm(coordinates)
        return coordinates + longest / max(norm(step), longest) * step

    def clip(self, coordinates: np.ndarray, trial: np.ndarray) -> np.ndarray:
        point, step = self.embed(coordinates), self.embed(trial - coordinates)
        for _ in range(_MAX_TRIES):
            moved = self._term.settle(point, point + step)
            if moved is not None:
                return self.coordinates(moved)
            step = step / 4
        return coordinates

    def pin(
        self, coordinates: np.ndarray, trial: np.ndarray
    ) -> tuple[Structure, np.ndarray] | None:
        # A new face costs a factorisation, and clipping does as well unless the
        # return to the manifold then spoils the step.
        if not self.manifold.is_fragile(coordinates):
            return None
        # Not ``coordinates`` less what crosses: that may be far from any point of
        # the manifold, and the clipped trial is on it.
        clipped = self.embed(self.clip(coordinates, trial))
        if self.coordinates(self._term.free(clipped)).all():
            return None
        face = CurvedSupport(self._term, clipped)
        return face, face.coordinates(clipped)
