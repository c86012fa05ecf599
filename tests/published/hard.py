"""Models that several tests of hard cases share."""

import jax.numpy as jnp
import numpy as np

import jaxeco as je

HALF_SATURATION = np.array(
    [
        [0.39, 0.34, 0.30, 0.24, 0.23],
        [0.22, 0.39, 0.34, 0.30, 0.27],
        [0.27, 0.22, 0.39, 0.34, 0.30],
        [0.30, 0.24, 0.22, 0.39, 0.34],
        [0.34, 0.30, 0.22, 0.20, 0.39],
    ]
)
CONTENT = 0.01 * np.array(
    [[4, 4, 7, 4, 4], [8, 8, 8, 10, 8], [10, 10, 10, 10, 14], [5, 3, 3, 3, 3], [7, 9, 7, 7, 7]]
)
SUPPLY = np.array([6.0, 10, 14, 4, 9])
_SPECIES, _RESOURCES = ([f"{letter}{i}" for i in range(1, 6)] for letter in "NR")


@je.model(*_SPECIES, *_RESOURCES, inflow=_RESOURCES, x0=[0.11, 0.12, 0.13, 0.14, 0.15, *SUPPLY])
def plankton(t, x, *, D=0.25):
    """Five species on five essential resources (Huisman and Weissing 1999)."""
    N, R = x[:5], x[5:]
    growth = jnp.min(R[:, None] / (HALF_SATURATION + R[:, None]), axis=0)
    return jnp.concatenate([N * (growth - D), D * (SUPPLY - R) - CONTENT @ (growth * N)])


@je.model("R", "C", "P", x0=[0.55, 0.35, 0.8])
def food_chain(t, x, *, K=0.99):
    """McCann and Yodzis (1994). Its cycle doubles at K = 0.8974, and chaos ends near 0.99976."""
    R, C, P = x
    f, g = 2.009 * R / (R + 0.16129), 2.876 * C / (C + 0.5)
    return R * (1 - R / K) - 0.4 * C * f, 0.4 * C * (f - 1) - 0.08 * P * g, 0.08 * P * (g - 1)
