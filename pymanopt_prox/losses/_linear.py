"""Ready-made losses of linear models."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds import Euclidean

from pymanopt_prox import _validation
from pymanopt_prox._lazy import shallow_copy
from pymanopt_prox._linalg import EPSILON, magnitude
from pymanopt_prox._smooth import Evaluation, Loss
from pymanopt_prox.losses import _data
from pymanopt_prox.losses._compression import compress
from pymanopt_prox.losses._designs import Matrix, MultiTask
from pymanopt_prox.losses._fits import (
    Fit,
    HuberFit,
    LogisticFit,
    PoissonFit,
    SquaredFit,
)
from pymanopt_prox.losses._outer import FitAt

# Classes that overlap by less than this share of their distance count as separable.
OVERLAP = 1e-9


class FittedLoss(Loss):
    """A loss whose outer function is a :class:`Fit`."""

    fit: Fit
    has_intercept = False

    def outer(self, argument: np.ndarray) -> FitAt:
        return FitAt(self.fit, argument, self.has_intercept)

    def curvature(self, evaluation: Evaluation) -> float:
        # The scales are exact for one entry alone. Where the fit is flat, the
        # typical curvature is the better guide to what a step will meet.
        return max(evaluation.outer.relative_curvature or 0.0, 1.0)

    def gradient_terms(self, evaluation: Evaluation) -> float:
        outer: Any = evaluation.outer
        size = magnitude(evaluation.point, self.scales)
        return max(outer.residual_norm, outer.relative_curvature * size)

    def cancellation(self, evaluation: Evaluation, size: float) -> float:
        outer: Any = evaluation.outer
        return size * (outer.residual_norm + 100 * EPSILON * size)

    def lower_bound(self, evaluation: Evaluation, regularizer: Any) -> float:
        try:
            return self.dual_value(
                evaluation, *regularizer.conjugate(evaluation.gradient)
            )
        except TypeError:  # The term has no duality gap.
            return -math.inf

    def dual_value(
        self, evaluation: Evaluation, shrink: float, conjugate: float
    ) -> float:
        """Return the dual objective, given what the term's ``conjugate`` returned."""
        outer: Any = evaluation.outer
        return -self.fit.total(self.fit.conjugates(shrink * outer.slopes)) - conjugate

    def saturation(self, evaluation: Evaluation) -> float:
        outer: Any = evaluation.outer
        if (sides := self.fit.endless_sides) is None or not sides.any():
            return math.inf
        return float(np.abs(outer.slopes[sides != 0]).min())

    def recedes(self, start: Any, end: Any) -> bool:
        sides: Any = self.fit.endless_sides
        change = end.outer.predictions - start.outer.predictions
        gains = np.where(sides, sides * change, -np.abs(change))
        gains = gains[np.broadcast_to(self.fit.weights > 0, gains.shape)]
        return gains.min() >= -OVERLAP * gains.max() < 0

    @property
    def smoothing(self) -> float:  # type: ignore[override]
        return getattr(self.fit, "delta", 0.0)

    def stages(self, evaluation: Evaluation) -> list[Loss]:
        outer: Any = evaluation.outer
        stages: list[Loss] = []
        for fit in self.fit.stages(outer.predictions, evaluation.point):
            stage = shallow_copy(self)
            stage.fit = fit
            stages.append(stage)
        return stages


class LinearModel(FittedLoss):
    """``f(x) = sum_i w_i l(<A_i, x> + c, target_i)``; see :class:`LeastSquares`."""

    # What was subtracted from the data, and goes back into the intercept.
    _column_means: np.ndarray | None = None
    _target_means: Any = 0.0

    def __init__(self, data: Matrix, fit: Fit, intercept: bool) -> None:
        self.fit = fit
        self.has_intercept = bool(intercept)
        weights = fit.weights
        with np.errstate(all="ignore"):
            squares = _data.checked_squares(data, data.column_squares(weights))
        if self.has_intercept:
            data, squares = self._centre(data, squares)
        self._use(data, squares)

    def _centre(self, data: Matrix, squares: np.ndarray) -> tuple[Matrix, np.ndarray]:
        """Remove the columns' means, which the intercept absorbs.

        A column keeps a mean that is costly to remove and costs no digits, and the
        outer function takes care of it.
        """
        weights = np.broadcast_to(self.fit.weights, data.rows)
        means = data.multiply_transposed(weights) / weights.sum()
        centred = squares
        shifts = np.where(data.far_columns(means, weights, squares), means, 0.0)
        if shifts.any():
            data, self._column_means = data.shifted(shifts), shifts
            centred = data.column_squares(self.fit.weights)
            means = means - shifts
        removed = weights.sum() * means**2
        centred = np.maximum(centred - removed, data.SQUARES_ERROR * centred)
        # What is left of a constant column is rounding error, not a direction.
        return data, np.maximum(centred, 1e-26 * squares)

    def _use(self, data: Matrix, squares: np.ndarray) -> None:
        # A zero column has no scale; any positive one keeps its steps finite.
        used = squares[squares > 0]
        if used.size < squares.size:
            squares = np.where(squares > 0, squares, used.min() if used.size else 1.0)
        scales = np.sqrt(self.fit.typical_curvature * squares)
        self.design, self.scales = data, scales.reshape(data.shape)
        if self.fit.targets.ndim == 2:
            tasks = self.fit.targets.shape[1]
            self.design = MultiTask(data, tasks)
            self.scales = np.repeat(scales[:, None], tasks, axis=1)
            if isinstance(self.fit.weights, np.ndarray):
                self.fit.weights = self.fit.weights[:, None]
        self.manifold = Euclidean(*self.design.shape)

    def intercept_at(self, point: ArrayLike) -> Any:
        """Return the best intercept for ``point``: 0 without ``intercept=True``.

        A multi-task loss has one for each task.
        """
        point = self.as_point("point", point)
        intercept = self.outer(self.design.apply(point)).intercept + self._target_means
        if self._column_means is not None:
            tasks = self.fit.targets.shape[1:]
            intercept = intercept - self._column_means @ point.reshape(-1, *tasks)
        return intercept if np.ndim(intercept) else float(intercept)


