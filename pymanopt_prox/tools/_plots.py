"""Figures of comparisons and paths. Each function takes and returns axes.

An optimizer's colour follows from its position in the comparison, so it is the
same in every figure, also in one that shows only some of the optimizers.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pymanopt.manifolds import FixedRankEmbedded

from pymanopt_prox._linalg.norms import EPSILON
from pymanopt_prox.regularizers import AbsParabola
from pymanopt_prox.tools._comparison import Comparison
from pymanopt_prox.tools._path import RegularizationPath
from pymanopt_prox.tools._trace import COUNTS, Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLORS = ("#56B4E9", "#E69F00", "#CC79A7", "#0072B2", "#009E73", "#D55E00", "#000000")
_MARKERS = "os^vDP"
_MEASURES = {
    "time": "time (s)",
    "proximal_steps": "proximal steps",
    "manifold_steps": "manifold steps",
    "hessian_products": "Hessian products",
    "smooth_evaluations": "calls of f",
    "regularizer_evaluations": "calls of g",
}


def axes_or_new(ax: Axes | None) -> Axes:
    """Return ``ax``, or the axes of a new pyplot figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib: pip install 'pymanopt-prox[plot]'"
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def _check_choice(argument: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"{argument} must be among {list(choices)}, not {value!r}")


def _styled(
    comparison: Comparison, names: Sequence[str] | None
) -> Iterator[tuple[str, Trace, dict[str, Any]]]:
    """Yield the chosen traces, each with the keywords that draw it."""
    for name in names or ():
        _check_choice("names", name, list(comparison.traces))
    for position, (name, trace) in enumerate(comparison.traces.items()):
        if names is None or name in names:
            style = {
                "label": name,
                "color": _COLORS[position % len(_COLORS)],
                "marker": _MARKERS[position % len(_MARKERS)],
                "markersize": 4,
                "linewidth": 1.2,
                # Mark every iterate of a short run, and a few of a long one.
                "markevery": 1 if trace.cost.size <= 40 else trace.cost.size // 8,
            }
            yield name, trace, style


def _finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def _count_ticks(axis: Any) -> None:
    if axis.get_scale() == "linear":
        axis.get_major_locator().set_params(integer=True)


