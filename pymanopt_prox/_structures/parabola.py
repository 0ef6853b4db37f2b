"""The structures of ``|x_1^2 - x_2|``: the parabola, and the plane on either side."""

import numpy as np

from pymanopt_prox._core.regularizer import Formula
from pymanopt_prox._core.stored import stored
from pymanopt_prox._linalg.types import Array
from pymanopt_prox._structures.formula import FormulaPiece
from pymanopt_prox.manifolds._flat import Flat
from pymanopt_prox.manifolds._parabola import Parabola


@stored("ParabolaSide")
class ParabolaSide(FormulaPiece):
    """Where ``g = sign (x_1^2 - x_2)``; with sign 0, the parabola."""

    def __init__(self, sign: float) -> None:
        self._sign = sign
        formula = Formula(
            lambda x: abs(x[0] * x[0] - x[1]),
            lambda x: sign * np.array([2 * x[0], -1.0]),
            lambda x, vector: sign * np.array([2 * vector[0], 0.0]),
        )
        super().__init__(Flat(2) if sign else Parabola(), formula)

    @classmethod
    def of(cls, point: Array) -> "ParabolaSide":
        return cls(float(np.sign(point[0] * point[0] - point[1])))
