"""Draw the method step by step, in the plane and on a sphere."""

import matplotlib.pyplot as plt
import numpy as np
import pymanopt
from pymanopt.manifolds import Euclidean, Sphere

from pymanopt_prox import CompositeProblem
from pymanopt_prox.regularizers import L1, AbsParabola
from pymanopt_prox.tools import plot_alternation

plane, sphere = Euclidean(2), Sphere(3)
covariance = np.array([[2, 1, 0.2], [1, 1.5, 0], [0.2, 0, 0.5]])


@pymanopt.function.autograd(plane)
def bowl(x):
    return 2 * x[0] ** 2 + x[1] ** 2


@pymanopt.function.autograd(sphere)
def negative_variance(x):
    return -x @ covariance @ x / 2


figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 5.2), layout="constrained")
problem = CompositeProblem(pymanopt.Problem(plane, bowl), AbsParabola())
plot_alternation(problem, [0.8, 0.5], step_size=0.15, iterations=1, ax=left)
left.set_title("The kink is a parabola: $g = |x_1^2 - x_2|$")

problem = CompositeProblem(pymanopt.Problem(sphere, negative_variance), L1(0.5))
start = np.array([0, 2, 1]) / np.sqrt(5)
plot_alternation(problem, start, step_size=0.6, iterations=1, ax=right)
right.set_title(r"The kink is a great circle: $g = \|x\|_1 / 2$")

for ax in (left, right):
    ax.get_legend().remove()
figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=5)
figure.savefig("alternation.png", dpi=110)
print("Wrote alternation.png")
