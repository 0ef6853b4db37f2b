"""Compares a hand-written gradient with differences of the cost."""

from typing import Any

import numpy as np

from pymanopt_prox._linalg import EPSILON
from pymanopt_prox.losses._cost import CostAt

# Relative steps, for a cost of double and of single precision.
DOUBLE_STEPS, SINGLE_STEPS = (1e-3, 1e-4, 1e-5), (1e-1, 1e-2, 1e-3)
VALUES_PER_DIRECTION = 2 * len(DOUBLE_STEPS)
# A slope may be off by this share, and by this many times its estimated errors.
ACCURACY, MARGIN = 1e-4, 10


def contradicts(at: CostAt, direction: Any, terms: float) -> bool:
    """Tell whether differences at three lengths agree on another slope.

    Args:
        at: The cost at the point.
        direction: A tangent vector about as large as the point.
        terms: The size of what cancels in the slope along it.
    """
    slopes = []
    for step in DOUBLE_STEPS if at.precision == EPSILON else SINGLE_STEPS:
        ahead, behind = (at.moved(t * direction).value for t in (step, -step))
        slopes.append((ahead - behind) / (2 * step))
    if ahead == behind == at.value:
        return False  # The cost is too coarse to show a slope.
    claimed = float(at.manifold.inner_product(at.argument, at.gradient, direction))
    bend = abs(ahead + behind - 2 * at.value) / step
    rounding = at.precision / step * (abs(at.value) + terms)
    doubt = MARGIN * (np.ptp(slopes) + rounding) + bend + ACCURACY * abs(claimed)
    return bool(abs(slopes[1] - claimed) > doubt)
