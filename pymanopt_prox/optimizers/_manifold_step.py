"""The manifold step, with its damping and its care at kinks."""

import math
from typing import Any

import numpy as np

from pymanopt_prox._linalg import EPSILON, magnitude, norm
from pymanopt_prox._objective import Iterate
from pymanopt_prox._restriction import Local, Restriction
from pymanopt_prox._status import Status, Stop
from pymanopt_prox.optimizers._acceleration import Acceleration
from pymanopt_prox.optimizers._line_search import Hints, armijo_search
from pymanopt_prox.optimizers._refinements import Refinements
from pymanopt_prox.optimizers._run import CompositeRun
from pymanopt_prox.regularizers._structure import Structure

MAX_FACES = 8
INITIAL_DAMPING = 0.1
DAMPING_CHANGE = 4.0
MIN_DAMPING, MAX_DAMPING = 0.03, 1e4
MANY_PINNED = 0.1
TOO_MANY = 1.0
WARM = 2
MAX_FORCING = 0.5


class _Crossed(Exception):
    """Leaves the acceleration when its trial step crosses a kink."""

    def __init__(self, step: Any, face: Structure, coordinates: Any) -> None:
        self.step = step
        self.face = face
        self.coordinates = coordinates


class ManifoldStep:
    """Runs the acceleration for one step on ``F`` restricted to a structure.

    The refinements act on the ``pymanopt.Problem`` alone, through its Hessian,
    its preconditioner and its retraction, so they serve every acceleration. The
    step never raises ``F`` beyond rounding.
    """

    def __init__(
        self, run: CompositeRun, acceleration: Acceleration, refinements: Refinements
    ) -> None:
        self._run = run
        self._acceleration = acceleration
        self._refinements = refinements
        self._damping_factor = INITIAL_DAMPING
        self._memory: dict[str, Any] = {}

    def __call__(self, iterate: Iterate) -> Iterate:
        structure, budget = iterate.structure, iterate.objective.budget
        if structure is None:
            raise TypeError(
                f"AlternatingNewton needs the manifold that the prox found, but "
                f"{type(iterate.objective.regularizer).__name__}.prox returned a point "
                "alone; return (point, manifold), or use ProximalGradient or "
                "AcceleratedProximalGradient"
            )
        if structure.dim == 0:
            return iterate
        try:
            end = self._step(iterate, structure)
        except Stop as stop:
            # The run reports the prox output, which is progress, and then ends.
            budget.verdict = stop.status
        except KeyboardInterrupt:
            budget.verdict = Status.INTERRUPTED
        else:
            if end is not None and end.usable:
                return end
        return iterate

    def _step(self, iterate: Iterate, structure: Structure) -> Iterate | None:
        restriction = Restriction(iterate.objective, structure)
        start = restriction.at(structure.coordinates(iterate.point), iterate)
        hints = self._hints(iterate, restriction, start)
        if hints is None:
            return None
        iterate.objective.budget.counts.manifold_steps += 1
        self._memory["step"] = {}

        end, crossing = self._solve_on_faces(restriction, start, hints)
        if end.cost == -math.inf:
            raise Stop(Status.UNBOUNDED)
        descended = end.cost <= start.cost + hints.rounding
        self._adapt_damping(
            descended and self._acceleration.took_full_step,
            1 - end._structure.dim / structure.dim,
        )
        if not descended and crossing is not None:
            end = self._search_clipped(restriction, start, crossing, hints)
        moved = end is not start and end.cost <= start.cost + hints.rounding
        return end.iterate() if moved else None

    def _hints(
        self, iterate: Iterate, restriction: Restriction, start: Local
    ) -> Hints | None:
        """Size up the restricted problem; ``None`` if there is no step to take."""
        structure, run = restriction.structure, self._run
        gradient_norm = structure.manifold.norm(start.coordinates, start.gradient)
        if not 0 < gradient_norm < math.inf:
            return None
        scales = structure.scales(restriction.loss)
        if isinstance(start.gradient, np.ndarray):
            slope = norm(start.gradient, 1 / scales)
            largest = magnitude(start.gradient, 1 / scales)
        else:
            slope = largest = gradient_norm / scales
        size = norm(start.smooth.point, scales)
        self._damping = self._damping_factor * slope / size if size else 0.0

        steps = iterate.objective.steps(run.proximal_step.size)
        terms = abs(iterate.value) + abs(iterate.penalty)
        rounding = EPSILON * (16 * terms + norm(iterate.point, steps**-0.5) ** 2)
        hints = Hints(rounding, steps, gradient_norm)
        if self._refinements.relative_forcing:
            hints.gradient = largest / (run.stationarity.gradient_scale or largest)
            hints.least_forcing = 0.01 * run.tolerance / hints.gradient
            hints.persist = True
            hints.max_forcing = MAX_FORCING
        return hints

    def _solve_on_faces(
        self, restriction: Restriction, start: Local, hints: Hints
    ) -> tuple[Local, Any]:
        """Pin what crosses a kink and solve again, until nothing crosses.

        Returns:
            The end point, and the first step if that crossed a kink.
        """
        pinning = self._refinements.pinning and self._acceleration.second_order
        crossing = None
        for face in range(1, MAX_FACES + 1):
            try:
                pin = pinning and face < MAX_FACES
                return self._accelerate(restriction, start, hints, pin), crossing
            except _Crossed as crossed:
                crossing = crossed.step if crossing is None else crossing
                restriction = Restriction(restriction.objective, crossed.face)
                start = restriction.at(crossed.coordinates)
            if not (crossed_to := restriction.structure).dim or start.cost == math.inf:
                break
            if not crossed_to.manifold.norm(start.coordinates, start.gradient) > 0:
                break
        return start, crossing

    def _accelerate(
        self, restriction: Restriction, start: Local, hints: Hints, pin: bool
    ) -> Local:
        structure, refinements = restriction.structure, self._refinements
        retraction = structure.manifold.retraction

        def careful_retraction(coordinates: Any, step: Any) -> Any:
            trial = retraction(coordinates, step)
            if not pin:
                return structure.clip(coordinates, trial)
            if pinned := structure.pin(coordinates, trial):
                if WARM:
                    face = pinned[0]
                    warm = face.coordinates(
                        structure.embed(structure.clip(coordinates, trial))
                    )
                    if (
                        WARM == 1
                        or (WARM == 2 and "gram" not in self._memory["step"])
                        or (WARM == 3 and face.dim > 0.9 * structure.dim)
                    ):
                        pinned = face, warm
                raise _Crossed(step, *pinned)
            return trial

        damping = preconditioner = None
        if refinements.damping:
            damping = self._damping * structure.scales(restriction.loss) ** 2
        if refinements.preconditioning:
            preconditioner = structure.preconditioner(
                start.coordinates,
                start.smooth,
                0.0 if damping is None else damping,
                self._memory,
            )
        problem = restriction.problem(
            damping=damping,
            preconditioner=preconditioner,
            retraction=careful_retraction if refinements.kinks else None,
        )
        return restriction.at(
            self._acceleration.step(problem, start.coordinates, hints)
        )

    def _search_clipped(
        self, restriction: Restriction, start: Local, step: Any, hints: Hints
    ) -> Local:
        """Backtrack along the first step, stopping entries at their kinks."""
        structure = restriction.structure
        manifold, point = structure.manifold, start.coordinates

        def trial(length: float) -> tuple[Local, float]:
            moved = structure.clip(point, manifold.retraction(point, length * step))
            local = restriction.at(moved)
            return local, local.cost

        slope = manifold.inner_product(point, start.gradient, step)
        end, length = armijo_search(trial, start.cost, slope, hints.rounding)
        self._acceleration.shortened(length)
        return start if end is None else end

    def _adapt_damping(self, success: bool, pinned: float) -> None:
        change = 1 / DAMPING_CHANGE if success else DAMPING_CHANGE
        if success and pinned > MANY_PINNED:
            change = 1 if pinned < TOO_MANY else 2
        factor = change * self._damping_factor
        self._damping_factor = min(max(factor, MIN_DAMPING), MAX_DAMPING)
