"""Correlated, relative, rounded and stated noise, and the band of the slope."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.special import expit
from simulated import autoregressive, noisy_problems, peaks

import cpspline_nb as cps
from cpspline_nb.demo import sunspots

X = np.linspace(0, 1, 200)
PROBLEMS = noisy_problems()
DRIFTING = PROBLEMS["trend, 0.6"].draw(0)
DECAY = PROBLEMS["relative decay"].draw(0)


def covers(band, target):
    return (band[0] <= target) & (target <= band[1])


@pytest.mark.parametrize("name", ["trend, 0.6", "trend, 0.9", "wave, 0.5", "wave, 0.8", "rounded"])
def test_the_band_covers(name):
    problem = PROBLEMS[name]
    curves = [cps.fit(problem.x, problem.draw(seed), **problem.known) for seed in range(20)]
    assert (
        np.mean([covers(each.band(problem.x), problem.truth(problem.x)) for each in curves]) > 0.85
    )
    assert sum("the noise varies" in repr(each) for each in curves) <= 1


@pytest.mark.parametrize(
    "family",
    ["gaussian", "huber", "poisson", "negative_binomial", "gamma", "binomial", cps.Quantile(0.7)],
)
def test_every_family_finds_a_correlation(family):
    x, rng = np.linspace(0, 1, 400), np.random.default_rng(0)
    y, options = 300 * np.exp(x + 0.15 * autoregressive(x, 0.7, rng)), {"family": family}
    if family == "binomial":
        y, options["weights"] = y / 2000, np.full(400, 2000)
    found, ignored = (cps.fit(x, y, correlation=each, **options) for each in ("auto", None))
    assert abs(found.correlation - 0.7) < 0.15 and ignored.correlation == 0
    assert found.edf < 7 and found.certificate.holds and "correlation" in repr(found)
    assert not {"correlation", "misfit"} & set(found.check().findings)
    truth = np.median(y / np.exp(x)) * np.exp(x)
    assert family == cps.Quantile(0.7) or covers(found.band(x), truth).mean() > 0.8


def test_independent_noise_is_seldom_taken_for_correlated():
    draws = np.sin(9 * X) + np.random.default_rng(0).normal(0, 0.3, (200, 200))
    assert sum(cps.fit(X, y).correlation != 0 for y in draws) <= 4


@pytest.mark.parametrize("family", ["gaussian", "poisson", "huber"])
@pytest.mark.parametrize("count", [100, 309])
def test_sunspots_keep_their_cycles(family, count):
    years, spots = sunspots()
    curve = cps.fit(years[:count], spots[:count], family=family)
    assert curve.correlation == 0 and curve.edf > count / 3


@pytest.mark.parametrize("width", [0.002, 0.005])
def test_a_spectrum_keeps_its_peaks(width):
    x, rng = np.linspace(0, 1, 600), np.random.default_rng(0)
    truth = peaks(*[(at, width, rng.uniform(0.3, 1)) for at in rng.random(12)])(x)
    curve = cps.fit(x, truth + rng.normal(0, 0.03, 600))
    assert curve.correlation == 0 and curve(x).max() > 0.85 * truth.max()


def test_the_order_of_rows_does_not_matter():
    curve, rows = cps.fit(X, DRIFTING), np.random.default_rng(0).permutation(200)
    assert_allclose(cps.fit(X[rows], DRIFTING[rows]).band(X), curve.band(X), atol=1e-4)


def test_long_data_are_judged_by_a_stretch():
    x, rng = np.linspace(0, 1, 80_000), np.random.default_rng(0)
    curve = cps.fit(x, np.sin(6 * x) + autoregressive(x, 0.6, rng))
    assert abs(curve.correlation - 0.6) < 0.02 and curve.edf < 20


@pytest.mark.parametrize("lam", [3.0, "gcv", "reml"])
def test_a_named_lam_keeps_its_curve_unless_reml_is_told(lam):
    plain, default, told = (
        cps.fit(X, DRIFTING, lam=lam, correlation=each) for each in (None, "auto", 0.6)
    )
    assert_array_equal(default.coef, plain.coef)
    assert told.correlation == 0.6
    if lam == "reml":
        assert told.edf < plain.edf / 2
    else:
        assert_array_equal(told.coef, plain.coef)
        assert np.ptp(told.band(0.5)) > 1.4 * np.ptp(plain.band(0.5))


def test_the_band_of_a_line_is_that_of_the_dense_covariance():
    x = np.linspace(0, 1, 600)
    y = x + autoregressive(x, 0.6, np.random.default_rng(0))
    curve = cps.fit(x, y, lam=1e4, segments=10, noise=1, correlation=0.6)
    variance = np.mean(0.6 ** np.abs(np.subtract.outer(range(600), range(600))))
    assert_allclose(np.ptp(curve.band(0.5)), 2 * 1.96 * np.sqrt(variance), rtol=0.1)
    assert_allclose(np.ptp(curve.band(0.5, kind="prediction")), 2 * 1.96, rtol=0.03)


@pytest.mark.parametrize("planted", [-0.5, 0.5])
@pytest.mark.parametrize("options", [{}, {"periodic": True, "domain": (0, 1.005)}])
def test_ar1_estimates_either_sign(planted, options):
    noise = lfilter([0.2], [1, -planted], np.random.default_rng(0).normal(size=200))
    curve = cps.fit(X, np.sin(2 * np.pi * X) + noise, correlation="ar1", **options)
    assert abs(curve.correlation - planted) < 0.15


@pytest.mark.parametrize("count", [2, 3, 5, 12])
@pytest.mark.parametrize(
    "options", [{"correlation": "ar1"}, {"correlation": 0.99}, {"noise": "relative"}]
)
def test_few_points_and_constants_can_be_fitted(count, options):
    for y in (DECAY[:count], np.ones(count)):
        assert np.isfinite(cps.fit(X[:count], y, **options)(X[:count])).all()


@pytest.mark.parametrize("kind", ["total", "survival"])
def test_errors_that_accumulate_get_a_warning(kind):
    rng = np.random.default_rng(0)
    total = rng.poisson(5 + 50 * np.sin(3 * X)).cumsum()
    alive = (rng.weibull(1.5, (500, 1)) > 2 * X).mean(axis=0)
    with pytest.warns(cps.FitWarning, match="Fit the differences"):
        cps.fit(X, total if kind == "total" else alive)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [0, 1e-6, 1e-3])
def test_a_precise_monotone_series_gets_none(noise):
    assert cps.fit(X, np.exp(3 * X) + np.random.default_rng(0).normal(0, noise, 200)).edf > 5


@pytest.mark.parametrize(
    "options", [{}, {"lam": 2.0}, {"lam": "reml"}, {"knots": [0, 0.1, 0.3, 0.5, 1]}]
)
def test_the_relative_objective_is_the_one_in_the_docstring(options):
    weights = np.random.default_rng(0).uniform(1, 2, 200)
    known = {"shape": "convex", "lower": 1.5, "constraints": [cps.Integral(85)]}
    curve = cps.fit(X, DECAY, noise="relative", weights=weights, **known, **options)
    level = np.exp(cps.fit(X, np.log(DECAY), weights=weights)(X))
    roughness = np.sum((curve.smoothing.matrix @ curve.coef) ** 2)
    assert_allclose(
        curve.objective, weights @ ((DECAY - curve(X)) / level) ** 2 + roughness, rtol=1e-6
    )
    assert curve.certificate.holds and curve.certificate.gap < 1e-6
    assert curve(X, nu=2).min() >= 0 and curve.integrate(0, 1) == pytest.approx(85)


@pytest.mark.parametrize("decades", [1, 4, 8])
@pytest.mark.parametrize("sign", [1, -1])
def test_relative_noise_fits_the_smallest_values(decades, sign):
    truth = sign * 10 ** (decades * X)
    y = truth * np.random.default_rng(0).normal(1, 0.1, 200)
    curve = cps.fit(X, y, noise="relative", shape="convex" if sign > 0 else "concave")
    assert np.abs(curve(X) / truth - 1).max() < 0.2 and not curve.check().findings
    assert covers(curve.band(X, kind="prediction"), y).mean() > 0.9


def test_relative_noise_can_be_correlated_too():
    truth = np.exp(5 * X)
    y = truth * (1 + 0.1 * autoregressive(X, 0.7, np.random.default_rng(0)))
    curve = cps.fit(X, y, noise="relative")
    assert abs(curve.correlation - 0.7) < 0.15 and covers(curve.band(X), truth).mean() > 0.8


def test_a_prediction_band_follows_a_stated_noise():
    noise, rng = np.where(X < 0.5, 0.05, 1), np.random.default_rng(0)
    band = cps.fit(X, rng.normal(X, noise), noise=noise).band(X, kind="prediction")
    inside = covers(band, rng.normal(X, noise, (50, 200)))
    assert 0.92 < inside[:, :100].mean() < 0.98 and 0.92 < inside[:, 100:].mean() < 0.98


@pytest.mark.parametrize(("y", "options"), [(DRIFTING, {}), (DECAY, {"noise": "relative"})])
def test_the_noise_survives_saving(y, options, tmp_path):
    curve = cps.fit(X, y, **options)
    curve.save(tmp_path / "curve.json", data=False)
    for copy in (cps.load(tmp_path / "curve.json"), pickle.loads(pickle.dumps(curve))):
        assert copy.correlation == curve.correlation
        assert_array_equal(copy.band(X, kind="prediction"), curve.band(X, kind="prediction"))


@pytest.mark.parametrize("options", [{"noise": "relative"}, {"correlation": 0.5}])
def test_fit_many_takes_the_options_of_noise(options):
    table = np.column_stack([PROBLEMS["relative decay"].draw(seed) for seed in range(40)])
    stacked = cps.fit_many(X, table, lam=1.0, segments=20, **options)[0]
    assert_allclose(stacked.band(X), cps.fit(X, DECAY, lam=1.0, segments=20, **options).band(X))


def test_the_estimator_takes_a_correlation():
    assert (
        cps.ConstrainedPSpline(correlation=0.4).fit(X[:, None], DRIFTING).curve_.correlation == 0.4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": 1}, "fit the differences"),
        ({"correlation": "AR1"}, "Did you mean 'ar1'"),
        ({"correlation": [0.5, 0.2]}, "correlation"),
        ({"noise": "relativ"}, "Did you mean 'relative'"),
        ({"noise": "relative", "family": "poisson"}, "no meaning"),
        ({"noise": "relative"}, "changes sign"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(cps.InputError, match=message):
        cps.fit(X, np.sin(6 * X), **options)


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
def test_the_slopes_band_under_a_link_is_that_of_drawn_curves(family):
    rng = np.random.default_rng(0)
    y = rng.binomial(500, expit(4 * X - 2 + np.sin(6 * X))) / 500
    curve = cps.fit(
        X, y, family=family, weights=np.full(200, 500), knots=X[[0, 30, 50, 120, 199]], lam=1.0
    )
    slopes = np.array([drawn(X, nu=1) for drawn in curve.draws(1500)]).T
    assert_allclose(np.ptp(curve.band(X, nu=1), axis=0), 2 * 1.97 * slopes.std(axis=1), rtol=0.06)


@pytest.mark.parametrize("family", ["gaussian", "huber", cps.Quantile(0.5)])
@pytest.mark.parametrize("kind", ["pointwise", "simultaneous"])
def test_the_slopes_band_obeys_the_shape(family, kind):
    y = np.minimum(X, 0.4) + np.random.default_rng(0).normal(0, 0.1, 200)
    limit = cps.Bound(upper=1.1, derivative=1)
    curve = cps.fit(X, y, family=family, shape=("increasing", "concave"), constraints=[limit])
    band = np.array(curve.band(X, 0.95, kind, "raise", 1))
    assert band.min() >= 0 and band.max() <= 1.1 and np.diff(band).max() < 1e-2
    assert covers(band, curve(X, nu=1)).all() and np.ptp(band, axis=0).mean() > 0.05


def test_the_slopes_band_past_the_domain_and_its_errors():
    curve = cps.fit(X, DRIFTING)
    assert curve.band(2, nu=1, outside="hold") == (0, 0)
    assert np.isnan(curve.band([[2, np.nan]], nu=1, outside="nan")).all()
    with pytest.raises(cps.InputError, match="no prediction band"):
        curve.band(0.5, kind="prediction", nu=1)
    with pytest.raises(cps.InputError, match="nu"):
        curve.band(0.5, nu=2)


@pytest.mark.parametrize("seed", range(4))
def test_a_season_under_scatter_is_not_taken_for_correlation(seed):
    months = np.arange(72)
    season = np.sin(2 * np.pi * months / 12)
    curve = cps.fit(months, season + np.random.default_rng(seed).normal(0, 0.4, 72))
    assert curve.correlation == 0 and np.std(curve(months) - season) < 0.35
