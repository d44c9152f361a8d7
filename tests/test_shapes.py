"""Interpolation, periodic curves, shapes that turn, kinds of band, and sets of quantiles."""

import doctest
import itertools
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.interpolate import BSpline, CubicSpline, make_interp_spline
from scipy.optimize import isotonic_regression
from scipy.stats import poisson

import cpspline_nb as cps
from cpspline_nb.experiments.grouped import ABRIDGED_AGES, Grouped, known_truths, us_deaths
from cpspline_nb.experiments.table_explorers import interpolation_explorer, totals_explorer
from cpspline_nb.tables import cones, interpolant

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PEAKS = np.arange(11.0), np.array([0, 5, 80, 10, 1, 10, 40, 30, 80, 5, 0.0])
AKIMA = (
    np.array([0, 2, 3, 5, 6, 8, 9, 11, 12, 14, 15.0]),
    np.array([10] * 6 + [10.5, 15, 50, 60, 85]),
)
PUMP = np.array([0, 5000, 7850.0]), np.array([81, 60, 20.0])
BATTERY = (
    np.arange(0, 101, 10.0),
    np.array([2.013, 3.068, 3.159, 3.194, 3.21, 3.221, 3.229, 3.246, 3.256, 3.262, 3.348]),
)
MONTHLY = np.array([50, 60, 85, 98, 111, 113, 113, 105, 91, 75, 54, 45.0])
X = np.linspace(0, 10, 80)
HUMP = np.exp(-((X - 4) ** 2) / 4) + np.random.default_rng(0).normal(0, 0.05, 80)
DAYS = np.datetime64("2024-01-01") + np.arange(80)


def across(curve):
    return np.linspace(*curve.domain, 4001)


def through(x, y, **options):
    curve = cps.interpolate(x, y, **options)
    assert_allclose(curve(x), y, rtol=0, atol=1e-9 * np.ptp(y))
    assert curve.certificate.holds and curve.certificate.gap < 1e-6
    return curve


def test_peaks_beside_zeros():
    for curve in (through(*PEAKS, lower=0), cps.fit(*PEAKS, lower=0, lam=0)):
        assert_allclose(curve(PEAKS[0]), PEAKS[1], atol=1e-5)
        assert curve.verify() and curve(across(curve)).max() < 90


def test_flat_then_steep():
    points = [cps.Point(*row) for row in zip(*AKIMA, strict=True)]
    for curve in (
        through(*AKIMA, shape="increasing"),
        cps.fit(*AKIMA, shape="increasing", constraints=points),
    ):
        assert_allclose(curve(AKIMA[0]), AKIMA[1], atol=1e-7)
        assert_allclose(curve(np.linspace(0, 8)), 10, atol=1e-7)
    assert_allclose(cps.fit(*AKIMA, shape="increasing", lam=0)(AKIMA[0]), AKIMA[1], atol=0.01)


def test_three_points():
    assert through(*PUMP, shape=("decreasing", "concave")).verify()
    assert_allclose(
        cps.fit(*PUMP, shape=("decreasing", "concave"), lam=0)(PUMP[0]), PUMP[1], atol=1e-6
    )


def test_a_strictly_rising_table_has_no_plateau():
    curve = through(*BATTERY, shape="increasing")
    assert curve(17.5, nu=1) > 1e-3 and curve(across(curve), nu=1).min() > 0
    assert_allclose(curve.inverse(BATTERY[1]), BATTERY[0], atol=1e-6)


def test_monthly_totals():
    curve = cps.interpolate_totals(range(13), MONTHLY, lower=0, periodic=True)
    assert_allclose([curve.integrate(month, month + 1) for month in range(12)], MONTHLY, rtol=1e-10)
    for nu in range(3):
        assert_allclose(curve(0, nu=nu), curve(12, nu=nu), atol=1e-8)


def ungrouped(edges, totals, **options):
    curve = cps.interpolate_totals(edges, totals, **options)
    kept = [curve.integrate(*ends) for ends in itertools.pairwise(edges)]
    assert_allclose(kept, totals, rtol=1e-9, atol=1e-11 * np.max(totals))
    assert curve.certificate.holds and curve.certificate.gap < 1e-6 and curve.verify()
    return curve


def in_unit_cells(curve):
    places, weights = np.polynomial.legendre.leggauss(10)
    return curve(np.arange(*curve.domain)[:, None] + (places + 1) / 2) @ weights / 2


