"""Matrix completion."""

from typing import Any

import numpy as np
import scipy.sparse
from pymanopt.manifolds import Euclidean

from pymanopt_prox import _containers, _validation
from pymanopt_prox._lazy import shallow_copy
from pymanopt_prox._smooth import Design, Evaluation
from pymanopt_prox.losses._entries import Entries
from pymanopt_prox.losses._fits import SquaredFit
from pymanopt_prox.losses._linear import FittedLoss
from pymanopt_prox.losses._scattered import Scattered
from pymanopt_prox.manifolds._decompositions import dense_svd, product_svd
from pymanopt_prox.manifolds._factored import FactoredMatrix, LowRank, check_dense


class Sampling(Design):
    """The map from a factored matrix to its observed entries."""

    def __init__(self, entries: Entries) -> None:
        self.entries = entries
        self.shape = entries.shape

    def apply(self, point: Any) -> np.ndarray:
        return self.entries.read(point)

    def adjoint(self, vector: np.ndarray) -> Any:
        return Scattered(self.entries, vector)


class DenseSampling(Sampling):
    """The map from an array to its observed entries."""

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        return np.asarray(super().adjoint(vector))


class MatrixCompletion(FittedLoss):
    """``f(X) = sum (X_ij - observed_ij)^2 / 2``, over the observed entries.

    With ``NuclearNorm`` every point, the result's too, is a
    :class:`~pymanopt_prox.manifolds.FactoredMatrix`, and a large, sparsely observed
    matrix is never formed. With any other regularizer the points are arrays.

    Args:
        observed: A SciPy sparse matrix, whose stored entries (zeros included) are
            the observations; or an array or a table with NaN, NA or a mask at the
            missing entries. A row or column may have no observation.
    """

    design: Sampling

    def __init__(self, observed: Any) -> None:
        matrix = _observations(observed)
        m, n = matrix.shape
        self.design = Sampling(Entries(matrix))
        self.fit = SquaredFit(self.design.entries.values, 1.0)
        self.manifold = Euclidean(m, n)
        # Along a matrix that is spread out, the curvature is the fraction observed.
        self.scales = (max(matrix.nnz, 1) / (m * n)) ** 0.5

    def for_term(self, regularizer: Any) -> "MatrixCompletion":
        if regularizer.factored:
            return self
        check_dense(self.design.shape, f"{type(regularizer).__name__} needs one")
        loss = shallow_copy(self)
        loss.design, loss.scales = DenseSampling(self.design.entries), 1.0
        return loss

    def hessian_diagonal(self, evaluation: Evaluation) -> Any:
        return self.design.adjoint(np.ones_like(self.fit.targets))

    def default_point(self) -> Any:
        if isinstance(self.design, DenseSampling):
            return super().default_point()
        return FactoredMatrix.zeros(*self.design.shape)

    def as_point(self, name: str, value: Any) -> Any:
        if isinstance(self.design, DenseSampling):
            return super().as_point(name, value)
        if not isinstance(value, LowRank):
            svd = dense_svd(super().as_point(name, value))
        elif value.shape != self.design.shape:
            raise ValueError(
                f"{name} has shape {value.shape}, but the problem's points have "
                f"shape {self.design.shape}"
            )
        else:  # its factors need not be orthonormal
            factors = (value.left, value.right)
            svd = product_svd(*(_validation.real_array(name, x) for x in factors))
        return svd.without_rounding()


def _observations(observed: Any) -> scipy.sparse.csr_array:
    """Return a private, sorted CSR matrix of the observed entries."""
    observed = _sparse_or_with_nan(observed)
    if len(observed.shape) != 2 or 0 in observed.shape:
        raise ValueError(f"observed must be a matrix, got shape {observed.shape}")
    if scipy.sparse.issparse(observed):
        values, places = _stored(observed)
    else:
        places = np.nonzero(~np.isnan(observed))
        values = observed[places]
    values = _validation.real_array("observed", values)
    _validation.check_scale("observed", float(np.abs(values).max(initial=0.0)))
    matrix = scipy.sparse.csr_array((values, places), shape=observed.shape)
    matrix.sum_duplicates()  # which the constructor of SciPy 1.13 omits
    if matrix.nnz < len(values):  # the conversion added some together
        pairs, counts = np.unique(np.column_stack(places), axis=0, return_counts=True)
        raise ValueError(
            f"observed has duplicate entries, the first at "
            f"{tuple(pairs[counts > 1][0].tolist())}; keep one value for each"
        )
    return matrix


def _sparse_or_with_nan(observed: Any) -> Any:
    """Return a SciPy sparse matrix, or an array with NaN at the missing entries."""
    observed = _containers.unwrapped(observed)
    if _containers.holds_lazy(observed):
        raise ValueError(
            "observed is or holds a Dask collection, but MatrixCompletion works in "
            "memory; call .compute() on it first"
        )
    if scipy.sparse.issparse(observed):
        return observed
    if (stored := _containers.stored_entries(observed, np.nan)) is not None:
        known = ~np.isnan(stored.data)
        places = stored.row[known], stored.col[known]
        return scipy.sparse.coo_array((stored.data[known], places), stored.shape)
    # A pydata matrix is read as SciPy's are; a frame's zeros are values like others.
    pydata = _containers.is_a(observed, "sparse", "SparseArray")
    if pydata and (stored := _containers.stored_entries(observed, 0.0)) is not None:
        return stored
    array = _validation.dense_array("observed", observed)
    if not np.ma.is_masked(array):
        return _validation.real_array("observed", array, finite=False)
    known, filled = ~np.ma.getmaskarray(array), np.full(array.shape, np.nan)
    filled[known] = _validation.real_array("observed", array[known], finite=False)
    return filled


def _stored(matrix: Any) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Return every stored value of a sparse matrix, with its row and column."""
    if matrix.format == "dia":  # whose conversions drop the stored zeros
        labels = np.arange(1, matrix.data.size + 1).reshape(matrix.data.shape)
        found = scipy.sparse.dia_array((labels, matrix.offsets), matrix.shape).tocoo()
        return matrix.data.reshape(-1)[found.data - 1], (found.row, found.col)
    found = matrix.tocoo()
    return found.data, (found.row, found.col)
