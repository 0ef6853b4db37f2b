"""The structure of the semidefinite cone: its matrices of one rank."""

import numpy as np

from pymanopt_prox._core.loss import Evaluation
from pymanopt_prox._core.piece import Memory, NewtonSystem, Piece
from pymanopt_prox._core.stored import stored
from pymanopt_prox._lazy import lazy
from pymanopt_prox._linalg.decompositions import dense_svd, symmetric_eigen
from pymanopt_prox._linalg.factored import FactoredMatrix
from pymanopt_prox._linalg.norms import EPSILON
from pymanopt_prox._linalg.types import Array, ManifoldPoint, Numbers, Operator
from pymanopt_prox._structures.rank import DenseRank
from pymanopt_prox._structures.semidefinite_preconditioner import precondition_in_frame
from pymanopt_prox.manifolds._fixed_rank import Factors, Tangent
from pymanopt_prox.manifolds._semidefinite_rank import SemidefiniteRank


@stored("Semidefinite", "_restored")
class Semidefinite(DenseRank):
    """:class:`SemidefiniteRank`, on which the trace is the nuclear norm.

    A step crosses a kink if it makes the point indefinite within its own range.
    """

    @lazy
    def manifold(self) -> SemidefiniteRank:
        return SemidefiniteRank(*self.factors.u.shape)

    def coordinates(self, point: Array | FactoredMatrix) -> Factors:
        if np.array_equal(point, self.embed(self.factors)):
            return Factors(*self.factors)
        eigenpairs = symmetric_eigen(np.asarray(point, dtype=float))
        return self.manifold.nearest(self.factors, Factors(*eigenpairs))

    def embed(self, coordinates: ManifoldPoint) -> Array:
        u, s, _ = coordinates
        root = u * np.sqrt(s)
        return root @ root.T  # which NumPy makes exactly symmetric

    def rough_hessian(self, coordinates: Factors, smooth: Evaluation) -> None:
        return None

    def precondition(
        self, system: NewtonSystem, diagonal: Numbers, memory: Memory
    ) -> None:
        precondition_in_frame(system, self._weight, memory)

    def advance(self, coordinates: Factors, step: Tangent) -> Factors:
        """Past a kink, return the sum itself, with its negative eigenvalues."""
        (_, s, _), moved = coordinates, self.manifold.moved(coordinates, step)
        crosses = np.linalg.eigvalsh(np.diag(s) + step.M)[0] < 0
        return moved if crosses else self.clip(coordinates, moved)

    def clip(self, coordinates: Factors, trial: Factors) -> Factors:
        return self.manifold.nearest(coordinates, trial)

    def pin(self, coordinates: Factors, trial: Factors) -> tuple[Piece, Factors] | None:
        """Drop the directions that turn negative, in a basis that suits both ends."""
        if trial.s[-1] > 0:
            return None
        u, s, _ = coordinates
        overlap = (u / np.sqrt(s)).T @ trial.u
        turn, ratios, _ = symmetric_eigen((overlap * trial.s) @ overlap.T)
        if ratios[-1] > 0:
            return None
        a, roots, _ = dense_svd(np.sqrt(s)[:, None] * turn[:, ratios > 0])
        kept, values = u @ a, np.maximum(roots**2, EPSILON * s[-1])
        face = Semidefinite(self._weight, FactoredMatrix(kept, values, kept.T))
        return face, Factors(*face.factors)

    def prox_jacobian(self, step: float) -> Operator:
        """In the eigenbasis, it scales the symmetric part entrywise."""
        assert self._source is not None
        (q, values, _), (u, kept, _) = self._source.svd, self.factors
        k = len(kept)
        outside = kept / (values[:k] - values[k:, None])
        shares = np.vstack((np.full((k, k), 0.5), outside))

        def jacobian(change: Array) -> Array:
            half = q @ (shares * (q.T @ ((change + change.T) @ u))) @ u.T
            return (half + half.T) / 2

        return jacobian
