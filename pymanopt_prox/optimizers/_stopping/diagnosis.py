"""Tests for why a composite run is not converging, made only now and then."""

import math
from collections.abc import Callable
from dataclasses import replace

from pymanopt.manifolds.manifold import Manifold

from pymanopt_prox._core.loss_abilities import Opaque, Receding
from pymanopt_prox._core.objective import Iterate
from pymanopt_prox._core.space import RealArrays
from pymanopt_prox._core.status import Status
from pymanopt_prox.optimizers._proximal_step import ProximalStep
from pymanopt_prox.optimizers._result import Report
from pymanopt_prox.optimizers._stopping.boundary import on_boundary
from pymanopt_prox.optimizers._stopping.criteria import Progress
from pymanopt_prox.optimizers._stopping.separation import separable

# A run that is past its first steps is examined whenever its length quadruples.
CHECKPOINTS = frozenset(4**power for power in range(2, 16))
# A run that has moved this many times farther out may be in an endless valley.
OUTWARDS = 1.5
# It then leaps by this multiple of its way, this many times, each followed by at most
# so many steps. Each leap must multiply the fall by this: over a billionfold in all.
LEAP, LEAPS, STEPS_AFTER_LEAP, FALL = 4, 20, 30, 3
# A stalled run whose point and cost have grown this much went down until rounding
# stopped it; but one with a residual below this is merely as accurate as it can be.
ESCAPED, ACCURATE = 1e8, 1e-10
# f has no barrier at an edge if it rises by less than this share of the fall so far.
NEAR_EDGE = 1e-6


class Diagnosis:
    """The criterion that finds a wrong gradient, or a cost with no minimiser.

    Args:
        step: Returns the run's proximal step.
        open_manifold: The problem's manifold, if it has an edge.
    """

    def __init__(
        self, step: Callable[[], ProximalStep], open_manifold: Manifold | None
    ) -> None:
        self._step, self._open_manifold = step, open_manifold
        self._early: list[Iterate] = []  # the start, and the first iterate

    def __call__(self, progress: Progress) -> Status | None:
        iteration, iterate = progress.last.iteration, progress.last.iterate
        assert iterate is not None
        if iteration < 2:
            self._early.append(iterate)
        if iteration not in CHECKPOINTS:
            return None
        if fault := self._fault(iterate, 1.0):
            return fault
        if self._on_boundary(iterate, at_rest=False):
            return Status.BOUNDARY
        endless = _unbounded(self._early[1], iterate, replace(self._step()))
        return Status.UNBOUNDED if endless else None

    def review(self, best: Report, status: Status, tolerance: float) -> Status:
        """Return the deeper reason, if there is one, why a run has come to rest."""
        iterate = best.iterate
        assert iterate is not None
        if status not in (Status.CONVERGED, Status.STALLED, Status.STEP_TOO_LONG):
            return status
        if fault := self._fault(iterate, tolerance**0.5):
            return fault
        if status is Status.STALLED and self._on_boundary(iterate, at_rest=True):
            return Status.BOUNDARY
        if status is Status.STALLED and best.residual > ACCURATE:
            if self._step().overshot:
                return Status.STEP_TOO_LONG
            if self._early[1:] and _escaped(self._early[0], self._early[1], iterate):
                return Status.UNBOUNDED
        return status

    def _on_boundary(self, iterate: Iterate, at_rest: bool) -> bool:
        if self._open_manifold is None or not self._early:
            return False
        objective, space = iterate.objective, iterate.objective.loss.space
        assert isinstance(space, RealArrays)
        # Moving an eigenvalue fills in the zeros, so g cannot take part.
        return on_boundary(
            self._open_manifold,
            space.present(iterate.point),
            space.present(self._early[0].point),
            lambda point: objective.at(space.pack(point)).smooth.value,
            NEAR_EDGE * abs(self._early[0].cost - iterate.cost),
            at_rest,
        )

    def _fault(self, iterate: Iterate, saturation: float) -> Status | None:
        """Check the gradient, and the data if a row is this near to its limit."""
        smooth = iterate.smooth
        outer = smooth.loss.outer
        if isinstance(outer, Opaque):
            wrong, calls = outer.gradient_is_wrong(smooth)
            iterate.objective.budget.counts.smooth_evaluations += calls
            if wrong:
                return Status.WRONG_GRADIENT
        if isinstance(outer, Receding) and outer.saturation(smooth) < saturation:
            found = separable(iterate, outer, self._step().size)
            return Status.SEPARABLE if found else None
        return None


def _unbounded(anchor: Iterate, current: Iterate, step: ProximalStep) -> bool:
    """Tell whether ``F`` keeps falling, far beyond the way that the run has come.

    Gradient steps down an endless valley would take for ever to overflow. So this
    leaps along the way from ``anchor``, and lets ``step`` return to the valley's floor.
    """
    objective, space = current.objective, current.objective.loss.space
    if objective.loss.outer.bounded_below or objective is not anchor.objective:
        return False
    if not space.magnitude(current.point) > OUTWARDS * space.magnitude(anchor.point):
        return False
    for leap in range(LEAPS):
        target = anchor.cost - FALL * (anchor.cost - current.cost)
        way = space.difference(current.point, anchor.point)
        current = objective.at(space.combine(current.point, LEAP, way))
        if not (
            current.is_usable() and current.cost < math.inf and target < anchor.cost
        ):
            return False
        # An ordinary run fails the first leap, and pays one value for it.
        for _ in range(STEPS_AFTER_LEAP if leap else 0):
            if current.cost <= target:
                break
            current = step(current)
        if not current.cost <= target:
            return False
    return True


def _escaped(start: Iterate, first: Iterate, best: Iterate) -> bool:
    loss = best.objective.loss
    far = loss.space.magnitude(best.point) > ESCAPED * loss.space.magnitude(first.point)
    deep = best.cost < -ESCAPED * (abs(start.cost) + abs(first.cost))
    return far and deep and not loss.outer.bounded_below
