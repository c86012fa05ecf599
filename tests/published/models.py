"""Models from outside the catalogue, written as papers write them and not for a solver's sake.

Each names its source. Equations, references and parameter values have not been compared with
print, and many values are ours, so these test jaxeco and reproduce no published result.
`lib` is NumPy or `jax.numpy`, so that SciPy solves the very same function. Each verdict follows
from the mathematics of the model.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxeco import Verdict

YES, NO = Verdict.PERMANENT, Verdict.NOT_PERMANENT


class Case(NamedTuple):
    field: Any
    names: list
    x0: list
    t1: float
    """Long enough to settle."""
    regime: str
    verdict: Any
    """None where persistence is not asked of such a model."""
    inflow: list


CASES = {}


def case(names, x0, t1, regime, verdict, inflow=""):
    def register(field):
        CASES[field.__name__] = Case(field, names.split(), x0, t1, regime, verdict, inflow.split())

    return register


@case("V P", [5, 1], 3000, "CYCLE", YES)
def rosenzweig_1971(t, x, lib, r=1.0, K=20.0, k=1.0, c=0.3, A=0.5, J=1.5):
    """Science 171: 385. Growth with a power below 1, and an Ivlev response."""
    V, P = x
    eaten = k * P * (1 - lib.exp(-c * V))
    return r * V * (1 - (V / K) ** 0.5) - eaten, A * k * P * (np.exp(-c * J) - lib.exp(-c * V))


@case("N P", [5, 1], 3000, "CYCLE", YES)
def tanner_1975(t, x, lib, r=1.0, K=7.0, w=6 / 7, D=1.0, s=0.2, J=0.5):
    """Ecology 56: 855."""
    N, P = x
    return r * N * (1 - N / K) - w * P * N / (D + N), s * P * (1 - J * P / N)


@case("N P", [0.5, 0.2], 1000, "EQUILIBRIUM", YES)
def arditi_ginzburg_1989(t, x, lib, r=1.0, a=0.7, h=1.0, e=0.8, m=0.2):
    """Journal of Theoretical Biology 139: 311."""
    N, P = x
    g = a * N / (P + a * h * N)
    return r * N * (1 - N) - g * P, e * g * P - m * P


@case("N P", [0.5, 0.2], 2000, "EQUILIBRIUM", YES)
def deangelis_1975(t, x, lib, a=2.0, b=1.0, c=1.0, e=0.6, d=0.2):
    """DeAngelis, Goldstein and O'Neill, Ecology 56: 881."""
    N, P = x
    eaten = a * N * P / (1 + b * N + c * P)
    return N * (1 - N) - eaten, e * eaten - d * P


@case("N P", [0.5, 0.2], 2000, "EQUILIBRIUM", YES)
def hassell_varley_1969(t, x, lib, Q=0.8, m=0.4, e=0.5, d=0.3):
    """Nature 223: 1133. Its search rate Q P^-m, in continuous time."""
    N, P = x
    return N * (1 - N) - Q * P**-m * N * P, e * Q * P**-m * N * P - d * P


@case("N P", [0.5, 0.2], 2000, "EQUILIBRIUM", NO)
def crowley_martin_1989(t, x, lib, a=1.0, b=2.0, c=1.0, e=0.5, d=0.2):
    """Journal of the North American Benthological Society 8: 211."""
    N, P = x
    eaten = a * N * P / ((1 + b * N) * (1 + c * P))
    return N * (1 - N) - eaten, e * eaten - d * P


@case("B", [8e5], 400, "EQUILIBRIUM", YES)
def ludwig_1978(t, x, lib, r=1.52, K=3.55e6, beta=1.1e6, alpha=3.55e5):
    """Ludwig, Jones and Holling, Journal of Animal Ecology 47: 315."""
    (B,) = x
    return (r * B * (1 - B / K) - beta * B**2 / (alpha**2 + B**2),)


@case("x y", [3, 1], 3000, "CYCLE", YES)
def bazykin_1998(t, x, lib, alpha=0.3, epsilon=0.02, gamma=1.0, delta=0.02):
    """Nonlinear Dynamics of Interacting Populations."""
    u, v = x
    eaten = u * v / (1 + alpha * u)
    return u - eaten - epsilon * u**2, eaten - gamma * v - delta * v**2


@case("A Z", [2, 1], 4000, "CYCLE", YES, "A")
def scheffer_2000(t, x, lib, r=0.5, K=10.0, g=0.4, hA=0.6, i=0.01, e=0.6, m=0.15, F=0.02, hZ=0.5):
    """Scheffer, Rinaldi and Kuznetsov, Canadian J. of Fisheries and Aquatic Sciences 57: 1208."""
    A, Z = x
    eaten = Z * g * A / (A + hA)
    return r * A * (1 - A / K) - eaten + i * (K - A), e * eaten - m * Z - F * Z**2 / (Z**2 + hZ**2)


