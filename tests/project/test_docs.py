"""The README, the docs and the notebooks are run, so that they cannot go stale."""

import re
import shlex
import sys
import types
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import jaxeco as je
from jaxeco._cli._main import _parser

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("experiments/notebooks/*.ipynb"))


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page",
    [
        PAGES[0],
        *(pytest.param(p, marks=pytest.mark.slow) for p in PAGES[1:] if blocks(p, "python")),
    ],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), module.__dict__)


def test_commands_in_the_docs_parse():
    scripts = [block.replace("\\\n", " ") for page in PAGES for block in blocks(page, "sh")]
    commands = [line for script in scripts for line in re.findall(r"\bjaxeco (\w.*)", script)]
    assert len(commands) > 5
    for command in commands:
        assert callable(_parser().parse_args(shlex.split(command)).run)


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


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    for module in (je, je.plot, je.solvers, je.loops):
        for name in module.__all__:
            assert getattr(module, name).__doc__, name
            assert re.search(rf"`(je\.)?{name}\b", reference), name


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXECO_NOTEBOOK_SIZE", "small")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
