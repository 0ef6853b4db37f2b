"""Finds the repairs for a user's manifold, and tells how far it is the stock one."""

import functools

import numpy as np
from pymanopt import manifolds as stock
from pymanopt.manifolds.manifold import Manifold

from pymanopt_prox.manifolds import _repairs
from pymanopt_prox.manifolds._fixed_rank import FixedRank

_REPAIRS: dict[type, type] = {
    getattr(stock, name): getattr(_repairs, name)
    for name in stock.__all__
    if hasattr(_repairs, name)
} | {stock.FixedRankEmbedded: FixedRank}

# The manifolds whose stock geometry the proximal steps rely on.
_AMBIENT = (stock.Euclidean, stock.Sphere, stock.Oblique, stock.Stiefel)
# Two ways to write the same geometry agree to this relative error.
_AGREEMENT = 1e-9


def repaired(manifold: Manifold) -> Manifold:
    """Return the same manifold, with Pymanopt's faults and gaps made good.

    The result is an instance of the argument's class, and has the same points. The
    argument is not changed. What a user's subclass overrides stays in force.
    """
    own: type = type(manifold)
    kind = _repaired_class(own)
    if kind is own:
        return manifold
    result = _recast(manifold, kind)
    if isinstance(result, stock.Product):
        result.manifolds = tuple(map(repaired, result.manifolds))
        result._dimension = int(sum(factor.dim for factor in result.manifolds))
    return result


@functools.lru_cache(maxsize=128)
def _repaired_class(kind: type) -> type:
    parent = next((parent for parent in kind.__mro__ if parent in _REPAIRS), None)
    if parent is None or issubclass(kind, _REPAIRS[parent]):
        return kind
    if kind is parent:
        return _REPAIRS[parent]
    # The repairs go between the user's class and the stock one.
    return type(kind.__name__, (kind, _REPAIRS[parent]), {})


def _recast(manifold: Manifold, kind: type) -> Manifold:
    result: Manifold = object.__new__(kind)
    vars(result).update(vars(manifold))
    return result


def own_geometry(manifold: Manifold) -> str | None:
    """Name a method in which a Euclidean space, sphere or the like is not the stock.

    Methods are judged by their results at a generic point, since a subclass may
    only be counting calls or saving time. Other manifolds give ``None``.
    """
    parent = next((kind for kind in _AMBIENT if isinstance(manifold, kind)), None)
    if parent is None:
        return None
    replaced = [name for name in vars(manifold) if callable(getattr(parent, name, 0))]
    if type(manifold) is parent and not replaced:
        return None
    plain = _recast(manifold, parent)
    for name in replaced:
        delattr(plain, name)

    zero, rng = plain.zero_vector(None), np.random.default_rng(0)
    point = plain.retraction(zero, rng.uniform(0.1, 0.9, zero.shape))
    ambient = rng.standard_normal(zero.shape)
    tangent = plain.projection(point, ambient)
    for name, arguments in {
        "inner_product": (tangent, tangent),
        "norm": (tangent,),
        "projection": (ambient,),
        "euclidean_to_riemannian_gradient": (ambient,),
        "retraction": (zero,),
    }.items():
        expected = getattr(plain, name)(point, *arguments)
        with np.errstate(all="ignore"):
            error = np.linalg.norm(
                getattr(manifold, name)(point, *arguments) - expected
            )
        if not error <= _AGREEMENT * max(float(np.linalg.norm(expected)), 1.0):
            return name
    return None


def converts_hessians(manifold: Manifold) -> bool:
    """Tell whether the conversion of Hessians was written for this geometry."""
    if isinstance(manifold, stock.Product):
        return all(map(converts_hessians, manifold.manifolds))
    module = getattr(manifold.euclidean_to_riemannian_hessian, "__module__", "")
    inherited = module.startswith(("pymanopt.", "pymanopt_prox."))
    return not (inherited and own_geometry(manifold))
