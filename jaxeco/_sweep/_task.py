"""The task of a sweep: the runs of a chunk of members, and the layout of their results."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array

from .._codes import Regime, SolverKind, Status
from .._ensemble import (
    Chunk,
    Ensemble,
    Field,
    Layout,
    Member,
    Table,
    overwrite,
    take,
    with_stiff_rerun,
)
from .._integrate import (
    SUMMARIES,
    Chance,
    Settings,
    can_lose,
    settle,
    stages,
    step_after_pilot,
    summarise,
)
from .._model import Design, Model, provenance, triggers_of
from .._states import as_positive, attract

ON_REQUEST = "x_min", "richness"
"""Summaries that a sweep keeps only if they are named."""
_TO_JUDGE = "x_final", "declining", "period"
_PILOTS = 32


def _member(
    member: Member,
    settings: Settings,
    keep: tuple[str, ...],
    transient: Array,
    t1: Array,
    ts: Array | None,
) -> dict[str, Array]:
    if settings.chance:
        settings = settings.with_chance(replace(settings.chance, place=member.extra["place"]))
    return summarise(member.model, member.x0, transient, t1, settings, keep, ts=ts)


def _settling_member(
    member: Member,
    settings: Settings,
    keep: tuple[str, ...],
    transient: Array,
    t1: Array,
    may_stop: Array,
    legs: Array | None,
) -> dict[str, Array]:
    state = member.extra.get("state")
    return settle(member.model, member.x0, transient, t1, settings, keep, may_stop, state, legs)


@dataclass(frozen=True)
class SweepTask:
    """What to compute for each member."""

    settings: Settings
    keep: tuple[str, ...]
    transient: np.float64
    t1: np.float64
    ts: np.ndarray | None
    until_settled: bool
    dtype: np.dtype[Any]
    replicates: int | None = None
    """The length of the design's last axis, if that is of replicates."""
    common_noise: bool = False

    def piloted(self, ensemble: Ensemble, chance: Chance) -> "SweepTask":
        """With noise, and with a step that suits most of a sample if `chance` has none."""
        if chance.step is None:
            count, t1 = self.replicates or 1, self.t1
            sample = replace(
                ensemble, design=Design(ensemble.design.axes[: -1 if self.replicates else None])
            )
            # Its stops all fall on its grid, so the step does not depend on what is kept.
            pilot = replace(
                self,
                settings=self.settings.with_chance(Chance.of_pilot(t1)),
                transient=t1 / 2,
                ts=None if self.ts is None else np.full_like(self.ts, t1),
                common_noise=True,
            )(ensemble.chunk(count * sample.sample(_PILOTS).index))
            steps = step_after_pilot(t1, pilot["steps"], pilot["status"])
            chance = chance.with_step(np.quantile(steps, 0.25, method="lower"))
        return replace(self, settings=self.settings.with_chance(chance))

    def _places(self, chunk: Chunk) -> Table:
        if not self.settings.chance:
            return {}
        member, replicate = np.divmod(chunk.index, self.replicates or 1)
        return {"place": np.c_[member * (not self.common_noise), replicate].astype(np.uint32)}

    def __call__(self, chunk: Chunk) -> Table:
        # A block takes as long as its slowest member, so like members go together.
        order = chunk.ensemble.design.neighbourly_order(chunk.index)
        results = with_stiff_rerun(
            lambda some, chosen: self._solved(chunk[order[some]], chosen), len(chunk), self.settings
        )
        return take(results, np.argsort(order))

    def _solved(self, chunk: Chunk, settings: Settings) -> Table:
        if not self.until_settled:
            shared = settings, self.keep, self.transient, self.t1, self.ts
            return chunk.map(
                _member, *shared, per_member=self._places(chunk), x64=self.dtype.itemsize == 8
            )
        results = self._in_stages(chunk, settings, may_stop=True)
        stopped = np.flatnonzero((results["status"] == Status.OK) & results["stopped"])
        ends = take(results, stopped)
        x = as_positive(chunk.model, np.where(ends["declining"], 0, ends["x_final"]).astype(float))
        t, period = (ends[name].astype(float) for name in ("t_end", "period"))
        doubtful = stopped[~attract(chunk[stopped], x, t, period, settings)]
        if doubtful.size:
            overwrite(results, doubtful, self._in_stages(chunk[doubtful], settings, may_stop=False))
        return results

    def _in_stages(self, chunk: Chunk, settings: Settings, may_stop: bool) -> Table:
        keep = tuple(name for name in (*SUMMARIES, *ON_REQUEST) if name in (*self.keep, *_TO_JUDGE))
        shared = settings, keep, self.transient, self.t1, np.bool_(may_stop)
        options: dict[str, Any] = {"x64": self.dtype.itemsize == 8}
        results: Table = {}
        going, state = np.arange(len(chunk)), chunk.map(_settling_member, *shared, None, **options)
        for legs in stages():
            after = chunk[going].map(_settling_member, *shared, legs, per_member=state, **options)
            order = np.flatnonzero(after["going"])
            order = order[np.argsort(after["work"][order])]
            state = {"state": after.pop("state").take(order, 0)}
            if results:
                ended = np.flatnonzero(~after["going"])
                overwrite(results, going[ended], take(after, ended))
            else:  # the first stage has every member
                results = after
            if not (going := going[order]).size:
                break
        return results

    def layout(self, model: Model, x0: Any) -> Layout:
        def by_state(long_name: str, slack: float = 0.0) -> Field:
            return Field(long_name, ("state",), self.dtype, slack=slack)

        by_end = np.inf if self.until_settled else 1  # these go by when a run happened to stop
        summaries = {
            "x_final": by_state("final density"),
            "x_mean": by_state("mean density"),
            "x_max": by_state("greatest density"),
            "richness": Field("number of surviving species", (), np.int32, -1),
            "x_min": by_state("least value"),
            "log10_min": by_state("log10 of least density", 0.01 * by_end),
            "growth": by_state("mean per-capita growth rate", 1e-4 * by_end),
            "declining": Field("absent or on the way to zero", ("state",), bool, False),
            "regime": Field.of_codes("long-run behaviour", Regime.UNSETTLED),
            "period": Field("period of the cycle", (), self.dtype),
        }
        fields = {name: summaries[name] for name in self.keep}
        coords: dict[str, Any] = {"state": model.variables}
        if self.ts is not None:
            fields["x"], coords["time"] = Field("density", ("time", "state"), self.dtype), self.ts
        if can_lose(model, self.settings):
            fields["t_lost"] = by_state("time of loss")
        if triggers := triggers_of(model):
            coords["trigger"] = [trigger.label for trigger in triggers]
            fields["n_triggered"] = Field("number of pulses", ("trigger",), np.int32, -1)
            fields["t_between"] = Field("time between the last two", ("trigger",), self.dtype)
        fields["t_end"] = Field("time reached", (), self.dtype, slack=np.inf)
        fields["status"] = Field.of_codes("how the run ended", Status.NOT_COMPUTED)
        fields["solver"] = Field.of_codes("solver used", SolverKind.NONE, np.inf)
        attrs = provenance(
            "sweep",
            model,
            x0,
            t1=float(self.t1),
            transient=float(self.transient),
            **self.settings.attributes(),
            until_settled=int(self.until_settled),
            common_noise=int(self.common_noise) if model.noise else None,
            precision=self.dtype.name,
        )
        return Layout(fields, coords, attrs)
