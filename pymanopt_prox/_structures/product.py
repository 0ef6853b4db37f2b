"""The structure of a term for each factor of a product: the product of theirs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from pymanopt_prox._core.loss import Evaluation, Loss
from pymanopt_prox._core.packed import Tuples
from pymanopt_prox._core.piece import (
    Kinked,
    Memory,
    Multiplier,
    NewtonSystem,
    Piece,
    Preconditioned,
)
from pymanopt_prox._core.stored import stored
from pymanopt_prox._lazy import lazy
from pymanopt_prox._linalg.types import (
    Array,
    ManifoldPoint,
    Numbers,
    Operator,
    TangentVector,
)
from pymanopt_prox._structures.formula import as_piece
from pymanopt_prox._structures.given import Given, pulled_back
from pymanopt_prox.manifolds._repaired import repaired

Parts = Sequence[ManifoldPoint]


@stored("ProductPiece")
class ProductPiece(Piece, Kinked, Preconditioned):
    """Its coordinates are the list of those of its ``pieces``."""

    def __init__(self, pieces: Sequence[Piece], space: Tuples) -> None:
        self.pieces, self._space = list(pieces), space

    @lazy
    def manifold(self) -> Manifold:
        return repaired(Product([piece.manifold for piece in self.pieces]))

    def _each(self, *lists: Sequence[object]) -> Iterator[ManifoldPoint]:
        return zip(self.pieces, *lists, strict=True)

    def coordinates(self, point: Array) -> Parts:
        return [p.coordinates(x) for p, x in self._each(self._space.split(point))]

    def embed(self, coordinates: Parts) -> Array:
        return self._space.join([p.embed(x) for p, x in self._each(coordinates)])

    def argument(self, coordinates: Parts) -> Array:
        return self.embed(coordinates)

    def direction(self, coordinates: Parts, vector: Parts) -> Array:
        rows = self._each(self._space.parts, coordinates, vector)
        return self._space.join(
            [pulled_back(p, s).design.apply(p.direction(x, v)) for p, s, x, v in rows]
        )

    def shown(self) -> "ProductPiece":
        return ProductPiece([as_piece(p.shown()) for p in self.pieces], self._space)

    def penalty(self, coordinates: Parts) -> float:
        return sum(piece.penalty(x) for piece, x in self._each(coordinates))

    def derivatives(
        self, coordinates: Parts, smooth: Evaluation[Array]
    ) -> tuple[TangentVector, Operator]:
        space, kind = self._space, type(self.manifold.zero_vector(coordinates))
        rows = self._each(space.parts, coordinates, space.split(smooth.gradient))
        givens = [Given(*row) for row in rows]

        def hessian(vector: Parts) -> TangentVector:
            change = space.join(list(map(Given.ambient, givens, vector)))
            products = space.split(smooth.hessian(change))
            return kind(map(Given.riemannian_hessian, givens, vector, products))

        return kind(given.riemannian_gradient for given in givens), hessian

    def scales(self, loss: Loss) -> Numbers:
        return loss.scales

    def _units(self, scales: Numbers) -> list[Numbers]:
        """Return the units of each piece's tangent vectors, given those of a point."""
        if not isinstance(scales, np.ndarray):
            return [scales] * len(self.pieces)
        rows = self._each(self._space.parts, self._space.split(scales))
        return [piece.scales(pulled_back(piece, *rest)) for piece, *rest in rows]

    def sizes(self, system: NewtonSystem, scales: Numbers) -> tuple[float, float]:
        rows = self._each(system.coordinates, system.gradient, self._units(scales))
        sizes = [
            piece.sizes(replace(system, coordinates=x, gradient=gradient), units)
            for piece, x, gradient, units in rows
            if piece.dim
        ]
        return math.hypot(*(size for size, _ in sizes)), max(size for _, size in sizes)

    def damping(
        self, coordinates: Parts, diagonal: Numbers, slope: float
    ) -> Multiplier:
        return self._blocks(coordinates, [u**2 for u in self._units(diagonal**0.5)])

    def precondition(
        self, system: NewtonSystem, diagonal: Numbers, memory: Memory
    ) -> None:
        if np.ndim(scales := system.smooth.loss.scales):
            inverses = [
                units**-2 for units in self._units(np.sqrt(scales**2 + diagonal))
            ]
            system.preconditioner = self._blocks(system.coordinates, inverses).__mul__

    def _blocks(self, coordinates: Parts, diagonals: list[Numbers]) -> "_Blocks":
        rows = self._each(coordinates, diagonals)
        return _Blocks([p.damping(x, d, 0.0) if p.dim else 0.0 for p, x, d in rows])

    def advance(self, coordinates: Parts, step: Parts) -> Parts:
        def advanced(piece: Piece, x: ManifoldPoint, v: TangentVector) -> ManifoldPoint:
            move = (
                piece.advance
                if isinstance(piece, Kinked)
                else piece.manifold.retraction
            )
            return move(x, v) if piece.dim else x

        return [advanced(*row) for row in self._each(coordinates, step)]

    def clip(self, coordinates: Parts, trial: Parts) -> Parts:
        rows = self._each(coordinates, trial)
        return [
            p.clip(x, y) if p.dim and isinstance(p, Kinked) else y for p, x, y in rows
        ]

    def pin(self, coordinates: Parts, trial: Parts) -> tuple[Piece, Parts] | None:
        faces = [
            (piece.dim and isinstance(piece, Kinked) and piece.pin(x, y)) or (piece, x)
            for piece, x, y in self._each(coordinates, trial)
        ]
        if all(face is piece for piece, (face, _) in self._each(faces)):
            return None
        return ProductPiece([face for face, _ in faces], self._space), [
            x for _, x in faces
        ]


class _Blocks:
    """A multiplier for each part of a tangent vector."""

    def __init__(self, parts: list[Multiplier]) -> None:
        self._parts = parts

    def __mul__(self, vector: TangentVector) -> TangentVector:
        return type(vector)(m * v for m, v in zip(self._parts, vector, strict=True))
