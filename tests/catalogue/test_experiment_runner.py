import sys

import numpy as np
import pytest

import experiments
import jaxeco as je
from experiments import __main__ as runner
from experiments.report import Check, table

SCRIPT = '''"""A title."""
import matplotlib.pyplot as plt
from experiments.report import Check, Outcome

def run(quick):
    checks = [Check("half", {computed}, 0.5, 1e-3), Check("quick", quick, True)]
    return Outcome(plt.figure(), checks)
'''


@pytest.mark.parametrize(
    ("computed", "reference", "passed"),
    [
        (1.05, 1, True),
        (1.2, 1, False),
        (np.nan, 1, False),
        (np.inf, np.inf, True),
        ([1, 1.05], 1, True),
        ([1, 1], [1, 1, 1], False),
        (1, [1, 1], False),
        ([], 1, False),
        ({"a"}, {"a"}, True),
        ("a", 1, False),
        (je.Verdict.PERMANENT, je.Verdict.UNDECIDED, False),
    ],
)
def test_checks(computed, reference, passed):
    check = Check("label", computed, reference, 0.1)
    assert check.passed is passed
    assert ("MISS" in table([check])) is not passed


@pytest.fixture
def folder(tmp_path, monkeypatch):
    scripts = {"good": "0.5004", "off": "0.6", "broken": "1 / 0"}
    for name, computed in scripts.items():
        (tmp_path / f"{name}.py").write_text(SCRIPT.format(computed=computed))
    monkeypatch.setattr(experiments, "__path__", [*experiments.__path__, str(tmp_path)])
    monkeypatch.setattr(runner, "__file__", str(tmp_path / "__main__.py"))
    yield tmp_path
    for name in scripts:
        sys.modules.pop(f"experiments.{name}", None)


def test_the_exit_code_tells_whether_a_value_missed(folder, capsys):
    options = ["--quick", "--figures", str(folder / "out")]
    assert runner.main([*options, "good"]) == 0
    assert (folder / "out" / "good.png").stat().st_size > 0
    assert "0.5004" in capsys.readouterr().out
    assert runner.main(options) == 1
    assert "Missed: broken, off." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["god"], "Did you mean 'good'"), (["--figures", "good.py"], "cannot write")],
)
def test_bad_arguments(folder, capsys, monkeypatch, arguments, message):
    monkeypatch.chdir(folder)
    with pytest.raises(SystemExit, match="2"):
        runner.main(arguments)
    assert message in capsys.readouterr().err


def test_only_experiments_are_found():
    assert "volterra_principle" in runner.names()
    assert not {"benchmarks", "notebooks", "report", "__main__"} & set(runner.names())
