"""The penalty of each summand, which grows until its multiplier converges fast."""

import math

import numpy as np

from pymanopt_prox._linalg.norms import inner
from pymanopt_prox._linalg.types import Array
from pymanopt_prox.optimizers._multipliers.envelope import Part, Setting
from pymanopt_prox.optimizers._multipliers.survey import Survey
from pymanopt_prox.optimizers._stopping.optimality import Measured

# The first envelope rounds a kink off over this share of a typical image.
FIRST_WIDTH = 1 / 3
# A penalty grows whenever its error has not fallen to this share. The larger it is, the
# more Newton steps a subproblem takes; so it grows by this many over those of the last,
# within these bounds.
ENOUGH, EASY_STEPS, LEAST_GROWTH, MOST_GROWTH = 0.1, 10, 2.0, 5.0
# A weakly convex term's prox takes at most this share of its longest step.
STEP_SHARE = 0.25
# A spring is this many times as stiff as it must be, but at most this share of the
# penalty, which it would otherwise undo.
SPRING, MAX_SPRING = 3.0, 0.1


class Penalties:
    """They start as a typical multiplier over a typical image.

    Args:
        survey: The sizes of the problem.
        max_steps: The bound on the step of each prox.
        step_size: The user's first step, if there is one.
        curved: Whether the manifold or a map is, so that springs are needed.
    """

    def __init__(
        self,
        survey: Survey,
        max_steps: list[float],
        step_size: float | None,
        curved: bool,
    ) -> None:
        rows = zip(survey.multipliers, survey.images, max_steps, strict=True)
        self._values = [
            1
            / (step_size or min(FIRST_WIDTH * image / multiplier, STEP_SHARE * longest))
            for multiplier, image, longest in rows
        ]
        self._errors: tuple[float, ...] = (math.inf,) * len(self._values)
        self._curved = curved

    def first(self, images: list[Array]) -> list[Setting]:
        """Return the settings of the first subproblem."""
        return list(map(Setting, map(np.zeros_like, images), self._values))

    def after(self, point: Measured) -> list[Setting]:
        """Return those of the subproblem that follows this point's."""
        solved = point.stationarity <= point.infeasibility
        growth = max(LEAST_GROWTH, min(EASY_STEPS / point.steps, MOST_GROWTH))
        for index, error in enumerate(point.errors):
            slow = error > ENOUGH * self._errors[index]
            if solved and slow and error > ENOUGH * point.infeasibility:
                self._values[index] *= growth
        self._errors = point.errors
        return list(map(self._setting, point.parts, self._values))

    def _setting(self, part: Part, penalty: float) -> Setting:
        squares = inner(part.output, part.output)
        if not (self._curved and squares):
            return Setting(part.multiplier, penalty)
        # Turning c against z gains about this much curvature.
        slide = (inner(part.multiplier, part.output) / squares) ** 2 / penalty
        spring = min(SPRING * slide, MAX_SPRING * penalty)
        return Setting(part.multiplier, penalty, spring, part.image)
