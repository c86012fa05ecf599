"""Branches, curves and their points as one table."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._model import Model, community_label, provenance

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_BLANKS = {"invader": "", "stable": False, "period": np.nan, "end": ""}


class Rows(NamedTuple):
    """Those of one branch, curve or point."""

    kind: str
    residents: tuple[str, ...]
    values: Mapping[str, Any]
    states: Mapping[str, np.ndarray]
    """Arrays of row × variable, which become columns such as "x.hare"."""
    others: Mapping[str, Any]
    ends: tuple[str, str] = ("", "")


def as_frame(model: Model, names: list[str], parts: Iterable[Rows]) -> "pd.DataFrame":
    import pandas as pd

    own = ["part", "kind", "residents", *_BLANKS]
    labels = {name: f"params.{name}" if name in (*own, "row") else name for name in names}
    frames = []
    for number, part in enumerate(parts):
        community = community_label(part.residents)
        columns = {"part": number, "kind": part.kind, "residents": community}
        columns |= {labels[name]: values for name, values in part.values.items()}
        columns |= _BLANKS | dict(part.others)
        for kind, x in part.states.items():
            columns |= {f"{kind}.{name}": v for name, v in zip(model.variables, x.T, strict=True)}
        frames.append(frame := pd.DataFrame(columns))
        frame.loc[0, "end"], frame.loc[len(frame) - 1, "end"] = part.ends
    table = (
        pd.concat(frames, ignore_index=True)
        if frames
        else pd.DataFrame(columns=[*own, *labels.values()])
    )
    return table.rename_axis("row")


def as_dataset(table: "pd.DataFrame", analysis: str, model: Model) -> "xr.Dataset":
    import xarray as xr

    columns = {name: ("row", np.array(column.tolist())) for name, column in table.items()}
    return xr.Dataset(columns, attrs=provenance(analysis, model))
