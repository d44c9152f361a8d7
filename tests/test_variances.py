"""Amounts, overdispersed counts, exposure and log shapes, against statsmodels and CVXPY."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import cpspline_nb as cps

X, GRID = np.linspace(0, 10, 150), np.linspace(0, 10, 1001)
MEAN = 6 * np.exp(np.sin(0.7 * X))
EXPOSURE = np.random.default_rng(0).uniform(0.3, 4, 150)
FAMILIES = ["poisson", "negative_binomial", "gamma", cps.Tweedie(1.2), cps.Tweedie(1.8)]
every_family = pytest.mark.parametrize("family", FAMILIES, ids=str)


def totals(family, mean=MEAN, seed=0):
    """Totals over EXPOSURE. The Poisson ones are overdispersed, and the Tweedie ones have zeros."""
    rng, total = np.random.default_rng(seed), mean * EXPOSURE
    if family == "gamma":
        return rng.gamma(2 * EXPOSURE, mean / 2)
    if isinstance(family, cps.Tweedie):
        return rng.gamma(rng.poisson(EXPOSURE * np.sqrt(mean)), np.sqrt(mean))
    return rng.negative_binomial(4, 4 / (4 + total))


def parameter_of(curve, family):
    """Tweedie's power, or the theta of the curve, which it prints to four digits."""
    if family == "negative_binomial":
        theta = curve._fit.family.parameter
        assert f"theta {theta:.4g}" in repr(curve)
        return theta
    return getattr(family, "power", 2)


def glm(curve, family, y, rows):
    """statsmodels' fit of the same model, with these rows and no penalty."""
    parameter, log = parameter_of(curve, family), sm.families.links.Log()
    if family == "poisson":
        return sm.GLM(y, rows, sm.families.Poisson(), exposure=EXPOSURE).fit(scale="X2")
    if family == "negative_binomial":
        law = sm.families.NegativeBinomial(alpha=1 / parameter)
        return sm.GLM(y, rows, law, exposure=EXPOSURE).fit()
    law = sm.families.Tweedie(log, var_power=parameter)
    return sm.GLM(y / EXPOSURE, rows, law, var_weights=EXPOSURE).fit(tol=1e-12)


def basis_rows(curve, x, nu=0):
    return BSpline(curve.spline.t, np.eye(len(curve.coef)), curve.spline.k)(x, nu=nu)


@every_family
def test_without_a_penalty_it_is_a_glm(family):
    y = totals(family)
    curve = cps.fit(X, y, exposure=EXPOSURE, family=family, segments=4, lam=0)
    rows = basis_rows(curve, X)
    theirs = glm(curve, family, y, rows)
    assert_allclose(curve.coef, theirs.params, atol=2e-3)
    assert_allclose(curve.objective, theirs.deviance, rtol=1e-6)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", rows, theirs.cov_params(), rows))
    low, high = np.log(curve.band(X))
    assert_allclose((high - low) / 2, 1.97 * errors, rtol=0.06)


@every_family
def test_the_summary_has_the_deviance_and_the_aic_of_a_glm(family):
    y = totals(family)
    curve = cps.fit(X, y, exposure=EXPOSURE, family=family, segments=4, lam=0)
    theirs, ours = glm(curve, family, y, basis_rows(curve, X)), curve.summary()
    assert_allclose(ours.deviance, theirs.deviance, rtol=1e-6)
    # statsmodels divides the likelihood of overdispersed counts by their dispersion.
    likelihood = theirs.llf_scaled(1.0) if family == "poisson" else theirs.llf
    assert_allclose(ours.aic, 2 * len(curve.coef) - 2 * likelihood, atol=0.1)


