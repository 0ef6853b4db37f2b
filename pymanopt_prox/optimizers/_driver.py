"""The one loop that stops, logs, prints and calls back for every optimizer."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer
from pymanopt.tools.printer import ColumnPrinter

from pymanopt_prox import _validation
from pymanopt_prox._lazy import shallow_copy
from pymanopt_prox._objective import Budget
from pymanopt_prox._status import Status, Stop
from pymanopt_prox.optimizers._result import Result, State
from pymanopt_prox.optimizers._tolerance import remark

Callback = Callable[[State], bool | None]

# Costs that differ by less than this, relatively, differ by rounding.
COST_ROUNDING = 1e-14


class Run(Protocol):
    """One run of an algorithm."""

    tolerance: float
    remark: str

    def states(self) -> Iterator[State]:
        """Yield the start and then the end of each iteration, for ever."""

    def resume(self, best: State) -> bool:
        """Tell whether a run that has stalled has found a way to go on."""

    def conclude(self, best: State, status: Status) -> tuple[State, Status]:
        """Have the last word on the point to return, and on the reason."""


class DrivenOptimizer(Optimizer):
    """An optimizer that is written as an endless iterator over states."""

    _log: dict[str, Any] | None

    def __init__(self, tolerance: float, callback: Callback | None, **limits: Any):
        super().__init__(**limits)
        for name, value in limits.items():
            _validation.limit(name, value)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, got {callback!r}")
        self._tolerance = tolerance
        self._callback = callback

    def _budget(self) -> Budget:
        return Budget(self._max_time, self._max_cost_evaluations)

    def _drive(self, run: Run, budget: Budget, parameters: dict[str, Any]) -> Result:
        # Pymanopt keeps the log on the optimizer, which threads may share.
        own = shallow_copy(self)
        own._initialize_log(optimizer_parameters=parameters)
        if self._verbosity >= 1:
            print("Optimizing...")
        printer = self._printer()
        record = _Record()
        callers_errors: Any = np.geterr()
        # Trial points may overflow or leave the domain; each such value is tested.
        with np.errstate(all="ignore"):
            try:
                for state in run.states():
                    record.add(state)
                    with np.errstate(**callers_errors):
                        halted = state.iteration > 0 and own._show(
                            state, printer, budget
                        )
                    if status := self._verdict(run, state, record, budget, halted):
                        break
            except Stop as stop:
                status = stop.status
            except KeyboardInterrupt:
                if record.best is None:
                    raise
                status = Status.INTERRUPTED
            assert status and record.best and record.last
            final = record.last if status is Status.CONVERGED else record.best
            final, status = run.conclude(final, status)
            structure = final.structure

        elapsed = budget.elapsed()
        sentence = (
            f"Terminated after {record.last.iteration} iterations, {elapsed:.2f} "
            f"seconds. {status.value}{remark(self._tolerance, run.tolerance)}"
            f"{run.remark}"
        )
        if self._verbosity >= 1:
            print(sentence, end="\n\n")
        return Result(
            point=final.point,
            cost=final._true_cost,
            iterations=record.last.iteration,
            stopping_criterion=sentence,
            time=elapsed,
            cost_evaluations=budget.counts.smooth_evaluations,
            step_size=final.step_size,
            gradient_norm=final.gradient_norm,
            log=own._log,
            converged=status is Status.CONVERGED,
            status=status,
            residual=final.residual,
            structure=structure,
            counts=dataclasses.replace(budget.counts),
        )

    def _verdict(
        self, run: Run, state: State, record: "_Record", budget: Budget, halted: bool
    ) -> Status | None:
        if not math.isfinite(state.cost) or math.isnan(state.residual):
            return Status.NOT_FINITE
        if state._conclusive and state.residual <= run.tolerance:
            return Status.CONVERGED
        if halted:
            return Status.CALLBACK
        if status := budget.exhausted():
            return status
        if state.iteration >= self._max_iterations:
            return Status.MAX_ITERATIONS
        if record.stalled and not (record.best and run.resume(record.best)):
            return Status.STALLED
        return None

    def _printer(self) -> ColumnPrinter | None:
        if self._verbosity < 2:
            return None
        printer = ColumnPrinter(
            columns=[
                ("Iteration", "6d"),
                ("Cost", "+.16e"),
                ("Residual", ".8e"),
                ("Dimension", ""),
            ]
        )
        printer.print_header()
        return printer

    def _show(
        self, state: State, printer: ColumnPrinter | None, budget: Budget
    ) -> bool:
        """Log and print an iteration; tell whether the callback stops the run."""
        if printer or self._log_verbosity >= 1:
            dimension = self._dimension(state)
            self._add_log_entry(
                iteration=state.iteration,
                point=state.point,
                cost=state.cost,
                gradient_norm=state.gradient_norm,
                residual=state.residual,
                dimension=dimension,
            )
            if self._log and self._log_verbosity >= 1:
                # Dates, as in Pymanopt's logs, but from a clock that cannot jump.
                self._log["iterations"]["time"][-1] = budget.date + budget.elapsed()
            if printer:
                shown = "-" if dimension is None else dimension
                printer.print_row([state.iteration, state.cost, state.residual, shown])
        if self._callback is None:
            return False
        counts = dataclasses.replace(state.counts)
        return bool(self._callback(dataclasses.replace(state, counts=counts)))

    def _dimension(self, state: State) -> int | None:
        structure = state.structure
        return None if structure is None else structure.dim


class _Record:
    """The best state of a run, and when it last made progress."""

    def __init__(self) -> None:
        self.best: State | None = None
        self.last: State | None = None
        self._cost = self._true_cost = self._residual = math.inf
        self._step_size = 0.0
        self._progress = 0

    def add(self, state: State) -> None:
        self.last = state
        if self.best is not None and not math.isfinite(state._true_cost):
            return
        margin = COST_ROUNDING * abs(state._true_cost)
        best = self.best
        if (
            best is None
            or state._true_cost < best._true_cost - margin
            or (
                state._true_cost <= best._true_cost + margin
                and state.residual <= best.residual
            )
        ):
            self.best = state
        if state.cost < self._cost - margin:
            self._cost, self._progress = state.cost, state.iteration
        # During continuation the two costs differ, and either may show progress.
        if state._true_cost < self._true_cost - margin:
            self._true_cost, self._progress = state._true_cost, state.iteration
        if state.residual < 0.5 * self._residual:
            self._residual, self._progress = state.residual, state.iteration
        # A step that began far too short shows nothing until it has grown.
        if state.step_size is not None and state.step_size > 10 * self._step_size:
            self._step_size, self._progress = state.step_size, state.iteration

    @property
    def stalled(self) -> bool:
        # Patience grows with the run, since FISTA's ripples can be long.
        return self.last is not None and self.last.iteration > 2 * self._progress + 20
