"""How far a point and its multipliers are from a solution, whatever the units.

Three ratios must be small: the gradient of the subproblem to the terms that it is
the sum of; each ``c(x) - p`` to ``c(x)``; and what that difference costs to ``F``.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymanopt_prox._core.objective import SUM_ROUNDING, Iterate
from pymanopt_prox._core.piece import NewtonSystem
from pymanopt_prox._core.restriction import Restriction
from pymanopt_prox._linalg.norms import EPSILON, inner, norm
from pymanopt_prox._linalg.types import Array, ManifoldPoint
from pymanopt_prox.manifolds._sampling import extent
from pymanopt_prox.optimizers._acceleration import Model
from pymanopt_prox.optimizers._multipliers.envelope import Envelope, Part
from pymanopt_prox.optimizers._multipliers.restoration import restore
from pymanopt_prox.optimizers._multipliers.survey import Survey

# Where a sum vanishes, this share of its terms stands in for it.
FLOOR = 1e-3
# That for the multipliers' terms is larger: their rounding grows with the penalty.
MULTIPLIER_FLOOR = 0.1
# Where the point vanishes too, this share of the sizes at the start stands in.
START_FLOOR = 1e-4
# A difference of this many last places is none.
ROUNDING = 4


@dataclass
class Measured:
    """A point of a subproblem, with its Newton system and its distance from a solution.

    Attributes:
        stationarity: The first ratio.
        errors: The larger of the other two, for each summand.
        cost: ``F``, with a constraint that holds within the tolerance counting as 0.
        cost_scale: The size of its terms.
        rounding: A bound on the rounding error of the subproblem's cost.
        least_rounding: That error, if ``f`` is computed as well as it can be.
        steps: How many the subproblem has taken.
        confirmed: Whether a second opinion has found no lower point.
    """

    model: Model
    envelope: Envelope
    parts: list[Part]
    stationarity: float = math.nan
    errors: tuple[float, ...] = ()
    cost: float = math.nan
    cost_scale: float = 0.0
    rounding: float = 0.0
    least_rounding: float = 0.0
    steps: int = 0
    confirmed: bool = False

    @property
    def iterate(self) -> Iterate:
        return self.model.start

    @property
    def system(self) -> NewtonSystem:
        return self.model.system

    @property
    def slope(self) -> float:
        return float(self.model.slope)

    @property
    def has_step(self) -> bool:
        return self.model.has_step and self.stationarity > 0

    @property
    def infeasibility(self) -> float:
        return max(self.errors, default=0.0)

    @property
    def residual(self) -> float:
        return float(np.max([self.stationarity, *self.errors]))


class Gauge:
    """Measures the points of one run.

    Attributes:
        tolerance: The bound on the residual.
        start: The run's first point.
    """

    def __init__(self, survey: Survey, tolerance: float, start: ManifoldPoint) -> None:
        self._survey, self.tolerance, self.start = survey, tolerance, start
        # Random signs keep the terms of a sum from cancelling.
        signs = np.random.default_rng(0).choice
        self._point_signs = signs([-1.0, 1.0], survey.size)
        self._signs = [signs([-1.0, 1.0], shape) for shape in survey.shapes]

    def length(self, point: Measured) -> float:
        """Return that of a step as large as the point, or as the way to a solution."""
        size = extent(point.envelope.manifold, point.iterate.point)
        return size if size > START_FLOOR * self._survey.length else self._survey.length

    def stiffness(self, point: Measured) -> float:
        """Return the curvature of the subproblem along a typical direction."""
        pairs = zip(point.parts, self._survey.gains, strict=True)
        total = self._survey.curvature + sum(p.penalty * gain**2 for p, gain in pairs)
        return total or 1.0

    def measure(self, restriction: Restriction, iterate: Iterate) -> Measured:
        envelope, point, smooth = restriction.piece, iterate.point, iterate.smooth
        assert isinstance(envelope, Envelope)
        model = Model(restriction, restriction.system(point, smooth))
        model.start = iterate
        result = Measured(model, envelope, envelope.parts(point))
        if not math.isfinite(model.slope + iterate.cost):
            return result
        survey, parts, length = self._survey, result.parts, self.length(result)

        def size(gradient: Array) -> float:
            vector = envelope.riemannian(point, gradient)
            return float(envelope.manifold.norm(point, vector))

        scale = float(envelope.manifold.norm(point, smooth.gradient))
        floor = FLOOR * survey.curvature * min(length, survey.longest)
        scattered = self._point_signs * envelope.form.pack(point)
        image_terms = []
        for part, signs in zip(parts, self._signs, strict=True):
            pulls = part.linearisation.pull(signs * part.multiplier)
            floor = max(floor, MULTIPLIER_FLOOR * size(pulls))
            image_terms.append(norm(part.linearisation.push(scattered)[0]))
        scale = max(scale, floor, START_FLOOR * FLOOR * survey.slope)
        result.stationarity = model.slope / scale if model.slope else 0.0

        result.cost_scale = abs(smooth.value) + sum(abs(p.term_value) for p in parts)
        result.cost_scale += START_FLOOR * survey.slope * survey.length
        rows = zip(parts, image_terms, survey.images, survey.multipliers, strict=True)
        measures = [self._errors(*row, result.cost_scale) for row in rows]
        result.errors = tuple(error for error, _ in measures)
        result.cost = smooth.value + sum(value for _, value in measures)

        precision = smooth.derivatives.precision
        result.least_rounding = precision * SUM_ROUNDING * abs(smooth.value)
        for part, terms in zip(parts, image_terms, strict=True):
            cancelled = norm(part.multiplier) * (terms + norm(part.image))
            result.least_rounding += EPSILON * (
                SUM_ROUNDING * abs(part.value) + cancelled
            )
        terms = smooth.loss.outer.value_terms(smooth, survey.curvature**0.5 * length)
        result.rounding = result.least_rounding + precision * terms
        if result.residual <= self.tolerance:
            self._price_violations(result)
        return result

    def _price_violations(self, point: Measured) -> None:
        """Raise the error of violated constraints to what it costs to mend them."""
        price = restore(point.envelope, point.iterate).price - point.rounding
        if price > self.tolerance * point.cost_scale:
            point.errors = tuple(
                price / point.cost_scale if part.image_value == math.inf else error
                for part, error in zip(point.parts, point.errors, strict=True)
            )

    def _errors(
        self, part: Part, terms: float, start: float, pull: float, cost_scale: float
    ) -> tuple[float, float]:
        """Return a summand's error, and its value."""
        gap, size = norm(part.gap), norm(part.image)
        error = gap / max(size, FLOOR * terms, START_FLOOR * start) if gap else 0.0
        value = part.image_value
        price = abs(inner(part.multiplier, part.gap))
        if value < math.inf:
            price = max(price, abs(value - part.term_value))
        if gap > ROUNDING * EPSILON * (size + terms):
            error = max(error, price / cost_scale)
        if part.tension is not None:
            error = max(
                error, norm(part.tension) / max(norm(part.multiplier), FLOOR * pull)
            )
        held = value == math.inf and error <= self.tolerance
        return error, part.term_value if held else value
