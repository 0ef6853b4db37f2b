"""A smooth part that is known by its derivatives alone, for a piece to work with."""

from pymanopt_prox._core.design import Identity
from pymanopt_prox._core.loss import Evaluation, Loss
from pymanopt_prox._core.piece import Piece
from pymanopt_prox._core.space import RealArrays
from pymanopt_prox._linalg.types import Array, ManifoldPoint, Numbers, TangentVector


def pulled_back(piece: Piece, space: RealArrays, scales: Numbers = 1.0) -> Loss[Array]:
    """Return the piece's own map into the space, as a loss with no outer function."""
    return piece.pull_back(Loss(Identity(space), None, scales))  # type: ignore[arg-type]


class Given(Evaluation[Array]):
    """The derivatives of ``g`` on a piece, plus ambient ones that are handed in.

    Attributes:
        riemannian_gradient: That of the sum, given the ambient ``gradient``.
    """

    def __init__(
        self,
        piece: Piece,
        space: RealArrays,
        coordinates: ManifoldPoint,
        gradient: Array,
    ) -> None:
        self._piece, self._coordinates = piece, coordinates
        self._design = pulled_back(piece, space).design
        self.gradient = self._design.adjoint(gradient)
        self.riemannian_gradient, self._hessian = piece.derivatives(coordinates, self)

    def ambient(self, vector: TangentVector) -> Array:
        """Write a tangent vector as a change of the point."""
        return self._design.apply(self._piece.direction(self._coordinates, vector))

    def riemannian_hessian(
        self, vector: TangentVector, product: Array
    ) -> TangentVector:
        """Return that of the sum, given the ambient Hessian's ``product``."""
        self._product = self._design.adjoint(product)
        return self._hessian(vector)

    def hessian(self, vector: Array) -> Array:
        return self._product