def test_childhood_deaths_follow_a_large_first_year():
    deaths = us_deaths()
    deaths[:7] = 1420, 107, 43, 46, 33, 26, 27
    curve = ungrouped(ABRIDGED_AGES, Grouped(deaths, ABRIDGED_AGES).totals, lower=0)
    assert np.abs(np.log(in_unit_cells(curve)[1:5] / deaths[1:5])).max() < np.log(2)


def test_a_narrow_spike_is_uneven_within_a_modest_range():
    ages = np.arange(30)
    deaths, edges = 290 + 1340 * np.exp(-1.5 * ages), np.r_[0, 1, 5:31:5]
    curve = ungrouped(edges, Grouped(deaths, edges).totals, lower=0)
    assert_allclose(in_unit_cells(curve), deaths, rtol=0.25)


def test_a_falling_tail_falls_to_its_end():
    people = 1e4 * np.exp(-np.arange(110) / 40 - np.exp((np.arange(110) - 84) / 12))
    edges = np.arange(0, 111, 5)
    curve = ungrouped(edges, Grouped(people, edges).totals, lower=0)
    assert curve(across(curve), nu=1).max() < 0 < curve(110)


@pytest.mark.parametrize("name", known_truths())
def test_totals_are_split_as_well_as_by_pchip(name):
    truth = known_truths()[name]
    estimates = np.array(
        [in_unit_cells(ungrouped(truth.edges, truth.totals, lower=0)), truth.by_pchip()]
    )
    ours, theirs = np.linalg.norm(estimates - truth.cells, axis=1)
    defined = (truth.cells > 0) & (estimates[1] > 0)
    in_logs = np.linalg.norm(np.log(estimates[:, defined] / truth.cells[defined]), axis=1)
    assert ours < 1.5 * theirs and in_logs[0] < 1.5 * in_logs[1]


@pytest.mark.parametrize("totals", [MONTHLY, [1, 9, 0, 10, 2], [500, 1, -2, 30]])
def test_even_or_signed_totals_have_the_least_plain_bending(totals):
    edges, natural = np.arange(len(totals) + 1), [(3, 0.0), (4, 0.0)]
    running = make_interp_spline(edges, np.cumsum([0, *totals]), k=5, bc_type=(natural, natural))
    curve = ungrouped(edges, totals)
    assert_allclose(curve(across(curve)), running(across(curve), 1), atol=1e-4 * np.ptp(totals))


def test_the_objective_of_uneven_totals_is_the_one_in_the_docstring():
    import cvxpy as cp

    edges, totals = np.array([0, 1, 3, 5, 7, 15.0]), np.array([900, 8, 0, 20, 160.0])
    curve = ungrouped(edges, totals, lower=0)
    # The empty bin takes the least mean, 4, and the bin before it is raised to 900 / 30.
    levels = 900 * (np.array([900, 30, 4, 10, 20]) / 900) ** 0.75
    logs = make_interp_spline((edges[1:] + edges[:-1]) / 2, np.log(levels), k=1)
    knots = curve.spline.t[3:-3]
    places, weights = np.polynomial.legendre.leggauss(12)
    x = (knots[:-1, None] + np.diff(knots)[:, None] * (places + 1) / 2).ravel()
    h = np.array([1, 2, 2, 2, 4])[edges.searchsorted(x) - 1]
    factors = np.sqrt(h**3 * np.outer(np.diff(knots), weights / 2).ravel()) / np.exp(logs(x))
    bumps = BSpline(curve.spline.t, np.eye(len(curve.coef)), 3)
    bends = factors[:, None] * (bumps(x, 2) - logs(x, 1)[:, None] * bumps(x, 1))
    assert_allclose(curve.objective, np.sum((bends @ curve.coef) ** 2), rtol=1e-7)

    a = cp.Variable(len(curve.coef))
    rules = [np.diff(bumps.antiderivative()(edges), axis=0) @ a == totals, bumps(x) @ a >= 0]
    rules.append(bumps(np.linspace(3, 5, 30)) @ a == 0)
    least = cp.Problem(cp.Minimize(cp.sum_squares(bends @ a)), rules).solve(solver="CLARABEL")
    assert_allclose(curve.objective, least, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"shape": ("decreasing", "convex")}, {"domain": (0, 30)}])
