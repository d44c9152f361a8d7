"""Every notebook runs, and is stored as a chapter that reads well unexecuted."""

import re

import pytest
from notebooks import ROOT, execute, find_notebooks, read

NOTEBOOKS = find_notebooks()
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def sources(path, kind):
    return [cell.source for cell in read(path).cells if cell.cell_type == kind]


def test_the_notebooks_are_found():
    assert NOTEBOOKS[0].name == "index.ipynb"
    assert {path.parent.name[0] for path in NOTEBOOKS[1:]} == set("123456")


@every_notebook
def test_runs(path, monkeypatch):
    monkeypatch.delenv("CPSPLINE_BENCH", raising=False)
    assert all(cell.execution_count for cell in execute(path).cells if cell.cell_type == "code")


def test_an_experiment_runs_without_the_covid_file(monkeypatch):
    monkeypatch.setenv("CPSPLINE_COVID", "")
    notebook = execute(ROOT / "nbs/5_experiments/07_table3.ipynb")
    assert "COVID is left out" in str([cell.get("outputs") for cell in notebook.cells])


@every_notebook
def test_is_stored_from_one_run(path):
    cells = [cell for cell in read(path).cells if cell.cell_type == "code"]
    counts = [cell.execution_count for cell in cells]
    assert counts == list(range(1, len(cells) + 1)), f"Run `make outputs NB={path.relative_to(ROOT)}`"
    assert any(cell.outputs for cell in cells) and path.stat().st_size < 1e6
    assert "Quick run" not in str([cell.outputs for cell in cells]), "Store the full run, with `make outputs`"


@every_notebook
def test_cannot_hide_an_error(path):
    code = "\n".join(sources(path, "code"))
    assert "assert" in code
    assert not re.search(r"\binteract(ive)?\b|\bOutput\(", code), "These swallow errors. Use an Explorer."


@every_notebook
def test_links(path):
    prose = sources(path, "markdown")
    for target in re.findall(r"\]\(([^)]+)\)", "\n".join(prose)):
        assert (path.parent / target).exists(), target
    index = NOTEBOOKS.index(path)
    for neighbour in NOTEBOOKS[max(index - 1, 0) : index] + NOTEBOOKS[index + 1 : index + 2]:
        assert neighbour.name in prose[-1]
    if index:
        assert path.name in "".join(sources(NOTEBOOKS[0], "markdown")), "The index does not list it"
        solutions = [cell for cell in read(path).cells if cell.source.startswith("# Solution")]
        assert solutions and all(cell.metadata.jupyter.source_hidden for cell in solutions)
