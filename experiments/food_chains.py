"""A chain's top predator persists if mu > 0, and omnivory can save it or cost the middle level.

Hallam (1994), Theorems 5.2 to 5.4, and Gard's Theorem 6.1 there.
"""

import numpy as np

import jaxeco as je

from ._figures import GUIDE, panels, with_one_legend
from .report import Check, Outcome


def run(quick: bool) -> Outcome:
    chain, web = je.models.food_chain(), je.models.omnivory()
    growth = np.arange(1, 101) / 40
    ends = [
        je.sweep(m, None, 5000, over={"growth": growth}, keep=["x_final"], rtol=1e-9).x_final
        for m in (chain, web)
    ]
    mu = je.theory.chain_mu(**chain.params)
    gard = je.theory.omnivory_criteria(**web.params)

    figure, axes = panels(1, 2)
    # Each criterion is the growth rate less a constant.
    edges = [{"mu = 0": 2 - mu}, {"mu0 = 0": 0.7 - gard.mu0, "nu = 0": 0.7 - gard.nu}]
    for ax, x, marks, title in zip(
        axes, ends, edges, ["Four levels", "Three with omnivory"], strict=True
    ):
        ax.plot(growth, x, label=x.state.values)
        for label, edge in marks.items():
            ax.axvline(edge, **GUIDE)
            ax.text(
                edge,
                0.97,
                label,
                transform=ax.get_xaxis_transform(),
                rotation=90,
                ha="right",
                va="top",
            )
        ax.set(xlabel="growth rate of x1", ylabel="final density", title=title)

    checks = [
        Check("chain: mu", mu, 0.933333, 1e-6),
        Check(
            "chain: limit", ends[0].sel(growth=2), [1.133333, 1.433333, 0.333333, 0.622222], 1e-6
        ),
        Check("omnivory: mu, mu0, nu", gard[:3], [-0.1, 0.05, -0.475], 1e-9),
        Check("omnivory: limit", ends[1].sel(growth=0.7), [0.733333, 0.316667, 0.083333], 1e-6),
        Check("omnivory: limit at growth 2", ends[1].sel(growth=2).round(9), [2, 0, 5], 1e-6),
    ]
    return Outcome(with_one_legend(figure), checks)
