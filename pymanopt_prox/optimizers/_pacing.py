"""Hold the manifold step back while it does not pay."""

from collections.abc import Callable

from pymanopt_prox._objective import Iterate
from pymanopt_prox.optimizers._run import CompositeRun


class Pacing:
    """Decides, after each proximal step, whether a manifold step follows.

    A manifold step costs several proximal ones, and pays on a structure near the
    final one. A truncated SVD that kept every value it computed has not found
    that yet: it was only stopped by its budget. The next proximal step enlarges
    the structure, which is bounded, so a manifold step is never put off for long.
    """

    def __init__(self, run: CompositeRun, enabled: bool) -> None:
        self._enabled = enabled

    def maybe(
        self, step: Callable[[Iterate], Iterate], before: Iterate, identified: Iterate
    ) -> Iterate:
        """Return ``step(identified)``, or ``identified`` itself."""
        if self._enabled and getattr(identified.structure, "provisional", False):
            return identified
        return step(identified)
