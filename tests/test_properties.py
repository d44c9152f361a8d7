"""The exact solver is feasible and optimal on random and on degenerate problems."""

import json
import warnings

import numpy as np
import pytest
from notebooks import REFERENCE_DATA
from problems import SHAPES, objective_by_hand, random_problem, sampled_violation

import cpspline_nb as cps
from cpspline_nb.solvers import solve

pytestmark = pytest.mark.filterwarnings("ignore:segments=.* is too coarse")


def check(x, y, reference=True, room=True, **options):
    curve, spread = cps.fit(x, y, **options), np.ptp(y)
    assert curve.certificate.holds and curve.certificate.gap <= 1e-6
    violation = sampled_violation(curve, options["constraints"])
    assert violation <= 1e-9 * spread
    if all(isinstance(item, cps.Bound) and not item.derivative for item in options["constraints"]):
        assert violation == 0
    assert curve.verify() or not room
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


class Failing:
    """A relaxation that never has an answer."""

    moves_cuts = True

    def __init__(self, *_):
        pass

    def __call__(self, *_):
        return None


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("route", ["banded", "clarabel"])
def test_random_problems_by_the_other_routes(route, seed, monkeypatch):
    x, y, options = random_problem(seed)
    by_exchange = cps.fit(x, y, **options)
    monkeypatch.setattr(solve, "NearestPoint", Failing)
    other = (
        ("solve_by_clarabel", lambda *_: None) if route == "banded" else ("CentralPath", Failing)
    )
    monkeypatch.setattr(solve, *other)
    assert check(x, y, reference=False, **options).objective == pytest.approx(
        by_exchange.objective, rel=2e-6
    )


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
        # No tolerance is promised here.
        constraints = [*constraints, cps.Bound(upper=100, derivative=1)]
    room = name != "equal bounds on a stretch"
    check(x, y, lam == 1, room, constraints=constraints, lam=lam, degree=degree, segments=25)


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
    assert (sign * curve(grid, nu)).min() * 0.1**nu > -2e-9 and curve.spline(
        grid
    ).min() > -0.5 - 2e-9


def test_a_failed_route_falls_back(monkeypatch):
    options = {"lower": 0, "segments": 20, "lam": 0.5}
    best = cps.fit(X, WAVE, **options).objective
    monkeypatch.setattr(solve, "NearestPoint", Failing)
    assert cps.fit(X, WAVE, **options).objective == pytest.approx(best, rel=1e-6)
    monkeypatch.setattr(solve, "CentralPath", Failing)
    assert cps.fit(X, WAVE, **options).objective == pytest.approx(best, rel=1e-6)


def test_a_fine_basis_does_not_hide_a_concave_curve():
    x = np.linspace(0, 1, 100_000)
    y = x - 0.3 * x**2
    curve = cps.fit(x, y, shape="convex", segments=50_000, lam=100)
    assert curve.certificate.holds and curve.certificate.gap < 1e-6 and curve.verify()
    assert np.abs(curve(x) - np.polyval(np.polyfit(x, y, 1), x)).max() < 1e-5


@pytest.mark.parametrize("segments", ["auto", 5000])
def test_a_fine_basis_does_not_hide_a_third_derivative(segments):
    x = np.linspace(0, 1, 5000)
    curve = cps.fit(x, -(x**3), constraints=[cps.Bound(lower=0, derivative=3)], segments=segments)
    assert curve.certificate.holds and curve.verify()
    assert np.abs(curve(x) - np.polyval(np.polyfit(x, -(x**3), 2), x)).max() < 1e-3


def test_a_bound_that_defeats_the_solver_still_holds():
    x, fifth = np.linspace(0, 1, 4000), [cps.Bound(lower=0, derivative=5)]
    with pytest.warns(cps.ConvergenceWarning, match="proven only within"):
        curve = cps.fit(x, -(x**5), constraints=fifth, segments=2000, degree=5, lam=1)
    assert curve.certificate.holds and curve.verify()


@pytest.mark.parametrize(
    "knots", ["equal", np.r_[0, np.geomspace(1e-5, 1, 40)]], ids=["equal", "unequal"]
)
@pytest.mark.parametrize("slope", [0, 0.7])
@pytest.mark.parametrize("constraints", [[], [cps.Point(0, 0.1)]], ids=["alone", "with a point"])
def test_a_free_fit_that_is_feasible_only_to_rounding_is_made_exact(knots, slope, constraints):
    y, shape = 0.1 + slope * X, ("increasing", "convex")
    curve = cps.fit(X, y, lower=0.1, shape=shape, constraints=constraints, knots=knots, lam=1)
    assert curve.verify() and np.abs(curve(X) - y).max() < 1e-8


def test_the_barrier_does_not_bend_a_forecast():
    y = (X - 0.4) ** 2 + np.random.default_rng(0).normal(0, 0.02, 60)
    options = {"shape": "convex", "domain": (0, 6), "segments": 150, "lam": 1}
    curve = cps.fit(X, y, **options)
    assert curve(6) == pytest.approx(curve(1.2) + 4.8 * curve(1.2, nu=1), abs=2e-3 * np.ptp(y))


FEW = np.random.default_rng(6).random((2, 6))
HARD_QUANTILES = {
    "collinear points": (range(5), np.arange(5) / 4, {"lower": 0, "upper": 0.9, "segments": 10}),
    "order 3 on six points": (*FEW, {"penalty_order": 3, "lower": 0.2}),
    "no penalty to speak of": (X, WAVE, {"lam": 1e-8, "segments": 16, "shape": "increasing"}),
    "a huge penalty": (X, WAVE, {"lam": 1e5, "segments": 8, "lower": 0.3}),
    "a bound far from the data": (
        X,
        1e-9 * WAVE,
        {"constraints": [cps.Bound(1, 1.1, 1, on=(0, 0.5))]},
    ),
}


@pytest.mark.parametrize("tau", [0.3, 0.5])
@pytest.mark.parametrize("name", HARD_QUANTILES)
def test_hard_quantile_fits_reach_their_gap(name, tau):
    x, y, options = HARD_QUANTILES[name]
    proof = cps.fit(x, y, family=cps.Quantile(tau), **options).certificate
    assert proof.holds and proof.gap < 1e-5


@pytest.mark.parametrize("method", ["exact", "conic", "coefficients", "cpspline"])
@pytest.mark.parametrize("segments", [10, 300])
def test_a_conflict_names_its_members_and_no_others(method, segments):
    clash = [cps.Bound(lower=0.5, on=(0, 0.6)), cps.Bound(upper=0.2, on=(0.5, 1))]
    with pytest.raises(cps.InfeasibleError) as error:
        cps.fit(X, WAVE, lower=-1, constraints=clash, method=method, segments=segments)
    assert all(repr(item) in str(error.value) for item in clash) and "lower=-1" not in str(
        error.value
    )


def test_the_curves_of_cpsplines():
    if not (path := REFERENCE_DATA / "cpsplines_solutions.json").exists():
        pytest.skip(f"{path.name} is not beside the checkout")
    assert len(problems := json.loads(path.read_text())) == 4
    for problem in problems:
        curve = cps.fit(problem["x"], problem["y"], **problem["options"])
        theirs, grid = curve.spline, np.linspace(*curve.domain, 1000)
        theirs.c[:] = problem["coef"]
        assert np.abs(curve(grid) - theirs(grid)).max() < 1e-3 * np.ptp(problem["y"]), problem[
            "name"
        ]
