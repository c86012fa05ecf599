"""A predator lets the weaker competitor persist in a chemostat, once it is efficient enough.

Example 9.1 and Figs. 1 to 4 of Butler and Wolkowicz (1986). The reference values are long-run ones.
"""

import numpy as np

import jaxeco as je

from ._figures import panels, with_one_legend
from .report import Check, Outcome

DELTAS = [0.3, 0.13, 0.12, 0.014]
TITLES = ["equilibrium, x2 lost", "cycle, x2 lost", "cycle, x2 lost slowly", "cycle, all persist"]
PERIODS = [4.917454, 4.968903, 10.917595]
MEANS = [
    [0.454545, 0.3, 0, 0.245455],
    [0.655551, 0.133563, 0, 0.210886],
    [0.667346, 0.132327, 0, 0.200326],
    [0.671669, 0.0185239, 0.286193, 0.0236135],
]
LOG10_MIN_X1 = [-0.522879, -1.073881, -1.318404, -6.135476]
INVASION = [-0.240122, -0.0157251, -0.00703029, 0.221309]


def run(quick: bool) -> Outcome:
    model = je.models.chemostat_web()
    figure, axes = panels(2, 2, height=2.6, sharex=True, sharey=True)
    for ax, delta, title in zip(axes, DELTAS, TITLES, strict=True):
        je.plot.time_series(
            je.solve(model.replace(delta=delta), None, np.linspace(0, 100, 2001)), ax=ax
        )
        ax.set(title=f"δ = {delta}: {title}", ylim=(0, 1))
        ax.label_outer()

    # A mean over a broken number of cycles is off by a share of one cycle.
    window = 5000 if quick else 35_000
    within = 7 / window
    both = je.sweep(
        model,
        None,
        5000 + window,
        over={"delta": DELTAS, "x0.x2": [0.2, 0]},
        transient=5000,
        rtol=1e-9,
    )
    whole, without_x2 = both.isel({"x0.x2": 0}), both.isel({"x0.x2": 1})
    theory = je.theory.web_equilibria(**model.params | {"delta": [0.133795940, 33 / 268]})
    checks = [
        Check(
            "x2 survives", je.survivors(whole).sel(state="x2").values.tolist(), [False] * 3 + [True]
        ),
        Check("periods", whole.period[1:], PERIODS, 1e-4),
        *(
            Check(f"means at δ = {d}", whole.x_mean.sel(delta=d).round(9), m, within)
            for d, m in zip(DELTAS, MEANS, strict=True)
        ),
        Check("log10 min x1", whole.log10_min.sel(state="x1"), LOG10_MIN_X1, 1e-3),
        Check(
            "log10 min x1 without x2", without_x2.log10_min.sel(state="x1")[-1], -16.990475, 1e-3
        ),
        Check("invasion rate of x2", without_x2.growth.sel(state="x2"), INVASION, within),
        Check("B at the Hopf point", theory.B[0], 0, 1e-8),
        Check("G at δ = 33/268", theory.G[1], 0, 1e-12),
    ]
    return Outcome(with_one_legend(figure), checks)
