"""An ill-conditioned problem for each regularizer and robust or count loss."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from benchmarks._l1_cases import correlated_design
from pymanopt_prox import CompositeProblem, regularizers
from pymanopt_prox.losses import Huber, LeastSquares, Poisson

ROWS, COLUMNS, GROUP_SIZE = 300, 1500, 5
ORDER, RANK = 30, 3  # of the semidefinite matrix


@dataclass
class Case:
    """A mean loss of ``A x`` against ``b``, plus ``term``."""

    A: np.ndarray
    b: np.ndarray
    term: regularizers.Regularizer
    loss: type = LeastSquares

    def problem(self) -> CompositeProblem:
        return CompositeProblem(self.loss(self.A, self.b, reduction="mean"), self.term)


def cases(correlation: float, divisor: float, seed: int = 0) -> dict[str, Case]:
    """Build the problems.

    Args:
        correlation: Of neighbouring columns.
        divisor: The largest useful weight over the weight of a convex term.
            Nonconvex terms, which shrink less, get three times that weight.
        seed: Of the data.
    """
    rng = np.random.default_rng(seed)
    A = correlated_design(ROWS, COLUMNS, correlation, rng)

    def observe(design, planted):
        signal = design @ planted
        return signal + signal.std() / 10 * rng.standard_normal(len(signal))

    def pull(residual):
        return A.T @ residual / ROWS

    sparse = np.zeros(COLUMNS)
    sparse[rng.choice(COLUMNS, 30, replace=False)] = rng.standard_normal(30)
    b, b_positive = observe(A, sparse), observe(A, np.abs(sparse))
    largest = np.abs(pull(b)).max()
    concave = 3 * largest / divisor

    groups = np.arange(COLUMNS) // GROUP_SIZE
    active = np.isin(groups, rng.choice(groups[-1], 10, replace=False))
    b_groups = observe(A, active * rng.standard_normal(COLUMNS))
    group_weight = np.linalg.norm(pull(b_groups).reshape(-1, GROUP_SIZE), axis=1).max()

    # A box does not make a wide problem determined, so this one is square.
    square = correlated_design(500, 500, correlation, rng)
    b_box = observe(square, 2 * rng.standard_normal(500))

    # Deblurring: each row averages the signal under a Gaussian window.
    distances = np.linspace(0, 1, ROWS)[:, None] - np.linspace(0, 1, COLUMNS)
    blur = np.asfortranarray(np.exp(-0.5 * (distances / 0.01) ** 2))
    b_blur = observe(blur, sparse.cumsum())
    flat = blur.sum(axis=1)
    unexplained = b_blur - flat * (flat @ b_blur) / (flat @ flat)
    jump_weight = np.abs((blur.T @ unexplained).cumsum()).max() / ROWS

    b_outliers = b + 10 * b.std() * (rng.random(ROWS) < 0.1) * rng.standard_normal(ROWS)
    delta = b.std() / 10
    # With less than this, the fit has as many entries as rows and follows the outliers.
    huber_weight = np.abs(pull(b_outliers.clip(-delta, delta))).max() * 10
    counts = rng.poisson(np.exp(b / b.std())).astype(float)

    # Benjamini and Hochberg's sequence, for a false discovery rate of 0.1.
    ranked = ndtri(1 - 0.05 * np.arange(1, COLUMNS + 1) / COLUMNS)
    ranked *= (np.sort(np.abs(pull(b)))[::-1].cumsum() / ranked.cumsum()).max()
    b_runs = observe(A, np.convolve(sparse, np.ones(10), "same"))
    fused_weight = np.abs(pull(b_runs)).max() / divisor
    mixed_weight = np.abs(pull(b_groups)).max() / divisor / 2

    # Its own generator, so that the data do not depend on the other cases.
    own = np.random.default_rng(seed)
    sensors = correlated_design(ROWS, ORDER**2, correlation, own)
    root = own.standard_normal((ORDER, RANK))
    b_cone = sensors @ (root @ root.T).ravel()
    b_cone += b_cone.std() / 10 * own.standard_normal(ROWS)
    sensors = np.ascontiguousarray(sensors).reshape(ROWS, ORDER, ORDER)
    ascent = np.tensordot(b_cone, sensors, 1) / ROWS
    trace_weight = np.linalg.eigvalsh(ascent + ascent.T)[-1] / 2

    L1 = regularizers.L1
    return {
        "ElasticNet": Case(
            A, b, regularizers.ElasticNet(largest / divisor, largest / divisor / 10)
        ),
        "GroupL1": Case(
            A, b_groups, regularizers.GroupL1(group_weight / divisor, groups)
        ),
        "L1, positive": Case(A, b_positive, L1(pull(b_positive).max() / divisor, True)),
        "Box": Case(square, b_box, regularizers.Box(-1, 1)),
        "Simplex": Case(A, b_positive, regularizers.Simplex(np.abs(sparse).sum())),
        "TotalVariation": Case(
            blur, b_blur, regularizers.TotalVariation(jump_weight / divisor)
        ),
        "Slope": Case(A, b, regularizers.Slope(ranked / divisor)),
        "L1Ball": Case(A, b, regularizers.L1Ball(np.abs(sparse).sum())),
        "L1 + GroupL1": Case(
            A,
            b_groups,
            L1(mixed_weight) + regularizers.GroupL1(group_weight / divisor / 2, groups),
        ),
        "L1 + Box": Case(A, b, L1(largest / divisor) + regularizers.Box(-0.5, 0.5)),
        "L1 + TotalVariation": Case(
            A, b_runs, L1(fused_weight) + regularizers.TotalVariation(fused_weight)
        ),
        "PositiveSemidefinite": Case(
            sensors, b_cone, regularizers.PositiveSemidefinite(trace_weight / divisor)
        ),
        "Huber + L1": Case(
            A, b_outliers, L1(huber_weight / divisor), partial(Huber, delta=delta)
        ),
        "Poisson + L1": Case(
            A, counts, L1(np.abs(pull(counts - 1)).max() / divisor), Poisson
        ),
        # For a unit step, all four zero the entries below about the same size.
        "L0": Case(A, b, regularizers.L0(concave**2 / 2)),
        "LHalf": Case(A, b, regularizers.LHalf((concave / 1.5) ** 1.5)),
        "MCP": Case(A, b, regularizers.MCP(concave, 3)),
        "SCAD": Case(A, b, regularizers.SCAD(concave, 3.7)),
    }
