"""Surfaces agree with independent solvers, obey their constraints, and refuse bad input clearly."""

import json
import pickle
import tracemalloc
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from notebooks import REFERENCE_DATA
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline
from scipy.spatial import ConvexHull
from scipy.special import logit

import cpspline_nb as cps
from cpspline_nb.api.surface import fit_surface
from cpspline_nb.experiments.surface_explorer import surface_explorer
from cpspline_nb.experiments.surface_problems import (
    by_cvxpy,
    corner_step,
    noisy_points,
    stated_checks,
    two_bumps,
    violation_on_grid,
)
from cpspline_nb.pipeline import surface as pipeline
from cpspline_nb.surfaces import exchange
from cpspline_nb.surfaces.surface import Surface

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIXTURES = Path(__file__).parent / "fixtures"
MONOTONE = {"x": "increasing", "y": "increasing"}
X, Y, Z = noisy_points(two_bumps, 200)


def test_the_free_surface_of_cpsplines():
    if not (path := REFERENCE_DATA / "cpsplines_surfaces.json").exists():
        pytest.skip(f"{path.name} is not beside the checkout")
    theirs, x, y = json.loads(path.read_text()), np.linspace(0, 1, 30), np.linspace(0, 1, 20)
    z = np.outer(np.sin(3 * np.pi * x), np.sin(2 * np.pi * y))
    assert_allclose(fit_surface(x, y, z, **theirs["options"]).coef, theirs["free"], atol=1e-3)

    spline = fit_surface(x, y, z, lower=0, **theirs["options"]).spline
    assert violation_on_grid(spline, stated_checks(lower=0)) == 0
    spline.c[:] = theirs["nonnegative"]
    assert violation_on_grid(spline, stated_checks(lower=0)) > 0.05


def assert_matches_cvxpy(surface, points, checks, refinements=6, **model):
    """CVXPY's cuts ask a little less than the constraints do, so its objective is a floor."""
    theirs, floor = by_cvxpy(
        points, surface.spline, surface.lam, checks, 25, refinements=refinements, **model
    )
    assert surface.certificate.holds and surface.certificate.gap <= 1e-4
    assert -1e-7 < surface.objective / floor - 1 < surface.certificate.gap + 3e-5
    assert violation_on_grid(surface.spline, checks, 501, model.get("hull")) <= 1e-9
    at = np.column_stack(points[:2])
    assert np.abs(surface.spline(at) - theirs(at)).max() < 5e-3 * np.ptp(points[2])


@pytest.mark.parametrize(
    "z, stated, settings",
    [
        (Z, {}, {"degree": (2, 4), "penalty_order": (3, 1)}),
        (Z, {"lower": 0}, {}),
        (Z + 4 * X - 2, {"lower": 0, "upper": 1}, {}),
        (Z - 5, {"lower": 0}, {}),
        (Z + X * Y, {"shape": MONOTONE}, {}),
        (Z - X, {"lower": -0.4, "shape": MONOTONE}, {"degree": (1, 5)}),
        (
            Z + (X - 0.5) ** 2,
            {"shape": {"x": "convex", "y": ("decreasing", "concave")}},
            {"degree": (2, 3)},
        ),
        (Z, {"lower": 0, "shape": {"y": ("convex", "concave", "increasing")}}, {}),
    ],
    ids=[
        "free",
        "touching",
        "on both bounds",
        "all on the bound",
        "monotone",
        "false shape",
        "convex",
        "straight",
    ],
)
def test_against_cvxpy(z, stated, settings):
    weights = 1 + 5 * X
    surface = fit_surface(
        X, Y, z, weights=weights, segments=(4, 5), lam=(0.2, 0.1), **stated, **settings
    )
    orders = settings.get("penalty_order", (2, 2))
    assert_matches_cvxpy(
        surface, (X, Y, z), stated_checks(**stated), weights=weights, orders=orders, form="normal"
    )


SKEWED = (1000**X - 1) / 999
IN_TRIANGLE = Y < 0.3 + 0.6 * X


