"""The experiments' tables, with the paper's numbers beside ours."""

from collections.abc import Sequence

import numpy as np

from pymanopt_prox.experiments import _published
from pymanopt_prox.experiments._methods import PAPER_METHODS
from pymanopt_prox.experiments._runs import TOLERANCE
from pymanopt_prox.tools import Comparison
from pymanopt_prox.tools._comparison import HEADER, cells
from pymanopt_prox.tools._plots import performance_ratios

Table = list[Sequence[str]]


def summarise(name: str, comparisons: Sequence[Comparison]) -> tuple[Table, list[str]]:
    """Return an experiment's table, header first, and the notes that go with it."""
    if name == "profile":
        return _profile(comparisons)
    (comparison,) = comparisons
    published = {row[:2]: row for row in _published.TABLES[name]}
    table: Table = [HEADER]
    for row in comparison.rows:
        line = cells(row)
        if theirs := published.get(row[:2]):
            # All but the name, the tolerance and the time.
            pairs = zip(line[2:-1], cells(theirs)[2:-1], strict=True)
            line[2:-1] = [a if {a, b} <= {"0", "-"} else f"{a} ({b})" for a, b in pairs]
        table.append(line)
    notes = ["The paper's numbers are in brackets.", *comparison._notes()]
    return table, [*notes, *_identification(comparison)]


def _identification(comparison: Comparison) -> list[str]:
    """Say how far off the start was, and when each method found the manifold."""
    traces = comparison.traces
    start = comparison.problem.cost(comparison.initial_point) - comparison.optimum
    step_size = traces[_published.PROXIMAL_GRADIENT].result.step_size
    notes = [
        f"At the start F - F* = {start:.1e}. Proximal gradient ended with a step "
        f"size of {step_size:.2g}."
    ]
    solved = [name for name in traces if comparison.row(name, TOLERANCE).reached]
    if not solved:
        return notes
    best = min(solved, key=lambda name: traces[name].cost[-1])
    final, since = traces[best].dimension[-1], []
    for name, trace in traces.items():
        elsewhere = trace.iteration[trace.dimension != final].max(initial=0)
        settled = elsewhere < trace.iteration[-1]
        since.append(f"{name} {elsewhere + 1:,}" if settled else f"{name} never")
    return [
        *notes,
        f"The final dimension is {final:.0f}, kept from iteration: {'; '.join(since)}.",
    ]


def _profile(comparisons: Sequence[Comparison]) -> tuple[Table, list[str]]:
    names = list(comparisons[0].traces)
    overall = performance_ratios(comparisons, names, TOLERANCE)
    among_four = performance_ratios(comparisons, PAPER_METHODS, TOLERANCE)
    wins = dict(zip(PAPER_METHODS, (among_four == 1).mean(axis=0), strict=True))
    table: Table = [
        (
            "optimizer",
            "solved",
            "fastest of the four",
            "fastest of all",
            "prox steps",
            "Hessian products",
            "time (s)",
        )
    ]
    for name, ratios in zip(names, overall.T, strict=True):
        rows = [comparison.row(name, TOLERANCE) for comparison in comparisons]
        medians = [
            median([getattr(row, measure) for row in rows], style)
            for measure, style in (
                ("proximal_steps", ",.0f"),
                ("hessian_products", ",.0f"),
                ("time", ".3g"),
            )
        ]
        solved = f"{sum(row.reached for row in rows)} of {len(rows)}"
        share = f"{wins[name]:.0%}" if name in wins else "-"
        table.append([name, solved, share, f"{np.mean(ratios == 1):.0%}", *medians])
    note = (
        f"Medians of what it took to reach F - F* <= {TOLERANCE:g}; a run that did "
        "not get there within the time budget counts as infinite."
    )
    return table, [note, _published.PROFILE]


def median(values: Sequence[float | None], style: str) -> str:
    """Format a median in which None, a run that failed, is beyond any number."""
    middle = np.median([np.inf if value is None else value for value in values])
    return format(middle, style) if np.isfinite(middle) else "-"