@pytest.mark.parametrize("family", ["gaussian", "binomial", *FAMILIES], ids=str)
def test_a_prediction_band_is_for_its_exposure(family):
    rng, x = np.random.default_rng(1), np.linspace(0, 10, 1500)
    rate = 0.3 * np.exp(np.sin(0.7 * x) / 2)

    def draw(exposure):
        total, power = rate * exposure, getattr(family, "power", 1.5)
        amounts = rng.poisson(exposure * rate ** (2 - power) / (2 - power))
        return {
            "gaussian": rng.normal(total, np.sqrt(exposure)),
            "binomial": rng.binomial(exposure, rate),
            "poisson": rng.poisson(total),
            "negative_binomial": rng.negative_binomial(8, 8 / (8 + total)),
            "gamma": rng.gamma(exposure, rate),
        }.get(
            family,
            rng.gamma(amounts * (2 - power) / (power - 1), (power - 1) * rate ** (power - 1)),
        )

    seen = rng.integers(20, 90, 1500)
    curve = cps.fit(x, draw(seen), exposure=seen, family=family, lam="reml")
    for exposure in (60, 1000):
        low, high = curve.band(x, kind="prediction", exposure=exposure)
        new = draw(exposure)
        assert 0.925 < np.mean((low <= new) & (new <= high)) < 0.985


def test_theta_is_the_likeliest():
    y = totals("negative_binomial")
    curve = cps.fit(X, y, exposure=EXPOSURE, family="negative_binomial", segments=4)
    theirs = sm.NegativeBinomial(y, basis_rows(curve, X), exposure=EXPOSURE).fit(disp=0, maxiter=99)
    assert_allclose(parameter_of(curve, "negative_binomial"), 1 / theirs.params[-1], rtol=0.05)


def cvxpy_loss(family, parameter, y, eta):
    """Minus twice the log-likelihood of the totals, up to a constant."""
    if family == "poisson":
        return 2 * (EXPOSURE @ cp.exp(eta) - y @ eta)
    if family == "negative_binomial":
        return 2 * ((y + parameter) @ cp.logistic(eta + np.log(EXPOSURE / parameter)) - y @ eta)
    rising = eta if parameter == 2 else cp.exp((2 - parameter) * eta) / (2 - parameter)
    return 2 * (y @ cp.exp((1 - parameter) * eta) / (parameter - 1) + EXPOSURE @ rising)


@pytest.mark.filterwarnings("ignore::cpspline_nb.FitWarning")
@every_family
@pytest.mark.parametrize(("shape", "sign"), [("log-convex", 1), ("log-concave", -1)])
def test_a_log_shape_matches_cvxpy(family, shape, sign):
    y = totals(family)
    options = {"shape": shape, "upper": 12, "segments": 8, "lam": 0.5}
    curve = cps.fit(X, y, exposure=EXPOSURE, family=family, **options)
    a = cp.Variable(11)
    loss = cvxpy_loss(family, parameter_of(curve, family), y, basis_rows(curve, X) @ a)
    objective = loss + 0.25 * cp.sum_squares(cp.diff(a, 2))
    limits = [sign * cp.diff(a, 2) >= 0, basis_rows(curve, GRID) @ a <= np.log(12)]
    best = cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL)
    assert_allclose(curve.coef, a.value, atol=0.01)
    a.value = curve.coef
    assert abs(objective.value - best) < 1e-5 * curve.objective
    assert curve.verify() and curve.certificate.gap < 1e-6


