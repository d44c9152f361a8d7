"""JupyterLab typesets formulas and runs explorers. The site works offline, and on a phone.

CPSPLINE_SCREENSHOTS names a folder for pictures.
"""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pytest
from notebooks import ROOT, find_notebooks, read
from playwright.sync_api import expect, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]
pytestmark = [
    pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="chromium is not on PATH"),
    pytest.mark.xdist_group("browser"),
]


def all_formulas():
    """One notebook of every markdown cell with a formula, so that one page typesets them all."""
    cells = [cell for path in find_notebooks() for cell in read(path).cells]
    prose = [cell.source for cell in cells if cell.cell_type == "markdown" and "$" in cell.source]
    return nbformat.v4.new_notebook(
        cells=[nbformat.v4.new_markdown_cell(text) for text in [*prose, "The end: $1$"]],
        metadata=read(ROOT / "nbs/index.ipynb").metadata,
    )


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """The address of a JupyterLab on loopback, with its own notebooks and settings."""
    home, token = tmp_path_factory.mktemp("lab"), secrets.token_hex()
    shutil.copytree(ROOT / "nbs", home / "nbs")
    nbformat.write(all_formulas(), home / "nbs/formulas.ipynb")
    (settings := home / "settings/@jupyterlab/notebook-extension").mkdir(parents=True)
    (settings / "tracker.jupyterlab-settings").write_text('{"windowingMode": "none"}')
    (documents := home / "settings/@jupyterlab/docmanager-extension").mkdir()
    (documents / "plugin.jupyterlab-settings").write_text('{"autosave": false}')
    (notices := home / "settings/@jupyterlab/apputils-extension").mkdir()
    (notices / "notification.jupyterlab-settings").write_text('{"fetchNews": "false"}')
    folders = {
        "JUPYTER_RUNTIME_DIR": "run",
        "JUPYTER_CONFIG_DIR": "config",
        "JUPYTERLAB_SETTINGS_DIR": "settings",
        "JUPYTERLAB_WORKSPACES_DIR": "workspaces",
    }
    options = [
        "--no-browser",
        "--allow-root",
        "--ip=127.0.0.1",
        "--port=0",
        "--expose-app-in-browser",
        "--LabApp.news_url=None",
    ]
    options += [
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    environment = (
        os.environ
        | {name: str(home / folder) for name, folder in folders.items()}
        | {"JUPYTER_TOKEN": token}
    )
    with (home / "log").open("w") as log:
        server = subprocess.Popen(
            [sys.executable, "-m", "jupyterlab", *options],
            cwd=home / "nbs",
            env=environment,
            stderr=log,
        )
    try:
        deadline = time.monotonic() + 120
        while "is running at" not in (home / "log").read_text():
            assert server.poll() is None and time.monotonic() < deadline, (home / "log").read_text()
            time.sleep(0.2)
        port = json.loads(next((home / "run").glob("jpserver-*.json")).read_text())["port"]
        yield f"http://127.0.0.1:{port}/lab/tree/{{}}?reset&token={token}"
    finally:
        server.terminate()
        server.wait(60)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        expect.set_options(timeout=60_000)
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)


def screenshot(page, name):
    if folder := os.environ.get("CPSPLINE_SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png")


# In pixels. In a window of 900, JupyterLab leaves about 780 for cells, and a cell has its code too.
TALLEST_EXPLORER = 680
SESSION = "window.jupyterapp?.shell.currentWidget?.sessionContext"


def wait_for_kernel(page):
    """A command that comes sooner is ignored, or opens a dialog."""
    kernel = f"{SESSION}?.session?.kernel"
    page.wait_for_function(f"{SESSION}?.isReady && {kernel}?.status == 'idle'", timeout=120_000)


@pytest.mark.parametrize(
    "notebook, slider",
    [
        ("index", "segments"),
        ("guide/03_smoothness", "segments"),
        ("chapters/01_pspline/01_basis", "degree"),
        ("chapters/01_pspline/06_smoothing", "λ"),
        ("chapters/02_sampling/02_update", "left value"),
        ("chapters/02_sampling/03_prune", "ceiling"),
        ("chapters/02_sampling/05_loop", "step"),
        ("chapters/02_sampling/06_lipschitz", "halvings"),
        ("internals/api/explore", "lambda times"),
    ],
)
def test_moving_a_slider_changes_the_picture(notebook, slider, lab, browser):
    with browser.new_page(viewport={"width": 1300, "height": 900}) as page:
        page.goto(lab.format(f"{notebook}.ipynb"))
        wait_for_kernel(page)
        if "pspline/" in notebook:
            expect(page.locator("mjx-container").first).to_be_attached()
        expect(page.locator("mjx-merror")).to_have_count(0)
        screenshot(page, f"{Path(notebook).name}_top")

        page.evaluate("window.jupyterapp.commands.execute('notebook:run-all-cells')")
        picture = page.locator("img.widget-image")
        expect(picture).to_be_attached()
        expect(page.locator(".jp-InputPrompt", has_text="*")).to_have_count(0)
        before, source = picture.screenshot(), picture.get_attribute("src")
        track = page.locator(".widget-slider", has_text=slider).locator(".noUi-base")
        track.click(position={"x": 0.8 * track.bounding_box()["width"], "y": 1})
        expect(picture).not_to_have_attribute("src", source)
        picture.evaluate("image => image.decode()")
        assert picture.screenshot() != before
        assert page.locator(".widget-vbox", has=picture).bounding_box()["height"] < TALLEST_EXPLORER
        caption = page.locator(".widget-html-content div").last
        expect(caption).to_have_css("word-break", "normal")
        expect(page.locator("[data-mime-type='application/vnd.jupyter.stderr']")).to_have_count(0)
        screenshot(page, Path(notebook).name)
        page.evaluate(f"{SESSION}.shutdown()")


