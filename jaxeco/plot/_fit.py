"""Data, the fitted course with its band, and residuals."""

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._errors import InputError
from ._style import DARK, legend_beside, line_style, text

if TYPE_CHECKING:
    import pandas as pd

    from .._fitting import Fit

_POINTS = 400
_MOST_EXPERIMENTS = 6
_MARKERS = "osD^vP"


def fit(
    result: "Fit",
    *,
    experiment: str | None = None,
    level: float = 0.95,
    log: bool | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Draw the observations, the fit and its confidence band, with the residuals beneath.

    An observation below the detection limit is an open triangle at the limit.

    Args:
        result: What `jaxeco.fit` returned.
        experiment: The one to draw. By default all are drawn, side by side.
        level: The confidence level of the band, which is that of the mean, not of new data.
        log: Whether densities are on a logarithmic axis. By default they are if the noise is
            lognormal, or if the series differ a hundredfold.
        ax: One Axes, which is split, or a pair for the fit and the residuals.

    Returns:
        The axes of the fit and of the residuals. For several experiments each is a row.

    Example:
        >>> counts = pd.DataFrame({"x1": [2, 5, 11, 24, 45, 68, 85, 93]}).rename_axis("day")
        >>> guess = je.models.lotka_volterra([0.5], [[-0.02]])
        >>> result = je.fit(guess, counts, free=["r", "A"])
        >>> axes = je.plot.fit(result)
    """
    if not hasattr(result, "residuals"):
        raise InputError(f"plot.fit draws the result of jaxeco.fit, not {result!r:.80}.")
    names: list[Any] = [experiment] if experiment is not None else [*result.experiments] or [None]
    if len(names) > (_MOST_EXPERIMENTS if ax is None else 1):
        raise InputError(f"Choose one of the {len(names)} experiments: experiment={names[0]!r}.")
    result.model_for(names[0])  # an unknown name is refused before a figure opens
    records = result.residuals
    if log is None:
        peaks = records.groupby("series")["observed"].max()
        unlike = 0 < 100 * peaks.min() < peaks.max()
        log = unlike or set(result.noise.values()) == {"lognormal"}
    grid = _axes(ax, len(names))
    for name, (top, bottom) in zip(names, grid.T, strict=True):
        own = records if name is None else records[records["experiment"] == str(name)]
        times = np.linspace(own["time"].min(), own["time"].max(), _POINTS)
        band = result.band(times, level=level, experiment=name)
        for position, series in enumerate(band["mean"]):
            if len(rows := own[own["series"] == series]):
                _draw_series(top, bottom, band, rows, position)
        top.set(title=text(name or ""), yscale="log" if log else "linear")
        top.tick_params(labelbottom=False)
        bottom.axhline(0, color=DARK, linewidth=0.6, zorder=0)
        bottom.set_xlabel("time")
    _limit_to_data(grid[0, 0], records, log)
    grid[0, 0].set_ylabel("observed and fitted")
    grid[1, 0].set_ylabel("residual (SD)")
    handles = {
        line.get_label(): line for top in grid[0] for line in top.get_legend_handles_labels()[0]
    }
    title = f"with {100 * level:.4g}% bands"
    legend_beside(grid[0, -1], handles=list(handles.values()), title=title, alignment="left")
    return grid if len(names) > 1 else grid[:, 0]


def _axes(ax: Any, columns: int) -> np.ndarray:
    if ax is None:
        return plt.subplots(
            2,
            columns,
            figsize=(3.6 + 3.2 * columns, 4.8),
            height_ratios=(3, 1),
            sharex="col",
            sharey="row",
            squeeze=False,
            layout="constrained",
        )[1]
    if isinstance(ax, Axes) and (cell := ax.get_subplotspec()) is not None:
        parts = cell.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.05)
        ax.set_subplotspec(parts[0])
        ax = ax, ax.figure.add_subplot(parts[1], sharex=ax)
    if np.size(ax) != 2:
        raise InputError("ax must be one Axes of a grid, or two: for the fit and the residuals.")
    return np.reshape(ax, (2, 1))


def _draw_series(
    top: Axes, bottom: Axes, band: "pd.DataFrame", rows: "pd.DataFrame", position: int
) -> None:
    series, style = rows["series"].iloc[0], line_style(position)
    colour, below = style["color"], rows["observed"] < rows["limit"]
    dots = {"color": colour, "s": 14, "linewidths": 0, "marker": _MARKERS[position % len(_MARKERS)]}
    low, high = band["low"][series], band["high"][series]
    top.fill_between(band.index, low, high, color=colour, alpha=0.2, linewidth=0)
    top.plot(band.index, band["mean"][series], label=text(series), **style)
    top.scatter(rows["time"][~below], rows["observed"][~below], zorder=3, **dots)
    if below.any():
        hollow: dict[str, Any] = {"facecolors": "none", "edgecolors": colour, "marker": "v"}
        top.scatter(rows["time"][below], rows["limit"][below], s=22, zorder=3, **hollow)
    bottom.scatter(rows["time"], rows["residual"], **dots)


def _limit_to_data(ax: Axes, records: "pd.DataFrame", log: bool) -> None:
    """Keep a wide band, or a deep trough, from squeezing the observations into a line."""
    shown = np.fmax(records["observed"], records["limit"])
    bottom, top = ax.get_ylim()
    if log and (shown > 0).any():
        ax.set_ylim(max(bottom, shown[shown > 0].min() / 10), min(top, shown.max() * 10))
    elif span := np.ptp(shown):
        ax.set_ylim(max(bottom, shown.min() - span), min(top, shown.max() + span))
