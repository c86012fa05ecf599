"""Removing a predator costs the weaker prey under dominance, and all others under founder control.

Wolkowicz's (1989) prey form a hierarchy, x1 ≫ x2 ≫ x3. Each of Schreiber's (1998) prey excludes
the others if it is there first. In both, specialist predators keep all three prey together.
"""

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import jaxeco as je

from ._figures import BLUE, ORANGE, panels
from .report import Check, Outcome

FATES = {"remains": BLUE, "lost": ORANGE, "removed": "0.85"}


def run(quick: bool) -> Outcome:
    n = 2 if quick else 3
    cases = {
        "Dominance": (je.models.wolkowicz(), {"y1": {"x1"}, "y2": {"x1", "x2", "y1"}}),
        "Founder control": (
            je.models.schreiber(n, m=0.12),
            {f"y{i}": {f"x{i}"} for i in range(1, n + 1)},
        ),
    }
    figure, axes = panels(1, 2, height=2.2)
    checks = []
    for ax, (title, (model, expected)) in zip(axes, cases.items(), strict=True):
        remains = je.removals(model).remains
        fates = [
            [2 if name == removed else int(name not in remains[removed]) for name in model.species]
            for removed in expected
        ]
        ax.pcolormesh(fates, cmap=ListedColormap(list(FATES.values())), ec="white", lw=2)
        ax.set_xticks(np.arange(len(model.species)) + 0.5, model.species)
        ax.set_yticks(np.arange(len(expected)) + 0.5, [f"without {name}" for name in expected])
        ax.set(title=title, ylim=(len(expected), 0), aspect="equal", anchor="N", frame_on=False)
        ax.tick_params(length=0)
        checks.append(Check(f"{title}, intact", je.permanence(model).verdict, je.Verdict.PERMANENT))
        checks += [
            Check(f"  without {name}", remains[name], rest) for name, rest in expected.items()
        ]
    handles = [Patch(color=colour, label=fate) for fate, colour in FATES.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return Outcome(figure, checks)
