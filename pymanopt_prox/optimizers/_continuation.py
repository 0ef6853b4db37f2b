"""Come down to the regularizer's weight from larger ones."""

import math
from dataclasses import replace

from pymanopt_prox._objective import Iterate
from pymanopt_prox.optimizers._result import State
from pymanopt_prox.optimizers._run import CompositeRun

SHRINK = 0.15
# A stage only has to find the structure roughly.
STAGE_TOLERANCE = 0.2
MAX_STAGE_ITERATIONS = 20
MAX_FACTOR = 1e12


class Continuation:
    """Finitely many stages with a larger weight, the last being the true one.

    A large weight keeps the structure small, and each stage starts near its
    solution. A start that is nearly dual feasible gets no stage.
    """

    def __init__(self, run: CompositeRun, enabled: bool) -> None:
        self._objective = objective = run.objective
        self._factor = 1.0
        self._stage_start = 0
        if enabled and objective.regularizer.continuation:
            largest = objective.regularizer.dual_norm(run.start.smooth.gradient)
            if largest < math.inf:  # no multiple of a zero weight is larger
                self._factor = max(1.0, SHRINK * min(largest, MAX_FACTOR))

    def advance(self, current: Iterate, state: State | None) -> Iterate:
        """Return ``current`` as a point of the stage that comes next."""
        if state is not None and self._factor > 1:
            spent = state.iteration - self._stage_start
            if state.residual <= STAGE_TOLERANCE or spent >= MAX_STAGE_ITERATIONS:
                self._factor = max(1.0, SHRINK * self._factor)
                self._stage_start = state.iteration
        if self._factor == current.objective.factor:
            return current
        stage = self._objective
        if self._factor > 1:
            term = stage.regularizer.scaled(self._factor)
            stage = replace(stage, regularizer=term, factor=self._factor)
        iterate = Iterate(stage, current.point, outer=current.smooth.outer)
        iterate.smooth = current.smooth
        return iterate
