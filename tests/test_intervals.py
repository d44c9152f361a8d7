"""Bands, draws, groups and the summary, against statsmodels and against planted truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import expit
from sklearn.datasets import load_diabetes
from test_engine import KINDS, fit, values

import cpspline_nb as cps
from cpspline_nb.demo import auto_mpg

every_kind = pytest.mark.parametrize("kind", KINDS)
LINES = {"a": "linear", "b": "linear"}
NAMES = ["Intercept", "a", "b", "site[T.q]", "site[T.r]"]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def table(rng):
    """Two correlated columns far from zero, and a factor of unequal levels."""
    a = rng.uniform(20, 60, 400)
    site = rng.choice(list("pqr"), 400, p=[0.5, 0.3, 0.2])
    return pd.DataFrame({"a": a, "b": a / 40 + rng.normal(0, 0.5, 400), "site": site})


def linear_part(table):
    return 0.02 * table.a - 0.4 * table.b + 0.5 * (table.site == "r")


def covers(band, truth):
    return np.mean((band[0] <= truth) & (truth <= band[1]))


GLMS = {
    "gaussian": (sm.families.Gaussian(), lambda rng, eta: rng.normal(eta)),
    "poisson": (sm.families.Poisson(), lambda rng, eta: rng.poisson(np.exp(eta))),
    "binomial": (sm.families.Binomial(), lambda rng, eta: rng.binomial(1, expit(eta))),
    "gamma": (
        sm.families.Gamma(sm.families.links.Log()),
        lambda rng, eta: rng.gamma(4, np.exp(eta) / 4),
    ),
}


@pytest.mark.parametrize("family", GLMS)
def test_lines_and_factors_are_those_of_statsmodels(family, table, rng):
    law, draw = GLMS[family]
    y = draw(rng, linear_part(table))
    model = cps.fit_additive(table, y, terms=LINES, family=family)
    ours, theirs = model.summary(), smf.glm("y ~ a + b + site", table.assign(y=y), family=law).fit()
    found = pd.DataFrame(ours.coefficients)
    assert list(found.term) == ["intercept", "a", "b", "site", "site"]
    assert list(found.level[3:]) == ["q", "r"]
    assert_allclose(found.estimate, theirs.params[NAMES], rtol=1e-3, atol=1e-5)
    assert_allclose(found.std_error, theirs.bse[NAMES], rtol=1e-3)
    assert_allclose(found.p_value, theirs.pvalues[NAMES], atol=3e-3)
    assert_allclose([ours.deviance, ours.scale], [theirs.deviance, theirs.scale], rtol=1e-3)
    assert_allclose(ours.explained, 1 - theirs.deviance / theirs.null_deviance, rtol=1e-3)
    assert_allclose(ours.aic, theirs.aic, atol=0.02)
    assert_allclose(
        model["b"].band(1.0, nu=1), theirs.conf_int().loc["b"], atol=0.01 * theirs.bse.b
    )


def test_weights_and_a_slope_for_each_level(table, rng):
    weights, table = rng.uniform(1, 9, 400), table.assign(b=np.where(table.b > 1, 3.0, 1.0))
    y = rng.normal(linear_part(table) + 0.3 * table.b * (table.site == "q"), weights**-0.5)
    terms = {"a": "linear", "b": cps.Smooth(by="site")}
    ours = cps.fit_additive(table, y, terms=terms, weights=weights).summary()
    theirs = smf.wls("y ~ a + site + site:b", table.assign(y=y), weights=weights).fit()
    names = [*NAMES[:2], *(f"site[{level}]:b" for level in "pqr"), *NAMES[3:]]
    assert_allclose(ours.coefficients["estimate"], theirs.params[names], rtol=1e-3, atol=1e-5)
    assert_allclose(ours.coefficients["std_error"], theirs.bse[names], rtol=1e-3)
    assert_allclose([ours.aic, ours.scale], [theirs.aic, theirs.scale], rtol=1e-4)


def test_overdispersed_counts_have_the_errors_of_a_quasi_likelihood(table, rng):
    y = rng.poisson(5 * np.exp(linear_part(table)) * rng.gamma(3, 1 / 3, 400))
    ours = cps.fit_additive(table, y, terms=LINES, family="poisson").summary()
    theirs = smf.glm("y ~ a + b + site", table.assign(y=y), family=sm.families.Poisson())
    assert_allclose(ours.coefficients["std_error"], theirs.fit(scale="X2").bse[NAMES], rtol=0.02)


def test_a_level_without_events_stays_finite(table, rng):
    y = rng.poisson(2, 400) * (table.site != "r")
    model = cps.fit_additive(table, y, terms=LINES, family="poisson")
    assert np.isfinite(model.summary().coefficients["estimate"]).all()
    assert model.predict(table[table.site == "r"]).max() < 0.05


def test_random_levels_are_shrunk_and_the_summary_says_so(rng):
    site = np.arange(120) % 30
    y = rng.normal(0, 0.5, 30)[site] + rng.normal(size=120)
    fixed, random = (
        cps.fit_additive({"site": site}, y, terms={"site": kind}).summary()
        for kind in ("factor", "random")
    )
    assert random.terms["edf"][0] < 22 and abs(fixed.terms["edf"][0] - 29) < 0.01
    assert "shrunk" in str(random) and "shrunk" not in str(fixed)
    between = np.std(np.bincount(site, y) / 4, ddof=1) / np.sqrt(30)
    assert_allclose(random.coefficients["std_error"], between, rtol=0.1)


@every_kind
def test_a_summary_prints_and_pickles(kind, rng, tmp_path):
    x, y = rng.random((2, 200))
    result, _ = fit(kind, x, y, np.sin(5 * x) + rng.normal(0, 0.2, 200))
    summary = result.summary()
    assert summary.terms["p_value"][0] < 1e-10 and 0.85 < summary.explained < 0.96
    assert 0.03 < summary.scale < 0.05 and "standard deviation 0." in repr(result)
    assert "holds; no violation anywhere" in repr(result) and "not that the model" in repr(result)
    result.save(tmp_path / "fit.json")
    for twin in (pickle.loads(pickle.dumps(summary)), cps.load(tmp_path / "fit.json").summary()):
        assert repr(twin) == repr(summary) and twin._repr_html_() == summary._repr_html_()


@pytest.mark.parametrize("family", ["huber", cps.Quantile(0.5)], ids=str)
def test_a_loss_without_a_likelihood_has_intervals_and_no_deviance(family, table, rng):
    y = linear_part(table) + 0.3 * rng.standard_t(3, 400)
    summary = cps.fit_additive(table, y, terms=LINES, family=family).summary()
    assert summary.deviance is summary.explained is summary.scale is summary.aic is None
    errors = summary.coefficients["estimate"] - [0, 0.02, -0.4, 0, 0.5]
    assert (np.abs(errors) < 3.5 * summary.coefficients["std_error"]).all()


def test_a_term_of_pure_noise_is_seldom_significant(rng):
    columns = {name: rng.random(100) for name in "abcd"}
    fits = (cps.fit_additive(columns, rng.normal(size=100)) for _ in range(60))
    p_values = np.array([each.summary().terms["p_value"] for each in fits])
    assert 0.01 < np.mean(p_values < 0.05) < 0.1


@every_kind
def test_draws_scatter_as_the_band_says(kind, rng):
    x, y = rng.random((2, 200))
    result, at = fit(kind, x, y, rng.poisson(np.exp(2 + np.sin(4 * x))), family="poisson")
    draws, points = result.draws(600, seed=1), at(x[:8], y[:8])
    assert len(draws) == 600 and type(draws[0]) is type(result)
    ends = np.quantile([values(each, *points) for each in draws], [0.025, 0.975], axis=0)
    assert_allclose(np.ptp(ends, axis=0), np.ptp(result.band(*points), axis=0), rtol=0.2)
    first, again, other = (values(result.draws(2, seed)[0], *points) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_draws_of_a_curve_obey_its_constraints_and_give_an_inverse(rng):
    x = np.linspace(0, 10, 80)
    y = 100 * expit(2 * (x - 4)) + rng.normal(0, 8, 80)
    curve = cps.fit(x, y, shape="increasing", lower=0, upper=100)
    draws = curve.draws(200)
    assert all(each.certificate.holds for each in draws) and all(e.verify() for e in draws[:10])
    low, high = np.quantile([each.inverse(50) for each in draws], [0.025, 0.975])
    assert 3.6 < low < 4 < high < 4.4


def test_draws_of_a_shaped_term_keep_its_shape(rng):
    x, w = rng.random((2, 150))
    y = np.clip(3 * x, 1, 2) + w + rng.normal(0, 0.3, 150)
    term = cps.fit_additive({"x": x, "w": w}, y, terms={"x": "increasing"})["x"]
    assert all(each.certificate.holds for each in term.draws(30))


@every_kind
def test_groups_widen_the_band_to_their_own_spread(kind, rng):
    x, y = rng.random((2, 300))
    group, offsets = np.arange(300) % 15, rng.normal(size=15)
    z = x + offsets[group] + rng.normal(0, 0.1, 300)
    (plain, at), (grouped, _) = (fit(kind, x, y, z, groups=each) for each in (None, group))
    widths = [np.ptp(each.band(*at(0.5, 0.5))) for each in (plain, grouped)]
    assert_allclose(widths[1], 2 * 2.145 * offsets.std(ddof=1) / np.sqrt(15), rtol=0.2)
    assert widths[0] < 0.6 * widths[1] and "15, whose rows" in repr(grouped)
    twin = pickle.loads(pickle.dumps(grouped))
    assert_allclose(twin.band(*at(0.5, 0.5)), grouped.band(*at(0.5, 0.5)))


def test_random_halves_of_few_growth_curves_seldom_differ(rng):
    day, chick = np.tile(np.arange(0, 22.0, 2), 16), np.repeat(np.arange(16), 11)
    differ = []
    for _ in range(100):
        weight = 40 + day**1.5 * rng.normal(1.5, 0.4, 16)[chick] + rng.normal(0, 5, len(day))
        table = {"day": day, "half": np.where(chick < 8, "a", "b")}
        summary = cps.fit_additive(table, weight, groups=chick).summary()
        differ.append(summary.coefficients["p_value"][1] < 0.05)
    assert np.mean(differ) <= 0.1


def test_a_level_that_one_group_decides_keeps_a_width(rng):
    x, group = rng.random(120), np.arange(120) % 8
    y = x + rng.normal(size=8)[group] + rng.normal(0, 0.3, 120)
    errors = [
        cps.fit_additive({"x": x, "g": group}, y, terms={"x": "linear", "g": "factor"}, groups=each)
        .summary()
        .coefficients["std_error"][2:]
        for each in (None, group)
    ]
    assert_allclose(*errors, rtol=0.1)


@every_kind
def test_a_band_widens_past_the_domain(kind, rng):
    x, y = rng.random((2, 150))
    result, at = fit(kind, x, y, 3 * x + rng.normal(0, 0.1, 150))
    far = np.array([1.0, 1.3, 1.6])
    band = result.band(*at(far, np.full(3, 0.5)), outside="hold")
    assert covers(band, 3 * far) == 1 and (np.diff(np.ptp(band, axis=0)) > 0.5).all()


def test_a_prediction_band_is_for_a_stated_exposure(rng):
    x, exposure = np.linspace(0, 1, 100), np.full(100, 1000)
    curve = cps.fit(x, rng.poisson(20, 100), exposure=exposure, family="poisson")
    band = curve.band(x, kind="prediction", exposure=1000)
    assert 0.93 < covers(band, rng.poisson(20, (50, 100))) < 0.99


def test_the_band_of_a_few_precise_points_stays_in_their_range():
    hours = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    level = (9 * (np.exp(-0.085 * hours) - np.exp(-0.8 * hours))).round(1)
    low, high = cps.fit(hours, level, lower=0, shape="unimodal").band(18)
    assert 0 <= low < high < level.max()


@pytest.mark.parametrize(
    ("x", "memory", "options"),
    [
        (np.arange(720.0), 0.9, {"periodic": True, "domain": (0, 24)}),
        (np.linspace(0, 24, 200), 0.8, {"lower": 0}),
    ],
    ids=["hourly", "one wave"],
)
def test_bands_cover_under_correlated_noise(x, memory, options, rng):
    truth = 1.2 + np.sin(2 * np.pi * x / 24)
    shocks = rng.normal(0, 0.3 * np.sqrt(1 - memory**2), (40, len(x) + 100))
    noises = lfilter([1], [1, -memory], shocks)[:, 100:]
    assert np.mean([covers(cps.fit(x, truth + e, **options).band(x), truth) for e in noises]) > 0.85


def real_table(name):
    if name == "cars":
        return pd.DataFrame(auto_mpg()).rename(columns={"mpg": "y"})
    if name == "diabetes":
        return load_diabetes(as_frame=True, scaled=False).frame.rename(columns={"target": "y"})
    return sm.datasets.anes96.load_pandas().data.rename(columns={"vote": "y"})


# From gam(method="REML") of mgcv 1.9-4: the family, each smooth's edf and p-value, each linear
# term's estimate and standard error, and the deviance explained.
BY_MGCV = {
    "cars": (
        "gaussian",
        {"weight": (2.24, 0), "horsepower": (5.25, 0)},
        {"cylinders": (-0.6807, 0.3301)},
        0.7605,
    ),
    "diabetes": (
        "gaussian",
        {"bmi": (2.34, 0), "s5": (3.40, 0), "age": (2.92, 0.088)},
        {"bp": (1.0583, 0.2219), "sex": (-14.468, 5.478)},
        0.5155,
    ),
    "votes": (
        "binomial",
        {"age": (1.62, 0.30), "income": (1.00, 0)},
        {"selfLR": (1.2223, 0.07931), "educ": (0.16738, 0.05841)},
        0.3362,
    ),
}


@pytest.mark.parametrize("name", BY_MGCV)
def test_the_summary_of_a_real_table_is_near_that_of_mgcv(name):
    (family, smooths, lines, explained), table = BY_MGCV[name], real_table(name)
    terms = dict.fromkeys(lines, "linear")
    model = cps.fit_additive(table[[*smooths, *lines]], table.y, terms=terms, family=family)
    summary = model.summary()
    coefficients = pd.DataFrame(summary.coefficients).set_index("term")
    for term, (estimate, error) in lines.items():
        assert abs(coefficients.estimate[term] - estimate) < 0.2 * error
        assert_allclose(coefficients.std_error[term], error, rtol=0.06)
    tests = pd.DataFrame(summary.terms).set_index("term")
    for term, (edf, p_value) in smooths.items():
        assert abs(tests.edf[term] - edf) < 1.5 and abs(tests.p_value[term] - p_value) < 0.05
    assert abs(summary.explained - explained) < 0.005
