"""Boundaries that no single set of weights decides, and verdicts for typical starts."""

import numpy as np
import pytest

import jaxeco as je
from jaxeco import Verdict, _store
from jaxeco._cli import main
from jaxeco._persistence import _map
from jaxeco._persistence._depths import drift

YES, NO, UNDECIDED = Verdict.PERMANENT, Verdict.NOT_PERMANENT, Verdict.UNDECIDED


@je.model("R", "N1", "N2", x0=[100, 1, 1])
def two_consumers(t, x, *, m2=0.11):
    """Armstrong and McGehee (1980)."""
    R, N1, N2 = x
    eaten = R / (R + 50)
    growth = 0.1 * R * (1 - R / 300) - 0.5 * N1 * eaten - 0.003 * N2 * R
    return growth, N1 * (0.15 * eaten - 0.1), N2 * (0.00099 * R - m2)


def test_coexistence_on_a_cycle_is_typical_but_not_permanent():
    result = je.permanence(two_consumers)
    assert (result.verdict, result.typical_verdict) == (NO, YES)
    assert repr(result).startswith("Permanence: NOT_PERMANENT, but PERMANENT for typical starts\n")
    mapped = je.persistence_map(two_consumers, over={"m2": [0.09, 0.11, 0.2]})
    assert mapped.verdict.values.tolist() == [NO] * 3
    assert mapped.typical_verdict.values.tolist() == [NO, YES, NO]
    labels = [label.get_text() for label in je.plot.persistence_map(mapped).get_legend().texts]
    assert labels == ["not permanent", "only typical starts coexist"]
    assert (
        je.plot.persistence_map(mapped, "typical_verdict").get_legend().texts[0].get_text()
        == "permanent"
    )


@pytest.mark.slow
def test_the_command_counts_typical_verdicts(capsys):
    model = f"{__file__}:two_consumers"
    assert main(["persistence", model, "--over", "m2=0.11:0.2:2"]) == 0
    assert "For typical starts: 1 permanent, 1 not permanent" in capsys.readouterr().out


def test_a_store_that_was_begun_without_typical_verdicts_resumes(tmp_path, monkeypatch):
    def earlier(fields, attrs, recent):
        return _store.Layout({k: v for k, v in fields.items() if k not in recent}, attrs=attrs)

    call = {"over": {"a12": [0.5, 1.5]}, "store": tmp_path / "run.zarr"}
    with monkeypatch.context() as patched:
        patched.setattr(_map, "Layout", earlier)
        before = je.persistence_map(je.models.competition(), **call).load()
    for name in ("computed", "verdict"):
        (call["store"] / name / "c.0").unlink()
    assert not je.open_store(call["store"]).computed.all()
    assert je.persistence_map(je.models.competition(), **call).load().identical(before)


@pytest.mark.slow
@pytest.mark.parametrize("m", [(0.1, 0.42), (0.15, 0.4), (0.2, 0.36), (0.25, 0.35)])
def test_a_cycle_whose_next_community_is_not_unique(m):
    model = je.models.schreiber().replace(m=m)
    result = je.permanence(model)
    assert (result.verdict, result.typical_verdict, result.proof) == (NO, NO, False)
    assert je.solve(model, None, np.linspace(0, 2e5, 2001)).log10_x.min() < -1000


@pytest.mark.slow
def test_a_cycle_that_the_signs_allow_and_no_orbit_follows():
    model = je.models.schreiber().replace(m=[0.06, 0.455])
    result = je.permanence(model)
    assert (result.verdict, result.proof) == (YES, False) and result.margin > 0
    starts = 10 ** np.random.default_rng(0).uniform(-200, 0, (64, 4))
    runs = je.sweep(model, None, 1e6, over=je.members({"x0": starts}), keep="log10_min")
    assert runs.log10_min.min() > -3


@pytest.mark.slow
@pytest.mark.parametrize(("prey", "a"), [(3, 2.0), (3, 1.5), (4, 2.0)])
def test_more_prey_are_decided_up_to_the_exact_threshold(prey, a):
    over = {"m": np.array([0.9, 0.995, 1.005, 1.05]) / (prey * a)}
    result = je.persistence_map(je.models.schreiber(prey, a=a), over=over)
    assert result.verdict.values.tolist() == [YES, YES, NO, NO]
    assert result.proof.values.tolist() == [True, True, False, False]


@pytest.mark.parametrize("seed", range(20))
def test_depths_agree_with_the_exact_condition_for_three_rivals(seed):
    """A ring of three repels if the product of its invasions exceeds that of its declines."""
    up, down = np.random.default_rng(seed).uniform(0.2, 1, (2, 3))
    rates = np.vstack([np.ones(3), np.roll(np.diag(up), 1, 1) - np.roll(np.diag(down), 2, 1)])
    for typical in (False, True):
        found = drift(np.array([0, 1, 2, 4]), rates, 1e-12 + 0 * rates, typical)
        assert found.rate > 0 and found.repels == (up.prod() > down.prod())
    assert drift(np.array([0, 1, 2, 4]), rates, 1 + 0 * rates).rate <= 0
