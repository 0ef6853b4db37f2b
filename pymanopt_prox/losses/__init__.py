"""Ready-made smooth parts ``f``, which are faster than a cost written by hand."""

from pymanopt_prox.losses._completion import MatrixCompletion
from pymanopt_prox.losses._linear import Huber, LeastSquares, Logistic, Poisson
from pymanopt_prox.losses._multinomial import Multinomial
from pymanopt_prox.losses._own_fit import LinearModel

__all__ = [
    "Huber",
    "LeastSquares",
    "LinearModel",
    "Logistic",
    "MatrixCompletion",
    "Multinomial",
    "Poisson",
]
