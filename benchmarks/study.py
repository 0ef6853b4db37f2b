"""Trust region against line search, as the manifold step of ``AlternatingNewton``.

Run as ``python -m benchmarks.study [--seeds 20] [--write docs/choosing.md]``.
"""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pymanopt
from pymanopt.manifolds import Stiefel
from pymanopt.optimizers import TrustRegions

from benchmarks._report import hardware, publish, table
from pymanopt_prox import CompositeProblem
from pymanopt_prox.experiments._problems import logistic_data, trace_norm_data
from pymanopt_prox.experiments._tables import median
from pymanopt_prox.losses import LeastSquares, Logistic
from pymanopt_prox.optimizers import AlternatingNewton, NewtonCG
from pymanopt_prox.regularizers import L1, MCP, NuclearNorm
from pymanopt_prox.tools._trace import Trace, record

MAX_ITERATIONS = 2000
ACCELERATIONS = {"line search": NewtonCG, "trust region": TrustRegions}
FORMS = {"textbook": True, "default": False}


def support(seed: int) -> CompositeProblem:
    """l1 logistic regression, 200 x 2,000, weight 0.01."""
    data = logistic_data(seed, rows=200, columns=2000)
    return CompositeProblem(Logistic(*data, reduction="mean"), L1(0.01))


def rank(seed: int) -> CompositeProblem:
    """Trace regression of a 10 x 12 matrix from 60 measurements, weight 0.3."""
    return CompositeProblem(LeastSquares(*trace_norm_data(seed)), NuclearNorm(0.3))


