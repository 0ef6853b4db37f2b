"""Sparse PCA and compressed modes: quadratic costs on the Stiefel manifold."""

import numpy as np
import pymanopt
from pymanopt.manifolds import Stiefel

from pymanopt_prox import CompositeProblem
from pymanopt_prox.regularizers import L1


def quadratic(manifold, hessian):
    """The problem with cost ``<X, hessian(X)> / 2``."""
    function = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(
        manifold,
        function(lambda point: np.vdot(point, hessian(point)) / 2),
        euclidean_gradient=function(lambda point: hessian(point)),
        euclidean_hessian=function(lambda point, vector: hessian(vector)),
    )


def sparse_pca(seed, samples=50, features=400, components=8, weight=0.8):
    """``-|A X|^2 + weight |X|_1``, for Gaussian data with centred unit columns."""
    data = np.random.default_rng(seed).normal(size=(samples, features))
    data -= data.mean(axis=0)
    data /= np.linalg.norm(data, axis=0)
    manifold = Stiefel(features, components)
    smooth = quadratic(manifold, lambda point: data.T @ (-2 * (data @ point)))
    return CompositeProblem(smooth, L1(weight))


def compressed_modes(nodes, modes, weight):
    """``tr X'HX + weight |X|_1``, for a free particle on a ring of length 50."""

    def hessian(point):
        neighbours = np.roll(point, 1, axis=0) + np.roll(point, -1, axis=0)
        return (2 * point - neighbours) * (nodes / 50) ** 2

    return CompositeProblem(quadratic(Stiefel(nodes, modes), hessian), L1(weight))
