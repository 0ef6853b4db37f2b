"""Tests for why a method of multipliers is not converging."""

import math

from pymanopt.manifolds.manifold import Manifold

from pymanopt_prox._core.status import Status
from pymanopt_prox._linalg.norms import norm
from pymanopt_prox._linalg.types import ManifoldPoint
from pymanopt_prox.manifolds._kinds import has_edge
from pymanopt_prox.optimizers._multipliers.restoration import restore
from pymanopt_prox.optimizers._stopping.boundary import on_boundary
from pymanopt_prox.optimizers._stopping.criteria import Progress
from pymanopt_prox.optimizers._stopping.optimality import Measured

# Constraints cannot hold if their violation has not halved while a penalty has grown
# this many times, unless it is so small, relatively, that rounding may be the cause.
HOPELESS_GROWTH, SMALL = 1e8, 1e-9


class Troubles:
    """Watches for constraints that cannot hold, and for an open manifold's edge."""

    def __init__(self, manifold: Manifold, start: ManifoldPoint) -> None:
        self._manifold, self._start = manifold, start
        self._violation = math.inf
        self._penalties: list[float] = []  # when the violation last halved
        self._infeasible = False

    def see(self, point: Measured, tolerance: float) -> None:
        """Take note of the start, or of the end of a subproblem."""
        self._last, parts = point, point.parts
        violation = math.hypot(*(norm(part.gap) for part in parts))
        if not self._penalties or not violation > self._violation / 2:
            self._penalties = [part.penalty for part in parts]
            self._violation = violation if point.steps else math.inf
        pairs = zip(parts, self._penalties, strict=True)
        grown = any(part.penalty > HOPELESS_GROWTH * then for part, then in pairs)
        self._infeasible = (
            grown
            and point.cost == math.inf
            and point.infeasibility > SMALL
            and not restore(point.envelope, point.iterate).succeeded
        )

    def __call__(self, progress: Progress) -> Status | None:
        if self._on_boundary(at_rest=False):
            return Status.BOUNDARY
        return Status.INFEASIBLE if self._infeasible else None

    def review(self) -> Status | None:
        """Return the deeper reason, if there is one, why a run has come to rest."""
        return Status.BOUNDARY if self._on_boundary(at_rest=True) else None

    def _on_boundary(self, at_rest: bool) -> bool:
        if not has_edge(self._manifold):
            return False
        last = self._last
        return on_boundary(
            self._manifold,
            last.iterate.point,
            self._start,
            lambda point: last.model.restriction.at(point).cost,
            last.least_rounding,
            at_rest,
        )
