"""One community through diffrax: log coordinates, solvers, pulses and running summaries."""

from ._settings import DEFAULT_MAX_STEPS, Settings, checked_settings
from ._settling import STAGES, settle
from ._solve import Solution, as_times, solve
from ._summarise import SUMMARIES, summarise, summarise_once
from ._system import block_size, cancels
from ._trajectory import Trajectory, needs_stiff_solver, trajectory

__all__ = [
    "DEFAULT_MAX_STEPS",
    "STAGES",
    "SUMMARIES",
    "Settings",
    "Solution",
    "Trajectory",
    "as_times",
    "block_size",
    "cancels",
    "checked_settings",
    "needs_stiff_solver",
    "settle",
    "solve",
    "summarise",
    "summarise_once",
    "trajectory",
]
