"""The test for a run that is drawn to the edge of an open manifold."""

from collections.abc import Callable

from pymanopt.manifolds.manifold import Manifold

from pymanopt_prox._linalg.types import ManifoldPoint
from pymanopt_prox.manifolds._kinds import moved_from_edge

# Shares of the start's distance from the edge. Only the last interrupts a run; the
# others are for one that has come to rest, as the metric lets it do well before that.
LEVELS = (1e-3, 1e-6, 1e-9)
# A probe multiplies the distance from the edge by this.
NEARER = 1e-100


def on_boundary(
    manifold: Manifold,
    point: ManifoldPoint,
    start: ManifoldPoint,
    cost: Callable[[ManifoldPoint], float],
    ceiling: float,
    at_rest: bool,
) -> bool:
    """Tell whether what has come near the edge can go on at a cost below ``ceiling``.

    A minimiser that is merely small, or nearly singular, fails this test.
    """
    for level in LEVELS if at_rest else LEVELS[-1:]:
        nearer = moved_from_edge(manifold, point, start, level, NEARER)
        if nearer is not None and cost(nearer) <= ceiling:
            return True
    return False
