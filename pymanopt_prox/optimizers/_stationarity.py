"""The relative stationarity measure that ``tolerance`` bounds."""

import math
from typing import Any

import numpy as np

from pymanopt_prox._linalg import EPSILON, magnitude
from pymanopt_prox._objective import Iterate

# Where the gradient of f vanishes, this share of its terms stands in for it. The
# measure's rounding error is then about EPSILON / GRADIENT_FLOOR.
GRADIENT_FLOOR = 1e-3
# At the origin, this share of the gradient step stands in for the point's size.
SIZE_FLOOR = 1e-4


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
        self._max_floor = max(self._slope, self._floor)
        self._calls = 0
        self.gradient_scale = self._max_floor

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
        residual, lost = self._with_step(iterate, step_size)
        # Where rounding alone keeps the verdict open, a longer step can settle it.
        visible = max(0.1 * self._tolerance, EPSILON)
        if self._tolerance < residual < 1000 * lost and lost > visible:
            longer, _ = self._with_step(iterate, step_size * lost / visible)
            residual = min(residual, longer)
        return residual

    def _with_step(self, iterate: Iterate, step_size: float) -> tuple[float, float]:
        """Return the residual, and the share of it that is rounding error."""
        objective, gradient = iterate.objective, iterate.smooth.gradient
        scales = objective.scales
        proposal = iterate.proposal(step_size)
        units = 1 / (proposal.steps * scales * self.gradient_scale)
        mapping = magnitude(proposal.move, units)
        if mapping > max(1e-2, self._tolerance):
            return mapping, 0.0  # Far from stationary; the rest is detail.
        if (yardsticks := self._yardsticks(iterate)) is not None:
            units = 1 / (proposal.steps * yardsticks)
            mapping = magnitude(proposal.move, units)
        # A step that is lost in the rounding of x shows no movement.
        lost = EPSILON * magnitude(iterate.point, units)
        reach = magnitude(gradient, proposal.steps * scales)
        size = max(iterate.size, magnitude(proposal.point, scales), SIZE_FLOOR * reach)
        movement = magnitude(proposal.move, scales) / size if size else 0.0
        return max(mapping + lost, movement), lost

    def _yardsticks(self, iterate: Iterate) -> np.ndarray | None:
        """Return the first ratio's denominator for each entry, if they differ.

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
        if isinstance(floor, np.ndarray):
            least = max(iterate.slope, EPSILON * self.gradient_scale)
            return np.maximum(floor, least) * scales
        return None
