"""A factor of a subproblem's Hessian, where its maps are matrices on a flat space."""

import math
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse
from pymanopt.manifolds import Euclidean
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from pymanopt_prox._core.loss_abilities import Opaque
from pymanopt_prox._forms.maps import Matrix
from pymanopt_prox._linalg.cholesky import Cholesky
from pymanopt_prox._linalg.norms import magnitude
from pymanopt_prox._linalg.types import Array, Operator
from pymanopt_prox._structures.jacobians import Blockwise
from pymanopt_prox._structures.preconditioner import FLOOR
from pymanopt_prox.manifolds._sampling import generic_direction
from pymanopt_prox.optimizers._multipliers.envelope import Part
from pymanopt_prox.optimizers._stopping.optimality import Measured

# No dense matrix of a larger order is factored, nor a sparse one with more entries.
MAX_DENSE, MAX_ENTRIES = 1500, 20_000_000
# A sparse matrix within this many diagonals of the main one is factored as a band.
MAX_BANDWIDTH = 32
# A grid in the plane can be ordered into a band of about the root of its size. The
# factor of a matrix that needs this many times more would fill up.
MAX_SPREAD = 5
# The factor of a grid costs about this many iterations of CG for each point of a side.
BAND_COST = 1 / 8
# Two probes show a diagonal Hessian if they agree to this share.
AGREEMENT = 1e-6


class Preconditioner:
    """Factors ``Hess f + sum penalty C' (I - J) C + damping``, as far as known."""

    def __init__(self) -> None:
        self._matrices: list[Matrix] | None = None
        self._factor_cost, self._iterations = math.inf, 0
        self._separable: bool | None = None  # whether the Hessian of f is diagonal

    def __call__(self, point: Measured, damping: float) -> Operator | None:
        if self._matrices is None:
            flat = isinstance(point.envelope.manifold, Euclidean)
            found = [part.summand.map.matrix() for part in point.parts if flat]
            known = [matrix for matrix in found if matrix is not None]
            self._matrices = known if len(known) == len(found) else []
            self._factor_cost = _factor_cost(known) if self._matrices else math.inf
        if not self._matrices:
            return None
        # The diagonal serves until its iterations cost more than a factor would.
        if self._iterations > self._factor_cost:
            self._factor_cost = -math.inf
        self._iterations = 0
        pairs = zip(point.parts, self._matrices, strict=True)
        terms = [_penalty_hessian(*pair, self._factor_cost < 0) for pair in pairs]
        solve = _factor([self._smooth_hessian(point), *terms], damping)
        if solve is None:
            return None

        def precondition(vector: Array) -> Array:
            self._iterations += 1
            return solve(vector.ravel()).reshape(vector.shape)

        return precondition

    def _smooth_hessian(self, point: Measured) -> Matrix:
        """Return that of ``f``, or its diagonal, or else a multiple of the identity."""
        smooth, counts = point.iterate.smooth, point.iterate.objective.budget.counts
        loss, shape = smooth.loss, smooth.point.shape

        def probe(seed: int) -> Array:
            counts.preconditioner_products += 1
            signs = np.random.default_rng(seed).choice([-1.0, 1.0], shape)
            return signs * smooth.hessian(signs)

        if self._separable is None:
            first = probe(0)
            self._separable = magnitude(first - probe(1)) <= AGREEMENT * magnitude(
                first
            )
        relative, small = (
            smooth.derivatives.relative_curvature,
            smooth.point.size <= MAX_DENSE,
        )
        opaque = loss.outer if small and isinstance(loss.outer, Opaque) else None
        if self._separable:
            diagonal = probe(0)
        elif small and loss.design.gram_time() < math.inf:
            return smooth.derivatives.gram(loss.design)
        elif opaque and (block := opaque.hessian_matrix(smooth)):
            return block.matrix
        elif relative is not None:
            diagonal = np.broadcast_to(relative * loss.scales**2, shape)
        else:
            diagonal = np.full(shape, probe(0).mean())
        return scipy.sparse.diags_array(np.nan_to_num(np.abs(diagonal)).ravel())


