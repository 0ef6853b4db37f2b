"""Terms as a user would write them: each formula holds on its own piece alone."""

import autograd.numpy as anp
import numpy as np
from pymanopt.manifolds import Euclidean

from pymanopt_prox.regularizers import Regularizer, Structure


class Face(Euclidean):
    """The moves of the entries in ``mask`` that are orthogonal to ``normal``."""

    def __init__(self, mask, normal=None):
        super().__init__(mask.size)
        self.mask, self.normal = mask, normal
        self._dimension = int(mask.sum()) - (normal is not None)

    def projection(self, point, vector):
        vector = self.mask * vector
        if self.normal is None:
            return vector
        return vector - (self.normal @ vector) / self.mask.sum() * self.normal

    to_tangent_space = projection

    def euclidean_to_riemannian_hessian(self, point, gradient, hessian, vector):
        return self.projection(point, hessian)


def shrink(point, level):
    return np.sign(point) * np.maximum(np.abs(point) - level, 0)


class OwnL1(Regularizer):
    def __init__(self, weight):
        self.weight = weight

    def value(self, point):
        return np.sum(self.weight * np.abs(point))

    def prox(self, point, step_size):
        output = shrink(point, step_size * self.weight)
        slope = self.weight * np.sign(output)
        return output, Structure(Face(output != 0), lambda x: anp.dot(slope, x))


class OwnSparseGroups(Regularizer):
    """``weight`` times the l1 norm plus the norms of consecutive pairs."""

    def __init__(self, weight):
        self.weight = weight

    def value(self, point):
        norms = np.linalg.norm(point.reshape(-1, 2), axis=1)
        return self.weight * (np.abs(point).sum() + norms.sum())

    def prox(self, point, step_size):
        level = step_size * self.weight
        pairs = shrink(point, level).reshape(-1, 2)
        norms = np.linalg.norm(pairs, axis=1)
        active = norms > level
        kept = np.where(active, 1 - level / np.where(active, norms, 1), 0)
        output = (kept[:, None] * pairs).ravel()
        signs = np.sign(output)

        def formula(x):
            norms = anp.sqrt(anp.sum(anp.reshape(x, (-1, 2))[active] ** 2, axis=1))
            return self.weight * (anp.dot(signs, x) + anp.sum(norms))

        return output, Structure(Face(output != 0), formula)


class OwnL1Ball(Regularizer):
    def __init__(self, radius):
        self.radius = radius

    def value(self, point):
        return 0.0 if np.abs(point).sum() <= self.radius * (1 + 1e-12) else np.inf

    def prox(self, point, step_size):
        if np.abs(point).sum() <= self.radius:
            return point, Structure(Euclidean(point.size), lambda x: 0.0)
        sums = np.cumsum(np.sort(np.abs(point))[::-1])
        level = np.max((sums - self.radius) / np.arange(1, point.size + 1))
        output = shrink(point, level)
        output *= self.radius / np.abs(output).sum()
        return output, Structure(Face(output != 0, np.sign(output)), lambda x: 0.0)
