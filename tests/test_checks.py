"""Each planted fault is found in each kind of result, and only a grave one warns."""

import pickle
import warnings

import numpy as np
import pytest
from test_engine import KINDS, fit

import cpspline_nb as cps

pytestmark = pytest.mark.filterwarnings("error::cpspline_nb.FitWarning")
every_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture
def points():
    """Two predictors, and noise of 0.1."""
    rng = np.random.default_rng(0)
    return *rng.random((2, 300)), rng.normal(0, 0.1, 300)


@every_kind
def test_a_sound_fit_has_no_finding(kind, points):
    x, y, noise = points
    result, _ = fit(kind, x, y, np.clip(3 * x - 1, 0, 1) + noise, rising=True)
    report = result.check()
    assert report.findings == () and report.constraints_p_value > 0.05
    assert "nothing in the data" in str(report) and "check" not in repr(result)
    assert fit(kind, x, y, x + noise)[0].check().constraints_p_value is None


@pytest.mark.parametrize("family", ["gaussian", "huber", "poisson", cps.Quantile(0.5)], ids=str)
@every_kind
def test_a_shape_that_flattens_everything_warns(kind, family, points, tmp_path):
    x, y, noise = points
    with pytest.warns(cps.FitWarning, match="flattens all that they show") as caught:
        result, _ = fit(kind, x, y, np.round(30 * (2 - x + noise)), rising=True, family=family)
    assert [each.category for each in caught].count(cps.FitWarning) == 1
    assert "constraints" in result.check().findings

    result.save(tmp_path / "whole.json", data=True)
    result.save(tmp_path / "bare.json")
    whole, bare = cps.load(tmp_path / "whole.json"), cps.load(tmp_path / "bare.json")
    for twin in (whole, bare, pickle.loads(pickle.dumps(result))):
        assert twin.check().findings == result.check().findings
        assert (repr(twin) == repr(result)) == (twin is not bare)  # the finding quotes a row
        assert twin.check().constraints_p_value < 1e-6
    assert len(whole.check().plot()) == 2
    with pytest.raises(cps.InputError, match="data=True"):
        bare.check().plot()


@every_kind
def test_a_trend_under_a_season_is_mild(kind, points):
    x, y, noise = points
    result, _ = fit(kind, x, y, 2 * x + np.sin(25 * x) + noise, rising=True)
    assert "constraints" in result.check().findings and "The data contradict" in repr(result)


@every_kind
def test_outliers_are_found_and_skewed_noise_is_not_taken_for_them(kind, points):
    x, y, noise = points
    with warnings.catch_warnings(action="ignore", category=cps.FitWarning):
        result, _ = fit(kind, x, y, x + noise + 5 * (np.arange(300) == 7))
    assert "outliers" in result.check().findings and f"{x[7]:.4g}" in str(result.check())
    draws = np.random.default_rng(1).exponential(0.1 + x, (12, 300))
    assert sum("outliers" in fit(kind, x, y, x + each)[0].check().findings for each in draws) <= 2


def test_an_outlier_that_decides_the_fit_warns(points):
    x, _, noise = points
    with pytest.warns(cps.FitWarning, match='family="huber"'):
        cps.fit(x, x + noise + 999 * (np.arange(300) == 7))


@every_kind
def test_noise_in_proportion_to_the_level(kind, points):
    x, y, noise = points
    report = fit(kind, x, y, np.exp(3 * x + noise))[0].check()
    assert "noise" in report.findings
    assert ('noise="relative"' if kind == "curve" else 'family="gamma"') in str(report)


def test_stated_noise_that_the_data_refute(points):
    x, _, noise = points
    assert not cps.fit(x, x + noise, noise=0.1).check().findings
    with pytest.warns(cps.FitWarning, match="times the stated noise"):
        cps.fit(x, x + noise, noise=np.full(300, 0.01))


def test_overdispersed_counts(points):
    x, rng = points[0], np.random.default_rng(2)
    counts = rng.poisson(30 * (1 + x) * rng.gamma(4, 1 / 4, 300))
    assert "negative_binomial" in str(cps.fit(x, counts, family="poisson").check())


def test_a_given_lambda_is_checked_only_when_asked(points):
    x, y, noise = points
    z, stiff = np.sin(8 * x) + noise, cps.Smooth(lam=1e3)
    with warnings.catch_warnings(action="ignore", category=cps.FitWarning):
        model = cps.fit_additive({"x": x, "y": y}, z, terms={"x": stiff})
    for result in (cps.fit(x, z, lam=1e4), cps.fit_surface(x, y, z, lam=1e3), model):
        assert "misfit" in result.check().findings


def test_correlated_residuals(points):
    x, walk = np.arange(300.0), np.convolve(points[2], 0.7 ** np.arange(20))[:300]
    with warnings.catch_warnings(action="ignore", category=cps.FitWarning):
        model = cps.fit_additive({"x": x}, x / 100 + walk, terms={"x": "linear"})
    assert "correlation" in model.check().findings


def test_a_swing():
    x = np.r_[np.linspace(0, 1, 30), np.linspace(3, 4, 30)]
    curve = cps.fit(x, np.sin(12 * x), segments=80, lam=0.01)
    assert np.abs(curve(np.linspace(1, 3, 50))).max() > 2 and "swing" in curve.check().findings


def test_a_bound_that_a_sum_cannot_afford_names_poisson(points):
    x, y, _ = points
    counts = np.random.default_rng(3).poisson(200 * x**3 * y**2)
    with pytest.warns(cps.FitWarning, match='cost of .* "poisson"|cost of .*family="poisson"'):
        cps.fit_additive({"x": x, "y": y}, counts, lower=0)


def test_a_classifier_names_the_class_that_it_models(points):
    x, y, noise = points
    labels = np.where(x + y + 3 * noise > 1, "bad", "good")
    gam = cps.ConstrainedGAMClassifier(terms={0: "increasing", 1: "increasing"})
    with pytest.warns(cps.FitWarning, match="describes y = good"):
        gam.fit(np.column_stack([x, y]), labels)


def test_fit_many_warns_once_with_the_columns(points):
    x, _, noise = points
    series = {"up": x + noise, "down": noise - x, "spike": x + noise + 999 * (x == x[7])}
    with pytest.warns(cps.FitWarning) as caught:
        cps.fit_many(x, series, shape="increasing")
    (message,) = [str(each.message) for each in caught]
    assert "'down'" in message and "'spike'" in message and "'up'" not in message


@pytest.mark.parametrize("name", ["curve", "periodic", "turning", "surface", "additive_counts"])
def test_a_file_from_before_the_check_can_be_checked(name):
    from test_compatibility import FIXTURES

    report = cps.load(FIXTURES / f"{name}_6349d2f.json").check()
    assert "misfit" not in report.findings and report.plot()
