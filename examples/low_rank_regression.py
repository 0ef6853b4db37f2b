"""Recover a low-rank matrix from fewer linear measurements than it has entries."""

import numpy as np
from pymanopt.optimizers import TrustRegions

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import LeastSquares
from pymanopt_prox.optimizers import (
    AcceleratedProximalGradient,
    AlternatingNewton,
    NewtonCG,
)
from pymanopt_prox.regularizers import NuclearNorm

rng = np.random.default_rng(0)
truth = rng.standard_normal((15, 2)) @ rng.standard_normal((2, 20))
A = rng.standard_normal((170, 15, 20))  # measurement i is <A[i], truth> plus noise
b = np.tensordot(A, truth) + 0.05 * rng.standard_normal(170)

problem = CompositeProblem(LeastSquares(A, b), NuclearNorm(3.0))

optimizers = {
    "Newton-CG": AlternatingNewton(NewtonCG(), verbosity=0),
    "trust regions": AlternatingNewton(TrustRegions(), verbosity=0),
    "FISTA": AcceleratedProximalGradient(verbosity=0),
}
print(f"{'':14}{'cost':>14}{'rank':>6}{'error':>8}{'prox steps':>12}{'products':>10}")
for name, optimizer in optimizers.items():
    result = optimizer.run(problem)
    assert result.converged, result.stopping_criterion
    rank = np.linalg.matrix_rank(result.point)
    error = np.linalg.norm(result.point - truth) / np.linalg.norm(truth)
    print(
        f"{name:14}{result.cost:14.8f}{rank:6}{error:8.2%}"
        f"{result.counts.proximal_steps:12}{result.counts.hessian_products:10}"
    )
