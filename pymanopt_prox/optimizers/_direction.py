"""The Newton direction, by truncated conjugate gradients."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

# Curvature this far below the largest one seen is rounding error.
FLAT = 1e-15


def newton_direction(
    problem: Any,
    point: Any,
    gradient: Any,
    forcing: float,
    max_iterations: int,
    min_curvature: float = 0.0,
    flat: float = FLAT,
) -> Any:
    """Solve ``Hess[d] = -gradient`` approximately, for a descent direction ``d``.

    Args:
        problem: Gives the manifold, the Hessian and the preconditioner.
        point: Where the system is posed.
        gradient: The Riemannian gradient there.
        forcing: The residual to reach, relative to the gradient; both are
            measured in the preconditioner's norm.
        max_iterations: The most Hessian products.
        min_curvature: Stop at a direction whose Rayleigh quotient is lower.
        flat: Stop at a curvature of this share of the largest one seen.
    """
    return conjugate_gradients(
        partial(problem.manifold.inner_product, point),
        partial(problem.riemannian_hessian, point),
        partial(problem.preconditioner, point),
        gradient,
        forcing,
        max_iterations,
        min_curvature,
        flat,
    )


def conjugate_gradients(
    inner: Callable[[Any, Any], float],
    hessian: Callable[[Any], Any],
    precondition: Callable[[Any], Any],
    gradient: Any,
    forcing: float,
    max_iterations: int,
    min_curvature: float = 0.0,
    flat: float = FLAT,
) -> Any:
    """As :func:`newton_direction`, for a system that is given by its parts."""
    residual = -gradient
    search = precondition(residual)
    size = inner(residual, search)
    target = forcing**2 * size
    direction, largest = None, 0.0
    for _ in range(max_iterations):
        product = hessian(search)
        curvature = inner(search, product)
        floor = flat * largest * size
        if min_curvature:
            floor = max(floor, min_curvature * inner(search, search))
        if not floor < curvature < math.inf:
            if direction is not None:
                break
            # The model has no minimiser along the gradient; the search finds a length.
            return size / abs(curvature) * search if abs(curvature) > 0 else search
        largest = max(largest, curvature / size)
        length = size / curvature
        step = length * search
        direction = step if direction is None else direction + step
        residual = residual - length * product
        preconditioned = precondition(residual)
        size, earlier = inner(residual, preconditioned), size
        if not size > target:
            break
        search = preconditioned + size / earlier * search
    return direction
