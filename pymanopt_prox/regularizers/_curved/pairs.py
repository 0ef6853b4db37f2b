"""Which terms have a proximal step on which curved manifolds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pymanopt.manifolds import Oblique, Sphere, Stiefel
from pymanopt.manifolds.manifold import Manifold

from pymanopt_prox._core.regularizer import Regularizer
from pymanopt_prox._linalg.types import Shape
from pymanopt_prox.regularizers._curved.constrained import Constrained
from pymanopt_prox.regularizers._curved.sphere import SphereL0, UnitL1
from pymanopt_prox.regularizers._curved.stiefel import StiefelL1, StiefelRows
from pymanopt_prox.regularizers._group import GroupL1
from pymanopt_prox.regularizers._l1 import L1
from pymanopt_prox.regularizers._powers import L0
from pymanopt_prox.regularizers._weighted import Weighted


class Pair(NamedTuple):
    """A manifold and a term, what joins them, and a test of term and shape."""

    manifold: type[Manifold]
    term: type[Weighted]
    joint: type[Constrained]
    applies: Callable[..., bool] = lambda term, shape: True


def _signed(term: L1, shape: Shape) -> bool:
    return not term.positive and len(shape) == 2


def _one_signed_column(term: L1, shape: Shape) -> bool:
    return _signed(term, shape) and shape[1] == 1


def _by_rows(term: GroupL1, shape: Shape) -> bool:
    labels = term.labels(shape).reshape(shape[0], -1)
    distinct = np.unique(labels).size == shape[0]
    return len(shape) == 2 and distinct and bool((labels == labels[:, :1]).all())


# The first that applies is taken.
PAIRS = (
    Pair(Sphere, L1, UnitL1),
    Pair(Sphere, L0, SphereL0),
    Pair(Oblique, L1, UnitL1, _signed),
    Pair(Stiefel, L1, UnitL1, _one_signed_column),
    Pair(Stiefel, L1, StiefelL1, _signed),
    Pair(Stiefel, GroupL1, StiefelRows, _by_rows),
)


def constrain(regularizer: Regularizer, manifold: Manifold) -> Constrained:
    """Return the term together with the constraint of a curved manifold.

    Raises:
        ValueError: If the pair is not supported.
    """
    for pair in PAIRS:
        if isinstance(manifold, pair.manifold) and type(regularizer) is pair.term:
            assert isinstance(regularizer, Weighted)
            shape = manifold.zero_vector(None).shape
            regularizer.check_shape(shape)
            if pair.applies(regularizer, shape):
                columns = 1 if pair.manifold is Sphere else shape[1]
                return pair.joint(regularizer, shape, columns)
    raise ValueError(
        f"this {type(regularizer).__name__} is not supported on the {manifold}. With "
        "ProximalGradient or AlternatingNewton, the supported pairs "
        "are:\n  Euclidean: every regularizer\n  Sphere: L1, L1(positive=True), L0\n"
        "  Oblique: L1\n  Stiefel: L1, GroupL1 with one group for each row (k=1 only)"
    )
