"""The manifold step, with its damping and its care at kinks."""

import math
from typing import Any

import numpy as np

from pymanopt_prox._linalg import magnitude, norm
from pymanopt_prox._objective import Iterate, Objective
from pymanopt_prox._restriction import Local, Restriction
from pymanopt_prox._status import Status, Stop
from pymanopt_prox.optimizers._acceleration import Acceleration
from pymanopt_prox.optimizers._damping import Damping
from pymanopt_prox.optimizers._line_search import Hints, armijo_search
from pymanopt_prox.optimizers._refinements import Refinements
from pymanopt_prox.optimizers._run import CompositeRun
from pymanopt_prox.regularizers._structure import Structure

# How many times one step may pin entries and solve again.
MAX_FACES = 8
# A run that takes long is ill-conditioned, and rough Newton steps mislead it: the
# cap on the forcing term is half as large after this many steps, and falls on.
FORCING_HALF_LIFE = 10
MIN_FORCING_CAP = 0.01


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
        self._pinning = (
            refinements.kinks and refinements.pinning and acceleration.second_order
        )
        self._damping = Damping()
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
        structure.check_shape()
        # A manifold step costs several proximal ones, and does not pay on a structure
        # that the next of them will enlarge. That can only happen so often.
        if structure.dim == 0 or (self._refinements.pacing and structure.provisional):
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

        try:
            end = self._accelerate(restriction, start, hints, self._pinning)
            success = self._acceleration.took_full_step
        except _Crossed as crossed:
            end, success = self._after_crossing(restriction, start, hints, crossed)
        if end.cost == -math.inf:
            raise Stop(Status.UNBOUNDED)
        self._damping.adapt(success, 1 - end.structure.dim / structure.dim)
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
            scaled = structure.in_units(start.gradient, scales)
            slope, largest = norm(scaled), magnitude(scaled)
        else:
            slope = largest = gradient_norm / scales
        size = norm(start.smooth.point, scales)
        self._damping.prepare(structure, slope, size)

        steps = iterate.objective.steps(run.proximal_step.size)
        rounding = iterate.rounding(norm(iterate.point, steps**-0.5))
        hints = Hints(rounding, steps, gradient_norm, norm(start.smooth.point))
        if self._refinements.relative_forcing:
            hints.gradient = largest / (run.stationarity.gradient_scale or largest)
            hints.least_forcing = 0.01 * run.tolerance / hints.gradient
            hints.persist = True
            age = iterate.objective.budget.counts.manifold_steps / FORCING_HALF_LIFE
            cap = max(hints.max_forcing / (1 + age), MIN_FORCING_CAP)
            hints.max_forcing = min(cap, structure.max_forcing)
        return hints

    def _after_crossing(
        self, restriction: Restriction, start: Local, hints: Hints, crossed: _Crossed
    ) -> tuple[Local, bool]:
        """Return the end of a step that crossed a kink, and if it went as planned."""
        end = self._solve_on_faces(restriction.objective, hints, crossed)
        if end.cost <= start.cost + hints.rounding:
            return end, self._acceleration.took_full_step
        return self._search_clipped(restriction, start, crossed.step, hints), False

    def _solve_on_faces(
        self, objective: Objective, hints: Hints, crossed: _Crossed
    ) -> Local:
        """Pin what crossed a kink and solve again, until nothing crosses."""
        faces = 0
        while True:
            faces += 1
            face = Restriction(objective, crossed.face)
            start = face.at(crossed.coordinates)
            if crossed.face.dim == 0:
                return start
            slope = crossed.face.manifold.norm(start.coordinates, start.gradient)
            if not 0 < slope < math.inf:
                return start
            try:
                return self._accelerate(face, start, hints, pin=faces < MAX_FACES)
            except _Crossed as again:
                crossed = again

    def _accelerate(
        self, restriction: Restriction, start: Local, hints: Hints, pin: bool
    ) -> Local:
        structure, refinements = restriction.structure, self._refinements

        def careful_retraction(coordinates: Any, step: Any) -> Any:
            trial = structure.advance(coordinates, step)
            if pin and (pinned := structure.pin(coordinates, trial)):
                raise _Crossed(step, *pinned)
            return structure.clip(coordinates, trial)

        damping: Any = None
        preconditioner = None
        if refinements.damping:
            diagonal = self._damping.level * structure.scales(restriction.loss) ** 2
            damping = structure.damping(start.coordinates, start.gradient, diagonal)
        if refinements.preconditioning:
            preconditioner = structure.preconditioner(
                start.coordinates,
                start.smooth,
                0.0 if damping is None else damping,
                self._memory,
            )
        if pin and preconditioner and (factor := self._memory["step"].get("factor")):
            # The factor gives the Newton step at once. If that crosses a kink, the
            # problem on this face need not be built.
            step = -preconditioner(start.gradient)
            pinned = structure.pin_ahead(
                start.coordinates, start.gradient, step, factor
            )
            if pinned:
                raise _Crossed(step, *pinned)
        problem = restriction.problem(
            damping=damping,
            preconditioner=preconditioner,
            retraction=careful_retraction if refinements.kinks else None,
        )
        end = self._acceleration.step(problem, start.coordinates, hints)
        return restriction.at(end)

    def _search_clipped(
        self, restriction: Restriction, start: Local, step: Any, hints: Hints
    ) -> Local:
        """Backtrack along the first step, stopping entries at their kinks."""
        structure = restriction.structure
        manifold, point = structure.manifold, start.coordinates

        def trial(length: float) -> tuple[Local, float]:
            moved = structure.clip(point, structure.advance(point, length * step))
            local = restriction.at(moved)
            return local, local.cost

        slope = manifold.inner_product(point, start.gradient, step)
        end, length = armijo_search(trial, start.cost, slope, hints.rounding)
        self._acceleration.shortened(length)
        return start if end is None else end
