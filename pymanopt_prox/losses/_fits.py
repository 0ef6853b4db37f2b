"""Outer functions of linear models: ``h(z) = sum_i w_i l(z_i, target_i)``."""

import abc
import math
from typing import Any

import numpy as np
from scipy.special import logsumexp, xlog1py, xlogy

from pymanopt_prox._linalg import EPSILON

# From one stage to the next, Huber's delta falls by at most this ratio.
STAGE_RATIO = 3.0
# Residuals of fewer deltas than this need no stage.
NEAR = 10.0


class Fit(abc.ABC):
    """A convex measure of how well predictions ``z`` fit the targets.

    Attributes:
        targets: One target for each prediction.
        weights: A number, or one weight for each row.
        typical_curvature: The typical size of ``l''``.
    """

    typical_curvature = 1.0

    def __init__(self, targets: np.ndarray, weights: Any) -> None:
        self.targets = targets
        self.weights = weights

    @abc.abstractmethod
    def losses(self, z: np.ndarray) -> np.ndarray:
        """Return ``l(z_i)``."""

    @abc.abstractmethod
    def slopes(self, z: np.ndarray) -> np.ndarray:
        """Return ``l'(z_i)``."""

    @abc.abstractmethod
    def curvatures(self, z: np.ndarray, slopes: np.ndarray) -> Any:
        """Return ``l''(z_i)``, or a number if it is constant."""

    @abc.abstractmethod
    def conjugates(self, slopes: np.ndarray) -> np.ndarray:
        """Return the Fenchel conjugates ``l*(slopes_i)``, within their domain."""

    @abc.abstractmethod
    def best_intercept(self, z: np.ndarray) -> Any:
        """Return the ``c`` that minimises ``h(z + c)``."""

    @property
    def endless_sides(self) -> np.ndarray | None:
        """For each row, the sign in which its loss falls for ever, or zero."""
        return None

    def stages(self, z: np.ndarray, point: Any) -> "list[Fit]":
        """Return smoother fits to pass through from this start, the first last."""
        return []

    def weigh(self, values: Any) -> Any:
        """Multiply by the weights, without a copy if they are 1."""
        unit = isinstance(self.weights, float) and self.weights == 1
        return values if unit else self.weights * values

    def total(self, values: np.ndarray) -> float:
        """Return the weighted sum."""
        return float(self.weigh(values).sum())

    def mean(self, values: Any) -> Any:
        """Return the weighted mean over the rows."""
        if not isinstance(values, np.ndarray):
            return values
        if isinstance(self.weights, float):
            return values.sum(axis=0) / len(values)
        return (self.weights * values).sum(axis=0) / self.weights.sum()

    def _root(self, z: np.ndarray, low: float, high: float, guess: float) -> float:
        """Find the intercept by Newton's method, bisecting when it strays."""
        for _ in range(200):
            slopes = self.slopes(z + guess)
            slope = self.mean(slopes)
            if not abs(slope) > EPSILON * self.mean(np.abs(slopes)):
                break
            low, high = (low, guess) if slope > 0 else (guess, high)
            curvature = self.mean(self.curvatures(z + guess, slopes))
            newton = guess - slope / curvature if curvature > 0 else math.nan
            better = newton if low < newton < high else (low + high) / 2
            if guess in (newton, better):
                break
            guess = better
        return float(guess)


class SquaredFit(Fit):
    """``l(z) = (z - b)^2 / 2``."""

    def losses(self, z: np.ndarray) -> np.ndarray:
        return 0.5 * (z - self.targets) ** 2

    def slopes(self, z: np.ndarray) -> np.ndarray:
        return z - self.targets

    def curvatures(self, z: np.ndarray, slopes: np.ndarray) -> float:
        return 1.0

    def conjugates(self, slopes: np.ndarray) -> np.ndarray:
        return slopes * (0.5 * slopes + self.targets)

    def best_intercept(self, z: np.ndarray) -> Any:
        return self.mean(self.targets - z)