def plot_suboptimality(
    comparison: Comparison,
    *,
    against: str = "time",
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot ``F - F*`` on a logarithmic scale, cut off at the rounding of ``F``.

    Args:
        comparison: What ``compare`` returned.
        against: ``"time"``, ``"iteration"`` or the name of a count.
        names: The optimizers to show; all by default.
        ax: The axes to draw on; those of a new figure by default.
    """
    labels = {"iteration": "iteration", **_MEASURES}
    _check_choice("against", against, list(labels))
    ax = axes_or_new(ax)
    # At F* = 0 rounding sets no floor, so the table's tolerances do.
    floor = EPSILON * abs(comparison.optimum)
    floor = floor or 1e-7 * min(comparison.tolerances)
    for name, trace, style in _styled(comparison, names):
        spent = trace.counts[against] if against in COUNTS else getattr(trace, against)
        ax.semilogy(spent, np.maximum(comparison.suboptimality(name), floor), **style)
    return _finish(ax, labels[against], r"$F - F^\star$")


def plot_dimension(
    comparison: Comparison,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the dimension of the identified manifold against the iteration."""
    ax = axes_or_new(ax)
    for _, trace, style in _styled(comparison, names):
        ax.plot(trace.iteration, trace.dimension, drawstyle="steps-post", **style)
    _count_ticks(ax.xaxis)
    _count_ticks(ax.yaxis)
    return _finish(ax, "iteration", "manifold dimension")


def plot_steps(
    comparison: Comparison,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot accepted step lengths (solid) and trust radii (dashed) by iteration.

    A step length is a fraction of the Newton direction; a radius is a distance.
    Optimizers that have neither are left out.
    """
    ax = axes_or_new(ax)
    for name, trace, style in _styled(comparison, names):
        for values, kind, line in (
            (trace.step_length, "step length", "-"),
            (trace.radius, "radius", "--"),
        ):
            if (shown := values > 0).any():
                keywords = style | {"label": f"{name}: {kind}"}
                ax.semilogy(trace.iteration[shown], values[shown], line, **keywords)
    _count_ticks(ax.xaxis)
    return _finish(ax, "iteration", "step length or trust radius")


def plot_iterates(
    comparison: Comparison,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the iterates of a problem in two variables over the contours of ``F``.

    With ``AbsParabola`` the parabola is drawn too.
    """
    paths = []
    for _, trace, style in _styled(comparison, names):
        if trace.points is None:
            raise ValueError("comparison must be of a problem in two variables")
        start = [] if comparison.initial_point is None else [comparison.initial_point]
        paths.append((np.vstack([*start, trace.points]), style | {"markevery": 1}))
    ax = axes_or_new(ax)
    visited = np.vstack([points for points, _ in paths])
    margin = 0.12 * np.ptp(visited, axis=0).max() or 1.0
    low, high = visited.min(axis=0) - margin, visited.max(axis=0) + margin
    first, second = np.linspace(low, high, 90).T
    cost = comparison.problem.cost
    costs = np.ma.masked_invalid(
        [[cost(np.array([a, b])) for a in first] for b in second]
    )
    # Levels at quantiles are evenly spread over the picture, whatever F's growth.
    levels = np.unique(np.quantile(costs.compressed(), np.linspace(0.1, 1, 12) ** 2))
    ax.contour(first, second, costs, levels, colors="0.8", linewidths=0.7)
    if isinstance(comparison.problem.regularizer, AbsParabola):
        ax.plot(first, first**2, color="0.2", linewidth=1, label="$x_2 = x_1^2$")
    for points, style in paths:
        ax.plot(*points.T, **style)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    _finish(ax, "$x_1$", "$x_2$").grid(False)
    return ax


def performance_ratios(
    comparisons: Sequence[Comparison],
    names: Sequence[str],
    tolerance: float,
    measure: str = "time",
) -> np.ndarray:
    """Return each optimizer's expense over the best one's, a row per problem.

    The ratio is infinite where the tolerance was not reached.
    """
    spent = np.array(
        [
            [getattr(comparison.row(name, tolerance), measure) for name in names]
            for comparison in comparisons
        ],
        dtype=float,
    )
    spent[np.isnan(spent)] = np.inf
    best = spent.min(axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.select([np.isinf(spent), spent == best], [np.inf, 1], spent / best)


def plot_profile(
    comparisons: Sequence[Comparison],
    *,
    tolerance: float | None = None,
    measure: str = "time",
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the performance profile of Dolan and More.

    At ``t``, an optimizer's curve gives the share of the problems on which it
    reached the tolerance within ``t`` times the expense of the best one shown.

    Args:
        comparisons: The same optimizers on several problems.
        tolerance: The suboptimality to reach; the table's smallest by default.
        measure: ``"time"`` or the name of a count.
        names: The optimizers that compete; all by default.
        ax: The axes to draw on; those of a new figure by default.
    """
    _check_choice("measure", measure, list(_MEASURES))
    if len({frozenset(comparison.traces) for comparison in comparisons}) != 1:
        raise ValueError("comparisons must be one or more, of the same optimizers")
    if tolerance is None:
        tolerance = min(comparisons[0].tolerances)
    styles = {name: style for name, _, style in _styled(comparisons[0], names)}
    ratios = performance_ratios(comparisons, list(styles), tolerance, measure)
    end = 1.5 * ratios[np.isfinite(ratios)].max(initial=2)
    ax = axes_or_new(ax)
    for column, style in zip(ratios.T, styles.values(), strict=True):
        factors = np.unique([1, *column[np.isfinite(column)], end])
        shares = (column <= factors[:, None]).mean(axis=1)
        style.update(drawstyle="steps-post", markevery=[0, -1])
        ax.plot(factors, shares, **style)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_ylim(-0.03, 1.03)
    label = f"{_MEASURES[measure].removesuffix(' (s)')}, as a multiple of the best"
    return _finish(ax, label, f"share of problems solved to {tolerance:g}")


def plot_path(path: RegularizationPath, *, ax: Axes | None = None) -> Axes:
    """Plot the solutions along a regularization path against the weight.

    Each entry that is ever non-zero has a line. With the nuclear norm, each
    singular value has one.

    Args:
        path: What ``regularization_path`` returned.
        ax: The axes to draw on; those of a new figure by default.
    """
    manifolds = [r.structure.manifold for r in path.results if r.structure]
    if any(isinstance(manifold, FixedRankEmbedded) for manifold in manifolds):
        label, rows = "singular value", list(map(_singular_values, path.points))
        size = max(row.size for row in rows)
        values = np.array([np.pad(row, (0, size - row.size)) for row in rows])
    else:
        label, values = "coefficient", np.array([np.ravel(p) for p in path.points])
    ax = axes_or_new(ax)
    ax.plot(path.weights, values[:, values.any(axis=0)], linewidth=1)
    if min(path.weights) > 0:
        ax.set_xscale("log")
    # The path runs from the largest weight down.
    ax.xaxis.set_inverted(True)
    return _finish(ax, "weight", label)


def _singular_values(point: Any) -> np.ndarray:
    if isinstance(point, np.ndarray):
        return np.linalg.svd(point, compute_uv=False)[: np.linalg.matrix_rank(point)]
    return point.s
