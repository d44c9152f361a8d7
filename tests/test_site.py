"""The site is laid out from the folders, and a broken link fails its build."""

import json
import runpy
import subprocess
import sys

import nbformat
from nbformat.v4 import new_markdown_cell, new_notebook
from notebooks import ROOT, find_notebooks

import cpspline_nb as cps

STAGE = runpy.run_path(str(ROOT / "docs/stage.py"))
CONF = runpy.run_path(str(ROOT / "docs/conf.py"))


def test_every_notebook_is_in_the_contents_of_its_folder(tmp_path):
    STAGE["write_notebooks"](tmp_path)
    for path in find_notebooks()[1:]:
        page = tmp_path / path.relative_to(ROOT / "nbs")
        assert page.exists() and page.stem in (page.parent / "index.md").read_text().splitlines()


def test_the_changelog_is_in_the_menu(tmp_path):
    STAGE["write_notebooks"](tmp_path)
    assert (tmp_path / "changelog.md").read_text() == (ROOT / "CHANGELOG.md").read_text()
    menu = json.loads((tmp_path / "index.ipynb").read_text())["cells"][-1]["source"]
    assert "changelog" in menu.splitlines()


def test_the_guide_and_the_reference_link_to_each_other():
    page = json.dumps(STAGE["as_page"](ROOT / "nbs/guide/01_which_function.ipynb"))
    assert "[`cps.fit_many(x, Y)`](../reference/fit_many.rst)" in page
    recipe = json.dumps(STAGE["as_page"](ROOT / "nbs/guide/recipes/03_density.ipynb"))
    assert "[`Integral`](../../reference/Integral.rst)" in recipe
    for name in STAGE["public_names"]():
        assert ":doc:`/guide/" in STAGE["reference_page"](name), name


def test_parameters_have_types_whether_or_not_they_have_an_entry():
    lines = ["Parameters", "----------", "lower, upper : bounds.", "x : the places."]
    CONF["docstring_as_rst"](None, "function", "fit", cps.fit, None, lines)
    assert {"``lower, upper`` : float or None", "``x`` : array-like"} <= set(lines)
    (others,) = [line for line in lines if line.startswith("**Types.**")]
    assert "``degree``: int" in others and "``lower``" not in others
    assert ":class:`~cpspline_nb.CPSpline`" in others


def test_a_broken_link_fails_the_build_and_a_sound_one_does_not(tmp_path):
    (source := tmp_path / "source").mkdir()
    text = "# Links\n\n[sound](index.ipynb), [to a page](absent.ipynb), [to a folder](nowhere)"
    nbformat.write(new_notebook(cells=[new_markdown_cell(text)]), source / "index.ipynb")
    options = ["--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs"]
    build = subprocess.run(
        [sys.executable, "-m", "sphinx", *options, source, tmp_path / "html"],
        capture_output=True,
        text=True,
    )
    complaints = [line for line in build.stderr.splitlines() if "xref_missing" in line]
    assert build.returncode and len(complaints) == 2, build.stderr
    assert "absent" in complaints[0] and "nowhere" in complaints[1]
