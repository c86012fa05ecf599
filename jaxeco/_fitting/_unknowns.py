"""The numbers to estimate: their names, bounds and the coordinates in which they are sought."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import equinox as eqx
import numpy as np

from .._errors import InputError, unknown_name
from .._model import Model, Target, as_floats, distinct_targets, elements, resolve

Kind = Literal["parameter", "start", "noise"]

DECADE = float(np.log(10))
# Below this share of its guess, a quantity of fixed sign moves linearly, so it can return from 0.
_LINEAR_BELOW = {"parameter": 1e-3, "start": 1e-9, "noise": 1e-12}
_FARTHEST = 1e15


@dataclass(frozen=True)
class Unknown:
    """One number to estimate."""

    name: str
    """Such as "A[0,1]", "x0.hare" or "sigma.hare"."""
    kind: Kind
    guess: float
    low: float
    high: float
    size: float
    """Its rough magnitude, which is positive even where the guess is 0."""
    target: Target | None = None
    experiment: str = ""
    """The only experiment to which it applies, if it is not shared."""
    spread: float = DECADE
    """How far from the guess the starts of the search lie, in its coordinate."""

    @property
    def label(self) -> str:
        return f"{self.name}@{self.experiment}" if self.experiment else self.name

    @property
    def keeps_sign(self) -> bool:
        return self.low >= 0 or self.high <= 0


class Coordinates(eqx.Module):
    """An unknown is ``scale * sinh(u)``: u is a logarithm, except near zero."""

    scale: Any
    lower: Any
    upper: Any

    @classmethod
    def of(cls, unknowns: Sequence[Unknown], may_vanish: np.ndarray) -> "Coordinates":
        scale = np.array(
            [u.size * (_LINEAR_BELOW[u.kind] if u.keeps_sign else 1) for u in unknowns]
        )
        low, high, size = np.transpose([(u.low, u.high, u.size) for u in unknowns])
        # Zero itself would remove a species, or be divided by.
        margin = np.where(may_vanish, 0, 1e-6 * scale)
        low = np.where(low == 0, margin, np.maximum(low, -_FARTHEST * size))
        high = np.where(high == 0, -margin, np.minimum(high, _FARTHEST * size))
        return cls(scale, np.arcsinh(low / scale), np.arcsinh(high / scale))

    def values(self, u: np.ndarray) -> np.ndarray:
        return self.scale * np.sinh(u)

    def slopes(self, u: np.ndarray) -> np.ndarray:
        return self.scale * np.cosh(u)

    def at(self, values: Any) -> np.ndarray:
        """The coordinates of `values`, moved within bounds."""
        return np.clip(np.arcsinh(values / self.scale), self.lower, self.upper)


def bounds_of(target: Target, given: Any) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bound of each element of `target`."""
    what = f"free[{target.key!r}]"
    wanted = "bounds (low, high) with low < high. Each is a number, None or an array of its shape"
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise InputError(f"{what} is {given!r:.60}, but takes {wanted}. Guesses go in the model.")
    ends = []
    for end, unbounded in zip(given, (-np.inf, np.inf), strict=True):
        values = as_floats(unbounded if end is None else end, what)
        target.check_shape(values.shape, "free")
        ends.append(np.broadcast_to(values, target.shape).ravel())
    low, high = ends
    if not (low <= high).all() or not (low < high).any() or np.isinf(low[low == high]).any():
        raise InputError(f"{what} is {given!r:.60}, but takes {wanted}.")
    return low, high


def within(guess: float, low: float, high: float, typical: float) -> tuple[float, float]:
    """A guess that is inside its bounds and off zero if its sign is fixed, and its magnitude."""
    if high <= 0:
        guess, size = within(-guess, -high, -low, typical)
        return -guess, size
    if low < 0:
        guess = float(np.clip(guess, low, high))
        return guess, abs(guess) or min(typical, max(-low, high))
    if not (low <= guess <= high and guess > 0):
        if high < np.inf:
            guess = float(np.sqrt(low * high)) or high / 2
        else:
            guess = max(2 * low, abs(guess) or typical)
    return guess, guess


def free_parameters(
    model: Model, targets: Sequence[Target], bounds: Mapping[str, Any]
) -> tuple[Model, list[Unknown], list[str]]:
    """The model with elements of equal bounds set, the unknowns, and the elements held at 0."""
    unknowns, zeros = [], []
    for target in targets:
        parts = elements(model, target)
        defaults = np.ravel(target.get(model))
        if not np.isfinite(defaults).all():
            raise InputError(f"free: {target.key!r} is infinite. Give the model a finite guess.")
        if bounds.get(target.key) is not None:
            low, high = bounds_of(target, bounds[target.key])
        elif defaults.any():
            low, high = np.where(defaults < 0, -np.inf, 0), np.where(defaults > 0, np.inf, 0)
            zeros += [part.key for part, value in zip(parts, defaults, strict=True) if value == 0]
        else:
            raise InputError(
                f"free: {target.key!r} is 0, so it has no sign to keep. Give the model a guess, or "
                f"give bounds: free={{{target.key!r}: (0, None)}}, or (None, None) for either sign."
            )
        whole = np.abs(Target("", target.leaf, (), ()).get(model))
        typical = float(np.median(whole[whole > 0])) if whole.any() else 1.0
        for part, default, a, b in zip(parts, defaults, low.tolist(), high.tolist(), strict=True):
            if a == b:
                model, _ = part.set(model, None, a)
                continue
            guess, size = within(float(default), a, b, typical)
            # Many interactions of random sign would add up to a blow-up.
            spread = DECADE if a >= 0 or b <= 0 else min(1.5, 3 / whole.size**0.5)
            unknowns.append(Unknown(part.key, "parameter", guess, a, b, size, part, "", spread))
    return model, unknowns, zeros


def select(unknowns: Sequence[Unknown], model: Model, key: str, where: str) -> list[int]:
    """The positions of the unknowns that a label, an array's name, "x0" or "sigma" covers."""
    if exact := [i for i, unknown in enumerate(unknowns) if key in (unknown.label, unknown.name)]:
        return exact
    try:
        names = {element.key for element in elements(model, resolve(model, key))}
    except InputError:
        names = {unknown.name for unknown in unknowns if unknown.name.startswith(f"{key}.")}
    if covered := [i for i, unknown in enumerate(unknowns) if unknown.name in names]:
        return covered
    raise unknown_name("estimate", key, [unknown.label for unknown in unknowns], where)


def penalty_weights(unknowns: Sequence[Unknown], model: Model, given: Any, what: str) -> np.ndarray:
    """Each unknown's weight, from a dict of numbers or arrays by parameter."""
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"{what} must be a dict of weights, such as {{'A': 10}}, not {given!r:.60}."
        )
    weights = np.zeros(len(unknowns))
    for target in distinct_targets(model, list(given or {}), what):
        values = as_floats(given[target.key], f"{what}[{target.key!r}]")  # type: ignore[index]
        target.check_shape(values.shape, what)
        if not (np.isfinite(values) & (values >= 0)).all():
            raise InputError(f"{what}[{target.key!r}] must be finite and not negative.")
        keys = [element.key for element in elements(model, target)]
        by_name = dict(zip(keys, np.broadcast_to(values, target.shape).flat, strict=True))
        for position in select(unknowns, model, target.key, what):
            weights[position] = by_name.get(unknowns[position].name, 0)
    return weights
