"""The sizes of a problem near its start, from which all defaults follow."""

import math
from dataclasses import dataclass

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_prox._core.budget import Counts
from pymanopt_prox._core.loss import Evaluation
from pymanopt_prox._forms.split import SplitForm, Summand
from pymanopt_prox._linalg.norms import norm
from pymanopt_prox._linalg.types import Array, Shape, TangentVector
from pymanopt_prox.manifolds._sampling import extent, generic_direction

# The curvature of f is measured along so many generic directions.
PROBES = 2
# A run that escapes may raise the yardstick of its gradient this many times at most.
MAX_GROWTH = 1e3
# A set is bounded if it takes a point with these entries to one within this norm.
FAR, BOUNDED = 1e12, 1e10


@dataclass
class Survey:
    """Rough sizes, in the manifold's metric and in Euclidean norms of the images.

    Attributes:
        size: The number of entries of a packed point.
        shapes: That of each image ``c(x)``.
        length: How far a solution may be.
        longest: A bound on that for a cost that may have no lower bound.
        curvature: That of ``f``, in absolute value.
        slope: The size of the gradients.
        gains: By how much each map stretches a typical direction.
        images: The size of each image.
        multipliers: That of each multiplier.
    """

    size: int
    shapes: list[Shape]
    length: float
    longest: float
    curvature: float
    slope: float
    gains: list[float]
    images: list[float]
    multipliers: list[float]

    def shrink_to(self, later: "Survey") -> None:
        """Take over the sizes that have fallen."""
        self.length = min(self.length, later.length)
        self.slope = min(self.slope, later.slope)
        self.curvature = min(self.curvature, later.curvature)
        self.gains = list(map(min, self.gains, later.gains))
        self.images = list(map(min, self.images, later.images))


def survey(
    manifold: Manifold,
    form: SplitForm,
    smooth: Evaluation,
    counts: Counts | None,
    late: bool = False,
) -> Survey:
    """Measure a problem at its start, or ``late`` at a point that may be vanishing.

    Without ``counts``, ``f`` is known to be zero.
    """
    point, packed = smooth.point, form.pack(smooth.point)

    def length_of(vector: TangentVector) -> float:
        return float(manifold.norm(point, vector))

    def curvature_along(vector: TangentVector) -> float:
        if counts is None or not 0 < (length := length_of(vector)) < math.inf:
            return 0.0
        counts.preconditioner_products += 1
        product = manifold.inner_product(point, vector, smooth.hessian(vector))
        return _finite(abs(product) / length / length)

    directions = [generic_direction(manifold, point, seed) for seed in range(PROBES)]
    directions = [d / (length_of(d) or 1.0) for d in directions]
    velocities = [form.pack(manifold.embedding(point, d)) for d in directions]
    curvature = sum(map(curvature_along, directions)) / PROBES
    slope, bend = length_of(smooth.gradient), curvature_along(smooth.gradient)

    images = [summand.map(packed) for summand in form.summands]
    gains = [
        _gain(s, packed, c, velocities)
        for s, c in zip(form.summands, images, strict=True)
    ]
    length = extent(manifold, point)
    if length == 0 or late:  # The origin has no size, but the way to go from it has.
        ways = [length, slope / bend if bend else 0.0]
        for summand, image, gain in zip(form.summands, images, gains, strict=True):
            ways.append(
                max(norm(image), _distance(summand, image)) / gain if gain else 0.0
            )
        length = _finite(max(ways)) or (abs(smooth.value) / slope if slope else 0.0)
        length = length or _diameter(form.summands, images, gains) or 1.0

    moved = packed + length * velocities[0]
    sizes, multipliers = [], []
    for index, (summand, image) in enumerate(zip(form.summands, images, strict=True)):
        far = summand.map(moved)
        gains[index] = gains[index] or _finite(norm(far - image)) / length or 1.0
        sizes.append(max(norm(image), gains[index] * length))
        multipliers.append(_slope(summand, far if np.isfinite(far).all() else image))
    pulls = [z * gain for z, gain in zip(multipliers, gains, strict=True)]
    slope = max(slope, curvature * length) or max(pulls, default=0.0) or 1 / length
    # A constraint has no slope of its own; it must take up that of the rest.
    multipliers = [
        z or slope / gain for z, gain in zip(multipliers, gains, strict=True)
    ]
    longest = math.inf if smooth.loss.outer.bounded_below else MAX_GROWTH * length
    shapes = [image.shape for image in images]
    return Survey(
        packed.size,
        shapes,
        length,
        longest,
        curvature,
        slope,
        gains,
        sizes,
        multipliers,
    )


def _finite(value: float) -> float:
    return float(value) if math.isfinite(value) else 0.0


def _gain(
    summand: Summand, packed: Array, image: Array, velocities: list[Array]
) -> float:
    push = summand.map.linearised(packed, np.zeros(image.shape)).push
    return _finite(sum(norm(push(velocity)[0]) for velocity in velocities) / PROBES)


def _distance(summand: Summand, image: Array) -> float:
    return norm(summand.nearest(image) - image)


def _diameter(
    summands: list[Summand], images: list[Array], gains: list[float]
) -> float:
    """Return how far the constraints let a point go, if they bound it."""
    far = [
        norm(s.nearest(np.full(c.shape, FAR)))
        for s, c in zip(summands, images, strict=True)
    ]
    ways = [
        size / gain
        for size, gain in zip(far, gains, strict=True)
        if gain and 0 < size < BOUNDED
    ]
    return min(ways, default=0.0)


def _slope(summand: Summand, image: Array) -> float:
    """Return the size of the term's subgradient near this image; 0 if it is flat."""
    inside = summand.nearest(image)
    size = norm(inside)
    return _finite(abs(summand.term.evaluate(inside)) / size) if size else 0.0
