"""The proximal gradient step, with a fixed size or with backtracking."""

import math

import numpy as np

from pymanopt_prox._linalg import EPSILON, inner, norm
from pymanopt_prox._objective import Iterate, Proposal
from pymanopt_prox._status import Status, Stop

MAX_BACKTRACKS = 200


class ProximalStep:
    """``x -> prox_{t g}(x - t grad f(x))``, with a step size that it maintains.

    A step ``d`` is accepted if ``f`` stays below its quadratic model,
    ``f(x + d) <= f(x) + <grad f(x), d> + |d|^2 / (2 t)``; then ``F`` decreases.

    Args:
        start: Where the run starts.
        fixed_size: The user's step size, or ``None`` to backtrack.
        growth: By how much the size may grow after a step that had room.

    Attributes:
        size: The step size that the next step tries first.
        overshot: Whether the last step broke the model, as only a fixed one can.
    """

    def __init__(self, start: Iterate, fixed_size: float | None, growth: float):
        self._fixed = fixed_size is not None
        self._growth = growth
        self.overshot = False
        objective = start.objective
        self._max_size = objective.max_step / float(np.min(objective.metric))
        if fixed_size is None:
            loss = objective.loss
            largest = float(np.max(objective.metric * loss.scales**2))
            fixed_size = 1 / (loss.curvature(start.smooth) * largest)
        self.size = min(fixed_size, self._max_size)

    def __call__(self, start: Iterate, *, restartable: bool = True) -> Iterate:
        """Take a step; with ``restartable``, to a point whose gradient is finite."""
        objective = start.objective
        for attempt in range(MAX_BACKTRACKS):
            objective.budget.check()
            proposal = start.proposal(self.size)
            end = Iterate(objective, proposal.point, proposal.structure)
            if end.value == -math.inf:
                raise Stop(Status.UNBOUNDED)
            finite = end.usable if restartable else math.isfinite(end.value)
            load = _load(start, end, proposal) if finite else math.inf
            if self._fixed:
                self.overshot = load > 1
                if not finite or (load > 2 and end.cost > start.cost):
                    raise Stop(Status.STEP_TOO_LONG)
            elif load > 1 + 1e-9:
                self.size *= min(0.5, max(0.9 / load, 0.1))
                continue
            elif attempt == 0 and load < 0.9:
                growth = self._growth if load > 0.1 else 2.0
                growth = min(growth, 0.9 / load) if load > 0 else growth
                self.size = min(self.size * growth, self._max_size)
            objective.budget.counts.proximal_steps += 1
            return end
        raise Stop(Status.NOT_FINITE if not finite else Status.STALLED)


def _load(start: Iterate, end: Iterate, proposal: Proposal) -> float:
    """Return the curvature of ``f`` along the step times its size; 1 is the limit."""
    units = proposal.steps**-0.5
    length, size = norm(proposal.move, units), norm(start.point, units)
    if length <= 10 * EPSILON * size:
        return 1.0
    allowance = length * length / 2
    before, after = start.smooth.outer, end.smooth.outer
    change = after.argument - before.argument
    excess = end.value - start.value - inner(before.gradient, change)
    cancellation = start.smooth.loss.cancellation(start.smooth, size)
    rounding = before.precision * (4000 * abs(start.value) + 40 * cancellation)
    if max(abs(excess), allowance) < rounding:
        # The values have lost the digits that matter; the gradients have not.
        excess = inner(after.gradient - before.gradient, change) / 2
    load = excess / allowance
    if start.objective.regularizer.inexact:
        rounding += 1e-12 * abs(start.penalty)
        if end.cost > start.cost - 1e-4 * allowance + rounding:
            return max(load, 3.0)
    return math.inf if math.isnan(load) else load
