"""Preconditioners for flat structures: a Cholesky factor, or the diagonal."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_prox._linalg import cholesky_solver
from pymanopt_prox._smooth import Evaluation
from pymanopt_prox.regularizers._structure import Operator

# No Hessian of a larger dimension is formed: it and its factor take 400 MB.
MAX_FACTORED = 5000
# Rough nanoseconds that the interpreter spends on one iteration of CG.
ITERATION_TIME = 20_000
# What a diagonally preconditioned solve is assumed to take at least.
MIN_PRODUCTS = 10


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
    the last solve without a factor took.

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
    squares = smooth.loss.scales**2
    # The floor keeps a singular Hessian positive definite in rounded arithmetic.
    shift = damping + 1e-13 * (relative or 1.0) * squares
    convex_shift = shift if curvature is None else shift + np.maximum(curvature, 0)
    if _factor_pays(smooth, memory):
        gram = _gram(smooth, memory["step"], indices)
        for diagonal in ([] if curvature is None else [shift + curvature]) + [
            convex_shift
        ]:
            matrix = gram.copy()
            matrix.reshape(-1)[:: len(matrix) + 1] += diagonal
            if add_blocks is not None:
                add_blocks(matrix)
            try:
                return cholesky_solver(matrix)
            except np.linalg.LinAlgError:
                continue

    inverse = 1 / (relative * squares + convex_shift)
    memory["products"] = 0

    def divide(vector: np.ndarray) -> np.ndarray:
        memory["products"] += 1
        return inverse * vector

    return divide


def _factor_pays(smooth: Evaluation, memory: dict[str, Any]) -> bool:
    design = smooth.loss.design
    size = design.shape[0]
    if size > MAX_FACTORED:
        return False
    if "gram" in memory["step"]:
        return True
    # The faces of one step, about two, share the Gram matrix.
    factor_time = design.gram_time() / 2 + size**3 / 100 + 4 * size**2
    products = max(memory.get("products", 0), MIN_PRODUCTS)
    return factor_time < products * (design.product_time + ITERATION_TIME)


def _gram(
    smooth: Evaluation, step: dict[str, Any], indices: np.ndarray | None
) -> np.ndarray:
    if indices is None or "gram" not in step:
        step["gram"] = smooth.outer.gram(smooth.loss.design)
        step["indices"] = indices
        return step["gram"]
    kept = step["indices"].searchsorted(indices)
    return step["gram"].take(kept, axis=0).take(kept, axis=1)
