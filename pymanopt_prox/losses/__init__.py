"""Ready-made smooth parts ``f``, which are faster than a cost written by hand."""

from pymanopt_prox.losses._completion import MatrixCompletion
from pymanopt_prox.losses._linear import Huber, LeastSquares, Logistic, Poisson

__all__ = ["Huber", "LeastSquares", "Logistic", "MatrixCompletion", "Poisson"]
