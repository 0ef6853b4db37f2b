r"""The proximal step within a tangent space of the Stiefel manifold.

This is the subproblem of ManPG (Chen, Ma, So and Zhang, 2020): for a sum of norms
:math:`g` and an orthonormal :math:`X`,

.. math::

    \min_Y \tfrac12 \|Y - Z\|^2 + g(Y) \quad \text{subject to} \quad
    X^T Y + Y^T X = 2 I.

Its solution is :math:`Y = \operatorname{prox}_g(Z + X \Lambda)`, where the symmetric
multiplier minimises the convex function
:math:`\tfrac12 \|\operatorname{prox}_g(Z + X \Lambda)\|^2 - \operatorname{tr} \Lambda`.
The gradient of that function is the defect of the constraint.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pymanopt_prox._linalg.norms import EPSILON, norm
from pymanopt_prox.manifolds._orthonormality import (
    assemble,
    defect,
    gram_matrix,
    pairs,
    unpack,
)

_MAX_NEWTON_STEPS = 100
_MAX_SEARCH_STEPS = 40


class Shrinkage(Protocol):
    """The proximal operator of a sum of norms, with its generalised derivative."""

    def __call__(self, matrix: np.ndarray) -> np.ndarray: ...

    def dual_hessian(self, point: np.ndarray, shrunk: np.ndarray) -> np.ndarray:
        """The derivative of the defect in the multiplier, from the output there."""


class EntryShrinkage(NamedTuple):
    """Soft thresholding of each entry."""

    threshold: float | np.ndarray

    def __call__(self, matrix: np.ndarray) -> np.ndarray:
        return matrix - np.minimum(np.maximum(matrix, -self.threshold), self.threshold)

    def dual_hessian(self, point: np.ndarray, shrunk: np.ndarray) -> np.ndarray:
        return gram_matrix(point, (shrunk != 0) | (self.threshold == 0))


class RowShrinkage(NamedTuple):
    """Soft thresholding of the norm of each row, by a column of thresholds."""

    threshold: np.ndarray

    def __call__(self, matrix: np.ndarray) -> np.ndarray:
        norms = np.linalg.norm(matrix, axis=1, keepdims=True)
        excess = np.maximum(norms - self.threshold, 0)
        return matrix * (excess / np.where(norms > 0, norms, 1))

    def dual_hessian(self, point: np.ndarray, shrunk: np.ndarray) -> np.ndarray:
        # On a surviving row of direction u the derivative is a I + (1 - a) u u^T,
        # where a is the factor by which the row shrank.
        rows = shrunk.any(axis=1)
        point, shrunk = point[rows], shrunk[rows]
        norms = np.linalg.norm(shrunk, axis=1, keepdims=True)
        factors = norms / (norms + self.threshold[rows])
        directions = np.sqrt(1 - factors) * shrunk / norms
        first, second = pairs(point.shape[1])
        radial = point[:, first] * directions[:, second]
        radial += (first != second) * point[:, second] * directions[:, first]
        block = point.T @ (factors * point)
        isotropic = assemble(np.broadcast_to(block, (len(block), *block.shape)))
        return isotropic + radial.T @ radial


class _Trial(NamedTuple):
    multiplier: np.ndarray
    shrunk: np.ndarray
    defect: np.ndarray


def tangent_prox(
    point: np.ndarray, target: np.ndarray, shrink: Shrinkage, multiplier: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Solve the subproblem by semismooth Newton steps on the multiplier.

    Args:
        point: The orthonormal matrix :math:`X`.
        target: The matrix :math:`Z`.
        shrink: The proximal operator of :math:`g`.
        multiplier: A packed multiplier to start from.

    Returns:
        :math:`Y`, with exact zeros; its packed multiplier; and whether the defect
        became small beside the step :math:`Y - X` before the Newton steps ran out.
    """

    def evaluate(multiplier: np.ndarray) -> _Trial:
        shrunk = shrink(target + point @ unpack(multiplier, point.shape[1]))
        return _Trial(multiplier, shrunk, defect(point, shrunk))

    trial = evaluate(multiplier)
    for _ in range(_MAX_NEWTON_STEPS):
        error = norm(trial.defect)
        step = norm(trial.shrunk - point)
        rounding = 4 * EPSILON * (point.shape[1] + norm(trial.multiplier))
        if error <= max(1e-2 * min(step, 1) ** 2, 1e-6 * step, rounding):
            return trial.shrunk, trial.multiplier, True
        hessian = shrink.dual_hessian(point, trial.shrunk)
        # The Hessian is singular where columns do not overlap.
        hessian.flat[:: len(hessian) + 1] += 1e-3 * min(error, 1) + 1e-14
        trial = _search(evaluate, trial, -np.linalg.solve(hessian, trial.defect))
    return trial.shrunk, trial.multiplier, False


def _search(
    evaluate: Callable[[np.ndarray], _Trial], start: _Trial, direction: np.ndarray
) -> _Trial:
    """Find a step that leaves little of the slope of the dual function.

    Slopes, unlike values, are not lost to rounding near the solution. They increase
    along the line, so a root can be bracketed.
    """
    initial_slope = direction @ start.defect
    low, low_slope, high, high_slope = 0.0, initial_slope, np.inf, np.inf
    length = 1.0
    for _ in range(_MAX_SEARCH_STEPS):
        trial = evaluate(start.multiplier + length * direction)
        slope = direction @ trial.defect
        if 0.5 * initial_slope <= slope <= -1e-2 * initial_slope:
            break
        if slope < 0:
            low, low_slope = length, slope
        else:
            high, high_slope = length, slope
        if high == np.inf:
            length *= 4
        else:
            secant = low_slope / (low_slope - high_slope)
            length = low + (high - low) * min(max(secant, 0.1), 0.9)
    return trial