@pytest.mark.parametrize(
    "z, stated",
    [
        (Z, {"lower": 0}),
        (Z + X * Y, {"shape": MONOTONE}),
        (Z + X, {"upper": 1, "shape": {"x": ("increasing", "concave"), "y": "convex"}}),
        (Z + SKEWED, {"shape": {"x": ("increasing", "convex")}}),
        (Z + SKEWED, {"lower": 0, "shape": {"x": ("convex", "concave")}}),
    ],
)
def test_unequal_knots_against_cvxpy(z, stated):
    knots = [0, 0.005, 0.03, 0.2, 1], [0, 0.5, 0.8, 1]
    surface = fit_surface(SKEWED, Y, z, knots=knots, lam=(0.2, 0.1), **stated)
    differences = []
    for t in surface.spline.t:  # second derivatives' coefficients, in rows of the usual length
        rows = BSpline(t, np.eye(len(t) - 4), 3).derivative(2).c[: len(t) - 6]
        differences.append(np.sqrt(6) * rows / np.linalg.norm(rows, axis=1, keepdims=True))
    assert_array_equal(surface.spline.t[0][3:-3], knots[0])
    assert_matches_cvxpy(surface, (SKEWED, Y, z), stated_checks(**stated), differences=differences)


def test_chosen_knots_against_cvxpy():
    stated, z = {"lower": 0, "shape": {"x": "increasing"}}, corner_step(X, Y) + Z - two_bumps(X, Y)
    surface = fit_surface(SKEWED, Y, z, segments=5, **stated)
    assert "knots that follow the values of x" in repr(surface) and surface.verify()
    assert_matches_cvxpy(surface, (SKEWED, Y, z), stated_checks(**stated), refinements=10)
    again = fit_surface(SKEWED, Y, z, lam=surface.lam, segments=surface.segments, **stated)
    assert_allclose(again(SKEWED, Y), surface(SKEWED, Y), atol=1e-3)
    for settings in ({"lam": "reml"}, {"lam": 1.0}, {"knots": "equal"}):
        assert "unequal" not in repr(fit_surface(SKEWED, Y, z, segments=12, **settings))


@pytest.mark.parametrize(
    "periodic, shape",
    [
        ((True, False), {"y": "increasing"}),
        ((False, True), {"x": ("convex", "concave")}),
        ((True, True), {}),
    ],
)
def test_periodic_against_cvxpy(periodic, shape):
    stated = {"lower": 0, "shape": shape}
    surface = fit_surface(X, Y, Z, periodic=periodic, segments=(6, 5), lam=(0.2, 0.1), **stated)
    assert_matches_cvxpy(surface, (X, Y, Z), stated_checks(**stated), periodic=periodic)


@pytest.mark.parametrize("knots", ["auto", ([0, 3, 7, 9, 12, 17, 24], "auto")])
def test_a_periodic_axis_joins_and_folds(knots):
    hour, z = 24 * X, np.cos(2 * np.pi * X) * (1 + Y) + Z - two_bumps(X, Y)
    daily = {"periodic": (True, False), "domain": ((0, 24), None), "knots": knots, "lower": -1.5}
    surface = fit_surface(hour + 24 * (np.arange(200) % 3), Y, z, **daily)
    assert_allclose(surface(hour - 48, Y), fit_surface(hour, Y, z, **daily)(hour, Y), atol=5e-3)
    assert_allclose(surface(24, 0.5), 1.5, atol=0.1)
    for nu in range(3):
        assert_allclose(surface(0, Y, nu=(nu, 0)), surface(24, Y, nu=(nu, 0)), atol=1e-12)
    assert_allclose(surface.band(25, Y), surface.band(1, Y))
    parts = [surface.integrate(hours) for hours in [(22, 24), None, (0, 2)]]
    assert_allclose(surface.integrate((22, 50)), sum(parts))
    assert surface.verify() and surface.plot()


