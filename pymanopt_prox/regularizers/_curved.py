"""Which terms are supported on which curved manifolds."""

from typing import Any

import numpy as np
from pymanopt.manifolds import Oblique, Sphere, Stiefel

from pymanopt_prox.regularizers._base import Regularizer
from pymanopt_prox.regularizers._curved_base import Constrained
from pymanopt_prox.regularizers._curved_sphere import SphereL0, UnitL1
from pymanopt_prox.regularizers._curved_stiefel import StiefelL1, StiefelRows
from pymanopt_prox.regularizers._group import GroupL1
from pymanopt_prox.regularizers._l1 import L1
from pymanopt_prox.regularizers._powers import L0

_SUPPORTED: dict[type, dict[str, type[Constrained]]] = {
    Sphere: {"L1": UnitL1, "L1(positive=True)": UnitL1, "L0": SphereL0},
    Oblique: {"L1": UnitL1},
    Stiefel: {"L1": StiefelL1, "GroupL1 with one group for each row": StiefelRows},
}


def constrain(regularizer: Regularizer, manifold: Any) -> Regularizer:
    """Return the term together with the constraint of a curved manifold.

    Raises:
        ValueError: If the pair is not supported.
    """
    name = type(regularizer).__name__
    kind = next((kind for kind in _SUPPORTED if isinstance(manifold, kind)), None)
    if kind is None:
        raise _refusal(name, manifold)
    shape = manifold.zero_vector(None).shape
    if kind is Stiefel and len(shape) > 2:
        raise _refusal(name, manifold)
    regularizer.check_shape(shape)
    variant = _variant(regularizer, shape)
    if variant not in _SUPPORTED[kind]:
        raise _refusal(variant, manifold)
    columns = 1 if kind is Sphere else shape[1]
    term = _SUPPORTED[kind][variant]
    if term is StiefelL1 and columns == 1:
        term = UnitL1  # This is a sphere, where the prox is exact.
    return term(regularizer, shape, columns)


def _variant(regularizer: Regularizer, shape: tuple[int, ...]) -> str:
    """Name a term as the table does, which holds no subclass: it may be anything."""
    if type(regularizer) is L1:
        return "L1(positive=True)" if regularizer.positive else "L1"
    if type(regularizer) is L0:
        return "L0"
    if type(regularizer) is GroupL1:
        labels = regularizer.labels(shape).reshape(shape[0], -1)
        if (labels == labels[:, :1]).all() and np.unique(labels).size == shape[0]:
            return "GroupL1 with one group for each row"
        return "GroupL1 with groups other than the rows"
    return f"regularizer {type(regularizer).__name__}"


def _refusal(name: str, manifold: Any) -> ValueError:
    pairs = "".join(
        f"\n  {kind.__name__}: {', '.join(terms)}" for kind, terms in _SUPPORTED.items()
    )
    return ValueError(
        f"{name} is not supported on the manifold of smooth, {manifold}. With "
        "ProximalGradient or AlternatingNewton, the supported pairs are:"
        f"\n  Euclidean: every regularizer{pairs} (k=1 only)"
    )
