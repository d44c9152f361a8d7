"""With no tuning, awkward data give sensible curves and no warnings."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpspline_nb as cps
from cpspline_nb.demo import sunspots
from cpspline_nb.experiments.measure import rms

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
criteria = pytest.mark.parametrize("lam", ["reml", "gcv", "lcurve"])


@criteria
@pytest.mark.parametrize("level", [0, 3e-9, 5, 1e12])
@pytest.mark.parametrize(
    "options", [{}, {"lower": 0}, {"shape": "increasing"}, {"lower": 0, "method": "cpspline"}]
)
def test_constant_y(level, lam, options):
    curve = cps.fit(range(20), np.full(20, level), lam=lam, **options)
    assert_allclose([curve(7.7), *curve.band(7.7)], level, rtol=1e-6, atol=1e-7 * (level == 0))


@criteria
@pytest.mark.parametrize("truth", [lambda x: 2 * x + 1, np.exp, lambda x: np.sin(9 * x) + 1])
def test_noise_free_y(truth, lam):
    x, grid = np.linspace(0, 1, 100), np.linspace(0, 1, 777)
    assert_allclose(cps.fit(x, truth(x), lower=0, lam=lam)(grid), truth(grid), atol=2e-3)


@criteria
@pytest.mark.parametrize("count", [2, 3, 4, 5])
def test_a_handful_of_points(count, lam):
    y = np.array([1, 3, 2.5, 6, 7])[:count]
    curve = cps.fit(range(count), y, lower=0, lam=lam)
    assert np.abs(curve(range(count)) - y).max() < 1.5 and 2 - 1e-3 <= curve.edf <= count + 1e-3
    with pytest.warns(UserWarning, match="cannot be estimated") if count == 2 else nullcontext():
        assert np.isfinite(curve.band([0.5])).all()


@pytest.mark.parametrize(
    "x, truth, noise, allowed",
    [
        (np.linspace(0, 1, 2000), lambda x: np.exp(-(((x - 0.4) / 0.003) ** 2)), 0.01, 0.01),
        (np.linspace(0, 1, 1_000_000), lambda x: np.sin(600 * x) ** 2, 0.3, 0.02),
        (
            np.r_[np.linspace(0, 1, 200), np.linspace(30, 31, 200)],
            lambda x: np.sin(9 * x) ** 2,
            0.1,
            0.04,
        ),
    ],
    ids=["a narrow peak", "a million points", "two clusters"],
)
def test_the_basis_is_rich_enough(x, truth, noise, allowed):
    curve = cps.fit(x, truth(x) + np.random.default_rng(0).normal(0, noise, len(x)), lower=0)
    assert rms(curve(x) - truth(x)) < allowed and curve.edf < 0.6 * curve.segments


def test_the_sunspots_keep_their_cycles():
    years, spots = sunspots()
    assert rms(cps.fit(years, spots, lower=0)(years) - spots) < 8


def test_a_coarse_basis_is_reported():
    with pytest.warns(UserWarning, match="too coarse"):
        cps.fit(*sunspots(), segments=15)
    x = np.geomspace(1e-3, 1e4, 100)
    with pytest.warns(UserWarning, match="log x"):
        cps.fit(x, x / (x + 0.1), lam="reml")
