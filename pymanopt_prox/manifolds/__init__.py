"""Manifolds that also work alone, with Pymanopt's own optimizers."""

from pymanopt_prox._linalg.factored import FactoredMatrix
from pymanopt_prox.manifolds._fixed_rank import FixedRank
from pymanopt_prox.manifolds._parabola import Parabola
from pymanopt_prox.manifolds._subspace import Subspace

__all__ = ["FactoredMatrix", "FixedRank", "Parabola", "Subspace"]
