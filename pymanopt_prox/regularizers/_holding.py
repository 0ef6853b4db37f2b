"""Separable terms in which an infinite weight holds its entries at zero."""

import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_prox._lazy import shallow_copy
from pymanopt_prox._validation import weights
from pymanopt_prox.regularizers._separable import Separable

Term = TypeVar("Term", bound="Holding")


class Holding(Separable):
    """A term whose parameters are weights, which may be infinite.

    The formulas would multiply such a weight by zero. So while ``holds`` is true,
    a method hands over to :meth:`finite`, with zeros in the held entries. Other
    terms pay for the test of that flag alone.
    """

    holds = False

    def _set_weights(self, **values: ArrayLike) -> None:
        for name, value in values.items():
            setattr(self, name, weights(name, value, infinite=True))
        self._note_holds()

    def _note_holds(self) -> None:
        self.holds = any(np.isinf(w).any() for w in self._weights().values())

    def _weights(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.parameters}

    def held(self, shape: tuple[int, ...]) -> np.ndarray:
        """Mark the entries of a point of this shape that must be zero."""
        held = np.zeros(shape, dtype=bool)
        for weight in self._weights().values():
            held |= np.isinf(weight)
        return held

    def finite(self: Term) -> Term:
        """Return the term with 1 for each infinite weight.

        It equals this one wherever the held entries are zero.
        """
        term = shallow_copy(self)
        for name, weight in self._weights().items():
            setattr(term, name, _replace(weight, np.isinf(weight), 1.0))
        term.holds = False
        return term

    def _zeroed(self, array: np.ndarray) -> np.ndarray:
        return np.where(self.held(array.shape), 0.0, array)

    def _holding_value(self, point: np.ndarray) -> float:
        if point[self.held(point.shape)].any():
            return math.inf
        return self.finite().evaluate(point)

    def _holding_threshold(self, point: np.ndarray, step_size: Any) -> np.ndarray:
        return self.finite().threshold(self._zeroed(point), step_size)

    def subset(self: Term, indices: np.ndarray, shape: tuple[int, ...]) -> Term:
        part = super().subset(indices, shape)
        return part._narrowed_to(indices) if self.holds else part

    def _narrowed_to(self: Term, indices: np.ndarray) -> Term:
        """Finish a subset; a support has no held entry, so it needs no detours."""
        self._note_holds()
        return self if indices.size else self.finite()

    def scaled(self: Term, factor: float) -> Term:
        """Scale the weights; those that are zero or infinite stay so."""
        term = shallow_copy(self)
        term._set_weights(**{k: _times(w, factor) for k, w in self._weights().items()})
        return term


def _replace(weight: Any, where: Any, value: Any) -> Any:
    result = np.where(where, value, weight)
    return result if result.ndim else float(result)


def _times(weight: Any, factor: float) -> Any:
    fixed = (weight == 0) | np.isinf(weight)
    return _replace(factor * _replace(weight, fixed, 1.0), fixed, weight)
