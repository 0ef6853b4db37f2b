"""A restriction as a ``pymanopt.Problem``."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymanopt
from pymanopt.autodiff import Function
from pymanopt.autodiff.backends._numpy import NumPyBackend
from pymanopt.manifolds.manifold import Manifold

from pymanopt_prox._core.objective import Iterate
from pymanopt_prox._core.piece import NewtonSystem
from pymanopt_prox._core.restriction import Restriction
from pymanopt_prox._linalg.types import Array, ManifoldPoint, TangentVector

# An optimizer holds its iterate, a trial point, and at most one more.
REMEMBERED = 3


class _Plain(Function):
    """What ``pymanopt.function.numpy`` returns, without its slow checks."""

    _backend, _gradient, _hessian, _num_arguments = NumPyBackend(), None, None, 1

    def __init__(self, function: Callable[..., TangentVector]) -> None:
        self._function = self._original_function = function


@dataclass
class _Known:
    iterate: Iterate
    system: NewtonSystem | None = None


class RestrictedFunctions:
    """The cost and the derivatives of a restriction, in the form that Pymanopt calls.

    It asks for the cost, the gradient and each Hessian product in calls of their
    own, and passes a point of several arrays as several arguments. So the last few
    points are remembered, by value.

    Args:
        restriction: ``F`` on a piece.
        start: The point from which a step is taken, if there is one.
        system: The Newton system there, whose damping and preconditioner the
            problem has at every point.
    """

    def __init__(
        self,
        restriction: Restriction,
        start: Iterate | None = None,
        system: NewtonSystem | None = None,
    ) -> None:
        self._restriction, self._system = restriction, system
        self._count = restriction.manifold.num_values
        self._recent: list[tuple[list[bytes], _Known]] = []
        self._start = start and _Known(start, system)
        self._start_arrays = self._arrays(start.point) if start else ()

    def problem(
        self,
        manifold: Manifold | None = None,
        preconditioner: Callable[..., TangentVector] | None = None,
    ) -> pymanopt.Problem:
        """Build the problem; the arguments stand in for its own."""
        return pymanopt.Problem(
            manifold or self._restriction.manifold,
            _Plain(self._cost),
            riemannian_gradient=_Plain(self._gradient),
            riemannian_hessian=_Plain(self._hessian),
            preconditioner=preconditioner or self._precondition,
        )

    def at(self, point: ManifoldPoint) -> Iterate:
        """Return ``F`` at a point, which the problem may have evaluated already."""
        return self._find(self._arrays(point)).iterate

    def _cost(self, *arrays: Array) -> float:
        cost = self._find(arrays).iterate.cost
        # Pymanopt's line searches would accept NaN; they back off from infinity.
        return math.inf if math.isnan(cost) else cost

    def _gradient(self, *arrays: Array) -> TangentVector:
        return self._system_at(arrays).gradient

    def _hessian(self, *arrays: Array) -> TangentVector:
        system, count = self._system_at(arrays), self._count
        return system.apply(
            arrays[1] if count == 1 else type(system.gradient)(*arrays[count:])
        )

    def _precondition(
        self, point: ManifoldPoint, vector: TangentVector
    ) -> TangentVector:
        solve = self._system and self._system.preconditioner
        return solve(vector) if solve else vector

    def _arrays(self, point: ManifoldPoint) -> tuple[Array, ...]:
        return (point,) if self._count == 1 else tuple(point)

    def _system_at(self, arrays: tuple[Array, ...]) -> NewtonSystem:
        known = self._find(arrays)
        if known.system is None:
            known.system = self._restriction.system(
                known.iterate.point, known.iterate.smooth
            )
            known.system.damping = self._system.damping if self._system else None
        return known.system

    def _find(self, arrays: tuple[Array, ...]) -> _Known:
        if self._start and all(map(operator.is_, arrays, self._start_arrays)):
            return self._start
        # Copies, since the caller may overwrite its arrays before it asks again.
        own = tuple(map(np.array, arrays[: self._count]))
        key = [array.tobytes() for array in own]
        for other, known in self._recent:
            if other == key:
                return known
        known = _Known(self._restriction.at(own[0] if self._count == 1 else own))
        self._recent = [(key, known), *self._recent[: REMEMBERED - 1]]
        return known
