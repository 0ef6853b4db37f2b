"""Nonsmooth terms for Pymanopt.

Minimise ``f + g`` by proximal gradient steps, accelerated by Newton steps on
the manifolds that they identify.
"""

from pymanopt_prox.problem import CompositeProblem

__all__ = ["CompositeProblem"]
