"""The structure of a separable term: some entries are free, the rest are fixed."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymanopt_prox._lazy import lazy
from pymanopt_prox._smooth import Evaluation, Loss
from pymanopt_prox.manifolds._flat import Flat
from pymanopt_prox.regularizers._factor import Factor
from pymanopt_prox.regularizers._preconditioner import flat_preconditioner
from pymanopt_prox.regularizers._structure import Operator, Structure

if TYPE_CHECKING:
    from pymanopt_prox.regularizers._separable import Separable

# How many times one factor may pin entries and solve again.
MAX_ROUNDS = 16


class Support(Structure):
    """Euclidean space on the entries of ``point`` that are not at a kink.

    Its parts are lazy, since most prox outputs only serve a stopping test.
    """

    def __init__(self, term: "Separable", point: np.ndarray) -> None:
        self._term = term
        self._point = point

    @lazy
    def indices(self) -> np.ndarray:
        """The flat indices of the free entries."""
        return self._term.free(self._point).reshape(-1).nonzero()[0]

    @lazy
    def manifold(self) -> Any:  # type: ignore[override]
        return Flat(self.indices.size)

    @lazy
    def term(self) -> "Separable":
        """``g`` as a function of the free entries."""
        return self._term.subset(self.indices, self._point.shape)

    @lazy
    def origin(self) -> np.ndarray | None:
        """The fixed entries, or ``None`` if they are all zero."""
        return self._term.fixed_part(self._point, self.indices)

    def coordinates(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(point).reshape(-1)[self.indices]

    def embed(self, coordinates: np.ndarray) -> np.ndarray:
        origin = self.origin
        point = np.zeros(self._point.shape) if origin is None else origin.copy()
        point.reshape(-1)[self.indices] = coordinates
        return point

    def pull_back(self, loss: Loss) -> Loss:
        if self.indices.shape == self._point.shape:
            return loss
        return loss.on_entries(self.indices, self.origin)

    def penalty(self, coordinates: np.ndarray) -> float:
        return self.term.evaluate(coordinates)

    def derivatives(
        self, coordinates: np.ndarray, smooth: Evaluation
    ) -> tuple[np.ndarray, Operator]:
        gradient = smooth.gradient + self.term.slope(coordinates)
        curvature = self.term.curvature(coordinates)
        if curvature is None:
            return gradient, smooth.hessian
        return gradient, lambda vector: smooth.hessian(vector) + curvature * vector

    def scales(self, loss: Loss) -> Any:
        return loss.scales

    def preconditioner(
        self,
        coordinates: np.ndarray,
        smooth: Evaluation,
        damping: Any,
        memory: dict[str, Any],
    ) -> Operator | None:
        curvature = self.term.curvature(coordinates)
        return flat_preconditioner(smooth, damping, memory, self.indices, curvature)

    def clip(self, coordinates: np.ndarray, trial: np.ndarray) -> np.ndarray:
        return self.term.clip(coordinates, trial)

    def pin(
        self, coordinates: np.ndarray, trial: np.ndarray
    ) -> tuple[Structure, np.ndarray] | None:
        clipped = self.clip(coordinates, trial)
        if self.term.free(clipped).all():
            return None
        return self._face(clipped)

    def pin_ahead(
        self,
        coordinates: np.ndarray,
        gradient: np.ndarray,
        step: np.ndarray,
        factor: Factor,
    ) -> tuple[Structure, np.ndarray] | None:
        """Pin and solve again on the quadratic model, until nothing crosses."""
        term, point = self.term, coordinates
        for _ in range(MAX_ROUNDS):
            clipped = term.clip(point, point + step)
            kept = term.free(clipped)[factor.free]
            if kept.all():
                break
            gradient, point = gradient + factor.hessian(clipped - point), clipped
            if not kept.any():
                break
            try:
                factor.keep(kept)
            except np.linalg.LinAlgError:
                break
            step = np.zeros(point.size)
            step[factor.free] = -factor(gradient[factor.free])
        return None if point is coordinates else self._face(point)

    def _face(self, coordinates: np.ndarray) -> tuple[Structure, np.ndarray]:
        point = self.embed(coordinates)
        face = type(self)(self._term, point)
        return face, face.coordinates(point)
