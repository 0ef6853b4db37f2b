"""What the optimizers of a ``CompositeProblem`` have in common."""

import abc
import math
from collections.abc import Iterator
from typing import Any

from pymanopt_prox import _validation
from pymanopt_prox.optimizers._driver import Callback, DrivenOptimizer
from pymanopt_prox.optimizers._result import Result, State
from pymanopt_prox.optimizers._run import CompositeRun
from pymanopt_prox.optimizers._tolerance import TOLERANCE, Default
from pymanopt_prox.problem import CompositeProblem


class CompositeOptimizer(DrivenOptimizer):
    """An optimizer for ``f + g``.

    Args:
        step_size: The size of the proximal step, or ``None`` to backtrack.
        tolerance: The bound on the relative residual that means convergence. Only
            the default is raised for a cost that computes in float32.
        callback: Called with a :class:`State` after each iteration; returning
            ``True`` stops the run.
        max_time: In seconds.
        max_iterations: The most iterations.
        max_cost_evaluations: The most values of ``f``.
        verbosity: 0 is silent, 1 prints the outcome and 2 each iteration.
        log_verbosity: 1 records each iteration in ``result.log``.
        **refused: Pymanopt's ``min_gradient_norm`` and ``min_step_size`` have no
            meaning here, and are refused.
    """

    # By how much the step size may grow in an iteration, and whether each entry
    # gets a step of its own.
    _step_growth = 1.1
    _scaled_steps = False
    # Whether a run may go on from a lower point that the stopping test found.
    _follows_second_opinion = False

    def __init__(
        self,
        *,
        step_size: float | None = None,
        tolerance: float = TOLERANCE,
        callback: Callback | None = None,
        max_time: float = 1000,
        max_iterations: int = 100_000,
        max_cost_evaluations: float = math.inf,
        verbosity: int = 2,
        log_verbosity: int = 0,
        **refused: Any,
    ) -> None:
        for name in refused:
            if name in ("min_gradient_norm", "min_step_size"):
                raise ValueError(
                    f"{name} does not apply to a nonsmooth problem; use tolerance"
                )
            raise TypeError(f"{self} got an unexpected keyword argument {name!r}")
        if not isinstance(tolerance, Default):
            tolerance = _validation.scalar("tolerance", tolerance)
        super().__init__(
            tolerance,
            callback,
            max_time=max_time,
            max_iterations=max_iterations,
            max_cost_evaluations=max_cost_evaluations,
            verbosity=verbosity,
            log_verbosity=log_verbosity,
            min_gradient_norm=0.0,
            min_step_size=0.0,
        )
        if step_size is not None:
            step_size = _validation.scalar("step_size", step_size, positive=True)
        self._step_size = step_size

    def run(self, problem: CompositeProblem, initial_point: Any = None) -> Result:
        """Minimise ``problem`` from ``initial_point``, by default the origin.

        On a curved manifold the default start is a fixed, generic point.
        """
        if not isinstance(problem, CompositeProblem):
            raise TypeError(
                f"problem must be a CompositeProblem, got {type(problem).__name__}; "
                "wrap it as CompositeProblem(problem, regularizer), or use NewtonCG "
                "for a smooth problem"
            )
        self._check(problem)
        budget = self._budget()
        run = CompositeRun(
            problem,
            initial_point,
            budget,
            algorithm=self._iterate,
            tolerance=self._tolerance,
            step_size=self._step_size,
            step_growth=self._step_growth,
            scaled_steps=self._scaled_steps and self._step_size is None,
            follows_second_opinion=self._follows_second_opinion,
        )
        parameters = {"step_size": self._step_size, "tolerance": float(self._tolerance)}
        return self._drive(run, budget, parameters)

    def _check(self, problem: CompositeProblem) -> None:
        """Refuse a problem that this optimizer cannot solve."""

    @abc.abstractmethod
    def _iterate(self, run: CompositeRun) -> Iterator[State]:
        """Yield ``run.report(...)`` after each iteration from ``run.start``."""