@pytest.mark.parametrize(
    "z, stated, settings",
    [
        (Z, {"lower": 0}, {}),
        (Z + X - 2 * Y, {"lower": 0, "upper": 0.7}, {"degree": (2, 4)}),
        (Z + X * Y, {"shape": MONOTONE}, {}),
        (Z - X**2, {"lower": -0.5, "shape": {"x": "concave"}}, {}),
    ],
)
def test_the_hull_against_cvxpy(z, stated, settings):
    points = X[IN_TRIANGLE], Y[IN_TRIANGLE], z[IN_TRIANGLE]
    surface = fit_surface(*points, region="data", segments=(4, 3), lam=0.1, **stated, **settings)
    places = np.column_stack(points[:2])
    hull = places[ConvexHull(places).vertices]
    assert_matches_cvxpy(surface, points, stated_checks(**stated), hull=hull)
    assert violation_on_grid(surface.spline, stated_checks(**stated)) > 1e-3
    assert surface.verify()


def test_verify_sees_a_breach_on_the_edge_of_the_hull():
    surface = fit_surface([0, 1, 0, 0.2], [0, 0, 1, 0.2], [1, 0, 0, 0.6], lower=0, region="data")
    state = surface.state
    x, y = (np.convolve(t[1:-1], np.ones(3) / 3, "valid") for t in surface.spline.t)
    for lift, holds in ((1e-12, True), (-1e-12, False)):  # the plane 1 - x - y, lifted
        assert Surface(replace(state, table=1 + lift - x[:, None] - y)).verify() is holds


def test_outside_the_hull_is_outside_the_domain(tmp_path):
    x, y = np.array([[0, 0], [2, 0], [0, 1], [0.5, 0.25], [1, 0.1], [0.2, 0.6]]).T
    fit_surface(x, y, 1 + x + y, lower=0, region="data").save(tmp_path / "hull.json", data=False)
    surface = cps.load(tmp_path / "hull.json")
    for call in (surface, surface.band, lambda x, y: surface.integrate((0, x), (0, y))):
        with pytest.raises(cps.InputError, match=r"\(2, 1\) is outside the domain"):
            call(2, 1)
    past = [surface(2, 1, outside=outside) for outside in ("hold", "linear", "nan")]
    assert_allclose(past, [2.5, 4, np.nan], rtol=1e-6)
    assert np.isnan(surface.band([2, 1], 0.5, outside="nan")).tolist() == [[True, False]] * 2
    assert np.isnan(surface(np.nan, 5)) and np.isfinite(surface(np.inf, 0.5, outside="hold"))
    volumes = [
        surface.integrate(),
        surface.integrate(x=(2, 1)),
        surface.integrate((0, 1), (0, 0.5)),
    ]
    assert_allclose(volumes, [2, -0.625, 0.875], rtol=1e-6)
    assert (
        surface.verify()
        and surface.plot()
        and np.isfinite(surface.band(x, y, kind="simultaneous")).all()
    )


def test_a_pump_needs_only_its_hull():
    """At a high flow and a low speed there are no readings, and the pressure would be negative."""
    rpm = np.repeat([2000.0, 2500, 3000, 3500, 4000], 12)
    flow = rpm / 10 * np.tile(np.linspace(0, 1, 12), 5)
    kpa = 1e-5 * rpm**2 * (1 - 0.7 * (10 * flow / rpm) ** 4)
    kpa += np.random.default_rng(0).normal(0, 0.2, 60)
    flow, rpm = pd.Series(flow, name="flow"), pd.Series(rpm, name="rpm")
    known = {"lower": 0, "shape": {"flow": ("decreasing", "concave"), "rpm": "increasing"}}
    with pytest.warns(cps.FitWarning, match='region="data"'):
        assert np.abs(fit_surface(flow, rpm, kpa, **known)(flow, rpm) - kpa).max() > 5
    surface = fit_surface(flow, rpm, kpa, region="data", **known)
    assert np.abs(surface(flow, rpm) - kpa).max() < 1 and "concave in x" in repr(surface)


