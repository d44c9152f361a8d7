"""A call that states its lambda returns the values of release 0.2.

`fixtures/released_values.json` was recorded by running this file as a script with that release on
the path. It must never be recorded again from a later version.
"""

import itertools
import json
import re
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpspline_nb as cps

FIXTURE = Path(__file__).parent / "fixtures" / "released_values.json"
FAMILIES = {
    "gaussian": "gaussian",
    "huber": "huber",
    "poisson": "poisson",
    "binomial": "binomial",
    "negative_binomial": "negative_binomial",
    "gamma": "gamma",
    "tweedie": cps.Tweedie(1.5),
    "quantile": cps.Quantile(0.8),
}
KNOTS = [0, 0.7, 1.5, 3, 4.2, 6.5, 8, 9.4, 10]
PLACES = np.array([0.4, 2.1, 3.9, 5.5, 7.7, 9.6])
WARNINGS = ("too coarse", "too uneven", "would drown", "separated")


def observed(rng, family, signal, weighted):
    """Data of this family about a signal of about unit size, with the options that they need."""
    count, mean = len(signal), 4 * np.exp(signal)
    weights = rng.integers(1, 6, count).astype(float) if weighted else np.ones(count)
    noise = 0.3 * rng.normal(size=count) / np.sqrt(weights)
    y = {
        "gaussian": mean + 3 * noise,
        "huber": mean + 3 * noise + 40 * (rng.random(count) < 0.05),
        "poisson": rng.poisson(weights * mean) / weights,
        "binomial": rng.binomial(weights.astype(int), mean / (4 + mean)) / weights,
        "negative_binomial": rng.negative_binomial(4, 4 / (4 + weights * mean)) / weights,
        "gamma": rng.gamma(5 * weights, mean / (5 * weights)),
        "tweedie": rng.gamma(rng.poisson(weights * np.sqrt(mean)), np.sqrt(mean) / weights),
        "quantile": mean * (1 + 0.3 * rng.exponential(size=count)),
    }[family]
    return y, {"family": FAMILIES[family], "weights": weights if weighted else None}


def ceiling(family):
    return 0.62 if family == "binomial" else 7.0


def curve(rng, family, lam, knots, ends):
    x = 10 * rng.random(150) ** rng.choice([1, 1, 2])
    y, options = observed(rng, family, np.sin(2 * np.pi * x / 10), rng.random() < 0.5)
    options |= {"auto": {}, "equal": {"segments": 11}, "given": {"knots": KNOTS}}[knots]
    options |= {"periodic": ends == "joined", "domain": None if knots == "given" else (0, 10)}
    options |= [
        {},
        {"upper": ceiling(family)},
        {"constraints": [cps.Bound(upper=0, derivative=1, on=(2, 8))]},
        {"constraints": [cps.Point(5, ceiling(family) - 0.2)], "degree": 4, "penalty_order": 3},
    ][rng.integers(4)]
    if lam == "recalled":
        first = cps.fit(x, y[::-1] / 2 + y / 2, lam=2.0, **options)
        options = {key: options[key] for key in options.keys() - {"segments", "knots"}}
        lam = first.smoothing
    fit = cps.fit(x, y, lam=lam, **options)
    return fit, fit(PLACES), [fit.segments]


def surface(rng, family, lam, knots, ends):
    x, y = 10 * rng.random((2, 250))
    z, options = observed(rng, family, np.sin(2 * np.pi * x / 10) + y / 10, rng.random() < 0.5)
    given = {"knots": (KNOTS, "equal")}
    options |= {"auto": {}, "equal": {"segments": (7, 4)}, "given": given}[knots]
    options |= {"periodic": (ends == "joined", False), "domain": ((0, 10), (0, 10))}
    options |= [{}, {"upper": ceiling(family)}, {"shape": {"y": "increasing"}}][rng.integers(3)]
    fit = cps.fit_surface(x, y, z, lam=lam, **options)
    return fit, fit(PLACES, PLACES[::-1]), list(fit.segments)


def additive(rng, family, lam, knots, ends):
    a, b, c = 10 * rng.random((3, 300)) ** np.array([[1], [3], [1]])
    y, options = observed(rng, family, np.sin(2 * np.pi * a / 10) + b / 10, rng.random() < 0.5)
    side = {"auto": {}, "equal": {"segments": 6, "knots": "equal"}, "given": {"knots": KNOTS}}[
        knots
    ]
    side |= {"periodic": ends == "joined"} | ({} if knots == "given" else {"domain": (0, 10)})
    shape = [None, "increasing", "decreasing"][rng.integers(3)]
    terms = {"b": cps.Smooth(shape, lam=2 * lam, domain=(0, 10))}
    table, new = {"a": a, "b": b}, {"a": PLACES, "b": PLACES[::-1]}
    if knots == "equal":
        table, new = table | {"c": c}, new | {"c": np.roll(PLACES, 2)}
        side["periodic"] = {"a": ends == "joined"}
    terms[("a", "c") if knots == "equal" else "a"] = cps.Smooth(lam=lam, **side)
    fit = cps.fit_additive(table, y, terms=terms, **options)
    return fit, fit.predict(new), []


