"""What a callback sees, and what a run returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pymanopt.optimizers.optimizer import OptimizerResult

from pymanopt_prox._objective import Counts
from pymanopt_prox._status import Status


@dataclass
class State:
    """A run at the end of an iteration. Treat it as read-only.

    Attributes:
        iteration: The number of iterations done.
        point: The iterate.
        cost: ``F`` there; during continuation, that of the current stage.
        residual: The stationarity measure that the tolerance bounds.
        gradient_norm: The norm of the gradient, or of the gradient mapping.
        counts: The work so far.
        step_size: The size of the next proximal step.
        step_length: The fraction of the Newton step that the line search took.
        radius: The trust radius for the next step.
    """

    iteration: int
    point: Any
    cost: float
    residual: float
    gradient_norm: float
    counts: Counts
    step_size: float | None = None
    step_length: float | None = None
    radius: float | None = None
    # F with the true weight, and whether the residual is that of the true problem.
    _true_cost: float = field(default=0.0, repr=False)
    _conclusive: bool = field(default=True, repr=False)
    _find_structure: Callable[[], Any] = field(default=lambda: None, repr=False)
    _iterate: Any = field(default=None, repr=False)

    @property
    def structure(self) -> Any:
        """The structure that the point lies on, if the regularizer tells."""
        return self._find_structure()


@dataclass(kw_only=True)
class Result(OptimizerResult):
    """Pymanopt's result, and how far to trust it.

    Attributes:
        converged: Whether the residual is within the tolerance. If not, ``point``
            is the best one that the run met.
        status: Why the run ended; ``stopping_criterion`` says it in words.
        residual: The stationarity measure at ``point``.
        structure: The structure that ``point`` lies on, if there is one.
        counts: The work done.
    """

    converged: bool
    status: Status
    residual: float
    structure: Any
    counts: Counts
