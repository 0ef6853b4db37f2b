"""Names for the types that formulas are written in."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray
# One number for all entries, or one for each.
Numbers: TypeAlias = float | np.ndarray
Shape: TypeAlias = tuple[int, ...]

# Pymanopt is untyped, and each of its manifolds has its own classes for these.
ManifoldPoint: TypeAlias = Any
TangentVector: TypeAlias = Any
Operator: TypeAlias = Callable[[TangentVector], TangentVector]
