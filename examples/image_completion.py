"""Fill in a photograph that has lost half of its pixels.

Needs Matplotlib, whose sample image it uses, and writes image_completion.png.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import MatrixCompletion
from pymanopt_prox.optimizers import AlternatingNewton
from pymanopt_prox.regularizers import NuclearNorm

with get_sample_data("grace_hopper.jpg") as file:
    photograph = plt.imread(file).mean(axis=2) / 255
image = photograph.reshape(300, 2, 256, 2).mean(axis=(1, 3))

missing = np.random.default_rng(0).random(image.shape) < 0.5
observed = np.where(missing, np.nan, image)

problem = CompositeProblem(MatrixCompletion(observed), NuclearNorm(0.5))
result = AlternatingNewton(tolerance=1e-4, verbosity=0).run(problem)
completed = np.where(missing, np.asarray(result.point), image)

error = np.sqrt(np.mean((completed - image)[missing] ** 2))
print(result.stopping_criterion)
print(f"Rank {len(result.point.s)}; error on the missing pixels {error:.3f}")
print(f"Filling in the mean would give {np.std(image[missing]):.3f}")

panels = {"Original": image, "Observed": observed, "Completed": completed}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.8), layout="constrained")
for ax, (title, pixels) in zip(axes, panels.items(), strict=True):
    ax.imshow(pixels, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    ax.set_title(title)
    ax.set_axis_off()
figure.savefig("image_completion.png", dpi=120)
