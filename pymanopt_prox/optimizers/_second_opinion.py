"""The search for a lower point, which a run must fail before it has converged.

The residual looks at one gradient step, and that is blind to a long, narrow valley
such as two nearly parallel columns make. Newton's method is not, in whatever units.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pymanopt_prox._linalg import inner, norm
from pymanopt_prox._objective import Iterate
from pymanopt_prox._restriction import Local, Restriction
from pymanopt_prox.optimizers._direction import newton_direction
from pymanopt_prox.optimizers._line_search import armijo_search
from pymanopt_prox.optimizers._proximal_step import ProximalStep
from pymanopt_prox.regularizers._structure import Structure

# A converged F is within this many tolerances of any point that is found.
SLACK = 10.0
# The flattest valley that is looked for, relative to the Hessian's diagonal. Two
# columns with means of 1e9 spreads make one of 1e-18, and rounding hides the rest.
FLATTEST = 1e-20
# Bounds on the work: structures, Newton steps on each, and products for each step.
MAX_ROUNDS, MAX_STEPS, MAX_PRODUCTS = 5, 30, 300
# A violator's move may be lost in rounding, so ever longer proximal steps look for it.
MAX_LOOKS, LOOK_GROWTH = 12, 1e3
# A kink is located by bisecting the logarithm of the step length, from this one.
SHORTEST, BISECTIONS = 1e-30, 50
# The noise in a cost is sampled at this many points, each some last places away; a
# decrease must be several times the largest sample.
NOISE_SAMPLES, NOISE_REACH, NOISE_MARGIN = 4, 8.0, 3.0


class SecondOpinion:
    """Looks for a point whose ``F`` is lower by more than the tolerance explains.

    Only a real decrease counts, so a right point is never turned down. The search's
    values and products are counted, but its steps are not the algorithm's.

    Args:
        iterate: The point in question.
        step_size: The run's proximal step size.
        tolerance: The run's tolerance.
        first_cost: ``F`` at the start, a yardstick for an ``F`` that tends to zero.

    Attributes:
        allowed: The largest decrease that does not count.
    """

    def __init__(
        self, iterate: Iterate, step_size: float, tolerance: float, first_cost: float
    ) -> None:
        self._iterate, self._step_size = iterate, step_size
        self._rounding = iterate.rounding(
            norm(iterate.point, iterate.smooth.loss.scales)
        )
        terms = abs(iterate.value) + abs(iterate.penalty)
        terms += tolerance * abs(first_cost - iterate.cost)
        self.allowed = SLACK * tolerance * terms + iterate.rounding(0.0)

    def lower_point(self) -> Iterate | None:
        """Return a point that is clearly lower, if there is one."""
        iterate, objective = self._iterate, self._iterate.objective
        if not isinstance(iterate.point, np.ndarray):
            return None  # The entries of a factored matrix share one unit.
        bound = objective.loss.lower_bound(iterate.smooth, objective.regularizer)
        if iterate.cost - bound <= self.allowed + self._rounding:
            return None
        with objective.budget.aside():
            lowest = self._search()
        decrease = iterate.cost - lowest.cost
        if not (decrease > self.allowed and lowest.usable):
            return None
        # The bound on rounding allows for the worst way to write the cost.
        self.allowed += min(self._rounding, NOISE_MARGIN * _noise(lowest))
        return lowest.under(objective) if decrease > self.allowed else None

    def _search(self) -> Iterate:
        objective = replace(self._iterate.objective)
        term, size = objective.regularizer, self._step_size
        scales = term.step_scales(objective.loss.scales)
        # Other steps would give a term that is not convex other stationary points.
        rescaled = term.convex and np.ndim(scales) and not np.ndim(objective.metric)
        if rescaled:
            objective.metric = 1 / scales**2
        lowest = self._iterate.under(objective)
        step = ProximalStep(lowest, None, 1.0)
        size = step.size = step.size if rescaled else size
        start: Iterate | None = step(lowest)
        for _ in range(MAX_ROUNDS):
            if start is None or start.structure is None:
                break
            earlier = lowest.cost
            local, newton_step = self._descend(start, start.structure)
            end = local.iterate()
            lowest = end if end.cost < lowest.cost else lowest
            start = self._enlarged(end, local, newton_step, min(size, step.size))
            if start is None and end.cost < earlier - self.allowed:
                step.size = min(size, step.size)
                start = step(end)
        return lowest

    def _descend(self, start: Iterate, structure: Structure) -> tuple[Local, Any]:
        """Take Newton steps, stopping at each kink; return the next one too."""
        objective = start.objective
        face = Restriction(objective, structure)
        local = face.at(structure.coordinates(start.point), start)
        for _ in range(MAX_STEPS):
            structure, point = face.structure, local.coordinates
            step = self._newton_step(face, local)
            if step is None:
                break
            slope = structure.manifold.inner_product(point, local.gradient, step)
            if not -slope > 0.1 * self.allowed:
                return local, step
            length, pinned = _first_kink(structure, point, step)
            if pinned is not None:
                smaller = Restriction(objective, pinned[0])
                at_kink = smaller.at(pinned[1])
                if at_kink.cost <= local.cost + self._rounding:
                    face, local = smaller, at_kink
                    continue
            end = _backtrack(face, local, length * step, length * slope)
            if end is None:
                break
            local = end
        return local, None

    def _newton_step(self, face: Restriction, local: Local) -> Any:
        structure, point = face.structure, local.coordinates
        if structure.dim == 0:
            return None
        try:
            gradient = local.gradient
        except TypeError:
            return None  # A first-order run needs no derivatives of a user's term.
        scales = structure.scales(face.loss)
        if not 0 < structure.manifold.norm(point, gradient) < math.inf:
            return None
        damping = structure.damping(point, 0.0 * gradient, FLATTEST * scales**2)
        inverse = structure.preconditioner(point, local.smooth, damping, {"step": {}})
        problem = face.problem(damping=damping, preconditioner=inverse)
        # A residual below this cannot hide the allowed decrease in any valley.
        solved = gradient if inverse is None else inverse(gradient)
        squares = structure.manifold.inner_product(point, gradient, solved)
        squares /= np.max(scales) ** 2 if inverse is None else 1.0
        forcing = math.sqrt(FLATTEST * self.allowed / squares) if squares > 0 else 0.0
        products = min(10 * structure.dim + 10, MAX_PRODUCTS)
        return newton_direction(
            problem, point, gradient, min(forcing, 0.1), products, flat=0.0
        )

    def _enlarged(
        self, iterate: Iterate, local: Local, newton_step: Any, step_size: float
    ) -> Iterate | None:
        """Return a point nearby that is lower or on a larger structure, if any."""
        objective, outer = iterate.objective, iterate.smooth.outer
        gradient = iterate.smooth.gradient
        if newton_step is not None:
            # What the last digits of the point do to the gradient can swamp the
            # violators. The Newton step removes it, as long as it is not rounded.
            change = local.structure.direction(local.coordinates, newton_step)
            objective.budget.counts.hessian_products += 1
            change = outer.hessian(local.smooth.loss.design.apply(change))
            if np.isfinite(change).all():
                gradient = objective.loss.design.adjoint(outer.gradient + change)
        for look in range(MAX_LOOKS):
            point, found = objective.regularizer.forward_backward(
                iterate.point, gradient, objective.steps(step_size)
            )
            moved = Iterate(objective, point, found)
            near = abs(moved.cost - iterate.cost) <= self.allowed
            # A long step may take a term that is not convex to another minimum.
            if found is None or not (near or look == 0 or objective.regularizer.convex):
                break
            if found.dim > local.structure.dim and moved.usable:
                return moved
            if not near:
                return moved if moved.cost < iterate.cost and moved.usable else None
            step_size *= LOOK_GROWTH
        return None


def _noise(iterate: Iterate) -> float:
    """Measure how far ``f`` strays from its tangent in a point's last digits."""
    reach = NOISE_REACH * iterate.smooth.outer.precision
    shape = NOISE_SAMPLES, *iterate.point.shape
    errors = []
    for factors in np.random.default_rng(0).uniform(-reach, reach, shape):
        moved = Iterate(iterate.objective, iterate.point * (1 + factors))
        change = inner(iterate.smooth.gradient, moved.point - iterate.point)
        errors.append(abs(moved.value - iterate.value - change))
    return float(np.nan_to_num(np.max(errors), nan=math.inf))


def _first_kink(
    structure: Structure, point: Any, step: Any
) -> tuple[float, tuple[Structure, Any] | None]:
    """Return the share of a step up to its first kink, and the face there."""
    if structure.pin(point, structure.advance(point, step)) is None:
        return 1.0, None
    inside, outside = SHORTEST, 1.0
    for _ in range(BISECTIONS):
        middle = math.sqrt(inside * outside)
        if structure.pin(point, structure.advance(point, middle * step)) is None:
            inside = middle
        else:
            outside = middle
    before, after = (structure.advance(point, t * step) for t in (inside, outside))
    return inside, structure.pin(before, after)


def _backtrack(
    face: Restriction, start: Local, step: Any, slope: float
) -> Local | None:
    structure, point = face.structure, start.coordinates

    def trial(length: float) -> tuple[Local, float]:
        local = face.at(structure.clip(point, structure.advance(point, length * step)))
        return local, local.cost

    return armijo_search(trial, start.cost, slope, 0.0)[0]