@pytest.mark.filterwarnings("ignore::cpspline_nb.FitWarning")
def test_a_log_shape_is_not_a_shape_of_the_curve(tmp_path):
    bell = np.random.default_rng(0).poisson(500 * np.exp(-((X - 5) ** 2) / 6))
    cps.fit(X, bell, family="poisson", shape="log concave").save(tmp_path / "bell.json")
    curve = cps.load(tmp_path / "bell.json")
    assert curve.verify() and curve(1, nu=2) > 0 > curve(5, nu=2)
    dented = curve._fit.coef - 5 * (np.arange(len(curve.coef)) == len(curve.coef) // 2)
    assert not cps.Curve(replace(curve._fit, coef=dented)).verify()
    for family in ("gaussian", "binomial"):
        with pytest.raises(cps.InputError, match="needs a family with a log link"):
            cps.fit(X, bell / 1000, family=family, shape="log-convex")


@pytest.mark.parametrize("family", ["gamma", cps.Tweedie(1.5)], ids=str)
@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_amounts_may_have_any_unit(family, unit):
    y = totals(family)
    usual = cps.fit(X, y, exposure=EXPOSURE, family=family, upper=15)
    scaled = cps.fit(X, unit * y / 1e3, exposure=EXPOSURE / 1e3, family=family, upper=15 * unit)
    assert_allclose(scaled(X) / unit, usual(X), rtol=0.02)
    assert_allclose(np.divide(scaled.band(X), unit), usual.band(X), rtol=0.03)


@pytest.mark.filterwarnings("ignore::cpspline_nb.FitWarning")
@pytest.mark.parametrize("family", FAMILIES[1:], ids=str)
@pytest.mark.parametrize("case", ["zeros", "decades", "huge", "constant", "exact", "few"])
def test_hard_data_are_certified(family, case):
    x, y = {
        "zeros": (X, np.where(X < 6, 1e-3 * (family == "gamma"), totals(family))),
        "decades": (X, totals("gamma", np.exp(2.5 * X))),
        "huge": (X, totals("gamma", 1e11 * MEAN)),
        "constant": (X, np.full(150, 7.0)),
        "exact": (X, MEAN),
        "few": (X[:4], [1, 5, 2, 9]),
    }[case]
    curve = cps.fit(x, y, family=family, shape=None if case == "exact" else "increasing")
    low, high = curve.band(x)
    assert curve.verify() and curve.certificate.gap < 1e-4
    assert (low <= curve(x)).all() and (curve(x) <= high).all() and (high < 100 * max(y)).all()


def test_exposure_everywhere():
    y, options = totals("poisson"), {"family": "poisson", "lam": 2.0}
    wanted = cps.fit(X, y / EXPOSURE, weights=EXPOSURE, **options)(X)
    many = cps.fit_many(X, {"a": y}, exposure=EXPOSURE, **options)["a"]
    estimator = cps.ConstrainedPSpline(**options).fit(X[:, None], y, exposure=EXPOSURE)
    assert_allclose([many(X), estimator.predict(X[:, None])], [wanted] * 2)
    shares = cps.fit([1, 2, 3], [2, 5, 8], exposure=[10] * 3, family="binomial", lam="reml")
    assert shares(2) == pytest.approx(0.5)
    with pytest.raises(cps.InputError, match="exposure is negative in row 0"):
        cps.fit(X, y, exposure=-EXPOSURE)
    with pytest.raises(cps.InputError, match="exposure has 149"):
        cps.fit(X, y, exposure=EXPOSURE[1:])


def test_rare_large_claims_get_a_band_as_wide_as_their_scatter():
    rng, zone = np.random.default_rng(0), np.arange(4000) % 2
    cost = rng.gamma(rng.poisson(0.03 + 0.2 * zone), 10_000)
    model = cps.fit_additive({"zone": zone}, cost, terms={"zone": "factor"}, family="poisson")
    low, high = model.band({"zone": [0]})
    error = cost[zone == 0].std() / np.sqrt(2000)
    assert_allclose(high - low, 2 * 1.96 * error, rtol=0.2)


def test_labels_have_no_overdispersion():
    labels = (X > 5) ^ np.isin(np.arange(150), [2, 70, 80])
    curve = cps.fit(X, labels, family="binomial", lam=1e4)
    line = sm.GLM(labels, sm.add_constant(X), sm.families.Binomial()).fit()
    assert line.pearson_chi2 > 2 * line.df_resid  # which an estimated dispersion would follow
    assert_allclose(np.transpose(curve.band(X)), line.get_prediction().conf_int(), atol=2e-3)


def test_bad_input():
    for power in (1, 2.5, "high"):
        with pytest.raises(cps.InputError, match="power"):
            cps.Tweedie(power)
    with pytest.raises(cps.InputError, match=r"Tweedie\(1.5\)"):
        cps.fit(X, X, family="gamma")
