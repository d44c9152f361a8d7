"""Sphinx settings for the site. `make docs` runs `stage.py` to lay out the sources, then Sphinx."""

import inspect
import re
from configparser import ConfigParser
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import cpspline_nb as cps

settings = ConfigParser()
settings.read(Path(__file__).parents[1] / "settings.ini", encoding="utf-8")
project = settings["DEFAULT"]["lib_name"]
release = settings["DEFAULT"]["version"]
author = settings["DEFAULT"]["author"]

# The last one puts MathJax in the site, so that formulas need no network.
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.mathjax", "sphinx-mathjax-offline"]

nb_execution_mode = "off"
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 3

default_role = "literal"
smartquotes = False  # a quoted option must survive being copied
autodoc_typehints = "none"  # the types stand beside the parameters instead
autodoc_member_order = "bysource"
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["static"]
html_css_files = ["site.css"]
html_js_files = ["site.js"]
html_search_scorer = str(Path(__file__).with_name("scorer.js"))
html_copy_source = False
html_show_search_summary = False  # excerpts need a server, and the site also opens from files
html_show_copyright = False
html_sidebars: dict[str, list[str]] = {"index": []}
html_theme_options = {"navbar_align": "left", "secondary_sidebar_items": ["page-toc"]}

FIELD = re.compile(r"(\w+(?:, \w+)*) : (.*)")

# A parameter that is annotated as Any holds a column of data, unless it is listed here.
MEANING_OF_ANY = {
    "X": "table",
    "Y": "table",
    "a": "number or date",
    "b": "number or date",
    "where": "number or date",
    "Point.x": "number or date",
    "ax": "Axes",
    "axes": "array of Axes",
    "knots": "str or array-like",
    "noise": "float, str or array-like",
    "terms": "dict",
}
# These are not for users to pass.
INTERNAL_PARAMETERS = {"self", "state"}


def type_in_words(parameter: inspect.Parameter, owner: str) -> str:
    """A parameter's annotation as a reader would say it, with links to our own classes."""
    text = re.sub(r"(\w+\.)+|'", "", inspect.formatannotation(parameter.annotation))
    if text in ("Any", "_empty") or parameter.name == "terms":
        text = MEANING_OF_ANY.get(parameter.name, "array-like")
        text = MEANING_OF_ANY.get(f"{owner}.{parameter.name}", text)
    text = text.replace("tuple[Any, Any]", "(start, end)").replace("Any", "object")
    if parameter.default is None and not text.endswith("None"):
        text += " or None"

    def link(word: re.Match[str]) -> str:
        return rf"\ :class:`~cpspline_nb.{word[0]}`\ " if word[0] in cps.__all__ else word[0]

    return re.sub(r"[A-Z]\w+", link, text.replace(" | ", " or "))


def parameter_types(item: Any) -> dict[str, str]:
    """The type of each named parameter of a function or a class."""
    if not callable(item) or (inspect.isclass(item) and issubclass(item, Exception)):
        return {}
    return {
        name: type_in_words(parameter, item.__name__)
        for name, parameter in inspect.signature(item).parameters.items()
        if name not in INTERNAL_PARAMETERS
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }


def docstring_as_rst(
    app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """Turns underlined headings into rubrics, and `name : description` lines into typed entries.

    Napoleon would read each description as a type. Parameters that have no entry of their own get
    their types in one paragraph, before the examples.
    """
    types = parameter_types(obj)
    converted: list[str] = []
    for line in lines:
        if re.fullmatch("-{3,}", line):
            converted[-1:] = [f".. rubric:: {converted[-1]}", ""]
        elif field := FIELD.fullmatch(line):
            kinds = dict.fromkeys(types.pop(name, "") for name in field[1].split(", "))
            classifier = "; ".join(filter(None, kinds))
            term = f"``{field[1]}`` : {classifier}" if classifier else f"``{field[1]}``"
            converted += ["", term, f"    {field[2]}"]
        else:
            converted.append(line)
    if types:
        examples = (".. rubric:: Examples", ">>>")
        starts = [index for index, line in enumerate(converted) if line.startswith(examples)]
        place = min(starts, default=len(converted))
        listing = "; ".join(f"``{name}``: {kind}" for name, kind in types.items())
        converted[place:place] = ["", f"**Types.** {listing}.", ""]
    lines[:] = converted


def setup(app: Sphinx) -> None:
    """Registers the docstring converter."""
    app.connect("autodoc-process-docstring", docstring_as_rst)
