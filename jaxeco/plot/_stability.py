"""Maps of stable communities, and of basins of attraction."""

from itertools import compress
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._codes import Regime
from .._errors import InputError
from .._model import Community
from .._sweep import species_of
from ._canvas import draw_categories
from ._maps import draw_richness
from ._style import COLOURS, DARK, GREY, axes, brief

_MOST_LISTED = 3


def _require(result: Any, variable: str, maker: str) -> None:
    if not isinstance(result, xr.Dataset) or variable not in result:
        raise InputError(f"This plot needs the Dataset that jaxeco.{maker} returns.")


def _outcome(communities: list[str], counts: np.ndarray) -> str:
    if counts.sum() > _MOST_LISTED:
        return f"{counts.sum()} stable states"
    names = ["no species" if name == "none" else name for name in communities]
    named = [
        name if n == 1 else f"{name} ({n} states)" for name, n in zip(names, counts, strict=True)
    ]
    return " or ".join(compress(named, counts))


def stability_map(
    result: xr.Dataset, *, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """Which community is stable in each member of `jaxeco.stability_map`'s result.

    Where several equilibria are stable, the label joins them with "or". Where none is, the map is
    grey, or white if a degenerate one might be. `x` and `y` choose the swept quantities to draw.
    A map of stable states alone is drawn by their number of species.

    Args:
        result: What `jaxeco.stability_map` returned.
        x, y: The swept names along each axis. By default the first two.
        ax: The axes to draw on. By default a new figure's.

    Returns:
        The matplotlib axes.

    Example:
        >>> result = je.stability_map(je.models.competition(), over={"a12": [0.5, 1.5]})
        >>> ax = je.plot.stability_map(result)
    """
    _require(result, "n_stable", "stability_map")
    if "richness" in result:
        counts = result["richness"].where(result["n_stable"] > 0)
        return draw_richness(axes(ax), counts, "species in the most stable equilibrium", x, y)
    if "community" not in result.dims:
        result = result.expand_dims("community")
    result = result.transpose(..., "community")
    counts, communities = result["n_stable"], result["community"].values.tolist()
    rows = counts.values.reshape(-1, len(communities))
    found, which = np.unique(rows, axis=0, return_inverse=True)
    outcomes = np.array([_outcome(communities, row.clip(0)) for row in found])
    # The richest come first, as in `survivor_map`, so that the same communities get like colours.
    species = tuple(species_of(result))
    sizes = np.array([len(Community.labelled(species, label)) for label in communities])
    order = np.lexsort((-np.arange(len(found)), -(found @ sizes), found.sum(axis=1)))
    cells = outcomes[which.ravel()]
    areas = dict(zip(*np.unique(cells[cells != ""], return_counts=True), strict=True))
    common = sorted(areas, key=lambda label: -areas[label])[: len(COLOURS)]
    shown = [label for label in dict.fromkeys(outcomes[order]) if label in common]
    codes = np.array([shown.index(label) if label in shown else len(shown) for label in outcomes])
    codes = codes[which.ravel()]
    leading = np.nan_to_num(result["leading_real"].values, nan=np.inf)
    scale = np.abs(np.where(leading < np.inf, leading, 0)).max(axis=-1, keepdims=True)
    neutral = (result["degenerate"].values & (leading <= 1e-7 * scale)).any(axis=-1).ravel()
    codes[cells == ""] = len(shown) + 1 + neutral[cells == ""]
    codes[rows[:, 0] < 0] = len(shown) + 3
    labels = [*shown, "other", "no stable equilibrium", "degenerate", "not computed"]
    colours = [*COLOURS[: len(shown)], DARK, GREY, "white", "black"]
    grid = counts.isel(community=0, drop=True)
    grid = grid.copy(data=codes.reshape(grid.shape))
    return draw_categories(axes(ax), grid, labels, colours, "Stable", x, y)


def _attractor_label(attractor: xr.Dataset, shares_name: bool) -> str:
    regime, residents = Regime(int(attractor["regime"])), attractor["residents"].item()
    label = regime.name.lower()
    if residents:
        label = f"{'no species' if residents == 'none' else brief(residents)}, {label}"
        label += "" if attractor["stable"] else ", not stable"
    if shares_name:
        means = attractor["x_mean"].values
        label += f" ({', '.join(f'{mean:.3g}' for mean in means[means > 0][:3])})"
    return f"{label}: {100 * float(attractor['share']):.3g}%"


def basin_map(
    result: xr.Dataset, *, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """The attractor that each start reaches, from `jaxeco.basins`, with its share of all starts.

    Attractors with the same residents and regime are told apart by their mean densities.

    Args:
        result: What `jaxeco.basins` returned.
        x, y: The swept names along each axis. By default the first two.
        ax: The axes to draw on. By default a new figure's.

    Returns:
        The matplotlib axes.

    Example:
        >>> rivals, starts = je.models.competition(a12=1.5, a21=1.5, rho=1), [0.1, 0.2, 0.4, 0.8]
        >>> ax = je.plot.basin_map(je.basins(rivals, [1, 0.3], 200, over={"x0.u1": starts}))
    """
    _require(result, "basin", "basins")
    regimes = result["regime"].values
    kinds = list(zip(regimes.tolist(), result["residents"].values.tolist(), strict=True))
    shown = [k for k in range(len(kinds)) if k < len(COLOURS) or regimes[k] == Regime.UNSETTLED]
    labels = [_attractor_label(result.isel(attractor=k), kinds.count(kinds[k]) > 1) for k in shown]
    colours = [GREY if regimes[k] == Regime.UNSETTLED else COLOURS[k] for k in shown]
    rank = np.full(len(kinds), len(shown))
    rank[shown] = np.arange(len(shown))
    codes = result["basin"].copy(data=rank[result["basin"].values])
    labels.append(f"{len(kinds) - len(shown)} others")
    return draw_categories(axes(ax), codes, labels, [*colours, DARK], "Attractor", x, y)
