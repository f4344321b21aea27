"""The examples of the README and the manual, and the tutorials, all run."""

import json
import re
import shlex
from pathlib import Path

import awkward as ak
import jupytext
import pytest
import uproot
from support import counting_workspace, run_python

from finitemc.cli import main

TOP = Path(__file__).parents[1]
PAGES = [TOP / "README.md", *sorted(TOP.glob("docs/*.md"))]
STRICT = "-W", "error::UserWarning", "-W", "ignore:FigureCanvasAgg is non-interactive"


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.fixture
def folder(tmp_path, monkeypatch, rng):
    """The working folder, with the ntuple and the workspace that examples name."""
    monkeypatch.chdir(tmp_path)
    jets = rng.poisson(2, 100)
    columns = {
        "nJet": jets,
        "Jet_pt": ak.unflatten(rng.exponential(50, jets.sum()), jets),
        "MET_pt": rng.exponential(50, 100),
        "genWeight": rng.normal(1, 1, 100),
    }
    with uproot.recreate("mc_1.root") as file:
        file["Events"] = columns
    Path("workspace.json").write_text(json.dumps(counting_workspace()))
    return tmp_path


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page.stem != "index"],
    ids=lambda page: page.stem,
)
def test_python_examples(page, folder):
    main(["demo", "--output", "demo.root"])
    preamble = blocks(TOP / "docs/index.md", "python") if page.stem != "README" else []
    (folder / "example.py").write_text(
        "\n".join(preamble + blocks(page, "python")), "utf-8"
    )
    run_python(*STRICT, "example.py")


def test_commands(folder):
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.splitlines()
    ]
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("finitemc ")]
    assert len(commands) >= 4
    assert [main(command) for command in commands] == [0] * len(commands)


@pytest.mark.parametrize(
    "path", sorted(TOP.glob("tutorials/*.py")), ids=lambda path: path.stem
)
def test_tutorial(path, folder):
    assert {cell.cell_type for cell in jupytext.read(path).cells} == {
        "markdown",
        "code",
    }
    assert run_python(*STRICT, path)
