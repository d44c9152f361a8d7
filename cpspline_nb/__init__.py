"""Smooth curves that obey bounds and shape constraints everywhere, with proof"""

from importlib import import_module
from typing import Any

_LAZY = {
    "fit": "api.fit",
    "fit_surface": "api.fit",
    "fit_additive": "api.fit",
    "fit_quantiles": "api.fit",
    "fit_many": "api.fit",
    "interpolate": "api.interpolate",
    "interpolate_totals": "api.interpolate",
    "explore": "api.explore",
    "ConstrainedPSpline": "api.estimators",
    "ConstrainedGAM": "api.estimators",
    "ConstrainedGAMClassifier": "api.estimators",
    "progress": "display.progress",
    "ConvergenceWarning": "errors",
    "FitWarning": "errors",
    "InfeasibleError": "errors",
    "InputError": "errors",
    "Certificate": "constraints.certificate",
    "Bound": "constraints.stated",
    "Integral": "constraints.stated",
    "Point": "constraints.stated",
    "Quantile": "families.quantiles",
    "Tweedie": "families.tweedie",
    "CPSpline": "sampling.loop",
    "Smooth": "inputs.terms",
    "Curve": "results.curve",
    "Surface": "results.surface",
    "Additive": "results.additive",
    "load": "results.storage",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