@pytest.mark.parametrize(
    "stated",
    [{}, {"lower": 0, "shape": {"x": "decreasing", "y": "decreasing"}}, {"family": "gamma"}],
)
def test_doses_need_no_logarithms(stated):
    def alive(first, second):
        return 10 + 110 / (1 + first / 0.03) / (1 + second / 0.3)

    doses = np.array([0, 0.004, 0.02, 0.1, 0.5, 2.5, 12.5])
    z = alive(doses[:, None], doses) + np.random.default_rng(0).normal(0, 1.5, (7, 7))
    surface, between = (
        fit_surface(doses, doses, z, **stated),
        np.r_[0, np.geomspace(0.004, 12.5, 40)],
    )
    assert np.abs(surface(between[:, None], between) - alive(between[:, None], between)).max() < 8
    assert_array_equal(surface.plot().get_xticks(), doses)
    assert "constraints" not in surface.check().findings


def test_the_safeguard_calms_a_fit_that_chases_points():
    rng = np.random.default_rng(1)
    x, y = rng.lognormal(size=(2, 80))
    z = x + y + 0.3 * (x + y) * rng.standard_t(3, 80)
    surface = fit_surface(x, y, z, knots="equal")
    with warnings.catch_warnings(action="ignore"):
        unguarded = fit_surface(x, y, z, lam="reml")
    a, b = (x + x[::-1]) / 2, (y + y[::-1]) / 2
    assert "left-out" in repr(surface)
    assert np.std(surface(a, b) - a - b) < 0.5 * np.std(unguarded(a, b) - a - b)


def test_a_plot_takes_its_colours_from_the_data():
    x, y = X, X + 0.15 * Y
    surface = fit_surface(x, y, 1 + 5 * (y - x) + 0.1 * Z)
    faded, full = surface.plot().collections[:2]
    assert surface(0, y.max()) > 5 and full.levels[-1] < 2
    assert faded.get_alpha() < 0.5 and full.get_clip_path() and not faded.get_clip_path()


def test_exposure_gives_a_rate():
    years = 1 + 50 * X
    counts = np.random.default_rng(0).poisson(years * np.exp(-((Y - 0.4) ** 2)))
    known = {"family": "poisson", "shape": {"y": "log-concave"}, "segments": 3, "lam": 0.5}
    surface = fit_surface(X, Y, counts, exposure=years, **known)
    checks = stated_checks(shape={"y": "concave"})
    assert_matches_cvxpy(surface, (X, Y, counts / years), checks, weights=years, form="poisson")


def test_a_column_named_for_the_other_axis_warns():
    with pytest.warns(UserWarning, match="is the first argument"):
        fit_surface(pd.Series(X, name="y"), pd.Series(Y, name="x"), X, shape={"x": "increasing"})


def test_a_surface_that_is_flat_in_x_is_a_curve():
    shape = {"x": ("increasing", "decreasing"), "y": "concave"}
    surface = fit_surface(X, Y, Z, lower=0.05, shape=shape, segments=(6, 8), lam=0.1)
    # Each of the nine rows of coefficients pays the curve's penalty.
    curve = cps.fit(Y, Z, lower=0.05, shape="concave", segments=8, lam=0.3)
    assert -1e-6 < surface.objective / curve.objective - 1 < 1e-4
    assert_allclose(surface(X, Y), curve(Y), atol=1e-3)


@pytest.mark.parametrize("family, link", [("poisson", np.log), ("binomial", logit)])
def test_a_link_against_cvxpy(family, link):
    trials = np.round(5 + 20 * X)
    z = (
        np.random.default_rng(0).binomial(trials.astype(int), 0.1 + 0.8 * corner_step(X, Y))
        / trials
    )
    surface = fit_surface(
        X,
        Y,
        z,
        weights=trials,
        family=family,
        upper=0.8,
        shape={"x": "increasing"},
        segments=3,
        lam=1,
    )
    checks = stated_checks(upper=link(0.8), shape={"x": "increasing"})
    assert_matches_cvxpy(surface, (X, Y, z), checks, weights=trials, form=family)
    assert 0.799 < surface(1, np.linspace(0, 1, 200)).max() <= 0.8


