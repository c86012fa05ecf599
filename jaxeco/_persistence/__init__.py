"""Who coexists, with the evidence: invasion rates, invasion graphs and permanence."""

from ._floor import Floor, persistence_floor
from ._map import persistence_map, persistence_threshold
from ._permanence import Permanence, permanence
from ._rates import invasion_rates
from ._removals import removals
