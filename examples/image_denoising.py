"""Denoise an image by both total variations.

    minimise  |X - noisy|^2 / 2 + weight * TV(X)

The anisotropic one favours edges along the axes; the isotropic one has no such bias.
"""

import autograd.numpy as anp
import matplotlib.pyplot as plt
import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean

from pymanopt_prox import CompositeProblem, solve
from pymanopt_prox.regularizers import TotalVariation

x, y = np.meshgrid(*[np.linspace(-1, 1, 64)] * 2)
clean = 0.6 * (x**2 + y**2 < 0.6) + 0.4 * (np.abs(x - 0.2) + np.abs(y) < 0.4)
noisy = clean + 0.2 * np.random.default_rng(0).normal(size=clean.shape)
manifold = Euclidean(*clean.shape)


@pymanopt.function.autograd(manifold)
def cost(image):
    return anp.sum((image - noisy) ** 2) / 2


images = {"noisy": noisy}
for name, isotropic in [("anisotropic", False), ("isotropic", True)]:
    term = TotalVariation(0.25, isotropic)
    result = solve(CompositeProblem(pymanopt.Problem(manifold, cost), term))
    print(f"{name}: {result.status.name}, {result.counts.manifold_steps} Newton steps")
    images[name] = result.point

figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained")
for ax, (name, image) in zip(axes, images.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    error = np.sqrt(np.mean((image - clean) ** 2))
    ax.set(title=f"{name}: error {error:.3f}", xticks=[], yticks=[])
figure.savefig("image_denoising.png", dpi=120)
print("Wrote image_denoising.png")
