"""Euclidean space without Pymanopt's overhead."""

import numpy as np
from pymanopt.manifolds import Euclidean
from pymanopt.manifolds.manifold import Manifold


class Flat(Euclidean):
    """``Euclidean(size)``, cheap to build and with a plain dot product."""

    def __init__(self, size: int) -> None:
        self._shape = (size,)
        Manifold.__init__(self, f"Euclidean manifold of {size}-vectors", size)

    def inner_product(
        self,
        point: np.ndarray,
        tangent_vector_a: np.ndarray,
        tangent_vector_b: np.ndarray,
    ) -> float:
        return tangent_vector_a.dot(tangent_vector_b)

    def norm(self, point: np.ndarray, tangent_vector: np.ndarray) -> float:
        return np.sqrt(tangent_vector.dot(tangent_vector))
