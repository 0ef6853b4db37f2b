"""Sparse PCA and compressed modes, against ManPG, to a residual of 1e-8.

python -m benchmarks.curved [--seeds 10] [--cap 8] [--write docs/performance.md]
"""

import argparse
import statistics

import numpy as np
from pymanopt.optimizers import TrustRegions
from threadpoolctl import threadpool_limits

from benchmarks._curved_cases import compressed_modes, sparse_pca
from benchmarks._report import hardware, publish, table
from pymanopt_prox.optimizers import AlternatingNewton, ProximalGradient

# Nodes, modes and weight. In the last ones each mode overlaps several others.
MODES = [(128, 4, 0.1), (256, 5, 0.3), (150, 8, 0.05), (200, 10, 0.1), (150, 12, 0.2)]
DEFAULT, TRUST = "Newton-CG (default)", "Trust regions"
ADAPTIVE, FIXED = "ManPG, adaptive step", "ManPG, step 1/L"
TARGET_ITERATIONS, TARGET_SPEEDUP = 50, 5


def lipschitz_constant(problem):
    """The norm of the constant Hessian of ``f``."""
    rows = len(problem.smooth.manifold.zero_vector(None))
    return np.linalg.norm(problem.smooth.euclidean_gradient(np.eye(rows)), 2)


def solve(problem, names, cap):
    """Run each method from the default start; keep the faster of two short runs."""
    options = {"verbosity": 0, "max_time": cap}
    optimizers = {
        DEFAULT: AlternatingNewton(**options),
        TRUST: AlternatingNewton(TrustRegions(), **options),
        ADAPTIVE: ProximalGradient(**options),
        FIXED: ProximalGradient(step_size=1 / lipschitz_constant(problem), **options),
    }
    results = {}
    for name in names:
        runs = [optimizers[name].run(problem)]
        if runs[0].time < cap / 4:
            runs.append(optimizers[name].run(problem))
        results[name] = min(runs, key=lambda result: result.time)
    return results


def outcome(result):
    """Iterations, milliseconds and objective; an unfinished run shows its residual."""
    cell = f"{result.iterations:,} / {1000 * result.time:,.0f} / {result.cost:.6f}"
    if result.converged:
        return cell
    return f"{cell} (stopped at residual {result.residual:.0e})"


def sparse_pca_report(seeds, cap):
    names = [DEFAULT, TRUST, ADAPTIVE, FIXED]
    runs = [solve(sparse_pca(seed), names, cap) for seed in range(seeds)]

    def median(name, figure):
        return statistics.median(figure(run[name]) for run in runs)

    def slowdown(name):
        return statistics.median(run[name].time / run[DEFAULT].time for run in runs)

    summary = [
        [
            name,
            f"{sum(run[name].converged for run in runs)} of {seeds}",
            f"{median(name, lambda r: r.iterations):,.0f}",
            f"{median(name, lambda r: r.counts.hessian_products):,.0f}",
            f"{median(name, lambda r: 1000 * r.time):,.0f}",
            f"{slowdown(name):.1f}",
            f"{statistics.mean(run[name].cost for run in runs):.3f}",
            f"{median(name, lambda r: np.mean(r.point == 0)):.0%}",
        ]
        for name in names
    ]
    header = ["Method", "Converged", "Iterations", "Hessian products", "Time (ms)"]
    header += ["Time over the default's", "Mean objective", "Zeros"]

    def verdict(met):
        return "met" if met else "missed"

    iterations = median(DEFAULT, lambda r: r.iterations)
    targets = [
        [
            "Median iterations",
            f"at most {TARGET_ITERATIONS}",
            f"{iterations:.0f}",
            verdict(iterations <= TARGET_ITERATIONS),
        ]
    ] + [
        [
            f"Speed-up over {name}",
            f"at least {TARGET_SPEEDUP}",
            f"{slowdown(name):.1f}",
            verdict(slowdown(name) >= TARGET_SPEEDUP),
        ]
        for name in (ADAPTIVE, FIXED)
    ]
    each = [[seed, *map(outcome, run.values())] for seed, run in enumerate(runs)]
    return [
        f"Sparse PCA, medians over {seeds} seeds:",
        table(header, summary),
        table(["The default", "Target", "Measured", "Verdict"], targets),
        "Each seed, as iterations / milliseconds / objective:",
        table(["Seed", *names], each),
    ]


def compressed_modes_report(cap):
    names, rows = [DEFAULT, TRUST, ADAPTIVE], []
    for case in MODES:
        results = solve(compressed_modes(*case), names, cap)
        rows.append([*case, *map(outcome, results.values())])
    return [
        "Compressed modes, as iterations / milliseconds / objective:",
        table(["Nodes", "Modes", "Weight", *names], rows),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--cap", type=float, default=8, help="seconds for one run")
    parser.add_argument("--write", metavar="PATH")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        parts = sparse_pca_report(arguments.seeds, arguments.cap)
        parts += compressed_modes_report(arguments.cap)
    parts.append(f"{hardware()}; one BLAS thread; at most {arguments.cap:g} s a run.")
    publish("curved", "\n\n".join(parts), arguments.write)


if __name__ == "__main__":
    main()
