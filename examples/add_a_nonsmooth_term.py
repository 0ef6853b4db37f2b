"""Add an l1 term to an existing Pymanopt problem: sparse, robust regression."""

import autograd.numpy as anp
import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean

from pymanopt_prox import CompositeProblem
from pymanopt_prox.optimizers import AlternatingNewton
from pymanopt_prox.regularizers import L1

rng = np.random.default_rng(0)
A = rng.standard_normal((100, 200))
planted = np.zeros(200)
planted[[3, 50, 120, 199]] = [1.0, -0.8, 0.6, -1.2]
b = A @ planted + 0.05 * rng.standard_normal(100)
b[:8] += 20  # outliers, which the logarithm below all but ignores

manifold = Euclidean(200)


@pymanopt.function.autograd(manifold)
def cost(x):
    return anp.sum(anp.log1p((A @ x - b) ** 2))


smooth = pymanopt.Problem(manifold, cost)
result = AlternatingNewton().run(CompositeProblem(smooth, L1(8.0)))

print("The solution lies on the", result.structure.manifold)
for index in np.flatnonzero(result.point):
    print(f"x[{index}] = {result.point[index]:+.3f}, planted {planted[index]:+.1f}")
