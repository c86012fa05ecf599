"""Who coexists, with the evidence: invasion rates, invasion graphs and permanence."""

from ._floor import Floor, persistence_floor
from ._map import persistence_map, persistence_threshold
from ._permanence import Permanence, permanence
from ._rates import invasion_rates
from ._removals import removals

__all__ = [
    "Floor",
    "Permanence",
    "invasion_rates",
    "permanence",
    "persistence_floor",
    "persistence_map",
    "persistence_threshold",
    "removals",
]
