"""Every example is run, and what it prints is compared, so that the docs cannot go stale."""

import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client

import jaxeco as je
from jaxeco._cli._main import main
from tests.project import examples

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = {
    f"{module.replace('jaxeco', 'je')}.{name}": value
    for module in examples.MODULES
    for name, value in examples.public(module).items()
}
# Stands in for Slurm. It starts the first job on this machine, and the others wait in the queue.
SLURM = {
    "sbatch": """cd "$(dirname "$0")"
        if mkdir running 2>/dev/null; then cp "$1" job; bash job >log 2>&1 & fi
        echo "Submitted batch job $$"
        """,
    "scancel": "",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


COMMANDS = [
    command
    for page in PAGES
    for block in blocks(page, "sh")
    for command in re.findall(r"\bjaxeco (\w.*)", block.replace("\\\n", " "))
]


def run_examples(what, **environment):
    """In a process of their own, since examples change settings and tables that tests share."""
    warn = "-Werror:jaxeco's kernels cannot compile"
    command = [sys.executable, warn, examples.__file__, str(what)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.parametrize(
    "page",
    [
        PAGES[0],
        *(pytest.param(p, marks=pytest.mark.slow) for p in PAGES[1:] if blocks(p, "python")),
    ],
    ids=lambda p: p.name,
)
def test_examples_print_what_the_page_shows(page, tmp_path):
    for name, script in SLURM.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}")
        (tmp_path / name).chmod(0o700)
    done = run_examples(page, PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("module", examples.MODULES)
def test_examples_print_what_the_docstrings_show(module):
    done = run_examples(module)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("x1  0.333\n", "x1 0.334", True),
        ("[3.  1.4]", "[3. 1.4]", True),
        ("0.333", "0.335", False),
        ("3.", "3.4", False),
        ("-0.00703", "0.00703", False),
        ("5 communities", "6 communities", False),
        ("PERMANENT", "NOT_PERMANENT", False),
        ("", "1.5", False),
    ],
)
def test_outputs_may_differ_only_in_spacing_and_the_last_decimal(shown, printed, same):
    assert examples.agree(shown, printed) == same


def test_no_block_escapes_the_tests():
    for page in PAGES:
        text = page.read_text("utf-8")
        assert set(re.findall(r"^```(\w+)", text, re.M)) <= {"python", "text", "sh", "r"}, page
        outputs = [shown for _, shown in examples.EXAMPLE.findall(text) if shown]
        assert outputs == blocks(page, "text"), page


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: " ".join(command.split()[:2]))
def test_commands_run_on_smaller_grids(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(blocks(ROOT / "docs/command.md", "python")[0])
    Path("web.txt").write_text("plant -* plant\nplant *-> hare\nhare *-> lynx\nlynx -* lynx\n")
    rivals = je.models.lotka_volterra([1.2, 0.7], [[-0.006, -0.0075], [-0.002, -0.0047]])
    volumes = np.random.default_rng(0).poisson(je.solve(rivals, [5, 5], np.arange(25)).x)
    table = pd.DataFrame(volumes, columns=["Volume_Species1", "Volume_Species2"])
    table.assign(Treatment="Mixture").rename_axis("Day").to_csv("gause.csv")

    command = re.sub(r"(=[\d.]+:[\d.]+):\d+", r"\1:6", command)
    if "--scheduler" in command:
        with Client(processes=False, n_workers=1, dashboard_address=None) as client:
            assert main(shlex.split(re.sub(r"tcp://\S+", client.scheduler.address, command))) == 0
    else:
        assert main(shlex.split(command)) == 0
    for written in re.findall(r"--(?:out|plot|store) (\S+)", command):
        assert Path(written).exists()


@pytest.mark.slow
def test_the_example_in_r_prints_the_same():
    page = ROOT / "docs/switching.md"
    if not shutil.which("Rscript") or subprocess.call(["Rscript", "-e", "library(deSolve)"]):
        pytest.skip("needs R with deSolve")
    printed = subprocess.check_output(["Rscript", "-"], input=blocks(page, "r")[0], text=True)
    assert [examples.agree(shown, f"[{printed}]") for shown in blocks(page, "text")] == [True] * 3


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            file = page.parent / target if target else page
            assert file.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in slugs, f"{page.name} links to {target}#{anchor}"


def test_every_figure_has_a_script():
    code = "".join(block for page in PAGES for block in blocks(page, "python"))
    for figure in ROOT.glob("docs/figures/*"):
        script = ROOT / "experiments" / f"{figure.stem}.py"
        assert script.exists() or f'savefig("{figure.name}")' in code, figure.name


def test_the_reference_lists_every_public_name():
    text = "".join(
        (ROOT / f"docs/{page}.md").read_text("utf-8")
        for page in ("reference", "catalogue", "theory")
    )
    for name, value in PUBLIC.items():
        if not (name.startswith(("je.theory.", "je.models.")) and inspect.isclass(value)):
            assert re.search(rf"`[\w.]*\b{name.rpartition('.')[2]}\b", text), name


def test_every_public_name_has_its_arguments_result_and_an_example():
    for name, value in PUBLIC.items():
        text = inspect.getdoc(value)
        assert ">>>" in text, name
        if not inspect.isclass(value):
            signature = inspect.signature(value)
            assert "Returns:" in text or signature.return_annotation is None, name
            described = ", ".join(re.findall(r"^    ([\w*, ]+):", text, re.M)).replace("*", "")
            assert set(signature.parameters) <= set(described.split(", ")), name


def test_every_source_is_in_the_bibliography():
    entries = (ROOT / "docs/bibliography.md").read_text("utf-8").split("\n- ")
    files = [*PAGES, *ROOT.glob("jaxeco/**/*.py"), *ROOT.glob("experiments/**/*.py")]
    text = " ".join(file.read_text("utf-8") for file in files)
    cited = set(
        re.findall(r"([A-Z][^\W\d]+)(?:'s| et al\.| and others)? \(((?:19|20)\d\d)\)", text)
    )
    assert len(cited) > 20
    for author, year in cited - {("Con", "1977")}:  # a misprint that the docs correct
        assert any(f"{author}, " in e and f"({year})" in e for e in entries), (author, year)


def test_the_citation_names_this_version():
    assert f"\nversion: {je.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
