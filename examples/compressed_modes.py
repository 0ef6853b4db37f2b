"""Compressed modes of a one-dimensional Schroedinger operator.

    minimise  trace(X^T H X) + weight * sum |X_ij|   over orthonormal X

H = -1/2 d^2/dx^2 + V on a ring with five potential wells. Its lowest
eigenfunctions spread over the whole ring. With the l1 term, the modes have
nearly the same total energy and each is exactly zero away from one well.
"""

import matplotlib.pyplot as plt
import numpy as np
import pymanopt
from pymanopt.manifolds import Stiefel

from pymanopt_prox import CompositeProblem
from pymanopt_prox.optimizers import AlternatingNewton
from pymanopt_prox.regularizers import L1

NODES, MODES, LENGTH, WEIGHT = 200, 5, 50.0, 0.02

grid, spacing = np.linspace(0, LENGTH, NODES, endpoint=False, retstep=True)
potential = -0.5 * np.sin(np.pi * MODES * grid / LENGTH) ** 2
shift = np.roll(np.eye(NODES), 1, axis=0)
hamiltonian = (np.eye(NODES) - (shift + shift.T) / 2) / spacing**2 + np.diag(potential)

manifold = Stiefel(NODES, MODES)


@pymanopt.function.numpy(manifold)
def energy(point):
    return np.sum(point * (hamiltonian @ point))


@pymanopt.function.numpy(manifold)
def gradient(point):
    return 2 * hamiltonian @ point


@pymanopt.function.numpy(manifold)
def hessian(point, tangent_vector):
    return 2 * hamiltonian @ tangent_vector


smooth = pymanopt.Problem(
    manifold, energy, euclidean_gradient=gradient, euclidean_hessian=hessian
)
result = AlternatingNewton(verbosity=0).run(CompositeProblem(smooth, L1(WEIGHT)))
modes = result.point * np.sign(result.point.sum(axis=0))
eigenfunctions = np.linalg.eigh(hamiltonian)[1][:, :MODES]

print(f"{result.iterations} iterations, converged: {result.converged}")
print(f"Energy of the eigenfunctions: {energy(eigenfunctions):.4f}")
print(f"Energy of the modes:          {energy(modes):.4f}")
print(f"Exact zeros in the modes:     {np.mean(modes == 0):.0%}")

figure, axes = plt.subplots(3, sharex=True, figsize=(8, 6), layout="constrained")
axes[0].plot(grid, potential, color="black")
axes[0].set_title("Potential")
for ax in axes[1:]:
    ax.set_prop_cycle(linestyle=["-", "--", ":", "-.", (0, (8, 2))])
axes[1].plot(grid, eigenfunctions)
axes[1].set_title(f"Lowest eigenfunctions: energy {energy(eigenfunctions):.3f}")
axes[2].plot(grid, np.ma.masked_equal(modes, 0))
axes[2].set_title(f"Compressed modes, where not zero: energy {energy(modes):.3f}")
axes[2].set_xlabel("position")
figure.savefig("compressed_modes.png", dpi=120)
print("Wrote compressed_modes.png")
