"""The package is exactly what the notebooks export."""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

from notebooks import ROOT, find_notebooks, read


def contents(root):
    files = [*(root / "cpspline_nb").rglob("*.py"), *(root / "nbs").rglob("*.ipynb")]
    return {
        path.relative_to(root): path.read_text()
        for path in files
        if ".ipynb_checkpoints" not in path.parts
    }


def test_nbdev_leaves_a_clean_checkout_clean(tmp_path):
    """The export starts from no modules, so a module without a notebook shows too."""
    shutil.copytree(ROOT / "nbs", tmp_path / "nbs")
    (tmp_path / "cpspline_nb").mkdir()
    for name in ("pyproject.toml", "cpspline_nb/__init__.py"):
        shutil.copy(ROOT / name, tmp_path / name)
    for command in ("nbdev-export", "nbdev-clean"):
        subprocess.run([Path(sys.executable).parent / command], cwd=tmp_path, check=True)
    fresh, committed = contents(tmp_path), contents(ROOT)
    stale = [str(name) for name in fresh | committed if fresh.get(name) != committed.get(name)]
    assert not stale, "Edit the notebook, not the module, and run `nbdev-export` and `nbdev-clean`"


def test_nbdev_test_runs_a_notebook_and_changes_nothing():
    """One notebook is enough here, since tests/test_notebooks.py runs them all."""
    before, command = contents(ROOT), Path(sys.executable).parent / "nbdev-test"
    chapter = ROOT / "nbs/chapters/01_pspline/02_penalty.ipynb"
    done = subprocess.run([command, chapter], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and "Success" in done.stdout, done.stdout + done.stderr
    assert contents(ROOT) == before


# A package imports only from itself and from the rows above it.
LAYERS = [
    {"pickles"},
    {"errors"},
    {"display"},
    {"pspline"},
    {"sampling", "constraints"},
    {"solvers"},
    {"families"},
    {"inputs"},
    {"smoothing"},
    {"results"},
    {"fitting", "tables"},
    {"api"},
    {"demo"},
    {"experiments"},
]


def exported_code():
    """Each module's name, with the code that its notebook exports."""
    for path in find_notebooks():
        code = "\n".join(cell.source for cell in read(path).cells if cell.source.startswith("#|"))
        if code:
            yield re.search(r"default_exp (\S+)", code)[1], code


def test_imports_follow_the_layers():
    row = {package: index for index, layer in enumerate(LAYERS) for package in layer}
    for module, code in exported_code():
        package = module.partition(".")[0]
        for imported in set(re.findall(r"from cpspline_nb\.(\w+)", code)) - {package}:
            assert row[imported] < row[package], f"{module} imports from {imported}"


def test_every_function_class_and_public_method_has_a_docstring():
    definitions = ast.FunctionDef | ast.ClassDef
    for module, code in exported_code():
        outer = [node for node in ast.parse(code).body if isinstance(node, definitions)]
        inner = [node for kind in outer if isinstance(kind, ast.ClassDef) for node in kind.body]
        methods = [node for node in inner if isinstance(node, definitions) and node.name[0] != "_"]
        assert not [node.name for node in outer + methods if not ast.get_docstring(node)], module
