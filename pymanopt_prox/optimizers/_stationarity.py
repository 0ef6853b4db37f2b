"""The relative stationarity measure that ``tolerance`` bounds."""

import math
from typing import Any

import numpy as np

from pymanopt_prox._linalg import EPSILON, inner, magnitude
from pymanopt_prox._objective import Iterate

# Where the gradient of f vanishes, this share of its terms stands in for it. The
# measure's rounding error is then about EPSILON / GRADIENT_FLOOR.
GRADIENT_FLOOR = 1e-3
# At the origin, this share of the gradient step stands in for the point's size.
SIZE_FLOOR = 1e-4
# With one step size for entries in very different units, each needs its own look.
MAX_LONGER_STEPS = 8


class Stationarity:
    """Measures how far a point ``x`` is from its proximal gradient step ``x+``.

    The residual is the larger of two ratios: the gradient mapping
    ``(x - x+) / step`` to the gradient of ``f``, and ``x - x+`` to ``x``. The
    first does not shrink with a short step, nor the second with a long one, and
    neither changes when ``F`` or ``x`` is rescaled. For a separable term the
    first ratio is taken entry by entry.

    Attributes:
        gradient_scale: The denominator of the first ratio, as last measured.
    """

    def __init__(self, start: Iterate, tolerance: float) -> None:
        self._tolerance = tolerance
        self._max_floor = math.inf
        self._renew_floor(start)
        # A run that escapes to infinity must not raise the floor until it passes.
        self.gradient_scale = max(self._slope, self._floor)
        if not start.objective.loss.bounded_below:
            self._max_floor = self.gradient_scale
        self._calls = 0

    def measure(self, iterate: Iterate, step_size: float) -> float:
        """Return the residual; NaN if the gradient is not finite."""
        slope = iterate.slope
        if not math.isfinite(slope):
            return math.nan
        self._calls += 1
        # The floor may cost a gradient, so it is renewed only now and then, and
        # always before a verdict of convergence.
        fresh = self._calls == 1
        if (
            slope < 0.1 * self._slope
            or self._calls in (2, 4, 8)
            or self._calls % 16 == 0
        ):
            fresh = self._renew_floor(iterate)
        residual = self._residual(iterate, step_size)
        if residual <= self._tolerance and not fresh:
            self._renew_floor(iterate)
            residual = self._residual(iterate, step_size)
        return residual

    def _renew_floor(self, iterate: Iterate) -> bool:
        self._terms = terms = iterate.smooth.loss.gradient_terms(iterate.smooth)
        largest = magnitude(terms) if isinstance(terms, np.ndarray) else terms
        self._floor = min(GRADIENT_FLOOR * largest, self._max_floor)
        self._slope = iterate.slope
        return True

    def _residual(self, iterate: Iterate, step_size: float) -> float:
        least = GRADIENT_FLOOR * iterate.objective.regularizer.least_slope
        scale = self.gradient_scale = max(iterate.slope, self._floor, least)
        if scale == 0:
            # f is flat here, so x must minimise g: even a huge step leaves it alone.
            move = magnitude(iterate.proposal(1e100).move)
            return 0.0 if move <= 10 * EPSILON * magnitude(iterate.point) else math.inf
        ratios, lost = self._with_step(iterate, step_size)
        # Where rounding alone keeps the verdict open, a longer step can settle it.
        visible = max(0.1 * self._tolerance, EPSILON)
        for _ in range(MAX_LONGER_STEPS):
            open_ = ratios > self._tolerance
            if not (np.any(open_) and np.all((ratios < 1000 * lost) >= open_)):
                break
            growth = np.min(lost, where=open_, initial=math.inf) / visible
            if not 1 < growth < math.inf:
                break
            step_size *= max(growth, 10.0)
            longer, lost = self._with_step(iterate, step_size)
            ratios = np.minimum(ratios, longer)
        return float(np.max(ratios))

    def _with_step(self, iterate: Iterate, step_size: float) -> tuple[Any, Any]:
        """Return each entry's residual, and the share of it that is rounding error."""
        objective, gradient = iterate.objective, iterate.smooth.gradient
        scales = objective.scales
        proposal = iterate.proposal(step_size)
        yardsticks = scales * self.gradient_scale
        if not objective.regularizer.entrywise:
            yardsticks = self._yardsticks(iterate)
        units = 1 / (proposal.steps * yardsticks)
        mapping = magnitude(proposal.move, units)
        if mapping > max(1e-2, self._tolerance):
            return mapping, 0.0  # Far from stationary; the rest is detail.
        if objective.regularizer.entrywise:
            units = 1 / (proposal.steps * self._yardsticks(iterate))
        reach = magnitude(gradient, proposal.steps * scales)
        size = max(iterate.size, magnitude(proposal.point, scales), SIZE_FLOOR * reach)
        sizes = np.abs if isinstance(units, np.ndarray) else magnitude
        move = sizes(proposal.move)
        # A step that is lost in the rounding of x shows no movement.
        lost = EPSILON * units * sizes(iterate.point)
        movement = move * (scales / size) if size else 0.0
        return np.maximum(move * units + lost, movement), lost

    def _yardsticks(self, iterate: Iterate) -> Any:
        """Return the first ratio's denominator, for each entry if they differ.

        One entry's huge terms, or a huge slope that a bound or a weight absorbs,
        must not excuse the rest.
        """
        scales = iterate.objective.scales
        floor: Any = self._floor
        if isinstance(self._terms, np.ndarray):
            floor = np.minimum(GRADIENT_FLOOR * self._terms, floor)
        if iterate.objective.regularizer.entrywise:
            floor = np.maximum(floor, EPSILON * self.gradient_scale)
            return np.maximum(np.abs(iterate.smooth.gradient), floor * scales)
        if not isinstance(floor * scales, np.ndarray):
            return self.gradient_scale * scales
        least = max(iterate.slope, EPSILON * self.gradient_scale)
        yardsticks = np.maximum(floor, least) * scales
        # An entry that f hardly feels is tied to the others by the term, and shares
        # the rounding error of its slope.
        if total := np.abs(iterate.point).sum():
            slope = abs(inner(iterate.smooth.gradient, iterate.point)) / total
            return np.maximum(yardsticks, GRADIENT_FLOOR * slope)
        return yardsticks
