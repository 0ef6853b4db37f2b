"""Steps and time to a gap of 1e-9 for each term, beside FISTA and skglm."""

import argparse
import warnings
from functools import partial
from importlib.metadata import version

import numpy as np
from skglm import datafits, penalties, solvers
from threadpoolctl import threadpool_limits

from benchmarks._regularizer_cases import COLUMNS, GROUP_SIZE, cases
from benchmarks._report import hardware, publish, table
from benchmarks._timing import speedup, time_by_tolerance, time_by_trace
from pymanopt_prox.optimizers import AcceleratedProximalGradient, AlternatingNewton

GAP = 1e-9
MANY = 1_000_000
SETTINGS = {"moderate": (0.95, 100), "ill-conditioned": (0.99, 1000)}


def run(optimizer, case, observe=None, **options):
    callback = observe and (lambda state: observe(state.point))
    options = {"max_iterations": MANY, "verbosity": 0, "callback": callback, **options}
    return optimizer(tolerance=1e-10, **options).run(case.problem())


def with_skglm(name, case, tolerance):
    term, datafit, solver = case.term, datafits.Quadratic(), solvers.AndersonCD
    if name == "ElasticNet":
        penalty = penalties.L1_plus_L2(term.l1 + term.l2, term.l1 / (term.l1 + term.l2))
    elif name == "MCP":
        penalty = penalties.MCPenalty(term.weight, term.gamma)
    else:
        starts = np.arange(0, COLUMNS + 1, GROUP_SIZE, dtype=np.int32)
        groups = starts, np.arange(COLUMNS, dtype=np.int32)
        penalty = penalties.WeightedGroupL2(
            term.weight, np.ones(len(starts) - 1), *groups
        )
        datafit, solver = datafits.QuadraticGroup(*groups), solvers.GroupBCD
    solver = solver(max_iter=MANY, tol=tolerance * term.weight, fit_intercept=False)
    return solver.solve(case.A, case.b, datafit, penalty)[0]


def measure(name, case, cap):
    """Return the rows of one case: against FISTA, and against skglm or ``None``."""
    cost, convex = case.problem().cost, case.term.convex
    reference = run(AlternatingNewton, case, max_time=5 * cap)
    if not reference.converged:
        return [name, f"not solved in {5 * cap:g} s", *[""] * 6], None
    optimum = reference.cost

    def gap_to(limit):
        return lambda point: (cost(point) - limit) / abs(limit)

    def trace(optimizer, limit):
        iterate = partial(run, optimizer, case)
        return time_by_trace(iterate, gap_to(limit), [GAP], cap)[0]

    def verdict(theirs, limit):
        objectives = "" if convex else f"{optimum:.5g}, {limit:.5g}"
        return [ours, theirs, speedup([(ours, theirs)]), objectives]

    # Without convexity, each solver is measured against the point where it ends.
    ours, limit = trace(AlternatingNewton, optimum), optimum
    if not convex:
        limit = run(AcceleratedProximalGradient, case, max_time=1.5 * cap).cost
    fista = trace(AcceleratedProximalGradient, limit)
    steps = [f"{'' if t.reached else '> '}{t.setting:,}" for t in (ours, fista)]
    row = [name, reference.structure.dim, *steps, *verdict(fista, limit)]
    if name not in ("ElasticNet", "GroupL1", "MCP"):
        return row, None

    solve = partial(with_skglm, name, case)
    solve(1e-1)  # compiles
    limit = optimum if convex else cost(solve(1e-8))
    skglm = time_by_tolerance(solve, gap_to(limit), [GAP], cap)[0]
    return row, [name, *verdict(skglm, limit)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", help="document whose tables are replaced")
    parser.add_argument("--terms", nargs="+", help="only these rows")
    parser.add_argument("--cap", default=2.0, type=float, help="seconds for one run")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # the harness judges convergence itself

    parts = [
        f"{hardware()}; skglm {version('skglm')}; one thread. "
        f"Runs are stopped after {options.cap:g} s; `>` marks a lower bound."
    ]
    header = ["term", "dimension", "our steps", "FISTA steps", "ours, ms", "FISTA, ms"]
    header += ["FISTA / ours", "objectives: ours, FISTA"]
    against_skglm = []
    for setting, (correlation, divisor) in SETTINGS.items():
        rows = []
        for name, case in cases(correlation, divisor).items():
            if options.terms and name not in options.terms:
                continue
            with threadpool_limits(1):
                row, other = measure(name, case, options.cap)
            rows.append(row)
            against_skglm += [[setting, *other]] if other else []
        parts += [
            f"The {setting} problems: correlation {correlation}, weights 1/{divisor}.",
            table(header, rows),
        ]
    header = ["problem", "term", "ours, ms", "skglm, ms", "skglm / ours"]
    parts += [
        "The target against FISTA is 5 on the ill-conditioned problems. "
        "Against skglm it is 1:",
        table([*header, "objectives: ours, skglm"], against_skglm),
    ]
    publish("regularizers", "\n\n".join(parts), options.write)


if __name__ == "__main__":
    main()