@case("P Z", [20, 5], 20000, "EQUILIBRIUM", YES)
def truscott_brindley_1994(t, x, lib, r=0.3, K=108.0, Rm=0.7, alpha=5.7, mu=0.012, gamma=0.05):
    """Bulletin of Mathematical Biology 56: 981."""
    P, Z = x
    eaten = Rm * Z * P**2 / (alpha**2 + P**2)
    return r * P * (1 - P / K) - eaten, gamma * eaten - mu * Z


@case("N P Z", [0.4, 0.1, 0.05], 8000, "CYCLE", YES, "N")
def edwards_brindley_1996(t, x, lib, d=1.5, k=0.05, r=0.15, s=0.04, N0=0.6):
    """Dynamics and Stability of Systems 11: 347."""
    N, P, Z = x
    uptake = N / (0.03 + N) * 0.2 / (0.2 + 0.4 * P) * P
    grazing = 0.6 * P**2 / (0.035**2 + P**2) * Z
    return (
        -uptake + r * P + 0.33 * grazing + 0.5 * d * Z**2 + k * (N0 - N),
        uptake - r * P - grazing - (s + k) * P,
        0.25 * grazing - d * Z**2,
    )


@case("N C R B", [40, 10, 2, 3], 3000, "CYCLE", None, "N B")
def fussmann_2000(t, x, lib, delta=0.95, Ni=80.0, epsilon=0.25, m=0.055, senescence=0.4):
    """Fussmann, Ellner, Shertzer and Hairston, Science 290: 1358. B includes R."""
    N, C, R, B = x
    FC, FB = 3.3 * N / (4.3 + N), 2.25 * C / (15 + C)
    return (
        delta * (Ni - N) - FC * C,
        FC * C - FB * B / epsilon - delta * C,
        FB * R - (delta + m + senescence) * R,
        FB * R - (delta + m) * B,
    )


@case("R N P", [1, 0.3, 0.2], 4000, "EQUILIBRIUM", YES)
def holt_polis_1997(t, x, lib, K=2.0, a=1.0, a2=0.3, alpha=0.5, beta=0.6, m=0.4, m2=0.28):
    """American Naturalist 149: 745."""
    R, N, P = x
    return (
        R * (1 - R / K - a * N - a2 * P),
        N * (a * R - m - alpha * P),
        P * (0.5 * a2 * R + beta * alpha * N - m2),
    )


@case("p1 p2 p3 p4 p5", [0.05] * 5, 6000, "EQUILIBRIUM", YES)
def tilman_1994(t, p, lib, m=0.1):
    """Ecology 75: 2. Each species is to hold a fifth of the sites that its betters leave."""
    c = m / 0.8 ** (2 * np.arange(5) + 1)
    return c * p * (1 - lib.cumsum(p)) - m * p - (lib.cumsum(c * p) - c * p) * p


@case("N1 N2 R1 R2", [1, 1, 5, 5], 3000, "EQUILIBRIUM", YES, "R1 R2")
def tilman_1982(t, x, lib, D=0.25, S=5.0):
    """Resource Competition and Community Structure. Each takes more of what limits it."""
    N, R, K = x[:2], x[2:], np.array([[2.0, 0.8], [0.7, 2.5]])
    growth = lib.min(R / (K + R), axis=1) * N
    return lib.concatenate([growth - D * N, D * (S - R) - growth @ np.array([[2, 1], [1, 2]]) / 3])


@case("S X", [0.1, 3], 500, "EQUILIBRIUM", NO, "S")
def andrews_1968(t, x, lib, mu=1.0, Ks=0.03, Ki=2.0, D=0.4, S0=8.0, Y=0.5):
    """Biotechnology and Bioengineering 10: 707. The substrate inhibits at its supply level."""
    S, X = x
    growth = mu / (1 + Ks / S + S / Ki) * X
    return D * (S0 - S) - growth / Y, growth - D * X


@case("r n p", [100, 1e6, 1e5], 20000, "EQUILIBRIUM", YES, "r")
def levin_1977(t, x, lib, rho=0.2, C=100.0, gamma=1e-10, b=80.0, e=2.5e-6):
    """Levin, Stewart and Chao, American Naturalist 111: 3, without the latent period."""
    r, n, p = x
    growth = 0.7 * r / (40 + r) * n
    infected = gamma * n * p
    return rho * (C - r) - e * growth, growth - rho * n - infected, b * infected - rho * p


@case("H P", [50, 10], 3000, "EQUILIBRIUM", None, "H")
def anderson_may_1978(t, x, lib, a=3.0, b=1.0, alpha=0.5, mu=0.1, birth=6.0, H0=10.0, k=2.0):
    """Journal of Animal Ecology 47: 219. Its dH/dt does not vanish with H."""
    H, P = x
    crowding = alpha * (k + 1) / k * P / H
    return (a - b) * H - alpha * P, P * (birth * H / (H0 + H) - (mu + alpha + b) - crowding)


