"""What turning one competing pair into mutualists does to a food web.

Bodini and Giavelli (1989) compare competition with mutualism in a few graphs, six of which cannot
be recovered from their text. This makes the comparison in every connected web of 3 and 4 species,
up to relabelling, and in a sample of webs of 5 and 6. Species 1 and 2 compete. Any other two are
unlinked, or predator and prey, and no chain of prey leads back to its predator. A species with no
prey limits itself, and each other species may or may not.

Both versions of a web get the same magnitudes, so noise largely cancels from their difference.
--quick takes all webs of 3 species and a few of 4.
"""

from collections.abc import Iterator
from itertools import combinations, permutations, product

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxeco as je

from .report import Check, Outcome

SAMPLE = 300
CHANGES = {
    "sign reversed": "#D55E00",
    "becomes ambiguous": "#E69F00",
    "becomes definite": "#56B4E9",
    "unchanged": "#BBBBBB",
    "stays ambiguous": "#EEEEEE",
}


def build(size: int, feeding: tuple[int, ...], damped: tuple[int, ...]) -> np.ndarray | None:
    """The signs of a web, or None if it breaks the rules."""
    signs = -np.diag(damped)
    for (i, j), sign in zip(list(combinations(range(size), 2))[1:], feeding, strict=True):
        signs[i, j], signs[j, i] = sign, -sign
    eats = signs > 0
    signs[0, 1] = signs[1, 0] = -1
    fed_or_damped = (eats.any(axis=1) | (signs.diagonal() < 0)).all()
    if not fed_or_damped or np.linalg.matrix_power(eats.astype(int), size).any():
        return None
    return signs if nx.is_connected(nx.from_numpy_array(signs != 0)) else None


def canonical(signs: np.ndarray) -> bytes:
    """The same for all relabellings of a web."""
    orders = [[*p, *rest] for p in ((0, 1), (1, 0)) for rest in permutations(range(2, len(signs)))]
    return min(signs[np.ix_(order, order)].tobytes() for order in orders)


def all_webs(size: int) -> list[np.ndarray]:
    feedings = product((-1, 0, 1), repeat=size * (size - 1) // 2 - 1)
    built = (build(size, *each) for each in product(feedings, product((0, 1), repeat=size)))
    return list({canonical(signs): signs for signs in built if signs is not None}.values())


def sampled_webs(size: int, count: int) -> Iterator[np.ndarray]:
    """Distinct webs, drawn evenly from the labelled ones that keep the rules."""
    rng, seen = np.random.default_rng(size), set()
    while len(seen) < count:
        feeding = tuple(rng.integers(-1, 2, size * (size - 1) // 2 - 1))
        signs = build(size, feeding, tuple(rng.integers(2, size=size)))
        if signs is not None and canonical(signs) not in seen:
            seen.add(canonical(signs))
            yield signs


def swap(signs: np.ndarray, draws: int) -> dict[str, float]:
    competing = je.loops.Web(signs)
    webs = (competing, competing.with_links("x1 <-> x2"))
    before, after = (web.stability_probability(draws, progress=False) for web in webs)
    graph = nx.from_numpy_array(signs != 0)
    graph.remove_edge(0, 1)
    row = {
        "species": len(signs),
        "competition": before.p,
        "mutualism": after.p,
        "noise": 3 * float(np.hypot(before.stderr, after.stderr)),
        "only link": not nx.has_path(graph, 0, 1),
    }
    if before.p and after.p:  # a table describes a stable equilibrium
        old, new = (web.predictions().to_numpy() for web in webs)
        was, now = old != "?", new != "?"  # definite
        kinds = (was & now & (old != new), was & ~now, ~was & now, was & (old == new), ~was & ~now)
        row |= {name: kind.mean() for name, kind in zip(CHANGES, kinds, strict=True)}
    return row


def draw(results: pd.DataFrame, sampled: set[int]) -> Figure:
    groups = list(results.groupby("species"))
    figure = plt.figure(figsize=(max(7, 2.8 * len(groups)), 6.3), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(1.45, 1))
    panels = top.subplots(1, len(groups), sharey=True)
    for ax, (size, webs) in zip(panels, groups, strict=True):
        ax.axline((0, 0), slope=1, color="0.6", lw=0.8, zorder=0)
        ax.scatter(webs["competition"], webs["mutualism"], s=9, alpha=0.55, lw=0, color="#0072B2")
        gain = webs["mutualism"] - webs["competition"]
        up, down = (gain > webs["noise"]).mean(), (gain < -webs["noise"]).mean()
        which = f"{len(webs)} sampled" if size in sampled else f"all {len(webs)}"
        ax.set_title(
            f"{size} species, {which} webs\nmore stable {up:.0%}, less {down:.0%}\n"
            f"mean change {gain.mean():+.3f}",
            fontsize=10,
        )
        ax.set(xlabel="P(stable), competition", xlim=(-0.04, 1.04), ylim=(-0.04, 1.04), aspect=1)
    panels[0].set_ylabel("P(stable), mutualism")
    shares = 100 * results.groupby("species")[list(CHANGES)].mean()
    ax = shares.plot.barh(stacked=True, color=CHANGES, width=0.75, ax=bottom.subplots())
    for bars in ax.containers:
        ax.bar_label(bars, fmt=lambda share: f"{share:.0f}" * (int(share) > 1), label_type="center")
    ax.set(xlim=(0, 100), xlabel="% of predictions, in webs that can be stable both ways")
    ax.invert_yaxis()
    ax.legend(
        ncols=3 if len(groups) < 4 else 5,
        frameon=False,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
    )
    return figure


def run(quick: bool) -> Outcome:
    sampled, count, draws = ({4}, 40, 8192) if quick else ({5, 6}, SAMPLE, 16_384)
    webs = all_webs(3) + ([] if quick else all_webs(4))
    webs += [signs for size in sorted(sampled) for signs in sampled_webs(size, count)]
    results = pd.DataFrame([swap(signs, draws) for signs in webs])
    gain = results["mutualism"] - results["competition"]
    predators = canonical(np.array([[0, -1, 1], [-1, 0, 1], [-1, -1, -1]]))
    theirs = results.loc[[canonical(signs) == predators for signs in webs]].iloc[0]
    checks = [
        Check("two predators of one prey, competing: P", theirs["competition"], 0),
        Check("the same, as mutualists: P", theirs["mutualism"], 0.354, 2 / draws**0.5),
        # The pair's own loop keeps its sign, so only longer loops can feel the swap.
        Check(
            "largest change if no other path joins the pair",
            gain[results["only link"]].abs().max(),
            0,
        ),
        Check("mutualism stabilises some webs", bool((gain > results["noise"]).any()), True),
        Check("and destabilises others", bool((gain < -results["noise"]).any()), True),
    ]
    return Outcome(draw(results, sampled), checks)
