"""The form that every smooth part takes: ``f(x) = h(A x)``.

``A`` is a linear :class:`Design` and ``h`` the *outer* function. For a linear
model they are the data matrix and the fit to the targets; for a user's problem,
the identity and the user's cost. Restricting ``f`` to a support changes ``A``
alone, so a restricted loss shares its outer evaluations with the full one.
"""

import abc
import math
from typing import Any

import numpy as np

from pymanopt_prox._lazy import lazy, shallow_copy
from pymanopt_prox._linalg import EPSILON
from pymanopt_prox._validation import real_array


class Design(abc.ABC):
    """A linear map from points to the arguments of the outer function.

    Attributes:
        shape: The shape of a point.
        product_time: Rough nanoseconds for ``apply`` and ``adjoint`` together.
            Times are only compared with each other, to choose a preconditioner.
    """

    shape: tuple[int, ...]
    product_time: float = 0.0

    @abc.abstractmethod
    def apply(self, point: Any) -> np.ndarray:
        """Return ``A x``."""

    @abc.abstractmethod
    def adjoint(self, vector: np.ndarray) -> Any:
        """Return ``A' r``, which has the shape of a point."""

    def columns(self, indices: np.ndarray) -> "Design":
        """Return the map of the entries at these sorted flat indices."""
        return Selection(self, indices)

    def times(self, basis: Any) -> "Design":
        """Return the map ``z -> A (basis @ z)``."""
        return Product(self, basis)

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray | None:
        """Return the diagonal of :meth:`gram`, if the mean weight is a poor guide."""
        return None

    def gram_time(self) -> float:
        """Rough nanoseconds for :meth:`gram`; infinite if it is not offered."""
        return math.inf

    def gram(self, weights: Any) -> np.ndarray:
        """Return ``A' diag(weights) A`` as a new array."""
        raise NotImplementedError


class Selection(Design):
    """Some columns of a design, without a copy: the other entries are zero."""

    def __init__(self, parent: Design, indices: np.ndarray) -> None:
        self._parent = parent
        self._indices = indices
        self.shape = indices.shape
        self.product_time = parent.product_time

    def apply(self, point: np.ndarray) -> np.ndarray:
        full = np.zeros(self._parent.shape)
        full.reshape(-1)[self._indices] = point
        return self._parent.apply(full)

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        return self._parent.adjoint(vector).reshape(-1)[self._indices]

    def columns(self, indices: np.ndarray) -> Design:
        return self._parent.columns(self._indices[indices])

    def gram_diagonal(self, weights: np.ndarray) -> np.ndarray | None:
        diagonal = self._parent.gram_diagonal(weights)
        return None if diagonal is None else diagonal[self._indices]

    def gram_time(self) -> float:
        return self._parent.gram_time()

    def gram(self, weights: Any) -> np.ndarray:
        return self._parent.gram(weights)[self._indices][:, self._indices]


class Product(Design):
    """A design times a basis ``B``, dense or sparse, for points ``B z``."""

    def __init__(self, parent: Design, basis: Any) -> None:
        self._parent = parent
        self._basis = basis
        self._transpose = basis.T
        self.shape = basis.shape[1:]
        self.product_time = parent.product_time

    def apply(self, point: np.ndarray) -> np.ndarray:
        return self._parent.apply((self._basis @ point).reshape(self._parent.shape))

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        return self._transpose @ self._parent.adjoint(vector).reshape(-1)


class Outer(abc.ABC):
    """The outer function ``h`` at one argument; parts are computed on demand."""

    argument: np.ndarray
    value: Any
    gradient: Any
    # The relative rounding error of the value.
    precision = EPSILON
    # What a user's function raised here, which puts the argument outside the domain.
    failure: Exception | None = None

    @abc.abstractmethod
    def hessian(self, vector: np.ndarray) -> np.ndarray:
        """Apply the Hessian of ``h`` at ``z``."""

    def gram(self, design: Design) -> np.ndarray:
        """Return ``A' Hess h(z) A``, for a design that offers its Gram matrix."""
        raise NotImplementedError

    def gram_diagonal(self, design: Design) -> np.ndarray | None:
        """Return the diagonal of :meth:`gram`, if it is worth computing."""
        return None

    @property
    def relative_curvature(self) -> float | None:
        """The Hessian's diagonal over ``Loss.scales ** 2``, roughly; or unknown."""
        return None


