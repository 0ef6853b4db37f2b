"""The problems of the study, each a function of a seed. Docstrings are published."""

import math

import numpy as np
from pymanopt.manifolds import Sphere, Stiefel

from benchmarks._curved_cases import quadratic
from pymanopt_prox import CompositeProblem
from pymanopt_prox.experiments._problems import logistic_data, trace_norm_data
from pymanopt_prox.losses import LeastSquares, Logistic
from pymanopt_prox.regularizers import L1, MCP, NuclearNorm
from tests import applications


def support(seed: int) -> CompositeProblem:
    """l1 logistic regression, 200 x 2,000, weight 0.01"""
    data = logistic_data(seed, rows=200, columns=2000)
    return CompositeProblem(Logistic(*data, reduction="mean"), L1(0.01))


def rank(seed: int) -> CompositeProblem:
    """trace regression of a 10 x 12 matrix from 60 measurements, weight 0.3"""
    return CompositeProblem(LeastSquares(*trace_norm_data(seed)), NuclearNorm(0.3))


def nonconvex(seed: int) -> CompositeProblem:
    """MCP regression, 100 x 500, neighbouring columns correlated 0.9"""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((100, 500))
    for column in range(1, 500):
        A[:, column] = 0.9 * A[:, column - 1] + math.sqrt(0.19) * A[:, column]
    planted = rng.standard_normal(500) * (rng.random(500) < 0.04)
    b = A @ planted + 0.5 * rng.standard_normal(100)
    weight = 0.02 * np.abs(A.T @ b).max() / 100
    return CompositeProblem(LeastSquares(A, b, reduction="mean"), MCP(weight, 3.0))


def _sparse_pca(manifold, variables: int, weight: float, seed: int) -> CompositeProblem:
    A = np.random.default_rng(seed).standard_normal((40, variables))
    A -= A.mean(axis=0)
    A /= np.linalg.norm(A, axis=0)
    hessian = -2 * (A.T @ A)
    return CompositeProblem(quadratic(manifold, lambda x: hessian @ x), L1(weight))


def sphere(seed: int) -> CompositeProblem:
    """one sparse principal component of 40 x 400 data, weight 0.5"""
    return _sparse_pca(Sphere(400), 400, 0.5, seed)


def stiefel(seed: int) -> CompositeProblem:
    """four sparse principal components of 40 x 100 data, weight 0.5"""
    return _sparse_pca(Stiefel(100, 4), 100, 0.5, seed)


def deviations(seed: int) -> CompositeProblem:
    """least absolute deviations, 500 x 50, in flat space"""
    return applications.least_deviations(500, 50, seed)[0]


def hyperplane(seed: int) -> CompositeProblem:
    """a normal on `Sphere(30)`, among 60% outliers"""
    return applications.hyperplane(seed=seed)[0]


def dictionary(seed: int) -> CompositeProblem:
    """orthogonal atoms on `Stiefel(10, 10)`"""
    return applications.dictionary(seed=seed)[0]


def rotations(seed: int) -> CompositeProblem:
    """10 rotations from their relative ones, of which 30% are wrong"""
    return applications.rotations(10, seed=seed)[0]


def clustering(seed: int) -> CompositeProblem:
    """sparse spectral clustering on `Grassmann(30, 3)`"""
    return applications.spectral_clustering(30, seed=seed)[0]


ALTERNATION = support, rank, nonconvex, sphere, stiefel
MULTIPLIERS = deviations, hyperplane, dictionary, rotations, clustering
