"""Nonsmooth terms for Pymanopt.

Minimise ``f + g`` by proximal gradient steps, accelerated by Newton steps on
the manifolds that they identify.
"""

from pymanopt_prox import _migration as _migration  # It opens older pickles.
from pymanopt_prox._core.stored import restore as restore  # Pickles name it.
from pymanopt_prox.problem import CompositeProblem

__all__ = ["CompositeProblem"]
