"""Tests for why a run is not converging, made only now and then."""

import math
from collections.abc import Callable

from pymanopt_prox._linalg import magnitude
from pymanopt_prox._objective import Iterate

# A run that is past its first steps is examined whenever its length quadruples.
CHECKPOINTS = frozenset(4**power for power in range(2, 16))

LEAP = 4
LEAPS = 20
STEPS_AFTER_LEAP = 30


def wrong_gradient(iterate: Iterate) -> bool:
    """Tell whether a hand-written gradient contradicts the cost."""
    wrong, calls = iterate.smooth.loss.gradient_is_wrong(iterate.smooth)
    iterate.objective.budget.counts.smooth_evaluations += calls
    return wrong


def unbounded(
    anchor: Iterate, current: Iterate, step: Callable[[Iterate], Iterate]
) -> bool:
    """Tell whether ``F`` keeps falling, far beyond the way that the run has come.

    Gradient steps down an endless valley would take for ever to overflow. So this
    leaps along the way from ``anchor``, lets ``step`` return to the valley's floor,
    and demands that each leap triple the fall: over a billionfold in all.
    """
    objective = current.objective
    if objective.loss.bounded_below or objective is not anchor.objective:
        return False
    if not magnitude(current.point) > 1.5 * magnitude(anchor.point):
        return False
    for leap in range(LEAPS):
        target = anchor.cost - 3 * (anchor.cost - current.cost)
        current = Iterate(
            objective, current.point + LEAP * (current.point - anchor.point)
        )
        if not (current.usable and current.cost < math.inf and target < anchor.cost):
            return False
        # An ordinary run fails the first leap, and pays one value for it.
        for _ in range(STEPS_AFTER_LEAP if leap else 0):
            if current.cost <= target:
                break
            current = step(current)
        if not current.cost <= target:
            return False
    return True


def escaped(start: Iterate, first: Iterate, best: Iterate) -> bool:
    """Tell whether a stalled run went downhill until rounding stopped it."""
    far = magnitude(best.point) > 1e8 * magnitude(first.point)
    deep = best.cost < -1e8 * (abs(start.cost) + abs(first.cost))
    return far and deep and not best.objective.loss.bounded_below
