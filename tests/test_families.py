"""Every family does all that a least-squares curve does, and survives its own hard cases."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import cpspline_nb as cps

X, GRID = np.linspace(0, 10, 80), np.linspace(0, 10, 4001)
FAMILIES = {
    "gaussian": "gaussian",
    "poisson": "poisson",
    "binomial": "binomial",
    "quantile": cps.Quantile(0.7),
}
every_family = pytest.mark.parametrize("name", FAMILIES)


def shares(seed):
    """Successes out of 20: proportions with their trials, or rates with their exposure."""
    return np.random.default_rng(seed).binomial(20, expit(X - 5)) / 20, np.full(80, 20)


@every_family
@pytest.mark.parametrize("method", ["exact", "conic", "coefficients"])
def test_constraints_hold_on_the_response_scale(name, method):
    y, trials = shares(0)
    options = {
        "lower": 0.05,
        "upper": 0.8,
        "shape": "increasing",
        "constraints": [cps.Point(4, 0.4)],
    }
    curve = cps.fit(X, y, weights=trials, family=FAMILIES[name], method=method, **options)
    (low, high), values = curve.band(GRID), curve(GRID)
    assert curve.certificate.holds and (method == "coefficients" or curve.certificate.gap < 1e-6)
    assert (
        low.min() >= 0.05 and (low <= values).all() and (values <= high).all() and high.max() <= 0.8
    )
    assert np.diff(values).min() > -1e-9 and curve(4) == pytest.approx(0.4, abs=1e-8)


@every_family
def test_summary_plot_and_storage(name, tmp_path):
    y, trials = shares(1)
    curve = cps.fit(X, y, weights=trials, family=FAMILIES[name], shape="increasing")
    assert (
        name in repr(curve) and "holds" in curve._repr_html_() and curve.plot(band=True).collections
    )
    curve.save(tmp_path / "curve.json")
    for copy in (cps.load(tmp_path / "curve.json"), pickle.loads(pickle.dumps(curve))):
        assert_array_equal([copy(X), *copy.band(X)], [curve(X), *curve.band(X)])
        assert (repr(copy), copy.certificate, copy.objective) == (
            repr(curve),
            curve.certificate,
            curve.objective,
        )


@every_family
def test_the_estimator_and_fit_many(name):
    (y, trials), options = shares(2), {"family": FAMILIES[name], "shape": "increasing"}
    expected = cps.fit(X, y, weights=trials, **options)(X)
    model = cps.ConstrainedPSpline(**options).fit(X[:, None], y * trials, exposure=trials)
    assert_allclose(model.predict(X[:, None]), expected)
    assert_allclose(
        cps.fit_many(X, np.c_[shares(3)[0], y], weights=trials, **options)[1](X), expected
    )


@pytest.mark.parametrize("lam", ["reml", "gcv", "lcurve", 0.01, 100])
@pytest.mark.parametrize("shape", [None, "increasing"])
@pytest.mark.parametrize(
    "family, y",
    [
        ("poisson", np.zeros(80)),
        ("poisson", np.where(X < 7, 0, 40)),
        ("poisson", np.round(3e7 * expit(X - 5))),
        ("poisson", np.where(X < 5, 0, 2e6)),
        ("binomial", np.ones(80)),
        ("binomial", X > 5),
    ],
    ids=[
        "no counts",
        "a run of zeros",
        "millions",
        "zeros then millions",
        "no failures",
        "separated",
    ],
)
@pytest.mark.filterwarnings("ignore:The data are separated:UserWarning")
def test_hard_data(family, y, shape, lam):
    curve = cps.fit(X, y, family=family, shape=shape, lam=lam)
    assert curve.certificate.holds and np.isfinite([curve(X), *curve.band(X)]).all()
    # True of every optimum here.
    assert curve(X).sum() == pytest.approx(y.sum(), rel=1e-3, abs=0.01)


@pytest.mark.parametrize("tau", [0.05, 0.5, 0.9])
@pytest.mark.parametrize("noise", ["normal", "cauchy", "ties"])
def test_a_share_tau_lies_below(tau, noise):
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 600)
    y = np.sqrt(x) + (rng.standard_cauchy(600) if noise == "cauchy" else rng.normal(size=600))
    y = np.round(y) if noise == "ties" else y
    values = cps.fit(x, y, family=cps.Quantile(tau), shape="increasing")(x)
    assert np.mean(y < values - 1e-4) <= tau <= np.mean(y <= values + 1e-4)


def test_a_band_widens_with_its_level():
    curve = cps.fit(X, shares(0)[0], lower=0)
    assert (np.diff(curve.band(X, 0.5), axis=0) < np.diff(curve.band(X, 0.99), axis=0)).all()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_limit_that_a_constraint_keeps_above_zero_is_proven(family):
    x = np.linspace(0, 1, 15)
    curve = cps.fit(
        x, np.zeros(15), family=family, constraints=[cps.Point(0, 0.3)], lam=5, segments=4
    )
    # All the other deviances vanish.
    at_the_point = -2 * np.log(0.7) if family == "binomial" else 0.6
    assert curve.objective == pytest.approx(at_the_point, rel=1e-6)
    assert curve.certificate.gap < 1e-4


def baseline_and_spectrum(width):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 800)
    baseline = 500 * np.exp(-8 * x) + 50
    heights, places = rng.uniform([[50], [0.05]], [[2000], [0.95]], (2, 12))
    peaks = np.exp(-(((x[:, None] - places) / width) ** 2)) @ heights
    return x, baseline, baseline + peaks + rng.normal(0, 5, 800)


@pytest.mark.filterwarnings("ignore::cpspline_nb.FitWarning")
@pytest.mark.parametrize(("width", "shape"), [(0.003, None), (0.01, "decreasing")])
def test_a_low_quantile_is_a_baseline(width, shape):
    x, baseline, spectrum = baseline_and_spectrum(width)
    curve = cps.fit(x, spectrum, family=cps.Quantile(0.05), shape=shape)
    assert np.sqrt(np.mean((curve(x) - baseline) ** 2)) < 20


@pytest.mark.parametrize("lam", ["auto", 0.3])
def test_a_quantile_ignores_how_wild_a_value_is(lam):
    y = np.sin(X) + np.random.default_rng(0).normal(0, 0.2, 80)
    mild, wild = (
        cps.fit(X, np.where(np.arange(80) == 40, value, y), family=cps.Quantile(0.9), lam=lam)
        for value in (100, 1e12)
    )
    assert_allclose(wild(X), mild(X), atol=0.01)
    assert np.ptp(wild(X)) > 1.5


def test_a_quantile_of_rounded_values_is_not_flat():
    rng = np.random.default_rng(0)
    table = rng.uniform(0, 1, (500, 2))
    mean = 3 + 1.3 * np.sin(6 * table[:, 0])
    levels = np.clip(np.round(mean + rng.normal(0, 0.5, 500)), 1, 5)
    model = cps.fit_additive(table, levels, family=cps.Quantile(0.1))
    assert np.ptp(model.predict(table)) > 1.5
