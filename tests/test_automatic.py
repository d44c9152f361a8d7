"""The default fit is one that the owner of the data would accept, and its band is honest."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline
from scipy.special import expit
from simulated import scenarios

import cpspline_nb as cps
from cpspline_nb.errors import collected_warnings
from cpspline_nb.experiments.measure import rms
from cpspline_nb.pspline.qp import solve_model
from cpspline_nb.smoothing.search import FIRST_SEGMENTS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PROBLEMS = scenarios()
DEPARTING = ["step", "saturation", "sine", "uneven noise", "absorption"]


def noise(deviation, count):
    return np.random.default_rng(0).normal(0, deviation, count)


@pytest.mark.parametrize("constraints", [[], [cps.Point(0, 0)]])
def test_a_fast_rise_on_uneven_x(constraints):
    x = [0, 0.27, 0.58, 1.02, 2.02, 3.62, 5.08, 7.07, 9, 12.15, 24.17]
    curve = cps.fit(
        x, [0, 4.4, 6.9, 8.2, 7.8, 7.5, 6.2, 5.3, 4.9, 3.7, 1.05], lower=0, constraints=constraints
    )
    assert curve(0) < 1 and curve(1.02) > 7 and "knots that follow the values of x" in repr(curve)


@pytest.mark.parametrize("sign", [1, -1])
def test_decades_of_x_with_a_zero(sign):
    x = 1000 * np.array(
        [0, 5, 10, 15, 20, 25, 30, 40, 50, 75, 100, 200, 500, 1000, 1500, 2000, 5000, 10000]
    )
    y = (
        np.array(
            [
                0,
                37,
                269,
                622,
                1216,
                1782,
                2345,
                3516,
                4540,
                6549,
                7891,
                9524,
                9912,
                9971,
                9984,
                9990,
                9997,
                9999,
            ]
        )
        / 1e4
    )
    curve = cps.fit(sign * x, y, shape="increasing" if sign > 0 else "decreasing", lower=0, upper=1)
    assert np.abs(curve(sign * x) - y).max() < 0.005


@pytest.mark.parametrize("family", ["gaussian", "huber"])
def test_a_trend_under_a_season(family):
    x = np.arange(72) / 12
    curve = cps.fit(
        x, 0.8 * x + 3 * np.sin(2 * np.pi * x) + noise(0.2, 72), shape="increasing", family=family
    )
    slopes = curve(np.linspace(0, x[-1], 1000), nu=1)
    assert slopes.min() > 0.3 and slopes.max() < 1.3 and "fight" in repr(curve)


@pytest.mark.parametrize("known, share", [(None, 0.8), (5, 0.85)])
def test_sharp_peaks_with_few_points(known, share):
    x = np.arange(48)
    truth = 10 + sum(
        h * np.exp(-(((x - a) / 1.3) ** 2)) for a, h in [(6, 120), (20, 250), (26, 480), (39, 420)]
    )
    low, high = cps.fit(x, truth + noise(5, 48), noise=known).band(x)
    assert np.mean((low <= truth) & (truth <= high)) >= share and np.median(high - low) < 40


def test_a_band_on_an_interpolant_names_noise():
    x = np.arange(20)
    with pytest.warns(UserWarning, match="noise="):
        cps.fit(x, np.sin(x)).band(x)


def test_a_few_gross_outliers():
    x = np.linspace(0, 1, 100)
    y = x**2 + noise(0.03, 100)
    y[[10, 50, 97]] += [2, 3, -3]
    with collected_warnings():  # outliers are for the check to report
        assert rms(cps.fit(x, y, shape="increasing")(x) - x**2) < 0.15
    assert rms(cps.fit(x, y, shape="increasing", family="huber")(x) - x**2) < 0.02


def test_many_decades_of_y():
    x = np.delete(np.arange(0, 361, 20), 17)
    y = [float(f"{value:.3g}") for value in np.exp(18.3 - 7300 / (x + 273))]
    assert cps.fit(x, y, shape=("increasing", "convex"))(340) == pytest.approx(597, abs=3)


def test_few_points_bend_only_if_the_data_do():
    assert cps.fit([0, 5000, 7850], [81, 60, 20])(5000) > 52  # the line gives 48
    assert_allclose(cps.fit([0, 1, 3, 4], [1, 3, 7, 9])(2), 5)


@pytest.mark.parametrize(
    "options, criterion",
    [
        ({}, "auto"),
        ({"segments": 30}, "reml"),
        ({"method": "cpspline"}, "reml"),
        ({"segments": 30, "lam": "auto"}, "auto"),
    ],
)
def test_what_no_lam_means(options, criterion, hump):
    assert f"({criterion})" in repr(cps.fit(*hump, lower=0, **options))


def test_the_options_limit_the_choice():
    problem = PROBLEMS["saturation"]
    x, y = problem.x / 50, problem.draw(0)
    assert (
        np.ptp(np.diff(cps.fit(x, y).smoothing.knots))
        > 0.01
        > np.ptp(np.diff(cps.fit(x, y, knots="equal").smoothing.knots))
    )
    assert cps.fit(x, y, lam="auto", segments=13).segments == 13
    assert "order 2" in repr(cps.fit(x, y, knots="equal", penalty_order=2))
    assert_allclose(
        cps.fit(x, 2 * x + 1, knots=[0, 0.01, 0.1, 0.9, 1], lam=1e3)(x), 2 * x + 1, atol=1e-6
    )


@pytest.mark.parametrize("name", DEPARTING)
def test_the_curve_is_the_optimum_of_its_own_smoothing(name):
    problem = PROBLEMS[name]
    x, y = problem.x, problem.draw(1)
    curve = cps.fit(x, y, lower=0.1)
    (knots, _, degree), fine = (
        curve.spline.tck,
        np.interp(
            np.arange(0, curve.segments + 0.01, 0.025),
            range(curve.segments + 1),
            curve.smoothing.knots,
        ),
    )
    B, on_grid = (
        BSpline.design_matrix(places, knots, degree, extrapolate=True) for places in (x, fine)
    )
    a, P = cp.Variable(len(curve.coef)), curve.smoothing.matrix
    direct = cp.Problem(
        cp.Minimize(cp.sum_squares(y - B @ a) + cp.sum_squares(P @ a)), [on_grid @ a >= 0.1]
    )
    solve_model(direct)
    assert curve.verify()
    assert_allclose(
        curve.objective, np.sum((y - curve(x)) ** 2) + np.sum((P @ curve.coef) ** 2), rtol=1e-8
    )
    assert_allclose(curve.objective, direct.value, rtol=1e-4)


@pytest.mark.parametrize("name", [*DEPARTING, "doses over decades"])
def test_units_and_row_order(name):
    problem = PROBLEMS[name]
    x, y, rows = problem.x, problem.draw(1), np.random.default_rng(0).permutation(len(problem.x))
    moved = cps.fit(1e-9 * x[rows] + 2e-9, 1e7 * y[rows] - 5e7, weights=np.full(len(x), 1e-5))
    assert_allclose(moved(1e-9 * x + 2e-9) / 1e7 + 5, cps.fit(x, y)(x), atol=1e-4)


@pytest.mark.parametrize("name", DEPARTING)
def test_every_entry_point_carries_the_choice(name, tmp_path):
    problem = PROBLEMS[name]
    x, y = problem.x, problem.draw(0)
    curve = cps.fit(x, y, **problem.known)
    curve.save(tmp_path / "curve.json")
    for copy in (cps.load(tmp_path / "curve.json"), pickle.loads(pickle.dumps(curve))):
        assert_array_equal([copy(x), *copy.band(x)], [curve(x), *curve.band(x)])
        assert (
            repr(copy) == repr(curve) and (copy.smoothing.matrix != curve.smoothing.matrix).nnz == 0
        )
    others = [
        cps.fit_many(x, np.c_[problem.draw(1), y], **problem.known)[1],
        cps.ConstrainedPSpline(**problem.known).fit(x[:, None], y).curve_,
        cps.explore(x, y, **problem.known).curve,
        cps.fit(x, y, lam=curve.smoothing, **problem.known),
    ]
    for other in others:
        assert_allclose(other(x), curve(x), atol=1e-5)


def test_knots_may_be_dates():
    days = pd.date_range("2024-01-01", periods=60, tz="Asia/Tokyo")
    curve = cps.fit(days, np.sqrt(np.arange(60)), knots=days[[0, 2, 7, 20, 59]], shape="concave")
    assert_allclose(
        cps.fit(days, np.sqrt(np.arange(60)), knots=curve.smoothing.knots, shape="concave").coef,
        curve.coef,
    )


def test_noise_for_each_point_acts_as_weights():
    problem = PROBLEMS["uneven noise"]
    x, y, deviations = problem.x, problem.draw(0), problem.noise
    weights = deviations**-2 / np.mean(deviations**-2)
    assert_allclose(
        cps.fit(x, y, noise=deviations, lam=3).coef, cps.fit(x, y, weights=weights, lam=3).coef
    )
    low, high = cps.fit(x, y, noise=deviations).band([0.1, 0.9])
    assert high[1] - low[1] > 3 * (high[0] - low[0])


@pytest.mark.parametrize("family", ["poisson", "binomial", "huber", cps.Quantile(0.5)])
def test_other_families_follow_decades_of_x(family):
    rng, x = np.random.default_rng(0), np.geomspace(1e-3, 1e3, 120)
    truth, trials = 0.1 + 0.8 * x / (x + 0.05), np.full(120, 50)
    curve = cps.fit(
        x, rng.binomial(trials, truth) / 50, weights=trials, family=family, shape="increasing"
    )
    assert rms(curve(x) - truth) < 0.025 and curve.segments < 100


def test_noise_free_data_stop_gaining_segments():
    x = np.linspace(0, 1, 20_000)
    curve = cps.fit(x, np.abs(x - 0.5))
    assert curve.segments < 1000 and np.abs(curve(x) - np.abs(x - 0.5)).max() < 2e-3


@pytest.mark.parametrize("y_unit, weight", [(1, 1e-9), (1e-12, 1)])
def test_the_gap_of_counts_is_relative_at_any_scale(y_unit, weight):
    x = np.linspace(0, 1, 80)
    y, options = (
        np.random.default_rng(0).poisson(5 * np.exp(np.sin(6 * x))),
        {"family": "poisson", "shape": "increasing", "segments": 20},
    )
    best, unit = cps.fit(x, y, lam=1, **options), y_unit * weight
    tiny = cps.fit(x, y * y_unit, weights=np.full(80, weight), lam=unit**0.5, **options)
    assert (
        tiny.objective / unit <= best.objective * (1 + tiny.certificate.gap + 1e-9)
        and tiny.certificate.gap < 1e-6
    )
    assert_allclose(tiny(x) / y_unit, best(x), rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"lam": "reml"}, {"shape": "increasing"}])
def test_separated_data_get_a_useful_band_and_the_cause(options):
    x = np.linspace(0, 1, 1000)
    with pytest.warns(UserWarning, match="separated") as caught:
        low, high = cps.fit(x, x > 0.5, family="binomial", **options).band(x)
    assert len(caught) == 1 and "method" not in str(caught[0].message)
    assert high[x < 0.4].max() < 0.1 and low[x > 0.6].min() > 0.9


def test_no_warning_advises_what_is_set(hump):
    with pytest.warns(cps.ConvergenceWarning, match="max_iter") as caught:
        cps.fit(*hump, lower=0, method=cps.CPSpline(max_iter=1))
    assert "safeguard" not in str(caught[0].message)


@pytest.mark.parametrize(
    "spelling, meaning",
    [
        ("nondecreasing", "increasing"),
        ("Non-Increasing", "decreasing"),
        ("monotonic_inc", "increasing"),
        ("monotonically decreasing", "decreasing"),
        ("CONVEX", "convex"),
        ("concave up", "convex"),
    ],
)
def test_spellings_of_shapes(spelling, meaning, hump):
    with collected_warnings():  # the hump opposes most of them
        assert_array_equal(cps.fit(*hump, shape=spelling).coef, cps.fit(*hump, shape=meaning).coef)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"shape": "positive"}, "lower=0"),
        ({"shape": "Monotone"}, "Which way"),
        ({"shape": "nondecresing"}, "mean 'increasing'"),
        ({"noise": 0}, "positive"),
        ({"noise": [1, 2]}, "noise has 2"),
        ({"noise": 1, "family": "poisson"}, "no meaning"),
        ({"knots": 10}, "segments="),
        ({"knots": [0, 20, 10, 39]}, "rise strictly"),
        ({"knots": [5, 20, 39]}, "Widen the knots"),
        ({"knots": [0, 39], "segments": 5}, "one of them"),
        ({"knots": [0, 39], "domain": (0, 50)}, "sets the domain"),
    ],
)
def test_refusals(options, words, hump):
    with pytest.raises(cps.InputError, match=words):
        cps.fit(*hump, **options)


def test_float32_ends_and_an_array_as_the_domain():
    x = np.linspace(0.1, 0.3, 9, dtype="float32")
    for options in (
        {"domain": (0.1, 0.3)},
        {"constraints": [cps.Point(0.1, 0.1)]},
        {"knots": [0.1, 0.2, 0.3]},
    ):
        assert_allclose(cps.fit(x, x, **options)(0.1), 0.1, rtol=1e-6)
    assert "domain=(0, 1)" in cps.explore(x, expit(x), domain=np.array([0.0, 1.0])).call


def test_a_forecast_carries_on_from_a_steep_end():
    x = np.arange(40.0)
    curve = cps.fit(x, np.exp(x / 8) + noise(0.5, 40), shape="increasing", domain=(0, 50))
    assert curve(50) - curve(39) > 0.9 * 11 * curve(39, nu=1) > 110


def test_huber_on_a_peak_without_noise():
    x = np.linspace(0, 1, 60)
    y = np.exp(-(((x - 0.4) / 0.03) ** 2))  # its quartiles are both all but zero
    curve = cps.fit(x, y, family="huber", lower=0, lam=0.01, segments=60)
    assert curve.certificate.holds and curve.certificate.gap < 1e-4


@pytest.mark.parametrize("code", [1e12, -1e20, 9.97e36])
def test_huber_ignores_the_size_of_a_missing_data_code(code):
    x = np.linspace(0, 1, 100)
    mild, wild = (x**2 + noise(0.03, 100) for _ in range(2))
    mild[[10, 50]], wild[[10, 50]] = np.sign(code) * 10, code
    expected, found = (
        cps.fit(x, y, family="huber", shape="increasing", upper=0.9) for y in (mild, wild)
    )
    assert np.abs(found(x) - expected(x)).max() < 1e-3


def test_noise_that_grows_with_a_peak_does_not_pass_for_detail():
    x = np.linspace(0, 1, 200)
    peak = np.exp(-0.5 * ((x - 0.5) / 0.06) ** 2)
    draws = peak + (0.015 + 0.25 * peak) * np.random.default_rng(0).normal(size=(60, 200))
    by_auto, by_reml = (
        np.median([np.linalg.norm(cps.fit(x, y, lower=0, lam=lam)(x) - peak) for y in draws])
        for lam in ("auto", "reml")
    )
    assert by_auto < 1.07 * by_reml


def test_many_copies_of_one_coded_row_do_not_stiffen_the_rest():
    """The logarithm of an income is coded as 0 where there is none."""
    logs = np.random.default_rng(0).normal(1, 1, 100)
    x, y = np.append(logs, np.zeros(220)), np.append(np.exp(logs), np.zeros(220))
    clear = logs[np.abs(logs) > 0.3]
    assert np.abs(cps.fit(x, y)(clear) - np.exp(clear)).max() < 0.5


def test_a_fight_at_one_end_does_not_stiffen_the_rest():
    x = np.linspace(0, 1, 60)
    fall = 1 / (1 + np.exp(25 * (x - 0.6)))
    y = fall * np.minimum(x / 0.04, 1) + np.random.default_rng(0).normal(0, 0.03, 60)
    curve = cps.fit(x, y, shape="decreasing")
    assert np.abs(curve(x) - fall)[x > 0.55].max() < 0.12


FIGHTS = {
    "a wave": lambda x: 5 * np.exp(x + 0.5 * np.sin(12 * x)),
    "a saw": lambda x: 10 * (2 + 5 * x + 6 * x % 1),
    "a fast season": lambda x: 8 + 4 * x + 3 * np.sin(200 * x),
}


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("name", FIGHTS)
def test_a_fight_leaves_segments_in_proportion_to_the_edf(name, family, tmp_path):
    x = np.linspace(0, 1, 6000)
    with collected_warnings():
        curve = cps.fit(x, FIGHTS[name](x), family=family, shape="increasing")
    assert curve.certificate.holds and curve.segments <= max(20 * curve.edf, FIRST_SEGMENTS)
    # The check still sees what the small basis cannot follow.
    curve.save(tmp_path / "curve.json")
    for result in (curve, cps.load(tmp_path / "curve.json")):
        assert result.check().constraints_p_value < 1e-6


def test_a_fight_leaves_room_for_a_sharp_stated_step():
    x = np.linspace(0, 1, 6000)
    step = [cps.Point(0.49, 6), cps.Point(0.51, 10), cps.Point(0.48, 5.9), cps.Point(0.52, 10.1)]
    with collected_warnings():
        curve = cps.fit(x, FIGHTS["a wave"](x), shape="increasing", constraints=step)
    assert curve.certificate.holds and curve.segments >= 160


@pytest.mark.parametrize("shape", [None, "increasing"])
def test_rates_without_noise_get_the_segments_that_counts_would_need(shape):
    x = np.linspace(0, 1, 6000)
    with collected_warnings():
        curve = cps.fit(x, FIGHTS["a saw"](x) / 10, family="poisson", shape=shape)
    assert curve.segments <= 20 * curve.edf
