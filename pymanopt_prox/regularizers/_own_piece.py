"""The structure that a user's prox found, with kinks that the prox itself locates."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from pymanopt_prox._lazy import lazy, shallow_copy
from pymanopt_prox._linalg import inner, magnitude
from pymanopt_prox._smooth import Evaluation, Loss
from pymanopt_prox.regularizers._structure import Operator, Projected, Structure

if TYPE_CHECKING:
    from pymanopt_prox.regularizers._base import Regularizer

# A value that differs from the formula by more than this, relatively, is off the piece.
AGREEMENT = 1e-12
# The prox that returns to the piece is tried with this many ever longer steps.
RETURN_TRIES, RETURN_GROWTH = 4, 100.0


class OwnPiece(Structure):
    """A user's :class:`Structure`, whose formula holds only on a piece of its manifold.

    Costs come from the term's real value, and derivatives from the formula. A prox
    step yields a subgradient ``n``, and the piece is where ``g`` has that one. So a
    long step ``prox(y + t n, t)`` takes ``y`` back to it, and names the face reached.

    Args:
        term: The user's term.
        given: What its prox returned.
        point: The prox output.
        subgradient: Returns the prox's input less its output, over the step.
    """

    def __init__(
        self,
        term: "Regularizer",
        given: Structure,
        point: np.ndarray,
        subgradient: Callable[[], np.ndarray],
    ) -> None:
        super().__init__(
            given.manifold,
            given._value,
            gradient=given._gradient,
            hessian=given._hessian,
        )
        self._term, self._given = term, given
        self._point, self._subgradient = point, subgradient

    def for_user(self) -> Structure:
        return self._given

    def check_shape(self) -> None:
        """Raise a ``ValueError`` unless the manifold's points are the problem's."""
        try:
            shape = getattr(self.manifold.zero_vector(self._point), "shape", None)
        except NotImplementedError:
            return
        except (AttributeError, IndexError, TypeError, ValueError):
            shape = None
        if shape != self._point.shape:
            raise ValueError(
                f"{type(self._term).__name__}.prox returned the {self.manifold}, whose "
                f"points are not arrays of the problem's shape {self._point.shape}; a "
                "manifold for some of the entries must hold the others in place"
            )

    def penalty(self, coordinates: np.ndarray) -> float:
        return self._term.evaluate(coordinates)

    def scales(self, loss: Loss) -> Any:
        return loss.scales

    def damping(self, coordinates: np.ndarray, gradient: Any, diagonal: Any) -> Any:
        if np.ndim(diagonal) == 0:
            return diagonal
        return Projected(self.manifold, coordinates, diagonal)

    def preconditioner(
        self, coordinates: Any, smooth: Evaluation, damping: Any, memory: dict[str, Any]
    ) -> Operator | None:
        scales = smooth.loss.scales
        if np.ndim(scales) == 0:
            return None
        # The term's own curvature is about its slope over the size of the point.
        squares = inner(coordinates, coordinates)
        bending = abs(inner(smooth.gradient, coordinates)) / squares if squares else 0.0
        return Projected(self.manifold, coordinates, 1 / (scales**2 + bending)).__mul__

    def clip(self, coordinates: np.ndarray, trial: np.ndarray) -> np.ndarray:
        returned = self._return(coordinates, trial)
        return trial if returned is None else returned[1]

    def pin(
        self, coordinates: np.ndarray, trial: np.ndarray
    ) -> tuple[Structure, np.ndarray] | None:
        returned = self._return(coordinates, trial)
        return returned if returned and returned[0].dim < self.dim else None

    @lazy
    def _normal(self) -> np.ndarray:
        """The part of the subgradient that the formula does not account for."""
        return self._subgradient() - self.slope(self._point)

    def _holds_at(self, point: np.ndarray) -> bool:
        value, formula = self._term.evaluate(point), float(self._value(point))
        return abs(value - formula) <= AGREEMENT * abs(formula)

    def _return(
        self, coordinates: np.ndarray, trial: np.ndarray
    ) -> tuple[Structure, np.ndarray] | None:
        """Return the face and the point nearest to ``trial``, if it left the piece."""
        if not np.isfinite(trial).all() or self._holds_at(trial):
            return None
        subgradient = self._normal + self.slope(trial)
        pull, found = magnitude(subgradient), None
        if not np.isfinite(pull):
            return None
        step = magnitude(trial - coordinates) / pull if pull else 1.0
        for _ in range(RETURN_TRIES):
            step = min(step, 0.9 * self._term.max_step_size)
            point, face = self._term.forward_backward(trial, -subgradient, step)
            if face is None or not np.isfinite(point).all():
                break
            found = face, point
            if self._holds_at(point):
                break
            step *= RETURN_GROWTH
        return found


def borrowed(term: "Regularizer", given: Structure) -> Structure:
    """Return a built-in term's structure, valued by the user's term that gave it."""
    piece: Any = shallow_copy(given)
    piece.penalty = lambda coordinates: term.evaluate(given.embed(coordinates))
    piece.for_user = lambda: given
    # Its faces would have the built-in term's values.
    piece.pin = piece.pin_ahead = lambda *arguments: None
    return piece
