"""The examples in the README and in the docstrings run, and the guide covers every name and
warning.
"""

import ast
import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest
from notebooks import ROOT, find_notebooks, read

import cpspline_nb as cps

PUBLIC = {name: getattr(cps, name) for name in sorted({*cps.__all__, *cps._LAZY})}
MEMBERS = {
    f"{name}.{member_name}": member
    for name, item in PUBLIC.items()
    if inspect.isclass(item)
    for member_name, member in inspect.getmembers(item, inspect.isfunction)
    if member.__module__.startswith("cpspline_nb")
    and ">>>" in (getattr(member, "__doc__", None) or "")
}
GUIDE = find_notebooks(ROOT / "nbs/guide")


def text_of(paths, kind):
    return "\n".join(
        cell.source for path in paths for cell in read(path).cells if cell.cell_type == kind
    )


def test_lazy_names_and_methods_are_found():
    assert "ConstrainedPSpline" in PUBLIC
    with_examples = {
        "Curve": ("__call__", "integrate"),
        "Surface": ("__call__", "integrate"),
        "Additive": ("predict", "effects"),
    }
    for kind, own in with_examples.items():
        assert {f"{kind}.{name}" for name in (*own, "band", "plot", "save")} <= set(MEMBERS)


@pytest.mark.parametrize("name", PUBLIC | MEMBERS)
def test_docstring_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        (PUBLIC | MEMBERS)[name].__doc__, {"cps": cps}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted and not failed


def test_the_guide_uses_every_public_name():
    assert set(PUBLIC) - set(re.findall(r"cps\.(\w+)", text_of(GUIDE, "code"))) == set()


def phrases(text):
    """Every run of three words."""
    words = re.findall(r"[a-z]+", text.lower())
    return set(zip(words, words[1:], words[2:], strict=False))


def written_warnings():
    """The place and the fixed words of each call to `warn` that spells out its message or names a
    constant.
    """
    for path in (ROOT / "cpspline_nb").rglob("*.py"):
        module = ast.parse(path.read_text())
        constants = {
            ast.unparse(node.targets[0]): node.value
            for node in module.body
            if isinstance(node, ast.Assign)
        }
        for node in ast.walk(module):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "warn":
                message = constants.get(ast.unparse(node.args[0]), node.args[0])
                parts = [part.value for part in ast.walk(message) if isinstance(part, ast.Constant)]
                if words := " ".join(part for part in parts if isinstance(part, str)):
                    yield f"{path.name}:{node.lineno}", words


def test_the_guide_quotes_every_warning():
    prose = text_of([path for path in GUIDE if "warnings" in path.name], "markdown")
    quoted = set().union(*map(phrases, re.findall(r"^\| ([^|]+) \|", prose, re.MULTILINE)))
    warnings = dict(written_warnings())
    assert len(warnings) > 15
    assert {place: words for place, words in warnings.items() if not phrases(words) & quoted} == {}


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / "README.md").read_text(), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    assert names["curve"].certificate.holds
    for target in re.findall(r"\]\((?!https:)([^)]+)\)", text):
        assert (ROOT / target).exists(), target
