"""Dense output as a polynomial in the fraction of the step."""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp

from .._linalg import horner


class PolynomialInterpolation(diffrax.AbstractLocalInterpolation):
    """y(t) = Σ coefficients[k] θ^k, where θ runs from 0 at t0 to 1 at t1."""

    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    coefficients: tuple[Any, ...]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        theta = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return jax.tree.map(lambda *c: horner(c, theta.astype(c[0].dtype)), *self.coefficients)


class FifthOrderSolver(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = PolynomialInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)
