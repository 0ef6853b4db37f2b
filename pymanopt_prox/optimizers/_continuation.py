"""Come down to the regularizer's weight from larger ones."""

import math
from dataclasses import replace

from pymanopt_prox._objective import Iterate
from pymanopt_prox.optimizers._result import State
from pymanopt_prox.optimizers._run import CompositeRun

# The weights fall geometrically from the largest useful one, by at most this ratio.
MAX_RATIO = 5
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
        self._factors = [1.0]  # on the weight, for the stages to come; last first
        self._stage_start = 0
        if enabled and objective.regularizer.continuation:
            largest = objective.regularizer.dual_norm(run.start.smooth.gradient)
            if 1 < largest < math.inf:  # no multiple of a zero weight is larger
                largest = min(largest, MAX_FACTOR)
                count = math.ceil(math.log(largest, MAX_RATIO))
                self._factors = [largest ** (stage / count) for stage in range(count)]

    def advance(self, current: Iterate, state: State | None) -> Iterate:
        """Return ``current`` as a point of the stage that comes next."""
        if state is not None and len(self._factors) > 1:
            spent = state.iteration - self._stage_start
            if state.residual <= STAGE_TOLERANCE or spent >= MAX_STAGE_ITERATIONS:
                self._factors.pop()
                self._stage_start = state.iteration
        factor = self._factors[-1]
        if factor == current.objective.factor:
            return current
        stage = self._objective
        if factor > 1:
            term = stage.regularizer.scaled(factor)
            stage = replace(stage, regularizer=term, factor=factor)
        return current.under(stage)
