"""Sphinx settings for the site. `make docs` runs `stage.py` to lay out the sources, then Sphinx."""

import re
from configparser import ConfigParser
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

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
autodoc_typehints = "none"
autodoc_member_order = "bysource"
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_search_summary = False  # excerpts need a server, and the site also opens from files
html_show_copyright = False
html_sidebars: dict[str, list[str]] = {"index": []}
html_theme_options = {"navbar_align": "left", "secondary_sidebar_items": ["page-toc"]}

FIELD = re.compile(r"(\w+(?:, \w+)*) : (.*)")


def docstring_as_rst(
    app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """Turns underlined headings into rubrics, and `name : description` lines into definition lists.

    Napoleon would read each description as a type.
    """
    converted: list[str] = []
    for line in lines:
        if re.fullmatch("-{3,}", line):
            converted[-1:] = [f".. rubric:: {converted[-1]}", ""]
        elif field := FIELD.fullmatch(line):
            converted += [f"``{field[1]}``", f"    {field[2]}"]
        else:
            converted.append(line)
    lines[:] = converted


def setup(app: Sphinx) -> None:
    """Registers the docstring converter."""
    app.connect("autodoc-process-docstring", docstring_as_rst)
