"""Every notebook runs, and is stored as a chapter that reads well unexecuted."""

import re

import pytest
from notebooks import KINDS, ROOT, execute, find_notebooks, fingerprint, read

NOTEBOOKS = find_notebooks()
every_notebook = pytest.mark.parametrize(
    "path", NOTEBOOKS, ids=lambda path: f"{path.parent.name}/{path.stem}"
)


def kind_of(path):
    return path.relative_to(ROOT / "nbs").parts[0]


def sources(path, kind):
    return [cell.source for cell in read(path).cells if cell.cell_type == kind]


def test_the_notebooks_are_found():
    assert NOTEBOOKS[0].name == "index.ipynb"
    assert {kind_of(path) for path in NOTEBOOKS} == set(KINDS)


@every_notebook
def test_runs(path, monkeypatch):
    monkeypatch.delenv("CPSPLINE_BENCH", raising=False)
    cells = execute(path, fork=True).cells
    assert all(cell.execution_count for cell in cells if cell.cell_type == "code")


def test_an_experiment_runs_without_the_covid_file(monkeypatch):
    monkeypatch.setenv("CPSPLINE_COVID", "")
    notebook = execute(ROOT / "nbs/chapters/03_experiments/03_cone.ipynb", fork=True)
    assert "COVID is left out" in str([cell.get("outputs") for cell in notebook.cells])


@every_notebook
def test_is_stored_from_one_run(path):
    notebook = read(path)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert notebook.metadata.get("outputs_of") == fingerprint(notebook), (
        f"Run `make outputs NB={path.relative_to(ROOT)}`"
    )
    assert any(cell.outputs for cell in cells) and path.stat().st_size < 1e6
    assert "Quick run" not in str([cell.outputs for cell in cells]), (
        "Store the full run, with `make outputs`"
    )


@every_notebook
def test_cannot_hide_an_error(path):
    code = "\n".join(sources(path, "code"))
    assert "assert" in code
    assert not re.search(r"\binteract(ive)?\b|\bOutput\(", code), (
        "These swallow errors. Use an Explorer."
    )


@every_notebook
def test_links(path):
    prose = sources(path, "markdown")
    for target in re.findall(r"\]\((?!https?:)([^)#]+)[^)]*\)", "\n".join(prose)):
        assert (path.parent / target).exists(), target
    if path.name == "index.ipynb":
        return
    if kind_of(path) != "internals":
        listed = "".join(sources(NOTEBOOKS[0], "markdown"))
        assert str(path.relative_to(ROOT / "nbs")) in listed, "Not in the index"
    alike = [other for other in NOTEBOOKS if kind_of(other) == kind_of(path) != "internals"] or [
        path
    ]
    index = alike.index(path)
    for neighbour in [
        NOTEBOOKS[0],
        *alike[max(index - 1, 0) : index],
        *alike[index + 1 : index + 2],
    ]:
        assert neighbour.name in prose[-1]


@every_notebook
def test_its_place_and_name_tell_its_module(path):
    """`chapters/04_exact/07_exchange` and `internals/exact/exchange` would export the same one."""
    parts = path.with_suffix("").relative_to(ROOT / "nbs").parts[1:]
    expected = ".".join(re.sub(r"^\d+_", "", part) for part in parts)
    for module in re.findall(r"default_exp (\S+)", "\n".join(sources(path, "code"))):
        assert module.lstrip("_") == expected  # nbdev skips a notebook that starts with "_"


@every_notebook
def test_is_true_to_its_kind(path):
    """Chapters set exercises, internals set none, and the guide exports nothing."""
    solutions = [cell for cell in read(path).cells if cell.source.startswith("# Solution")]
    assert all(cell.metadata.jupyter.source_hidden for cell in solutions)
    if kind_of(path) == "chapters":
        assert solutions
    elif kind_of(path) == "internals":
        assert not solutions and "The lesson" not in "".join(sources(path, "markdown"))
    else:
        assert "#| export" not in "".join(sources(path, "code"))
