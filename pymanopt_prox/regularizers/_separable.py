"""What all terms of the form ``sum_i phi_i(x_i)`` share."""

import abc
from typing import Any, TypeVar

import numpy as np

from pymanopt_prox._lazy import shallow_copy
from pymanopt_prox._validation import check_broadcast, real_array, weights
from pymanopt_prox.regularizers._base import Regularizer
from pymanopt_prox.regularizers._structure import Structure
from pymanopt_prox.regularizers._support import Support

Term = TypeVar("Term", bound="Separable")


class Separable(Regularizer):
    """A sum of functions of one entry each, by default with a kink at zero.

    A subclass gives :meth:`evaluate`, :meth:`threshold` and :meth:`slope`, and
    gets working sets, steps scaled entry by entry, and :class:`Support`.

    Attributes:
        parameters: The names of the attributes that may have one value for
            each entry.
    """

    parameters: tuple[str, ...] = ("weight",)
    entrywise = True
    has_working_set = True

    @abc.abstractmethod
    def evaluate(self, point: np.ndarray) -> float:
        """Return ``g`` at a clean array."""

    @abc.abstractmethod
    def threshold(self, point: np.ndarray, step_size: Any) -> np.ndarray:
        """Return the prox as a new array; each entry may have its own step."""

    @abc.abstractmethod
    def slope(self, point: np.ndarray) -> Any:
        """Return the gradient at a point whose entries are all free."""

    def curvature(self, point: np.ndarray) -> Any:
        """Return the Hessian's diagonal there, or ``None`` for zero."""
        return None

    def free(self, point: np.ndarray) -> np.ndarray:
        """Mark the entries that are not at a kink."""
        return point != 0

    def clip(self, point: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """Put at its kink each entry that crosses one on the way to ``trial``."""
        return np.where((point > 0) == (trial > 0), trial, 0.0)

    def fixed_part(self, point: np.ndarray, indices: np.ndarray) -> np.ndarray | None:
        """Return ``point`` with zeros at ``indices``; ``None`` if kinks are zeros."""
        return None

    def subset(self: Term, indices: np.ndarray, shape: tuple[int, ...]) -> Term:
        """Return the term on some entries of a point of this shape."""
        part = shallow_copy(self)
        for name in self.parameters:
            values = getattr(self, name)
            if isinstance(values, np.ndarray):
                flat = np.broadcast_to(values, shape).reshape(-1)
                setattr(part, name, flat[indices])
        return part

    def value(self, point: Any) -> float:
        return self.evaluate(self._clean(point))

    def prox(self, point: Any, step_size: Any) -> tuple[np.ndarray, Structure]:
        step_size = weights("step_size", step_size)
        if np.max(step_size) >= self.max_step_size:
            raise ValueError(f"step_size must be below {self.max_step_size}")
        result = self.threshold(self._clean(point), step_size)
        return result, self.structure_at(result.copy())

    def forward_backward(
        self, point: np.ndarray, gradient: np.ndarray, step_size: Any
    ) -> tuple[np.ndarray, Structure]:
        result = self.threshold(point - step_size * gradient, step_size)
        return result, self.structure_at(result)

    def _clean(self, point: Any) -> np.ndarray:
        point = real_array("point", point, finite=False)
        self.check_shape(point.shape)
        return point

    def check_shape(self, shape: tuple[int, ...]) -> None:
        for name in self.parameters:
            check_broadcast(name, getattr(self, name), shape)

    def structure_at(self, point: np.ndarray) -> Structure:
        return Support(self, point)

    def step_scales(self, scales: Any) -> Any:
        return scales

    def working_set(
        self, point: np.ndarray, violations: np.ndarray, admit: Any
    ) -> tuple[np.ndarray, Regularizer]:
        indices = admit(self.free(point).reshape(-1), violations.reshape(-1))
        return indices, self.subset(indices, point.shape)

    def scaled(self, factor: float) -> Regularizer:
        if "weight" not in self.parameters:
            return super().scaled(factor)
        term: Any = shallow_copy(self)
        term.weight = factor * term.weight
        return term
