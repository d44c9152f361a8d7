"""Smooth curves that obey bounds and shape constraints everywhere, with proof"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cpspline_nb import _moved
from cpspline_nb.api.fit import fit
from cpspline_nb.api.load import load
from cpspline_nb.api.many import fit_many
from cpspline_nb.display.progress import progress
from cpspline_nb.errors import ConvergenceWarning, FitWarning, InfeasibleError, InputError
from cpspline_nb.exact.certificate import Certificate
from cpspline_nb.exact.constraints import Bound, Integral, Point
from cpspline_nb.families.quantiles import Quantile
from cpspline_nb.families.tweedie import Tweedie
from cpspline_nb.results.curve import Curve
from cpspline_nb.sampling.loop import CPSpline

if TYPE_CHECKING:
    from cpspline_nb.additive.model import Additive
    from cpspline_nb.additive.terms import Smooth
    from cpspline_nb.api.additive import fit_additive
    from cpspline_nb.api.estimator import ConstrainedPSpline as ConstrainedPSpline
    from cpspline_nb.api.explore import explore
    from cpspline_nb.api.gam import ConstrainedGAM as ConstrainedGAM
    from cpspline_nb.api.gam import ConstrainedGAMClassifier as ConstrainedGAMClassifier
    from cpspline_nb.api.interpolate import interpolate, interpolate_totals
    from cpspline_nb.api.quantiles import fit_quantiles
    from cpspline_nb.api.surface import fit_surface
    from cpspline_nb.surfaces.surface import Surface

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
    "fit_quantiles": "api.quantiles",
    "interpolate": "api.interpolate",
    "interpolate_totals": "api.interpolate",
    "Surface": "surfaces.surface",
    "fit_surface": "api.surface",
    "ConstrainedGAMClassifier": "api.gam",
    "ConstrainedGAM": "api.gam",
    "Smooth": "additive.terms",
    "Additive": "additive.model",
    "fit_additive": "api.additive",
    "ConstrainedPSpline": "api.estimator",
    "explore": "api.explore",
}

_moved.install()


def __getattr__(name: str) -> Any:
    if name in _moved.MODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
