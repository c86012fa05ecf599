"""Species whose roles are mixed: Hastings's pair, and a cooperator that excludes.

Hallam (1994), section 5. Helping one competitor too much costs the other its place.
"""

import jaxeco as je

from ._limits import approach
from .report import Outcome


def run(quick: bool) -> Outcome:
    helped = je.models.competitors_with_cooperator
    cases = {
        "Hastings's model": (je.models.hastings(), [0.841576, 0.866674]),
        "a little help for x1": (helped(benefit=(0.1, 0.1)), [0.753425, 0.753425, 1.301370]),
        "much help for x1": (helped(benefit=(1.2, 0.1)), [3.4375, 0, 2.03125]),
    }
    return approach(cases, shown=20, end=300)
