"""Every family and every shared method, on every kind of result."""

import json
import pickle
import re
from dataclasses import replace

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpspline_nb as cps
from cpspline_nb.inputs.words import FAMILIES

KINDS = ["curve", "surface", "additive"]
EVERY_FAMILY = [*FAMILIES, cps.Tweedie(1.5), cps.Quantile(0.7)]
UPPER = 0.7


def truth(x, y):
    return 0.15 + 0.6 * np.clip(2 * x - 0.5, 0, 1) + 0.05 * y


def draw(family, rng, count=300):
    """Points, their values and their weights."""
    x, y = rng.uniform(0, 1, (2, count))
    mean, trials = truth(x, y), np.full(count, 30.0)
    if family in ("poisson", "negative_binomial"):
        return x, y, rng.poisson(trials * mean) / trials, trials
    if family == "binomial":
        return x, y, rng.binomial(30, mean) / trials, trials
    return x, y, mean * rng.gamma(100, 1 / 100, count), None


def fit(kind, x, y, z, rising=False, **options):
    """A result, and the arguments that name any points to its methods."""
    shape = "increasing" if rising else None
    if kind == "curve":
        return cps.fit(x, z, shape=shape, **options), lambda x, y: (x,)
    if kind == "surface":
        return cps.fit_surface(x, y, z, shape={"x": shape}, **options), lambda x, y: (x, y)
    model = cps.fit_additive({"x": x, "y": y}, z, terms={"x": shape}, **options)
    return model, lambda x, y: ({"x": x, "y": y},)


def values(result, *at, **options):
    return getattr(result, "predict", result)(*at, **options)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("family", EVERY_FAMILY, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_every_family_and_method(kind, family, tmp_path):
    x, y, z, weights = draw(family, np.random.default_rng(0))
    options = {"weights": weights, "family": family, "upper": 0.8}
    result, at = fit(kind, x, y, z, rising=True, **options)
    assert result.certificate.holds and result.certificate.gap < 1e-4 and result.verify()
    fitted = values(result, *at(x, y))
    assert np.sqrt(np.mean((fitted - truth(x, y)) ** 2)) < 0.05 and fitted.max() <= 0.8

    low, high = result.band(*at(x, y))
    wider = result.band(*at(x, y), kind="simultaneous")
    assert (wider[0] <= low).all() and (low < high).all() and (high <= wider[1]).all()
    assert (low <= fitted).all() and (fitted <= high).all() and wider[1].max() <= 0.8
    assert np.mean(wider[1] - wider[0]) > 1.2 * np.mean(high - low)

    beyond, edge = at(np.array([9.0]), y[:1]), at(x.max(keepdims=True), y[:1])
    assert np.isnan(result.band(*beyond, outside="nan")).all()
    held, last = result.band(*beyond, outside="hold"), result.band(*edge)
    assert held[0] < last[0] and last[1] <= held[1] <= 0.8  # less is known past the data
    with pytest.raises(cps.InputError, match="is outside the domain"):
        result.band(*beyond, outside="raise")

    result.save(tmp_path / "whole.json", data=True)
    result.save(tmp_path / "bare.json")
    twins = [cps.load(tmp_path / name) for name in ("whole.json", "bare.json")]
    for twin in [*twins, pickle.loads(pickle.dumps(result))]:
        if twin is twins[1]:  # a finding quotes the rows only while the result has them
            assert re.sub("  check .*", "", repr(twin)) == re.sub("  check .*", "", repr(result))
        else:
            assert repr(twin) == repr(result) and twin._repr_html_() == result._repr_html_()
        assert np.array_equal(twin.band(*at(x, y)), (low, high)) and twin.verify()
    middle = json.dumps(float(np.sort(x)[100]))
    assert middle in (tmp_path / "whole.json").read_text()
    assert middle not in (tmp_path / "bare.json").read_text()
    for twin in twins:
        ax = plt.subplots()[1]
        assert ax in np.ravel(twin.plot(ax=ax)) and ax.has_data()


@pytest.mark.parametrize(
    "family", ["gaussian", "poisson", "negative_binomial", "gamma", cps.Tweedie(1.5)], ids=str
)
@pytest.mark.parametrize("kind", KINDS)
def test_a_prediction_band_covers_new_observations(kind, family):
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0, 1, (2, 400))
    mean = 100 * truth(x, 0)
    means = np.tile(mean, (11, 1))
    old, *new = {
        "gaussian": rng.normal(means, 5),
        "poisson": rng.poisson(means),
        "negative_binomial": rng.negative_binomial(4, 4 / (4 + means)),
        "gamma": rng.gamma(3, means / 3),
        cps.Tweedie(1.5): rng.gamma(rng.poisson(np.sqrt(means)), np.sqrt(means)),
    }[family]
    result, at = fit(kind, x, y, old, family=family)
    low, high = result.band(*at(x, y), kind="prediction")
    assert 0.92 < np.mean((low <= new) & (new <= high)) < 0.985


