"""A data matrix whose blocks of rows stay on a Dask cluster."""

from collections.abc import Callable
from typing import Any

import dask
import numpy as np
import scipy.sparse

from pymanopt_prox._lazy import shallow_copy
from pymanopt_prox._smooth import Design
from pymanopt_prox.losses._designs import Dense, Matrix, Sparse
from pymanopt_prox.losses._in_memory import in_memory


class Distributed(Matrix):
    """A Dask array. Only vectors and small Gram matrices reach the client."""

    _means: np.ndarray | None = None

    def __init__(self, matrix: Any, shape: tuple[int, ...] | None = None) -> None:
        super().__init__(matrix, shape)
        # Filtering rows can leave empty chunks.
        heights, widths = map(np.array, matrix.chunks)
        self._blocks = matrix.to_delayed()[heights > 0][:, widths > 0].tolist()
        self._cuts = np.cumsum(heights[heights > 0])[:-1]
        self._columns: np.ndarray | None = None
        # The scheduler's latency makes a factored Hessian pay early.
        self.product_time = 4e7 + 0.3 * self.rows * self.size

    def _map(self, method: str, argument: Any, by_rows: bool) -> tuple[Any, ...]:
        """Call a method of the in-memory design of each block."""
        if by_rows and isinstance(argument, np.ndarray):
            arguments = np.split(argument, self._cuts)
        else:
            arguments = [argument] * len(self._blocks)
        call: Callable[..., Any] = dask.delayed(_on_block)
        tasks = zip(self._blocks, arguments, strict=True)
        view = self._columns, self._means
        return dask.compute(*(call(a, *view, method, b) for a, b in tasks))

    def multiply(self, block: np.ndarray) -> np.ndarray:
        return np.concatenate(self._map("multiply", block, by_rows=False))

    def multiply_transposed(self, block: np.ndarray) -> np.ndarray:
        return np.sum(self._map("multiply_transposed", block, by_rows=True), axis=0)

    def gather(self, indices: np.ndarray) -> Design:
        part = shallow_copy(self)
        part._columns = indices if self._columns is None else self._columns[indices]
        part.size, part.shape = indices.size, indices.shape
        part._means = None if self._means is None else self._means[indices]
        return part

    def shifted(self, means: np.ndarray) -> Matrix:
        centred = shallow_copy(self)
        centred._means = means
        return centred

    def column_squares(self, weights: Any) -> np.ndarray:
        return np.sum(self._map("column_squares", weights, by_rows=True), axis=0)

    def largest_entry(self) -> float:
        return float(np.max(self._map("largest_entry", None, by_rows=False)))

    def gram_time(self) -> float:
        return 2e7 + self.size**2 * (self.rows / 40 + 10 * len(self._blocks))

    def gram(self, weights: Any) -> np.ndarray:
        return np.sum(self._map("gram", weights, by_rows=True), axis=0)


def _on_block(
    chunks: list[Any], columns: Any, means: Any, method: str, argument: Any
) -> Any:
    block = _joined(chunks)
    if columns is not None:
        block = block[:, columns]
    kind = Sparse if scipy.sparse.issparse(block) else Dense
    data: Matrix = kind(block.astype(float, copy=False))
    if means is not None and means.any():
        data = data.shifted(means)
    call = getattr(data, method)
    with np.errstate(all="ignore"):
        return call() if argument is None else call(argument)


def _joined(chunks: list[Any]) -> Any:
    """Return a row of chunks as one array or one CSC array.

    Only here is the type of a chunk known: Dask's record of it may be wrong.
    """
    parts = [chunk if _is_plain(chunk) else in_memory(chunk).matrix for chunk in chunks]
    if len(parts) == 1:
        return parts[0]
    if any(map(scipy.sparse.issparse, parts)):
        return scipy.sparse.hstack(list(map(scipy.sparse.csc_array, parts)), "csc")
    return np.hstack(parts)


def _is_plain(chunk: object) -> bool:
    """Tell whether the conversion to float64 can wait until columns are chosen."""
    return type(chunk) is np.ndarray and chunk.dtype.kind in "biuf"
