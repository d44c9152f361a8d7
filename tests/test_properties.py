"""The exact solver is feasible and optimal on random and on degenerate problems."""

import json
import warnings

import numpy as np
import pytest
from notebooks import REFERENCE_DATA
from problems import SHAPES, objective_by_hand, random_problem, sampled_violation

import cpspline_nb as cps
from cpspline_nb.exact import exchange, solve

pytestmark = pytest.mark.filterwarnings("ignore:segments=.* is too coarse")


def check(x, y, reference=True, **options):
    curve, spread = cps.fit(x, y, **options), np.ptp(y)
    assert curve.certificate.holds and curve.certificate.gap <= 1e-6
    violation = sampled_violation(curve, options["constraints"])
    assert violation <= 1e-9 * spread
    if all(isinstance(item, cps.Bound) and not item.derivative for item in options["constraints"]):
        assert violation == 0
    perfect = 1e-12 * spread**2 * len(x)
    assert curve.objective == pytest.approx(
        objective_by_hand(curve, x, y, **options), rel=1e-7, abs=1e-6 * perfect
    )
    if reference:
        with warnings.catch_warnings(action="ignore", category=cps.ConvergenceWarning):
            conic = cps.fit(x, y, method="conic", **options)
        if conic.certificate.holds:  # then nothing that it found may be better
            assert curve.objective <= conic.objective + 1e-6 * max(conic.objective, perfect)
        assert curve.objective == pytest.approx(conic.objective, rel=1e-3, abs=perfect)
    return curve


@pytest.mark.parametrize("seed", range(300))
def test_random_problems(seed):
    x, y, options = random_problem(seed)
    check(x, y, reference=seed < 100, **options)


@pytest.mark.parametrize("seed", range(30))
def test_random_problems_by_the_cone_route(seed, monkeypatch):
    x, y, options = random_problem(seed)
    by_exchange = cps.fit(x, y, **options)
    monkeypatch.setattr(solve, "SMALL", 0)
    assert check(x, y, reference=False, **options).objective == pytest.approx(by_exchange.objective, rel=2e-6)


X = np.linspace(0, 1, 60)
WAVE = np.sin(9 * X) + np.random.default_rng(0).normal(0, 0.05, 60)
FLOOR, RISING = cps.Bound(lower=0), cps.Bound(lower=0, derivative=1)
DEGENERATE = {
    "on the bound over whole segments": (X, WAVE - 0.5, [FLOOR]),
    "flat under a monotone constraint": (X, -X + WAVE / 10, [RISING]),
    "wholly outside the bounds": (X, WAVE - 5, [cps.Bound(0, 1)]),
    "pinned on the bound": (X, WAVE + 0.5, [FLOOR, cps.Point(0.21, 0)]),
    "pinned on the bound at an end": (X, WAVE, [FLOOR, RISING, cps.Point(0, 0)]),
    "equal bounds on a stretch": (X, WAVE, [cps.Bound(0.2, 0.2, on=(0.33, 0.52))]),
    "a repeated point": (X, WAVE, [cps.Point(0.5, 1), cps.Point(0.5, 1), cps.Bound(upper=1)]),
    "a long gap": (np.r_[X[:30], X[30:] + 6], WAVE, [FLOOR]),
    "more coefficients than points": (X[::12], WAVE[::12], [FLOOR]),
    "a floor above a ceiling elsewhere": (
        X,
        WAVE,
        [cps.Bound(upper=0, on=(0, 0.3)), cps.Bound(0.5, on=(0.5, 1))],
    ),
}


@pytest.mark.parametrize("degree", range(1, 6))
@pytest.mark.parametrize("lam", [1e-4, 1, 1e4])
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_problems(name, lam, degree):
    x, y, constraints = DEGENERATE[name]
    if name == "equal bounds on a stretch":
        constraints = [*constraints, cps.Bound(upper=100, derivative=1)]  # no tolerance is promised here
    check(x, y, reference=lam == 1, constraints=constraints, lam=lam, degree=degree, segments=25)


@pytest.mark.parametrize("method", ["exact", "conic", "coefficients", "cpspline"])
def test_the_spline_itself_is_safe_under_a_square_root(method):
    curve = cps.fit(X, WAVE, lower=0, upper=0.7, method=method)
    values = curve.spline(np.linspace(0, 1, 400_001))
    assert 0 <= values.min() < 1e-3 and 0.699 < values.max() <= 0.7


@pytest.mark.parametrize("method", ["exact", "conic", "coefficients"])
@pytest.mark.parametrize("shape", SHAPES)
def test_shapes_hold_over_a_forecast(shape, method):
    nu, sign = SHAPES[shape]
    curve = cps.fit(X, WAVE, shape=shape, lower=-0.5, domain=(-1, 3), segments=40, method=method)
    grid = np.linspace(-1, 3, 5001)
    assert (sign * curve(grid, nu)).min() * 0.1**nu > -2e-9 and curve.spline(grid).min() > -0.5 - 2e-9


def test_a_failed_route_falls_back(monkeypatch):
    best = cps.fit(X, WAVE, lower=0).objective
    monkeypatch.setattr(solve, "exchange", lambda *_: iter(()))
    assert cps.fit(X, WAVE, lower=0).objective == pytest.approx(best, rel=1e-6)

    monkeypatch.setattr(solve, "exchange", exchange.exchange)
    monkeypatch.setattr(solve, "solve_by_clarabel", lambda *_: None)
    assert cps.fit(X, WAVE, lower=0, segments=200).certificate.gap < 1e-6


@pytest.mark.parametrize("method", ["exact", "conic", "coefficients", "cpspline"])
@pytest.mark.parametrize("segments", [10, 300])
def test_a_conflict_names_its_members_and_no_others(method, segments):
    clash = [cps.Bound(lower=0.5, on=(0, 0.6)), cps.Bound(upper=0.2, on=(0.5, 1))]
    with pytest.raises(cps.InfeasibleError) as error:
        cps.fit(X, WAVE, lower=-1, constraints=clash, method=method, segments=segments)
    assert all(repr(item) in str(error.value) for item in clash) and "lower=-1" not in str(error.value)


def test_the_curves_of_cpsplines():
    if not (path := REFERENCE_DATA / "cpsplines_solutions.json").exists():
        pytest.skip(f"{path.name} is not beside the checkout")
    assert len(problems := json.loads(path.read_text())) == 4
    for problem in problems:
        curve = cps.fit(problem["x"], problem["y"], **problem["options"])
        theirs, grid = curve.spline, np.linspace(*curve.domain, 1000)
        theirs.c[:] = problem["coef"]
        assert np.abs(curve(grid) - theirs(grid)).max() < 1e-3 * np.ptp(problem["y"]), problem["name"]
