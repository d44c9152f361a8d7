"""The examples in the README and in the docstrings run."""

import doctest
import re

import pytest
from notebooks import ROOT

import cpspline_nb as cps

PUBLIC = {name: getattr(cps, name) for name in [*cps.__all__, "ConstrainedPSpline"]}
PUBLIC |= {
    f"Curve.{name}": getattr(cps.Curve, name) for name in ("__call__", "band", "integrate", "plot", "save")
}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"cps": cps}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / "README.md").read_text(), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    assert names["curve"].certificate.holds
    for target in re.findall(r"\]\(([^)]+)\)", text):
        assert (ROOT / target).exists(), target
