"""Nonsmooth terms ``g``: their value, their prox, and the structure it finds."""

from pymanopt_prox.regularizers._base import Regularizer
from pymanopt_prox.regularizers._l1 import L1
from pymanopt_prox.regularizers._nuclear_norm import NuclearNorm
from pymanopt_prox.regularizers._parabola import AbsParabola
from pymanopt_prox.regularizers._structure import Structure

__all__ = [
    "L1",
    "AbsParabola",
    "NuclearNorm",
    "Regularizer",
    "Structure",
]
