"""How observations scatter about the model: likelihoods, residuals and simulated data."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr

FAMILIES = ("normal", "lognormal", "poisson", "negative_binomial")
NORMAL, LOGNORMAL, POISSON, NEGATIVE_BINOMIAL = range(4)
TINY = 1e-150
"""Added to a mean before its logarithm is taken."""


class Noise(eqx.Module):
    """The distribution of each observation. Its link is the mean, or the mean's logarithm."""

    family: Any
    limit: Any
    """Values below this are only known to be below it. It is -inf where there is no limit."""
    slot: Any
    """The position of its sigma among the unknowns, or -1."""
    known: Any
    """Its sigma where that is not estimated."""
    has_counts: bool = eqx.field(static=True)
    has_dispersion: bool = eqx.field(static=True)
    has_limits: bool = eqx.field(static=True)

    @classmethod
    def of(cls, family: Any, limit: Any, slot: Any, known: Any) -> "Noise":
        counts, dispersed = (family >= POISSON).any(), (family == NEGATIVE_BINOMIAL).any()
        limited = np.isfinite(limit).any()
        return cls(family, limit, slot, known, bool(counts), bool(dispersed), bool(limited))

    def sigma(self, values: Any) -> Any:
        """Each observation's sigma, given the values of all unknowns."""
        return (self.slot >= 0) * values[self.slot] + (self.slot < 0) * self.known

    def link(self, mean: Array) -> tuple[Array, Array]:
        """The link of each mean, and its derivative."""
        plain = self.family == NORMAL
        shifted = mean + TINY
        return jnp.where(plain, mean, jnp.log(shifted)), jnp.where(plain, 1, 1 / shifted)

    def surprise(self, y: Array, link: Array, log_sigma: Array) -> Array:
        """The negative logarithm of each observation's density or probability."""
        below, logged = y < self.limit, self.family == LOGNORMAL
        seen = jnp.maximum(y, self.limit)
        log_y = jnp.log(jnp.where(logged, seen, 1))
        z = (jnp.where(logged, log_y, seen) - link) * jnp.exp(-log_sigma)
        result = z**2 / 2 + log_sigma + np.log(2 * np.pi) / 2 + log_y
        if self.has_limits:
            result = jnp.where(below, -log_ndtr(jnp.where(below, z, 0)), result)
        if not self.has_counts:
            return result
        counted = self.family >= POISSON
        y, link = jnp.where(counted, y, 0), jnp.where(counted, link, 0)
        counts = jnp.exp(link) - y * link
        if self.has_dispersion:
            log_size = jnp.where(counted, -2 * log_sigma, 0)
            size, odds = jnp.exp(log_size), link - log_size
            spread = (size + y) * jnp.logaddexp(0, odds) - y * odds
            spread += gammaln(size) - gammaln(size + y)
            counts = jnp.where(self.family == NEGATIVE_BINOMIAL, spread, counts)
        return jnp.where(counted, counts + gammaln(y + 1), result)

    def residuals(self, y: np.ndarray, mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Deviations in standard deviations (Pearson's, for counts). NaN below a limit."""
        with np.errstate(all="ignore"):
            by_family = [
                (y - mean) / sigma,
                np.log(y / mean) / sigma,
                (y - mean) / np.sqrt(mean + TINY),
                (y - mean) / np.sqrt(mean + (sigma * mean) ** 2 + TINY),
            ]
        return np.where(y < self.limit, np.nan, np.choose(self.family, by_family))

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """New observations about `mean`."""
        error = sigma * rng.standard_normal(mean.size)
        y = np.where(self.family == NORMAL, mean + error, mean + TINY)
        logged, dispersed = self.family == LOGNORMAL, self.family == NEGATIVE_BINOMIAL
        y[logged] *= np.exp(error[logged])
        y[dispersed] *= rng.gamma(sigma[dispersed] ** -2, sigma[dispersed] ** 2)
        y[self.family >= POISSON] = rng.poisson(y[self.family >= POISSON])
        return y