@pytest.mark.parametrize("seed", range(18))
def test_a_random_mix_holds_on_a_fine_grid(seed):
    rng = np.random.default_rng(seed)
    x, y, z = noisy_points(
        [two_bumps, corner_step, np.subtract][seed % 3], 80, rng.choice([0, 0.01, 1]), seed
    )
    scale, offset = 10.0 ** rng.integers(-12, 12), rng.choice([0, 1000])
    bounds = {
        name: scale * (offset + level)
        for name, level in (("lower", 0), ("upper", 0.6))
        if rng.random() < 0.6
    }
    shape = {
        role: rng.choice(["increasing", "decreasing", "convex", "concave"], rng.integers(3))
        for role in "xy"
    }
    surface = fit_surface(
        x,
        y,
        scale * (offset + z),
        shape=shape,
        **bounds,
        segments=rng.integers(1, 9, 2),
        degree=rng.integers(2, 6, 2),
        lam=10 ** rng.uniform(-2, 2, 2),
        domain=(None, (0, rng.choice([1, 1.5]))),
    )
    assert surface.certificate.holds and surface.certificate.gap <= 1e-4
    assert violation_on_grid(surface.spline, stated_checks(**bounds), 401) == 0
    assert violation_on_grid(
        surface.spline, stated_checks(shape=shape), 401
    ) <= 1e-9 * scale * np.ptp(z)


def test_a_miss_warns(monkeypatch):
    monkeypatch.setattr(exchange, "MOST_ROUNDS", 1)
    with pytest.warns(cps.ConvergenceWarning, match="proven only within"):
        surface = fit_surface(X, Y, Z, lower=0, segments=6)
    assert (
        surface.certificate.gap > 1e-4
        and violation_on_grid(surface.spline, stated_checks(lower=0)) == 0
    )

    monkeypatch.setattr(
        pipeline, "inside_bounds", lambda tensor, conditions, coef, scale: coef - 0.5
    )
    with pytest.warns(cps.ConvergenceWarning, match="breaks lower=0"):
        surface = fit_surface(X, Y, Z, lower=0, segments=6)
    assert "DOES NOT HOLD" in repr(surface) and surface(*surface.certificate.where) < -0.4


def test_every_layout_gives_one_surface():
    x, y = np.linspace(0, 1, 14), np.linspace(0, 1, 9)
    z = corner_step(x[:, None], y) + np.random.default_rng(0).normal(0, 0.05, (14, 9))
    z[3:6, 2:5] = np.nan
    mesh_x, mesh_y = np.meshgrid(x, y, indexing="ij")
    frame, known = pd.DataFrame(z, index=x, columns=y), ~np.isnan(z)
    expected = fit_surface(mesh_x[known], mesh_y[known], z[known], lower=0)
    assert_allclose(fit_surface(x, y, np.nan_to_num(z), weights=known, lower=0).coef, expected.coef)
    for layout in [
        (x, y, z),
        (frame.index, frame.columns, frame),
        (mesh_x, mesh_y, np.ma.masked_invalid(z)),
    ]:
        with pytest.warns(UserWarning, match="9 of 126 rows"):
            assert_allclose(fit_surface(*layout, lower=0).coef, expected.coef)
    swapped = fit_surface(mesh_y[known], mesh_x[known], z[known], lower=0)
    assert_allclose(swapped(y, x[:, None]), expected(x[:, None], y), atol=2e-3)


def test_dates_and_durations():
    days, waits = (
        pd.date_range("2024-03-01", periods=40, tz="Europe/Madrid", name="day"),
        pd.to_timedelta(range(6), "D"),
    )
    elapsed = np.asarray((days - days[0]) / pd.Timedelta("1D"))
    surface = fit_surface(
        days,
        waits,
        np.add.outer(2 * elapsed, np.arange(6)),
        domain=(("2024-03-01", "2024-05-01"), None),
    )
    assert_allclose(
        [surface("2024-03-11", waits[2]), surface("2024-04-25", waits[2], nu=(1, 0))],
        [22, 2],
        rtol=1e-5,
    )
    assert_allclose(surface.integrate(("2024-03-01", "2024-03-02")), 5 * (1 + 2.5), rtol=1e-5)
    assert surface.plot().get_xlabel() == "day" and "2024-05-01 00:00:00+02:00" in repr(surface)
    turned = fit_surface(range(6), days, np.add.outer(np.arange(6), 2 * elapsed))
    assert_allclose(turned(2, "2024-03-11"), 22, rtol=1e-5)
    with pytest.raises(cps.InputError, match="the data's y is in dates"):
        turned(2, 3)


