"""Newton steps on one smooth subproblem, as far as they pay."""

import math
from functools import partial

from pymanopt_prox._core.objective import Iterate
from pymanopt_prox._core.status import Status, Stop
from pymanopt_prox._linalg.conjugate_gradients import conjugate_gradients
from pymanopt_prox.manifolds._kinds import moved_from_edge
from pymanopt_prox.optimizers._acceleration import Acceleration
from pymanopt_prox.optimizers._damping import Damping
from pymanopt_prox.optimizers._direction import StepScales
from pymanopt_prox.optimizers._multipliers.preconditioner import (
    Preconditioner,
    users_or_none,
)
from pymanopt_prox.optimizers._stopping.optimality import Gauge, Measured
from pymanopt_prox.optimizers._stopping.second_opinion import SLACK

# A subproblem gets this many steps at most.
MAX_STEPS = 50
# It is solved until its gradient is this share of the infeasibility, or of the bound.
BALANCE, OVERSOLVING = 0.5, 0.3
# Each Newton system is solved at least to this relative residual, and at most until
# the gradient should be this share of the bound.
MAX_FORCING, MIN_SHARE = 0.2, 0.03
# On an open manifold, every so many steps, a leap is tried to each of these shares of
# the start's distance from the edge.
PATIENCE, RETREATS = 4, (0.1, 1e-2, 1e-4, 1e-6)
# The second opinion: its damping over the penalties' curvature, and its accuracy.
FLATTEST, ACCURACY, MAX_PRODUCTS = 1e-20, 1e-10, 200


class SubproblemSolver:
    """Runs the acceleration on ``f`` plus the envelopes, one step at a time.

    Args:
        gauge: Measures each point.
        acceleration: Takes the steps.
        refined: Whether to damp and precondition the Newton systems.
    """

    def __init__(self, gauge: Gauge, acceleration: Acceleration, refined: bool) -> None:
        self._gauge, self._acceleration, self._refined = gauge, acceleration, refined
        self._damping, self._preconditioner = Damping(), Preconditioner()

    def __call__(self, current: Measured) -> Measured:
        """Return a point that is stationary enough for the next multiplier."""
        budget, tolerance = current.iterate.objective.budget, self._gauge.tolerance
        steps = 0
        try:
            while steps < MAX_STEPS:
                steps += 1
                if steps % PATIENCE == 0:
                    current = self._inwards(current, current.iterate.cost) or current
                end = self._step(current) if current.has_step else None
                current = end or current
                if current.residual <= tolerance:
                    end = self._lower_point(current)
                    current.confirmed = end is None
                    current = end or current
                elif current.stationarity <= max(
                    BALANCE * min(current.infeasibility, 1.0), OVERSOLVING * tolerance
                ):
                    end = None
                if end is None:
                    break
        except Stop as stop:
            budget.interruption = stop.status
        except KeyboardInterrupt:
            budget.interruption = Status.INTERRUPTED
        current.steps = steps
        return current

    def _step(self, current: Measured) -> Measured | None:
        system, gauge = current.system, self._gauge
        current.iterate.objective.budget.counts.manifold_steps += 1
        if self._refined:
            self._damping.prepare(current.slope, gauge.length(current), None)
            self._complete(current, self._damping.level)
        scales = StepScales(
            current.rounding,
            current.stationarity,
            1 / gauge.stiffness(current),
            min_forcing=MIN_SHARE * gauge.tolerance / current.stationarity,
            max_forcing=MAX_FORCING,
            may_repeat=True,
            reach=gauge.length(current),
        )
        end = self._acceleration.step(current.model, scales, False)
        assert isinstance(end, Iterate)
        self._damping.adapt(self._acceleration.took_full_step, 0.0)
        system.damping = None
        return self._measured(current, end, current.iterate.cost + current.rounding)

    def _complete(self, current: Measured, damping: float) -> None:
        system = current.system
        system.damping = float(damping)
        system.preconditioner = self._preconditioner(current, damping)
        if system.preconditioner is None:
            system.preconditioner = users_or_none(current)

    def _measured(
        self, start: Measured, end: Iterate, ceiling: float
    ) -> Measured | None:
        if end.cost == -math.inf:
            raise Stop(Status.UNBOUNDED)
        if end is start.iterate or not end.cost <= ceiling:
            return None
        measured = self._gauge.measure(start.model.restriction, end)
        return measured if measured.residual >= 0 else None

    def _inwards(self, current: Measured, ceiling: float) -> Measured | None:
        """Leap from the edge of an open manifold, where its metric hides slopes."""
        manifold, point = current.envelope.manifold, current.iterate.point
        for level in RETREATS:
            inside = moved_from_edge(manifold, point, self._gauge.start, level)
            if inside is None:
                break
            end = current.model.restriction.at(inside)
            if lower := self._measured(current, end, ceiling):
                return lower
        return None

    def _lower_point(self, current: Measured) -> Measured | None:
        """Ask an accurate Newton step, which sees the valleys that a gradient hides."""
        system, manifold = current.system, current.envelope.manifold
        allowed = SLACK * self._gauge.tolerance * current.cost_scale
        allowed += current.least_rounding
        ceiling = current.iterate.cost - allowed
        if lower := self._inwards(current, ceiling):
            return lower
        if not current.has_step:
            return None
        self._complete(current, FLATTEST * self._gauge.stiffness(current))
        inner = partial(manifold.inner_product, system.coordinates)
        products = min(2 * int(manifold.dim) + 10, MAX_PRODUCTS)
        step = conjugate_gradients(
            inner,
            system.apply,
            system.precondition,
            system.gradient,
            ACCURACY,
            products,
        )
        if not -inner(system.gradient, step) > allowed:
            return None
        end, _ = current.model.search(step, allowed)
        return self._measured(current, end, ceiling)
