"""Loop analysis. `jaxeco.loops` names what is public, together with the readers of web files."""

from ._compare import compare
from ._counting import MOST_NODES_COUNTED
from ._criteria import Criteria, SignStability, criteria
from ._links import (
    EVEN_ODDS,
    SIGN_WORDS,
    UNKNOWN,
    Digraph,
    Link,
    check_name,
    check_probability,
    check_size,
    has_arrow,
    line_links,
    parse_arrow,
)
from ._presses import Press, Responses, as_evidence, as_press, check_likely
from ._sampling import Sample, StabilityProbability
from ._web import MIN_ACCEPTED, Web
