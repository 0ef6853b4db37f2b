"""``F = f + g`` as one run sees it: evaluated lazily, counted, and on a budget."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymanopt_prox._lazy import lazy
from pymanopt_prox._linalg import magnitude
from pymanopt_prox._smooth import Loss, Outer
from pymanopt_prox._status import Status, Stop
from pymanopt_prox.regularizers._base import Regularizer
from pymanopt_prox.regularizers._structure import Structure


@dataclass
class Counts:
    """The work that a run has done.

    Attributes:
        proximal_steps: Proximal gradient steps taken.
        manifold_steps: Steps of the acceleration, with their solves on faces.
        hessian_products: Riemannian Hessian-vector products. Forming a Hessian
            as a preconditioner is not among them.
        smooth_evaluations: Values of ``f``.
        regularizer_evaluations: Values of ``g``.
    """

    proximal_steps: int = 0
    manifold_steps: int = 0
    hessian_products: int = 0
    smooth_evaluations: int = 0
    regularizer_evaluations: int = 0


class Budget:
    """Counts the work of one run, and ends the run when it is used up."""

    def __init__(self, max_time: float = math.inf, max_values: float = math.inf):
        self.counts = Counts()
        self.date, self._start = time.time(), time.monotonic()
        self._deadline = self._start + max_time
        self._max_values = max_values
        # Set when the run must end as soon as the current iteration is reported.
        self.verdict: Status | None = None

    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def postpone(self, seconds: float) -> None:
        """Make up for time that was not the solver's."""
        self._deadline += seconds

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Let a test take steps, which count as work but not as the algorithm's."""
        steps = self.counts.proximal_steps
        try:
            yield
        finally:
            self.counts.proximal_steps = steps

    def exhausted(self) -> Status | None:
        """Return the reason to stop, if there is one."""
        if time.monotonic() >= self._deadline:
            return self.verdict or Status.MAX_TIME
        if self.counts.smooth_evaluations >= self._max_values:
            return self.verdict or Status.MAX_COST_EVALUATIONS
        return self.verdict

    def check(self) -> None:
        """Raise :class:`Stop` if there is a reason to."""
        if status := self.exhausted():
            raise Stop(status)


@dataclass
class Objective:
    """``F = loss + regularizer``.

    Attributes:
        scales: The units of the entries of a point, in which sizes are measured.
        metric: The proximal step on each entry, per unit of step size.
        max_step: A bound on the proximal step of any entry.
        factor: The regularizer over the true one, during continuation.
        true_loss: The true loss, if continuation has put another in its place.
    """

    loss: Loss
    regularizer: Regularizer
    budget: Budget
    scales: Any = 1.0
    metric: Any = 1.0
    max_step: float = math.inf
    factor: float = 1.0
    true_loss: Loss | None = None

    @property
    def is_true(self) -> bool:
        return self.factor == 1 and self.true_loss is None

    @lazy
    def inverse_scales(self) -> Any:
        """The units of the entries of a gradient."""
        return 1 / self.scales

    def steps(self, step_size: float) -> Any:
        """Return the proximal step of each entry, or one for all."""
        steps = step_size * self.metric
        return steps if self.max_step == math.inf else np.minimum(steps, self.max_step)


class Proposal(NamedTuple):
    """A proximal gradient step that has not been accepted yet."""

    step_size: float
    steps: Any
    point: Any
    structure: Structure | None
    move: Any


class Iterate:
    """A point, with what is known of the objective there.

    Args:
        objective: The objective.
        point: The point.
        structure: The structure that the point is known to lie on.
        outer: The loss's outer function at the point, if it is known.
        penalty: The value of the regularizer, if it is known.
    """

    def __init__(
        self,
        objective: Objective,
        point: Any,
        structure: Structure | None = None,
        outer: Outer | None = None,
        penalty: float | None = None,
    ) -> None:
        self.objective = objective
        self.point = point
        self.structure = structure
        self.smooth = objective.loss.at(point, outer)
        if outer is None:
            objective.budget.counts.smooth_evaluations += 1
        self.value: float = self.smooth.value
        if penalty is not None:
            self.__dict__["penalty"] = penalty
        self._proposal: Proposal | None = None

    @lazy
    def penalty(self) -> float:
        self.objective.budget.counts.regularizer_evaluations += 1
        return self.objective.regularizer.evaluate(self.point)

    @property
    def cost(self) -> float:
        return self.value + self.penalty

    @property
    def true_cost(self) -> float:
        """``F`` itself, whatever the stage of continuation."""
        value, loss = self.value, self.objective.true_loss
        if loss is not None:
            value = loss.outer(self.smooth.outer.argument).value
        return value + self.penalty / self.objective.factor

    def rounding(self, size: float) -> float:
        """Return the rounding error of the cost, given the point's scaled norm."""
        terms = 16 * (abs(self.value) + abs(self.penalty))
        terms += self.smooth.loss.cancellation(self.smooth, size)
        return self.smooth.outer.precision * terms

    @lazy
    def size(self) -> float:
        """The magnitude of the point, in the objective's units."""
        return magnitude(self.point, self.objective.scales)

    @lazy
    def slope(self) -> float:
        """The magnitude of the gradient of ``f``, in the objective's units."""
        return magnitude(self.smooth.gradient, self.objective.inverse_scales)

    @property
    def usable(self) -> bool:
        """Whether ``f`` and its gradient are finite, so that a step can start."""
        return math.isfinite(self.value) and math.isfinite(
            self.smooth.outer.gradient.sum()
        )

    def under(self, objective: Objective) -> "Iterate":
        """Return this point for an objective with the same design."""
        same = objective.factor == self.objective.factor
        structure, penalty = (self.structure, self.penalty) if same else (None, None)
        if objective.loss is not self.objective.loss:
            return Iterate(objective, self.point, structure, penalty=penalty)
        other = Iterate(objective, self.point, structure, self.smooth.outer, penalty)
        other.smooth = self.smooth
        return other

    def proposal(self, step_size: float) -> Proposal:
        """Return the proximal gradient step from here.

        The stopping test and the next iteration ask for the same one.
        """
        if self._proposal is None or self._proposal.step_size != step_size:
            steps = self.objective.steps(step_size)
            point, structure = self.objective.regularizer.forward_backward(
                self.point, self.smooth.gradient, steps
            )
            move = point - self.point
            self._proposal = Proposal(step_size, steps, point, structure, move)
        return self._proposal

    @property
    def last_step_size(self) -> float:
        """The size of the proposal that is known already."""
        assert self._proposal is not None
        return self._proposal.step_size

    def forget_proposal(self) -> None:
        self._proposal = None
