"""What the built-in terms share, and how any regularizer becomes a term."""

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_prox._core import validation
from pymanopt_prox._core.regularizer import Regularizer, Structure
from pymanopt_prox._core.stored import arguments
from pymanopt_prox._core.term import EntrywiseSteps, Term
from pymanopt_prox._linalg.types import Array
from pymanopt_prox.regularizers._own import OwnTerm


class BuiltIn(Regularizer, Term[Array]):
    """A term with the public ``value`` and ``prox``, which check their arguments.

    A subclass gives ``evaluate``, ``forward_backward`` and any abilities. It keeps
    its constructor's arguments as attributes, and is decorated with ``stored``.
    """

    def value(self, point: ArrayLike) -> float:
        term = as_term(self)
        return term.evaluate(_checked(term, point))

    def prox(self, point: ArrayLike, step_size: ArrayLike) -> tuple[Array, Structure]:
        term = as_term(self)
        entrywise = isinstance(term, EntrywiseSteps) and term.separable
        check = validation.weights if entrywise else validation.scalar
        steps = check("step_size", step_size)
        if np.max(steps) >= term.max_step_size:
            raise ValueError(f"step_size must be below {term.max_step_size}")
        point = _checked(term, point)
        result, piece = term.forward_backward(point, np.zeros(point.shape), steps)
        assert piece is not None
        return result.copy(), piece  # The piece may hold on to its point.


def _checked(term: Term, point: ArrayLike) -> Array:
    array = validation.real_array("point", point, finite=False)
    term.check_shape(array.shape)
    return array


def built_in_class(regularizer: Regularizer) -> type | None:
    """Return the built-in term that this is, or is derived from."""
    for kind in type(regularizer).__mro__:
        if kind.__module__.startswith("pymanopt_prox."):
            break
    return None if kind is Regularizer else kind


def as_term(regularizer: Regularizer) -> Term[Array]:
    """Return the term for the optimizers, on which a user has defined nothing."""
    kind = built_in_class(regularizer)
    if kind is None:
        return OwnTerm(regularizer)
    if kind is type(regularizer) and isinstance(regularizer, Term):
        return regularizer
    term: Term[Array] = kind(**arguments(regularizer, kind))
    term.max_step_size = min(term.max_step_size, regularizer.max_step_size)
    return term
