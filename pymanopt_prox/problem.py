"""The composite problem, and its restriction to a structure."""

from typing import TypeAlias

import numpy as np
import pymanopt
from numpy.typing import ArrayLike
from pymanopt.manifolds import Euclidean

from pymanopt_prox._core.budget import Budget
from pymanopt_prox._core.loss import Loss, defined
from pymanopt_prox._core.objective import Objective
from pymanopt_prox._core.piece import Piece
from pymanopt_prox._core.regularizer import Regularizer, Structure
from pymanopt_prox._core.restricted_problem import RestrictedFunctions
from pymanopt_prox._core.restriction import Restriction
from pymanopt_prox._core.stored import stored
from pymanopt_prox._core.term import Factorable, Term
from pymanopt_prox._structures.curved import CurvedSupport
from pymanopt_prox._structures.formula import FormulaPiece
from pymanopt_prox.losses._completion import MatrixCompletion
from pymanopt_prox.losses._linear import Regression
from pymanopt_prox.losses._user import user_loss
from pymanopt_prox.manifolds._repaired import own_geometry
from pymanopt_prox.regularizers._built_in import as_term, built_in_class
from pymanopt_prox.regularizers._curved.pairs import constrain

__all__ = ["CompositeProblem"]

Smooth: TypeAlias = pymanopt.Problem | Regression | MatrixCompletion


@stored("CompositeProblem")
class CompositeProblem:
    """Minimise ``F = f + g``, with ``f`` smooth and ``g`` nonsmooth.

    Args:
        smooth: ``f``: a loss from :mod:`pymanopt_prox.losses`, or any
            ``pymanopt.Problem`` on ``Euclidean``, ``Sphere``, ``Oblique`` or
            ``Stiefel``. Without a Hessian, finite differences stand in.
        regularizer: ``g``, from :mod:`pymanopt_prox.regularizers`.
    """

    def __init__(self, smooth: Smooth, regularizer: Regularizer) -> None:
        if not isinstance(smooth, Smooth):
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
        self._flat = isinstance(smooth.manifold, Euclidean)
        term = self._term()
        self._loss: Loss = smooth
        if isinstance(smooth, pymanopt.Problem):
            self._loss = user_loss(smooth)
        elif isinstance(smooth, MatrixCompletion) and not self._is_factored():
            self._loss = smooth.on_arrays(type(regularizer).__name__)
        term.check_shape(self._loss.space.shape)

    def _is_factored(self) -> bool:
        return isinstance(self._smooth, MatrixCompletion) and isinstance(
            self._regularizer, Factorable
        )

    def _term(self) -> Term:
        """Return ``g`` for the points of the loss, with any manifold's constraint."""
        if not self._flat:
            return constrain(self._regularizer, self._smooth.manifold)
        term = as_term(self._regularizer)
        if self._is_factored() and isinstance(term, Factorable):
            return term.factored()
        return term

    @property
    def smooth(self) -> Smooth:
        """The smooth part ``f``."""
        return self._smooth

    @property
    def regularizer(self) -> Regularizer:
        """The nonsmooth part ``g``."""
        return self._regularizer

    def cost(self, point: ArrayLike) -> float:
        """Return ``F(point)``."""
        clean = self._loss.space.validate("point", point)
        term: Term = self._term() if self._flat else as_term(self._regularizer)
        with np.errstate(over="ignore", under="ignore"):
            return defined(self._loss.at(clean).value) + term.evaluate(clean)

    def restrict(self, structure: Structure) -> pymanopt.Problem:
        """Return ``F`` on ``structure.manifold``, with gradient and Hessian.

        ``structure`` comes from the regularizer's prox or from a result. Its
        ``coordinates`` and ``embed`` convert points between the two problems.
        """
        if not isinstance(structure, Structure):
            raise TypeError(f"structure must be a Structure, got {structure!r}")
        if self._flat == isinstance(structure, CurvedSupport):
            raise ValueError(
                f"structure does not lie in the {self._smooth.manifold}; take it from "
                "a result or a state of this problem"
            )
        if not isinstance(structure, Piece):
            formula = structure._pymanopt_prox_formula
            structure = FormulaPiece(structure.manifold, formula)
        restriction = Restriction(
            Objective(self._loss, self._term(), Budget()), structure
        )
        restriction.penalty = structure.penalty  # smooth, also beyond the piece
        return RestrictedFunctions(restriction).problem()


def _refuse_overrides(regularizer: Regularizer) -> None:
    """A built-in term has faster forms of its methods, which ignore a subclass's."""
    kind, parent = type(regularizer), built_in_class(regularizer)
    for name in ("value", "prox"):
        if parent and getattr(kind, name) is not getattr(parent, name):
            raise TypeError(
                f"regularizer overrides {parent.__name__}.{name}, which the optimizers "
                "would not see; subclass Regularizer instead"
            )
