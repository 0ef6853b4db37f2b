"""One run on a composite problem: its start, its reports and its diagnosis."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pymanopt_prox._lazy import shallow_copy
from pymanopt_prox._linalg import EPSILON, norm
from pymanopt_prox._objective import Budget, Iterate, Objective
from pymanopt_prox._status import Status, Stop
from pymanopt_prox.optimizers._diagnosis import (
    CHECKPOINTS,
    escaped,
    unbounded,
    wrong_gradient,
)
from pymanopt_prox.optimizers._proximal_step import ProximalStep
from pymanopt_prox.optimizers._result import State
from pymanopt_prox.optimizers._stationarity import Stationarity
from pymanopt_prox.optimizers._tolerance import Attainable
from pymanopt_prox.problem import CompositeProblem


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
    ) -> None:
        loss, term = problem._loss, problem._term.start()
        if step_size is not None and step_size >= term.max_step_size:
            raise ValueError(
                f"step_size must be below {term.max_step_size} for "
                f"{type(problem.regularizer).__name__}, got {step_size}"
            )
        scales = term.step_scales(loss.scales)
        metric = 1 / scales**2 if scaled_steps and np.ndim(scales) else 1.0
        max_step = max(0.9 * term.max_step_size, step_size or 0.0)
        self.objective = Objective(loss, term, budget, scales, metric, max_step)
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

    def states(self) -> Iterator[State]:
        self.start = start = self._feasible_start()
        if not (start.usable and math.isfinite(start.cost)):
            if start.smooth.outer.failure is not None:
                raise start.smooth.outer.failure
            yield self._state(start, math.nan, math.nan, None)
        precision = start.smooth.loss.precision_near(start.smooth)
        attainable = Attainable(self.tolerance, precision)
        self.tolerance = attainable.tolerance
        self.proximal_step = ProximalStep(start, *self._steps)
        self.stationarity = Stationarity(start, self.tolerance)
        yield self.report(start)
        for state in self._algorithm(self):
            self._first = self._first or state._iterate
            yield state
            self.tolerance = attainable.after(state._true_cost)
            if state._true_cost < -1e200 or self._largest_size > 1e140:
                raise Stop(Status.UNBOUNDED)
            if state.iteration in CHECKPOINTS and (fault := self._fault(state)):
                raise Stop(fault)

    def _feasible_start(self) -> Iterate:
        objective, point = self.objective, self._point
        objective.budget.counts.regularizer_evaluations += 1
        penalty = objective.regularizer.evaluate(point)
        if penalty < math.inf:
            return Iterate(objective, point, penalty=penalty)
        # With a vanishing step, the prox is the projection onto the domain.
        point, structure = objective.regularizer.forward_backward(
            point, np.zeros(point.shape), 1e-200
        )
        return Iterate(objective, point, structure)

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

        true_problem = iterate.objective.factor == 1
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

        gradient_norm = math.nan
        if not math.isnan(residual):
            proposal = measured.proposal(measured.last_step_size)
            gradient_norm = norm(proposal.move, 1 / proposal.steps)
        state = self._state(iterate, residual, gradient_norm, step_size, **extras)
        state._conclusive = true_problem and measured is iterate
        self._iteration += 1
        return state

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
            return iterate.structure

        return State(
            self._iteration,
            iterate.point,
            iterate.cost,
            residual,
            gradient_norm,
            self.objective.budget.counts,
            step_size,
            _true_cost=iterate.value + iterate.penalty / iterate.objective.factor,
            _find_structure=find_structure,
            _iterate=iterate,
            **extras,
        )

    def _fault(self, state: State) -> Status | None:
        """Look for a reason why the run can never converge."""
        if wrong_gradient(state._iterate):
            return Status.WRONG_GRADIENT
        step = shallow_copy(self.proximal_step)
        if self._first and unbounded(self._first, state._iterate, step):
            return Status.UNBOUNDED
        return None

    def conclude(self, best: State, status: Status) -> tuple[State, Status]:
        if not best._conclusive:
            iterate = best._iterate
            if iterate.objective is not self.objective:
                iterate = Iterate(
                    self.objective, best.point, outer=iterate.smooth.outer
                )
            best = self.report(iterate)
        doubtful = status in (Status.CONVERGED, Status.STALLED, Status.STEP_TOO_LONG)
        if doubtful and wrong_gradient(best._iterate):
            return best, Status.WRONG_GRADIENT
        if status is Status.STALLED and best.residual > 1e-10:
            if self.proximal_step.overshot:
                return best, Status.STEP_TOO_LONG
            if self._first and escaped(self.start, self._first, best._iterate):
                return best, Status.UNBOUNDED
        return best, status


def _known_structure(iterate: Iterate) -> Any:
    if iterate.structure is None:
        iterate.structure = iterate.objective.regularizer.structure_at(iterate.point)
    return iterate.structure