def test_the_smallest_totals_keep_their_digits(options):
    edges = np.arange(0, 25.0, 2)
    curve = ungrouped(edges, -np.diff(np.exp(-edges)), lower=0, **options)
    x = np.linspace(0, 16)
    assert_allclose(curve(x), np.exp(-x), rtol=0.01)


def test_uneven_totals_ignore_units_and_where_a_period_starts():
    totals, x = np.array([400, 90, 7, 0, 1, 3, 30, 250.0]), np.linspace(0, 8, 81)
    curve = ungrouped(range(9), totals, lower=0, periodic=True)
    moved = ungrouped(1e3 * np.arange(3, 12), 1e-6 * np.roll(totals, -3), lower=0, periodic=True)
    assert_allclose(1e9 * moved(1e3 * x), curve(x), rtol=1e-3, atol=1e-6)
    assert_allclose(moved.objective, curve.objective, rtol=1e-5)


@pytest.mark.parametrize("on", [(22, 26), (-2, 2)])
def test_a_periodic_bound_wraps_round_in_a_table(on):
    options = {"periodic": True, "domain": (0, 24), "constraints": [cps.Bound(upper=0.5, on=on)]}
    night = np.linspace(22, 26, 401)
    for make, table in (
        (cps.interpolate, ([4, 8, 12, 16, 20], [0.5, -0.5, -1, -0.5, 0.5])),
        (cps.interpolate_totals, ([0, 6, 12, 18, 24], [3, -3, -3, 3])),
    ):
        curve, free = make(*table, **options), make(*table, periodic=True, domain=(0, 24))
        assert curve.verify() and curve.spline(night % 24).max() <= 0.5 < free(25) - 0.1
    with pytest.raises(cps.InfeasibleError, match="row 0"):
        cps.interpolate([1, 8, 16], [0.9, 0, 0], **options)


def test_a_periodic_integral_wraps_round_in_a_table():
    area = [cps.Integral(1, on=(22, 26))]
    curve = through([4, 12, 20], [1, 0, 2], periodic=True, domain=(0, 24), constraints=area)
    assert_allclose(quad(curve, 22, 26)[0], 1, rtol=1e-6)


@pytest.fixture
def cones_alone(monkeypatch):
    """Switches off the general solver. The list gets the number of pieces in each Newton step."""
    sizes, system = [], cones.ConeSystem

    def counted(problem, rules, pieces, *others):
        sizes.append(len(pieces.piece))
        return system(problem, rules, pieces, *others)

    def refused(*_):
        raise AssertionError("The general solver was needed.")
        yield

    monkeypatch.setattr(cones, "ConeSystem", counted)
    monkeypatch.setattr(interpolant, "attempts", refused)
    return sizes


@pytest.mark.parametrize("shape", ["increasing", "preserve", "convex", None])
def test_the_method_of_cones_agrees_with_moving_cuts(shape, monkeypatch, cones_alone):
    rng = np.random.default_rng(0)
    x, steps = rng.uniform(0.2, 1.8, 60).cumsum(), rng.exponential(1, 60) ** 2
    y = {
        "increasing": steps.cumsum(),
        "convex": np.cumsum(np.diff(x, prepend=0) * np.cumsum(0.3 + np.sqrt(steps))),
    }.get(shape, steps)
    ours = through(x, y, shape=shape, lower=0)
    monkeypatch.undo()
    monkeypatch.setattr(interpolant, "solve_in_cones", lambda *_: ())
    general = through(x, y, shape=shape, lower=0)
    assert cones_alone and ours.verify() and ours.objective > 1.001 * through(x, y).objective
    assert_allclose(ours.objective, general.objective, rtol=1e-6)
    assert_allclose(ours.coef, general.coef, atol=3e-4 * np.ptp(y))


def test_dry_days_are_no_work(cones_alone):
    rng, days = np.random.default_rng(0), np.arange(3653)
    rain = rng.gamma(0.7, 6, 3652) * (rng.random(3652) < 0.5)
    curve = cps.interpolate_totals(days, rain, lower=0)
    assert_allclose(np.diff(curve.spline.antiderivative()(days)), rain, atol=1e-9 * rain.max())
    assert curve.certificate.holds and curve.certificate.gap < 1e-6
    assert curve(days[:-1] + 0.5)[rain == 0].max() < 1e-9 * rain.max()
    assert len(cones_alone) < 60 and sum(cones_alone) < 5 * curve.segments


