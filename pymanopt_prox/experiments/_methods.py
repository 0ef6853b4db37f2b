"""The paper's four methods with its settings, and two more."""

from typing import Any

from pymanopt.optimizers import TrustRegions

from pymanopt_prox.experiments._published import (
    FISTA,
    NEWTON,
    NEWTON_CG,
    PROXIMAL_GRADIENT,
)
from pymanopt_prox.optimizers import (
    AcceleratedProximalGradient,
    AlternatingNewton,
    Newton,
    NewtonCG,
    ProximalGradient,
)
from pymanopt_prox.optimizers._composite import CompositeOptimizer
from pymanopt_prox.optimizers._line_search import Hints

TRUST_REGIONS = "Alt. trust regions"
DEFAULT = "Default"
PAPER_METHODS = (PROXIMAL_GRADIENT, FISTA, NEWTON, NEWTON_CG)


class _PaperNewton(Newton):
    """Algorithm 2, whose conjugate gradients stop at a curvature of 1e-15."""

    _min_curvature = 1e-15


class _PaperNewtonCG(NewtonCG):
    """Algorithm 3 with the paper's threshold on the curvature.

    Conjugate gradients stop at a curvature below a threshold that starts at 1
    and falls tenfold with each unit step. That depends on the scale of ``F``, so
    it serves only to reproduce the paper.
    """

    _min_curvature = 1.0

    def _step(self, problem: Any, point: Any, hints: Hints) -> tuple[Any, Any, float]:
        end, direction, length = super()._step(problem, point, hints)
        if length == 1:
            self._min_curvature /= 10
        return end, direction, length


def methods(cap: int | None, **options: Any) -> dict[str, CompositeOptimizer]:
    """Return the six optimizers by name. All but the last are in textbook form.

    Args:
        cap: The most conjugate gradient iterations for a Newton direction.
        **options: Passed to every optimizer.
    """

    def textbook(acceleration: Any) -> AlternatingNewton:
        return AlternatingNewton(acceleration, textbook=True, **options)

    return {
        PROXIMAL_GRADIENT: ProximalGradient(**options),
        FISTA: AcceleratedProximalGradient(restart=False, **options),
        NEWTON: textbook(_PaperNewton(max_inner_iterations=cap)),
        NEWTON_CG: textbook(_PaperNewtonCG(max_inner_iterations=cap)),
        TRUST_REGIONS: textbook(TrustRegions()),
        DEFAULT: AlternatingNewton(**options),
    }
