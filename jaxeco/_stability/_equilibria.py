"""Every equilibrium of one model, and how each moves with the parameters."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._config import double_precision, is_traced
from .._ensemble import Ensemble, Table, take
from .._errors import InputError
from .._integrate import check_species
from .._model import Model, as_count, numeric_leaves, resolve
from ._face import assess, implicit, newton
from ._lotka_volterra import is_lotka_volterra
from ._search import (
    DEFAULT_STARTS,
    MOST_LOTKA_VOLTERRA_SPECIES,
    MOST_SPECIES,
    check_autonomous,
    faces_of,
    search,
    solve_exactly,
)
from ._spectrum import eigenvalues_of, is_degenerate

if TYPE_CHECKING:
    import pandas as pd


def community_label(names: Iterable[str]) -> str:
    """A label such as "x1+y", or "none" for the empty community."""
    return "+".join(names) or "none"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A steady state, with its linearisation."""

    x: Any
    """The density of each variable. That of an absent species is exactly 0."""
    eigenvalues: Any
    """Those of the whole Jacobian, absent species included, by falling real part."""
    invasion_rates: dict[str, Any]
    """The per-capita growth rate of each absent species."""
    variables: tuple[str, ...] = field(metadata={"static": True})
    residents: tuple[str, ...] = field(metadata={"static": True})
    """The species that are present."""
    stable: bool = field(metadata={"static": True})
    """Whether every eigenvalue has a negative real part, so that no species invades either."""
    degenerate: bool = field(metadata={"static": True})
    """Whether a real part is zero within rounding, as on a line of equilibria, at a bifurcation
    or at a centre. Such an equilibrium is never called stable."""

    @double_precision
    def follow(self, model: Model) -> Array:
        """Its densities in `model`, which differs a little in its parameters, or NaN if it is lost.

        This works under `jax.jit`, `jax.vmap`, `jax.grad` and `jax.hessian`.
        """
        if check_autonomous(model, "follow").variables != self.variables:
            raise InputError(
                f"follow needs a model of the variables {', '.join(self.variables)}. "
                "Make it with model.replace(...)."
            )
        return _follow(model, self.x)

    def __repr__(self) -> str:
        kind = "stable" if self.stable else "degenerate" if self.degenerate else "unstable"
        x = np.full(len(self.variables), np.nan) if is_traced(self.x) else self.x
        shown = [
            f"{name}={value:.6g}" for name, value in zip(self.variables, x, strict=True) if value
        ]
        return f"Equilibrium({community_label(self.residents)}: {', '.join([kind, *shown])})"


@eqx.filter_jit
def _follow(model: Model, x: Array) -> Array:
    point = assess(model, x > 0, newton(model, x > 0, x)[0])
    return implicit(model, x > 0, point.x) * jnp.where(point.found & ~point.singular, 1, jnp.nan)


def _equilibrium_table(model: Model, residents: Any, starts: int) -> Table:
    """A row for each equilibrium of a checked model.

    The columns are `present`, which is the mask of the face, and the fields of a `FacePoint`.
    """
    chunk, exact = Ensemble.alone(model).chunk(), is_lotka_volterra(model, varying=())
    faces = faces_of(chunk, residents, MOST_LOTKA_VOLTERRA_SPECIES if exact else MOST_SPECIES)
    check_species(model)
    table = solve_exactly(chunk, faces) if exact else search(chunk, faces, starts)
    table = take(table, np.lexsort((*table["x"].T[::-1], table["face"])))
    return table | {"present": faces[table["face"]]}


def as_equilibria(model: Model, table: Table) -> list[Equilibrium]:
    """The rows of an `_equilibrium_table` as objects."""
    eigenvalues = eigenvalues_of(table["jacobian"])
    degenerate = is_degenerate(table, eigenvalues)
    stable = ~degenerate & (eigenvalues[:, 0].real < 0)
    names, species = model.variables, model.is_species
    masks = (table["present"] & species).tolist(), (~table["present"] & species).tolist()
    columns = table["x"], eigenvalues, table["rates"].tolist(), *masks
    return [
        Equilibrium(
            x,
            values,
            dict(compress(zip(names, rates, strict=True), absent)),
            names,
            tuple(compress(names, present)),
            *flags,
        )
        for x, values, rates, present, absent, *flags in zip(
            *columns, stable.tolist(), degenerate.tolist(), strict=True
        )
    ]


