"""Nuclear-norm problems: time to a duality gap, rival solvers, and memory."""

import argparse
import multiprocessing
import resource
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
from pymanopt.optimizers import TrustRegions
from scipy.sparse.linalg import svds
from threadpoolctl import threadpool_limits

from benchmarks._report import hardware, publish, table
from benchmarks._timing import Timing, speedup, time_by_trace
from pymanopt_prox import CompositeProblem
from pymanopt_prox.experiments._problems import WEIGHT, trace_norm_data
from pymanopt_prox.losses import LeastSquares, MatrixCompletion
from pymanopt_prox.optimizers import (
    AcceleratedProximalGradient,
    AlternatingNewton,
    ProximalGradient,
)
from pymanopt_prox.regularizers import NuclearNorm
from pymanopt_prox.tools import duality_gap

TARGET = 1e-9
METHODS = {
    "Newton-CG": AlternatingNewton,
    "Trust regions": lambda **options: AlternatingNewton(TrustRegions(), **options),
    "FISTA": AcceleratedProximalGradient,
}


@dataclass
class Case:
    """A least-squares problem, with ``residual(point) = A point - b``."""

    problem: CompositeProblem
    residual: Callable
    adjoint: Callable
    b: np.ndarray
    observed: scipy.sparse.coo_array | None = None

    def gap(self, point):
        """The relative duality gap; or a bound below it, while that is too large.

        The full gap needs the gradient's spectral norm. Its norm on the point's
        row space is no larger, and costs one product.
        """
        if isinstance(point, np.ndarray):
            _, s, vt = np.linalg.svd(point, full_matrices=False)
        else:
            s, vt = point.s, point.vt
        weight, r = self.problem.regularizer.weight, self.residual(point)
        along = self.adjoint(r) @ vt.T
        largest = np.sqrt(np.linalg.eigvalsh(along.T @ along).max(initial=0))
        dual = r * weight / max(weight, largest)
        cost = r @ r / 2 + weight * s.sum()
        bound = 1 + dual @ (dual / 2 + self.b) / cost
        return bound if bound > TARGET else duality_gap(self.problem, point) / cost


def completion(observed, divisor):
    """Complete a matrix, with the largest useful weight over ``divisor``."""
    largest = svds(
        observed.tocsr(), 1, tol=1e-3, return_singular_vectors=False, random_state=0
    )[0]
    places, b = (observed.row, observed.col), observed.data

    def residual(x):
        return (x[places] if isinstance(x, np.ndarray) else x.predict(*places)) - b

    def adjoint(r):
        return scipy.sparse.coo_array((r, places), shape=observed.shape)

    loss, term = MatrixCompletion(observed), NuclearNorm(largest / divisor)
    return Case(CompositeProblem(loss, term), residual, adjoint, b, observed)


def planted(size, rank, count):
    """Entries of variance 1, noise of deviation 0.1, a tenth of the largest weight."""
    rng = np.random.default_rng(0)
    flat = np.sort(rng.choice(size**2, count, replace=False, shuffle=False))
    rows, columns = np.divmod(flat, size)
    values = 0.1 * rng.standard_normal(count)
    for _ in range(rank):
        left, right = rng.standard_normal((2, size))
        values += left[rows] * right[columns] / rank**0.5
    return completion(
        scipy.sparse.coo_array((values, (rows, columns)), (size,) * 2), 10
    )


def ratings(directory, divisor):
    with np.load(Path(directory) / "insteval.npz") as data:
        centred = data["values"] - data["values"].mean()
        places, shape = (data["rows"], data["cols"]), tuple(data["shape"])
    return completion(scipy.sparse.coo_array((centred, places), shape), divisor)


def paper():
    A, b = trace_norm_data(0)
    problem = CompositeProblem(LeastSquares(A, b), NuclearNorm(WEIGHT))
    return Case(
        problem, lambda x: np.tensordot(A, x) - b, lambda r: np.tensordot(r, A, 1), b
    )


def measure(method, case, cap):
    """Return the time to the target, and the last state of the run."""
    last = []

    def iterate(observe):
        def callback(state):
            last[:] = [state]
            observe(state.point)

        options = {"tolerance": 0, "max_iterations": 10**6, "verbosity": 0}
        method(callback=callback, **options).run(case.problem)

    return time_by_trace(iterate, case.gap, [TARGET], cap)[0], last[0]


def seconds(timing: Timing) -> str:
    if timing.stalled:
        return "stalls"
    return ("" if timing.reached else "> ") + f"{timing.seconds:.3g}"