def nonconvex(seed: int) -> CompositeProblem:
    """MCP regression, 100 x 500, neighbouring columns correlated 0.9."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((100, 500))
    for column in range(1, 500):
        A[:, column] = 0.9 * A[:, column - 1] + math.sqrt(0.19) * A[:, column]
    planted = rng.standard_normal(500) * (rng.random(500) < 0.04)
    b = A @ planted + 0.5 * rng.standard_normal(100)
    weight = 0.02 * np.abs(A.T @ b).max() / 100
    return CompositeProblem(LeastSquares(A, b, reduction="mean"), MCP(weight, 3.0))


def stiefel(seed: int) -> CompositeProblem:
    """Sparse PCA of 40 x 100 data with 4 components, weight 0.5."""
    A = np.random.default_rng(seed).standard_normal((40, 100))
    A -= A.mean(axis=0)
    A /= np.linalg.norm(A, axis=0)
    manifold, covariance = Stiefel(100, 4), A.T @ A
    function = pymanopt.function.numpy(manifold)
    smooth = pymanopt.Problem(
        manifold,
        function(lambda x: -np.vdot(x, covariance @ x)),
        euclidean_gradient=function(lambda x: -2 * covariance @ x),
        euclidean_hessian=function(lambda x, vector: -2 * covariance @ vector),
    )
    return CompositeProblem(smooth, L1(0.5))


FAMILIES: dict[str, Callable[[int], CompositeProblem]] = {
    "Support": support,
    "Rank": rank,
    "Nonconvex": nonconvex,
    "Stiefel": stiefel,
}


@dataclass(frozen=True)
class Run:
    """What one run spent, and how it behaved on either side of identification.

    Attributes:
        spent: Prox steps, Hessian products and seconds; infinite if it failed.
        settled: For each iteration, whether the dimension is final from there on.
        stepped: Whether it took a manifold step.
        cut: Whether that step was shortened, or made the radius shrink.
    """

    cost: float
    spent: tuple[float, float, float]
    products: np.ndarray
    settled: np.ndarray
    stepped: np.ndarray
    cut: np.ndarray

    @classmethod
    def of(cls, trace: Trace) -> "Run":
        result, counts = trace.result, trace.result.counts
        spent = (counts.proximal_steps, counts.hessian_products, trace.time[-1])
        elsewhere = trace.dimension != trace.dimension[-1]
        last = trace.iteration[elsewhere].max(initial=0)
        cut = trace.step_length < 1
        has_radius = np.flatnonzero(trace.radius > 0)
        cut[has_radius[1:]] = np.diff(trace.radius[has_radius]) < 0
        return cls(
            cost=result.cost,
            spent=spent if result.converged else (math.inf,) * 3,
            products=np.diff(trace.counts["hessian_products"], prepend=0),
            settled=(trace.iteration > last) & result.converged,
            stepped=np.diff(trace.counts["manifold_steps"], prepend=0) > 0,
            cut=cut,
        )


Runs = dict[tuple[str, str], dict[str, list[Run]]]


def measure(families: Sequence[str], seeds: int) -> Runs:
    """Run both accelerations in turn on each instance, so that they share noise."""
    runs: Runs = {}
    for family in families:
        print(family, file=sys.stderr, flush=True)
        for seed in range(seeds):
            problem = FAMILIES[family](seed)
            # Fill whatever the problem caches, so that the first run does not pay.
            AlternatingNewton(max_iterations=2, verbosity=0).run(problem)
            for form, textbook in FORMS.items():
                pair = runs.setdefault((family, form), {})
                for name, acceleration in ACCELERATIONS.items():
                    optimizer = AlternatingNewton(
                        acceleration(), textbook=textbook, max_iterations=MAX_ITERATIONS
                    )
                    pair.setdefault(name, []).append(Run.of(record(problem, optimizer)))
    return runs


def wins(first: Sequence[float], second: Sequence[float], margin: float = 0.0) -> str:
    """Count the instances on which each is lower than the other, by a margin."""
    a, b = np.array(first), np.array(second)
    slack = margin * np.abs(a) if margin else 0.0
    return f"{np.sum(a < b - slack)} : {np.sum(b < a - slack)}"


def expense_table(runs: Runs) -> str:
    rows = []
    for key, pair in runs.items():
        search, region = (np.array([run.spent for run in r]).T for r in pair.values())
        row = [*key, f"{np.isfinite(search[0]).sum()} / {np.isfinite(region[0]).sum()}"]
        for ours, theirs, unit in zip(search, region, (1, 1, 1000), strict=True):
            medians = (median(unit * spent, ",.0f") for spent in (ours, theirs))
            row.append(f"{' / '.join(medians)} ({wins(ours, theirs)})")
        row.append(wins(*([run.cost for run in r] for r in pair.values()), 1e-7))
        rows.append(row)
    header = ["Problem", "Form", "Converged", "Prox steps", "Hessian products"]
    return table([*header, "Time (ms)", "Lower F"], rows)


def behaviour(runs: Sequence[Run]) -> list[str]:
    settled, stepped, cut, products = (
        np.concatenate([getattr(run, name) for run in runs])
        for name in ("settled", "stepped", "cut", "products")
    )

    def mean(values: np.ndarray, phase: np.ndarray, style: str) -> str:
        chosen = values[phase & stepped]
        return format(chosen.mean(), style) if chosen.size else "-"

    return [
        median([np.sum(~run.settled) for run in runs], ",.0f"),
        mean(cut, ~settled, ".0%"),
        mean(products, ~settled, ".1f"),
        median([np.sum(run.settled) or None for run in runs], ",.0f"),
        mean(cut, settled, ".0%"),
    ]


def behaviour_table(runs: Runs) -> str:
    rows = [
        [*key, *map(" / ".join, zip(*map(behaviour, pair.values()), strict=True))]
        for key, pair in runs.items()
    ]
    header = ["Iterations before", "Cut back before", "Products per step before"]
    header += ["Iterations after", "Cut back after"]
    return table(["Problem", "Form", *header], rows)


def report(runs: Runs, seeds: int) -> str:
    families = dict.fromkeys(family for family, _ in runs)
    return "\n\n".join(
        [
            "\n".join(f"- {name}: {FAMILIES[name].__doc__}" for name in families),
            f"Each cell is **line search / trust region**, the median of {seeds} "
            "seeds; in brackets, the seeds on which each needed less. A run that has "
            f"not converged after {MAX_ITERATIONS:,} iterations counts as infinite. "
            "The last column counts the seeds on which each ended at the lower cost.",
            expense_table(runs),
            "The same runs, before and after the manifold's dimension takes its final "
            "value. A step is cut back if the line search shortened it or the radius "
            "shrank after it.",
            behaviour_table(runs),
            f"{hardware()}.",
        ]
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--write", metavar="PAGE", help="the page to put the tables in")
    options = parser.parse_args(arguments)
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    runs = measure(list(options.families), options.seeds)
    publish("study", report(runs, options.seeds), options.write)


if __name__ == "__main__":
    main()