class HuberFit(SquaredFit):
    """``l(z) = r^2 / 2`` up to ``|r| = |z - b| = delta``, and linear beyond."""

    def __init__(self, targets: np.ndarray, weights: Any, delta: float) -> None:
        super().__init__(targets, weights)
        self.delta = delta
        # Where residuals are far beyond delta, only a few rows have curvature.
        spread = np.median(np.abs(targets - np.median(targets)))
        self.typical_curvature = delta / max(delta, float(spread))

    def losses(self, z: np.ndarray) -> np.ndarray:
        slopes = self.slopes(z)
        return slopes * (z - self.targets - 0.5 * slopes)

    def slopes(self, z: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(z - self.targets, -self.delta), self.delta)

    def curvatures(self, z: np.ndarray, slopes: np.ndarray) -> Any:
        return (np.abs(slopes) < self.delta).astype(float)

    def best_intercept(self, z: np.ndarray) -> float:
        gaps = self.targets - z
        return self._root(z, gaps.min(), gaps.max(), float(np.median(gaps)))

    def stages(self, z: np.ndarray, point: Any) -> list[Fit]:
        """Come down to ``delta`` from the size of the residuals.

        With few rows within ``delta`` the fit is nearly piecewise linear, and Newton
        steps find those rows one by one. A warm start has one for each unknown.
        """
        residuals = np.abs(z - self.targets)
        ratio = float(np.median(residuals)) / self.delta
        if not NEAR < ratio < math.inf or (
            0 < np.count_nonzero(point) <= np.count_nonzero(residuals < self.delta)
        ):
            return []
        stages: list[Fit] = []
        count = math.ceil(math.log(min(ratio, 1 / EPSILON), STAGE_RATIO))
        for factor in np.geomspace(1, ratio, count + 1)[1:].tolist():
            # The slope beyond delta stays, and with it the balance with the term.
            fit = HuberFit(self.targets, self.weights / factor, factor * self.delta)
            fit.typical_curvature = factor * self.typical_curvature
            stages.append(fit)
        return stages


class LogisticFit(Fit):
    """``l(z) = log(1 + exp(-y z))`` for ``y = +-1``."""

    typical_curvature = 0.25

    @property
    def endless_sides(self) -> np.ndarray:
        return self.targets

    def losses(self, z: np.ndarray) -> np.ndarray:
        # Much faster than numpy.logaddexp, and as accurate.
        return np.log1p(np.exp(-np.abs(z))) - np.minimum(self.targets * z, 0.0)

    def slopes(self, z: np.ndarray) -> np.ndarray:
        # Much faster than scipy.special.expit; the bound prevents overflow.
        return self.targets / (-1 - np.exp(np.minimum(self.targets * z, 700.0)))

    def curvatures(self, z: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        errors = np.abs(slopes)
        return errors * (1 - errors)

    def conjugates(self, slopes: np.ndarray) -> np.ndarray:
        errors = np.abs(slopes)
        return xlogy(errors, errors) + xlog1py(1 - errors, -errors)

    def best_intercept(self, z: np.ndarray) -> float:
        odds = math.log(self.mean(self.targets > 0) / self.mean(self.targets < 0))
        return self._root(z, odds - z.max(), odds - z.min(), odds - self.mean(z))


class PoissonFit(Fit):
    """``l(z) = exp(z) - y z``."""

    def __init__(self, targets: np.ndarray, weights: Any) -> None:
        super().__init__(targets, weights)
        self.typical_curvature = float(self.mean(targets)) or 1.0

    @property
    def endless_sides(self) -> np.ndarray:
        return np.where(self.targets == 0, -1.0, 0.0)

    def _rates(self, z: np.ndarray) -> np.ndarray:
        # A row of weight zero must not overflow the sum.
        return np.exp(np.where(self.weights > 0, z, 0.0))

    def losses(self, z: np.ndarray) -> np.ndarray:
        return self._rates(z) - self.targets * z

    def slopes(self, z: np.ndarray) -> np.ndarray:
        return self._rates(z) - self.targets

    def curvatures(self, z: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        return self._rates(z)

    def conjugates(self, slopes: np.ndarray) -> np.ndarray:
        rates = np.maximum(slopes + self.targets, 0.0)
        return xlogy(rates, rates) - rates

    def best_intercept(self, z: np.ndarray) -> float:
        weights = np.broadcast_to(self.weights, z.shape)
        counted = weights > 0
        normaliser = logsumexp(z[counted], b=weights[counted])
        return float(math.log(self.total(self.targets)) - normaliser)