@pytest.mark.parametrize("kind", ["surface", "additive"])
def test_a_simultaneous_band_covers_the_whole_truth(kind):
    rng, covered = np.random.default_rng(2), {"pointwise": 0, "simultaneous": 0}
    for _ in range(20):
        x, y = rng.uniform(0, 1, (2, 200))
        mean = np.sin(4 * x) + np.cos(3 * y)
        result, at = fit(kind, x, y, rng.normal(mean, 0.2))
        for name in covered:
            low, high = result.band(*at(x, y), kind=name)
            covered[name] += ((low <= mean) & (mean <= high)).all()
    assert covered["pointwise"] < 17 <= covered["simultaneous"]


@pytest.mark.parametrize("kind", KINDS)
def test_huber_resists_outliers(kind):
    x, y, z, _ = draw("gaussian", np.random.default_rng(3))
    z[::20] += 1e4
    result, at = fit(kind, x, y, z, rising=True, family="huber")
    assert np.sqrt(np.mean((values(result, *at(x, y)) - truth(x, y)) ** 2)) < 0.03


def test_a_quantile_surface_matches_cvxpy():
    x, y, z, _ = draw("gaussian", np.random.default_rng(4), 120)
    options = {"segments": 3, "degree": 1, "lam": 0.3, "upper": UPPER}
    surface = cps.fit_surface(x, y, z, family=cps.Quantile(0.7), **options)
    spline = surface.spline
    rows = type(spline)(spline.t, np.eye(16).reshape(4, 4, 16), spline.k)(np.column_stack([x, y]))
    table = cp.Variable((4, 4))
    r = z - rows @ cp.vec(table, order="C")
    roughness = sum(cp.sum_squares(cp.diff(table, 2, axis)) for axis in (0, 1))
    loss = cp.sum(cp.maximum(0.7 * r, -0.3 * r))
    best = cp.Problem(cp.Minimize(loss + 0.3**2 * roughness), [table <= UPPER]).solve(cp.CLARABEL)
    assert surface.objective / (1 + surface.certificate.gap) <= best * (1 + 1e-7)
    assert_allclose(surface.objective, best, rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_verify_catches_spoiled_coefficients(kind):
    x, y, z, _ = draw("gaussian", np.random.default_rng(5))
    result, _ = fit(kind, x, y, z, upper=UPPER)
    assert result.verify()
    assert not type(result)(replace(result._fit, coef=result._fit.coef + 1e-3)).verify()


@pytest.mark.parametrize(
    "call",
    [
        lambda make: make(family="hubre"),
        lambda make: make(nan_policy="drop"),
        lambda make: (pair := make())[0].band(*pair[1](0.5, 0.5), level=95),
        lambda make: (pair := make())[0].band(*pair[1](0.5, 0.5), kind="joint"),
        lambda make: (pair := make())[0].band(*pair[1](0.5, 0.5), outside="linear"),
        lambda make: values((pair := make())[0], *pair[1](0.5, 0.5), outside="clip"),
        lambda make: (pair := make(family="huber"))[0].band(*pair[1](0.5, 0.5), kind="prediction"),
    ],
)
def test_the_same_mistake_gets_the_same_error(call):
    x, y, z, _ = draw("gaussian", np.random.default_rng(6), 60)
    messages = set()
    for kind in KINDS:
        with pytest.raises(cps.InputError) as caught:
            call(lambda kind=kind, **options: fit(kind, x, y, z, **options))
        messages.add(str(caught.value).split(" Use one of")[0])
    assert len(messages) == 1
