"""Come down to the true problem from a larger weight, or a smoother loss."""

import math
from dataclasses import replace

import numpy as np

from pymanopt_prox._objective import Iterate
from pymanopt_prox.optimizers._result import State
from pymanopt_prox.optimizers._run import CompositeRun

# The weights fall geometrically from the largest useful one, by at most this ratio.
MAX_RATIO = 5
# The tolerance and the most iterations of a stage. One with a larger weight only has
# to find the structure roughly; the solution for a smoother loss is extrapolated.
WEIGHT_STAGE, LOSS_STAGE = (0.2, 20), (1e-6, 50)
MAX_FACTOR = 1e12


class Continuation:
    """Finitely many easier problems, the last being the true one.

    A large weight keeps the structure small, a smoother loss keeps Newton's model
    good, and each stage starts near its solution. A start that is near the true
    solution gets no stage.
    """

    def __init__(self, run: CompositeRun, enabled: bool) -> None:
        true = run.objective
        self._stages = [true]  # those to come; last first
        self._spent = 0
        self._solved: list[Iterate] = []
        if not enabled:
            return
        for loss in true.loss.stages(run.start.smooth):
            self._stages.append(replace(true, loss=loss, true_loss=true.loss))
        if true.regularizer.continuation:
            first = self._stages[-1]
            for factor in _factors(
                true.regularizer.dual_norm(run.start.smooth.gradient)
            ):
                term = true.regularizer.scaled(factor)
                self._stages.append(replace(first, regularizer=term, factor=factor))

    def advance(self, current: Iterate, state: State | None) -> Iterate:
        """Return ``current`` as a point of the stage that comes next."""
        if state is not None and len(self._stages) > 1:
            self._spent += 1
            same_loss = self._stages[-1].loss is self._stages[-2].loss
            tolerance, limit = WEIGHT_STAGE if same_loss else LOSS_STAGE
            if state.residual <= tolerance or self._spent >= limit:
                self._stages.pop()
                self._spent = 0
                if not same_loss:
                    self._solved.append(current)
                    return self._predict(current.under(self._stages[-1]))
        stage = self._stages[-1]
        return current if stage is current.objective else current.under(stage)

    def _predict(self, start: Iterate) -> Iterate:
        """Extrapolate the last two solutions, whose path is piecewise linear."""
        if len(self._solved) < 2 or not isinstance(start.point, np.ndarray):
            return start
        before, last = self._solved[-2:]
        widths = [it.objective.loss.smoothing for it in (before, last, start)]
        step = (
            (widths[2] - widths[1])
            / (widths[1] - widths[0])
            * (last.point - before.point)
        )
        ahead = Iterate(start.objective, last.point + np.where(last.point, step, 0.0))
        return ahead if ahead.cost < start.cost else start


def _factors(largest: float) -> list[float]:
    """Return the rising factors on the weight, between 1 and the largest useful."""
    if not 1 < largest < math.inf:  # no multiple of a zero weight is larger
        return []
    largest = min(largest, MAX_FACTOR)
    count = math.ceil(math.log(largest, MAX_RATIO))
    return [largest ** (stage / count) for stage in range(1, count)]
