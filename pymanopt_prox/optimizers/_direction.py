"""The Newton direction, by truncated conjugate gradients."""

import math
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
    """
    inner = problem.manifold.inner_product
    hessian, precondition = problem.riemannian_hessian, problem.preconditioner
    residual = -gradient
    search = precondition(point, residual)
    size = inner(point, residual, search)
    target = forcing**2 * size
    direction, largest = None, 0.0
    for _ in range(max_iterations):
        product = hessian(point, search)
        curvature = inner(point, search, product)
        floor = FLAT * largest * size
        if min_curvature:
            floor = max(floor, min_curvature * inner(point, search, search))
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
        preconditioned = precondition(point, residual)
        size, earlier = inner(point, residual, preconditioned), size
        if not size > target:
            break
        search = preconditioned + size / earlier * search
    return direction
