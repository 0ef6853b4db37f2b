"""The Armijo search with interpolation (Dennis and Schnabel, Algorithm A6.3.1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

Trial = TypeVar("Trial")

SUFFICIENT_DECREASE = 1e-4
MAX_TRIALS = 40


@dataclass
class Hints:
    """What one step should know about the scale of its problem.

    Attributes:
        rounding: The rounding error of the cost.
        steps: A step size along the gradient that is known to be safe.
        gradient: The size of the gradient, for the forcing term.
        size: The norm of the point.
        least_forcing: A more accurate Newton direction would be wasted.
        max_forcing: A less accurate one would mislead.
        persist: Whether one step may be several tries or cheap iterations.
    """

    rounding: float
    steps: Any
    gradient: float
    size: float = 0.0
    least_forcing: float = 0.0
    max_forcing: float = 0.5
    persist: bool = False

    def forcing(self, theta: float, cap: float) -> float:
        """Return the relative residual to which the Newton system is solved."""
        return min(cap, max(min(self.gradient, 1.0) ** theta, self.least_forcing))


def armijo_search(
    trial: Callable[[float], tuple[Trial, float]],
    cost: float,
    slope: float,
    rounding: float,
) -> tuple[Trial | None, float]:
    """Find a length ``a`` with ``cost(a) <= cost + 1e-4 a slope``, trying 1 first.

    Args:
        trial: Returns the point at a length, and its cost.
        cost: The cost at length 0.
        slope: The derivative there.
        rounding: The rounding error of the cost. A unit step that promises less
            cannot be judged by its decrease, and need only do no harm.

    Returns:
        The point and its length, or ``None`` and 0.
    """
    if not -math.inf < slope < 0:
        return None, 0.0
    length, earlier = 1.0, None
    for _ in range(MAX_TRIALS):
        point, value = trial(length)
        allowed = SUFFICIENT_DECREASE * length * slope
        if value <= cost + (
            rounding if length == 1 and -slope <= rounding else allowed
        ):
            return point, length
        if -length * slope <= 0.01 * rounding:
            break
        if math.isfinite(value):
            bend = (value - cost - length * slope) / length**2
            shorter = _minimiser(slope, (length, bend), earlier)
            earlier = length, bend
        else:
            shorter, earlier = 0.0, None
        length = min(shorter, 0.5 * length) if shorter > 0.1 * length else 0.1 * length
    return None, 0.0


def _minimiser(
    slope: float, latest: tuple[float, float], earlier: tuple[float, float] | None
) -> float:
    """Minimise the quadratic or cubic ``slope a + (b + c a) a^2`` through the trials.

    Each trial is its length ``a`` and the value of ``b + c a``.
    """
    length, bend = latest
    cubic = 0.0 if earlier is None else (bend - earlier[1]) / (length - earlier[0])
    quadratic = bend - cubic * length
    discriminant = quadratic * quadratic - 3 * cubic * slope
    if not discriminant >= 0:
        return length
    denominator = quadratic + math.sqrt(discriminant)
    return -slope / denominator if denominator > 0 else length
