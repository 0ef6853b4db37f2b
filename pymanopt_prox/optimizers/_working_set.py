"""Work on the support and the worst violators, not on every entry."""

from typing import Any

import numpy as np

from pymanopt_prox._objective import Iterate, Objective

# The support may double in an iteration, or grow by this many.
MIN_ADMITTED = 10


class WorkingSet:
    """The objective as a function of the entries that one iteration may change.

    A full proximal step lets in far more entries than the solution has, and
    makes the manifold step large and singular. The worst violator is always
    admitted, and convergence is tested on all entries, so the limit is the same.

    Attributes:
        iterate: The current point, as a point of the smaller objective.
    """

    def __init__(self, whole: Iterate, step_size: float, enabled: bool) -> None:
        self._whole = self.iterate = whole
        objective = whole.objective
        if not (enabled and objective.regularizer.has_working_set):
            return
        violations = np.abs(whole.proposal(step_size).move)
        violations *= objective.scales
        indices, term = objective.regularizer.working_set(
            whole.point, violations, admit
        )
        if not 0 < indices.size < whole.point.size:
            return
        self._indices = indices
        self._rest = whole.point.copy()
        self._rest.reshape(-1)[indices] = 0
        origin = self._rest if self._rest.any() else None
        part = Objective(
            objective.loss.on_entries(indices, origin),
            term,
            objective.budget,
            _take(objective.scales, indices),
            _take(objective.metric, indices),
            objective.max_step,
            objective.factor,
        )
        point = _take(whole.point, indices)
        self.iterate = Iterate(part, point, None, whole.smooth.outer, whole.penalty)
        self.iterate.smooth.__dict__["gradient"] = _take(whole.smooth.gradient, indices)

    def widen(self, part: Iterate) -> Iterate:
        """Return to the whole objective, without evaluating it again."""
        if self.iterate is self._whole:
            return part
        point = self._rest
        point.reshape(-1)[self._indices] = part.point
        objective = self._whole.objective
        return Iterate(objective, point, None, part.smooth.outer, part.penalty)


def admit(free: np.ndarray, violations: np.ndarray) -> np.ndarray:
    """Return the sorted indices that are free or among the worst violators."""
    # While the support is far from solved, much of the violation is its own doing.
    threshold = violations[free].max(initial=0.0)
    outside = np.where(free, 0.0, violations)
    violators = (outside > threshold).nonzero()[0]
    room = max(MIN_ADMITTED, int(np.count_nonzero(free)))
    if violators.size > room:
        violators = violators[outside[violators].argpartition(-room)[-room:]]
    elif violators.size == 0 and outside.any():
        violators = np.array([outside.argmax()])
    chosen = free.copy()
    chosen[violators] = True
    return chosen.nonzero()[0]


def _take(values: Any, indices: np.ndarray) -> Any:
    return values.reshape(-1)[indices] if isinstance(values, np.ndarray) else values
