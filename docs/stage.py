"""Lays out the sources of the site in a new folder: `stage.py FOLDER`.

The notebooks are copied with their stored outputs. Each folder gains a page of contents, and each
public name a page of reference. The guide and the reference are linked by the names that the guide
uses, so nothing here lists a notebook or a name.
"""

import inspect
import json
import os
import re
import shutil
import sys
from collections import Counter
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import cpspline_nb as cps

NOTEBOOKS = Path(__file__).resolve().parents[1] / "nbs"
# The top folders of nbs, with their titles and purposes. The index names the folders below them.
SECTIONS = {
    "guide": ("Guide", "For someone with data and a job to do."),
    "chapters": ("Chapters", "For students. Each derives one idea, and its code is the library's."),
    "internals": ("Internals", "For contributors: the plumbing and its tests."),
}
LINK = re.compile(r"(?<=\]\()[^)#:]+(?=\))")
FOLDER_ROW = re.compile(r"^\| \[([^\]]+)\]\(([^)]+)\) \| ([^|]+) \|", re.MULTILINE)
IMPORTS = re.compile(r"(#\| exporti?\n)?(import|from) ")
DIRECTIVE = re.compile(r"^#\| default_exp \S+$")
# Code in prose that starts with one of our names, and is not a link already.
NAME_IN_PROSE = re.compile(r"(?<![\[\w`])`cps\.(\w+)[^`\n]*`(?!\])")
# Nearly every page of the guide calls `fit`, and a list of them all would help nobody.
MOST_GUIDE_LINKS = 6
# The pieces of the paper that Parts 1 and 2 build, by module. Their paths and calls are promised.
PAPER_PIECES = {
    "pspline.basis": ["Basis"],
    "pspline.least_squares": ["Design", "Problem"],
    "pspline.smoothing": ["choose_lam"],
    "pspline.extrema": ["minimum", "maximum"],
    "sampling.qp": ["qp_by_daqp", "qp_by_clarabel"],
    "sampling.update": ["activity", "update"],
    "sampling.prune": ["prune"],
    "sampling.forcing": ["forcing"],
    "sampling.loop": ["cp_spline"],
    "sampling.lipschitz": ["lipschitz_constants", "stated_check", "sharp_check"],
}


def public_names() -> list[str]:
    """Every function and class of the top-level package, with those that load on first use."""
    return sorted({*cps.__all__, *cps._LAZY}, key=str.lower)


def notebooks_in(folder: Path) -> list[Path]:
    """The notebooks in a folder and below it, without Jupyter's copies."""
    return sorted(
        path for path in folder.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts
    )


def read(path: Path) -> dict[str, Any]:
    """A notebook, as plain JSON."""
    return json.loads(path.read_text(encoding="utf-8"))


def markdown_cell(name: str, text: str) -> dict[str, Any]:
    """A new cell of prose, with `name` for its id."""
    return {"cell_type": "markdown", "id": name, "metadata": {}, "source": text}


def toctree(entries: list[str], *options: str) -> str:
    """A table of contents, in MyST."""
    return "\n".join(["```{toctree}", *options, "", *entries, "```", ""])


def link_to_pages(text: str, folder: Path) -> str:
    """Points each link to a folder at that folder's page of contents."""
    return LINK.sub(
        lambda link: f"{link[0]}/index.md" if (folder / link[0]).is_dir() else link[0], text
    )


@cache
def names_in_guide() -> dict[Path, Counter[str]]:
    """How often each page of the guide writes each public name as `cps.name`."""
    public = public_names()
    counts = {}
    for path in notebooks_in(NOTEBOOKS / "guide"):
        text = "\n".join("".join(cell["source"]) for cell in read(path)["cells"])
        counts[path] = Counter(name for name in re.findall(r"cps\.(\w+)", text) if name in public)
    return counts


def link_to_reference(cells: list[dict[str, Any]], path: Path) -> None:
    """Links the names in a guide page's prose to the reference, and lists them all at its foot."""
    folder = Path(os.path.relpath(NOTEBOOKS / "reference", path.parent)).as_posix()
    names = names_in_guide()[path]

    def link(code: re.Match[str]) -> str:
        return f"[{code[0]}]({folder}/{code[1]}.rst)" if code[1] in names else code[0]

    for cell in cells:
        if cell["cell_type"] == "markdown":
            cell["source"] = NAME_IN_PROSE.sub(link, cell["source"])
    if names:
        links = (f"[`{name}`]({folder}/{name}.rst)" for name in sorted(names, key=str.lower))
        cells.append(markdown_cell("reference", f"**In the reference:** {', '.join(links)}."))


def links_to_guide(name: str) -> str:
    """A paragraph of links to the pages of the guide that use a name most, or nothing."""
    uses = Counter({path: names[name] for path, names in names_in_guide().items() if names[name]})
    links = [
        f":doc:`/{path.relative_to(NOTEBOOKS).with_suffix('').as_posix()}`"
        for path, _ in sorted(uses.most_common(MOST_GUIDE_LINKS))
    ]
    return f"**In the guide:** {' · '.join(links)}\n\n" if links else ""


