"""What a proximal step finds: a manifold on which the regularizer is smooth."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_prox._autodiff import automatic_gradient, automatic_hessian
from pymanopt_prox._smooth import Evaluation, Loss

Operator = Callable[[Any], Any]


class Structure:
    """A Pymanopt manifold, and the formula that ``g`` has on it.

    Args:
        manifold: A manifold whose points are arrays of the problem's shape.
        value: A function that is smooth near the prox output and equals ``g``
            on the manifold.
        gradient: Its Euclidean gradient. By default autograd derives it.
        hessian: ``(point, vector) ->`` its Euclidean Hessian product. By
            default autograd derives it, or differences of ``gradient`` do.

    The stable interface is this constructor, ``manifold``, ``dim``,
    :meth:`coordinates` and :meth:`embed`. The other methods are what the
    built-in structures offer to the optimizers.
    """

    # Whether the prox was kept from finding all of the structure, by a budget.
    provisional = False
    # A damping factor to keep, in place of the adaptive one.
    fixed_damping: float | None = None
    # The largest relative residual at which a Newton system counts as solved.
    max_forcing = 0.5

    def __init__(
        self,
        manifold: Manifold,
        value: Callable[[np.ndarray], float],
        *,
        gradient: Operator | None = None,
        hessian: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> None:
        if not isinstance(manifold, Manifold):
            raise TypeError(f"manifold must be a Pymanopt manifold, got {manifold!r}")
        self.manifold = manifold
        self._value = value
        self._gradient = gradient
        self._hessian = hessian

    def __repr__(self) -> str:
        return f"<Structure of dimension {self.dim}: {self.manifold}>"

    @property
    def dim(self) -> int:
        """The dimension of the manifold."""
        return int(self.manifold.dim)

    def coordinates(self, point: Any) -> Any:
        """Write a point of the problem as a point of :attr:`manifold`."""
        return point

    def embed(self, coordinates: Any) -> Any:
        """Write a point of :attr:`manifold` as a point of the problem."""
        return coordinates

    def for_user(self) -> "Structure":
        """Return the structure that states and results show."""
        return self

    def check_shape(self) -> None:
        """Raise a ``ValueError`` if the manifold does not fit the prox output."""

    # The restriction of F = f + g to the manifold.

    def pull_back(self, loss: Loss) -> Loss:
        """Return ``f`` as a function of :meth:`argument`, cheaper if possible."""
        return loss

    def argument(self, coordinates: Any) -> Any:
        """Return what the pulled-back loss is evaluated at."""
        return coordinates

    def direction(self, coordinates: Any, vector: Any) -> Any:
        """Write a tangent vector as a change of :meth:`argument`."""
        return vector

    def slope(self, coordinates: Any) -> Any:
        """Return the Euclidean gradient of the formula."""
        return (self._gradient or automatic_gradient(self._value))(coordinates)

    def penalty(self, coordinates: Any) -> float:
        """Return ``g``."""
        return float(self._value(coordinates))

    def derivatives(self, coordinates: Any, smooth: Evaluation) -> tuple[Any, Operator]:
        """Return the Riemannian gradient and Hessian of ``F``.

        Args:
            coordinates: A point of the manifold.
            smooth: The pulled-back loss, evaluated there.
        """
        curvature = self._hessian or automatic_hessian(self._value, self._gradient)
        euclidean = smooth.gradient + self.slope(coordinates)
        manifold = self.manifold

        def hessian(vector: np.ndarray) -> np.ndarray:
            product = smooth.hessian(vector) + curvature(coordinates, vector)
            return manifold.euclidean_to_riemannian_hessian(
                coordinates, euclidean, product, vector
            )

        gradient = manifold.euclidean_to_riemannian_gradient(coordinates, euclidean)
        return gradient, hessian

    # What the refinements of the manifold step can use.

    def scales(self, loss: Loss) -> Any:
        """Return the units of a tangent vector, given the pulled-back loss.

        Damping adds a multiple of ``scales ** 2`` to the Hessian. An array is
        only right where scaling its entries keeps a vector tangent.
        """
        return typical_scale(loss.scales)

    def in_units(self, gradient: np.ndarray, scales: Any) -> np.ndarray:
        """Return the Riemannian gradient in the variables ``scales * x``."""
        return gradient / scales

    def damping(self, coordinates: Any, gradient: Any, diagonal: Any) -> Any:
        """Return what multiplies a tangent vector to damp the Hessian."""
        return diagonal

    def preconditioner(
        self, coordinates: Any, smooth: Evaluation, damping: Any, memory: dict[str, Any]
    ) -> Operator | None:
        """Approximate the inverse of ``Hess F + damping``, if that is possible.

        ``memory`` belongs to the run, and its key ``"step"`` holds a dictionary
        that is emptied before each manifold step. An entry ``"factor"`` there
        says that the inverse is exact, and is passed to :meth:`pin_ahead`.
        """
        return None

    def advance(self, coordinates: Any, step: Any) -> Any:
        """Return the trial point for :meth:`clip` and :meth:`pin`.

        It may lie off the manifold, if they return to it.
        """
        return self.manifold.retraction(coordinates, step)

    def clip(self, coordinates: Any, trial: Any) -> Any:
        """Stop the move to ``trial`` at the kinks that it crosses."""
        return trial

    def pin(self, coordinates: Any, trial: Any) -> "tuple[Structure, Any] | None":
        """Fix at its kink whatever crosses one on the way to ``trial``.

        Returns:
            The smaller structure and, in its coordinates, the point to go on
            from; or ``None`` if nothing crosses, or clipping is as good.
        """
        return None

    def pin_ahead(
        self, coordinates: Any, gradient: Any, step: Any, factor: Any
    ) -> "tuple[Structure, Any] | None":
        """As :meth:`pin` for a Newton step; its ``factor`` may show further pins."""
        return self.pin(coordinates, self.advance(coordinates, step))


class Projected:
    """A diagonal, whose product with a tangent vector is made tangent again."""

    def __init__(self, manifold: Manifold, point: np.ndarray, diagonal: np.ndarray):
        self._manifold, self._point, self.diagonal = manifold, point, diagonal

    def __mul__(self, vector: np.ndarray) -> np.ndarray:
        return self._manifold.projection(self._point, self.diagonal * vector)


def typical_scale(scales: Any) -> float:
    """Reduce the scales of a loss to one number: their root mean square."""
    if isinstance(scales, np.ndarray):
        return float(np.sqrt(np.mean(scales**2))) if scales.size else 1.0
    return scales
