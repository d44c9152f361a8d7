"""What a user may assert of a curve with no tolerance: its order, its proof and its inverse."""

import doctest
import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.special import expit

import cpspline_nb as cps
from cpspline_nb.constraints import verify
from cpspline_nb.inputs.dates import Axis
from cpspline_nb.inputs.words import FAMILIES
from cpspline_nb.results.values import Effect

FIXTURES = Path(__file__).parent / "fixtures"
X = np.linspace(0, 10, 80)
# An increasing fit is flat in the middle.
SHELF = np.interp(X, [0, 2, 3, 7, 10], [0.1, 0.1, 0.6, 0.4, 0.9])
UNEQUAL = [0, 0.01, 0.5, 1.7, 2, 2.4, 3, 4.5, 6, 6.1, 8, 10]
every_family = pytest.mark.parametrize("family", [*FAMILIES, cps.Quantile(0.7)], ids=str)
both_layouts = pytest.mark.parametrize(
    "layout", [{"segments": 16}, {"knots": UNEQUAL}], ids=["equal", "unequal"]
)


def fit(family="gaussian", mean=SHELF, seed=0, **options):
    shares = np.random.default_rng(seed).binomial(200, mean) / 200
    options.setdefault("lam", 1)
    return cps.fit(X, shares, weights=np.full(len(X), 200), family=family, **options)


def plain_values(curve, x):
    """The curve's values, computed by SciPy alone."""
    means = dict.fromkeys(["poisson", "gamma", "negative_binomial"], np.exp) | {"binomial": expit}
    return means.get(curve._fit.family.name, np.asarray)(curve.spline(x))


def assert_monotone(curve, start, stop, sign):
    for count in (1000, 100_000):
        grid = np.linspace(start, stop, count)
        assert (sign * np.diff(curve(grid)) >= 0).all() and (sign * curve(grid, nu=1) >= 0).all()
    assert_allclose(
        curve(grid), plain_values(curve, grid), atol=2 * curve.certificate.tolerance, rtol=0
    )


@every_family
@both_layouts
@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_a_monotone_curve_is_monotone_in_floating_point(degree, layout, family):
    sign, shape = (1, "increasing") if degree % 3 else (-1, "decreasing")
    curve = fit(family, SHELF[::sign], degree=degree, shape=shape, **layout)
    assert_monotone(curve, 0, 10, sign)
    assert_monotone(curve, 4.9, 5, sign)


@every_family
def test_trends_on_intervals_with_points_and_bounds(family):
    up = cps.Bound(lower=0, derivative=1, on=(0.3, 6.2))
    down = cps.Bound(upper=0, derivative=1, on=(6.2, 9.1))
    others = [
        cps.Point(1, 0.15),
        cps.Bound(lower=0.55, on=(3.5, 4)),
        cps.Bound(upper=0.55, on=(7, 8)),
    ]
    curve = fit(family, constraints=[up, down, *others], segments=20)
    assert_monotone(curve, *up.on, 1)
    assert_monotone(curve, *down.on, -1)
    assert curve(np.linspace(3.5, 4, 999)).min() >= 0.55 >= curve(np.linspace(7, 8, 999)).max()


def test_a_slope_held_at_zero_gives_one_value():
    curve = fit(constraints=[cps.Bound(0, 0, derivative=1, on=(3, 7))], segments=20)
    assert np.ptp(curve(np.linspace(3, 7, 10_000))) == 0


@every_family
def test_a_value_does_not_depend_on_the_other_x(family):
    curve, x = fit(family, shape="increasing"), np.random.default_rng(0).uniform(0, 10, 200)
    assert_array_equal(curve(x), [curve(one) for one in x])
    assert_array_equal(curve(x.reshape(10, 20)).ravel(), pickle.loads(pickle.dumps(curve))(x))
    assert np.isnan(curve(np.nan)) and curve([]).shape == (0,)


def with_coefficients(curve, coef):
    return cps.Curve(replace(curve._fit, coef=np.array(coef, float)))


def test_a_curve_that_fails_its_certificate_is_shown_as_it_is():
    curve = fit(shape="increasing")
    failed = replace(curve.certificate, holds=False)
    shown = cps.Curve(replace(curve._fit, coef=curve.coef[::-1], certificate=failed))
    assert_array_equal(shown(X), shown.spline(X))


@every_family
@both_layouts
@pytest.mark.parametrize("shape", [None, "increasing"])
def test_fits_verify_and_moved_ones_do_not(shape, layout, family):
    curve = fit(family, lower=0.2, upper=0.7, shape=shape, **layout)
    assert curve.verify() is True
    for shift in (-1e-3, 1e-3):
        assert with_coefficients(curve, curve.coef + shift).verify() is False


@both_layouts
@pytest.mark.parametrize(
    "shape", ["increasing", "decreasing", "convex", "concave", ("increasing", "concave")]
)
def test_shapes_verify(shape, layout):
    assert fit(shape=shape, **layout).verify()


def test_verify_sees_one_rounding_and_only_inside_the_interval():
    curve = fit(constraints=[cps.Bound(lower=0, derivative=1, on=(0, 5))], knots=np.arange(11.0))
    for dipped, expected in {3: False, 7: False, 8: True}.items():
        coef = np.ones(13)
        coef[dipped:] = np.nextafter(1, 0)
        assert with_coefficients(curve, coef).verify() is expected


