"""Reading the data of a linear model from whatever form it comes in."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from pymanopt_prox import _validation
from pymanopt_prox.losses._designs import Dense, Matrix, Operator, Sparse


def data_matrix(A: Any) -> Matrix:
    """Wrap ``A``. Its entries are checked later, by :func:`column_squares`."""
    distributed = hasattr(A, "__dask_graph__") and hasattr(A, "chunks")
    if not (distributed or isinstance(A, LinearOperator) or scipy.sparse.issparse(A)):
        A = _validation.real_array("A", A, finite=False)
    if np.dtype(A.dtype).kind == "c":
        raise ValueError("A is complex; only real numbers are supported")
    if len(A.shape) < 2 or not all(length > 0 for length in A.shape):
        raise ValueError(
            f"A must have a row for each sample and at least one column, got shape "
            f"{A.shape}"
        )
    if isinstance(A, LinearOperator):
        return Operator(A)
    shape = tuple(A.shape[1:])
    if len(shape) > 1:
        A = A.reshape(A.shape[0], math.prod(shape))
    if distributed:
        from pymanopt_prox.losses._dask import Distributed

        return Distributed(A, shape)
    if isinstance(A, np.ndarray):
        return Dense(A if A.flags.f_contiguous else np.ascontiguousarray(A), shape)
    # Floats first: small integers would overflow when duplicates are added.
    A = scipy.sparse.csc_array(A if A.dtype == float else _with_floats(A))
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    return Sparse(A, shape)


def _with_floats(A: Any) -> Any:
    A = A.copy() if A.format in ("csr", "csc", "coo") else A.tocoo(copy=True)
    A.data = A.data.astype(float)
    return A


def checked_squares(data: Matrix, squares: np.ndarray) -> np.ndarray:
    """Check ``A`` through its squared column norms, which spares a pass over it."""
    if not 1e-100 < squares.max() < 1e100:
        largest = data.largest_entry()
        if not math.isfinite(largest):
            raise ValueError("A contains NaN or infinite values")
        _validation.check_scale("A", largest)
    return squares


def targets(name: str, value: Any, rows: int, *, tasks: bool = False) -> np.ndarray:
    """Return a copy of the targets; a single column counts as a vector."""
    array = _one_for_each_row(name, _validation.real_array(name, value), rows, tasks)
    _validation.check_scale(name, float(np.abs(array).max()))
    return array.copy()


def signs(y: Any, rows: int) -> np.ndarray:
    """Map two labels of any kind to -1 and +1, the larger to +1."""
    labels = _one_for_each_row("y", np.asarray(y), rows, tasks=False)
    named = all(isinstance(label, str | bytes) for label in labels)
    if not named:
        labels = _validation.real_array("y", labels)
    classes = np.unique(labels)
    if len(classes) == 2:
        return np.where(labels == classes[1], 1.0, -1.0)
    if len(classes) == 1 and not named and classes[0] in (-1, 0, 1):
        return np.full(rows, 1.0 if classes[0] == 1 else -1.0)
    raise ValueError(
        f"y must hold two classes (or only +1, or only -1), got {len(classes)}: "
        f"{classes[:5].tolist()}"
    )


def row_weights(sample_weight: Any, reduction: str, rows: int) -> Any:
    """Return the factor on each row's loss: a number, or one for each row."""
    if reduction not in ("sum", "mean"):
        raise ValueError(f"reduction must be 'sum' or 'mean', got {reduction!r}")
    weights: Any = 1.0
    if sample_weight is not None:
        weights = _validation.weights("sample_weight", sample_weight)
        if not isinstance(weights, float):
            weights = _one_for_each_row("sample_weight", weights, rows, tasks=False)
        if not np.any(weights):
            raise ValueError("sample_weight must not be zero for every row")
        _validation.check_scale("sample_weight", float(np.max(weights)))
    return weights / rows if reduction == "mean" else weights


def _one_for_each_row(
    name: str, array: np.ndarray, rows: int, tasks: bool
) -> np.ndarray:
    if array.shape in ((rows,), (rows, 1)):
        return array.reshape(-1)
    if tasks and array.ndim == 2 and len(array) == rows and array.size:
        return array
    if array.ndim == 2 and len(array) == rows:
        raise ValueError(
            f"{name} has shape {array.shape}, but must be a vector; only LeastSquares "
            "with a two-dimensional A takes several columns of targets"
        )
    raise ValueError(f"{name} has shape {array.shape}, but A has {rows} rows")
