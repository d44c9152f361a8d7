"""Runs notebooks in fresh kernels. As a script, it stores the outputs of the paths given."""

import hashlib
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbdev.clean import nbdev_clean
from traitlets.config import Config

ROOT = Path(__file__).resolve().parents[1]
KINDS = ["index.ipynb", "guide", "chapters", "internals"]
REFERENCE_DATA = ROOT.parent / "shared" / "data"


def find_notebooks(folder=ROOT / "nbs"):
    """In reading order, after the index."""
    found = (path for path in folder.rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts)
    return sorted(
        found, key=lambda path: (KINDS.index(path.relative_to(ROOT / "nbs").parts[0]), path)
    )


def read(path):
    return nbformat.read(path, as_version=4)


def execute(path, fork=False):
    """The notebook with fresh outputs. An error or anything on stderr fails it."""
    environment = {"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ)
    if (REFERENCE_DATA / "covid_valencia.csv").exists():
        environment.setdefault("CPSPLINE_COVID", str(REFERENCE_DATA / "covid_valencia.csv"))
    notebook = read(path)
    options = {
        "timeout": 3000,
        "record_timing": False,
        "store_widget_state": False,
        "coalesce_streams": True,
    }
    with tempfile.TemporaryDirectory() as sockets:
        if os.name == "posix":  # then parallel kernels cannot race for a port
            options["config"] = Config(
                KernelManager={"transport": "ipc", "ip": f"{sockets}/kernel"}
            )
            if fork:
                options["kernel_manager_class"] = "forked_kernel.ForkingManager"
        NotebookClient(notebook, resources={"metadata": {"path": path.parent}}, **options).execute(
            env=environment
        )
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        # Matplotlib announces a slow first import on a new machine.
        noise = output.get("name") == "stderr" and "building the font cache" not in output.text
        assert not noise, f"{path.name} wrote to stderr: {output.text}"
        output.get("data", {}).pop(
            "application/vnd.jupyter.widget-view+json", None
        )  # dead without its kernel
    return notebook


def fingerprint(notebook):
    """Stands for the code of a notebook, so that outputs from older code can be told."""
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    return hashlib.sha256(code.encode()).hexdigest()[:16]


def store(notebook, path):
    """Writes a notebook that has just run, as `nbdev-clean` leaves it."""
    notebook.metadata.outputs_of = fingerprint(notebook)
    nbformat.write(notebook, path)
    nbdev_clean(str(path))


def main(arguments):
    paths = [Path(argument).resolve() for argument in arguments] or [ROOT / "nbs"]
    failures = 0
    for notebook in (
        found for path in paths for found in (find_notebooks(path) if path.is_dir() else [path])
    ):
        try:
            store(execute(notebook), notebook)
            print(f"stored {notebook.name}", flush=True)
        except (CellExecutionError, AssertionError) as error:
            failures += 1
            print(f"FAILED {notebook.name}\n{error}", flush=True)
    return failures


if __name__ == "__main__":
    sys.exit(1 if main(sys.argv[1:]) else 0)
