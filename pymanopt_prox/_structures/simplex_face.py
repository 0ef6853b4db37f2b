"""A face of the simplex."""

from typing import Protocol

import numpy as np

from pymanopt_prox._core.loss import Evaluation
from pymanopt_prox._core.piece import Memory, Multiplier, NewtonSystem, Piece
from pymanopt_prox._core.stored import stored
from pymanopt_prox._lazy import lazy
from pymanopt_prox._linalg.norms import magnitude, norm
from pymanopt_prox._linalg.types import Array, Numbers, Operator
from pymanopt_prox._structures.flat import Projected
from pymanopt_prox._structures.jacobians import Blockwise
from pymanopt_prox._structures.support import Entrywise, Support
from pymanopt_prox.manifolds._fixed_sum import FixedSum


class Summed(Entrywise, Protocol):
    total: float


@stored("SimplexFace")
class SimplexFace(Support):
    """The positive entries of a point of the simplex, with their sum fixed."""

    _term: Summed

    @lazy
    def manifold(self) -> FixedSum:
        return FixedSum(self.indices.size, self._term.total)

    def derivatives(
        self, coordinates: Array, smooth: Evaluation[Array]
    ) -> tuple[Array, Operator]:
        def project(vector: Array) -> Array:
            return self.manifold.projection(coordinates, vector)

        # Near a solution the gradient is almost normal to the face, and what one
        # projection leaves of that part can be as large as the tangent part.
        gradient = project(project(smooth.gradient))
        return gradient, lambda vector: project(smooth.hessian(vector))

    def sizes(self, system: NewtonSystem, scales: Numbers) -> tuple[float, float]:
        shares = np.broadcast_to(1 / scales**2, system.gradient.shape)
        scaled = (system.gradient - shares @ system.gradient / shares.sum()) / scales
        return norm(scaled), magnitude(scaled)

    def damping(
        self, coordinates: Array, diagonal: Numbers, slope: float
    ) -> Multiplier:
        return Projected(self.manifold, coordinates, diagonal)

    def precondition(
        self, system: NewtonSystem, diagonal: Numbers, memory: Memory
    ) -> None:
        super().precondition(system, diagonal, memory)
        if (solve := system.preconditioner) is None:
            return
        normal = solve(np.ones(self.indices.size))
        normal /= normal.sum()

        def solve_on_face(vector: Array) -> Array:
            """Solve ``M d = vector + multiplier`` together with ``sum(d) = 0``."""
            direction = solve(vector - normal @ vector)
            return direction - direction.sum() * normal

        system.preconditioner = solve_on_face

    def prox_jacobian(self, step: Numbers) -> Blockwise:
        free = self._spread(1.0)
        labels = np.zeros(free.size, dtype=int)
        return Blockwise(free, free / self.indices.size**0.5, labels, sign=-1.0)

    def advance(self, coordinates: Array, step: Array) -> Array:
        return self.manifold.retraction(coordinates, step)

    def pin(self, coordinates: Array, trial: Array) -> tuple[Piece, Array] | None:
        kept = np.where(trial > 0, coordinates, 0.0)
        if kept.all() or not kept.any():
            return None
        return self._face(kept * (self._term.total / kept.sum()))
