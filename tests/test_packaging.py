"""The README's example and the demo run from an installed wheel, and from a git URL."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from notebooks import ROOT


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy(route, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT,
        source,
        ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__", "nbs"),
    )
    pip, offline = (
        (sys.executable, "-m", "pip"),
        ("--no-deps", "--no-build-isolation", "--no-index", "--quiet"),
    )
    if route == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        shutil.copy(ROOT / ".gitignore", source)
        for step in (["init"], ["add", "."], ["commit", "--message", "Package"]):
            run(
                "git",
                "-c",
                "user.name=test",
                "-c",
                "user.email=test@localhost",
                "-c",
                "commit.gpgsign=false",
                *step,
                cwd=source,
            )
        package = f"git+{source.as_uri()}"
    run(*pip, "install", *offline, "--target", site, package)
    assert (site / "cpspline_nb/py.typed").exists()
    assert "CC BY 4.0" in (site / "cpspline_nb/datasets/SOURCES.txt").read_text()

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site), "MPLBACKEND": "agg"}}
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    printed = run(sys.executable, "-c", f"{example}\nprint(cps.__file__)", **outside)
    assert "holds" in printed and str(site) in printed
    assert "Minimum of the unconstrained curve: -" in run(
        sys.executable, site / "bin/cpspline-demo", **outside
    )
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
