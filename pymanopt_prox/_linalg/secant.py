"""The block BFGS update, which makes a definite matrix agree with some products."""

import numpy as np

from pymanopt_prox._linalg.types import Array

# Directions that are this nearly dependent, or this flat, teach nothing.
NEGLIGIBLE = 1e-8


def fit_products(matrix: Array, vectors: Array, products: Array) -> None:
    """Change ``matrix``, in place, to take the rows of one array to those of the other.

    It stays definite, since directions of negative curvature are left out.
    """
    images = vectors @ matrix
    lengths = np.sqrt(np.abs(np.einsum("ij,ij->i", vectors, images)))
    lengths[lengths == 0] = 1.0
    values, basis = np.linalg.eigh(vectors @ images.T / np.outer(lengths, lengths))
    kept = values > NEGLIGIBLE
    orthonormal = (basis[:, kept] / np.sqrt(values[kept])).T / lengths
    curvatures = orthonormal @ (vectors @ products.T) @ orthonormal.T
    values, basis = np.linalg.eigh(curvatures + curvatures.T)
    kept = values > NEGLIGIBLE
    directions = basis[:, kept].T @ orthonormal
    old = directions @ images
    new = (directions @ products) / np.sqrt(values[kept, None] / 2)
    matrix += np.vstack([new, old]).T @ np.vstack([new, -old])
