"""The interface of a nonsmooth term."""

import abc
import math
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_prox.regularizers._own_piece import OwnPiece, borrowed
from pymanopt_prox.regularizers._structure import Structure, typical_scale


class Regularizer(abc.ABC):
    """A nonsmooth term ``g``. Subclass it to add your own.

    The stable interface is :meth:`value`, :meth:`prox` and ``max_step_size``.
    The other members are what the built-in terms offer to the optimizers.

    Attributes:
        max_step_size: The prox is only asked for with steps below this bound.
    """

    max_step_size: float = math.inf
    convex = False
    # Whether forward_backward is only a model step, so that F must be watched.
    inexact = False
    # Whether AlternatingNewton should come down to the weight from larger ones.
    continuation = False
    # Whether it takes factored matrices as points.
    factored = False
    # A slope of g that no point escapes; a curved manifold's constraint balances it.
    least_slope = 0.0
    # Whether each entry of the gradient is balanced on its own, as by a bound.
    entrywise = False
    # Whether working_set is implemented.
    has_working_set = False

    @abc.abstractmethod
    def value(self, point: Any) -> float:
        """Return ``g(point)``, which is infinite outside a constraint set."""

    @abc.abstractmethod
    def prox(self, point: Any, step_size: Any) -> Any:
        """Minimise ``g(x) + ||x - point||^2 / (2 step_size)``.

        Returns:
            The minimiser and the :class:`Structure` that it lies on. A plain
            Pymanopt manifold stands for ``Structure(manifold, self.value)``.
            The minimiser alone is enough for the first-order optimizers.
        """

    def evaluate(self, point: Any) -> float:
        """Return :meth:`value` at a point that needs no checking."""
        return float(self.value(point))

    def forward_backward(
        self, point: Any, gradient: Any, step_size: Any
    ) -> tuple[Any, Structure | None]:
        """Take a proximal gradient step, and return the point and its structure."""
        output = self.prox(point - step_size * gradient, step_size)
        result, found = output if isinstance(output, tuple) else (output, None)
        if isinstance(found, Manifold):
            found = Structure(found, self.value)
        if not isinstance(found, Structure | None) or np.shape(result) != point.shape:
            raise ValueError(
                f"{type(self).__name__}.prox must return an array of shape "
                f"{point.shape}, alone or with a Structure or a Pymanopt manifold"
            )
        # A copy, since the user's function may reuse its buffer.
        result = np.array(result, dtype=float, order="C")
        if found is None:
            return result, None
        embed = type(found).embed
        if embed is not Structure.embed and embed.__module__.startswith(__package__):
            return result, borrowed(self, found)

        def subgradient() -> np.ndarray:
            return (point - result) / step_size - gradient

        return result, OwnPiece(self, found, result, subgradient)

    def unpenalised(self) -> tuple[Any, Any, Any]:
        """Return a mask of the entries that can grow at no cost, and their bounds."""
        return False, -math.inf, math.inf

    def check_shape(self, shape: tuple[int, ...]) -> None:  # noqa: B027
        """Raise a ``ValueError`` if the term cannot take points of this shape."""

    def start(self) -> "Regularizer":
        """Return the term for one run: a copy, if it keeps warm starts."""
        return self

    def initial_point(self, point: Any, given: bool) -> Any:
        """Adjust the start, which is the user's if ``given`` and else the origin."""
        return point

    def certify(self, point: Any, gradient: Any, step_size: Any) -> bool:
        """Confirm that the last step was exact, before convergence is reported."""
        return True

    def structure_at(self, point: Any) -> Structure | None:
        """Return the structure of a point, if the point alone tells it."""
        return None

    def step_scales(self, scales: Any) -> Any:
        """Coarsen a loss's scales until the prox can take ``step / scales ** 2``."""
        return typical_scale(scales)

    def working_set(
        self, point: np.ndarray, violations: np.ndarray, admit: Any
    ) -> "tuple[np.ndarray, Regularizer]":
        """Choose the entries that the next iteration may change.

        Args:
            point: The current point.
            violations: How far a full proximal step moves each entry.
            admit: ``admit(free, scores)`` gives the sorted indices of the units
                (entries, groups) that are free or among the worst violators.

        Returns:
            Sorted flat indices and ``g`` as a function of those entries, which
            must equal ``g`` itself.
        """
        raise NotImplementedError

    def narrowed(self, point: Any, found: Any) -> "Regularizer | None":
        """Return ``g`` with a limit on what the next step adds to the structure.

        This is the working set of a term whose violators are not entries. ``found``
        is the structure that a full step from ``point`` finds, and ``None`` accepts it.
        """
        return None

    def scaled(self, factor: float) -> "Regularizer":
        """Return the term with its weight multiplied by ``factor``."""
        raise TypeError(f"{type(self).__name__} has no weight to scale")

    def dual_norm(self, gradient: Any) -> float:
        """Return the least factor on the weight that makes the origin stationary.

        ``gradient`` is that of ``f`` at the origin. For a norm this is the
        dual norm of ``-gradient``.
        """
        raise TypeError(f"{type(self).__name__} has no largest useful weight")

    def conjugate(self, gradient: Any) -> tuple[float, float]:
        """Return ``c`` in [0, 1] and a finite value ``g*(-c gradient)``."""
        if not self.convex:
            raise TypeError(f"{type(self).__name__} has no duality gap")
        return 1 / max(1.0, self.dual_norm(gradient)), 0.0
