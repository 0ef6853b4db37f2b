"""Total variation, and the signals that are constant on given pieces."""

from typing import Any

import numpy as np
import scipy.sparse

from pymanopt_prox._lazy import lazy
from pymanopt_prox._smooth import Evaluation, Loss
from pymanopt_prox._validation import real_array, scalar
from pymanopt_prox.manifolds._flat import Flat
from pymanopt_prox.regularizers._base import Regularizer
from pymanopt_prox.regularizers._preconditioner import flat_preconditioner
from pymanopt_prox.regularizers._structure import Operator, Structure
from pymanopt_prox.regularizers._total_variation_prox import denoise


class TotalVariation(Regularizer):
    """``g(x) = weight * sum_i |x[i+1] - x[i]|``, for vectors.

    Its structure is the constant pieces, with one coordinate for each level.

    Args:
        weight: A non-negative number.
    """

    convex = True

    def __init__(self, weight: float) -> None:
        self.weight = scalar("weight", weight)

    def evaluate(self, point: np.ndarray) -> float:
        return self.weight * float(np.abs(point[1:] - point[:-1]).sum())

    def value(self, point: Any) -> float:
        return self.evaluate(self._clean(point))

    def prox(self, point: Any, step_size: Any) -> tuple[np.ndarray, Structure]:
        point = self._clean(point)
        step_size = scalar("step_size", step_size, positive=True)
        return self.forward_backward(point, np.zeros(point.shape), step_size)

    def forward_backward(
        self, point: np.ndarray, gradient: np.ndarray, step_size: Any
    ) -> tuple[np.ndarray, Structure]:
        shortest = float(np.min(step_size))
        masses = np.ones(point.size) * (shortest / step_size)
        result = denoise(point - step_size * gradient, masses, shortest * self.weight)
        return result, self._pieces(result, masses)

    def step_scales(self, scales: Any) -> Any:
        return scales

    def _clean(self, point: Any) -> np.ndarray:
        point = real_array("point", point)
        self.check_shape(point.shape)
        return point

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 1 or shape == (0,):
            raise ValueError(
                f"TotalVariation needs a vector, but the point has shape {shape}"
            )

    def structure_at(self, point: np.ndarray) -> Structure:
        return self._pieces(point, np.ones(point.size))

    def _pieces(self, point: np.ndarray, masses: np.ndarray) -> Structure:
        jumps = (point[1:] != point[:-1]) | (self.weight == 0)
        return Pieces(self, _starts(jumps), masses)

    def scaled(self, factor: float) -> "TotalVariation":
        return TotalVariation(factor * self.weight)

    def conjugate(self, gradient: np.ndarray) -> tuple[float, float]:
        raise TypeError("TotalVariation has no duality gap")


class Pieces(Structure):
    """The vectors that change only at the indices ``starts``.

    Pieces merge at the mean of their entries, weighted by ``masses``, so that
    those to which the loss is most sensitive move least.
    """

    def __init__(
        self, term: TotalVariation, starts: np.ndarray, masses: np.ndarray
    ) -> None:
        self._term = term
        self._masses = masses
        self._size = masses.size
        self.starts = starts

    @lazy
    def manifold(self) -> Any:  # type: ignore[override]
        return Flat(self.starts.size)

    @lazy
    def _bounds(self) -> np.ndarray:
        return np.append(self.starts, self._size)

    def coordinates(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(point)[self.starts]

    def embed(self, coordinates: np.ndarray) -> np.ndarray:
        return np.repeat(coordinates, np.diff(self._bounds))

    def pull_back(self, loss: Loss) -> Loss:
        entries = np.ones(self._size), np.arange(self._size), self._bounds
        return loss.on_basis(scipy.sparse.csc_array(entries, (self._size, self.dim)))

    def penalty(self, coordinates: np.ndarray) -> float:
        return self._term.evaluate(coordinates)

    def derivatives(
        self, coordinates: np.ndarray, smooth: Evaluation
    ) -> tuple[np.ndarray, Operator]:
        pulls = self._term.weight * np.sign(np.diff(coordinates))
        gradient = smooth.gradient.copy()
        gradient[1:] += pulls
        gradient[:-1] -= pulls
        return gradient, smooth.hessian

    def scales(self, loss: Loss) -> Any:
        return loss.scales

    def preconditioner(
        self,
        coordinates: np.ndarray,
        smooth: Evaluation,
        damping: Any,
        memory: dict[str, Any],
    ) -> Operator | None:
        return flat_preconditioner(smooth, damping, memory)

    def clip(self, coordinates: np.ndarray, trial: np.ndarray) -> np.ndarray:
        firsts = self._survivors(coordinates, trial)
        if firsts.size == trial.size:
            return trial
        return np.repeat(self._merge(trial, firsts), np.diff(firsts, append=trial.size))

    def pin(
        self, coordinates: np.ndarray, trial: np.ndarray
    ) -> tuple[Structure, np.ndarray] | None:
        firsts = self._survivors(coordinates, trial)
        if firsts.size == trial.size:
            return None
        face = Pieces(self._term, self.starts[firsts], self._masses)
        return face, self._merge(coordinates, firsts)

    def _survivors(self, coordinates: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """Return the first piece, and those whose jump keeps its sign at ``trial``."""
        kept = np.sign(np.diff(coordinates)) * np.diff(trial) > 0
        return _starts(kept | (self._term.weight == 0))

    def _merge(self, levels: np.ndarray, firsts: np.ndarray) -> np.ndarray:
        """Return the mean of the entries from each of the pieces ``firsts`` on."""
        masses = np.add.reduceat(self._masses, self.starts)
        sums = np.add.reduceat(masses * levels, firsts)
        return sums / np.add.reduceat(masses, firsts)


def _starts(jumps: np.ndarray) -> np.ndarray:
    return np.concatenate(([True], jumps)).nonzero()[0]