def users_or_none(point: Measured) -> Operator:
    """Return the preconditioner of the user's problem, or else the tangent projection.

    The user's knows nothing of the penalties. It is taken if it turns a product with
    the whole Hessian back towards the vector that gave it.
    """
    system, manifold, smooth = (
        point.system,
        point.envelope.manifold,
        point.iterate.smooth,
    )
    tangent = partial(point.envelope.tangent, system.coordinates)
    outer = smooth.loss.outer
    if not (isinstance(outer, Opaque) and (inverse := outer.inverse(smooth))):
        return tangent
    probe = generic_direction(manifold, system.coordinates, 0)
    product = system.apply(probe)
    plain, solved = (
        manifold.inner_product(system.coordinates, probe, vector)
        / (manifold.norm(system.coordinates, vector) or 1.0)
        for vector in (product, tangent(inverse(product)))
    )
    return (lambda vector: tangent(inverse(vector))) if solved > plain else tangent


def _factor_cost(matrices: list[Matrix]) -> float:
    """Return that of a factor in iterations of CG; negative if it is negligible."""
    size = matrices[0].shape[1]
    if size <= MAX_DENSE:
        return -1
    if any(isinstance(matrix, np.ndarray) for matrix in matrices):
        return math.inf
    pattern = abs(scipy.sparse.vstack(matrices, "csr"))
    if (np.diff(pattern.indptr).astype(float) ** 2).sum() > MAX_ENTRIES:
        return math.inf
    gram = scipy.sparse.csr_matrix(pattern.T @ pattern)
    places = np.argsort(reverse_cuthill_mckee(gram, symmetric_mode=True))
    rows, columns = gram.nonzero()
    bandwidth = magnitude(places[rows] - places[columns])
    if bandwidth > MAX_SPREAD * size**0.5:
        return math.inf
    return -1 if bandwidth <= MAX_BANDWIDTH else BAND_COST * bandwidth


def _penalty_hessian(part: Part, matrix: Matrix, whole: bool) -> Matrix:
    jacobian = part.jacobian
    if not isinstance(jacobian, Blockwise):
        jacobian = Blockwise(np.full(part.image.size, 0.5))  # between its extremes
    if whole:
        return matrix.T @ (part.penalty * jacobian.complement() @ matrix)
    weights = part.penalty * np.maximum(1 - jacobian.diagonal, 0.0)
    return scipy.sparse.diags_array(weights @ (matrix * matrix))


def _factor(terms: list[Matrix], damping: float) -> Operator | None:
    total = sum(terms[1:], terms[0])
    diagonal = total.diagonal()
    shift = damping + FLOOR * np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
    try:
        if isinstance(total, np.ndarray):
            return Cholesky(total + np.diag(shift))
        if total.count_nonzero() == np.count_nonzero(diagonal):
            return (1 / (diagonal + shift)).__mul__
        matrix = scipy.sparse.csc_array(total + scipy.sparse.diags_array(shift))
        return _sparse_factor(matrix)
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return None


def _sparse_factor(matrix: scipy.sparse.csc_array) -> Operator:
    size = matrix.shape[0]
    columns = np.repeat(np.arange(size), np.diff(matrix.indptr))
    below = matrix.indices - columns
    if (bandwidth := below.max()) <= MAX_BANDWIDTH:
        band, lower = np.zeros((bandwidth + 1, size)), below >= 0
        band[below[lower], columns[lower]] = matrix.data[lower]
        factor = scipy.linalg.cholesky_banded(band, lower=True)
        return partial(
            scipy.linalg.cho_solve_banded, (factor, True), check_finite=False
        )
    # No pivoting is needed, and the supernodes of such a matrix are narrow.
    options = {"SymmetricMode": True}
    return splu(
        matrix, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=2, options=options
    ).solve
