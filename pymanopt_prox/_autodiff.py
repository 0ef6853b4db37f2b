"""Derivatives that the user did not write: by autograd or finite differences."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import autograd
import numpy as np

from pymanopt_prox._linalg import EPSILON, norm


@contextlib.contextmanager
def constants_allowed() -> Iterator[None]:
    """Silence autograd's warning about a derivative that is rightly zero."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Output seems independent of input")
        yield


def automatic_gradient(function: Callable[..., Any]) -> Callable[..., Any]:
    """Differentiate a function that is written with ``autograd.numpy``."""

    def gradient(point: np.ndarray) -> np.ndarray:
        try:
            with constants_allowed():
                return autograd.grad(lambda x: function(x) + 0.0)(point)
        except (TypeError, AttributeError, ValueError) as error:
            raise TypeError(
                "autograd cannot differentiate the regularizer's value; write it "
                "with autograd.numpy, or give its Structure a gradient"
            ) from error

    return gradient


def automatic_hessian(
    function: Callable[..., Any], gradient: Callable[..., Any] | None
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Return Hessian products, from ``gradient`` if there is one."""

    def hessian(point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if gradient is not None:
            return difference(lambda step: gradient(point + step), point, vector)
        slope = automatic_gradient(function)
        return automatic_gradient(lambda x: (slope(x) * vector).sum())(point)

    return hessian


def difference(
    gradient_after: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    vector: np.ndarray,
) -> np.ndarray:
    """Differentiate a gradient along ``vector``, by central differences."""
    length = norm(vector)
    if length == 0:
        return np.zeros_like(vector)
    step = EPSILON ** (1 / 3) * (norm(point) or length) / length
    for _ in range(3):
        change = gradient_after(step * vector) - gradient_after(-step * vector)
        product = change / (2 * step)
        if np.isfinite(product).all():
            break
        step *= 1e-3  # The probe left the function's domain.
    return product
