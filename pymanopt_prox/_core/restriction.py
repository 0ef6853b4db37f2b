"""``F`` on a piece: its values, its Newton systems, and moves along it."""

from pymanopt_prox._core.loss import Evaluation
from pymanopt_prox._core.objective import Iterate, Objective
from pymanopt_prox._core.piece import (
    Approximated,
    Crossing,
    Kinked,
    NewtonSystem,
    Piece,
)
from pymanopt_prox._linalg.line_search import armijo_search
from pymanopt_prox._linalg.types import ManifoldPoint, TangentVector


class Restriction:
    """``F`` on a piece. Its iterates hold coordinates, until they :func:`leave`.

    Attributes:
        loss: ``f``, pulled back to the piece.
        penalty: ``g``, as a function of the coordinates.
        kinks: The piece, if it has kinks and moves are to stop at them.
    """

    def __init__(self, objective: Objective, piece: Piece, clips: bool = True) -> None:
        self.objective, self.piece, self.manifold = objective, piece, piece.manifold
        self.loss = piece.pull_back(objective.loss)
        self.penalty = objective.term.penalty_on(piece)
        self.kinks = piece if clips and isinstance(piece, Kinked) else None

    def enter(self, iterate: Iterate) -> Iterate:
        """Write a point of the whole objective in coordinates, with what is known."""
        piece = self.piece
        coordinates = piece.coordinates(iterate.point)
        smooth = iterate.smooth.under(self.loss, piece.argument(coordinates))
        return Iterate(self.objective, coordinates, smooth, piece, iterate.penalty)

    def at(
        self, coordinates: ManifoldPoint, smooth: Evaluation | None = None
    ) -> Iterate:
        """Evaluate ``F``, given what is known of ``f``."""
        budget = self.objective.budget
        budget.check()
        budget.counts.smooth_evaluations += 1
        budget.counts.regularizer_evaluations += 1
        smooth = smooth or self.loss.at(self.piece.argument(coordinates))
        penalty = self.penalty(coordinates)
        return Iterate(self.objective, coordinates, smooth, self.piece, penalty)

    def system(
        self,
        coordinates: ManifoldPoint,
        smooth: Evaluation | None = None,
        rough: bool = False,
    ) -> NewtonSystem:
        """Return the plain Newton system at a point, whose products are counted."""
        smooth = smooth or self.loss.at(self.piece.argument(coordinates), valued=False)
        gradient, hessian = self.piece.derivatives(coordinates, smooth)
        if rough and isinstance(self.piece, Approximated):
            hessian = self.piece.rough_hessian(coordinates, smooth) or hessian
        budget = self.objective.budget

        def product(vector: TangentVector) -> TangentVector:
            budget.check()
            budget.counts.hessian_products += 1
            return hessian(vector)

        return NewtonSystem(coordinates, smooth, gradient, product)

    def retract(self, coordinates: ManifoldPoint, step: TangentVector) -> ManifoldPoint:
        """Take a step, and stop at the kinks that it crosses."""
        if self.kinks is None:
            return self.manifold.retraction(coordinates, step)
        return self.kinks.clip(coordinates, self.kinks.advance(coordinates, step))

    def retract_or_cross(
        self, coordinates: ManifoldPoint, step: TangentVector
    ) -> ManifoldPoint | Crossing:
        """As :meth:`retract`, but return the smaller piece if the step leads to one."""
        if self.kinks is None:
            return self.manifold.retraction(coordinates, step)
        trial = self.kinks.advance(coordinates, step)
        if pinned := self.kinks.pin(coordinates, trial):
            return Crossing(step, *pinned)
        return self.kinks.clip(coordinates, trial)

    def search(
        self,
        start: Iterate,
        step: TangentVector,
        slope: float,
        rounding: float,
        whole: ManifoldPoint | None = None,
    ) -> tuple[Iterate, float]:
        """Backtrack along a step; return the end and the share taken, which may be 0.

        ``whole`` is the end of the whole step, if that is known already.
        """

        def trial(length: float) -> tuple[Iterate, float]:
            known = length == 1 and whole is not None
            end = self.at(whole if known else self.retract(start.point, length * step))
            return end, end.cost

        end, length = armijo_search(trial, start.cost, slope, rounding)
        return end or start, length


def leave(iterate: Iterate) -> Iterate:
    """Return from a restriction to the whole objective, with no new evaluation."""
    objective, piece = iterate.objective, iterate.piece
    assert piece is not None
    point = piece.embed(iterate.point)
    smooth = iterate.smooth.under(objective.loss, point)
    piece = piece.moved_to(iterate.point)
    return Iterate(objective, point, smooth, piece, iterate.penalty)
