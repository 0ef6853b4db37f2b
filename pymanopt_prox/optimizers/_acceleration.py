"""Adapters that run a Pymanopt optimizer for one step at a time."""

import abc
import copy
import math
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers import (
    ConjugateGradient,
    NelderMead,
    ParticleSwarm,
    TrustRegions,
)
from pymanopt.optimizers.optimizer import Optimizer

from pymanopt_prox._lazy import shallow_copy
from pymanopt_prox._linalg import EPSILON
from pymanopt_prox._restriction import with_retraction
from pymanopt_prox.optimizers._composite import CompositeOptimizer
from pymanopt_prox.optimizers._line_search import Hints
from pymanopt_prox.optimizers._newton import Newton


class Acceleration(abc.ABC):
    """An optimizer during one run. The user's own object is never changed.

    Attributes:
        second_order: Whether its first trial step minimises a quadratic model,
            so that the kinks it crosses say something about the solution.
        took_full_step: Whether the last step was accepted as first proposed.
    """

    second_order = True

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer: Any = shallow_copy(optimizer)
        self._optimizer._verbosity = self._optimizer._log_verbosity = 0
        # The outer run decides when to stop, and each adapter how long a step is.
        self._optimizer._max_time = self._optimizer._max_cost_evaluations = math.inf
        self._optimizer._min_gradient_norm = self._optimizer._min_step_size = 0.0
        self.took_full_step = True
        self._record: dict[str, float] = {}

    @abc.abstractmethod
    def step(self, problem: pymanopt.Problem, point: Any, hints: Hints) -> Any:
        """Return the next point, which may be ``point`` itself."""

    def shortened(self, length: float) -> None:  # noqa: B027
        """Learn that only this fraction of the first step was of use."""

    def take_record(self) -> dict[str, Any]:
        """Return the step's fields of the state, and forget them."""
        record, self._record = self._record, {}
        return record


class LineSearchNewton(Acceleration):
    def step(self, problem: pymanopt.Problem, point: Any, hints: Hints) -> Any:
        end, _, length = self._optimizer._step(problem, point, hints)
        self.took_full_step = length == 1
        self.shortened(length)
        return end

    def shortened(self, length: float) -> None:
        self._record = {"step_length": length}


class TrustRegion(Acceleration):
    """Pymanopt's ``TrustRegions``, with the radius carried from step to step.

    ``run`` does not return its radius. So the adapter watches the trial step
    through the retraction and applies the same rule, for one more product.
    """

    MAX_TRIES = 8
    MIN_GRADIENT_STEPS = 30

    def __init__(self, optimizer: Optimizer) -> None:
        super().__init__(optimizer)
        if self._optimizer.use_rand:
            raise ValueError(
                "acceleration has use_rand=True, which is not supported: it ignores "
                "the preconditioner and draws from NumPy's global generator"
            )
        self._theta, self._kappa = self._optimizer.theta, self._optimizer.kappa
        self._optimizer._max_iterations = 1
        self._radius = 0.0

    def step(self, problem: pymanopt.Problem, point: Any, hints: Hints) -> Any:
        optimizer, cost = self._optimizer, problem.cost(point)
        # Its own forcing term and rounding allowance depend on the scale of F.
        optimizer.theta, optimizer.kappa = 0, hints.forcing(self._theta, self._kappa)
        optimizer.rho_regularization = hints.rounding / (EPSILON * max(1, abs(cost)))
        self._raise_radius(problem, point, hints)
        for attempt in range(self.MAX_TRIES if hints.persist else 1):
            end, accepted = self._try(problem, point, cost, hints.rounding)
            self.took_full_step = accepted and attempt == 0
            if accepted:
                break
        self._record = {"radius": self._radius}
        return end

    def _raise_radius(
        self, problem: pymanopt.Problem, point: Any, hints: Hints
    ) -> None:
        """Start with a step as long as the point, and never let the radius collapse.

        One nearly singular structure can shrink it by many orders of magnitude,
        which says nothing about the next structure.
        """
        if self._radius > 0 and not hints.persist:
            return
        manifold, gradient = problem.manifold, problem.riemannian_gradient(point)
        direction = problem.preconditioner(point, gradient)
        length = self.MIN_GRADIENT_STEPS * np.min(hints.steps)
        length *= manifold.norm(point, gradient)
        if not self._radius > 0:
            length = hints.size or length
        # The radius is measured in the preconditioner's norm.
        unit = np.sqrt(manifold.inner_product(point, gradient, direction))
        radius = length * unit / manifold.norm(point, direction)
        self._radius = max(self._radius, float(radius))

    def _try(
        self, problem: pymanopt.Problem, point: Any, cost: float, rounding: float
    ) -> tuple[Any, bool]:
        manifold, seen = problem.manifold, []

        def watch(base: Any, step: Any) -> Any:
            seen.append((step, manifold.retraction(base, step)))
            return seen[-1][1]

        watched = shallow_copy(problem)
        vars(watched)["manifold"] = with_retraction(manifold, watch)
        end = self._optimizer.run(
            watched,
            initial_point=point,
            mininner=0,
            maxinner=4 * manifold.dim + 10,
            Delta0=np.float64(self._radius),  # Its square may overflow.
            Delta_bar=2 * self._radius,
        ).point

        step, trial = seen[-1]
        slope = manifold.inner_product(point, problem.riemannian_gradient(point), step)
        product = problem.riemannian_hessian(point, step)
        curvature = manifold.inner_product(point, step, product)
        predicted = rounding - slope - curvature / 2
        actual = rounding + cost - problem.cost(trial)
        if end is not trial or not actual >= predicted / 4:
            self._radius /= 4
        # Inside the region, conjugate gradients minimise the model along the step.
        elif actual > 0.75 * predicted and curvature < -0.999 * slope:
            self._radius *= 2
        return end, end is trial

    def shortened(self, length: float) -> None:
        self._radius *= max(length, 0.25)
        self._record = {"radius": self._radius}