def test_a_gap_of_a_ten_millionth_between_two_turns_takes_few_steps(cones_alone):
    rng = np.random.default_rng(0)
    x, y = rng.exponential(1, 200).cumsum(), rng.normal(size=200)
    x[101], y[99:103] = x[100] + 1e-7, [1, -1, 2, 0]
    curve = through(x, y, shape="preserve")
    assert len(cones_alone) < 40 and curve.verify()
    # Far from that gap, whose bending is 1e21, the curve is as if the gap were not there.
    grid = np.linspace(x[0], x[60], 1000)
    assert_allclose(curve(grid), through(x[:90], y[:90], shape="preserve")(grid), atol=1e-3)


def test_points_just_inside_a_bound_need_no_second_solver(cones_alone):
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0.2, 1.8, 300).cumsum(), rng.exponential(1, 300) ** 4
    assert y.min() < 1e-10 * y.max() and through(x, y, lower=0).segments == 4 * 299


def test_a_point_on_a_flat_stretch_must_lie_on_it():
    table = [0, 1, 2, 3], [0, 1, 1, 2]
    assert through(*table, shape="increasing", constraints=[cps.Point(1.5, 1)]).verify()
    with pytest.raises(cps.InfeasibleError, match="Point"):
        cps.interpolate(*table, shape="increasing", constraints=[cps.Point(1.5, 1.1)])


@pytest.mark.parametrize("periodic", [False, True])
def test_a_table_that_is_all_flat(periodic):
    curve = cps.interpolate_totals(range(6), np.zeros(5), lower=0, periodic=periodic)
    assert not curve.coef.any() and curve.objective == 0 and curve.verify()


@pytest.mark.parametrize(
    "make, changes",
    [
        (interpolation_explorer, {"known": "nothing", "table": "peaks"}),
        (totals_explorer, {"truth": "lognormal incomes", "merged": 4}),
    ],
)
def test_each_control_of_a_table_explorer_moves_its_picture(make, changes):
    explorer = make()
    for control, value in changes.items():
        before = explorer.still()
        explorer.controls[control].value = value
        assert explorer.still().png != before.png and explorer.message.value == ""


