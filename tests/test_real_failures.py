"""The automatic fit agrees with its own data. Each case is a simulated twin of a real failure."""

import numpy as np
import pytest
from scipy.signal import find_peaks
from scipy.special import expit, xlogy
from scipy.stats import norm

import cpspline_nb as cps
from cpspline_nb.experiments.measure import rms

# These tests are about the curve. What the fit says of such data is tested with the check.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def excursion(curve, x, y):
    """How far the curve leaves the range of y, as a share of that range."""
    values = curve(np.union1d(np.linspace(x.min(), x.max(), 2000), x))
    return max(values.max() - y.max(), y.min() - values.min()) / np.ptp(y)


def skewed_with_gaps(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 2, 60)
    return x, x**0.7 * rng.lognormal(0, 0.8, 60)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lower": 0},
        {"shape": "concave"},
        {"family": "huber"},
        {"family": "poisson"},
        {"family": cps.Quantile(0.5)},
    ],
    ids=str,
)
def test_skewed_x_with_gaps_gives_no_swing(options):
    for x, y in map(skewed_with_gaps, range(12)):
        assert excursion(cps.fit(x, y, **options), x, y) < 0.5


def test_a_named_criterion_is_not_guarded():
    draws = map(skewed_with_gaps, range(12))
    assert max(excursion(cps.fit(x, y, lam="reml"), x, y) for x, y in draws) > 2


@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize("options", [{}, {"lower": -1}, {"noise": 0.03}])
def test_a_gap_before_the_last_point(mirror, options):
    x = np.append(np.linspace(0, 1, 60), 8)
    truth = np.append(np.sin(7 * x[:-1]), 0)
    y = truth + np.random.default_rng(0).normal(0, 0.03, 61)
    curve = cps.fit(mirror * x, y, **options)
    assert excursion(curve, mirror * x, y) < 0.3 and rms(curve(mirror * x) - truth) < 0.03
    again = cps.fit(mirror * x, y, lam=curve.smoothing, **options)
    assert abs(again(mirror * 4) - curve(mirror * 4)) < 1e-4


def test_a_constraint_may_demand_a_swing():
    x = np.r_[0:1:30j, 4:5:30j]
    y = np.sin(3 * x) + np.random.default_rng(0).normal(0, 0.1, 60)
    curve = cps.fit(x, y, constraints=[cps.Point(2.5, 6)])
    assert curve(2.5) == pytest.approx(6) and rms(curve(x) - np.sin(3 * x)) < 0.15


def test_a_peak_that_replicates_agree_on_is_kept():
    x = np.repeat(np.arange(14.0), 40)
    y = 5.0 * (x == 6) + np.random.default_rng(0).normal(0, 0.5, len(x))
    assert cps.fit(x, y)(6) > 4.5


def light_curve(understated):
    """A sawtooth over one period, with uneven error bars that are too small by some factor."""
    rng = np.random.default_rng(0)
    phase, bars = np.sort(rng.uniform(0, 1, 61)), rng.uniform(0.003, 0.012, 61)
    truth = np.interp(phase, [0, 0.15, 1], [16.4, 15.5, 16.4])
    return phase, truth + understated * rng.normal(0, bars), bars, truth


def test_stated_noise_that_the_data_refute_is_set_aside():
    phase, y, bars, truth = light_curve(understated=8)
    curve = cps.fit(phase, y, noise=bars)
    low, high = curve.band(phase)
    assert "larger than was stated" in repr(curve) and excursion(curve, phase, y) < 0.1
    assert curve.edf < 20 and np.mean((low < truth) & (truth < high)) > 0.8


def test_stated_noise_that_is_true_is_kept():
    phase, y, bars, _ = light_curve(understated=1)
    assert "stated" not in repr(cps.fit(phase, y, noise=bars))


def test_a_periodic_curve_sets_refuted_noise_aside_too():
    phase, y, bars, truth = light_curve(understated=8)
    curve = cps.fit(phase, y, noise=bars, periodic=True, domain=(0, 1))
    assert curve.edf < 25 and excursion(curve, phase, y) < 0.1 and rms(curve(phase) - truth) < 0.05


@pytest.mark.parametrize("tick", [0.05, 0.01])
@pytest.mark.parametrize("step, volatility", [(5, 0.04), (10, 0.1), (25, 0.04)])
def test_cleaner_prices_give_a_density_with_one_peak(step, volatility, tick):
    strikes = np.arange(1200, 1901.0, step)
    moneyness = np.log(1550 / strikes) / volatility + volatility / 2
    prices = 1550 * norm.cdf(moneyness) - strikes * norm.cdf(moneyness - volatility)
    curve = cps.fit(
        strikes, tick * np.round(prices / tick), shape=("decreasing", "convex"), lower=0
    )
    density = curve(np.linspace(1200, 1900, 2000), nu=2)
    assert len(find_peaks(density, prominence=0.05 * density.max())[0]) == 1


@pytest.mark.xfail(strict=True, reason="The loss is 1.7% over that of a fit on the logits.")
def test_scores_that_crowd_at_both_ends():
    losses = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        logits = rng.normal(-2, 7, 1000)
        truth = expit(0.5 * logits)
        labels = rng.random(1000) < truth
        fits = [
            cps.fit(x, labels, family="binomial", shape="increasing")(x).clip(1e-9, 1 - 1e-9)
            for x in (expit(logits), logits)
        ]
        losses.append([-np.sum(xlogy(truth, p) + xlogy(1 - truth, 1 - p)) for p in fits])
    on_scores, on_logits = np.mean(losses, axis=0)
    assert on_scores < 1.01 * on_logits


def test_x_that_crowds_in_the_middle():
    rng = np.random.default_rng(0)
    x = rng.standard_cauchy(2000)
    assert rms(cps.fit(x, np.tanh(3 * x) + rng.normal(0, 0.1, 2000))(x) - np.tanh(3 * x)) < 0.02


@pytest.mark.parametrize("count, periodic", [(24, True), (24, False), (52, True)])
def test_an_additive_term_follows_a_rush_hour(count, periodic):
    rng = np.random.default_rng(0)
    hour, other = np.tile(np.arange(count), 100), rng.uniform(size=100 * count)
    y = 300 * np.exp(-(((hour - 8) / 0.9) ** 2)) + 40 * other + rng.normal(0, 50, len(hour))
    term = cps.Smooth(periodic=True, domain=(0, count)) if periodic else cps.Smooth()
    model = cps.fit_additive({"hour": hour, "other": other}, y, terms={"hour": term})
    assert abs(model.predict({"hour": [8], "other": [0.5]})[0] - 320) < 20