# MathJax marks bad syntax as an error and an unknown command in red, and leaves a lone dollar.
UNTYPESET = """cells => cells.flatMap(cell => {
    const text = cell.cloneNode(true);
    text.querySelectorAll("code, mjx-container").forEach(part => part.remove());
    const broken = cell.querySelector("mjx-merror, mjx-mtext[style*='red']")
        || text.textContent.includes("$");
    return broken ? [text.textContent.slice(0, 200)] : [];
})"""


def test_every_formula_typesets(lab, browser):
    with browser.new_page() as page:
        page.goto(lab.format("formulas.ipynb"))
        wait_for_kernel(page)
        cells = page.locator(".jp-MarkdownOutput")
        expect(cells).to_have_count(len(all_formulas().cells))
        expect(cells.last.locator("mjx-container")).to_be_attached()
        assert cells.evaluate_all(UNTYPESET) == []
        page.evaluate(f"{SESSION}.shutdown()")


SITE = ROOT / "build/docs/html"
needs_the_site = pytest.mark.skipif(
    not SITE.exists() and not os.environ.get("CI"), reason="run `make docs` first"
)


SCROLLING = """parts => parts
    .filter(part => part.scrollWidth > part.clientWidth + 1)
    .map(part => part.textContent.slice(0, 100))"""


@pytest.fixture
def phone(browser):
    """A narrow page that loads only files, and fails the test if anything does not load."""
    failures = []
    with browser.new_page(viewport={"width": 390, "height": 844}) as page:
        page.route(re.compile("^https?:"), lambda route: route.abort())
        page.on("requestfailed", lambda request: failures.append(request.url))
        page.on("pageerror", lambda error: failures.append(str(error)))
        yield page
    assert failures == []


@needs_the_site
@pytest.mark.parametrize(
    "pattern",
    [
        "index.html",
        "guide/*_warnings.html",
        "guide/*_libraries.html",
        "reference/fit.html",
        "chapters/01_*/*_criteria.html",
        "chapters/02_*/*_loop.html",
        "chapters/*/*_findings.html",
        "chapters/*/*_duality.html",
    ],
)
def test_a_page_of_the_site_typesets_and_fits_a_phone(pattern, phone):
    (path,) = SITE.glob(pattern)
    phone.goto(path.as_uri())
    phone.evaluate("window.MathJax?.startup?.promise")
    expect(phone.locator("article mjx-container")).to_have_count(
        phone.locator("article .math").count()
    )
    assert phone.locator("article p").evaluate_all(UNTYPESET) == []
    assert phone.evaluate("document.documentElement.scrollWidth <= window.innerWidth")
    assert phone.locator("article .pst-scrollable-table-container").evaluate_all(SCROLLING) == []
    assert phone.locator("article div.math, article div.math > *").evaluate_all(SCROLLING) == []
    screenshot(phone, f"site_{path.stem}")


@needs_the_site
def test_no_code_of_the_paper_scrolls_sideways_on_a_laptop(browser):
    with browser.new_page(viewport={"width": 1280, "height": 900}) as page:
        for path in SITE.glob("chapters/02_sampling/0*.html"):
            page.goto(path.as_uri())
            page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
            blocks = page.locator("article .cell_input pre")
            assert blocks.count() and blocks.evaluate_all(SCROLLING) == []


@needs_the_site
def test_both_routes_are_on_the_first_screen(phone):
    phone.goto((SITE / "index.html").as_uri())
    for route in ("I have data.", "I want to understand the method."):
        expect(phone.locator("article li", has_text=route)).to_be_in_viewport()


@needs_the_site
@pytest.mark.parametrize("word, title", [("prune", "Prune"), ("monotone", "Saying what you know")])
def test_a_search_lists_the_internals_last(word, title, phone):
    phone.goto(f"{(SITE / 'search.html').as_uri()}?q={word}")
    expect(phone.locator(".search-summary")).to_contain_text("Search finished")
    results = phone.locator("#search-results li > a")
    expect(results.first).to_contain_text(title)
    is_internal = results.evaluate_all("links => links.map(a => a.href.includes('/internals/'))")
    assert is_internal == sorted(is_internal) and is_internal[-1] and not is_internal[0]
