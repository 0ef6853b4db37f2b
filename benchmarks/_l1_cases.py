"""The l1 problems, with an objective and a certificate that use no solver's code."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.special import entr, expit

from pymanopt_prox.experiments._problems import logistic_data

DIVISORS = (10, 100, 1000)
# Below these weights the large cases fit the noise, which takes every solver minutes.
LARGE_DIVISORS = (10, 100)


@dataclass
class Case:
    """Minimise ``h(A x) + weight * |x|_1``, with ``h`` summed over the rows."""

    name: str
    A: np.ndarray | sparse.csc_matrix
    b: np.ndarray
    logistic: bool
    weight: float = 0.0

    @property
    def tall(self) -> bool:
        return self.A.shape[0] > self.A.shape[1]

    @cached_property
    def row_major(self):
        return self.A.tocsr() if sparse.issparse(self.A) else self.A.copy(order="C")

    def loss(self, z: np.ndarray) -> float:
        if self.logistic:
            return np.logaddexp(0, -self.b * z).sum()
        return 0.5 * np.square(z - self.b).sum()

    def slopes(self, z: np.ndarray) -> np.ndarray:
        return -self.b * expit(-self.b * z) if self.logistic else z - self.b

    def largest_weight(self) -> float:
        return np.abs(self.A.T @ self.slopes(np.zeros(len(self.b)))).max()

    def objective(self, point: np.ndarray) -> float:
        return self.loss(self.A @ point) + self.weight * np.abs(point).sum()

    def lower_bound(self, point: np.ndarray) -> float:
        """The dual objective at the slopes of ``point``, scaled to be feasible."""
        dual = self.slopes(self.A @ point)
        dual *= min(1, self.weight / np.abs(self.A.T @ dual).max())
        if self.logistic:
            return (entr(-self.b * dual) + entr(1 + self.b * dual)).sum()
        return -dual @ (0.5 * dual + self.b)

    def certify(self, point: np.ndarray, accuracy: float = 1e-10) -> float:
        """Return a lower bound on the optimum, within a relative ``accuracy`` of it.

        A duality gap is of first order in the error of ``point`` where the
        objective is of second order, so Newton steps on the support sharpen it.
        """
        point, support = point.copy(), np.flatnonzero(point)
        columns, signs = self.A[:, support], np.sign(point[support])
        for _ in range(5):
            bound = self.lower_bound(point)
            if self.objective(point) - bound <= accuracy * bound:
                return bound
            z = columns @ point[support]
            curvature = expit(z) * expit(-z) if self.logistic else np.ones_like(z)
            hessian = columns.T @ (sparse.diags(curvature) @ columns)
            hessian = hessian.toarray() if sparse.issparse(hessian) else hessian
            hessian[np.diag_indices(len(support))] *= 1 + 1e-10  # repeated columns
            gradient = columns.T @ self.slopes(z) + self.weight * signs
            point[support] -= np.linalg.solve(hessian, gradient)
        raise RuntimeError(f"the optimum of {self.name} could not be certified")


def correlated_design(rows, columns, correlation, rng) -> np.ndarray:
    """Standard normal columns, ``i`` and ``j`` correlated ``correlation^|i - j|``."""
    A = rng.standard_normal((columns, rows)).T
    for j in range(1, columns):
        A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    return A


def gaussian_lasso(rows, columns, correlation, seed=0):
    """Fifty planted coefficients, and noise a third the size of the signal."""
    rng = np.random.default_rng(seed)
    A = correlated_design(rows, columns, correlation, rng)
    signal = A[:, rng.choice(columns, 50, replace=False)] @ rng.standard_normal(50)
    return A, signal + signal.std() / 3 * rng.standard_normal(rows), False


def sparse_lasso(rows, columns, density, seed=0):
    """Gaussian entries at random places, and a hundredth of the columns planted."""
    rng = np.random.default_rng(seed)
    count = int(density * rows * columns)
    places = rng.integers(rows, size=count), rng.integers(columns, size=count)
    A = sparse.csc_matrix((rng.standard_normal(count), places), (rows, columns))
    signal = A @ (rng.standard_normal(columns) * (rng.random(columns) < 0.01))
    return A, signal + signal.std() / 3 * rng.standard_normal(rows), False


def _paper_logistic():
    A, y = logistic_data(seed=0)
    return np.asfortranarray(A), y, True


def _genes(path, logistic):
    with np.load(path) as data:
        A, b = data["X"].astype(float), data["y"].astype(float)
    A = np.asfortranarray((A - A.mean(axis=0)) / A.std(axis=0))
    return A, b if logistic else b - b.mean(), logistic


def _text(path):
    with np.load(path) as data:
        entries = data["data"].astype(float), data["indices"], data["indptr"]
        A = sparse.csr_matrix(entries, shape=tuple(data["shape"]))
        return A.tocsc(), data["y"].astype(float), True


SYNTHETIC = {
    "paper": _paper_logistic,
    "gaussian-0.6": lambda: gaussian_lasso(500, 5000, 0.6),
    "gaussian-0.95": lambda: gaussian_lasso(500, 5000, 0.95),
    "tall": lambda: gaussian_lasso(50_000, 200, 0.6),
    "large-dense": lambda: gaussian_lasso(2000, 10_000, 0.6),
    "large-sparse": lambda: sparse_lasso(20_000, 50_000, 0.001),
}
REAL = {
    "golub": lambda folder: _genes(folder / "golub_leukemia.npz", logistic=True),
    "riboflavin": lambda folder: _genes(folder / "riboflavin.npz", logistic=False),
    "sms": lambda folder: _text(folder / "sms_spam.npz"),
    "movie": lambda folder: _text(folder / "movie_polarity.npz"),
}


def load(name: str, folder: str | Path | None = None) -> Case:
    """Load one data set, in Fortran order or CSC, with weight zero."""
    if name in SYNTHETIC:
        return Case(name, *SYNTHETIC[name]())
    return Case(name, *REAL[name](Path(folder)))


def cases(folder: str | Path | None, only: Sequence[str] = ()) -> Iterator[Case]:
    """Yield the cases, or those named in ``only`` as ``golub`` or ``golub/100``."""
    for name in [*SYNTHETIC, *(REAL if folder else ())]:
        divisors = LARGE_DIVISORS if name.startswith("large") else DIVISORS
        divisors = [d for d in divisors if not only or {name, f"{name}/{d}"} & {*only}]
        if not divisors:
            continue
        data = load(name, folder)
        for divisor in divisors:
            weight = data.largest_weight() / divisor
            yield Case(f"{name}/{divisor}", data.A, data.b, data.logistic, weight)
