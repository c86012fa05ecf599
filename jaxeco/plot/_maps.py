"""Maps of a sweep over one or two swept quantities."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import MaxNLocator

from .._codes import Regime, Status
from .._errors import InputError, unknown_name
from .._model import Community
from .._store import variable
from .._sweep import richness, species_of, survivors
from ._canvas import draw_categories, draw_values, is_geometric, swept_names
from ._style import COLOURS, DARK, GREY, axes, brief, text

_MOST_NAMES = 6
_MOST_SPECIES_BY_NAME, _MOST_MEMBERS = 12, 0.8
_RARER = "#8C7B6B"


def _with_failures(result: xr.Dataset, codes: xr.DataArray, first: int) -> xr.DataArray:
    """`codes`, with `first` for unbounded members and the next two for failed and unfinished."""
    status = result["status"].transpose(*codes.dims).values
    cases = [status == case for case in (Status.OK, Status.UNBOUNDED, Status.NOT_COMPUTED)]
    chosen = np.select(cases, [codes.values.astype(int), first, first + 2], first + 1)
    return codes.copy(data=variable(codes.dims, chosen))


_FAILURE_LABELS = ["unbounded", "failed", "not computed"]
_FAILURE_COLOURS = ["#661100", DARK, "white"]


def _community_label(names: list[str], alive: np.ndarray) -> str:
    living = [name for name, lives in zip(names, alive, strict=True) if lives]
    lost = [name for name in names if name not in living]
    if len(lost) <= _MOST_NAMES < len(living):
        return "all but " + ", ".join(lost) if lost else f"all {len(names)}"
    return brief(str(Community.named(tuple(names), living)))


def survivor_map(
    result: xr.Dataset,
    *,
    x: str | None = None,
    y: str | None = None,
    above: float = 0.0,
    ax: Axes | None = None,
) -> Axes:
    """Which species survive in each member of a sweep, as `jaxeco.survivors` judges.

    Where species take turns at ever lower densities, none has a lasting floor, and the map says
    "heteroclinic". Where a run had not settled it says "too short to tell". `x` and `y` choose the
    swept quantities to draw. Where many species survive in too many ways for a legend, this is
    `richness_map`.

    Args:
        result: What `jaxeco.sweep` returned.
        x, y: The swept names along each axis. By default the first two.
        above: The least peak density that counts as surviving.
        ax: The axes to draw on. By default a new figure's.

    Returns:
        The matplotlib axes.

    Example:
        >>> result = je.sweep(je.models.competition(), None, 200, over={"a12": [0.5, 1.5]})
        >>> ax = je.plot.survivor_map(result)
    """
    species = species_of(result) or {name: [name] for name in result["state"].values.tolist()}
    names = list(species)
    regime = result.get("regime", Regime.EQUILIBRIUM)
    alive = survivors(result.drop_vars("regime", errors="ignore"), above=above)
    each = [alive.sel(state=own).any("state") for own in species.values()]
    alive = xr.concat(each, "state", coords="minimal", compat="override").transpose(..., "state")
    ordinary = (result["status"] == Status.OK) & (regime != Regime.HETEROCLINIC)
    ordinary &= regime != Regime.UNSETTLED
    rows = alive.values[ordinary.transpose(*alive.dims[:-1]).values]
    found, which, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    common = np.argsort(-counts, kind="stable")[: len(COLOURS) - 1]
    if len(names) > _MOST_SPECIES_BY_NAME and counts[common].sum() < _MOST_MEMBERS * counts.sum():
        return richness_map(result, x=x, y=y, above=above, ax=ax)
    shown = sorted(common, key=lambda i: (-found[i].sum(), (~found[i]).tolist()))
    rank = np.full(len(found), len(shown))
    rank[shown] = np.arange(len(shown))
    codes = xr.full_like(ordinary, len(shown) + 1, dtype=int).transpose(*alive.dims[:-1]).compute()
    codes.values[ordinary.transpose(*codes.dims).values] = rank[which.ravel()]
    labels = [_community_label(names, found[i]) for i in shown]
    labels += [f"{len(found) - len(shown)} rarer sets", "heteroclinic", "too short to tell"]
    colours = [*COLOURS[: len(shown)], _RARER, COLOURS[-1], GREY, *_FAILURE_COLOURS]
    codes = codes.where(regime != Regime.UNSETTLED, len(shown) + 2)
    codes, labels = _with_failures(result, codes, len(shown) + 3), labels + _FAILURE_LABELS
    return draw_categories(axes(ax), codes, labels, colours, "Survivors", x, y)


def draw_richness(ax: Axes, counts: xr.DataArray, label: str, x: str | None, y: str | None) -> Axes:
    """Colours over swept quantities, or a histogram of members that have none. NaN is grey."""
    coordinates = (one for one in counts.coords.values() if one.dtype.kind in "fiu")
    if (
        x
        or y
        or any(one.ndim == 1 and one.size > 1 and one.name != "member" for one in coordinates)
    ):
        ax.set_facecolor(GREY)
        drawn = draw_values(ax, counts.drop_vars("member", errors="ignore"), x, y, cmap="viridis")
        ax.figure.colorbar(drawn, ax=ax, label=label, ticks=MaxNLocator(integer=True))
        return ax
    known = counts.values[np.isfinite(counts.values)]
    low, high = known.min(initial=np.inf) if known.size else 0, known.max(initial=0)
    width = np.ceil((high - low + 1) / 40)
    edges = np.arange(low - 0.5, high + width, width).tolist()
    ax.hist(known, edges, color=COLOURS[0], edgecolor="white")
    left_out = f" ({counts.size - known.size:,} left out)" * (known.size < counts.size)
    ax.set(xlabel=label, ylabel=f"members{left_out}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def richness_map(
    result: xr.Dataset,
    *,
    x: str | None = None,
    y: str | None = None,
    above: float = 0.0,
    ax: Axes | None = None,
) -> Axes:
    """How many species survive in each member of a sweep, as `jaxeco.richness` counts them.

    Members that failed are grey. A design with nothing to draw them over, such as one of random
    communities, gives a histogram.

    Args:
        result: What `jaxeco.sweep` returned.
        x, y: The swept names along each axis. By default the first two.
        above: The least peak density that counts as surviving.
        ax: The axes to draw on. By default a new figure's.

    Returns:
        The matplotlib axes.

    Example:
        >>> result = je.sweep(je.models.competition(), None, 200, over={"a12": [0.5, 1.5]})
        >>> ax = je.plot.richness_map(result)
    """
    counts = richness(result, above=above).drop_vars("settled", errors="ignore").compute()
    return draw_richness(axes(ax), counts.where(counts >= 0), "surviving species", x, y)


def regime_map(
    result: xr.Dataset, *, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """The long-run behaviour of each member of a sweep.

    Args:
        result: A sweep that kept ``regime``.
        x, y: The swept names along each axis. By default the first two.
        ax: The axes to draw on. By default a new figure's.

    Returns:
        The matplotlib axes.

    Example:
        >>> result = je.sweep(je.models.competition(), None, 200, over={"a12": [0.5, 1.5]})
        >>> ax = je.plot.regime_map(result)
    """
    if "regime" not in result:
        raise InputError("This result has no 'regime'. Sweep with the default keep, or add it.")
    named = [regime for regime in Regime if regime != Regime.UNBOUNDED]
    labels = [regime.name.lower() for regime in named] + _FAILURE_LABELS
    colours = [GREY, *COLOURS[: len(named) - 1], *_FAILURE_COLOURS]
    codes = _with_failures(result, result["regime"], len(named))
    return draw_categories(axes(ax), codes, labels, colours, "Regime", x, y)


def summary_map(
    result: xr.Dataset,
    name: str,
    *,
    state: str | None = None,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One number of each member, such as ``summary_map(result, "x_mean", state="hare")``.

    It is a line over one swept quantity, and colours over two. Members without a value are grey.
    Replicates are averaged.

    Args:
        result: What `jaxeco.sweep` returned.
        name: The summary, such as "x_mean" or "period".
        state: The variable, for a summary that has one value for each.
        x, y: The swept names along each axis. By default the first two.
        ax: The axes to draw on. By default a new figure's.

    Returns:
        The matplotlib axes.

    Example:
        >>> result = je.sweep(je.models.competition(), None, 200, over={"a12": [0.5, 1.5]})
        >>> ax = je.plot.summary_map(result, "x_mean", state="u1")
    """
    if name not in result.data_vars:
        raise unknown_name("variable", name, map(str, result.data_vars), "summary_map")
    values = result[name]
    label = values.attrs.get("long_name", name)
    if "state" in values.dims:
        states = values["state"].values.tolist()
        if state not in states:
            raise unknown_name("state", state, states, f"summary_map of {name!r} needs state=")
        values, label = values.sel(state=state), f"{label} of {state}"
    if "replicate" in values.dims:
        values, label = values.mean("replicate"), f"{label}, mean of replicates"
    values, ax = values.where(np.isfinite(values)).squeeze(), axes(ax)
    swept = swept_names(values, x, y)
    if len(swept) == 1:
        values = values.sortby(swept[0])
        along = values[swept[0]].values
        ax.plot(along, values.values, ".-", color=COLOURS[0])
        ax.set(
            xlabel=text(swept[0]),
            ylabel=text(label),
            xscale="log" if is_geometric(along) else "linear",
        )
        return ax
    style = {"cmap": "PuOr_r", "norm": CenteredNorm()} if name == "growth" else {"cmap": "viridis"}
    ax.set_facecolor(GREY)
    ax.figure.colorbar(draw_values(ax, values, x, y, **style), ax=ax, label=text(label))
    return ax
