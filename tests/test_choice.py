"""The evidence gets right what rules got wrong. Each case is a simulated twin of real data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import expit
from scipy.stats import gamma

import cpspline_nb as cps
from cpspline_nb.demo import auto_mpg
from cpspline_nb.experiments.measure import rms

# These tests are about the curve. What the fit says of such data is tested with the check.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    "options", [{}, {"shape": "increasing"}, {"shape": "increasing", "noise": 0.02}], ids=str
)
def test_a_titration_keeps_its_jump(options, rng):
    x = np.r_[0:34:2.0, 34, 35, 35.5, 36, 38]
    y = 3 + 1.2 * np.log1p(x / 3) + 5 * expit(5 * (x - 34.9)) + rng.normal(0, 0.02, len(x))
    curve = cps.fit(x, y, **options)
    assert np.abs(curve(x) - y).max() < 0.3
    assert curve(np.linspace(36, 38, 50)).min() > y[-2] - 0.3


def test_eighteen_summers_are_not_a_line(rng):
    days = np.arange(0, 18 * 365, 16)
    x = days[(days % 365 > 100) & (days % 365 < 300) & (rng.random(len(days)) < 0.9)]
    truth = 0.4 + 0.4 * np.sin(np.pi * (x % 365 - 100) / 200)
    curve = cps.fit(x, truth + rng.normal(0, 0.05, len(x)), lower=0, upper=1)
    assert curve.edf > 30 and rms(curve(x) - truth) < 0.05


@pytest.mark.parametrize("count, cycles", [(2000, 100), (12_000, 1000)])
def test_seasons_far_finer_than_the_first_knots(count, cycles, rng):
    x = np.linspace(0, cycles, count)
    truth = np.sin(2 * np.pi * x)
    assert rms(cps.fit(x, truth + rng.normal(0, 0.3, count))(x) - truth) < 0.18


def test_a_late_decline_leaves_the_early_lag(rng):
    hours, fine = np.arange(31.0), np.linspace(0, 20, 400)
    y = 0.01 + 0.054 * expit(0.6 * (hours - 6)) - 0.0011 * np.maximum(hours - 14, 0)
    curve = cps.fit(hours, y + rng.normal(0, 5e-4, 31), shape="increasing")
    rates = curve(fine, nu=1) / curve(fine)
    assert 2 < fine[rates.argmax()] < 6 and "fight" in repr(curve)


def test_error_bars_that_are_too_small_give_no_staircase(rng):
    depth = np.append(0, np.linspace(40, 225, 20))
    age = 15 * depth + 0.1 * depth**2 + np.append(0, rng.normal(0, 400, 20))
    curve = cps.fit(depth, age, shape="increasing", noise=np.append(10, np.full(20, 60)))
    assert curve(10) < 700 and curve.edf < 8


def test_one_sharp_wave_does_not_end_all_smoothing(rng):
    weeks = np.arange(166)
    truth = (
        400 + 4000 * np.exp(-(((weeks - 60) / 8) ** 2)) + 2e4 * np.exp(-((weeks - 101) ** 2) / 9)
    )
    y = truth * rng.normal(1, 0.1, 166)
    curve = cps.fit(weeks, y, lower=0)
    assert rms((curve(weeks) - truth)[125:]) < 20 and curve(101) > 0.8 * truth[101]


@pytest.mark.parametrize("absorption", [1.5, 3, 8])
def test_a_steep_first_point_is_not_noise(absorption, rng):
    hours = np.array([0, 0.3, 0.6, 1, 2, 3.5, 5, 7, 9, 12, 24])
    y = 9 * (np.exp(-0.09 * hours) - np.exp(-absorption * hours)) * rng.normal(1, 0.05, 11)
    fitted = cps.fit(hours, y, lower=0)(hours)
    assert fitted[0] < 1 and fitted.max() > 0.9 * y.max()


@pytest.mark.parametrize("far", [99_999, 1e8])
def test_one_far_x_does_not_squeeze_the_rest(far, rng):
    x = np.linspace(0, 10, 100)
    curve = cps.fit(np.append(x, far), np.append(np.sin(x) + rng.normal(0, 0.1, 100), 5))
    across = curve(np.linspace(10, far, 500))
    assert rms(curve(x) - np.sin(x)) < 0.07 and -1.5 < across.min() < across.max() < 5.5


def test_one_storm_makes_no_spike(rng):
    wind = 5 * rng.integers(15, 32, 90)
    deaths = rng.negative_binomial(0.7, 0.7 / (0.7 + 4 * np.exp(wind / 60)))
    curve = cps.fit(np.append(wind, 127), np.append(deaths, 1800), family="negative_binomial")
    assert curve(127) < 300


def test_a_forecast_does_not_extend_the_last_wiggle(rng):
    x, ours, last = np.arange(200), [], []
    for y in lfilter([1], [1, -1.3, 0.4], rng.normal(size=(12, 200))):
        ours.append(rms(cps.fit(x[:190], y[:190], domain=(0, 199))(x[190:]) - y[190:]))
        last.append(rms(y[189] - y[190:]))
    assert np.mean(ours) < 1.2 * np.mean(last)


def test_a_forecast_follows_a_steady_trend(rng):
    x = np.arange(100)
    curve = cps.fit(x, 0.5 * x + rng.normal(0, 1, 100), domain=(0, 120))
    assert curve(120) == pytest.approx(60, abs=2.5)


def test_a_season_does_not_overshoot_in_a_gap(rng):
    x = np.delete(np.arange(240), np.r_[50:62, 113:125, 176:188])
    y = np.exp(np.sin(2 * np.pi * x / 12)) + rng.normal(0, 0.1, len(x))
    values = cps.fit(x, y)(np.linspace(0, 239, 2000))
    assert y.min() - 0.25 * np.ptp(y) < values.min() < values.max() < y.max() + 0.25 * np.ptp(y)


def test_counts_that_scatter_less_than_poisson_keep_their_detail(rng):
    x = np.linspace(0, 1, 200)
    truth = 6 + 0.8 * np.sin(14 * x)
    curve = cps.fit(x, np.round(truth + rng.normal(0, 0.3, 200)), family="poisson")
    assert rms(curve(x) - truth) < 0.15


def test_an_additive_term_gains_the_knots_that_an_epidemic_needs(rng):
    day = np.arange(500)
    trend = 5 + 1.5 * np.sin(day / 14) + np.sin(day / 5.5)
    mean = np.exp(trend - 0.4 * (day % 7 == 0))
    X = {"day": day, "weekday": [f"day {each % 7}" for each in day]}
    model = cps.fit_additive(
        X, rng.negative_binomial(50, 50 / (50 + mean)), family="negative_binomial"
    )
    assert rms(model["day"](day) - trend + trend.mean()) < 0.08


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_a_rising_quantile_under_skewed_noise_that_grows(tau, rng):
    x, covered = np.linspace(0, 1, 300), []
    truth = np.sqrt(x) + (0.05 + 0.15 * x) * gamma(2).ppf(tau)
    for y in np.sqrt(x) + (0.05 + 0.15 * x) * rng.gamma(2, size=(8, 300)):
        low, high = cps.fit(x, y, family=cps.Quantile(tau), shape="increasing").band(x)
        covered.append((low <= truth) & (truth <= high))
    assert np.mean(covered) > 0.85


@pytest.mark.parametrize("kind", ["curve", "additive"])
def test_the_levels_of_groups_are_not_chased(kind, rng):
    x, groups = np.linspace(0, 1, 300), np.arange(300) // 10
    y = x + rng.normal(0, 0.3, 30)[groups] + rng.normal(0, 0.05, 300)
    fit = (
        cps.fit
        if kind == "curve"
        else lambda x, y, **more: cps.fit_additive({"x": x}, y, **more)["x"]
    )
    assert fit(x, y, groups=groups).edf < 8 and fit(x, y).edf > 20


def test_groups_that_span_x_leave_the_shape_sharp(rng):
    x, groups = np.tile(np.linspace(0, 1, 40), 8), np.arange(320) // 40
    y = np.sin(12 * x) + rng.normal(0, 3, 8)[groups] + rng.normal(0, 0.1, 320)
    assert np.std(cps.fit(x, y, groups=groups)(x) - np.sin(12 * x)) < 0.04


def test_large_errors_at_a_high_level_are_not_chased(rng):
    X = rng.lognormal(0, 1.2, (400, 2))
    truth = X.sum(axis=1)
    model = cps.fit_additive(X, truth * (1 + 0.3 * rng.standard_t(4, 400)))
    assert np.median(np.abs(model.predict(X) / truth - 1)) < 0.15 and sum(model.edf.values()) < 12


@pytest.mark.parametrize("count", [2, 3, 4, 30])
def test_points_on_a_line_give_that_line(count):
    x = np.arange(count) ** 1.5
    assert_allclose(cps.fit(x, 2 * x + 1, domain=(0, 2 * x[-1]))(2 * x), 4 * x + 1, rtol=1e-5)


def test_a_row_that_is_there_twice_counts_once(rng):
    x = np.linspace(0, 1, 60)
    y = np.sin(6 * x) + rng.normal(0, 0.3, 60)
    assert_allclose(cps.fit(np.tile(x, 2), np.tile(y, 2))(x), cps.fit(x, y)(x), atol=0.01)


def test_ties_that_share_an_error_are_not_chased(rng):
    """Two kinds of cricket, each measured twice at temperatures of its own."""
    edfs = []
    for x in np.repeat(rng.uniform(17, 30, (9, 16)), 2, axis=1):
        y = 4 * x + np.repeat(rng.choice([-5, 5], 16), 2) + rng.normal(0, 1.5, 32)
        edfs.append(cps.fit(x, y).edf)
    assert np.median(edfs) < 5


def test_replicates_show_the_noise_of_a_few_doses(rng):
    x, truth = np.repeat(np.arange(5.0), 8), np.repeat([0, 3, 1, 4, 2.0], 8)
    assert rms(cps.fit(x, truth + rng.normal(0, 0.3, 40))(x) - truth) < 0.2


def test_a_jump_buys_knots_only_beside_itself(rng):
    x = rng.random(5000)
    curve = cps.fit(x, x + rng.normal(0, 0.1, 5000), periodic=True, domain=(0, 1))
    assert curve.segments < 400 and rms(curve(x) - x) < 0.02


def test_counts_do_not_spike_between_two_x():
    """Seeds germinate in a burst, after a lone early pair. The rest are counted at the end."""
    x = np.r_[0:110:9, 129, 133, 143, 151, 182, 192, 200, 206, 216, 228, 240, 252, 267, 281]
    y = np.r_[np.zeros(14), 2, 0, 0, 10, 11, 6, 5, 2, 1, 0, 0, 0, 160]
    assert cps.fit(x, y, family="poisson")(np.linspace(0, 250, 2000)).max() < 35


def test_replicates_show_where_the_noise_is_large(rng):
    x = np.repeat(np.arange(8.0), 50)
    low, high = cps.fit(x, rng.normal(x, 0.1 * 1.4**x)).band([0, 7], kind="prediction")
    assert_allclose((high - low) / 4, [0.1, 1.1], rtol=0.5)


@pytest.mark.parametrize("seed", range(4))
def test_a_long_run_of_zeros_does_not_pass_for_exact_data(seed):
    x = np.linspace(0, 10, 150)
    y = np.where(x < 7, 0, np.random.default_rng(seed).poisson(30, 150))
    curve = cps.fit(x, y, family="poisson")
    assert rms(curve(x[x > 7.3]) - 30) < 3 and curve(np.linspace(0, 10, 5000)).max() < 1.5 * y.max()


@pytest.mark.parametrize(
    ("count", "width", "height"), [(400, 1, 15), (2000, 2, 100), (9000, 2, 20)]
)
def test_one_narrow_peak_is_not_taken_for_noise(rng, count, width, height):
    x, middle = np.arange(count), 0.437 * count
    y = rng.normal(height * np.exp(-(((x - middle) / width) ** 2) / 2))
    assert cps.fit(x, y)(middle) > 0.75 * height


def test_weeks_that_stand_out_every_year_are_kept(rng):
    x = np.repeat(np.arange(52.0), 10)
    truth = x / 20 + 6 * (x == 46) + 9 * (x == 50)
    assert np.abs(cps.fit(x, rng.normal(truth))(x) - truth).max() < 1.5


def test_a_clear_wave_is_not_taken_for_correlated_noise(rng):
    errors = [
        rms(cps.fit(x, rng.normal(np.sin(25 * x), 0.3))(x) - np.sin(25 * x))
        for x in rng.random((20, 40))
    ]
    assert np.quantile(errors, 0.9) < 0.3


def test_a_curve_does_not_swing_beside_a_jump(rng):
    grid = np.linspace(0.01, 0.99, 50_000)
    for x in rng.random((6, 600)):
        y = rng.normal(4 * x % 1, 0.005)
        curve = cps.fit(x, y, domain=(0, 1))
        assert np.abs(curve(grid) - 0.5).max() < 0.85
        assert_allclose(cps.fit(x, y, lam=curve.smoothing)(grid), curve(grid), atol=1e-6)


def test_a_wide_gap_may_hide_a_peak(rng):
    x = np.r_[np.linspace(-1, -0.6, 40), np.linspace(0.6, 1, 40)]
    assert cps.fit(x, rng.normal(1 - x**2, 0.002))(0) > 0.9


def test_a_step_from_exact_zeros_does_not_fight_its_shape(rng):
    x = np.linspace(0, 1, 250)
    truth = np.clip((x - 0.3) * 80, 0, 1)
    for noise in rng.normal(1, 0.3, (5, 250)):
        assert rms(cps.fit(x, truth * noise, shape="increasing")(x) - truth) < 0.06


def test_a_huber_curve_ignores_a_wild_point_on_a_slope(rng):
    x = np.linspace(0, 1, 40)
    truth = np.maximum(np.sin(6 * x), 0)
    for wild in 5, 8, 13:
        y = rng.normal(truth, 0.002) - 2 * (np.arange(40) == wild)
        assert np.abs(cps.fit(x, y, family="huber")(x) - truth).max() < 0.05


def test_a_burst_of_counts_among_zeros_is_kept(rng):
    x = np.linspace(0, 1, 600)
    mean = 0.09 + 90 * np.exp(-(((x - 0.78) / 0.006) ** 2) / 2)
    for y in rng.poisson(mean, (10, 600)):
        assert rms(cps.fit(x, y, family="poisson")(x) - mean) < 2


def test_a_ridge_on_a_plain_is_not_taken_for_a_noisy_zone(rng):
    for x, y in rng.random((5, 2, 150)):
        truth = np.exp(-((x + y - 1) ** 2) / 0.008)
        assert rms(cps.fit_surface(x, y, rng.normal(truth, 0.03))(x, y) - truth) < 0.1


def test_a_narrow_peak_does_not_fight_its_own_shape(rng):
    for x in rng.random((8, 250)):
        truth = np.exp(-(((x - 0.3) / 0.012) ** 2) / 2)
        y = rng.normal(truth, 0.2 * np.sqrt(truth))
        assert rms(cps.fit(x, y, shape="unimodal")(x) - truth) < 0.06


def test_the_cars_of_one_engine_size_do_not_make_a_staircase():
    cars = auto_mpg()
    assert cps.fit(cars["displacement"], cars["mpg"]).edf < 8


def test_a_huber_curve_stays_smooth_where_the_noise_is_large(rng):
    for x in rng.lognormal(0, 1, (20, 300)):
        assert cps.fit(x, x * rng.gamma(3, 1, 300), family="huber").edf < 15
