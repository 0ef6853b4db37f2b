"""A sparse term together with the constraint of a curved manifold."""

import abc
from typing import Any

import numpy as np

from pymanopt_prox._lazy import lazy
from pymanopt_prox._smooth import Evaluation
from pymanopt_prox.manifolds._on_support import ManifoldOnSupport
from pymanopt_prox.regularizers._base import Regularizer
from pymanopt_prox.regularizers._structure import Operator, Structure

# A start may be this far from the manifold: enough for single precision.
_START_TOLERANCE = 1e-5
_MAX_CLIPS = 5


class Constrained(Regularizer):
    """``term`` plus the indicator of the user's manifold.

    Points have the manifold's shape. The geometry sees each as a matrix whose columns
    are constrained, so a point of a sphere is one column.

    Args:
        term: The user's regularizer.
        shape: The shape of a point.
        columns: The number of constrained columns.
    """

    geometry: type[ManifoldOnSupport]
    constraint: str

    def __init__(self, term: Any, shape: tuple[int, ...], columns: int) -> None:
        self.term = term
        self.shape = shape
        self.columns = columns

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

    def clip(self, point: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """Zero what crosses a kink on the way to ``trial``, ignoring the manifold."""
        return self.term.clip(point, trial)

    def derivatives(self, point: np.ndarray) -> tuple[Any, Operator | None]:
        """Return the term's gradient and Hessian (``None`` if zero) on the support."""
        return self.term.slope(point), None

    def value(self, point: Any) -> float:
        return self.term.value(point)

    def evaluate(self, point: np.ndarray) -> float:
        return self.term.evaluate(point)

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
        return restored

    def generic_point(self) -> np.ndarray:
        """Return the default start: always the same, and without symmetries.

        Coordinate vectors and constant ones are often stationary.
        """
        point = self.restore(np.random.default_rng(0).normal(size=self.shape))
        assert point is not None  # A dense matrix has no zeros to keep.
        return point


class CurvedSupport(Structure):
    """The user's manifold, cut down to the entries of ``point`` not at a kink.

    It is a submanifold of the user's, so the Riemannian derivatives of ``f`` there
    serve as ambient ones. Its parts are lazy, since most prox outputs only serve a
    stopping test.
    """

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

    def clip(self, coordinates: np.ndarray, trial: np.ndarray) -> np.ndarray:
        clipped = self._settle(self.embed(coordinates), self.embed(trial))
        return trial if clipped is None else self.coordinates(clipped)

    def pin(
        self, coordinates: np.ndarray, trial: np.ndarray
    ) -> tuple[Structure, np.ndarray] | None:
        term, point = self._term, self.embed(coordinates)
        free = term.free(term.clip(point, self.embed(trial)))
        if self.coordinates(free).all():
            return None
        restored = term.restore(point * free)
        start = None if restored is None else self._settle(point, restored)
        if start is None:
            return None
        face = CurvedSupport(term, start)
        return face, face.coordinates(start)

    def _settle(self, point: np.ndarray, trial: np.ndarray) -> np.ndarray | None:
        """Zero what has crossed a kink, and return to the manifold.

        The return can itself take small entries across, so it is repeated.
        """
        for _ in range(_MAX_CLIPS):
            clipped = self._term.clip(point, trial)
            if np.array_equal(clipped, trial):
                break
            restored = self._term.restore(clipped)
            if restored is None:
                return None
            trial = restored
        return trial
