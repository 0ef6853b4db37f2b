"""``F`` on a structure, as a ``pymanopt.Problem``."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymanopt
from pymanopt.autodiff import Function
from pymanopt.autodiff.backends._numpy import NumPyBackend

from pymanopt_prox._lazy import lazy, shallow_copy
from pymanopt_prox._objective import Iterate, Objective
from pymanopt_prox._smooth import Outer
from pymanopt_prox.regularizers._structure import Operator, Structure


class Local:
    """``F`` on a structure, at one point; derivatives are computed once."""

    def __init__(
        self, restriction: "Restriction", coordinates: Any, known: Iterate | None
    ) -> None:
        self.structure = structure = restriction.structure
        self._objective = restriction.objective
        self.coordinates = coordinates
        outer: Outer | None = None if known is None else known.smooth.outer
        self.smooth = restriction.loss.at(structure.argument(coordinates), outer)
        if known is not None:
            self.__dict__.update(value=known.value, penalty=known.penalty)

    @lazy
    def value(self) -> float:
        budget = self._objective.budget
        budget.check()
        budget.counts.smooth_evaluations += 1
        return self.smooth.value

    @lazy
    def penalty(self) -> float:
        self._objective.budget.counts.regularizer_evaluations += 1
        return self.structure.penalty(self.coordinates)

    @property
    def cost(self) -> float:
        cost = self.value + self.penalty
        # Pymanopt's line searches would accept NaN; they back off from infinity.
        return math.inf if math.isnan(cost) else cost

    @lazy
    def _derivatives(self) -> tuple[Any, Operator]:
        return self.structure.derivatives(self.coordinates, self.smooth)

    @property
    def gradient(self) -> Any:
        return self._derivatives[0]

    def hessian(self, tangent_vector: Any) -> Any:
        budget = self._objective.budget
        budget.check()
        budget.counts.hessian_products += 1
        return self._derivatives[1](tangent_vector)

    def iterate(self) -> Iterate:
        """Return to the unrestricted objective, without evaluating it again."""
        point = self.structure.embed(self.coordinates)
        self.value  # noqa: B018  (counted here, if it is not yet)
        return Iterate(
            self._objective, point, self.structure, self.smooth.outer, self.penalty
        )


class Restriction:
    """``F`` on a structure.

    Pymanopt asks for the cost, the gradient and each Hessian product in calls
    of their own, so the last few points are remembered, by value.
    """

    REMEMBERED = 3

    def __init__(self, objective: Objective, structure: Structure) -> None:
        self.objective = objective
        self.structure = structure
        self.loss = structure.pull_back(objective.loss)
        self._recent: list[tuple[Any, Local]] = []

    def at(self, coordinates: Any, known: Iterate | None = None) -> Local:
        """Evaluate ``F``; ``known`` is the same point of the full objective."""
        single = isinstance(coordinates, np.ndarray)
        key = coordinates.tobytes() if single else [a.tobytes() for a in coordinates]
        for other, local in self._recent:
            if other == key:
                return local
        # The caller may overwrite its arrays while derivatives are still to come.
        own = coordinates.copy() if single else tuple(a.copy() for a in coordinates)
        local = Local(self, own, known)
        self._recent = [(key, local), *self._recent[: self.REMEMBERED - 1]]
        return local

    def problem(
        self,
        *,
        damping: Any = None,
        preconditioner: Operator | None = None,
        retraction: Callable[[Any, Any], Any] | None = None,
    ) -> pymanopt.Problem:
        """Build the Pymanopt problem.

        Args:
            damping: A number or diagonal to add to the Hessian.
            preconditioner: An approximate inverse of that Hessian.
            retraction: What to use in place of the manifold's retraction.
        """
        manifold = self.structure.manifold
        if retraction is not None:
            manifold = with_retraction(manifold, retraction)
        # Pymanopt passes a point of several arrays as several arguments.
        size = manifold.num_values

        def at(arrays: tuple[np.ndarray, ...]) -> Local:
            return self.at(np.asarray(arrays[0]) if size == 1 else arrays[:size])

        def cost(*arrays: np.ndarray) -> float:
            return at(arrays).cost

        def gradient(*arrays: np.ndarray) -> Any:
            return at(arrays).gradient

        def hessian(*arrays: np.ndarray) -> Any:
            local = at(arrays)
            vector = arrays[1] if size == 1 else type(local.gradient)(*arrays[size:])
            product = local.hessian(vector)
            return product if damping is None else product + damping * vector

        def precondition(point: Any, vector: Any) -> Any:
            return vector if preconditioner is None else preconditioner(vector)

        def decorate(function: Callable[..., Any]) -> Function:
            # As pymanopt.function.numpy, less its slow look at the signature.
            return Function(function=function, manifold=manifold, backend=_BACKEND)

        return pymanopt.Problem(
            manifold,
            decorate(cost),
            riemannian_gradient=decorate(gradient),
            riemannian_hessian=decorate(hessian),
            preconditioner=precondition,
        )


_BACKEND = NumPyBackend()


def with_retraction(manifold: Any, retraction: Callable[[Any, Any], Any]) -> Any:
    """Return a copy of a manifold that retracts in another way."""
    manifold = shallow_copy(manifold)
    manifold.retraction = retraction
    return manifold