@pytest.mark.parametrize("ends", ["natural", "periodic", "clamped"])
def test_without_bounds_it_is_the_classical_spline(ends):
    x, y = AKIMA[0], PEAKS[1]
    level = [cps.Point(end, 0, derivative=1) for end in (0, 15)] * (ends == "clamped")
    curve = through(x, y, periodic=ends == "periodic", constraints=level)
    grid, classical = across(curve), CubicSpline(x, y, bc_type=ends)
    assert_allclose(curve(grid), classical(grid), atol=1e-8)
    assert_allclose(curve.objective, np.trapezoid(classical(grid, 2) ** 2, grid), rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_preserve_follows_every_interval(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.exponential(1, 25).cumsum(), rng.exponential(1, 25) ** 2 * (rng.random(25) > 0.3)
    curve = through(x, y, shape="preserve", lower=0)
    inside = x[:-1, None] + np.diff(x)[:, None] * np.linspace(0.05, 0.95, 10)
    assert (
        curve.verify() and (np.sign(np.diff(curve(inside))) == np.sign(np.diff(y))[:, None]).all()
    )


def test_a_sharp_convex_bend_gets_more_knots():
    curve = through(
        np.arange(5.0), np.array([0, 0.001, 0.01, 5, 10.01]), shape=("convex", "increasing")
    )
    assert curve.segments > 16 and curve.verify()


@pytest.mark.parametrize("scale, shift", [(1e-9, 0), (1e9, 0), (1, 1e4)])
def test_interpolation_ignores_units(scale, shift):
    x, y = BATTERY
    curve = through(x * scale + shift, y * scale + shift, shape="increasing")
    assert_allclose((curve.coef - shift) / scale, through(x, y, shape="increasing").coef, atol=1e-6)


def test_a_long_table_of_crowded_points_needs_no_second_solver(cones_alone):
    x = np.sort(np.random.default_rng(0).uniform(0, 1, 2000))
    through(x, np.random.default_rng(1).exponential(1, 2000).cumsum(), shape="increasing")


def test_rows_are_named_as_the_user_numbered_them():
    with (
        pytest.warns(UserWarning, match="missing"),
        pytest.raises(cps.InfeasibleError, match=r"row 3 .*row 0 .*fit"),
    ):
        cps.interpolate([3, 0, 1, 2], [1, 0, np.nan, 2], shape="increasing")


def test_a_well_determined_fit_keeps_lam_zero():
    assert cps.fit(X, HUMP, lam=0, segments=10).lam == 0


def test_only_automatic_segments_grow():
    points = [cps.Point(*row) for row in zip(*AKIMA, strict=True)]
    with pytest.raises(cps.InfeasibleError, match="20 segments"):
        cps.fit(*AKIMA, shape="increasing", constraints=points, segments=20)


@pytest.mark.parametrize("family", ["gaussian", "huber", "poisson", "binomial", cps.Quantile(0.5)])
def test_periodic_families_join_and_follow_the_cycle(family):
    rng = np.random.default_rng(0)
    x = rng.uniform(-24, 72, 200)
    truth = 0.5 + 0.3 * np.sin(2 * np.pi * x / 24)
    scale, weights = (
        (50 if family == "poisson" else 1),
        (np.full(200, 50) if family == "binomial" else None),
    )
    y = rng.binomial(50, truth) * scale / 50
    curve = cps.fit(
        x, y, domain=(0, 24), periodic=True, family=family, weights=weights, upper=0.79 * scale
    )
    assert curve.verify() and np.abs(curve(x) / scale - truth).max() < 0.06
    for nu in range(3):
        assert_allclose(curve(0, nu=nu), curve(24, nu=nu), atol=1e-7)
    assert_allclose(curve.band(-3), curve.band(21))


def test_periodic_knots_and_smoothing_set_the_period():
    y = np.cos(2 * np.pi * X / 5)
    curve = cps.fit(X, y, knots=[0, 0.5, 1, 2, 2.5, 3, 4, 5], periodic=True, lam=0.01)
    assert np.abs(curve(X) - y).max() < 0.05
    assert_allclose(cps.fit(X, y, lam=curve.smoothing, periodic=True).coef, curve.coef, atol=1e-9)


@pytest.mark.parametrize(
    "shape, derivative, sign", [("unimodal", 1, 1), ("valley", 1, -1), ("sigmoid", 2, 1)]
)
def test_no_given_turning_point_is_better(shape, derivative, sign):
    y, settings = np.sin(1.3 * X) + 0.3 * X * (derivative - 1) + HUMP, {"segments": 12, "lam": 0.3}
    curve = cps.fit(X, y, shape=shape, **settings)
    before, after = ({"lower": 0}, {"upper": 0})[::sign]

    def objective(place):
        sides = [
            cps.Bound(**before, derivative=derivative, on=(0, place)),
            cps.Bound(**after, derivative=derivative, on=(place, 10)),
        ]
        return cps.fit(
            X, y, constraints=sides, shape="increasing" if shape == "sigmoid" else None, **settings
        ).objective

    assert curve.verify() and curve.objective <= min(
        map(objective, np.linspace(0.25, 9.75, 20))
    ) * (1 + 1e-6)
    values = curve(across(curve), nu=derivative)
    assert (np.diff(sign * np.sign(values[np.abs(values) > 1e-9])) <= 0).all()


@pytest.mark.filterwarnings("ignore::cpspline_nb.FitWarning")
def test_a_turn_that_the_data_fight_is_found_on_few_segments():
    x, walk = np.arange(3000), np.random.default_rng(2).normal(size=3000).cumsum()
    free = cps.fit(x, walk, correlation=None)
    curve = cps.fit(x, walk, correlation=None, shape="unimodal")
    # No curve with one peak, however rough, fits better than the best two isotonic regressions.
    least = min(
        np.sum((isotonic_regression(walk[:k]).x - walk[:k]) ** 2)
        + np.sum((isotonic_regression(walk[k:], increasing=False).x - walk[k:]) ** 2)
        for k in range(1, 3000)
    )
    assert curve.segments <= free.segments / 4 and curve.verify() and curve.certificate.gap < 1e-6
    assert least < np.sum((curve(x) - walk) ** 2) < 1.1 * least


def test_a_sharp_peak_keeps_the_segments_that_it_needs():
    x = np.linspace(0, 1, 4000)
    peak = np.exp(-np.abs(x - 0.4) / 0.004)
    y = peak + np.random.default_rng(0).normal(0, 0.002, 4000)
    curve = cps.fit(x, y, shape="unimodal", knots="equal")
    assert curve.segments == cps.fit(x, y, knots="equal").segments >= 480
    assert abs(curve.turning_point - 0.4) < 1e-3 and np.abs(curve(x) - peak).max() < 0.15


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shape": "unimodal", "segments": 8},
        {"lower": 0, "upper": 0.9},
        {"periodic": True},
        {"shape": "concave"},
    ],
)
def test_quantiles_never_cross(options):
    curves = cps.fit_quantiles(X, HUMP, [0.55, 0.45, 0.5, 0.05], **options)
    assert np.diff([curve(across(curve)) for curve in curves.values()], axis=0).min() > 0
    assert all(curve.verify() and curve.certificate.gap < 1e-4 for curve in curves.values())


