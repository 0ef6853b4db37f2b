"""A test that a proximal operator returns a minimiser."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_prox.regularizers import Regularizer
from pymanopt_prox.tools._style import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOLERANCE = 1e-9
_RADII = np.logspace(-5, 0, 16)
_COORDINATES = 20  # how many entries are moved on their own


@dataclass(frozen=True, eq=False)
class ProxCheck:
    """How a prox output fared against other points; true if it passed.

    Attributes:
        passed: Whether no rival has a lower objective, beyond rounding.
        improvement: By what fraction the best rival lowers the objective. It is
            infinite if the regularizer is not finite at the prox output.
        best_point: The best rival, or the prox output if none is better.
        distances: From the prox output to each rival in the regularizer's domain.
        excesses: Their objectives less that of the prox output, as fractions.
    """

    passed: bool
    improvement: float
    best_point: np.ndarray = field(repr=False)
    distances: np.ndarray = field(repr=False)
    excesses: np.ndarray = field(repr=False)

    def __bool__(self) -> bool:
        return self.passed

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each rival's excess against its distance; none should be below zero."""
        ax = axes_or_new(ax)
        colors = np.where(self.excesses < -_TOLERANCE, "C3", "C0")
        ax.scatter(self.distances, self.excesses, s=8, c=colors)
        ax.axhline(0, color="k", linewidth=0.8)
        ax.set_yscale("symlog", linthresh=_TOLERANCE)
        ax.set(
            xscale="log",
            xlabel="distance from the prox output",
            ylabel="relative excess of the objective",
            title=f"Prox: {'passed' if self.passed else 'failed'}",
        )
        return ax


def check_prox(
    regularizer: Regularizer, point: ArrayLike, step_size: float, *, seed: int = 0
) -> ProxCheck:
    """Test that the prox minimises ``g(u) + |u - point|^2 / (2 * step_size)``.

    Several hundred rivals, near and far, try to beat the prox output. A failure
    proves that the prox and the value disagree; a pass is evidence at this point.

    Args:
        regularizer: The term ``g``.
        point: Where to take the prox. Try one for each of its branches.
        step_size: Positive, and below ``regularizer.max_step_size``.
        seed: Chooses the random rivals.
    """
    center = np.array(point, dtype=float)
    if not np.isfinite(center).all():
        raise ValueError("point must be finite")
    if not 0 < step_size < regularizer.max_step_size:
        raise ValueError(
            f"step_size must be positive and below {regularizer.max_step_size}, "
            f"not {step_size}"
        )

    def objective(candidate: np.ndarray) -> float:
        distance = np.linalg.norm(candidate - center)
        return regularizer.value(candidate) + float(distance**2 / (2 * step_size))

    output = _prox(regularizer, center, step_size)
    reached = objective(output)
    if not np.isfinite(reached):
        return ProxCheck(False, np.inf, output, np.empty(0), np.empty(0))
    # The second term keeps rounding from counting where the objective is zero.
    scale = abs(reached) + 1e-5 * np.vdot(center, center) / step_size or 1.0

    best_point, improvement, records = output, 0.0, []
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):  # a rival may lie outside the domain
        for rival in _rivals(regularizer, center, step_size, output, rng):
            excess = (objective(rival) - reached) / scale
            if np.isfinite(excess) and (distance := np.linalg.norm(rival - output)):
                records.append((distance, excess))
            if -excess > improvement:
                best_point, improvement = rival, float(-excess)
    distances, excesses = np.array(records, dtype=float).reshape(-1, 2).T
    passed = improvement <= _TOLERANCE
    return ProxCheck(passed, improvement, best_point, distances, excesses)


def _prox(regularizer: Regularizer, point: np.ndarray, step_size: float) -> np.ndarray:
    output = regularizer.prox(point.copy(), step_size)
    return np.array(output[0] if isinstance(output, tuple) else output, dtype=float)


def _rivals(
    regularizer: Regularizer,
    center: np.ndarray,
    step_size: float,
    output: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Yield points that might beat ``output``.

    A random move off a kink costs to first order and would hide a small error, so
    most rivals keep to the kinks: other prox outputs, and moves of one entry.
    """
    size = max(np.abs(center).max(), np.abs(output).max()) or 1.0
    entries = rng.permutation(center.size)[:_COORDINATES]
    for radius in (*_RADII, *-_RADII):
        yield output + radius * (center - output)
        yield output * (1 - radius)
        noise = radius * size * rng.standard_normal(center.shape)
        yield output + noise
        yield _prox(regularizer, center + noise, step_size)
        yield _prox(regularizer, center * (1 + radius), step_size)
        if (other_step := step_size * 4**radius) < regularizer.max_step_size:
            yield _prox(regularizer, center, other_step)
        for entry in entries:
            for target in (center.flat[entry], 0.0):
                rival = output.copy()
                rival.flat[entry] += radius * (target - output.flat[entry] or size)
                yield rival
