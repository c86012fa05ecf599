"""The attractors that a design of starts reaches, and the share of starts that each takes."""

from collections.abc import Iterator
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from .._codes import Regime, Status, flag_attributes
from .._config import double_precision
from .._ensemble import Ensemble, Table, take
from .._errors import InputError, warn
from .._integrate import DEFAULT_MAX_STEPS
from .._model import Model, check_model, is_forced
from .._sweep import sweep_quietly
from ._equilibria import as_equilibria, community_label
from ._search import assessed, roots_from

if TYPE_CHECKING:
    import xarray as xr

_CLOSE = 0.02
_MOST_ATTRACTORS = 1000
_NAMELESS = (Regime.UNBOUNDED, Regime.UNSETTLED)


@double_precision
def basins(
    model: Model,
    x0: Any,
    t1: float,
    *,
    over: Any,
    transient: float | None = None,
    rtol: float | None = None,
    solver: Any = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Run every start of a design, and group the runs by where they end.

    Runs share an attractor if they have the same regime and survivors, and their densities agree:
    within 2% for equilibria, in their extremes and period for cycles, and in overlapping ranges for
    irregular runs. The arguments are those of `sweep`, but `over` may only set starts, as in
    ``{"x0.hare": ..., "x0.lynx": ...}``.

    Returns:
        A Dataset. ``basin`` gives each start's position along ``attractor``. Along that, from the
        largest ``share`` down, are ``regime``, ``residents``, ``x_mean``, ``x_min``, ``x_max``,
        ``period`` and ``stable``, which is false for a saddle reached from its separatrix and for
        whatever an absent species can invade. Unbounded runs have an entry, and so have those
        that failed or had not settled, so the shares add up to 1.
    """
    placeholder = np.ones(len(check_model(model).variables))
    for target in Ensemble.of(model, placeholder, over).targets:
        if target.leaf is not None:
            raise InputError(
                f"basins varies starts, but {target.key!r} is a parameter. Set it with "
                f"model.replace(...), and give over keys such as 'x0.{model.variables[0]}'."
            )
    options: dict[str, Any] = {"rtol": rtol, "solver": solver, "max_steps": max_steps}
    options |= {"store": store, "client": client, "progress": progress}
    # Here an unbounded run is an outcome like any other.
    result = sweep_quietly(model, x0, t1, over=over, transient=transient, **options)
    status = result["status"]
    names = "regime", "declining", "x_mean", "x_max", "log10_min", "growth", "period"
    runs = {
        n: result[n].values.reshape(status.size, *result[n].shape[status.ndim :]) for n in names
    }
    groups = sorted(
        _groups(runs), key=lambda g: (runs["regime"][g[0]] == Regime.UNSETTLED, -len(g))
    )
    basin = np.empty(status.size, dtype=np.int32)
    for position, members in enumerate(groups):
        basin[members] = position
    _warn_of_unsettled(runs["regime"], status.values)
    rows = [_described(model, take(runs, members)) for members in groups]
    found = result[["status"]].assign(
        basin=(status.dims, basin.reshape(status.shape), {"long_name": "attractor reached"}),
        share=("attractor", np.bincount(basin) / basin.size),
    )
    found = found.assign(
        {
            name: (("attractor", "state")[: 1 + np.ndim(first)], np.array([r[name] for r in rows]))
            for name, first in rows[0].items()
        },
    )
    found["regime"].attrs.update(flag_attributes(Regime))
    found = found.assign_coords(attractor=np.arange(len(rows)), state=list(model.variables))
    return found.assign_attrs(analysis="basins")


def _alive(runs: Table) -> np.ndarray:
    """Who survives each run. On a heteroclinic cycle, that is whoever is ever common again."""
    alive = ~runs["declining"] & ~np.isin(runs["regime"], _NAMELESS)[:, None]
    present = runs["log10_min"] > -np.inf
    return np.where((runs["regime"] == Regime.HETEROCLINIC)[:, None], present, alive)


def _groups(runs: Table) -> Iterator[np.ndarray]:
    """The members of each attractor."""
    alive, count = _alive(runs), 0
    kinds = np.unique(np.column_stack([runs["regime"], alive]), axis=0, return_inverse=True)[1]
    for kind in np.unique(kinds):
        waiting = np.flatnonzero(kinds.ravel() == kind)
        while waiting.size:
            same = _like_the_first(take(runs, waiting), alive[waiting[0]])
            same[0] = True
            yield waiting[same]
            waiting, count = waiting[~same], count + 1
            if count > _MOST_ATTRACTORS:
                raise InputError(
                    f"The starts end in over {_MOST_ATTRACTORS} different places, as they do on a "
                    "continuum of neutral states, which have no basins. Use jaxeco.sweep."
                )


def _like_the_first(runs: Table, alive: np.ndarray) -> np.ndarray:
    regime = runs["regime"][0]
    mean, high = runs["x_mean"][:, alive], runs["x_max"][:, alive]
    low = 10 ** runs["log10_min"][:, alive]
    if regime == Regime.EQUILIBRIUM:
        return (np.abs(mean - mean[0]) <= _CLOSE * mean[0]).all(axis=1)
    if regime == Regime.CYCLE:
        extremes = np.maximum(np.abs(high - high[0]), np.abs(low - low[0])) <= _CLOSE * high[0]
        return extremes.all(axis=1) & (np.abs(runs["period"] / runs["period"][0] - 1) <= _CLOSE)
    if regime == Regime.IRREGULAR:
        slack = _CLOSE * high[0]
        inside = np.maximum(low[0] - mean, low - mean[0]) <= slack
        return (inside & (np.maximum(mean - high[0], mean[0] - high) <= slack)).all(axis=1)
    return np.ones(len(mean), dtype=bool)


def _described(model: Model, runs: Table) -> dict[str, Any]:
    regime, alive = Regime(runs["regime"][0]), _alive(runs)[0]
    levels = {"x_mean": runs["x_mean"], "x_min": 10 ** runs["log10_min"], "x_max": runs["x_max"]}
    blank = np.nan if regime in _NAMELESS else 0.0
    levels = {name: np.where(alive, np.median(x, axis=0), blank) for name, x in levels.items()}
    resists = (np.median(runs["growth"], axis=0) < 0)[~alive & model.is_species].all()
    stable = bool(resists) and regime not in _NAMELESS
    if regime == Regime.EQUILIBRIUM and not is_forced(model):
        chunk, faces, first = Ensemble.alone(model).chunk(), alive[None], np.zeros(1, dtype=int)
        start = {"member": first, "face": first, "x": levels["x_mean"][None]}
        table = assessed(chunk, faces, roots_from(chunk, faces, start))
        exact = as_equilibria(model, table | {"present": faces[table["face"]]})
        stable = any(one.stable and np.allclose(one.x, start["x"], 5 * _CLOSE, 0) for one in exact)
        if exact and np.allclose(exact[0].x, start["x"], 5 * _CLOSE, 0):
            levels = dict.fromkeys(levels, exact[0].x)
    residents = community_label(compress(model.variables, alive & model.is_species))
    return {
        "regime": np.int8(regime),
        "residents": "" if regime in _NAMELESS else residents,
        "stable": stable,
        "period": np.median(runs["period"]),
        **levels,
    }


def _warn_of_unsettled(regime: np.ndarray, status: np.ndarray) -> None:
    if unsettled := int((regime == Regime.UNSETTLED).sum()):
        failed = int((~np.isin(status, (Status.OK, Status.UNBOUNDED))).sum())
        cause = f" {failed:,} of them failed; see the result's status." if failed else ""
        warn(
            f"{unsettled:,} of {regime.size:,} starts had not settled, so the shares of the "
            f"attractors may be too low. Raise t1.{cause}"
        )
