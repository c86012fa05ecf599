"""Two prey with a specialist predator each coexist while their heteroclinic cycle repels.

Schreiber's (1998) model with linear responses and a = 2. Each prey alone admits its predator,
which lets in the other prey, which takes over. One lap multiplies the depths of the rare species
by Π a m_i / (1 - a m_i), which is 1 where m1 + m2 = 1/a. In the undecided wedges, one prey
with its predator can be followed by more than one community, so that no cycle is certain.
"""

import numpy as np

import jaxeco as je

from ._figures import panels
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    model, size = je.models.schreiber(2, a=2), 16 if quick else 96
    over = {"m[0]": np.linspace(0.011, 0.5, size), "m[1]": np.linspace(0.004, 0.495, size)}
    result = je.persistence_map(model, over=over)
    m1, m2 = np.meshgrid(*over.values(), indexing="ij")
    sinking = je.permanence(model.replace(m=0.26))

    figure, (left, right) = panels(1, 2, height=3.6, width_ratios=[1, 1.15])
    figure.set_figwidth(11.5)
    je.plot.persistence_map(result, ax=left)
    left.plot([0.011, 0.496], [0.489, 0.004], color="black", linewidth=1)
    left.set(
        xlabel="m1, mortality of y1", ylabel="m2, mortality of y2", title="Line: m1 + m2 = 1/a"
    )
    je.plot.invasion_graph(sinking, ax=right).set_title("Invasion graph at m1 = m2 = 0.26")

    expected = np.where(m1 + m2 < 0.5, je.Verdict.PERMANENT, je.Verdict.NOT_PERMANENT)
    decided = result.verdict.values != je.Verdict.UNDECIDED
    # In two corners a pair's invader joins it for good, which breaks the cycle.
    corner = (result.verdict.values != expected) & decided
    starts = {"m": np.column_stack([m1[corner], m2[corner]])}
    back = je.sweep(model, [0.2, 1e-20, 0.5, 1e-20], 1e6, over=je.members(starts), keep="log10_min")
    checks = [
        Check(
            "below m = 0.44, verdicts against m1 + m2 < 1/a",
            (np.maximum(m1, m2)[corner] < 0.44).sum(),
            0,
        ),
        Check(
            "above it, exceptions that a rare start contradicts",
            int((back.log10_min < -20).sum()),
            0,
        ),
        Check("under 1% undecided", bool((~decided).mean() < 0.01), True),
        Check("threshold of m", je.persistence_threshold(model, "m", (0.1, 0.3)), 0.25, 1e-6),
        Check("cycle", " → ".join(map(sinking.label, sinking.cycle)), "x1 → x1+y1 → x2 → x2+y2"),
        Check("weakly, but not strongly", (sinking.weak, sinking.strong), (True, False)),
    ]
    return Outcome(figure, checks)
