"""Add a regularizer: the distance to a ball, whose kink is a sphere."""

import autograd.numpy as anp
import numpy as np
from pymanopt.manifolds import Euclidean, Sphere

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import LeastSquares
from pymanopt_prox.optimizers import AcceleratedProximalGradient, AlternatingNewton
from pymanopt_prox.regularizers import Regularizer, Structure
from pymanopt_prox.tools import check_gradient, check_hessian, check_prox


class BallDistance(Regularizer):
    """``g(x) = weight * max(||x|| - 1, 0)``."""

    def __init__(self, weight):
        self.weight = weight

    def value(self, point):
        return self.weight * max(np.linalg.norm(point) - 1, 0)

    def prox(self, point, step_size):
        norm = np.linalg.norm(point)
        shrunk = norm - step_size * self.weight
        if norm < 1:  # inside the ball
            return point, Structure(Euclidean(point.size), self.zero)
        if shrunk <= 1:  # caught by the kink
            return point / norm, Structure(Sphere(point.size), self.zero)
        return point * shrunk / norm, Structure(Euclidean(point.size), self.outside)

    # The formula of g on each piece, which autograd differentiates.

    def zero(self, point):
        return 0.0

    def outside(self, point):
        return self.weight * (anp.linalg.norm(point) - 1)


def main():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 40)) * np.geomspace(1, 1e-2, 40)
    term = BallDistance(1.0)
    problem = CompositeProblem(LeastSquares(A, A @ rng.standard_normal(40) / 4), term)

    direction = np.ones(40) / np.sqrt(40)
    for norm in (0.5, 1.2, 3.0):  # one point for each branch of the prox
        point, structure = term.prox(norm * direction, 0.5)
        restricted = problem.restrict(structure)
        print(structure)
        print("   ", check_prox(term, norm * direction, 0.5))
        print("   ", check_gradient(restricted, point))
        print("   ", check_hessian(restricted, point))

    for optimizer in (AcceleratedProximalGradient, AlternatingNewton):
        result = optimizer(verbosity=0).run(problem)
        print(
            f"{optimizer.__name__}: F = {result.cost:.10f} after {result.iterations} "
            f"iterations, on the {result.structure.manifold}"
        )


if __name__ == "__main__":
    main()
