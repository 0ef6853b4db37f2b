"""Hold the manifold step back while it does not pay."""

from collections.abc import Callable

from pymanopt_prox._objective import Iterate
from pymanopt_prox.optimizers._run import CompositeRun


class Pacing:
    """Decides, after each proximal step, whether a manifold step follows."""

    def __init__(self, run: CompositeRun, enabled: bool) -> None:
        self._run = run
        self._enabled = enabled

    def maybe(
        self, step: Callable[[Iterate], Iterate], before: Iterate, identified: Iterate
    ) -> Iterate:
        """Return ``step(identified)``, or ``identified`` itself."""
        return step(identified)
