"""Lays out the sources of the site in a new folder: `stage.py FOLDER`.

The notebooks are copied with their stored outputs. Each folder gains a page of contents, and each
public name a page of reference, so nothing here lists a notebook or a name.
"""

import inspect
import json
import re
import sys
from pathlib import Path
from typing import Any

import cpspline_nb as cps

NOTEBOOKS = Path(__file__).resolve().parents[1] / "nbs"
# The top folders of nbs, each with its title and its purpose. The index names the folders below
# them.
SECTIONS = {
    "guide": ("Guide", "For someone with data and a job to do."),
    "chapters": ("Chapters", "For students. Each derives one idea, and its code is the library's."),
    "internals": ("Internals", "For contributors: the plumbing and its tests."),
}
LINK = re.compile(r"(?<=\]\()[^)#:]+(?=\))")
FOLDER_ROW = re.compile(r"^\| \[([^\]]+)\]\(([^)]+)\) \| ([^|]+) \|", re.MULTILINE)
IMPORTS = re.compile(r"(#\| exporti?\n)?(import|from) ")
DIRECTIVE = re.compile(r"^#\| default_exp \S+$")


def public_names() -> list[str]:
    """Every function and class of the top-level package, with those that load on first use."""
    return sorted({*cps.__all__, *cps._LAZY}, key=str.lower)


def toctree(entries: list[str], *options: str) -> str:
    """A table of contents, in MyST."""
    return "\n".join(["```{toctree}", *options, "", *entries, "```", ""])


def link_to_pages(text: str, folder: Path) -> str:
    """Points each link to a folder at that folder's page of contents."""
    return LINK.sub(
        lambda link: f"{link[0]}/index.md" if (folder / link[0]).is_dir() else link[0], text
    )


def folded(tag: str, contents: str) -> dict[str, Any]:
    """The metadata that folds a cell, or its input, behind a button that names what is inside."""
    prompts = {
        "code_prompt_show": f"Show the {contents}",
        "code_prompt_hide": f"Hide the {contents}",
    }
    return {"tags": [tag], "mystnb": prompts}


def as_page(path: Path) -> dict[str, Any]:
    """A notebook for the site: folded cells stay folded, and the theme's links replace
    the footer.
    """
    notebook = json.loads(path.read_text(encoding="utf-8"))
    cells = []
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            if source.startswith("---\n"):
                continue
            cell["source"] = link_to_pages(source, path.parent)
        elif DIRECTIVE.fullmatch(source):
            continue
        elif source.startswith("# Solution"):
            cell["metadata"] = folded("hide-cell", "solution")
        elif cell["metadata"].get("jupyter", {}).get("source_hidden"):
            cell["metadata"] = folded("hide-input", "imports" if IMPORTS.match(source) else "code")
        # A widget is dead without its kernel. The notebook shows its still picture in a cell of its
        # own.
        if any(
            "for live controls" in str(output.get("data")) for output in cell.get("outputs", [])
        ):
            cell["outputs"] = []
        cells.append(cell)
    return notebook | {"cells": cells}


def contents_page(folder: Path, title: str, purpose: str) -> str:
    """The page of a folder, which lists its notebooks and then its folders."""
    pages = sorted(path.stem for path in folder.glob("*.ipynb"))
    parts = sorted(f"{path.name}/index" for path in folder.iterdir() if path.is_dir())
    listing = toctree(pages + parts, ":maxdepth: 2", ":titlesonly:")
    return f"# {title}\n\n{purpose[0].upper()}{purpose[1:]}\n\n{listing}"


def write_notebooks(target: Path) -> None:
    """Copies every notebook, and writes a page of contents for every folder."""
    for path in NOTEBOOKS.rglob("*.ipynb"):
        if ".ipynb_checkpoints" not in path.parts:
            page = target / path.relative_to(NOTEBOOKS)
            page.parent.mkdir(parents=True, exist_ok=True)
            page.write_text(json.dumps(as_page(path)), encoding="utf-8")

    index = as_page(NOTEBOOKS / "index.ipynb")
    prose = "\n".join(cell["source"] for cell in index["cells"] if cell["cell_type"] == "markdown")
    headings = {
        link.removesuffix("/index.md"): (title, purpose)
        for title, link, purpose in FOLDER_ROW.findall(prose)
    } | SECTIONS
    for folder in [path for path in target.rglob("*") if path.is_dir()]:
        name = folder.relative_to(target).as_posix()
        if folder.parent.name == "internals":
            headings[name] = (folder.name, f"The plumbing of `cpspline_nb.{folder.name}`.")
        if name not in headings:
            sys.exit(f"nbs/{name} has no title. Give it a row in a table of nbs/index.ipynb.")
        (folder / "index.md").write_text(contents_page(folder, *headings[name]), encoding="utf-8")

    first, *rest = (f"{name}/index" for name in SECTIONS)
    menu = toctree([first, "reference/index", *rest], ":hidden:")
    index["cells"].append({"cell_type": "markdown", "id": "menu", "metadata": {}, "source": menu})
    (target / "index.ipynb").write_text(json.dumps(index), encoding="utf-8")


def reference_page(name: str) -> str:
    """The page of one public name, in reStructuredText."""
    item = getattr(cps, name)
    directive = f".. autofunction:: cpspline_nb.{name}\n"
    if inspect.isclass(item):
        directive = f".. autoclass:: cpspline_nb.{name}\n   :members:\n"
        if not issubclass(item, Exception):
            directive += (
                "   :inherited-members: BaseEstimator, ClassifierMixin, RegressorMixin\n"
                "   :special-members: __call__, __getitem__\n"
                # scikit-learn generates these, with links into its own manual.
                "   :exclude-members: get_metadata_routing, set_fit_request, set_predict_request,"
                " set_score_request\n"
            )
    return f"{name}\n{'=' * len(name)}\n\n{directive}"


def write_reference(target: Path) -> None:
    """Writes a page for each public name, and a table of them all."""
    target.mkdir()
    rows: dict[str, list[str]] = {"Functions": [], "Classes": [], "Errors and warnings": []}
    for name in public_names():
        item = getattr(cps, name)
        (target / f"{name}.rst").write_text(reference_page(name), encoding="utf-8")
        kind = "Functions"
        if inspect.isclass(item):
            kind = "Errors and warnings" if issubclass(item, Exception) else "Classes"
        rows[kind].append(f"| [`{name}`]({name}.rst) | {item.__doc__.splitlines()[0]} |")
    tables = [
        "\n".join([f"## {kind}", "", "| Name | What it is |", "|---|---|", *lines])
        for kind, lines in rows.items()
    ]
    opening = "# Reference\n\nThe examples assume `import cpspline_nb as cps`."
    page = "\n\n".join([opening, *tables, toctree(public_names(), ":hidden:")])
    (target / "index.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    (destination,) = map(Path, sys.argv[1:])
    destination.mkdir(parents=True)
    write_notebooks(destination)
    write_reference(destination / "reference")