@pytest.mark.parametrize(
    "z, options, expected",
    [
        (0.0, {"lower": 0, "shape": MONOTONE}, 0),
        (5e-20, {"upper": 5e-20, "shape": {"x": "convex"}}, 5e-20),
        (0.0, {"lower": 1e-9}, 1e-9),
        (3.0, {"lower": 2, "upper": 2, "shape": MONOTONE}, 2),
        (3.0, {"lower": -1e300, "upper": 1e300}, 3),
        (4.0, {"family": "poisson"}, 4),
    ],
)
def test_constant_data(z, options, expected):
    surface = fit_surface(X[:30], Y[:30], np.full(30, z), **options)
    assert_allclose(surface(X, Y), expected, rtol=1e-3)
    assert surface.certificate.holds and surface.plot() and repr(surface)


def test_no_events_at_all():
    surface = fit_surface(X, Y, 0 * Z, family="poisson", shape=MONOTONE, segments=4)
    low, high = surface.band(0.5, 0.5)
    assert low <= surface(0.5, 0.5) < 1e-5 and 1e-3 < high < 1


def test_four_points_have_no_band():
    surface = fit_surface([0, 1], [0, 1], [[0, 1], [2, 5]])
    assert_allclose(surface(0.5, 0.5), 2)
    with pytest.warns(UserWarning, match="noise cannot be estimated"):
        surface.band(0.5, 0.5)


def test_too_few_segments_warn():
    with pytest.warns(cps.FitWarning, match="too coarse"):
        fit_surface(X, Y, np.sin(20 * X) * np.sin(20 * Y), segments=2)