@double_precision
def equilibria(
    model: Model, *, residents: Any = None, starts: int = DEFAULT_STARTS
) -> list[Equilibrium]:
    """Every non-negative equilibrium, stable or not, from the smallest community to the largest.

    A Lotka-Volterra model, however it is written, is solved exactly. Any other is searched by
    Newton's method from many starts on each face, which can miss an equilibrium. One point stands
    for a line of equilibria, and is marked degenerate. The densities, eigenvalues and invasion
    rates can be differentiated with respect to the parameters; under `jax.jit`, use
    `Equilibrium.follow`.

    Args:
        model: A model without forcing or pulses. Unless `residents` is given it can have up to 16
            species if it is Lotka-Volterra, and up to 10 otherwise.
        residents: The names of the species present, to examine that community alone, or a list
            of such lists.
        starts: The starts on each face in each of three rounds. More miss less.
    """
    starts = as_count(starts, "starts")
    fixed = check_autonomous(model, "equilibria")
    if is_traced(model):
        fixed = jax.tree.map(lambda v: jax.lax.stop_gradient(v) if is_traced(v) else v, model)
    if is_traced(fixed):
        raise InputError(
            "The number of equilibria depends on the parameters, so equilibria cannot run under "
            "jit or vmap. Call it outside and use equilibrium.follow(model) inside, or use "
            "jaxeco.stability_map."
        )
    found = as_equilibria(model, _equilibrium_table(fixed, residents, starts))
    return [_with_derivatives(model, one) for one in found] if is_traced(model) else found


@eqx.filter_jit
def _linearised(model: Model, x: Array) -> tuple[Array, Array, Array]:
    point = assess(model, x > 0, implicit(model, x > 0, x))
    values = jnp.linalg.eigvals(point.jacobian)
    return point.x, values[jnp.lexsort((-values.imag, -values.real))], point.rates


def _with_derivatives(model: Model, equilibrium: Equilibrium) -> Equilibrium:
    x, eigenvalues, rates = _linearised(model, equilibrium.x)
    invasion = {name: rates[model.variables.index(name)] for name in equilibrium.invasion_rates}
    return dataclasses.replace(equilibrium, x=x, eigenvalues=eigenvalues, invasion_rates=invasion)


@eqx.filter_jit
def _derivatives(model: Model, x: Array, targets: tuple[Any, ...]) -> tuple[Any, ...]:
    def moved(values: list[Array]) -> Array:
        changed = model
        for target, value in zip(targets, values, strict=True):
            changed, _ = target.set(changed, None, value)
        return implicit(changed, x > 0, x)

    return assess(model, x > 0, x), jax.jacrev(moved)([target.get(model) for target in targets])


@double_precision
def equilibrium_sensitivities(
    model: Model,
    equilibrium: Equilibrium,
    *,
    parameters: Sequence[str] | None = None,
    relative: bool = False,
) -> "pd.DataFrame":
    """How an equilibrium moves with each parameter: ∂x/∂p = -J⁻¹ ∂f/∂p on its face.

    Args:
        model: The model that has this equilibrium.
        equilibrium: One of ``equilibria(model)``.
        parameters: Names such as "delta", "A" or "A[0,1]". The default is all of them.
        relative: Give elasticities, (p/x) ∂x/∂p. That of an absent species is NaN.

    Returns:
        A row for each variable and a column for each element of the parameters.
    """
    import pandas as pd

    check_autonomous(model, "equilibrium_sensitivities")
    if not isinstance(equilibrium, Equilibrium) or equilibrium.variables != model.variables:
        raise InputError(
            f"equilibrium must be one of jaxeco.equilibria(model), not {equilibrium!r:.80}."
        )
    if parameters is None:
        parameters = list(numeric_leaves(model.params))
    keys = [parameters] if isinstance(parameters, str) else parameters
    targets = tuple(resolve(model, key, "parameters", starts=False) for key in keys)
    for position, target in enumerate(targets):
        if any(target.overlaps(other) for other in targets[:position]):
            raise InputError(f"parameters lists {target.key!r}, or a part of it, twice. Keep one.")
    point, derivatives = _derivatives(model, equilibrium.x, targets)
    if not point.found:
        raise InputError(
            f"{equilibrium!r} is not an equilibrium at this model's parameters. "
            "Take it from jaxeco.equilibria(model)."
        )
    if point.singular:
        raise InputError(
            f"{equilibrium!r} is at a fold or on a line of equilibria, where it has no derivative. "
            "Change a parameter a little."
        )
    x, columns = np.where(equilibrium.x > 0, equilibrium.x, np.nan), {}
    for target, slopes in zip(targets, map(np.asarray, derivatives), strict=True):
        slopes = np.where(np.abs(slopes) < 1e-70, 0, slopes)  # from the floor under absent species
        for index in np.ndindex(target.shape):
            whole = ",".join(map(str, target.index + index))
            name = f"{target.key.partition('[')[0]}[{whole}]" if index else target.key
            factor = np.asarray(target.get(model))[index] / x if relative else 1
            columns[name] = slopes[:, *index] * factor + 0.0
    return pd.DataFrame(columns, index=pd.Index(model.variables, name="state"))
