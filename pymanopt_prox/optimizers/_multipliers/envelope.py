"""The smooth term that stands in for ``sum g(c(x))`` in one subproblem.

With a multiplier ``z`` and a penalty ``s``, let ``p = prox(c + z / s, 1 / s)``. A term
becomes ``g(p) + <z, c - p> + s |c - p|^2 / 2``. Its gradient in ``c`` is the next
multiplier, ``z + s (c - p)``, and its Hessian is ``s (I - J)``, with the Jacobian
``J`` of the prox.

If a symmetry of ``F`` turns ``c``, as a common rotation does in synchronisation, the
fixed ``z`` breaks it, and rewards a slide along it. So a weak spring, which fades as
the penalty grows, ties ``c`` to where it was.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_prox._core.budget import Counts
from pymanopt_prox._core.loss import Evaluation
from pymanopt_prox._core.piece import Kinked, Piece
from pymanopt_prox._forms.maps import Linearisation
from pymanopt_prox._forms.split import SplitForm, Summand
from pymanopt_prox._lazy import lazy
from pymanopt_prox._linalg.norms import inner
from pymanopt_prox._linalg.types import Array, ManifoldPoint, Operator, TangentVector
from pymanopt_prox._structures.jacobians import prox_jacobian
from pymanopt_prox.manifolds._sampling import restrained


class Setting(NamedTuple):
    """The parameters of one summand in one subproblem."""

    multiplier: Array
    penalty: float
    spring: float = 0.0
    anchor: Array | None = None


class Part:
    """The envelope of one summand at a packed point.

    Attributes:
        image: ``c``.
        output: ``p``.
        piece: The piece that it lies on, if the term tells.
        multiplier: The next one, which is a subgradient of ``g`` at ``p``.
        term_value: ``g(p)``.
        tension: The spring's gradient in ``c``.
        value: That of the envelope, with the spring.
    """

    def __init__(self, summand: Summand, point: Array, setting: Setting) -> None:
        shift, penalty, self.spring, anchor = setting
        self.summand, self.penalty, self._point = summand, penalty, point
        self.image = self.output = summand.map(point)
        self.piece, self.term_value = None, math.nan
        if np.isfinite(self.image).all():
            prox = summand.term.forward_backward
            self.output, self.piece = prox(self.image, -shift, 1 / penalty)
            self.term_value = summand.term.evaluate(self.output)
        self.gap = self.image - self.output
        self.multiplier = shift + penalty * self.gap
        self.value = self.term_value + inner(shift + self.multiplier, self.gap) / 2
        self.tension: Array | None = None
        if self.spring and anchor is not None:
            self.tension = self.spring * (self.image - anchor)
            self.value += inner(self.tension, self.tension) / (2 * self.spring)

    @lazy
    def image_value(self) -> float:
        """``g(c)``, which is infinite if a constraint is violated."""
        return self.summand.term.evaluate(self.image)

    @lazy
    def linearisation(self) -> Linearisation:
        slope = (
            self.multiplier if self.tension is None else self.multiplier + self.tension
        )
        return self.summand.map.linearised(self._point, slope)

    @lazy
    def jacobian(self) -> Operator:
        term, step = self.summand.term, self.summand.units**2 / self.penalty
        return prox_jacobian(term, self.piece, self.output, self.multiplier, step)

    def hessian(self, vector: Array) -> Array:
        change, curvature = self.linearisation.push(vector)
        force = self.penalty * (change - self.jacobian(change))
        product = self.linearisation.pull(force + self.spring * change)
        return product if curvature is None else product + curvature


class Envelope(Piece, Kinked):
    """The whole manifold, as the piece on which the sum of the envelopes is smooth."""

    def __init__(
        self,
        manifold: Manifold,
        form: SplitForm,
        settings: Sequence[Setting],
        counts: Counts,
    ) -> None:
        self.manifold, self.form, self._counts = manifold, form, counts
        self._rows = list(zip(form.summands, settings, strict=True))
        self._recent: list[tuple[ManifoldPoint, list[Part]]] = []

    def parts(self, point: ManifoldPoint) -> list[Part]:
        """Return the summands at a point, whose value and derivatives share them."""
        for other, parts in self._recent:
            if other is point:
                return parts
        packed = self.form.pack(point)
        self._counts.proximal_steps += 1
        parts = [Part(summand, packed, setting) for summand, setting in self._rows]
        self._recent = [(point, parts), *self._recent[:1]]
        return parts

    def penalty(self, coordinates: ManifoldPoint) -> float:
        return sum(part.value for part in self.parts(coordinates))

    def riemannian(self, point: ManifoldPoint, gradient: Array) -> TangentVector:
        """Convert a packed Euclidean gradient."""
        euclidean = self.form.unpack(gradient, point)
        return self.manifold.euclidean_to_riemannian_gradient(point, euclidean)

    def velocity(self, point: ManifoldPoint, vector: TangentVector) -> Array:
        """Write a tangent vector as a change of the packed point."""
        return self.form.pack(self.manifold.embedding(point, vector))

    def derivatives(
        self, coordinates: ManifoldPoint, smooth: Evaluation
    ) -> tuple[TangentVector, Operator]:
        point, parts, form = coordinates, self.parts(coordinates), self.form
        zero = np.zeros(form.space.shape)
        packed = sum((part.linearisation.gradient for part in parts), zero)
        euclidean = form.unpack(packed, point)

        def hessian(vector: TangentVector) -> TangentVector:
            velocity = self.velocity(point, vector)
            product = sum((part.hessian(velocity) for part in parts), zero)
            try:
                converted = self.manifold.euclidean_to_riemannian_hessian(
                    point, euclidean, form.unpack(product, point), vector
                )
            except NotImplementedError:  # A large penalty outweighs what this omits.
                converted = self.riemannian(point, product)
            return converted + smooth.hessian(vector)

        # Near a solution the two gradients cancel, and leave their normal errors.
        gradient = self.riemannian(point, packed) + smooth.gradient
        return self.tangent(point, gradient), hessian

    def tangent(self, point: ManifoldPoint, vector: TangentVector) -> TangentVector:
        try:
            return self.manifold.to_tangent_space(point, vector)
        except NotImplementedError:
            return vector

    def advance(self, coordinates: ManifoldPoint, step: TangentVector) -> ManifoldPoint:
        step = restrained(self.manifold, coordinates, step)
        return self.manifold.retraction(coordinates, step)

    def clip(self, coordinates: ManifoldPoint, trial: ManifoldPoint) -> ManifoldPoint:
        return trial