class Loss(abc.ABC):
    """A smooth function ``f(x) = h(A x + offset)``.

    Attributes:
        manifold: The Pymanopt manifold of the points.
        design: The linear map ``A``.
        scales: For each entry of a point, the square root of the typical
            curvature of ``f`` along it; a single number if they are not known
            to differ.
        bounded_below: Whether the loss is known to be, on its manifold.
        convex: Whether it is known to be.
        smoothing: The width over which it rounds off a kink; see :meth:`stages`.
    """

    manifold: Any
    design: Design
    scales: Any = 1.0
    bounded_below = True
    convex = True
    smoothing = 0.0
    offset: np.ndarray | None = None

    @abc.abstractmethod
    def outer(self, argument: np.ndarray) -> Outer:
        """Evaluate ``h``."""

    @abc.abstractmethod
    def gradient_terms(self, evaluation: "Evaluation") -> Any:
        """Return the size of the terms that cancel in the gradient, or in each entry.

        Rounding errors in the gradient are proportional to it, and it is the
        yardstick for stationarity where the gradient itself vanishes. It is in
        the units of ``gradient / scales``.
        """

    @abc.abstractmethod
    def curvature(self, evaluation: "Evaluation") -> float:
        """Estimate the curvature near a point, relative to ``scales ** 2``."""

    def hessian_diagonal(self, evaluation: "Evaluation") -> Any:
        """Estimate the Hessian's diagonal: a number, or an array like a point."""
        relative = evaluation.outer.relative_curvature
        relative = self.curvature(evaluation) if relative is None else relative
        return relative * self.scales**2

    def gradient_is_wrong(self, evaluation: "Evaluation") -> tuple[bool, int]:
        """Tell whether the gradient contradicts the values, and how many it took."""
        return False, 0

    def precision_near(self, evaluation: "Evaluation") -> float:
        """Return the epsilon of the arithmetic inside ``f``, float32's or float64's."""
        return EPSILON

    def cancellation(self, evaluation: "Evaluation", size: float) -> float:
        """Return the size of what cancels in the value, at a point of this norm."""
        return size * size

    def lower_bound(self, evaluation: "Evaluation", regularizer: Any) -> float:
        """Return a value below which ``F`` cannot go, from a dual point near here."""
        return -math.inf

    def saturation(self, evaluation: "Evaluation") -> float:
        """Return how near a row is to a limit that it can approach for ever."""
        return math.inf

    def recedes(self, start: "Evaluation", end: "Evaluation") -> bool:
        """Tell whether ``f`` falls for ever along the line through two points."""
        return False

    def stages(self, evaluation: "Evaluation") -> "list[Loss]":
        """Return smoother losses to pass through from this start, the first last."""
        return []

    def with_units(self, evaluation: "Evaluation", hessian: Any) -> "Loss":
        """Return the loss with scales measured by ``hessian``, if its own are off."""
        return self

    def for_term(self, regularizer: Any) -> "Loss":
        """Return the loss in the form that suits this regularizer's points."""
        return self

    def default_point(self) -> Any:
        """Return the origin."""
        return np.zeros(self.design.shape)

    def as_point(self, name: str, value: Any) -> Any:
        """Return a clean private copy of a user's point."""
        point = np.array(real_array(name, value), order="C")
        if point.shape != self.design.shape:
            raise ValueError(
                f"{name} has shape {point.shape}, but the problem's points have "
                f"shape {self.design.shape}"
            )
        return point

    def at(self, point: Any, outer: Outer | None = None) -> "Evaluation":
        """Evaluate ``f``; ``outer`` spares ``A x`` and ``h`` if they are known."""
        if outer is None:
            argument = self.design.apply(point)
            if self.offset is not None:
                argument = argument + self.offset
            outer = self.outer(argument)
        return Evaluation(self, point, outer)

    def restricted(self, design: Design, scales: Any, origin: Any = None) -> "Loss":
        """Return ``z -> f(origin + B z)``, given the design ``A B``."""
        loss = shallow_copy(self)
        loss.design, loss.scales = design, scales
        if origin is not None:
            shift = self.design.apply(origin)
            loss.offset = shift if self.offset is None else shift + self.offset
        return loss

    def on_entries(self, indices: np.ndarray, origin: Any = None) -> "Loss":
        """Return ``f`` as a function of some entries; ``origin`` holds the rest."""
        scales = self.scales
        if isinstance(scales, np.ndarray):
            scales = scales.reshape(-1)[indices]
        return self.restricted(self.design.columns(indices), scales, origin)

    def on_basis(self, basis: Any, origin: Any = None) -> "Loss":
        """Return ``z -> f(origin + basis @ z)``; ``basis`` has orthogonal columns."""
        flat = np.broadcast_to(self.scales, self.design.shape).reshape(-1)
        scales = np.sqrt((basis * basis).T @ flat**2)
        return self.restricted(self.design.times(basis), scales, origin)


class Evaluation:
    """A loss at one point: its value, gradient and Hessian, on demand."""

    def __init__(self, loss: Loss, point: Any, outer: Outer) -> None:
        self.loss = loss
        self.point = point
        self.outer = outer

    @property
    def value(self) -> float:
        return self.outer.value

    @lazy
    def gradient(self) -> Any:
        return self.loss.design.adjoint(self.outer.gradient)

    def hessian(self, vector: Any) -> Any:
        design = self.loss.design
        return design.adjoint(self.outer.hessian(design.apply(vector)))
