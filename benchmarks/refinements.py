"""What each refinement contributes: the default, with one switched off at a time."""

import argparse
from dataclasses import fields, replace

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks import low_rank
from benchmarks._l1_cases import gaussian_lasso
from benchmarks._report import hardware, publish, table
from benchmarks._timing import figure
from pymanopt_prox import CompositeProblem
from pymanopt_prox.experiments._problems import logistic_data, trace_norm_problem
from pymanopt_prox.losses import Huber, LeastSquares, Logistic, Poisson
from pymanopt_prox.optimizers import AlternatingNewton
from pymanopt_prox.optimizers._refinements import Refinements
from pymanopt_prox.regularizers import L1
from pymanopt_prox.tools import max_weight


def problems():
    def with_l1(loss, divisor):
        return CompositeProblem(loss, L1(max_weight(loss) / divisor))

    rng = np.random.default_rng(0)
    A, b, _ = gaussian_lasso(200, 2000, 0.95)
    units = 10 ** rng.uniform(-1, 1, 2000)
    words = sparse.csc_array(rng.random((3000, 3000)) < 0.5 / np.arange(1, 3001) ** 0.8)
    return {
        "logistic": with_l1(Logistic(*logistic_data(0)), 100),
        "lasso": with_l1(LeastSquares(A, b), 300),
        "uneven columns": with_l1(LeastSquares(A * units, b), 300),
        "sparse": with_l1(Logistic(words, words @ rng.standard_normal(3000) > 0), 1000),
        "Huber": with_l1(Huber(A, b, b.std() / 10), 10),
        "Poisson": with_l1(Poisson(A, rng.poisson(np.exp(b / b.std()))), 1000),
        "trace norm": trace_norm_problem(0),
        "completion": low_rank.planted(300, 50, 63_000).problem,
    }


def fastest_runs(problem, variants, cap):
    """The best run of each variant; they take turns, so that noise hits all alike."""
    runs = [[] for _ in variants]
    for _ in range(7):
        for refinements, results in zip(variants, runs, strict=True):
            if sum(result.time for result in results) < cap / 2:
                optimizer = AlternatingNewton(max_time=cap, verbosity=0)
                optimizer._refinements = refinements
                results.append(optimizer.run(problem))
    return [min(results, key=lambda result: result.time) for results in runs]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", help="document whose table is replaced")
    parser.add_argument("--cap", default=2.0, type=float, help="seconds for one run")
    options = parser.parse_args()

    variants = {
        f"no {field.name.replace('_', ' ')}": replace(
            Refinements(), **{field.name: False}
        )
        for field in fields(Refinements)
    } | {"none (`textbook=True`)": Refinements.none()}
    cases, columns = problems(), []
    with threadpool_limits(1):
        for problem in cases.values():
            default, *others = fastest_runs(
                problem, [Refinements(), *variants.values()], options.cap
            )
            column = [f"{figure(1000 * default.time)} ms ({default.iterations})"]
            for result in others:
                ratio = figure(result.time / default.time)
                done = f"{ratio} ({result.iterations})"
                column.append(done if result.converged else f"> {ratio}")
            columns.append(column)
    rows = zip(["all (the default)", *variants], *columns, strict=True)
    text = (
        f"{hardware()}; one thread. Time to the default tolerance over that of the "
        f"default, with iterations in brackets. Runs are stopped after {options.cap:g} "
        f"s.\n\n{table(['refinements', *cases], rows)}"
    )
    publish("refinements", text, options.write)


if __name__ == "__main__":
    main()