def awkward(rng, name):
    x = np.sort(10 * rng.random(400))
    y = np.sin(x) + rng.normal(0, 0.1, 400)
    long = 10 * rng.random(40_000)
    x, y, options = {
        "no penalty": (x, y, {"lam": 0, "segments": 8}),
        "no penalty over a gap": (x[abs(x - 5) > 0.3], y[abs(x - 5) > 0.3], {"lam": 0}),
        "drowning": (x, x + y, {"lam": 1e12}),
        "coarse": (x, np.sin(9 * x), {"lam": 1.0, "segments": 4}),
        "uneven": (10 * (x / 10) ** 8, np.sin(3 * x), {"lam": "reml"}),
        "wiggly": (x, np.sin(9 * x) + y / 5, {"lam": 0.1}),
        "forecast": (x, y, {"lam": "reml", "domain": (-5, 20), "lower": -1}),
        "zero weights": (x, y, {"lam": 3.0, "weights": (x > 2.0) * 1.0}),
        "stated noise": (x, y, {"lam": "reml", "noise": 0.3}),
        "huber with noise": (x, y, {"lam": "reml", "noise": 0.05, "family": "huber"}),
        "separated": (x, (x > 5) * 1.0, {"lam": "reml", "family": "binomial", "upper": 0.99}),
        "far from zero": (x, 1e9 + y, {"lam": "gcv"}),
        "broken lines": (x, y, {"lam": "reml", "degree": 1, "penalty_order": 1}),
        "two periodic segments": (x, y, {"lam": 1.0, "periodic": True, "knots": [0, 3, 10]}),
        "long": (long, np.sin(long) + rng.normal(size=40_000), {"lam": "reml"}),
        "long counts": (long, rng.poisson(1 + long), {"lam": "reml", "family": "poisson"}),
    }[name]
    fit = cps.fit(x, y, **options)
    return fit, fit(PLACES, outside="hold"), [fit.segments]


def grid(kind, *lams):
    layouts = itertools.product(("auto", "equal", "given"), ("open", "joined"))
    cases = itertools.product(FAMILIES, lams, layouts)
    return [(kind, family, lam, *layout) for family, lam, layout in cases]


AWKWARD = """no penalty, no penalty over a gap, drowning, coarse, uneven, wiggly, forecast,
zero weights, stated noise, huber with noise, separated, far from zero, broken lines,
two periodic segments, long, long counts"""
CASES = {
    " ".join([kind.__name__, *map(str, arguments)]): (kind, arguments)
    for kind, *arguments in [
        *grid(curve, 1.5, "reml", "gcv", "recalled"),
        *[case for case in grid(curve, "lcurve") if case[-1] == "open"],
        *grid(surface, (0.7, 2.0), "reml"),
        *[case for case in grid(surface, (0.7, "reml")) if case[-2:] == ("equal", "open")],
        *grid(additive, 1.5),
        *[(awkward, name.strip()) for name in AWKWARD.split(",")],
    ]
}


def outcome(name):
    """What a user sees of one case."""
    kind, arguments = CASES[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit, values, sizes = kind(np.random.default_rng(zlib.crc32(name.encode())), *arguments)
    said = " ".join(str(each.message) for each in caught)
    return {
        "values": [float(f"{value:.15g}" if value > 1e6 else f"{value:.7g}") for value in values],
        "objective": float(f"{fit.objective:.9g}"),
        "sizes": sizes,
        "warnings": [phrase for phrase in WARNINGS if phrase in said],
    }


@pytest.fixture(scope="module")
def released():
    return json.loads(FIXTURE.read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", CASES)
def test_a_stated_lambda_gives_the_released_values(name, released):
    ours, theirs = outcome(name), released[name]
    assert (ours["sizes"], ours["warnings"]) == (theirs["sizes"], theirs["warnings"])
    # Two fits within a gap g of the best can differ by about its root. A surface's gap is larger.
    gap = 2e-4 if name.startswith("surface") else 4e-6
    reach = gap**0.5 * np.ptp(theirs["values"])
    assert_allclose(ours["values"], theirs["values"], rtol=0, atol=reach)
    # A lambda, a threshold or a theta that comes from such a fit moves the objective as much.
    is_fixed = not re.search("reml|gcv|lcurve|huber|negative_binomial", name)
    assert_allclose(ours["objective"], theirs["objective"], rtol=gap if is_fixed else gap**0.5)


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(outcome(name))}" for name in CASES]
    FIXTURE.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
