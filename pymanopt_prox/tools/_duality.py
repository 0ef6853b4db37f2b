"""The largest useful weight, and the duality gap."""

import math
from typing import Any

import numpy as np
from pymanopt.manifolds import Euclidean

from pymanopt_prox._smooth import Evaluation
from pymanopt_prox.losses._linear import FittedLoss
from pymanopt_prox.optimizers import AlternatingNewton, Status
from pymanopt_prox.problem import CompositeProblem
from pymanopt_prox.regularizers import L1, Box, Regularizer
from pymanopt_prox.regularizers._holding import Holding

# The error of a fit enters the gap squared.
FIT_TOLERANCE = 1e-10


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
        optimizer = AlternatingNewton(tolerance=FIT_TOLERANCE, verbosity=0)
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

    Unpenalised entries are fitted first, with the others fixed: no other ``u`` is
    dual feasible.

    Args:
        problem: A ready-made loss with a convex term.
        point: Any point.
    """
    if not isinstance(problem, CompositeProblem):
        raise TypeError(f"problem must be a CompositeProblem, got {problem!r}")
    loss, term = problem._loss, problem.regularizer
    if not isinstance(loss, FittedLoss):
        raise TypeError("a duality gap needs a loss from pymanopt_prox.losses")
    point = loss.as_point("point", point)
    smooth = loss.at(point)
    cost = smooth.value + term.evaluate(point)
    if not math.isfinite(smooth.value):
        return math.inf
    gradient = smooth.gradient
    if isinstance(point, np.ndarray) and np.any(term.unpenalised()[0]):
        smooth, gradient = _refitted(problem, point)
    shrink, conjugate = term.conjugate(gradient)
    return max(cost - loss.dual_value(smooth, shrink, conjugate), 0.0)


def _refitted(
    problem: CompositeProblem, point: np.ndarray
) -> tuple[Evaluation, np.ndarray]:
    """Fit the unpenalised entries; return ``f`` there, and its exact gradient."""
    free, lower, upper = problem.regularizer.unpenalised()
    box = Box(np.where(free, lower, point), np.where(free, upper, point))
    optimizer = AlternatingNewton(tolerance=FIT_TOLERANCE, verbosity=0)
    result = optimizer.run(CompositeProblem(problem.smooth, box), point)
    if not (
        result.converged or (result.status is Status.STALLED and result.residual < 1e-7)
    ):
        raise ValueError(
            "the unpenalised entries could not be fitted. " + result.status.value
        )
    smooth = problem._loss.at(result.point)
    # What is left of a slope that no bound takes up is rounding error.
    blocked = result.point == np.where(smooth.gradient > 0, box.lower, box.upper)
    return smooth, np.where(blocked, smooth.gradient, 0.0)