def test_verify_takes_only_records_from_the_package():
    imported = re.findall(
        r"from (?:cpspline_nb|\.)\S* import (.*)", Path(verify.__file__).read_text()
    )
    assert set(", ".join(imported).split(", ")) == {
        "Condition",
        "Term",
        "Floats",
        "Interval",
        "warn",
    }


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("format_1_*.json")), ids=lambda path: path.stem
)
def test_format_1_keeps_its_shapes(path):
    loaded = cps.load(path)._fit
    in_days = replace(loaded, variables=(replace(loaded.variables[0], axis=Axis()),))
    assert sum(bool(each.sign) for each in loaded.conditions) >= sum(
        label.startswith(("shape", "lower", "upper")) for label in loaded.labels
    )
    for start, stop, sign in Effect(in_days).trends:
        assert_monotone(cps.Curve(in_days), start, stop, sign)
        assert not with_coefficients(cps.Curve(in_days), loaded.coef[::-1]).verify()


@every_family
@both_layouts
@pytest.mark.parametrize("sign", [1, -1])
def test_the_inverse_is_the_first_float_that_reaches_y(sign, layout, family):
    curve = fit(family, SHELF[::sign], shape="increasing" if sign > 0 else "decreasing", **layout)
    y = np.linspace(0.2, 0.8, 51)
    x = curve.inverse(y)
    assert (sign * curve(x) >= sign * y).all()
    assert (sign * curve(np.nextafter(x, 0)) < sign * y).all()
    assert_allclose(curve(x), y, rtol=1e-14)
    assert_allclose(curve(curve.inverse(curve(X))), curve(X), rtol=1e-13)
    assert curve.inverse(curve(0)) == 0 and curve.inverse(y.reshape(3, 17)).shape == (3, 17)


def test_the_inverse_out_of_range():
    line = cps.fit(X, 2 * X)
    assert_allclose(
        line.inverse([-1, 5, 21, None, np.inf], outside="nan"),
        [np.nan, 2.5, np.nan, np.nan, np.nan],
    )
    assert_allclose(line.inverse([-1, 21], outside="hold"), [0, 10])
    assert_allclose(cps.fit(X, X / 9 - 0.05, lower=0, upper=1, lam=100).inverse([0, 1]), [0, 10])
    with pytest.raises(cps.InputError, match="y = 21 is outside the curve's range"):
        line.inverse([1, 21])
    with pytest.raises(cps.InputError, match=r"no inverse.*after x = 1\.5.*solve"):
        cps.fit(
            X, np.sin(X) + X / 1000 * (X > 5) + (X > 9) * (X - 9), lam=0.01, segments=40
        ).inverse(0.5)


@every_family
@both_layouts
@pytest.mark.parametrize("nu", [0, 1, 2])
def test_solve_finds_what_a_fine_grid_brackets(nu, layout, family):
    curve = fit(family, 0.5 + 0.45 * np.sin(2 * X), degree=4, **layout)
    grid = np.linspace(0, 10, 20_001)
    values = curve(grid, nu)
    for y in (np.median(values), 0.999 * values.max() + 0.001 * values.min()):
        y += 1e-9  # off the grid's own values
        brackets = np.flatnonzero(np.diff(values > y))
        expected = [
            brentq(lambda x, y=y: curve(x, nu) - y, *grid[i : i + 2], xtol=1e-14) for i in brackets
        ]
        assert_allclose(curve.solve(y, nu), expected, atol=1e-11)
    assert curve.solve(values.max() + 1, nu).shape == (0,)


def test_solve_on_touches_ends_flats_and_jumps():
    template = cps.fit(X, X, knots=np.arange(11.0), lam=1)
    parabola = with_coefficients(template, (np.arange(-1, 12) - 3.3) ** 2 - 1 / 3)  # (x - 3.3)^2
    assert_allclose(parabola.solve(0), [3.3])
    assert_allclose(parabola.solve(3.3**2), [0, 6.6])
    assert_allclose(parabola.solve(2, nu=2), [0, 10])
    shelf = with_coefficients(template, [0, 1, 2, 3, 4, 4, 4, 4, 4, 4, 5, 6, 7])
    assert_allclose([shelf.solve(4), shelf.solve(0, nu=1)], [[4, 7], [4, 7]], atol=1e-4)
    assert shelf.inverse(4) == pytest.approx(4, abs=1e-4)
    tent = cps.fit(X, -np.abs(X - 4), knots=[0, 4, 10], degree=1, lam=1e-3)
    assert tent.solve(0, nu=1).tolist() == [4]


def test_solve_finds_where_the_curve_rests_on_a_bound():
    assert_allclose(
        cps.fit(X, (X - 4) ** 2 - 0.01, lower=0, lam=1, segments=10).solve(0), [4], atol=0.05
    )


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_come_back_as_dates(zone):
    hours = pd.date_range("2024-01-01", periods=49, freq="h", tz=zone)
    curve = cps.fit(hours, np.arange(49.0))
    for found in (curve.inverse(30), curve.inverse([30])[0], curve.solve(30)[0]):
        assert abs(found - hours[30].to_datetime64()) < np.timedelta64(10, "ms")
        assert curve(found) == pytest.approx(30)
    assert pd.isna(curve.inverse([99, 1], outside="nan")).tolist() == [True, False]
    assert not len(curve.solve(99))


@pytest.mark.parametrize("name", ["inverse", "solve", "verify"])
def test_docstring_example(name):
    example = doctest.DocTestParser().get_doctest(
        getattr(cps.Curve, name).__doc__, {"cps": cps}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
