"""The projection onto the simplex, in a diagonal metric."""

import numpy as np

from pymanopt_prox._linalg.types import Array

# The relative error in the sum that is put down to rounding.
SUM_TOLERANCE = 1e-12
# Each pass gains 15 digits on a point that is far away.
MAX_PASSES = 24


def project(point: Array, steps: Array, total: float) -> Array:
    """Return ``max(point - level * steps, 0)`` with this sum, for flat arrays."""
    if not np.isfinite(point).all():
        return np.full(point.shape, np.nan)
    for _ in range(MAX_PASSES):
        # Entry i is positive at levels below point[i] / steps[i].
        order = np.argsort(-point / steps)
        # A prefix gives the level if it is the support, and less if it is not.
        levels = (point[order].cumsum() - total) / steps[order].cumsum()
        shift = levels.max() * steps
        point = point - shift
        # A large shift has cost the digits of the total; a further pass has them.
        if np.abs(shift[point >= -SUM_TOLERANCE * np.abs(shift)]).max() < total:
            break
    result = np.maximum(point, 0.0)
    return result * (total / result.sum())
