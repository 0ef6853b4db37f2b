"""Random problems on tables that nobody has standardised, and their optimal values.

The reference is CVXPY, in variables that equilibrate the problem. Both points are
then valued by the formulas here, in extended precision.
"""

import warnings
from dataclasses import dataclass

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import scipy.sparse
from scipy.optimize import brentq, linprog
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit

from pymanopt_prox import CompositeProblem, losses, regularizers
from tests.own_terms import OwnL1, OwnL1Ball, OwnSparseGroups
from tests.support import autograd_problem

LOSSES = ["squares", "logistic", "huber", "poisson", "own"]
TERMS = ["l1", "positive", "elastic net", "groups", "nuclear", "box", "simplex", "tv"]
TERMS += ["sparse groups", "ball", "l1 box", "fused", "slope"]
CONSTRAINTS = ["box", "simplex", "ball", "own ball"]
OWN_TERMS = ["own l1", "own groups", "own ball"]
FLAWS = ["scales", "one huge", "means", "dummies"]
FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "op": aslinearoperator}


def draw_table(rng, rows, columns, flaws):
    """Return a table with these flaws, and a signal that each column has a share in."""
    mixing = np.eye(columns) + rng.choice([0, 0.5]) * rng.normal(size=(columns,) * 2)
    A = rng.normal(size=(rows, columns)) @ mixing
    A /= A.std(axis=0)
    numeric = np.arange(columns)
    if "dummies" in flaws and columns >= 3:
        levels = rng.integers(2, min(columns, 6))
        drawn = rng.choice(levels, rows, p=rng.dirichlet(np.ones(levels)))
        A[:, -levels:], numeric = np.eye(levels)[drawn], numeric[:-levels]
    signal = A @ rng.normal(size=(columns, 4))
    if "means" in flaws:
        shifted = rng.choice(numeric, rng.integers(1, 3))
        A[:, shifted] += 10 ** rng.uniform(0, 9, shifted.size)
    if "scales" in flaws:
        A[:, numeric] *= 10 ** rng.uniform(-8, 8, numeric.size)
    elif "one huge" in flaws:
        A[:, rng.choice(numeric)] *= 1e8
    return A, (signal - signal.mean(axis=0)) / (signal.std(axis=0) + 1e-9)


