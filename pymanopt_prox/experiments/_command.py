"""The command ``python -m pymanopt_prox``."""

import argparse
import importlib.util
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from pymanopt_prox.experiments._methods import DEFAULT, REFINED
from pymanopt_prox.experiments._runs import BUDGETS, INSTANCES, JOBS, run
from pymanopt_prox.experiments._tables import summarise
from pymanopt_prox.tools import Comparison
from pymanopt_prox.tools._comparison import align

DOTS_PER_INCH = 110


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one experiment, print its table, and write its CSV and figures."""
    parser = _parser()
    options = parser.parse_args(arguments)
    name, output = options.experiment, options.output
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"argument --output: {error}")
    can_draw = importlib.util.find_spec("matplotlib") is not None
    if not can_draw:
        print(
            "No figures will be drawn; for them, pip install 'pymanopt-prox[plot]'",
            file=sys.stderr,
        )

    comparisons = run(
        name,
        seed=options.seed,
        max_time=options.max_time,
        instances=options.instances,
        jobs=options.jobs,
        progress=not options.quiet,
    )
    table, notes = summarise(name, comparisons)
    key = f"{DEFAULT} is AlternatingNewton(); the figures call it {REFINED!r}."
    print(align(table), *notes, key, sep="\n")
    written = [_write_csv(comparisons, options.seed, output / f"{name}.csv")]
    if can_draw:
        written += write_figures(name, comparisons, output)
    print("Wrote", ", ".join(map(str, written)))


def write_figures(
    name: str, comparisons: Sequence[Comparison], directory: Path
) -> list[Path]:
    """Write an experiment's figures as PNG files, and return their paths."""
    from pymanopt_prox.experiments._figures import DRAW

    paths = []
    for suffix, figure in DRAW[name](comparisons).items():
        paths.append(directory / f"{name}{suffix}.png")
        figure.savefig(paths[-1], dpi=DOTS_PER_INCH)
    return paths


def _write_csv(comparisons: Sequence[Comparison], first_seed: int, path: Path) -> Path:
    lines = []
    for seed, comparison in enumerate(comparisons, first_seed):
        header, *rows = comparison.to_csv().splitlines()
        lines += [f"{seed},{row}" for row in rows]
    path.write_text("\n".join([f"seed,{header}", *lines, ""]), encoding="utf-8")
    return path


def at_least(least: float, kind: type = int) -> Callable[[str], float]:
    """Return an argparse type for finite numbers with a lower bound."""

    def number(text: str) -> float:
        if not least <= (value := kind(text)) < math.inf:
            raise argparse.ArgumentTypeError(f"must be finite and at least {least}")
        return value

    return number


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m pymanopt_prox",
        description="Run an experiment of Bareilles, Iutzeler and Malick, 'Newton "
        "acceleration on manifolds identified by proximal gradient methods'.",
    )
    parser.add_argument("experiment", choices=list(BUDGETS))
    parser.add_argument(
        "--output",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="where to write the figures and the CSV (default: here)",
    )
    parser.add_argument(
        "--seed",
        type=at_least(0),
        default=0,
        help="of the data and the start; for profile, the first one (default: 0)",
    )
    budgets = ", ".join(f"{name} {seconds:g}" for name, seconds in BUDGETS.items())
    parser.add_argument(
        "--max-time",
        type=at_least(0, float),
        metavar="SECONDS",
        help=f"the budget of each method on each instance (default: {budgets})",
    )
    parser.add_argument(
        "--instances",
        type=at_least(1),
        default=INSTANCES,
        help=f"how many the profile solves (default: {INSTANCES})",
    )
    parser.add_argument(
        "--jobs",
        type=at_least(1),
        default=JOBS,
        help=f"how many of them at a time (default: {JOBS})",
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    return parser
