"""`extinction_risk`: the share of replicates in which each population is lost."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._codes import Status
from .._errors import InputError, warn
from .._integrate import as_times
from .._model import as_level
from ._shared import species_of

if TYPE_CHECKING:
    import xarray as xr

_TIMES = 101


def _interval(fewest: np.ndarray, most: np.ndarray, count: int, level: float) -> list[np.ndarray]:
    """Clopper and Pearson's, for a number of losses that lies between two counts."""
    from scipy.special import betaincinv

    low, high = (np.unique(values, return_inverse=True) for values in (fewest, most))
    return [
        np.nan_to_num(betaincinv(low[0], count - low[0] + 1, (1 - level) / 2) * (low[0] > 0))[
            low[1]
        ],
        np.where(high[0] < count, betaincinv(high[0] + 1, count - high[0], (1 + level) / 2), 1)[
            high[1]
        ],
    ]


def _counts_by(times: np.ndarray, events: np.ndarray) -> np.ndarray:
    """How many along the last axis of `events` have come by each time. NaN never comes."""
    rows, slots = events.reshape(-1, events.shape[-1]), len(times) + 1
    places = np.searchsorted(times, rows) + slots * np.arange(len(rows))[:, None]
    counts = np.bincount(places.ravel(), minlength=slots * len(rows))
    return counts.reshape(*events.shape[:-1], slots).cumsum(axis=-1)[..., :-1]


def extinction_risk(result: "xr.Dataset", *, ts: Any = None, level: float = 0.95) -> "xr.Dataset":
    """The share of replicates in which each species or population is lost, with an interval.

    A species is lost when demographic noise takes it to zero, it falls to `extinct_below`, or a
    pulse removes it. A run that stopped early leaves later losses unknown. They are left out of the
    risk, and the interval allows for either outcome.

    Args:
        result: That of `sweep` with `replicates`.
        ts: The times by which to count losses too. By default 101 cover the run.
        level: The coverage of the interval, which is exact for independent replicates.

    Returns:
        A Dataset over the swept names and ``state``, which names the species. ``risk``, ``low``
        and ``high`` are for the whole run. ``risk_by_time``, ``low_by_time`` and ``high_by_time``
        also run along ``time``.

    Example:
        >>> noisy = je.models.competition().with_noise(environmental=0.5)
        >>> runs = je.sweep(noisy, None, 20, replicates=1000, extinct_below=0.01, keep="x_final")
        >>> je.extinction_risk(runs).risk.values.round(1).tolist()
        [0.0, 0.1]
    """
    import xarray as xr

    if not isinstance(result, xr.Dataset) or "replicate" not in result.dims:
        raise InputError(
            "extinction_risk needs the result of jaxeco.sweep(..., replicates=n), of a model "
            "with noise."
        )
    if "t_lost" not in result:
        raise InputError(
            "No species could be lost in this sweep, since environmental noise alone never takes a "
            "density to zero. Sweep with extinct_below=..., or add demographic noise."
        )
    level = as_level(level)
    t1, species = float(result.attrs["t1"]), species_of(result)
    times = np.linspace(0, t1, _TIMES) if ts is None else as_times(ts)
    if times[0] < 0 or times[-1] > t1:
        raise InputError(f"ts must lie between 0 and the end of the runs, {t1:g}.")
    lost = result["t_lost"].sel(state=[own[0] for own in species.values()])
    lost = lost.assign_coords(state=list(species)).transpose(..., "state", "replicate").compute()
    stopped = result["t_end"].fillna(0).where(result["status"] != Status.OK).compute()
    unknown = stopped.where(lost.isnull()).transpose(*lost.dims)
    if failed := int(stopped.notnull().sum()):
        warn(
            f"{failed:,} of {stopped.size:,} runs stopped early. The risk leaves out what they had "
            "not lost by then, and its interval allows for either outcome."
        )
    # Times of loss were rounded as they were stored.
    ends = np.append(times, t1) * (1 + 4 * float(np.finfo(lost.dtype).eps))
    losses, open_ = (_counts_by(ends, events.values) for events in (lost, unknown))
    count = result.sizes["replicate"]
    risk = np.where(open_ < count, losses / np.maximum(count - open_, 1), np.nan)
    low, high = _interval(losses, losses + open_, count, level)
    variables = {}
    for name, values, words in (
        ("risk", risk, ""),
        ("low", low, "least "),
        ("high", high, "greatest "),
    ):
        attrs = {"long_name": f"{words}risk of extinction"}
        variables[name] = lost.dims[:-1], values[..., -1], attrs
        variables[f"{name}_by_time"] = (*lost.dims[:-1], "time"), values[..., :-1], attrs
    coords = {name: one for name, one in lost.coords.items() if "replicate" not in one.dims}
    attrs = result.attrs | {"analysis": "extinction_risk", "replicates": count, "level": level}
    return xr.Dataset(variables, coords | {"time": times}, attrs)