class FirstOrder(Acceleration):
    """Any other optimizer, for a few of its iterations."""

    second_order = False
    MAX_ITERATIONS = 20

    def __init__(self, optimizer: Optimizer) -> None:
        super().__init__(optimizer)
        self._searcher = getattr(optimizer, "_line_searcher", None)

    def step(self, problem: pymanopt.Problem, point: Any, hints: Hints) -> Any:
        optimizer = self._optimizer
        slope = problem.manifold.norm(point, problem.riemannian_gradient(point))
        iterations = self.MAX_ITERATIONS if hints.persist else 1
        # ConjugateGradient counts its start as an iteration.
        optimizer._max_iterations = iterations + isinstance(
            optimizer, ConjugateGradient
        )
        optimizer._min_gradient_norm = 0.01 * slope
        optimizer._min_step_size = math.ulp(0.0)
        if self._searcher is not None:
            # Pymanopt's searches first try a step of length 1, whatever the scale.
            optimizer._line_searcher = searcher = copy.copy(self._searcher)
            for name in {"initial_step_size", "_initial_step_size"} & set(
                vars(searcher)
            ):
                vars(searcher)[name] *= 10 * float(np.max(hints.steps)) * slope

        def precondition(base: Any, vector: Any) -> Any:
            # It was built at the start, and returns vectors that are tangent there.
            manifold, result = problem.manifold, problem.preconditioner(base, vector)
            return result if base is point else manifold.to_tangent_space(base, result)

        moving = shallow_copy(problem)
        vars(moving)["preconditioner"] = precondition
        try:
            return optimizer.run(moving, initial_point=point).point
        except ZeroDivisionError:
            return point  # They step before they test for a zero gradient.


def adapter_for(optimizer: Any) -> type[Acceleration]:
    """Choose the adapter for an acceleration, or refuse it."""
    unfit = NelderMead | ParticleSwarm | CompositeOptimizer
    if not isinstance(optimizer, Optimizer) or isinstance(optimizer, unfit):
        raise TypeError(
            "acceleration must be a gradient-based optimizer for smooth problems, such "
            f"as NewtonCG() or TrustRegions(), got {optimizer!r}"
        )
    if isinstance(optimizer, Newton):
        return LineSearchNewton
    return TrustRegion if isinstance(optimizer, TrustRegions) else FirstOrder
