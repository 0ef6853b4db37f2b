"""Choose a few measurements that diagnose breast cancer.

The data is the Wisconsin Diagnostic Breast Cancer set (Wolberg, Street and
Mangasarian), which ships with scikit-learn.
"""

import numpy as np
from sklearn.datasets import load_breast_cancer

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import Logistic
from pymanopt_prox.optimizers import AcceleratedProximalGradient, AlternatingNewton
from pymanopt_prox.regularizers import L1
from pymanopt_prox.tools import duality_gap, max_weight

data = load_breast_cancer()
test, train = np.split(np.random.default_rng(0).permutation(len(data.target)), [150])
A = (data.data - data.data[train].mean(axis=0)) / data.data[train].std(axis=0)

loss = Logistic(A[train], data.target[train], reduction="mean", intercept=True)
problem = CompositeProblem(loss, L1(max_weight(loss) / 50))
result = AlternatingNewton().run(problem)
fista = AcceleratedProximalGradient(verbosity=0).run(problem)

for name, coefficient in zip(data.feature_names, result.point, strict=True):
    if coefficient != 0:
        print(f"{name:>25}  {coefficient:+.3f}")
predicted = A[test] @ result.point + loss.intercept_at(result.point) > 0
print(f"\nHeld-out accuracy: {np.mean(predicted == data.target[test]):.1%}")
print(f"Duality gap: {duality_gap(problem, result.point):.1e}")
print(f"Iterations: {result.iterations}, against {fista.iterations} for FISTA")
