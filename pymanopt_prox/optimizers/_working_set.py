"""Work on the current structure and the worst violators, not on everything."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymanopt_prox._objective import Iterate, Objective

# The support may double in an iteration, or grow by this many.
MIN_ADMITTED = 20


class WorkingSet:
    """The objective on the part of the space that one iteration may reach.

    A full proximal step lets in far more entries, or singular values, than the
    solution has, and makes the manifold step large and singular. The worst
    violator, within the structure or outside it, always takes part, and convergence
    is tested on the whole space, so the limit is the same.

    Attributes:
        iterate: The current point, as a point of the smaller objective.
    """

    def __init__(self, whole: Iterate, step_size: float, enabled: bool) -> None:
        self._whole = self.iterate = whole
        self._indices: np.ndarray | None = None
        if not enabled:
            return
        term, proposal = whole.objective.regularizer, whole.proposal(step_size)
        if term.has_working_set:
            self._gather(np.abs(proposal.move) * whole.objective.scales)
        elif narrow := term.narrowed(whole.point, proposal.structure):
            self.iterate = whole.under(replace(whole.objective, regularizer=narrow))

    def _gather(self, violations: np.ndarray) -> None:
        """Write the objective as a function of the admitted entries."""
        whole, objective = self._whole, self._whole.objective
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
        if self._indices is None:
            return part.under(self._whole.objective)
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
