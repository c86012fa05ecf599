"""The model contract: a community, its pulses, and designs over its parameters and starts."""

from ._checks import (
    as_start,
    check_model,
    closes_over_tracers,
    depends_on_time,
    edits_seen,
    leaks,
    probe_species,
    probe_times,
    refuse_leaks,
    usual_start,
)
from ._clock import from_time, in_phase, is_forced
from ._community import (
    Community,
    Residents,
    as_communities,
    community_label,
    packed,
    subset,
    unpacked,
)
from ._computation import array_digest, computation_of, digest_of_call
from ._design import Axis, Design, Folder, Over, Start, as_design, members, sobol, spread
from ._factors import has_own_factors
from ._facts import by_structure
from ._finding import structure, unknown_in, with_signed_scales, with_structure
from ._forcing import interpolate
from ._keys import (
    Target,
    as_keys,
    distinct_targets,
    elements,
    named_leaves,
    numeric_leaves,
    resolve,
    value_of,
    with_values,
)
from ._model import Model, floor_for, model, pulse_times, schedules_of
from ._noise import check_noise, correlations_of, has_noise, sources_of
from ._period import Periods, Rhythm
from ._provenance import provenance
from ._pulse import Every, Pulse, triggers_of
from ._sampling import evaluated
from ._structure import Roles, Structure
from ._supply import linked_groups, stocked
from ._totals import is_pulsed, on_level, weights_of
from ._tracing import (
    INDEXING,
    LINEAR,
    REARRANGING,
    bind,
    interpret,
    rearranged,
    traced_function,
    with_constants_ready,
)
from ._values import (
    as_bounds,
    as_count,
    as_densities,
    as_finite,
    as_floats,
    as_level,
    as_parameter,
    as_seed,
)
