from pymanopt_prox.tools._prox_check import check_prox
from pymanopt_prox.tools._taylor import check_gradient, check_hessian

__all__ = [
    "check_gradient",
    "check_hessian",
    "check_prox",
]
