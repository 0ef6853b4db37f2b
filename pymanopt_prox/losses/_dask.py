"""A data matrix whose blocks of rows stay on a Dask cluster."""

import math
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import scipy.sparse
from dask.delayed import Delayed

from pymanopt_prox._core.design import Design
from pymanopt_prox._core.space import RealArrays
from pymanopt_prox._core.stored import stored
from pymanopt_prox._lazy import lazy
from pymanopt_prox._linalg.types import Array, Numbers, Shape
from pymanopt_prox.losses._designs import Dense, Matrix, Sparse
from pymanopt_prox.losses._in_memory import in_memory


@stored("Distributed")
class Distributed(Matrix):
    """A Dask array. Only vectors and small Gram matrices reach the client.

    Args:
        matrix: The array.
        shape: That of a point.
        chosen: The indices of the columns that take part, if not all do.
        means: What to subtract from each of those.
    """

    matrix: Any

    def __init__(
        self,
        matrix: Any,
        shape: Shape | None = None,
        chosen: Array | None = None,
        means: Array | None = None,
    ) -> None:
        self.matrix, self._chosen, self._means = matrix, chosen, means
        self.rows = matrix.shape[0]
        self.size = matrix.shape[1] if chosen is None else chosen.size
        self.shape = shape or (self.size,)
        self.space = RealArrays(self.shape)
        # The scheduler's latency makes a factored Hessian pay early.
        self.product_time = 4e7 + 0.3 * math.prod(matrix.shape)

    @lazy
    def _blocks(self) -> list[list[Delayed]]:
        # Filtering rows can leave empty chunks.
        heights, widths = map(np.array, self.matrix.chunks)
        return self.matrix.to_delayed()[heights > 0][:, widths > 0].tolist()

    def _map(
        self, method: str, argument: Numbers | None, by_rows: bool
    ) -> tuple[Array, ...]:
        """Call a method of the in-memory design of each block."""
        arguments: Sequence[Numbers | None] = [argument] * len(self._blocks)
        if by_rows and isinstance(argument, np.ndarray):
            heights = [height for height in self.matrix.chunks[0] if height]
            arguments = np.split(argument, np.cumsum(heights)[:-1])
        call, view = dask.delayed(_on_block), (self._chosen, self._means)
        tasks = zip(self._blocks, arguments, strict=True)
        return dask.compute(*(call(a, *view, method, b) for a, b in tasks))

    def multiply(self, block: Array) -> Array:
        return np.concatenate(self._map("multiply", block, by_rows=False))

    def multiply_transposed(self, block: Array) -> Array:
        return np.sum(self._map("multiply_transposed", block, by_rows=True), axis=0)

    def gather(self, indices: Array) -> Design[Array]:
        chosen = indices if self._chosen is None else self._chosen[indices]
        means = None if self._means is None else self._means[indices]
        part = Distributed(self.matrix, None, chosen, means)
        part._blocks = self._blocks
        return part

    def shifted(self, means: Array) -> Matrix:
        return Distributed(self.matrix, self.shape, self._chosen, means)

    def column_squares(self, weights: Numbers) -> Array:
        return np.sum(self._map("column_squares", weights, by_rows=True), axis=0)

    def largest_entry(self) -> float:
        return float(np.max(self._map("largest_entry", None, by_rows=False)))

    def gram_time(self) -> float:
        return 2e7 + self.size**2 * (self.rows / 40 + 10 * len(self._blocks))

    def gram(self, weights: Numbers) -> Array:
        return np.sum(self._map("gram", weights, by_rows=True), axis=0)


def _on_block(
    chunks: list[Array],
    columns: Array | None,
    means: Array | None,
    method: str,
    argument: Numbers | None,
) -> Array:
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


def _joined(chunks: list[Array]) -> Array:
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
