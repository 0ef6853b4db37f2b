"""How each solver is called on an l1 case, from zero and without an intercept.

A solver with a useful stopping test is ``solve(case, tolerance) -> point``. A
first-order one is ``iterate(case, observe)`` and shows ``observe`` every iterate.
Iteration limits are lifted, so that only the tolerance or the cap ends a run.
"""

import adelie
import celer
import copt
import copt.penalty
import numpy as np
import pyproximal
import skglm.datafits
import skglm.penalties
import skglm.solvers
from scipy.sparse import issparse
from scipy.sparse.linalg import svds
from sklearn.linear_model import Lasso, LogisticRegression

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import LeastSquares, Logistic
from pymanopt_prox.optimizers import AcceleratedProximalGradient, AlternatingNewton
from pymanopt_prox.regularizers import L1

MANY, HALVINGS = 1_000_000, 3


def smooth_part(case):
    return (Logistic if case.logistic else LeastSquares)(case.A, case.b)


def ours(case, tolerance):
    problem = CompositeProblem(smooth_part(case), L1(case.weight))
    return AlternatingNewton(tolerance=tolerance, verbosity=0).run(problem).point


def run_fista(problem, observe):
    optimizer = AcceleratedProximalGradient(
        tolerance=1e-15,
        max_iterations=MANY,
        verbosity=0,
        callback=lambda state: observe(state.point),
    )
    optimizer.run(problem)


def our_fista(case, observe):
    run_fista(CompositeProblem(smooth_part(case), L1(case.weight)), observe)


def with_skglm(case, tolerance):
    alpha = case.weight / len(case.b)
    options = {"tol": tolerance * alpha, "fit_intercept": False}
    if case.logistic:
        solver = skglm.solvers.ProxNewton(max_iter=MANY, **options)
        datafit = skglm.datafits.Logistic()
    elif case.tall:
        solver, datafit = skglm.solvers.GramCD(max_iter=MANY, **options), None
    else:
        solver = skglm.solvers.AndersonCD(max_iter=MANY, **options)
        datafit = skglm.datafits.Quadratic()
    return solver.solve(case.A, case.b, datafit, skglm.penalties.L1(alpha))[0]


def celer_points(case, weights, tolerance):
    """One row for each weight, with the settings of celer's own estimators."""
    rows = len(case.b)
    _, points, _ = celer.celer_path(
        case.A,
        case.b,
        "logreg" if case.logistic else "lasso",
        alphas=np.divide(weights, 1 if case.logistic else rows),
        tol=tolerance * (rows if case.logistic else 1),
        max_iter=1000,
        prune=True,
        use_PN=True,
    )
    return points.T


def with_celer(case, tolerance):
    return celer_points(case, [case.weight], tolerance)[0]


def with_scikit_learn(case, tolerance):
    """Coordinate descent for the lasso, liblinear for logistic regression."""
    options = {"tol": tolerance, "fit_intercept": False, "max_iter": MANY}
    if case.logistic:
        model = LogisticRegression(
            C=1 / case.weight, l1_ratio=1, solver="liblinear", random_state=0, **options
        )
        return model.fit(case.row_major, case.b).coef_[0]
    alpha = case.weight / len(case.b)
    model = Lasso(alpha, precompute=case.tall, copy_X=False, **options)
    return model.fit(case.A, case.b).coef_


def adelie_point(A, b, logistic, weight, tolerance, **options):
    """adelie is made for paths, so it comes down to the weight in a few halvings."""
    glm = adelie.glm.binomial((b + 1) / 2) if logistic else adelie.glm.gaussian(b)
    state = adelie.grpnet(
        A,
        glm,
        lmda_path=weight / len(b) * 2.0 ** np.arange(HALVINGS, -1, -1),
        intercept=False,
        early_exit=False,
        progress_bar=False,
        tol=tolerance**2,
        irls_tol=tolerance**2,
        max_iters=100 * MANY,
        **options,
    )
    return (
        state.betas[-1].toarray()[0] if state.betas.shape[0] else np.zeros(A.shape[1])
    )


def with_adelie(case, tolerance):
    A = adelie.matrix.sparse(case.A) if issparse(case.A) else case.A
    return adelie_point(A, case.b, case.logistic, case.weight, tolerance)


class _Smooth(pyproximal.ProxOperator):
    """The loss for the toolboxes, through the Gram matrix where that is cheaper."""

    def __init__(self, case):
        super().__init__(None, hasgrad=True)
        self.case, self.transpose = case, case.A.T
        self.gram = case.A.T @ case.A if case.tall and not case.logistic else None
        self.correlations = self.transpose @ case.b

    def __call__(self, point):
        return self.case.loss(self.case.A @ point)

    def grad(self, point):
        if self.gram is not None:
            return self.gram @ point - self.correlations
        return self.transpose @ self.case.slopes(self.case.A @ point)

    def value_and_gradient(self, point):
        if self.gram is not None:
            gradient = self.grad(point)
            return 0.5 * point @ (gradient - self.correlations), gradient
        z = self.case.A @ point
        return self.case.loss(z), self.transpose @ self.case.slopes(z)

    def lipschitz_constant(self):
        if self.gram is not None:
            return np.linalg.eigvalsh(self.gram)[-1]
        start = np.random.default_rng(0).standard_normal(min(self.case.A.shape))
        norm = svds(self.case.A, 1, tol=0.1, v0=start, return_singular_vectors=False)
        return 1.01 * norm[0] ** 2 / (4 if self.case.logistic else 1)


def with_pyproximal(case, observe):
    """FISTA with the step 1/L: PyProximal's backtracking never lengthens a step."""
    smooth = _Smooth(case)
    pyproximal.optimization.primal.ProximalGradient(
        smooth,
        pyproximal.L1(sigma=float(case.weight)),
        np.zeros(case.A.shape[1]),
        tau=1 / smooth.lipschitz_constant(),
        acceleration="fista",
        niter=MANY,
        callback=observe,
    )


def with_copt(case, observe):
    """copt's default, an adaptive step: its FISTA takes four gradients a step."""
    copt.minimize_proximal_gradient(
        _Smooth(case).value_and_gradient,
        np.zeros(case.A.shape[1]),
        prox=copt.penalty.L1Norm(case.weight).prox,
        jac=True,
        tol=0,
        max_iter=MANY,
        callback=lambda variables: observe(variables["x"]),
    )


PEERS = {
    "skglm": with_skglm,
    "celer": with_celer,
    "scikit-learn": with_scikit_learn,
    "adelie": with_adelie,
}
TOOLBOXES = {"PyProximal": with_pyproximal, "copt": with_copt}
BY_TOLERANCE = {"ours": ours, **PEERS}
BY_TRACE = {"FISTA": our_fista, **TOOLBOXES}
