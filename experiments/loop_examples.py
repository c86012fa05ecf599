"""Bodini and Giavelli's loop analyses, and where their stability test falls short.

Bodini and Giavelli (1989) print the feedbacks of their Fig. 5, which fix its graph. The graphs for
Figs. 2, 3a and 3b are reconstructions: they fit the paper's prose, but may not be the ones drawn.
Tables are written as in the paper, with a row an input, and so are the transposes of jaxeco's.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxeco as je

from .report import Check, Outcome

# Signs row by row, the table of predictions, and the probability of stability where it is known.
WEBS = {
    "Fig. 5": ("-+-/00+/+--", "++0/++?/++0", 0.5),
    "Two predators, mutualists": ("---/+0+/++0", "-++/-+?/-?+", 0.354),
    "Fig. 2a, reconstruction": ("--/--", "+-/-+", 0.5),
    "Fig. 2b, reconstruction": ("-+/+-", "++/++", 0.5),
    "Fig. 2c, reconstruction": ("-0-/--0/++-", "+-?/-++/-++", None),
    "Fig. 2d, reconstruction": ("-0-/+-0/+--", "++?/++-/--+", None),
    "Fig. 2e, reconstruction": ("00+0/000+/-0-+/0-+-", "+--0/-+0-/+000/0+00", 0.589),
    "Fig. 2f, reconstruction": ("00+0/000+/-0--/0---", "++-0/++0-/+000/0+00", 0.589),
    "Fig. 3a, reconstruction": ("0+00/--++/0---/0---", "????/?000/?0+-/?0-+", 0.479),
    "Fig. 3b, reconstruction": ("0+00/--++/0--+/0-+-", "??++/?000/+0++/+0++", 0.497),
}
DRAWN = ("Fig. 5", *(f"Fig. {name}, reconstruction" for name in ("2e", "3a", "3b")))
# Unstable polynomials that meet both printed criteria, with their largest real parts.
POLYNOMIALS = {
    (1, 1, 2, 1, 2): 0.276218,
    (1, 1, 3, 2, 1, 1): 0.103840,
    (1, 1, 4, 2, 3, 1, 1): 0.193750,
}
FEEDBACKS = ["-a11 - a33", "-a11*a33 - a13*a31 - a23*a32", "a12*a23*a31 - a11*a23*a32"]


def run(quick: bool) -> Outcome:
    draws = 100_000 if quick else 4_000_000
    within = 0.001 + 2 / draws**0.5  # the references' last digit, and four standard errors
    webs = {name: je.loops.Web(signs) for name, (signs, _, _) in WEBS.items()}
    stability = {name: web.stability_probability(draws) for name, web in webs.items()}
    checks = [
        Check(f"Fig. 5: F{level}", webs["Fig. 5"].feedback_formula(level), printed)
        for level, printed in enumerate(FEEDBACKS, 1)
    ]
    for name, (_, table, p) in WEBS.items():
        computed = "/".join(map("".join, webs[name].predictions().T.to_numpy()))
        checks.append(Check(f"{name}: table", computed, table))
        if p is not None:
            checks.append(Check(f"{name}: P", stability[name].p, p, within))
    printed_test = stability["Fig. 2e, reconstruction"].levins
    checks.append(
        Check("Fig. 2e, reconstruction: P by the printed test", printed_test, 0.767, within)
    )
    for name, signs in (("unlinked", "---/+00/+00"), ("competitors", "---/+0-/+-0")):
        p = je.loops.Web(signs).stability_probability(draws).p
        checks.append(Check(f"Two predators, {name}: P", p, 0))
    for polynomial, largest in POLYNOMIALS.items():
        found = je.loops.criteria(polynomial)
        verdicts = [found.first, found.second, found.stable]
        checks.append(Check(f"{polynomial}: first, second, stable", verdicts, [True, True, False]))
        real = np.roots(polynomial).real.max()
        checks.append(Check(f"{polynomial}: largest real part", real, largest, 1e-6))

    figure, panels = plt.subplots(2, len(DRAWN), figsize=(11, 5.8), layout="constrained")
    for name, (above, below) in zip(DRAWN, panels.T, strict=True):
        je.plot.web(webs[name], ax=above)
        above.set_title(f"{name}\nP(stable) = {stability[name].p:.3f}", fontsize=10)
        je.plot.predictions(webs[name].predictions(likely=0.7), ax=below)
    figure.supxlabel("A sign in brackets holds in at least 70% of stable draws", fontsize=9)
    return Outcome(figure, checks)
