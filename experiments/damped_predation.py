"""Self-limitation turns Volterra's cycles into a stable equilibrium.

Harrison's theorem, for logistic prey and for Leslie's model: Hallam (1994), Theorem 2.1.
"""

import jaxeco as je

from ._limits import approach
from .report import Outcome


def run(quick: bool) -> Outcome:
    cases = {
        "logistic prey": (je.models.logistic_prey(), [3, 1.4]),
        "Leslie's model": (je.models.leslie(), [2.857143, 1.428571]),
    }
    return approach(cases, shown=40, end=500)
