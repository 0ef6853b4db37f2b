"""Sparse principal components of handwritten digits, on the Stiefel manifold.

    minimise  -trace(X^T C X) + weight * sum |X_ij|   over orthonormal X

The Pymanopt problem is the one for ordinary PCA. The l1 term turns each
component from a pattern over the whole image into a few strokes.
"""

import autograd.numpy as anp
import matplotlib.pyplot as plt
import numpy as np
import pymanopt
from pymanopt.manifolds import Stiefel
from sklearn.datasets import load_digits

from pymanopt_prox import CompositeProblem
from pymanopt_prox.optimizers import AlternatingNewton
from pymanopt_prox.regularizers import L1

COMPONENTS = 6
WEIGHTS = [0.0, 0.005, 0.015]

covariance = np.cov(load_digits().data, rowvar=False)
covariance /= np.trace(covariance)
manifold = Stiefel(len(covariance), COMPONENTS)


@pymanopt.function.autograd(manifold)
def cost(point):
    return -anp.sum(point * (covariance @ point))


figure, rows = plt.subplots(
    len(WEIGHTS), COMPONENTS, figsize=(9, 4.6), layout="constrained"
)
for weight, axes in zip(WEIGHTS, rows, strict=True):
    problem = CompositeProblem(pymanopt.Problem(manifold, cost), L1(weight))
    result = AlternatingNewton(verbosity=0).run(problem)
    loadings = result.point
    explained, used = -cost(loadings), np.count_nonzero(loadings)
    print(
        f"weight {weight:.3f}: {used:3} non-zero loadings span {explained:.1%} of the "
        f"variance ({result.iterations} iterations, converged: {result.converged})"
    )

    if weight == 0:  # Any basis of the subspace is a solution: show the usual one.
        loadings = loadings @ np.linalg.eigh(loadings.T @ covariance @ loadings)[1]
    variances = np.sum(loadings * (covariance @ loadings), axis=0)
    for ax, column in zip(axes, loadings.T[np.argsort(-variances)], strict=True):
        pixels = np.ma.masked_equal(column * np.sign(column.sum()), 0).reshape(8, 8)
        image = ax.imshow(pixels, cmap="cividis", vmin=-0.7, vmax=0.7)
        ax.set(xticks=[], yticks=[])
    axes[0].set_ylabel(
        f"weight {weight}\n{used} non-zeros\n{explained:.0%} of variance"
    )

figure.colorbar(image, ax=rows, label="loading (white: exactly zero)", shrink=0.8)
figure.suptitle("Orthonormal components of the 8 x 8 digits")
figure.savefig("sparse_pca.png", dpi=120)
print("Wrote sparse_pca.png")