def test_memory_is_far_below_a_dense_design():
    points = noisy_points(corner_step, 100_000)
    tracemalloc.start()
    fit_surface(*points, segments=30, lam=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.05 * 8 * 100_000 * 33**2


@pytest.mark.parametrize(
    "change, words",
    [
        ({"y": Y[:5]}, "y has 5"),
        ({"z": np.zeros((3, 4))}, r"\(len\(x\), len\(y\)\)"),
        ({"z": [[1, 2], [3]]}, "different lengths"),
        ({"z": np.where(X > 0.5, np.inf, Z)}, "z is inf"),
        ({"z": np.where(X > 0.5, np.nan, Z), "nan_policy": "raise"}, "z is missing"),
        ({"z": Z * np.nan}, "no complete rows"),
        ({"x": [], "y": [], "z": []}, "no complete rows"),
        ({"z": ["a"] * 200}, "Convert text"),
        ({"z": pd.date_range("2024", periods=200)}, "only a predictor may be a time"),
        ({"y": 0 * Y}, "Only 1 distinct y"),
        ({"y": X}, "one line"),
        ({"weights": -X}, "weights is negative"),
        ({"shape": "increasing"}, "which axis"),
        ({"shape": {"z": "increasing"}}, "Unknown axis"),
        ({"shape": {"x": "increasin"}}, "Did you mean 'increasing'"),
        ({"shape": {"y": "convex"}, "degree": (3, 1)}, "Raise degree"),
        ({"shape": {"y": "convex"}, "family": "poisson"}, "not linear"),
        ({"family": "poisson"}, "z holds -"),
        ({"family": "cauchy"}, "Unknown family"),
        ({"lam": (1, -1)}, "negative"),
        ({"lam": "gcv"}, "Unknown lam"),
        ({"segments": (200, 200)}, "limit is 10,000"),
        ({"segments": 2.5}, "whole number"),
        ({"segments": 1, "penalty_order": 4}, "no differences of order 4"),
        ({"domain": (None, (0.5, 2))}, "cover the data"),
        ({"y": 1e15 + np.round(8 * Y) / 8, "segments": 20}, "y runs from"),
        ({"lower": "0"}, "one finite number"),
        ({"knots": 5}, "use segments="),
        ({"knots": ("auto", "eqal")}, "Did you mean 'equal'"),
        ({"knots": ("auto", [0, 0.5, 0.9])}, "along y, and the data run"),
        ({"knots": [0, 0.6, 0.5, 1]}, "rise strictly"),
        ({"knots": [0, 0.5, 1], "segments": 4}, "Pass one of them"),
        ({"knots": [0, 0.5, 1], "domain": (0, 2)}, "Leave domain= out"),
        ({"knots": np.linspace(0, 1, 200)}, "limit is 10,000"),
        ({"periodic": 24}, "True or False"),
        ({"periodic": True, "shape": {"y": "increasing"}}, "constant along y"),
        ({"periodic": (True, False), "segments": 3}, "at least 4 segments"),
        ({"periodic": True, "degree": 1}, "cannot wrap round"),
        ({"periodic": True, "x": 0 * X}, "Only 1 distinct x"),
        ({"region": "hull"}, "Unknown region"),
        ({"region": "data", "periodic": (False, True)}, "no convex hull"),
        ({"region": "data", "shape": {"x": ("convex", "concave")}}, "Opposite shapes"),
        ({"region": "data", "y": X, "penalty_order": 1}, "enclose no region"),
        ({"shape": {"x": "log-concave"}}, "log link"),
        ({"exposure": X[:5]}, "exposure has 5"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(cps.InputError, match=words):
        fit_surface(**{"x": X, "y": Y, "z": Z} | change)


@pytest.mark.parametrize(
    "stated",
    [
        {"lower": 1, "upper": 0},
        {"upper": 0, "family": "poisson"},
        {"lower": 1, "family": "binomial"},
    ],
)
def test_conflicts(stated):
    with pytest.raises(cps.InfeasibleError):
        fit_surface(X, Y, np.clip(Z, 0, 1), **stated)


@pytest.mark.parametrize(
    "settings",
    [
        {"segments": (3, 5)},
        {"knots": [0, 0.1, 0.5, 1], "region": "data"},
        {"knots": [0, 0.1, 0.5, 0.7, 1], "periodic": (False, True), "shape": {"x": "increasing"}},
    ],
)
def test_a_surface_comes_back_whole(settings, tmp_path):
    counts = np.random.default_rng(0).poisson(1 + 9 * corner_step(X, Y))
    surface = fit_surface(X, Y, counts, family="poisson", upper=9, **{"shape": MONOTONE} | settings)
    surface.save(path := tmp_path / "surface.json", data=True)
    assert surface.__getstate__()["surface"] == json.loads(path.read_text())["surface"]
    for copy in (cps.load(path), pickle.loads(pickle.dumps(surface))):
        assert repr(copy) == repr(surface) and copy.certificate == surface.certificate
        assert_array_equal([copy(X, Y), *copy.band(X, Y)], [surface(X, Y), *surface.band(X, Y)])


def test_format_1_still_opens():
    """This file is never written again: a later format must read or migrate it."""
    surface = cps.load(FIXTURES / "surface_format_1.json")
    assert surface.segments == (2, 3) and surface.certificate.holds and "upper=30" in repr(surface)
    low, high = surface.band("2024-01-03", 2)
    assert_allclose(
        [low, surface("2024-01-03", 2), high], [6.423042, 8.408582, 11.007908], rtol=1e-6
    )
    assert surface.plot().get_legend_handles_labels()[1] == ["data", "upper=30 binds"]


def test_each_control_moves_the_explorer():
    explorer = surface_explorer()
    moves = {
        "segments": 6,
        "truth": "corner step",
        "constraint": "concave in y",
        "lam_x": 5,
        "lam_y": 0.05,
    }
    for control, value in moves.items():
        before = explorer.still().png
        explorer.controls[control].value = value
        assert explorer.still().png != before and explorer.result[-1].certificate.holds
        assert not explorer.message.value
