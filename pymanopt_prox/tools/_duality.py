"""The largest useful weight, and the duality gap."""

import math
from typing import Any

import numpy as np
from pymanopt.manifolds import Euclidean

from pymanopt_prox.losses._linear import FittedLoss
from pymanopt_prox.optimizers import AlternatingNewton
from pymanopt_prox.problem import CompositeProblem
from pymanopt_prox.regularizers import L1, Regularizer
from pymanopt_prox.regularizers._holding import Holding


def unit_term(regularizer: Regularizer) -> Regularizer:
    """Return the term that a weight multiplies: with weight 1, if it is a number."""
    weight = getattr(regularizer, "weight", 1.0)
    if not np.any(weight):
        raise ValueError("regularizer must have a positive weight to scale, such as 1")
    if isinstance(regularizer, Holding) and np.array_equal(weight, math.inf):
        return regularizer.finite()
    return regularizer.scaled(1 / weight if isinstance(weight, float) else 1.0)


def max_weight(smooth: Any, regularizer: Regularizer | None = None) -> float:
    """Return the smallest weight at which zero is stationary.

    For a convex problem, zero is the solution from that weight on. Entries of
    weight zero are first fitted, and the others are then zero.

    Args:
        smooth: A ready-made loss, or a ``pymanopt.Problem`` on ``Euclidean``.
        regularizer: The kind of term, by default :class:`L1`. If its weight is
            an array, the result is the factor on that array.
    """
    problem = CompositeProblem(smooth, L1(1.0) if regularizer is None else regularizer)
    if not isinstance(smooth.manifold, Euclidean):
        raise ValueError(f"smooth is on the {smooth.manifold}, which has no zero")
    loss, term = problem._loss, unit_term(problem.regularizer)
    gradient = loss.at(loss.default_point()).gradient
    if isinstance(gradient, np.ndarray) and not np.isfinite(gradient).all():
        raise ValueError("the gradient of smooth is NaN or infinite at zero")
    if not np.all(getattr(term, "weight", 1.0)):
        # No finite gradient moves a penalised entry against this weight.
        blocking = term.scaled(1e150)
        optimizer = AlternatingNewton(tolerance=1e-10, verbosity=0)
        result = optimizer.run(CompositeProblem(smooth, blocking))
        if not result.converged:
            raise ValueError(
                "the entries of weight zero could not be fitted. " + result.status.value
            )
        ones = np.ones(gradient.shape)
        unpenalised = blocking.forward_backward(ones, 0 * ones, 1e-100)[0] != 0
        gradient = np.where(unpenalised, 0.0, loss.at(result.point).gradient)
        # The margin covers the error of that fit.
        return (1 + 1e-9) * term.dual_norm(gradient)
    return term.dual_norm(gradient)


def duality_gap(problem: CompositeProblem, point: Any) -> float:
    """Return an upper bound on ``F(point) - min F``, which is zero at a solution.

    For ``F(x) = h(A x) + g(x)`` the gap is ``F(x) + h*(u) + g*(-A' u)``, where
    ``u`` is the gradient of ``h`` at ``A x``, shrunk until it is dual feasible.
    Divide by ``problem.cost(point)`` for a relative gap.

    Args:
        problem: A ready-made loss with a convex term whose weights are positive.
        point: Any point.
    """
    if not isinstance(problem, CompositeProblem):
        raise TypeError(f"problem must be a CompositeProblem, got {problem!r}")
    loss, term = problem._loss, problem.regularizer
    if not isinstance(loss, FittedLoss):
        raise TypeError("a duality gap needs a loss from pymanopt_prox.losses")
    point = loss.as_point("point", point)
    smooth = loss.at(point)
    outer: Any = smooth.outer
    if not math.isfinite(smooth.value):
        return math.inf
    shrink, conjugate = term.conjugate(smooth.gradient)
    if shrink == 0:
        raise ValueError("the regularizer has a zero weight, so no dual point exists")
    dual = -loss.fit.total(loss.fit.conjugates(shrink * outer.slopes)) - conjugate
    return max(smooth.value + term.evaluate(point) - dual, 0.0)
