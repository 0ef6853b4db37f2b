"""A fit evaluated at some predictions."""

import math
from typing import Any

import numpy as np

from pymanopt_prox._lazy import lazy
from pymanopt_prox._linalg import norm
from pymanopt_prox._smooth import Design, Outer
from pymanopt_prox.losses._fits import Fit


class FitAt(Outer):
    """A fit at some predictions; with an intercept, ``min_c h(z + c)``.

    The minimum has the gradient of ``h`` at ``z + c``. Its Hessian is the Schur
    complement ``D - d d' / sum(d)`` of that of ``h``, ``D = diag(d)``.
    """

    def __init__(self, fit: Fit, argument: np.ndarray, intercept: bool) -> None:
        self._fit = fit
        self._centred = intercept
        self.argument = argument
        self.intercept = fit.best_intercept(argument) if intercept else 0.0
        self.predictions = argument + self.intercept if intercept else argument

    @lazy
    def value(self) -> float:  # type: ignore[override]
        return self._fit.total(self._fit.losses(self.predictions))

    @lazy
    def slopes(self) -> np.ndarray:
        return self._fit.slopes(self.predictions)

    @lazy
    def gradient(self) -> np.ndarray:  # type: ignore[override]
        return self._fit.weigh(self.slopes)

    @lazy
    def residual_norm(self) -> float:
        """The norm of the slopes, in the units of ``gradient / scales``."""
        fit = self._fit
        return norm(self.slopes, np.sqrt(fit.weights / fit.typical_curvature))

    @lazy
    def _curvatures(self) -> Any:
        return self._fit.curvatures(self.predictions, self.slopes)

    @property
    def quadratic(self) -> bool:
        """Whether the fit is its own quadratic model."""
        return isinstance(self._curvatures, float)

    @lazy
    def _diagonal(self) -> Any:
        return self._fit.weigh(self._curvatures)

    @lazy
    def _coupling(self) -> np.ndarray:
        """``d / sqrt(sum(d))``, for each column of predictions."""
        diagonal = np.broadcast_to(self._diagonal, self.argument.shape)
        return diagonal / np.sqrt(np.maximum(diagonal.sum(axis=0), 1e-300))

    @lazy
    def relative_curvature(self) -> float:  # type: ignore[override]
        return float(self._fit.mean(self._curvatures)) / self._fit.typical_curvature

    def hessian(self, vector: np.ndarray) -> np.ndarray:
        product = self._fit.weigh(vector) if self.quadratic else self._diagonal * vector
        if self._centred:
            return product - self._coupling * (self._coupling * vector).sum(axis=0)
        return product

    def gram_diagonal(self, design: Design) -> np.ndarray | None:
        if self.quadratic or self._centred:
            return None
        return design.gram_diagonal(self._diagonal)

    def gram(self, design: Design) -> np.ndarray:
        gram = design.gram(self._diagonal)
        if self._centred:
            shape = self.argument.shape
            for task in np.eye(math.prod(shape[1:])):
                column = design.adjoint(self._coupling * task).reshape(-1)
                gram -= np.outer(column, column)
        return gram
