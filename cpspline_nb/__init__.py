"""Smooth curves that obey bounds and shape constraints everywhere, with proof"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from cpspline_nb.api.fit import fit, fit_additive, fit_many, fit_quantiles, fit_surface
from cpspline_nb.constraints.certificate import Certificate
from cpspline_nb.constraints.stated import Bound, Integral, Point
from cpspline_nb.display.progress import progress
from cpspline_nb.errors import ConvergenceWarning, FitWarning, InfeasibleError, InputError
from cpspline_nb.families.quantiles import Quantile
from cpspline_nb.families.variances import Tweedie
from cpspline_nb.inputs.terms import Smooth
from cpspline_nb.pickles import OldPaths
from cpspline_nb.results.additive import Additive
from cpspline_nb.results.curve import Curve
from cpspline_nb.results.storage import load
from cpspline_nb.results.surface import Surface
from cpspline_nb.sampling.loop import CPSpline

if TYPE_CHECKING:
    from cpspline_nb.api.estimators import ConstrainedGAM as ConstrainedGAM
    from cpspline_nb.api.estimators import ConstrainedGAMClassifier as ConstrainedGAMClassifier
    from cpspline_nb.api.estimators import ConstrainedPSpline as ConstrainedPSpline
    from cpspline_nb.api.explore import explore
    from cpspline_nb.api.interpolate import interpolate, interpolate_totals

__version__ = "0.3.0"

# The estimators are left out, so that a star import works without scikit-learn.
__all__ = [
    "Additive",
    "Bound",
    "CPSpline",
    "Certificate",
    "ConvergenceWarning",
    "Curve",
    "FitWarning",
    "InfeasibleError",
    "InputError",
    "Integral",
    "Point",
    "Quantile",
    "Smooth",
    "Surface",
    "Tweedie",
    "explore",
    "fit",
    "fit_additive",
    "fit_many",
    "fit_quantiles",
    "fit_surface",
    "interpolate",
    "interpolate_totals",
    "load",
    "progress",
]

# These load on first use, so that a program pays only for what it needs.
_LAZY = {
    "interpolate": "api.interpolate",
    "interpolate_totals": "api.interpolate",
    "explore": "api.explore",
    "ConstrainedPSpline": "api.estimators",
    "ConstrainedGAM": "api.estimators",
    "ConstrainedGAMClassifier": "api.estimators",
}

# Users hold objects of these classes, and may pickle them, but never make one.
_HELD = {
    "ChosenLam": "inputs.job",
    "ChosenLams": "inputs.job",
    "Fit": "results.record",
    "Iteration": "sampling.loop",
    "Report": "results.checks",
    "Smoothing": "inputs.job",
    "Summary": "results.summary",
}

sys.meta_path.insert(0, OldPaths())


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _class_named(name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})


def _class_named(name: str) -> Any:
    """What a public name stands for, in whichever module it now lives."""
    module = (_LAZY | _HELD).get(name)
    return getattr(import_module(f"{__name__}.{module}"), name) if module else globals()[name]


def _blank(name: str, *arguments: Any) -> Any:
    """An object for a pickle to fill. Every pickle calls this, so it must never change."""
    kind = _class_named(name)
    return kind.__new__(kind, *arguments)
