"""Algorithm 1 of Bareilles, Iutzeler and Malick."""

from collections.abc import Iterator
from typing import Any

from pymanopt.optimizers.optimizer import Optimizer

from pymanopt_prox.optimizers._acceleration import adapter_for
from pymanopt_prox.optimizers._composite import CompositeOptimizer
from pymanopt_prox.optimizers._continuation import Continuation
from pymanopt_prox.optimizers._manifold_step import ManifoldStep
from pymanopt_prox.optimizers._newton import NewtonCG
from pymanopt_prox.optimizers._refinements import Refinements
from pymanopt_prox.optimizers._result import State
from pymanopt_prox.optimizers._run import CompositeRun
from pymanopt_prox.optimizers._working_set import WorkingSet


class AlternatingNewton(CompositeOptimizer):
    """Proximal gradient steps, each followed by a step on the manifold it found.

    The proximal step makes the method converge and identifies the structure of
    the solution; the manifold step then makes it converge superlinearly.

    Args:
        acceleration: The Pymanopt optimizer that takes the manifold step:
            :class:`NewtonCG` (the default), :class:`Newton`, ``TrustRegions``,
            or another that uses gradients. It is run one step at a time and
            silently, so its own stopping criteria and verbosity play no part.
        textbook: Whether to run the paper's algorithm as printed: one proximal
            step and one manifold step an iteration, with no refinement.
        **options: As for :class:`ProximalGradient`.
    """

    _step_growth = 2.0

    def __init__(
        self,
        acceleration: Optimizer | None = None,
        *,
        textbook: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._acceleration = NewtonCG() if acceleration is None else acceleration
        self._adapter = adapter_for(self._acceleration)
        self._refinements = Refinements.none() if textbook else Refinements()
        self._follows_second_opinion = not textbook

    @property
    def _scaled_steps(self) -> bool:  # type: ignore[override]
        return self._refinements.scaled_steps

    def _iterate(self, run: CompositeRun) -> Iterator[State]:
        refinements = self._refinements
        acceleration = self._adapter(self._acceleration)
        manifold_step = ManifoldStep(run, acceleration, refinements)
        continuation = Continuation(run, refinements.continuation)

        current, state = run.start, None
        while True:
            current = continuation.advance(current, state)
            part = WorkingSet(current, run.proximal_step.size, refinements.working_set)

            identified = run.proximal_step(part.iterate)
            accelerated = manifold_step(identified)

            current = part.widen(accelerated)
            state = run.report(current, **acceleration.take_record())
            yield state
