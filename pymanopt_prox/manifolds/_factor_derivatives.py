"""Riemannian derivatives of a cost written in the factors ``u``, ``s``, ``vt``.

Let ``J`` map a tangent vector to the velocities of the factors. By the chain
rule, the Riemannian gradient is ``J^T`` applied to the derivatives in the factors.
"""

from collections.abc import Sequence

import numpy as np

from pymanopt_prox._linalg.types import ManifoldPoint, TangentVector

Triple = tuple[np.ndarray, np.ndarray, np.ndarray]

# Below this relative gap, dividing by it twice would leave too few digits.
TIED = 1e-5


def _rates(s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how fast the symmetric and the skew part of ``M`` turn the factors.

    A tied pair would have to turn infinitely fast. It is sheared instead, which
    leaves the Stiefel manifold but moves the product of the factors correctly.
    """
    sums, gaps = s + s[:, None], s - s[:, None]
    symmetric = 1 / np.where(np.abs(gaps) > TIED * sums, gaps, sums)
    np.fill_diagonal(symmetric, 0)
    return symmetric, 1 / sums


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def factor_velocity(point: ManifoldPoint, tangent_vector: TangentVector) -> Triple:
    """Apply ``J``."""
    u, s, vt = point
    Up, M, Vp = tangent_vector
    symmetric, skew = _rates(s)
    together, apart = symmetric * _symmetric(M), skew * (M - M.T) / 2
    du = u @ (together + apart) + Up / s
    dv = vt.T @ (together - apart) + Vp / s
    return du, np.diag(M).copy(), dv.T


def factor_gradient(point: ManifoldPoint, derivatives: Sequence[np.ndarray]) -> Triple:
    """Apply ``J^T``."""
    u, s, vt = point
    du, ds, dvt = derivatives
    symmetric, skew = _rates(s)
    a, b = u.T @ du, vt @ dvt.T
    apart = skew * (a - b)
    M = _symmetric(symmetric * (a + b)) + (apart - apart.T) / 2 + np.diag(ds)
    return (du - u @ a) / s, M, (dvt.T - vt.T @ b) / s


def factor_hessian(
    point: ManifoldPoint,
    derivatives: Sequence[np.ndarray],
    second_derivatives: Sequence[np.ndarray],
    tangent_vector: TangentVector,
) -> Triple:
    """Return the Riemannian Hessian along a tangent vector.

    Subtract from the cost the linear function ``<G, u diag(s) vt>``, where ``G`` is
    the Riemannian gradient. This leaves the Hessian as it is and makes the point
    critical, where a Hessian transforms as ``J^T H J``. Here ``H`` is the Hessian
    on the product of two Stiefel manifolds and a vector space.
    """
    u, s, vt = point
    v = vt.T
    Up, M, Vp = factor_gradient(point, derivatives)
    du, ds, dvt = factor_velocity(point, tangent_vector)
    dv = dvt.T
    g_v, g_u = u @ M + Up, v @ M.T + Vp  # G V and G^T U
    g_dv = g_v @ (vt @ dv) + u @ (Vp.T @ dv)
    g_du = g_u @ (u.T @ du) + v @ (Up.T @ du)
    multiplier_u = _symmetric(u.T @ derivatives[0] - M * s)
    multiplier_v = _symmetric(vt @ derivatives[2].T - M.T * s)
    hu, hs, hvt = second_derivatives
    hu = hu - g_dv * s - g_v * ds - du @ multiplier_u
    hs = hs - np.sum(du * g_v, axis=0) - np.sum(dv * g_u, axis=0)
    hv = hvt.T - g_du * s - g_u * ds - dv @ multiplier_v
    return factor_gradient(point, (hu, hs, hv.T))