def against_fista(cases, cap):
    rows, timings = [], {name: [] for name in METHODS}
    for label, make in cases.items():
        case, cells, ranks = make(), [], []
        for name, method in METHODS.items():
            timing, state = measure(method, case, cap)
            timings[name].append(timing)
            work = f"{state.counts.proximal_steps} + {state.counts.hessian_products}"
            ranks.append(len(state.structure.coordinates(state.point).s))
            cells.append(f"{seconds(timing)} ({work})")
        ratio = speedup([(timings["Newton-CG"][-1], timings["FISTA"][-1])])
        rows.append([label, ranks[0], *cells, ratio])
        print(*rows[-1], file=sys.stderr)
    newton, trust = (
        list(zip(timings[name], timings["FISTA"], strict=True))
        for name in ("Newton-CG", "Trust regions")
    )
    worst = min(newton, key=lambda pair: pair[1].seconds / pair[0].seconds)
    return (
        "Seconds to the gap (prox steps + Hessian products):\n\n"
        + table(["Problem", "Rank", *METHODS, "FISTA / Newton-CG"], rows)
        + f"\n\nGeometric mean of FISTA / Newton-CG: {speedup(newton)} (target 3); "
        f"worst case {speedup([worst])} (target 0.67). "
        f"FISTA / trust regions: {speedup(trust)}."
    )


def pyproximal_fista(case, observe):
    import pylops
    import pyproximal

    shape = case.observed.shape
    flat = np.ravel_multi_index((case.observed.row, case.observed.col), shape)
    pyproximal.optimization.primal.ProximalGradient(
        pyproximal.L2(Op=pylops.Restriction(shape[0] * shape[1], flat), b=case.b),
        pyproximal.Nuclear(shape, case.problem.regularizer.weight),
        np.zeros(shape[0] * shape[1]),
        tau=1.0,
        niter=10**5,
        acceleration="fista",
        callback=lambda x: observe(x.reshape(shape)),
    )


def against_others(cap):
    case = planted(1000, 10, 100_000)
    ours = measure(AlternatingNewton, case, cap)[0]
    theirs = {
        "Soft-Impute": measure(partial(ProximalGradient, step_size=1), case, cap)[0],
        "PyProximal's FISTA": time_by_trace(
            partial(pyproximal_fista, case), case.gap, [TARGET], cap / 2
        )[0],
    }
    rows = [[name, seconds(t), speedup([(ours, t)])] for name, t in theirs.items()]
    header = ["1,000², rank 10, 10% observed", "Seconds", "Over Newton-CG (target 10)"]
    return table(header, [["Newton-CG", seconds(ours), ""], *rows])


def whole_run(make):
    """Solve with the defaults, verification included, in a process of its own."""
    with threadpool_limits(1):
        problem = make().problem
        result = AlternatingNewton(verbosity=0).run(problem)
        gap = duality_gap(problem, result.point) / result.cost
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    timing = [f"{result.time:.3g}", f"{result.time / result.iterations:.2g}"]
    return [result.status.name.lower(), f"{gap:.0e}", *timing, f"{peak / 1e9:.2f}"]


def memory(cases):
    rows = []
    for label, make in cases.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            rows.append([label, *pool.apply(whole_run, (make,))])
        print(*rows[-1], file=sys.stderr)
    header = ["Default run", "Status", "Gap", "Seconds", "Per iteration", "Peak GB"]
    return table(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["memory", "fista", "others"]
    parser.add_argument("--data", help="a directory that holds insteval.npz")
    parser.add_argument("--write", help="the document to update")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--cap", type=float, default=30, help="seconds for one timing")
    arguments = parser.parse_args()

    large = {"10,000², rank 10, 1M entries": partial(planted, 10**4, 10, 10**6)}
    for divisor in (2, 3) if arguments.data else ():
        large[f"insteval, 1/{divisor}"] = partial(ratings, arguments.data, divisor)
    huge = {"100,000², rank 10, 10M entries": partial(planted, 10**5, 10, 10**7)}
    small = {
        "The paper's, 10 x 12": paper,
        "500², rank 50, 30% observed": partial(planted, 500, 50, 75_000),
    }
    # Memory comes first, since a child process starts with its parent's peak.
    sections = {
        "memory": partial(memory, large | huge),
        "fista": partial(against_fista, large | small, arguments.cap),
        "others": partial(against_others, arguments.cap),
    }
    with threadpool_limits(1):
        texts = [sections[name]() for name in parts if name in arguments.parts]
    text = "\n\n".join([f"{hardware()}; one thread.", *texts])
    publish("low_rank", text, arguments.write)


if __name__ == "__main__":
    main()