@pytest.mark.parametrize(
    "sign, options",
    [
        (1, {}),
        (1, {"lower": 1e9}),
        (-1, {"upper": 1e9}),
        (1, {"shape": "convex", "segments": 60}),
        (1, {"lower": 1e9, "shape": "unimodal"}),
    ],
)
def test_quantiles_stay_apart_far_from_zero(sign, options):
    y = 1e9 + sign * np.maximum(np.random.default_rng(0).normal(X - 6, 2), 0) / 4
    curves = cps.fit_quantiles(X, y, [0.1, 0.25, 0.5, 0.55], **{"segments": 10} | options)
    assert np.diff([curve(across(curve)) for curve in curves.values()], axis=0).min() > 0
    assert all(curve.verify() for curve in curves.values())


def test_quantiles_say_which_method_fitted_them():
    with pytest.warns(UserWarning, match="conic"):
        curves = cps.fit_quantiles(X, HUMP, [0.4, 0.5], method="conic", segments=10)
    assert all(
        curve.certificate.gap < 1e-4 and "conic" not in repr(curve) for curve in curves.values()
    )


@pytest.mark.parametrize("point, gap", [(cps.Point(0, 0), 1e-4), (cps.Point(3, 0.8), 1e-2)])
def test_quantiles_may_share_a_point(point, gap):
    # Curves that touch at an inner point leave the solver no room, and it may warn of a wider gap.
    with warnings.catch_warnings(action="ignore", category=cps.ConvergenceWarning):
        curves = cps.fit_quantiles(X, HUMP, [0.4, 0.5, 0.6], constraints=[point], segments=10)
    values = np.array([curve(across(curve)) for curve in curves.values()])
    assert_allclose([curve(point.x) for curve in curves.values()], point.value, atol=1e-9)
    assert np.diff(values, axis=0).min() > -1e-9
    assert max(curve.certificate.gap for curve in curves.values()) < gap


def test_the_kinds_of_band_nest_and_plot():
    curve = cps.fit(DAYS, HUMP, lower=0)
    pointwise, whole, new = (
        curve.band(DAYS, kind=kind) for kind in ("pointwise", "simultaneous", "prediction")
    )
    assert (
        (whole[0] <= pointwise[0]).all()
        and (whole[1] > pointwise[1]).all()
        and (new[1] > pointwise[1]).all()
    )
    assert new[0].min() < 0 <= whole[0].min()  # the bound is on the curve, and not on its readings
    assert "95% prediction band" in curve.plot(band="prediction").get_legend_handles_labels()[1]


def test_predicted_counts_are_poisson_when_the_mean_is_well_known():
    counts = np.tile(
        np.random.default_rng(0).permutation(poisson.ppf((np.arange(200) + 0.5) / 200, 30)), 20
    )
    curve = cps.fit(np.arange(4000), counts, family="poisson", lam=1e4, segments=5)
    assert_allclose(curve.band(2000, kind="prediction"), poisson.interval(0.95, 30), atol=1)


MAKERS = {
    "quantile": lambda: cps.fit_quantiles(DAYS, HUMP, [0.5, 0.6], segments=10)[0.6],
    "points": lambda: cps.interpolate(DAYS[::8], HUMP[::8], shape="preserve"),
    "totals": lambda: cps.interpolate_totals(DAYS[:13], MONTHLY, lower=0, periodic=True),
    "periodic": lambda: cps.fit(DAYS, HUMP, periodic=True, domain=(DAYS[0], DAYS[-1])),
    "unimodal": lambda: cps.fit(DAYS, HUMP, shape="unimodal"),
}


