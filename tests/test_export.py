"""The package is exactly what the notebooks export."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from notebooks import ROOT, find_notebooks, read


def modules_in(root):
    return {path.relative_to(root): path.read_text() for path in (root / "cpspline_nb").rglob("*.py")}


def test_a_fresh_export_gives_the_same_modules_and_no_others(tmp_path):
    shutil.copytree(ROOT / "nbs", tmp_path / "nbs")
    (tmp_path / "cpspline_nb").mkdir()
    for name in ("pyproject.toml", "Makefile", "cpspline_nb/__init__.py"):
        shutil.copy(ROOT / name, tmp_path / name)
    subprocess.run(
        ["make", "export", f"BIN={Path(sys.executable).parent}", "READY="],
        cwd=tmp_path,
        env=os.environ | {"MAKEFLAGS": ""},
        check=True,
    )
    fresh, committed = modules_in(tmp_path), modules_in(ROOT)
    stale = [str(name) for name in fresh | committed if fresh.get(name) != committed.get(name)]
    assert not stale, "Edit the notebook, not the module, and run `make export`"


def test_exported_code_imports_only_from_earlier_chapters():
    earlier = set()
    for path in find_notebooks():
        exported = "\n".join(cell.source for cell in read(path).cells if cell.source.startswith("#|"))
        assert set(re.findall(r"from cpspline_nb\.(\S+) import", exported)) <= earlier, path.name
        earlier |= set(re.findall(r"default_exp (\S+)", exported))
    assert "fitting" in earlier
