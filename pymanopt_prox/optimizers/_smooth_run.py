"""One run of a Newton method on a plain ``pymanopt.Problem``."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean

from pymanopt_prox._linalg import EPSILON
from pymanopt_prox._objective import Budget
from pymanopt_prox._status import Status, Stop
from pymanopt_prox.losses._user import UserLoss
from pymanopt_prox.optimizers._line_search import Hints
from pymanopt_prox.optimizers._result import State

Step = Callable[[Any, Any, Hints], tuple[Any, Any, float]]


class SmoothRun:
    """The iterations of a step, on a problem whose calls are counted and cached."""

    def __init__(
        self,
        problem: pymanopt.Problem,
        initial_point: Any,
        budget: Budget,
        step: Step,
        min_step_size: float,
    ) -> None:
        self.manifold = problem.manifold
        self.preconditioner = problem.preconditioner
        self._problem = problem
        self._budget = budget
        self._step = step
        self._min_step_size = min_step_size
        self._start = sample = _default_point(self.manifold)
        # Where points are real arrays, the adapter checks input and output, caches
        # the Euclidean gradient, and makes up for a missing Hessian.
        self._loss = None
        if isinstance(sample, np.ndarray) and np.isrealobj(sample):
            self._loss = UserLoss(problem, sample)
        if initial_point is not None and self._loss is not None:
            self._start = self._loss.as_point("initial_point", initial_point)
        elif initial_point is not None:
            self._start = copy.deepcopy(initial_point)
        self._recent: list[tuple[Any, dict[str, Any]]] = []

    def _known(self, point: Any) -> dict[str, Any]:
        for other, known in self._recent:
            if other is point:
                return known
        known = {} if self._loss is None else {"at": self._loss.outer(point)}
        self._recent = [(point, known), *self._recent[:1]]
        return known

    def cost(self, point: Any) -> float:
        known = self._known(point)
        if "cost" not in known:
            if point is not self._start:
                self._budget.check()
            self._budget.counts.smooth_evaluations += 1
            at = known.get("at")
            known["cost"] = at.value if at else float(self._problem.cost(point))
        return known["cost"]

    def riemannian_gradient(self, point: Any) -> Any:
        known = self._known(point)
        if "gradient" not in known:
            at = known.get("at")
            known["gradient"] = (
                at.gradient if at else self._problem.riemannian_gradient(point)
            )
        return known["gradient"]

    def riemannian_hessian(self, point: Any, vector: Any) -> Any:
        self._budget.check()
        self._budget.counts.hessian_products += 1
        if at := self._known(point).get("at"):
            return at.hessian(vector)
        return self._problem.riemannian_hessian(point, vector)

    def states(self) -> Iterator[State]:
        counts = self._budget.counts
        point, length, step_size = self._start, None, None
        while True:
            cost = self.cost(point)
            if cost < -1e200:
                self._budget.verdict = Status.UNBOUNDED
            slope = float(self.manifold.norm(point, self.riemannian_gradient(point)))
            at = self._known(point).get("at")
            if point is self._start and at and at.failure is not None:
                raise at.failure
            residual = slope if math.isfinite(slope) else math.nan
            yield State(
                counts.manifold_steps,
                point,
                cost,
                residual,
                slope,
                counts,
                step_size,
                length,
                _true_cost=cost,
            )
            if step_size is not None and step_size < self._min_step_size:
                raise Stop(Status.MIN_STEP_SIZE)
            hints = Hints(100 * EPSILON * abs(cost), 1.0, slope)
            end, direction, length = self._step(self, point, hints)
            if length == 0:
                raise Stop(Status.STALLED)
            step_size = length * float(self.manifold.norm(point, direction))
            counts.manifold_steps += 1
            point = end

    def conclude(self, best: State, status: Status) -> tuple[State, Status]:
        if self._loss is not None and status in (Status.CONVERGED, Status.STALLED):
            wrong, calls = self._loss.gradient_is_wrong(self._loss.at(best.point))
            self._budget.counts.smooth_evaluations += calls
            if wrong:
                return best, Status.WRONG_GRADIENT
        return best, status


def _default_point(manifold: Any) -> Any:
    """Return the origin, or else the same "random" point every time."""
    if isinstance(manifold, Euclidean):
        return manifold.zero_vector(None)
    # Pymanopt draws from the global generator, so it is borrowed and put back.
    state = np.random.get_state()  # noqa: NPY002
    try:
        np.random.seed(0)  # noqa: NPY002
        return manifold.random_point()
    finally:
        np.random.set_state(state)  # noqa: NPY002
