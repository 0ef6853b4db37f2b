"""Predict held-out ratings, without ever forming the matrix of all of them.

The ratings are simulated: five hidden tastes, and some items far more popular
than others.
"""

import numpy as np
import scipy.sparse

from pymanopt_prox import CompositeProblem
from pymanopt_prox.losses import MatrixCompletion
from pymanopt_prox.optimizers import AlternatingNewton
from pymanopt_prox.regularizers import NuclearNorm

rng = np.random.default_rng(0)
shape = (1500, 600)
popularity = rng.lognormal(sigma=0.7, size=shape[1])
counts = np.minimum(rng.poisson(110 * popularity) + 1, shape[0])
items = np.repeat(np.arange(shape[1]), counts)
users = np.concatenate([rng.choice(shape[0], count, replace=False) for count in counts])
tastes, traits = (rng.standard_normal((size, 5)) for size in shape)
liking = 0.4 * np.sum(tastes[users] * traits[items], axis=1)
ratings = np.clip(np.round(3.2 + liking + 0.4 * rng.standard_normal(len(users))), 1, 5)

train = rng.random(len(ratings)) < 0.9
test = ~train
mean = ratings[train].mean()
observed = scipy.sparse.coo_array(
    (ratings[train] - mean, (users[train], items[train])), shape=shape
)
loss = MatrixCompletion(observed)

print(f"{train.sum()} ratings to learn from, {test.sum()} held out")
print(f"Held-out error of the mean rating: {np.std(ratings[test]):.3f}")
point = None
for weight in (30, 20, 13, 9):
    problem = CompositeProblem(loss, NuclearNorm(weight))
    # Each solution is the start for the next weight.
    result = AlternatingNewton(tolerance=1e-4, verbosity=0).run(
        problem, initial_point=point
    )
    point = result.point
    predictions = mean + point.predict(users[test], items[test])
    error = np.sqrt(np.mean((predictions - ratings[test]) ** 2))
    print(f"weight {weight:2}: rank {len(point.s):2}, held-out error {error:.3f}")
