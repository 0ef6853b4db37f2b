"""What all plots share: their axes, their legends and the look of a curve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart. In greyscale the
# dashes and the markers tell the curves apart.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#000000", "#56B4E9")
MARKERS = "os^vDP"
DASHES = ("-", (0, (3, 1.5)), (0, (8, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), "-")
# So many characters of a legend's labels fit in an inch, and a handle takes this many.
CHARACTERS, HANDLE = 15, 8


def axes_or_new(ax: Axes | None) -> Axes:
    """Return ``ax``, or the axes of a new pyplot figure."""
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"ax must be Matplotlib axes, got {type(ax).__name__}")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need Matplotlib: pip install 'pymanopt-prox[plot]'"
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def check_choice(argument: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"{argument} must be among {list(choices)}, not {value!r}")


def curve_style(position: int) -> dict[str, Any]:
    """Return the keywords that draw the curve at this position among several."""
    return {
        "color": COLORS[position % len(COLORS)],
        "linestyle": DASHES[position % len(DASHES)],
        "marker": MARKERS[position % len(MARKERS)],
        "markerfacecolor": "white" if position % 2 == 0 else None,
        "markersize": 4.5,
        "linewidth": 1.3,
    }


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    """Label the axes, and add a grid and a legend."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    add_legend(ax)
    return ax


def add_legend(ax: Axes) -> None:
    """Put the legend above the axes, where it covers nothing, if room will be made."""
    if not (labels := ax.get_legend_handles_labels()[1]):
        return
    if ax.figure.get_layout_engine() is None or ax.get_title():  # type: ignore[union-attr]
        ax.legend(fontsize="small")
        return
    inches = ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi
    fitting = max(int(CHARACTERS * inches / (max(map(len, labels)) + HANDLE)), 1)
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=math.ceil(len(labels) / math.ceil(len(labels) / fitting)),
        fontsize="small",
        frameon=False,
    )


def count_ticks(axis: Any) -> None:
    """Keep the ticks of a linear axis at whole numbers."""
    if axis.get_scale() == "linear":
        axis.get_major_locator().set_params(integer=True, min_n_ticks=1)
