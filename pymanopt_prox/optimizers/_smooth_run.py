"""One run of a Newton method on a plain ``pymanopt.Problem``."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymanopt

from pymanopt_prox._linalg import EPSILON
from pymanopt_prox._objective import Budget
from pymanopt_prox._status import Status, Stop
from pymanopt_prox.losses._cost import CostAt
from pymanopt_prox.losses._functions import conform, is_finite
from pymanopt_prox.losses._user import UserLoss
from pymanopt_prox.manifolds._repaired import repaired
from pymanopt_prox.manifolds._sampling import default_point
from pymanopt_prox.optimizers._line_search import Hints
from pymanopt_prox.optimizers._result import State
from pymanopt_prox.optimizers._tolerance import Default

# The rounding error of a cost, in units of its last place.
ROUNDING = 100
# That of a gradient, in units of the last place of the terms that cancel in it.
GRADIENT_ROUNDING = 30
# A gradient of this size asks for a Newton step that is accurate in any valley.
TINY_GRADIENT = 1e-10

Step = Callable[[Any, Any, Hints], tuple[Any, Any, float]]


class SmoothRun:
    """The iterations of a step, on a problem whose calls are counted and cached."""

    def __init__(
        self,
        problem: pymanopt.Problem,
        initial_point: Any,
        budget: Budget,
        step: Step,
        tolerance: float,
        min_step_size: float,
    ) -> None:
        self._start = default_point(repaired(problem.manifold))
        self._loss = UserLoss(problem, self._start)
        if initial_point is not None:
            self._start = self._loss.as_point("initial_point", initial_point)
        self.manifold = self._loss.manifold
        self._precondition = problem.preconditioner
        self._budget = budget
        self._step = step
        self.tolerance = self._asked = tolerance
        self._max_terms: float | None = None
        self._min_step_size = min_step_size
        self._current = self._trial = self._loss.outer(self._start)
        self._rounding = 0.0

    def _at(self, point: Any) -> CostAt:
        """Return the evaluation at the iterate or at a trial point, counted once."""
        if point is self._current.argument:
            return self._current
        if point is not self._trial.argument:
            self._budget.check()
            self._budget.counts.smooth_evaluations += 1
            self._trial = self._loss.outer(point)
        return self._trial

    def _slope(self, at: CostAt) -> float:
        if not is_finite(at.gradient):
            return math.nan
        try:
            return float(self.manifold.norm(at.argument, at.gradient))
        except np.linalg.LinAlgError:  # The point has been rounded off the manifold.
            return math.nan

    def cost(self, point: Any) -> float:
        at = self._at(point)
        # A trial point that may be accepted must also allow the next step.
        tempting = -math.inf < at.value <= self._current.value + self._rounding
        if at is not self._current and tempting and not self._slope(at) < math.inf:
            return math.nan
        return at.value

    def riemannian_gradient(self, point: Any) -> Any:
        return self._at(point).gradient

    def riemannian_hessian(self, point: Any, vector: Any) -> Any:
        self._budget.check()
        self._budget.counts.hessian_products += 1
        return self._at(point).hessian(vector)

    def preconditioner(self, point: Any, vector: Any) -> Any:
        result = self._precondition(point, vector)
        if result is not vector:
            result = conform("problem.preconditioner returned", result, vector)
        # Near a solution, conjugate gradients would chase rounding errors along the
        # normals, where there is no curvature.
        try:
            return self.manifold.to_tangent_space(point, result)
        except NotImplementedError:
            return result

    def _noise(self, at: CostAt, slope: float) -> float:
        """Return the rounding error of a float32 gradient, if it may be the bound."""
        if not isinstance(self._asked, Default) or at.precision == EPSILON:
            return 0.0
        terms = at.gradient_terms()
        # A run that escapes to infinity must not raise the tolerance until it passes.
        self._max_terms = self._max_terms or max(terms, slope)
        return GRADIENT_ROUNDING * at.precision * min(terms, self._max_terms)

    def states(self) -> Iterator[State]:
        counts = self._budget.counts
        counts.smooth_evaluations += 1
        point, length, step_size = self._start, None, None
        settled = False
        while True:
            self._current = at = self._at(point)
            cost, slope = at.value, self._slope(at)
            if point is self._start and at.failure is not None:
                raise at.failure
            noise = self._noise(at, slope) if math.isfinite(cost + slope) else 0.0
            # Noise can hide the slope of a valley, but not from a Newton step.
            self.tolerance = max(self._asked, noise) if settled else self._asked
            if cost < -1e200:
                self._budget.verdict = Status.UNBOUNDED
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
            self._rounding = ROUNDING * at.precision * abs(cost)
            hints = Hints(
                self._rounding, 1.0, slope if slope > noise else TINY_GRADIENT
            )
            end, direction, length = self._step(self, point, hints)
            settled = slope <= noise and cost - self._at(end).value <= self._rounding
            if length == 0 and not settled:
                raise Stop(Status.STALLED)
            step_size = length * float(self.manifold.norm(point, direction))
            counts.manifold_steps += 1
            point = end

    remark = ""

    def resume(self, best: State) -> bool:
        return False

    def conclude(self, best: State, status: Status) -> tuple[State, Status]:
        if status in (Status.CONVERGED, Status.STALLED):
            at = self._current
            if best.point is not at.argument:
                at = self._loss.outer(best.point)
                vars(at)["value"] = best.cost  # It is known, and was counted.
            wrong, calls = self._loss.gradient_is_wrong(self._loss.at(best.point, at))
            self._budget.counts.smooth_evaluations += calls
            if wrong:
                return best, Status.WRONG_GRADIENT
        return best, status
