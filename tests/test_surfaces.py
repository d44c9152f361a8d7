"""Surfaces agree with independent solvers, obey their constraints everywhere, and refuse bad input
clearly.
"""

import doctest
import json
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from notebooks import REFERENCE_DATA
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit

import cpspline_nb as cps
from cpspline_nb.api.surface import fit_surface
from cpspline_nb.benchmarks.surface_problems import (
    by_cvxpy,
    corner_step,
    noisy_points,
    stated_checks,
    two_bumps,
    violation_on_grid,
)
from cpspline_nb.experiments.surface_explorer import surface_explorer
from cpspline_nb.pipeline import surface as pipeline
from cpspline_nb.surfaces import exchange
from cpspline_nb.surfaces.surface import Surface

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIXTURES = Path(__file__).parent / "fixtures"
MONOTONE = {"x": "increasing", "y": "increasing"}
X, Y, Z = noisy_points(two_bumps, 200)


def load(path):
    return cps.load(path)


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


def assert_matches_cvxpy(surface, points, checks, **model):
    """CVXPY's cuts ask a little less than the constraints do, so its objective is a floor."""
    theirs, floor = by_cvxpy(
        points, surface.spline, surface.lam, checks, 25, refinements=6, **model
    )
    assert surface.certificate.holds and surface.certificate.gap <= 1e-4
    assert -1e-7 < surface.objective / floor - 1 < surface.certificate.gap + 3e-5
    assert violation_on_grid(surface.spline, checks, 501) <= 1e-9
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


def test_knots_that_cannot_follow_the_data_warn():
    doses = np.array([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10])
    effect = 1 - 1 / (1 + doses[:, None] / 0.1) / (1 + doses / 0.3)
    with pytest.warns(UserWarning, match="x and y are too uneven"):
        fit_surface(doses, doses, effect, shape=MONOTONE)
    logs = np.log(doses + 0.003)
    assert_allclose(
        fit_surface(logs, logs, effect, shape=MONOTONE)(logs[:, None], logs), effect, atol=0.01
    )
    with pytest.warns(UserWarning, match="too coarse"):
        fit_surface(X, Y, np.sin(20 * X), segments=2)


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


def test_a_surface_comes_back_whole(tmp_path):
    counts = np.random.default_rng(0).poisson(1 + 9 * corner_step(X, Y))
    surface = fit_surface(X, Y, counts, family="poisson", upper=9, shape=MONOTONE, segments=(3, 5))
    surface.save(path := tmp_path / "surface.json")
    assert surface.__getstate__()["surface"] == json.loads(path.read_text())["surface"]
    for copy in (load(path), pickle.loads(pickle.dumps(surface))):
        assert repr(copy) == repr(surface) and copy.certificate == surface.certificate
        assert_array_equal([copy(X, Y), *copy.band(X, Y)], [surface(X, Y), *surface.band(X, Y)])


def test_format_1_still_opens():
    """This file is never written again: a later format must read or migrate it."""
    surface = load(FIXTURES / "surface_format_1.json")
    assert surface.segments == (2, 3) and surface.certificate.holds and "upper=30" in repr(surface)
    low, high = surface.band("2024-01-03", 2)
    assert_allclose(
        [low, surface("2024-01-03", 2), high], [6.423042, 8.408582, 11.007908], rtol=1e-6
    )
    assert surface.plot().get_legend_handles_labels()[1] == ["data", "upper=30 binds"]


@pytest.mark.parametrize(
    "owner",
    [
        fit_surface,
        Surface,
        Surface.__call__,
        Surface.band,
        Surface.integrate,
        Surface.plot,
        Surface.save,
    ],
)
def test_docstring_example(owner, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        owner.__doc__, {"cps": cps}, owner.__name__, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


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
