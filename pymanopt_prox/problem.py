"""The composite problem, and its restriction to a structure."""

from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean

from pymanopt_prox._objective import Budget, Objective
from pymanopt_prox._restriction import Restriction
from pymanopt_prox._smooth import Loss
from pymanopt_prox.losses._user import UserLoss
from pymanopt_prox.manifolds._repaired import own_geometry
from pymanopt_prox.regularizers._base import Regularizer
from pymanopt_prox.regularizers._curved import constrain
from pymanopt_prox.regularizers._curved_base import Constrained, CurvedSupport
from pymanopt_prox.regularizers._structure import Structure

__all__ = ["CompositeProblem"]


class CompositeProblem:
    """Minimise ``F = f + g``, with ``f`` smooth and ``g`` nonsmooth.

    Args:
        smooth: ``f``: a loss from :mod:`pymanopt_prox.losses`, or any
            ``pymanopt.Problem`` on ``Euclidean``, ``Sphere``, ``Oblique`` or
            ``Stiefel``. Without a Hessian, finite differences stand in.
        regularizer: ``g``, from :mod:`pymanopt_prox.regularizers`.
    """

    def __init__(self, smooth: pymanopt.Problem | Loss, regularizer: Regularizer):
        if not isinstance(smooth, pymanopt.Problem | Loss):
            raise TypeError(
                "smooth must be a pymanopt.Problem or one of pymanopt_prox.losses, "
                f"got {type(smooth).__name__}"
            )
        if not isinstance(regularizer, Regularizer):
            raise TypeError(
                "regularizer must be an instance of a Regularizer subclass, got "
                f"{regularizer!r}"
            )
        _refuse_overrides(regularizer)
        if method := own_geometry(smooth.manifold):
            raise ValueError(
                f"the manifold of smooth, a {type(smooth.manifold).__name__}, has its "
                f"own metric or geometry (see its {method}), but a prox is taken in "
                "the Euclidean metric; write smooth on the stock manifold"
            )
        self._smooth = smooth
        self._regularizer = regularizer
        # The term includes the constraint of a curved manifold.
        self._term = regularizer
        if not isinstance(smooth.manifold, Euclidean):
            self._term = constrain(regularizer, smooth.manifold)
        loss = smooth if isinstance(smooth, Loss) else UserLoss(smooth)
        self._loss = loss.for_term(self._term)
        self._term.check_shape(self._loss.design.shape)

    @property
    def smooth(self) -> Any:
        """The smooth part ``f``."""
        return self._smooth

    @property
    def regularizer(self) -> Regularizer:
        """The nonsmooth part ``g``."""
        return self._regularizer

    def cost(self, point: Any) -> float:
        """Return ``F(point)``."""
        point = self._loss.as_point("point", point)
        with np.errstate(over="ignore", under="ignore"):
            smooth = self._loss.at(point)
            value = smooth.value
            if smooth.outer.failure is not None:
                raise smooth.outer.failure
            return value + self._regularizer.evaluate(point)

    def restrict(self, structure: Structure) -> pymanopt.Problem:
        """Return ``F`` on ``structure.manifold``, with gradient and Hessian.

        ``structure`` comes from the regularizer's prox or from a result. Its
        ``coordinates`` and ``embed`` convert points between the two problems.
        """
        if not isinstance(structure, Structure):
            raise TypeError(f"structure must be a Structure, got {structure!r}")
        if isinstance(self._term, Constrained) != isinstance(structure, CurvedSupport):
            raise ValueError(
                f"structure does not lie in the {self._smooth.manifold}; take it from "
                "a result or a state of this problem"
            )
        objective = Objective(self._loss, self._term, Budget())
        return Restriction(objective, structure).problem()


def _refuse_overrides(regularizer: Regularizer) -> None:
    """A built-in term has faster forms of its methods, which ignore a subclass's."""
    kind = type(regularizer)
    parent = next(c for c in kind.__mro__ if c.__module__.startswith("pymanopt_prox."))
    for name in ("value", "prox"):
        if parent is not Regularizer and getattr(kind, name) is not getattr(
            parent, name
        ):
            raise TypeError(
                f"regularizer overrides {parent.__name__}.{name}, which the optimizers "
                "would not see; subclass Regularizer instead"
            )