class LeastSquares(LinearModel):
    """``f(x) = ||A x - b||^2 / 2``.

    Args:
        A: An array, a SciPy sparse matrix, a ``LinearOperator`` or a Dask array
            of shape ``(m, n)``. With shape ``(m, n1, n2)`` the point is a matrix
            and row ``i`` predicts ``<A_i, x>``. Clean data is not copied, so do
            not change it while the loss is in use.
        b: The targets. With shape ``(m, k)``, ``k > 1``, the point is an
            ``n x k`` matrix: one column for each task.
        reduction: ``"sum"``, or ``"mean"`` to divide by the number of rows.
        sample_weight: Non-negative factors on the rows' losses.
        intercept: Whether to add an unpenalised constant to the predictions. It
            is minimised out, and :meth:`intercept_at` returns it.
    """

    def __init__(
        self,
        A: Any,
        b: ArrayLike,
        *,
        reduction: str = "sum",
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
    ) -> None:
        data = _data.data_matrix(A)
        b = _data.targets("b", b, data.rows, tasks=len(data.shape) == 1)
        weights = _data.row_weights(sample_weight, reduction, data.rows)
        if intercept:
            spread = np.broadcast_to(weights, data.rows)
            self._target_means = np.average(b, axis=0, weights=spread)
            b -= self._target_means
        if small := compress(data, b, weights, intercept):
            # It is centred, so its own best intercept is zero.
            data, b, self._column_means = small
            weights, intercept = 1.0, False
        super().__init__(data, SquaredFit(b, weights), intercept)


class Logistic(LinearModel):
    """``f(x) = sum_i log(1 + exp(-y_i <A_i, x>))``.

    ``y`` holds two labels of any kind, the larger of which means +1. The other
    arguments are those of :class:`LeastSquares`.
    """

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        *,
        reduction: str = "sum",
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
    ) -> None:
        data = _data.data_matrix(A)
        weights = _data.row_weights(sample_weight, reduction, data.rows)
        fit = LogisticFit(_data.signs(y, data.rows), weights)
        if intercept and not fit.mean(fit.targets > 0) * fit.mean(fit.targets < 0):
            raise ValueError("y has one class, so the best intercept is infinite")
        super().__init__(data, fit, intercept)


class Huber(LinearModel):
    """Robust regression: ``r^2 / 2`` up to ``|r| = delta``, then linear.

    Beyond ``delta`` a residual ``r = <A_i, x> - b_i`` costs
    ``delta (|r| - delta / 2)``. The other arguments are those of
    :class:`LeastSquares`.
    """

    def __init__(
        self,
        A: Any,
        b: ArrayLike,
        delta: float,
        *,
        reduction: str = "sum",
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
    ) -> None:
        data = _data.data_matrix(A)
        fit = HuberFit(
            _data.targets("b", b, data.rows),
            _data.row_weights(sample_weight, reduction, data.rows),
            _validation.scalar("delta", delta, positive=True),
        )
        super().__init__(data, fit, intercept)


class Poisson(LinearModel):
    """``f(x) = sum_i exp(z_i) - y_i z_i`` with ``z = A x``, for counts ``y``.

    The other arguments are those of :class:`LeastSquares`.
    """

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        *,
        reduction: str = "sum",
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
    ) -> None:
        data = _data.data_matrix(A)
        counts = _validation.weights("y", _data.targets("y", y, data.rows))
        fit = PoissonFit(counts, _data.row_weights(sample_weight, reduction, data.rows))
        if intercept and not fit.total(counts):
            raise ValueError("y is all zero, so the best intercept is infinite")
        super().__init__(data, fit, intercept)
