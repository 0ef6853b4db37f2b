"""One run on a composite problem: its start, its reports and its diagnosis."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymanopt_prox._lazy import shallow_copy
from pymanopt_prox._linalg import EPSILON, norm
from pymanopt_prox._objective import Budget, Iterate, Objective
from pymanopt_prox._smooth import Loss
from pymanopt_prox._status import Status, Stop
from pymanopt_prox.optimizers._diagnosis import (
    CHECKPOINTS,
    escaped,
    unbounded,
    wrong_gradient,
)
from pymanopt_prox.optimizers._proximal_step import ProximalStep
from pymanopt_prox.optimizers._result import State
from pymanopt_prox.optimizers._second_opinion import SecondOpinion
from pymanopt_prox.optimizers._separation import separable
from pymanopt_prox.optimizers._stationarity import Stationarity
from pymanopt_prox.optimizers._tolerance import Attainable
from pymanopt_prox.problem import CompositeProblem

STATIONARY_START = (
    " But the gradient vanishes at the default start, which may be a saddle point or "
    "a maximum; try another start, as initial_point."
)


class CompositeRun:
    """Everything about a run that is not the algorithm.

    Attributes:
        objective: The true objective.
        start: The first iterate, which is feasible.
        proximal_step: The step that every algorithm takes.
        stationarity: The stopping measure.
    """

    def __init__(
        self,
        problem: CompositeProblem,
        initial_point: Any,
        budget: Budget,
        *,
        algorithm: Callable[["CompositeRun"], Iterator[State]],
        tolerance: float,
        step_size: float | None,
        step_growth: float,
        scaled_steps: bool,
        follows_second_opinion: bool,
    ) -> None:
        loss, term = problem._loss, problem._term.start()
        if step_size is not None and step_size >= term.max_step_size:
            raise ValueError(
                f"step_size must be below {term.max_step_size} for "
                f"{type(problem.regularizer).__name__}, got {step_size}"
            )
        self._scaled_steps = scaled_steps
        max_step = max(0.9 * term.max_step_size, step_size or 0.0)
        self.objective = Objective(loss, term, budget, max_step=max_step)
        self._use_scales(loss)
        self.tolerance = tolerance
        self._algorithm = algorithm
        self._steps = step_size, step_growth
        if initial_point is None:
            self._point = term.initial_point(loss.default_point(), False)
        else:
            point = loss.as_point("initial_point", initial_point)
            self._point = term.initial_point(point, True)
        self._iteration = 0
        self._largest_size = 0.0
        self._first: Iterate | None = None
        self._given_start = initial_point is not None
        # The algorithm starts afresh from here, if it is set.
        self._fresh_start: Iterate | None = None
        # A cost above this is known not to be the least.
        self._ceiling = math.inf
        self._follows = follows_second_opinion
        self.remark = ""

    def _use_scales(self, loss: Loss) -> None:
        scales = self.objective.regularizer.step_scales(loss.scales)
        metric = 1 / scales**2 if self._scaled_steps and np.ndim(scales) else 1.0
        self.objective = replace(
            self.objective, loss=loss, scales=loss.scales, metric=metric
        )

    def states(self) -> Iterator[State]:
        self.start = start = self._feasible_start()
        if not (start.usable and math.isfinite(start.cost)):
            if start.smooth.outer.failure is not None:
                raise start.smooth.outer.failure
            yield self._state(start, math.nan, math.nan, None)
        precision = start.smooth.loss.precision_near(start.smooth)
        attainable = Attainable(self.tolerance, precision)
        self.tolerance = attainable.tolerance
        self._origin_of_run = start
        self._begin(start)
        state = self.report(start)
        if start.slope == 0 and not (self._given_start or start.smooth.loss.convex):
            self.remark = STATIONARY_START if state.residual <= self.tolerance else ""
        yield state
        while True:
            if self._fresh_start is not None:
                self.start, self._fresh_start = self._fresh_start, None
            for state in self._algorithm(self):
                self._first = self._first or state._iterate
                yield state
                self.tolerance = attainable.after(state._true_cost)
                if state._true_cost < -1e200 or self._largest_size > 1e140:
                    raise Stop(Status.UNBOUNDED)
                if state.iteration in CHECKPOINTS:
                    if fault := self._fault(state):
                        raise Stop(fault)
                    self._renew_units(state._iterate)
                if self._fresh_start is not None:
                    break

    def _begin(self, start: Iterate) -> None:
        self.proximal_step = ProximalStep(start, *self._steps)
        self.stationarity = Stationarity(start, self.tolerance)

    def _renew_units(self, iterate: Iterate) -> bool:
        """Start afresh here, if the variables turn out to have other units."""
        if iterate.objective is not self.objective or not iterate.usable:
            return False

        def hessian(vector: np.ndarray) -> np.ndarray:
            self.objective.budget.counts.hessian_products += 1
            return iterate.smooth.hessian(vector)

        loss = self.objective.loss.with_units(iterate.smooth, hessian)
        if loss is self.objective.loss:
            return False
        self._use_scales(loss)
        self._fresh_start = iterate.under(self.objective)
        self._largest_size = 0.0
        self._begin(self._fresh_start)
        return True

    def _refuted(self, iterate: Iterate) -> bool:
        """Tell whether a closer look shows that this point is not a solution."""
        if iterate.cost > self._ceiling or self._renew_units(iterate):
            return True
        opinion = SecondOpinion(
            iterate, self.proximal_step.size, self.tolerance, self._origin_of_run.cost
        )
        lower = opinion.lower_point()
        if lower is not None:
            self._ceiling = lower.cost + opinion.allowed
            self._fresh_start = lower if self._follows else None
        return lower is not None

    def resume(self, best: State) -> bool:
        iterate = best._iterate
        if iterate.objective is self.objective and iterate.cost <= self._ceiling:
            self._refuted(iterate)
        return self._fresh_start is not None

    def _feasible_start(self) -> Iterate:
        objective, point = self.objective, self._point
        objective.budget.counts.regularizer_evaluations += 1
        penalty = objective.regularizer.evaluate(point)
        if penalty < math.inf:
            return Iterate(objective, point, penalty=penalty)
        # With a vanishing step, the prox is the projection onto the domain.
        project = partial(objective.regularizer.forward_backward, point, 0.0 * point)
        nearest = Iterate(objective, *project(1e-200))
        if self._given_start or not np.ndim(objective.metric):
            return nearest
        # The centre of a simplex can be hopeless, if one column is huge.
        scaled = Iterate(objective, *project(objective.metric / objective.metric.max()))
        return nearest if nearest.cost <= 1e3 * abs(scaled.cost) else scaled

    def report(
        self, iterate: Iterate, *, measured: Iterate | None = None, **extras: Any
    ) -> State:
        """Measure the start, or the end of an iteration.

        Args:
            iterate: The point reached.
            measured: A nearby point whose proximal step is known already. Its
                residual stands in until it is within the tolerance.
            **extras: Further fields of the state.
        """
        step_size, measure = self.proximal_step.size, self.stationarity.measure
        if measured is not None:
            residual = measure(measured, measured.last_step_size)
        if measured is None or residual <= self.tolerance:
            measured, residual = iterate, measure(iterate, step_size)

        true_problem = iterate.objective.is_true
        size = iterate.size
        self._largest_size = max(self._largest_size, size)
        tidy = None
        if true_problem and residual <= self.tolerance:
            if not self._certified(iterate):
                residual = max(measure(iterate, step_size), 2 * self.tolerance, EPSILON)
            elif size > 0:
                tidy = self._exact_structure(iterate)
        elif true_problem and 0 < size < self.tolerance * self._largest_size:
            tidy = self._origin(iterate)
        if tidy is not None and tidy.usable:
            tidy_residual = measure(tidy, step_size)
            if tidy_residual <= self.tolerance:
                iterate, measured, residual = tidy, tidy, tidy_residual

        if true_problem and residual <= self.tolerance and not self._upheld(iterate):
            residual = max(2 * self.tolerance, EPSILON)

        gradient_norm = math.nan
        if not math.isnan(residual):
            proposal = measured.proposal(measured.last_step_size)
            gradient_norm = norm(proposal.move, 1 / proposal.steps)
        state = self._state(iterate, residual, gradient_norm, step_size, **extras)
        state._conclusive = true_problem and measured is iterate
        self._iteration += 1
        return state

    def _upheld(self, iterate: Iterate) -> bool:
        try:
            return not self._refuted(iterate)
        except Stop as stop:
            self.objective.budget.verdict = stop.status
            return False

    def _certified(self, iterate: Iterate) -> bool:
        """Tell whether the proximal step that showed convergence was exact."""
        steps = iterate.proposal(iterate.last_step_size).steps
        term = self.objective.regularizer
        if term.certify(iterate.point, iterate.smooth.gradient, steps):
            return True
        iterate.forget_proposal()
        return False

    def _exact_structure(self, iterate: Iterate) -> Iterate | None:
        """Offer the prox output, if it zeroes what is only nearly zero here."""
        proposal = iterate.proposal(iterate.last_step_size)
        own, found = _known_structure(iterate), proposal.structure
        if found.dim < own.dim if own and found else self._iteration == 0:
            return Iterate(self.objective, proposal.point, found)
        return None

    def _origin(self, iterate: Iterate) -> Iterate | None:
        """Offer the origin, which a run can approach with no relative progress."""
        self._largest_size = 0.0
        origin = Iterate(self.objective, self.objective.loss.default_point())
        return origin if origin.cost <= iterate.cost else None

    def _state(
        self,
        iterate: Iterate,
        residual: float,
        gradient_norm: float,
        step_size: float | None,
        **extras: Any,
    ) -> State:
        def find_structure() -> Any:
            if _known_structure(iterate) is None and step_size and residual >= 0:
                iterate.structure = iterate.proposal(step_size).structure
            return iterate.structure and iterate.structure.for_user()

        return State(
            self._iteration,
            iterate.point,
            iterate.cost,
            residual,
            gradient_norm,
            self.objective.budget.counts,
            step_size,
            _true_cost=iterate.true_cost,
            _find_structure=find_structure,
            _iterate=iterate,
            **extras,
        )

    def _fault(self, state: State) -> Status | None:
        """Look for a reason why the run can never converge."""
        if wrong_gradient(state._iterate):
            return Status.WRONG_GRADIENT
        if self._separable(state._iterate, 1.0):
            return Status.SEPARABLE
        step = shallow_copy(self.proximal_step)
        if self._first and unbounded(self._first, state._iterate, step):
            return Status.UNBOUNDED
        return None

    def _separable(self, iterate: Iterate, saturation: float) -> bool:
        """Look for an endless direction, if some row is this near to its limit."""
        suspect = iterate.smooth.loss.saturation(iterate.smooth) < saturation
        return suspect and separable(iterate, self.proximal_step.size)

    def conclude(self, best: State, status: Status) -> tuple[State, Status]:
        if not best._conclusive:
            iterate = best._iterate
            if iterate.objective is not self.objective:
                iterate = iterate.under(self.objective)
            best = self.report(iterate)
        doubtful = status in (Status.CONVERGED, Status.STALLED, Status.STEP_TOO_LONG)
        if doubtful and wrong_gradient(best._iterate):
            return best, Status.WRONG_GRADIENT
        if doubtful and self._separable(best._iterate, self.tolerance**0.5):
            return best, Status.SEPARABLE
        if status is Status.STALLED and best.residual > 1e-10:
            if self.proximal_step.overshot:
                return best, Status.STEP_TOO_LONG
            if self._first and escaped(self._origin_of_run, self._first, best._iterate):
                return best, Status.UNBOUNDED
        return best, status


def _known_structure(iterate: Iterate) -> Any:
    if iterate.structure is None:
        iterate.structure = iterate.objective.regularizer.structure_at(iterate.point)
    return iterate.structure