@dataclass
class Case:
    """One problem. ``A`` acts on the flattened point, whatever form the loss got."""

    kinds: dict
    A: np.ndarray
    targets: np.ndarray
    shape: tuple
    delta: float
    weight: float = 0.0
    size: float = 0.0

    def __getattr__(self, name):
        return self.kinds[name]

    def slopes(self, z):
        t = self.targets
        if self.loss == "logistic":
            return -t * expit(-t * z)
        if self.loss == "poisson":
            return np.exp(np.minimum(z, 100)) - t
        return np.clip(z - t, -self.delta, self.delta)

    def predictions(self, x):
        z = self.A.astype(np.longdouble) @ np.ravel(x)
        if not self.intercept:
            return z.astype(float)
        if self.tasks > 1:
            z = (z - self.targets).reshape(-1, self.tasks)
            return (z - z.mean(axis=0)).astype(float).ravel() + self.targets
        z = (z - z.mean()).astype(float)
        reach = np.abs(z).max() + np.abs(self.targets).max() + 50
        return z + brentq(lambda c: self.slopes(z + c).sum(), -reach, reach, xtol=1e-14)

    def cost(self, x):
        z, t = self.predictions(x), self.targets
        if self.loss == "logistic":
            return np.logaddexp(0, -t * z).sum() + self.penalty(x)
        if self.loss == "poisson":
            return (np.exp(np.minimum(z, 100)) - t * z).sum() + self.penalty(x)
        return self.slopes(z) @ (z - t - self.slopes(z) / 2) + self.penalty(x)

    def penalty(self, x):
        if self.term in CONSTRAINTS:
            return 0.0
        return float(self.convex_penalty(cp.Constant(np.ravel(x))).value)

    def convex_penalty(self, x, factor=1.0):
        weight = factor * self.weight
        x = weight * x
        if self.term == "tv":
            return cp.norm1(cp.diff(x))
        if self.term == "fused":
            return cp.norm1(cp.diff(x)) + cp.norm1(x)
        if self.term == "slope":
            return cp.dotsort(cp.abs(x), np.linspace(1, 0.3, x.size))
        if self.term == "nuclear":
            return cp.normNuc(cp.reshape(x, self.shape, order="C"))
        if self.term in ("groups", "own groups", "sparse groups"):
            pairs = cp.sum(cp.norm(cp.reshape(x, (-1, 2), order="C"), axis=1))
            return pairs if self.term == "groups" else pairs + cp.norm1(x)
        if self.term == "elastic net":
            return cp.norm1(x) + cp.sum_squares(x / (2 * weight * self.size) ** 0.5)
        return cp.norm1(x)

    def feasible(self, x):
        """Move a point that violates the constraint by rounding onto it."""
        if self.term.endswith("box"):
            return x.clip(-self.size, self.size / 2)
        if self.term in ("positive", "simplex"):
            x = x.clip(0)
        if self.term == "simplex" or (
            self.term.endswith("ball") and np.abs(x).sum() > self.size
        ):
            return x * (self.size / np.abs(x).sum())
        return x

    def reference(self):
        """Return the least cost that CVXPY finds."""
        constrained = self.term in CONSTRAINTS
        A, t, n = self.A, self.targets, self.A.shape[1]
        ones = np.tile(np.eye(self.tasks), (len(A) // self.tasks, 1))
        if self.intercept:
            A = A - ones @ (ones.T @ A.astype(np.longdouble)) * (self.tasks / len(A))
            A = A.astype(float)
        unit = (
            np.linalg.norm(self.slopes(self.predictions(np.zeros(n)))) / len(A) ** 0.5
        )
        stiffness = unit / self.size if constrained else self.weight / unit
        rows = np.eye(n)
        if self.term == "tv":
            rows = np.vstack([np.diff(rows, axis=0), 1e-6 * rows[0]])
        stacked = np.vstack([A, stiffness * rows])
        norms = np.linalg.norm(stacked, axis=0)
        T = np.linalg.inv(np.linalg.qr(stacked / norms)[1]) / norms[:, None]
        y = cp.Variable(n)
        z = (A.astype(np.longdouble) @ T).astype(float) @ y
        # The solver's tolerances are absolute, so it gets targets and a cost near 1.
        spread = 1.0 if self.loss in ("logistic", "poisson") else t.std()
        T, t, delta = spread * T, t / spread, self.delta / spread
        if self.intercept:
            z = z + ones @ cp.Variable(self.tasks)
        cost = {
            "logistic": lambda: cp.sum(cp.logistic(-cp.multiply(t, z))),
            "poisson": lambda: cp.sum(cp.exp(z)) - t @ z,
            "huber": lambda: cp.sum(cp.huber(z - t, delta)) / 2,
        }.get(self.loss, lambda: cp.sum_squares(z - t) / 2)()
        lengths = np.linalg.norm(T, axis=1)
        x, level = T / lengths[:, None] @ y, self.size / lengths
        constraints = {
            "positive": [x >= 0],
            "box": [
                cp.multiply(1 / (1 + level), x) >= -level / (1 + level),
                cp.multiply(1 / (1 + level), x) <= level / (2 + 2 * level),
            ],
            "simplex": [x >= 0, cp.sum(T / self.size @ y) == 1],
            "ball": [cp.norm1(T / self.size @ y) <= 1],
        }.get(self.term.split()[-1], [])
        factor = 1 / (spread**2 * min(delta, 1))
        penalty = 0 if constrained else self.convex_penalty(T @ y, factor)
        total = cost / min(delta, 1) + penalty
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # An inaccurate point still bounds F.
            try:
                cp.Problem(cp.Minimize(total), constraints).solve("CLARABEL")
            except cp.SolverError:
                return np.inf
        return np.inf if y.value is None else self.cost(self.feasible(T @ y.value))

    def has_minimiser(self):
        """Only total variation leaves a direction free, where classes may part."""
        if (self.loss, self.term) != ("logistic", "tv"):
            return True
        sums = self.A.astype(np.longdouble).sum(axis=1)
        sums = (sums - self.intercept * sums.mean()).astype(float)
        free = np.c_[sums / np.abs(sums).max(), self.intercept * np.ones(len(sums))]
        margins = self.targets[:, None] * free
        best = linprog(-margins.sum(axis=0), -margins, 0 * sums, bounds=(-1, 1))
        return best.fun > -1e-6

    def regularizer(self):
        weight, size, n = self.weight, self.size, self.A.shape[1]
        l1 = regularizers.L1(weight)
        return {
            "l1": lambda: l1,
            "sparse groups": lambda: (
                l1 + regularizers.GroupL1(weight, np.arange(n) // 2)
            ),
            "ball": lambda: regularizers.L1Ball(size),
            "l1 box": lambda: l1 + regularizers.Box(-size, size / 2),
            "fused": lambda: l1 + regularizers.TotalVariation(weight),
            "slope": lambda: regularizers.Slope(weight * np.linspace(1, 0.3, n)),
            "positive": lambda: regularizers.L1(weight, positive=True),
            "elastic net": lambda: regularizers.ElasticNet(weight, weight / size),
            "groups": lambda: regularizers.GroupL1(weight, np.arange(n) // 2),
            "nuclear": lambda: regularizers.NuclearNorm(weight),
            "box": lambda: regularizers.Box(-size, size / 2),
            "simplex": lambda: regularizers.Simplex(size),
            "tv": lambda: regularizers.TotalVariation(weight),
            "own l1": lambda: OwnL1(weight),
            "own groups": lambda: OwnSparseGroups(weight),
            "own ball": lambda: OwnL1Ball(size),
        }[self.term]()

    def smooth(self):
        A, t, options = self.A, self.targets, {"intercept": self.intercept}
        if self.loss == "own":
            return autograd_problem(
                lambda x: anp.sum((anp.dot(A, anp.ravel(x)) - t) ** 2) / 2, *self.shape
            )
        if self.tasks > 1:
            table = FORMS[self.form](A[:: self.tasks, :: self.tasks].copy())
            return losses.LeastSquares(table, t.reshape(-1, self.tasks), **options)
        data = (
            FORMS[self.form](A) if len(self.shape) == 1 else A.reshape(-1, *self.shape)
        )
        if self.loss == "huber":
            return losses.Huber(data, t, self.delta, **options)
        kinds = {"logistic": losses.Logistic, "poisson": losses.Poisson}
        return kinds.get(self.loss, losses.LeastSquares)(data, t, **options)

    def problem(self):
        return CompositeProblem(self.smooth(), self.regularizer())


def draw_case(rng, **fixed):
    """Draw a problem; ``fixed`` overrides its loss, term, form, flaws or intercept."""
    flaws = [flaw for flaw in FLAWS if rng.random() < 0.4]
    kinds = {
        "loss": str(rng.choice(LOSSES)),
        "term": str(rng.choice(TERMS + OWN_TERMS)),
        "form": str(rng.choice(list(FORMS), p=[0.6, 0.2, 0.2])),
        "flaws": flaws,
        "intercept": bool("dummies" in flaws or rng.random() < 0.6),
        "tasks": 1,
    } | fixed
    loss, matrix = kinds["loss"], kinds["term"] == "nuclear"
    kinds["intercept"] &= loss != "own"
    shape = (2 * int(rng.integers(1, 11)),)
    if matrix:
        shape = (int(rng.integers(2, 7)), int(rng.integers(2, 5)))
        kinds["tasks"] = shape[1] if loss in ("squares", "own") else 1
    tasks = kinds["tasks"]
    rows = int(rng.integers(10, 120))
    A, signal = draw_table(rng, rows, np.prod(shape) // tasks, kinds["flaws"])
    b = signal[:, :tasks].ravel() + rng.choice([0.1, 1]) * rng.normal(size=rows * tasks)
    unit = 1.0 if loss in ("logistic", "poisson") else 10 ** rng.uniform(-4, 4)
    targets = {
        "logistic": np.where(b > np.median(b), 1.0, -1.0),
        "poisson": rng.poisson(np.exp(b.clip(max=4))) + 1.0,
    }.get(loss, unit * b)
    delta = unit * 10 ** rng.uniform(-4, 0) if loss == "huber" else np.inf
    case = Case(kinds, np.kron(A, np.eye(tasks)), targets, shape, delta)

    # The term is in the units of any one column, so that some columns overwhelm it
    # and it overwhelms others.
    spreads = A.std(axis=0)
    spread = rng.choice(spreads[spreads > 0])
    pull = np.abs(case.slopes(case.predictions(np.zeros(shape)))).sum() / tasks
    case.weight = pull * spread * 10 ** rng.uniform(-3, -0.3)
    case.size = unit / spread * 10 ** rng.uniform(-1, 0.5)
    return case
