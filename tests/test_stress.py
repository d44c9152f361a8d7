"""A slice of `make stress`, and proof that its oracle can fail."""

from dataclasses import replace

import numpy as np
import pytest
import stress
import stress_oracle as oracle

import cpspline_nb as cps


def test_a_slice():
    """So few problems cannot measure a rate of 0.1%, so this only catches a flood of warnings."""
    outcomes = stress.run(range(200))
    assert not {outcome: outcomes[outcome] for outcome in stress.FAILURES if outcomes[outcome]}
    assert sum(len(outcomes[outcome]) for outcome in stress.SHORTFALLS) <= 4


HARD_SEEDS = {
    "a sum whose zones are nearly all exact": 95198,
    "a bound far from a surface's data": 47295,
    "a fifth derivative on crowded x": 69773,
    "a quantile that its constraints force far from the data": 42858,
    "a fight with the shape, on working data that are all zero": 22575,
    "tension that runs out of digits": 26722,
    "a table that turns with no slope and no bend": 32390,
    "a table whose slope takes its sign from rounding beside a turn": 49987,
    "active constraints that swamp the Hessian": 44472,
    "a repair with equalities alone": 73428,
    "hundreds of stiff cuts in each window": 48620,
    "separated data on a cycle, with lambda by REML": 1080,
    "a quantile stiffened beyond what its pseudo-data can carry": 35226,
    "active constraints of an additive model that repeat each other": 48549,
    "a periodic curve that its shapes leave constant, up to rounding": 15380,
    "a pattern that a few more knots never remove": 11998,
    "a margin that a heavy penalty makes far dearer than foreseen": 43345,
    "amounts that are nearly all zero": 4160,
}


@pytest.mark.parametrize("seed", HARD_SEEDS.values(), ids=HARD_SEEDS)
def test_a_hard_problem(seed):
    assert stress.judge(seed) == ("certified", "")


@pytest.mark.parametrize(
    "constraint",
    [
        cps.Bound(upper=0.25 - 1e-7),
        cps.Bound(lower=0, derivative=1, on=(0, 0.501)),
        cps.Bound(lower=-2 + 1e-5, derivative=2),
        cps.Bound(lower=1e-4, derivative=3),
        cps.Point(0.5, 0.25 + 1e-7),
        cps.Integral(1 / 6 + 1e-7, on=(0, 1)),
    ],
    ids=str,
)
@pytest.mark.parametrize("segments", [7, 2000])
def test_the_oracle_sees_a_small_violation_on_any_basis(constraint, segments):
    x = np.linspace(0, 1, 5000)
    curve = cps.fit(x, x, segments=segments, lam=1)
    centres = (np.arange(segments + 3) - 1) / segments
    # These are the coefficients of x - x^2.
    parabola = cps.Curve(replace(curve._fit, coef=centres - centres**2 + 1 / (3 * segments**2)))

    def verdict(constraint):
        options = {"constraints": [constraint, cps.Point(0, 0)]}
        return oracle.curve_fault(stress.Case(cps.fit, (), options, x - x**2), parabola)

    assert verdict(constraint)[0] == "broken" and verdict(cps.Bound(upper=0, derivative=2)) is None


X, Y = np.random.default_rng(0).random((2, 200))
WAVE = np.cos(2 * np.pi * X)
CYCLE = {"periodic": True, "domain": (0, 1)}
TABLE = {"a": X, "b": Y}


@pytest.mark.parametrize(
    ("function", "arguments", "obeyed", "stricter"),
    [
        (
            cps.fit,
            (X, WAVE),
            CYCLE | {"constraints": [cps.Bound(upper=0.5, on=(0.8, 1))]},
            {"constraints": [cps.Bound(upper=0.5, on=(0.8, 1.2))]},
        ),
        (
            cps.fit,
            (X, WAVE),
            CYCLE | {"constraints": [cps.Integral(0.1, on=(0.8, 1))]},
            {"constraints": [cps.Integral(0.1, on=(0.8, 1.2))]},
        ),
        (cps.fit, (X, X), {}, {"periodic": True}),
        (cps.fit, (X, -WAVE), {"shape": "unimodal"}, {"shape": "valley"}),
        (cps.fit_surface, (X, Y, WAVE + Y), {"lower": 0, "shape": {}}, {"lower": 1e-3}),
        (
            cps.fit_surface,
            (X, Y, WAVE + Y),
            {"shape": {"y": ["increasing"]}},
            {"shape": {"x": ["convex"]}},
        ),
        (
            cps.fit_additive,
            (TABLE, WAVE + Y),
            {"upper": 1.5, "terms": dict.fromkeys(TABLE, "smooth")},
            {"upper": 1.499},
        ),
        (
            cps.fit_additive,
            (TABLE, WAVE + Y),
            {"terms": {"a": "smooth", "b": ["increasing"]}},
            {"terms": {"a": ["decreasing"], "b": ["increasing"]}},
        ),
    ],
)
def test_each_oracle_passes_what_was_asked_and_fails_more(function, arguments, obeyed, stricter):
    others = {cps.fit_surface: oracle.surface_fault, cps.fit_additive: oracle.additive_fault}
    fault, result = others.get(function, oracle.curve_fault), function(*arguments, **obeyed)
    case = stress.Case(function, arguments, obeyed, arguments[-1])
    assert fault(case, result) is None
    assert fault(replace(case, options=obeyed | stricter), result)[0] == "broken"
