"""The tables of Bareilles, Iutzeler and Malick, to print beside ours."""

from pymanopt_prox.tools._comparison import Row

PROXIMAL_GRADIENT = "Proximal gradient"
FISTA = "FISTA"
NEWTON = "Alt. Newton"
NEWTON_CG = "Alt. Newton-CG"

# After the tolerance: reached, F - F*, prox steps, manifold steps, Hessian
# products, calls of f, calls of g. The paper gives no times.
TABLES = {
    "parabola": [
        Row(PROXIMAL_GRADIENT, 1e-3, True, 7.736e-4, 29, 0, 0, 30, 30),
        Row(PROXIMAL_GRADIENT, 1e-9, True, 7.595e-10, 60, 0, 0, 61, 61),
        Row(FISTA, 1e-3, True, 9.626e-4, 16, 0, 0, 17, 17),
        Row(FISTA, 1e-9, True, 5.184e-10, 63, 0, 0, 64, 64),
        Row(NEWTON, 1e-3, True, 1.495e-4, 2, 2, 10, 7, 7),
        Row(NEWTON, 1e-9, True, 8.748e-13, 3, 3, 15, 10, 10),
    ],
    "logistic": [
        Row(PROXIMAL_GRADIENT, 1e-3, True, 9.963e-4, 357, 0, 0, 779, 358),
        Row(PROXIMAL_GRADIENT, 1e-9, True, 9.965e-10, 2306, 0, 0, 4677, 2307),
        Row(FISTA, 1e-3, True, 9.258e-4, 90, 0, 0, 246, 91),
        Row(FISTA, 1e-9, True, 9.899e-10, 953, 0, 0, 1972, 954),
        Row(NEWTON, 1e-3, True, 9.759e-4, 62, 61, 6303, 556, 427),
        Row(NEWTON, 1e-9),
        Row(NEWTON_CG, 1e-3, True, 9.558e-4, 51, 50, 2616, 437, 321),
        Row(NEWTON_CG, 1e-9, True, 3.775e-15, 105, 105, 5091, 742, 572),
    ],
    "trace-norm": [
        Row(PROXIMAL_GRADIENT, 1e-3),
        Row(PROXIMAL_GRADIENT, 1e-9),
        Row(FISTA, 1e-3, True, 9.989e-4, 1489, 0, 0, 3073, 1490),
        Row(FISTA, 1e-9, True, 9.858e-10, 43283, 0, 0, 86661, 43284),
        Row(NEWTON, 1e-3, True, 9.833e-4, 93, 93, 28063, 873, 687),
        Row(NEWTON, 1e-9),
        Row(NEWTON_CG, 1e-3, True, 9.695e-4, 76, 76, 16342, 738, 568),
        Row(NEWTON_CG, 1e-9, True, 2.272e-11, 128, 128, 27786, 1101, 879),
    ],
}

PROFILE = (
    "In the paper, the two Newton methods are fastest on 95% of the instances "
    "(75% and 20%) and need about 2.5 times less time on half of them; "
    "proximal gradient is never within 5 times the best."
)