@pytest.mark.parametrize("kind", MAKERS)
def test_dates_plots_and_files(kind, tmp_path):
    curve = MAKERS[kind]()
    curve.save(tmp_path / "curve.json")
    for copy in (cps.load(tmp_path / "curve.json"), pickle.loads(pickle.dumps(curve))):
        assert (
            repr(copy) == repr(curve)
            and copy.turning_point == curve.turning_point
            and copy.verify()
        )
        assert_array_equal(copy(DAYS + 30, outside="hold"), curve(DAYS + 30, outside="hold"))
    assert curve.plot().lines


def test_the_estimator_and_fit_many_take_the_new_options():
    model = cps.ConstrainedPSpline(periodic=True, domain=(0, 10)).fit(X[:, None], HUMP)
    assert_allclose(model.predict([[14]]), model.predict([[4]]))
    assert (
        abs(cps.ConstrainedPSpline(shape="unimodal").fit(X[:, None], HUMP).curve_.turning_point - 4)
        < 0.3
    )
    for options in ({"periodic": True, "domain": (0, 8)}, {"shape": "valley", "segments": 10}):
        for curve in cps.fit_many(X, np.tile(HUMP, (4, 1)).T, **options):
            assert_allclose(curve.coef, cps.fit(X, HUMP, **options).coef, atol=1e-5)


def test_explore_offers_them():
    widget = cps.explore(X, HUMP, shape="unimodal")
    assert widget.call == "cps.fit(X, HUMP, shape='unimodal')"
    widget.set(trend=(), periodic=True)
    assert widget.curve(-1) == widget.curve(9) and "periodic=True" in widget.call


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: cps.fit(X, HUMP, periodic=True, shape="convex"), "constant"),
        (lambda: cps.fit(X, HUMP, periodic=True, shape="unimodal"), "turn back"),
        (lambda: cps.fit(X, HUMP, periodic=24), "domain="),
        (lambda: cps.fit(X, HUMP, periodic=True, method="cpspline"), "join"),
        (lambda: cps.fit(X, HUMP, shape=("unimodal", "valley")), "one turning point"),
        (lambda: cps.fit(X, HUMP, shape="unimodal", degree=5), "degree"),
        (lambda: cps.fit(X, HUMP**2, shape="sigmoid", family="poisson"), "sigmoid"),
        (lambda: cps.fit(X, HUMP, shape="preserve"), "interpolate"),
        (lambda: cps.interpolate(X, HUMP, shape="unimodal"), "preserve"),
        (lambda: cps.interpolate([0, 1, 1], [0, 1, 2]), "Rows 1 and 2"),
        (lambda: cps.interpolate([0, 1, 2], [0, 1, 2], periodic=True), "Rows 0 and 2"),
        (lambda: cps.interpolate([0, 1, 2], [0, 1, 2], constraints=[cps.Point(1, 5)]), "Point"),
        (lambda: cps.fit(X, HUMP, family="huber").band(1, kind="prediction"), "Quantile"),
        (lambda: cps.fit(X, HUMP).band(1, kind="predict"), "'prediction'"),
        (lambda: cps.fit_quantiles(X, HUMP, [10, 90]), "share"),
        (lambda: cps.fit_quantiles(X, HUMP, [0.1, 0.9], constraints=[cps.Integral(1)]), "coincide"),
        (lambda: cps.interpolate([0, 1], [0, 1]).band(0.5), "no band"),
        (
            lambda: cps.interpolate_totals(range(5), [1, 1, 2, 2], shape="increasing"),
            "step.*row 1.*row 2",
        ),
        (lambda: cps.interpolate_totals([0, 1], [1, 2]), "one more edge"),
        (lambda: cps.interpolate_totals([0, 2, 1], [1, 2]), "rise strictly"),
        (lambda: cps.interpolate_totals([0, 1, 2], [1, -2], lower=0), "row 1"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(cps.InputError, match=words):
        call()


@pytest.mark.parametrize("name", ["interpolate", "interpolate_totals", "fit_quantiles"])
def test_docstring_example(name):
    example = doctest.DocTestParser().get_doctest(
        getattr(cps, name).__doc__, {"cps": cps}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_steps_as_small_as_rounding_do_not_defeat_the_fast_solver(cones_alone):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0.2, 1, 300).cumsum(), (rng.random(300) ** 6).cumsum()
    assert 0 < np.diff(y)[np.diff(y) > 0].min() < 1e-14 * np.ptp(y)
    curve = cps.interpolate(x, y, shape="increasing")
    assert curve.certificate.holds and curve.certificate.gap < 1e-6 and curve.verify()