def folded(tag: str, contents: str) -> dict[str, Any]:
    """The metadata that folds a cell, or its input, behind a button that names what is inside."""
    prompts = {
        "code_prompt_show": f"Show the {contents}",
        "code_prompt_hide": f"Hide the {contents}",
    }
    return {"tags": [tag], "mystnb": prompts}


def as_page(path: Path) -> dict[str, Any]:
    """A notebook for the site, where folded cells stay folded and the theme draws the footer."""
    notebook = read(path)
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
            if cell["metadata"] == folded("hide-input", "imports") == cells[-1]["metadata"]:
                cells[-1]["source"] = "".join(cells[-1]["source"]) + "\n\n" + source
                cells[-1]["outputs"] += cell["outputs"]
                continue
        # A widget is dead without its kernel. Another cell has its still picture.
        if any(
            "for live controls" in str(output.get("data")) for output in cell.get("outputs", [])
        ):
            cell["outputs"] = []
        cells.append(cell)
    if path in names_in_guide():
        link_to_reference(cells, path)
    # nbdev-clean removes the language, which the site needs to colour the code.
    metadata = notebook["metadata"] | {"language_info": {"name": "python"}}
    return notebook | {"cells": cells, "metadata": metadata}


def without_page_lists(text: str) -> str:
    """The index's table of parts, unfolded and without its last column.

    On the site each part has a page of contents, so the index need not list the pages too.
    """
    if "<details>" not in text:
        return text
    text = re.sub(r"</?details>|<summary>.*</summary>", "", text)
    return re.sub(r"^(\|[^|]*\|[^|]*\|)[^|]*\|$", r"\1", text, flags=re.MULTILINE)


def contents_page(folder: Path, title: str, purpose: str) -> str:
    """The page of a folder, which lists its notebooks and then its folders."""
    pages = sorted(path.stem for path in folder.glob("*.ipynb"))
    parts = sorted(f"{path.name}/index" for path in folder.iterdir() if path.is_dir())
    listing = toctree(pages + parts, ":maxdepth: 2", ":titlesonly:")
    return f"# {title}\n\n{purpose[0].upper()}{purpose[1:]}\n\n{listing}"


def write_notebooks(target: Path) -> None:
    """Copies every notebook and the changelog, and writes a page of contents for every folder."""
    for path in notebooks_in(NOTEBOOKS):
        page = target / path.relative_to(NOTEBOOKS)
        page.parent.mkdir(parents=True, exist_ok=True)
        page.write_text(json.dumps(as_page(path)), encoding="utf-8")

    index = as_page(NOTEBOOKS / "index.ipynb")
    prose = ""
    for cell in index["cells"]:
        if cell["cell_type"] == "markdown":
            cell["source"] = without_page_lists(cell["source"])
            prose += f"{cell['source']}\n"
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

    shutil.copy(NOTEBOOKS.parent / "CHANGELOG.md", target / "changelog.md")
    first, *rest = (f"{name}/index" for name in SECTIONS)
    menu = toctree([first, "reference/index", *rest, "changelog"], ":hidden:")
    index["cells"].append(markdown_cell("menu", menu))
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
                # scikit-learn generates these, with links into its own manual. `settle` is ours,
                # and is not for users.
                "   :exclude-members: get_metadata_routing, set_fit_request, set_predict_request,"
                " set_score_request, settle\n"
            )
    return f"{name}\n{'=' * len(name)}\n\n{links_to_guide(name)}{directive}"


def paper_page() -> str:
    """The page of the paper's pieces, in reStructuredText."""
    title = "The paper's pieces"
    parts = [f"{title}\n{'=' * len(title)}", "Parts 1 and 2 of the chapters derive each of these."]
    for module, names in PAPER_PIECES.items():
        for name in names:
            is_class = inspect.isclass(getattr(import_module(f"cpspline_nb.{module}"), name))
            directive = "autoclass" if is_class else "autofunction"
            # Without an entry in the index, a search finds the chapter first.
            options = "\n   :no-index:" + "\n   :members:" * is_class
            parts.append(f".. {directive}:: cpspline_nb.{module}.{name}{options}")
    return "\n\n".join(parts) + "\n"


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
    (target / "paper.rst").write_text(paper_page(), encoding="utf-8")
    paper = "## The paper\n\n[The paper's pieces](paper.rst) can be called one by one."
    page = "\n\n".join([opening, *tables, paper, toctree([*public_names(), "paper"], ":hidden:")])
    (target / "index.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    (destination,) = map(Path, sys.argv[1:])
    destination.mkdir(parents=True)
    write_notebooks(destination)
    write_reference(destination / "reference")
