"""Preconditioners for flat structures: a Cholesky factor, or the diagonal."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_prox._smooth import Design, Evaluation
from pymanopt_prox.regularizers._factor import Factor
from pymanopt_prox.regularizers._structure import Operator

# No Hessian of a larger dimension is formed: with its copy and factor it takes 600 MB.
MAX_FACTORED = 5000
# Rough nanoseconds that the interpreter spends on one iteration of CG.
ITERATION_TIME = 20_000
# What a diagonally preconditioned solve is assumed to take at least.
MIN_PRODUCTS = 10
# A solve on a further face costs about this share of the first factor.
FACE_SHARE = 0.2


def flat_preconditioner(
    smooth: Evaluation,
    damping: Any,
    memory: dict[str, Any],
    indices: np.ndarray | None = None,
    curvature: Any = None,
    add_blocks: Callable[[np.ndarray], None] | None = None,
) -> Operator | None:
    """Approximate the inverse of ``Hess f + curvature + damping``.

    The Hessian is factored when that should cost less than the products that
    the last step without a factor took.

    Args:
        smooth: The loss on the structure's coordinates.
        damping: A number or a diagonal.
        memory: The run's memory; see :meth:`Structure.preconditioner`.
        indices: Sorted labels of the coordinates. Within one manifold step they
            only shrink, so that the smaller faces reuse the first Hessian.
        curvature: The diagonal of the Hessian of ``g``, if it has one.
        add_blocks: Adds the rest of the Hessian of ``g`` to a matrix, in place.
    """
    relative = smooth.outer.relative_curvature
    if relative is None:
        return None
    step, design = memory["step"], smooth.loss.design
    ahead = step.pop("factor", None)
    if ahead and indices is not None and ahead.free.size == indices.size:
        return ahead  # It has followed the pinning to this face.
    squares = smooth.loss.scales**2
    # The floor keeps a singular Hessian positive definite in rounded arithmetic.
    shift = damping + 1e-13 * (relative or 1.0) * squares
    convex_shift = shift if curvature is None else shift + np.maximum(curvature, 0)
    if indices is None or "indices" not in step:
        step["indices"], kept = indices, None
        step["factored"] = _factor_pays(design, memory)
        compute = smooth.outer.gram if step["factored"] else smooth.outer.gram_diagonal
        step["hessian"] = compute(design)
    else:
        kept = step["indices"].searchsorted(indices)
    hessian = step["hessian"]

    if step["factored"]:
        shifts = [] if curvature is None else [shift + curvature]
        for diagonal in [*shifts, convex_shift]:
            matrix = hessian.copy() if kept is None else hessian[kept][:, kept]
            matrix.flat[:: len(matrix) + 1] += diagonal
            if add_blocks is not None:
                add_blocks(matrix)
            try:
                step["factor"] = Factor(matrix, shift)
                return step["factor"]
            except np.linalg.LinAlgError:
                continue
        hessian = None
    if hessian is None:
        hessian = relative * squares
    elif kept is not None:
        hessian = hessian[kept]
    inverse = 1 / (hessian + convex_shift)
    memory["unfactored"] = step
    step["solves"] = step.get("solves", 0) + 1

    def divide(vector: np.ndarray) -> np.ndarray:
        step["products"] = step.get("products", 0) + 1
        return inverse * vector

    return divide


def _factor_pays(design: Design, memory: dict[str, Any]) -> bool:
    size = design.shape[0]
    if size > MAX_FACTORED:
        return False
    last = memory.get("unfactored", {})
    products = max(last.get("products", 0), MIN_PRODUCTS)
    factors = 1 + FACE_SHARE * (last.get("solves", 1) - 1)
    factor_time = factors * size**2 * (size / 70 + 6)
    iteration_time = design.product_time + ITERATION_TIME
    # An exact solve also makes for a better step, so it may cost a little more.
    return design.gram_time() + factor_time < 1.5 * products * iteration_time
