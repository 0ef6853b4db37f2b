"""Costs written with autograd, as a Pymanopt user writes them, each with `L1`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
from autograd.extend import defvjp, primitive
from scipy import sparse

from benchmarks._l1_cases import correlated_design, gaussian_lasso, load
from pymanopt_prox import losses


@primitive
def _times(matrix, vector):
    """Autograd knows no sparse matrix, so its users write these two lines."""
    return matrix @ vector


defvjp(_times, None, lambda _, matrix, vector: partial(_times, matrix.T))


@dataclass
class OwnCase:
    """Minimise ``cost(x) + weight * |x|_1``, at ``1 / divisor`` of the largest weight.

    Attributes:
        linear_model: Builds the same cost as a ``LinearModel``, if it is one.
        ready_made: Builds the ready-made loss, if there is one.
    """

    name: str
    cost: Callable
    size: int
    divisor: float
    linear_model: Callable | None = None
    ready_made: Callable | None = None

    def __post_init__(self) -> None:
        slope = autograd.grad(self.cost)(np.zeros(self.size))
        self.weight = np.abs(slope).max() / self.divisor

    def problem(self) -> pymanopt.Problem:
        manifold = pymanopt.manifolds.Euclidean(self.size)
        decorated = pymanopt.function.autograd(manifold)(self.cost)
        return pymanopt.Problem(manifold, decorated)

    def objective(self, point: np.ndarray) -> float:
        return self.cost(point) + self.weight * np.abs(point).sum()


def _by_rows(name, A, rows, divisor, ready_made=None) -> OwnCase:
    times = partial(_times if sparse.issparse(A) else anp.dot, A)
    return OwnCase(
        name,
        lambda x: anp.sum(rows(times(x))),
        A.shape[1],
        divisor,
        lambda: losses.LinearModel(A, rows),
        ready_made,
    )


def _regression(name, A, b, logistic, divisor) -> OwnCase:
    def rows(z):
        return anp.logaddexp(0.0, -b * z) if logistic else 0.5 * (z - b) ** 2

    ready_made = partial(losses.Logistic if logistic else losses.LeastSquares, A, b)
    label = f"{name}, {'logistic' if logistic else 'lasso'}"
    return _by_rows(label, A, rows, divisor, ready_made)


def _cauchy(rng) -> OwnCase:
    """A robust loss that is not convex, with a tenth of the rows corrupted."""
    A, b, _ = gaussian_lasso(1000, 1000, 0.9)
    width = b.std()
    b = b + 10 * width * (rng.random(b.size) < 0.1) * rng.standard_normal(b.size)
    return _by_rows(
        "Gaussian, Cauchy", A, lambda z: anp.log1p(((z - b) / width) ** 2), 30
    )


def _cox(rng) -> OwnCase:
    """The partial likelihood of survival times, which couples all rows."""
    A = correlated_design(300, 1000, 0.9, rng)
    risks = A[:, ::50] @ rng.standard_normal(20) / 3
    A = A[np.argsort(-rng.exponential(np.exp(-risks)))]

    def cost(x):
        z = anp.dot(A, x)
        return anp.sum(anp.log(anp.cumsum(anp.exp(z))) - z)

    return OwnCase("Gaussian, Cox", cost, 1000, 10)


def _chain(rng) -> OwnCase:
    """Masses between stiffening springs, under a few loads: no matrix at all."""
    loads = rng.standard_normal(2000) * (rng.random(2000) < 0.01)

    def cost(x):
        stretches = anp.concatenate([x[:1], x[1:] - x[:-1], x[-1:]])
        return anp.sum(anp.cosh(stretches)) - anp.dot(loads, x)

    return OwnCase("chain of springs", cost, 2000, 100)


def cases(folder: str | Path | None) -> Iterator[OwnCase]:
    """Yield the synthetic cases, and those of the real data in ``folder``."""
    for name in ["gaussian-0.6", "paper"]:
        data = load(name)
        yield _regression("Gaussian", data.A, data.b, data.logistic, 100)
    yield _regression("collinear", *gaussian_lasso(100, 400, 0.999), 1000)
    for build in (_cauchy, _cox, _chain):
        yield build(np.random.default_rng(0))
    for name in ["golub", "riboflavin", "sms", "movie"] if folder else []:
        data = load(name, folder)
        yield _regression(name, data.A, data.b, data.logistic, 100)
