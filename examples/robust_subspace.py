"""Find a plane among 60% outliers, on the sphere of its normals.

    minimise  sum_i |<p_i, n>|   over unit vectors n

Least squares, which is PCA, is pulled away by the outliers. The l1 norm is not.
"""

import matplotlib.pyplot as plt
import numpy as np
from pymanopt.manifolds import Sphere

from pymanopt_prox import CompositeProblem, solve
from pymanopt_prox.regularizers import L1, Composed

rng = np.random.default_rng(0)
inliers = rng.normal(size=(200, 3)) * [1, 1, 0]
outliers = rng.normal(size=(300, 3)) @ [[1, 0, 0.4], [0, 1, 0], [0.2, 0, 0.9]]
points = np.vstack([inliers, outliers])

result = solve(CompositeProblem(Sphere(3), Composed(L1(1.0), points)))
on_plane = result.proximal_point == 0
normals = {"l1 norm": result.point, "least squares": np.linalg.svd(points)[2][-1]}

figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.plot(*points[~on_plane].T[::2], "x", color="0.6", ms=4, label="outliers")
ax.plot(*points[on_plane].T[::2], "k.", label=f"{on_plane.sum()} points on the plane")
for (name, normal), style in zip(normals.items(), ["-", "--"], strict=True):
    angle = np.degrees(np.arcsin(np.linalg.norm(normal[:2])))
    print(f"{name}: off by {angle:.1e} degrees")
    label = f"{name}: off by {angle:.1f}°"
    ax.axline((0, 0), (normal[2], -normal[0]), linestyle=style, lw=1.2, label=label)
ax.set(title="The points, seen along the true plane", xlabel="x", ylabel="z")
figure.legend(loc="outside lower center", ncols=2)
figure.savefig("robust_subspace.png", dpi=120)
print("Wrote robust_subspace.png")