@case("N M", [3, 3], 500, "EQUILIBRIUM", NO)
def wright_1989(t, x, lib, r=-0.3, c=0.1, b=1.0, a=1.0, Th=1.0):
    """American Naturalist 134: 664. Obligate mutualists."""
    N, M = x
    gain = b * a * M / (1 + a * Th * M), b * a * N / (1 + a * Th * N)
    return N * (r - c * N + gain[0]), M * (r - 1.2 * c * M + gain[1])


@case("w n", [1, 3], 500, "EQUILIBRIUM", NO, "w")
def klausmeier_1999(t, x, lib, a=2.0, m=0.45):
    """Science 284: 1826, without space."""
    w, n = x
    return a - w - w * n**2, w * n**2 - m * n


@case("M C", [0.05, 0.6], 3000, "EQUILIBRIUM", NO)
def mumby_2007(t, x, lib, a=0.1, g=0.3, gamma=0.8, r=1.0, d=0.44):
    """Mumby, Hastings and Edwards, Nature 450: 98."""
    M, C = x
    T = 1 - M - C
    return a * M * C - g * M / (M + T) + gamma * M * T, r * T * C - d * C - a * M * C


@case("F", [0.7], 1000, "EQUILIBRIUM", NO)
def staver_levin_2012(t, x, lib, alpha=0.6, phi0=0.1, phi1=0.9, theta=0.4, s=0.05):
    """American Naturalist 180: 211. Forest and grass."""
    (F,) = x
    G = 1 - F
    return ((alpha * G - phi0 - (phi1 - phi0) / (1 + lib.exp(-(G - theta) / s))) * F,)


@case("x y", [0.3, 0.3], 600, "CYCLE", YES)
def rinaldi_1993(t, x, lib, epsilon=0.2, b=0.55):
    """Rinaldi, Muratori and Kuznetsov, Bulletin of Mathematical Biology 55: 15. Seasons."""
    u, v = x
    r, eaten = 2 * np.pi * (1 + epsilon * lib.sin(2 * np.pi * t)), 4 * np.pi * u / (b + u)
    return u * r * (1 - u) - eaten * v, v * (eaten - 2 * np.pi)


@case("a b", [1, 1], 6000, "EQUILIBRIUM", NO)
def huisman_weissing_1994(t, w, lib, Iin=100.0, loss=0.25):
    """Ecology 75: 507. The species with the lower critical light wins."""
    k, H, p = np.array([0.1, 0.2]), np.array([30.0, 12.0]), np.array([1.0, 0.8])
    shade = k @ w
    return p / k * k * w / shade * lib.log((H + Iin) / (H + Iin * lib.exp(-shade))) - loss * w


@case("N1 N2", [100, 100], 400, "EQUILIBRIUM", YES)
def gilpin_ayala_1973(t, N, lib):
    """Proceedings of the National Academy of Sciences 70: 3590."""
    r, K = np.array([1.496, 4.513]), np.array([1332.0, 791.0])
    theta, alpha = np.array([0.35, 0.12]), np.array([0.713, 0.0869])
    return r * N * (1 - (N / K) ** theta - alpha * N[::-1] / K)


@case("u v w", [8, 5, 0.5], 20000, "IRREGULAR", YES, "w")
def blasius_1999(t, x, lib, b=1.0, c=10.0, a1=0.2, a2=1.0, k1=0.05, least=0.006):
    """Blasius, Huppert and Stone, Nature 399: 354. Here plants have a capacity."""
    u, v, w = x
    eaten = a1 * u * v / (1 + k1 * u)
    return u * (1 - u / 1e4) - eaten, -b * v + eaten - a2 * v * w, -c * (w - least) + a2 * v * w


@case("P", [0.1], 500, "EQUILIBRIUM", None, "P")
def carpenter_1999(t, x, lib, load=0.1, s=0.6, r=1.0, m=1.0, q=8):
    """Carpenter, Ludwig and Brock, Ecological Applications 9: 751."""
    (P,) = x
    return (load - s * P + r * P**q / (m**q + P**q),)


@case("E T", [1, 50], 4000, "EQUILIBRIUM", YES, "E")
def kuznetsov_1994(t, x, lib, sigma=0.1181, rho=1.131, eta=20.19, mu=0.00311, delta=0.3743):
    """Kuznetsov, Makalkin, Taylor and Perelson, Bulletin of Mathematical Biology 56: 295."""
    E, T = x
    return sigma + rho * E * T / (eta + T) - mu * E * T - delta * E, 1.636 * T * (
        1 - 0.002 * T
    ) - E * T


@case("x y v", [1e6, 0, 1], 3000, "EQUILIBRIUM", None, "x y v")
def nowak_bangham_1996(t, state, lib, supply=1e5, d=0.1, beta=2e-7, a=0.5, k=100.0, u=5.0):
    """Science 272: 74. The virus has two stages."""
    x, y, v = state
    return supply - d * x - beta * x * v, beta * x * v - a * y, k * y - u * v
