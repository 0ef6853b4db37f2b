"""Checks that turn arguments into clean float64, or say what is wrong."""

import math
import numbers
from typing import Any

import numpy as np
import scipy.sparse

# Solvers multiply up to five numbers of the data's size; beyond these bounds
# such products leave the range of float64.
SMALLEST_SCALE, LARGEST_SCALE = 1e-60, 1e60


def real_array(name: str, value: Any, *, finite: bool = True) -> np.ndarray:
    """Return ``value`` as a float64 array, which may share its memory."""
    if scipy.sparse.issparse(value):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or drop them")
    try:
        array = np.asarray(value)
        if array.dtype.kind != "c":
            array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex; only real numbers are supported")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinite values")
    return array


def weights(name: str, value: Any) -> Any:
    """Return non-negative weights: a float, or a private copy of an array."""
    array = real_array(name, value)
    if (array < 0).any():
        raise ValueError(f"{name} must be non-negative, got {array.min()}")
    return float(array) if array.ndim == 0 else array.copy()


def scalar(name: str, value: Any, *, positive: bool = False) -> float:
    """Return a finite number that is non-negative, or positive if asked."""
    number = weights(name, value)
    if not isinstance(number, float):
        raise ValueError(f"{name} must be a number, got shape {number.shape}")
    if positive and number == 0:
        raise ValueError(f"{name} must be positive, got 0")
    return number


def limit(name: str, value: Any, *, least: float = 0) -> Any:
    """Check an upper bound on time or work, which may be infinite."""
    if not isinstance(value, numbers.Real) or math.isnan(value) or value < least:
        raise ValueError(f"{name} must be a number of at least {least}, got {value!r}")
    return value


def check_broadcast(name: str, value: Any, shape: tuple[int, ...]) -> None:
    """Check that a parameter has one value, or one for each entry of a point."""
    if isinstance(value, float):
        return
    try:
        np.broadcast_to(value, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {np.shape(value)}, which does not broadcast to the "
            f"point's shape {shape}"
        ) from None


def check_scale(name: str, size: float) -> None:
    """Refuse data whose size (its largest entry, say) is extreme but not zero."""
    if size != 0 and not SMALLEST_SCALE <= size <= LARGEST_SCALE:
        raise ValueError(
            f"the scale of {name} ({size:.1e}) is outside [{SMALLEST_SCALE:.0e}, "
            f"{LARGEST_SCALE:.0e}], where float64 overflows or underflows; rescale it"
        )
