"""The classical criteria of community ecology.

Keywords are those of the matching model, so ``chain_mu(**model.params)`` works, and matrices are
signed as in `jaxeco.models.lotka_volterra`. Numbers and arrays broadcast over leading dimensions,
and every function works under jit and vmap. Input outside a theorem's hypotheses raises an error
that names the hypothesis.
"""

from ._chains import (
    ChainBound,
    GardProgramme,
    OmnivoryCriteria,
    chain_bound,
    chain_mu,
    gard_programme,
    omnivory_criteria,
)
from ._chemostat import (
    ChemostatWinner,
    WebEquilibria,
    WolkowiczEquilibrium,
    chemostat_winner,
    prey_time_bound,
    web_equilibria,
    wolkowicz_equilibrium,
)
from ._community_matrix import (
    ClarkHallam,
    MatrixStability,
    clark_hallam,
    niche_overlap,
    quasi_weak_dominance,
    sampled_overlap,
)
from ._competition import (
    Arrangement,
    LevinInvariant,
    PairOutcome,
    ThreeCompetitors,
    TwoCompetitors,
    levin_bound,
    levin_invariant,
    three_competitors,
    two_competitors,
)
from ._conditions import Conditions
from ._cooperation import (
    MMatrixTests,
    MutualistPair,
    facultative_outcome,
    m_matrix_tests,
    may_outcome,
    obligate_invariant,
)
from ._harrison import HarrisonConditions, harrison_conditions, harrison_lyapunov
from ._planar import (
    hastings_conditions,
    hastings_example_is_stable,
    kolmogorov_conditions,
    limit_cycle_conditions,
    mutualism_conditions,
    waltman_hopf,
)
from ._predation import (
    FounderControl,
    SchreiberThresholds,
    founder_control,
    schreiber_pair_cycles,
    schreiber_ratio,
    schreiber_thresholds,
    volterra_averages,
    volterra_invariant,
)
from ._signs import Interaction, interaction_type, per_capita_jacobian

__all__ = [
    "Arrangement",
    "ChainBound",
    "ChemostatWinner",
    "ClarkHallam",
    "Conditions",
    "FounderControl",
    "GardProgramme",
    "HarrisonConditions",
    "Interaction",
    "LevinInvariant",
    "MMatrixTests",
    "MatrixStability",
    "MutualistPair",
    "OmnivoryCriteria",
    "PairOutcome",
    "SchreiberThresholds",
    "ThreeCompetitors",
    "TwoCompetitors",
    "WebEquilibria",
    "WolkowiczEquilibrium",
    "chain_bound",
    "chain_mu",
    "chemostat_winner",
    "clark_hallam",
    "facultative_outcome",
    "founder_control",
    "gard_programme",
    "harrison_conditions",
    "harrison_lyapunov",
    "hastings_conditions",
    "hastings_example_is_stable",
    "interaction_type",
    "kolmogorov_conditions",
    "levin_bound",
    "levin_invariant",
    "limit_cycle_conditions",
    "m_matrix_tests",
    "may_outcome",
    "mutualism_conditions",
    "niche_overlap",
    "obligate_invariant",
    "omnivory_criteria",
    "per_capita_jacobian",
    "prey_time_bound",
    "quasi_weak_dominance",
    "sampled_overlap",
    "schreiber_pair_cycles",
    "schreiber_ratio",
    "schreiber_thresholds",
    "three_competitors",
    "two_competitors",
    "volterra_averages",
    "volterra_invariant",
    "waltman_hopf",
    "web_equilibria",
    "wolkowicz_equilibrium",
]
