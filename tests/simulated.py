"""The simulated problems of the benchmarks, read from their notebooks so that there is one copy."""

import json
import sys
from pathlib import Path
from types import ModuleType

CHAPTERS = Path(__file__).resolve().parents[1] / "nbs" / "chapters"


def problems_of(name):
    """A module of the notebook's imports and of its cells that are headed "# Problems"."""
    cells = json.loads(next(CHAPTERS.glob(f"*_benchmarks/{name}.ipynb")).read_bytes())["cells"]
    imports, *rest = ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    module = sys.modules[name] = ModuleType(name)
    # The library's tests also run where Matplotlib is not installed.
    imports = "\n".join(line for line in imports.splitlines() if "display" not in line)
    for source in [imports, *(source for source in rest if source.startswith("# Problems"))]:
        exec(source, vars(module))
    return module


curves, noise = problems_of("01_curves"), problems_of("02_noise")
scenarios, peaks = curves.scenarios, curves.peaks
noisy_problems, autoregressive = noise.noisy_problems, noise.autoregressive
