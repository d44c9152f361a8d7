"""No constraint or option is cut, dropped or ignored between the call and the solver."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import cpspline_nb as cps
from cpspline_nb.inputs.job import ChosenLam

HOURS = np.arange(0, 24, 0.5)
DAILY = np.cos(2 * np.pi * HOURS / 24)
UNEQUAL = [0, 1, 3, 6, 10, 13, 17, 20, 21.5, 24]


def daily(*constraints, **options):
    options = options or {"segments": 16}
    return cps.fit(HOURS, DAILY, periodic=True, domain=(0, 24), constraints=constraints, **options)


@pytest.mark.parametrize("on", [(22, 26), (-2, 2), (46, 50), (24, 26), (-3, 0), (25, 27), (24, 24)])
@pytest.mark.parametrize("options", [{}, {"knots": UNEQUAL}, {"family": "huber"}], ids=str)
def test_a_periodic_bound_wraps_round(on, options):
    curve = daily(cps.Bound(upper=0.5, on=on), **options)
    values = curve.spline(np.linspace(*on, 801) % 24)
    assert curve.certificate.holds and curve.verify() and 0.49 < values.max() <= 0.5 + 1e-12


def test_a_wrapped_bound_asks_no_more_than_its_two_parts():
    parts = cps.Bound(upper=0.5, on=(22, 24)), cps.Bound(upper=0.5, on=(0, 2))
    assert_allclose(daily(cps.Bound(upper=0.5, on=(22, 26))).coef, daily(*parts).coef, atol=1e-9)


@pytest.mark.parametrize("on", [(5, 29), (12, 100), (12, np.inf)])
def test_a_bound_as_long_as_the_period_holds_everywhere(on):
    assert_allclose(daily(cps.Bound(upper=0.5, on=on)).coef, daily(cps.Bound(upper=0.5)).coef)


def test_a_bound_on_the_slope_wraps_round():
    curve = daily(cps.Bound(lower=0, derivative=1, on=(21, 27)))
    assert curve.spline(np.linspace(21, 27, 601) % 24, nu=1).min() > -1e-9


def test_a_point_is_folded_into_the_period():
    curve = daily(cps.Point(25, 0.3), cps.Point(-12, 0.1, derivative=1))
    assert_allclose([curve(1), curve(12, nu=1)], [0.3, 0.1])


@pytest.mark.parametrize("on", [(22, 26), (-2, 2), (26, 30), (24, 27), (6, 30), (20, 75), (-24, 0)])
@pytest.mark.parametrize("options", [{}, {"knots": UNEQUAL}], ids=["equal", "unequal"])
def test_an_integral_counts_every_period_that_it_covers(on, options):
    curve = daily(cps.Integral(1.5, on=on), **options)
    assert quad(lambda x: curve.spline(x % 24), *on, limit=400)[0] == pytest.approx(1.5, abs=1e-5)


def test_an_interpolant_obeys_a_wrapped_bound():
    def table(*constraints):
        x, y = [4, 10, 16, 23], [0, 0, 0, 1]
        return cps.interpolate(x, y, periodic=True, domain=(0, 24), constraints=constraints)

    night = np.linspace(23.5, 26, 251) % 24
    assert table().spline(night).max() > 0.9
    assert table(cps.Bound(upper=0.6, on=(23.5, 26))).spline(night).max() <= 0.6 + 1e-9
    assert table(cps.Bound(upper=0.6, on=(-0.5, 2))).spline(night).max() <= 0.6 + 1e-9
    assert table(cps.Bound(upper=0.3, on=(23.9, 26))).spline(np.linspace(0, 2)).max() <= 0.3 + 1e-9
    assert table(cps.Point(25, 0.2))(1) == pytest.approx(0.2)


def test_constraints_that_print_alike_are_both_kept():
    times = pd.to_timedelta(np.arange(48) * 10, unit="ns")
    curve = cps.fit(times, DAILY, constraints=[cps.Point(times[10], 2), cps.Point(times[30], 2)])
    assert_allclose(curve(times[[10, 30]]), 2)


def test_an_estimator_does_not_fit_again_without_its_constraints():
    model = cps.ConstrainedPSpline(constraints=iter([cps.Bound(upper=0.5)]))
    assert model.fit(HOURS[:, None], DAILY).predict([[0]]) <= 0.5
    with pytest.raises(cps.InputError, match="used up"):
        model.fit(HOURS[:, None], DAILY)


def test_a_night_on_dates():
    times = pd.date_range("2024-05-01", periods=48, freq="30min", tz="Europe/Madrid")
    night = cps.Bound(upper=0.5, on=("2024-05-09 22:00", "2024-05-10 02:00"))
    day = "2024-05-01", "2024-05-02"
    curve = cps.fit(times, DAILY, periodic=True, domain=day, constraints=[night])
    assert curve(times[:5]).max() <= 0.5 + 1e-9 and curve(times[-4:]).max() <= 0.5 + 1e-9


def test_a_night_written_backwards_says_how_to_write_it():
    with pytest.raises(cps.InputError, match="add one period"):
        daily(cps.Bound(upper=0.5, on=(22, 2)))


def stacked(x, y, **options):
    return cps.fit_many(x, np.tile(y[:, None], 25), segments=16, **options)


@pytest.mark.parametrize("run", [cps.fit, cps.interpolate, stacked])
def test_a_bound_past_a_plain_domain_gives_one_warning(run, recwarn):
    run(HOURS, DAILY, constraints=[cps.Bound(upper=2, on=(12, np.inf))])
    run(HOURS, DAILY, constraints=[cps.Bound(upper=2, on=(12, 30))], domain=(0, 30))
    assert not recwarn
    with pytest.warns(UserWarning, match="certified only inside it") as caught:
        run(HOURS, DAILY, constraints=[cps.Bound(upper=2, on=(12, 30))])
    assert len(caught) == 1


X = np.geomspace(0.01, 100, 300)
Y = np.log(X) + np.random.default_rng(0).normal(0, 0.05, 300)


@pytest.fixture(scope="module")
def chosen():
    curve = cps.fit(X, Y)
    assert np.ptp(np.diff(curve.smoothing.knots)) > 1
    return curve


@pytest.mark.parametrize("option", [{"degree": 1}, {"penalty_order": 1}, {"knots": "equal"}])
def test_an_option_that_contradicts_a_smoothing_is_refused(option, chosen):
    with pytest.raises(cps.InputError, match=f"{next(iter(option))}=.* differs"):
        cps.fit(X, Y, lam=chosen.smoothing, **option)


def test_an_option_that_agrees_with_a_smoothing_is_taken():
    curve = cps.fit(X, Y, degree=2, penalty_order=1, segments=300, lam=1)
    assert_allclose(cps.fit(X, Y, lam=curve.smoothing, degree=2, penalty_order=1).coef, curve.coef)


def test_lam_and_segments_give_the_curve_again(chosen):
    from sklearn.base import clone

    lam = ChosenLam(chosen.lam, chosen.smoothing)
    for same in (lam, copy.deepcopy(lam), pickle.loads(pickle.dumps(lam))):
        assert_allclose(cps.fit(X, Y, lam=same, segments=chosen.segments)(X), chosen(X), atol=1e-6)
    model = clone(cps.ConstrainedPSpline(lam=lam, segments=chosen.segments)).fit(X[:, None], Y)
    assert_allclose(model.predict(X[:, None]), chosen(X), atol=1e-6)
    assert_allclose(
        cps.explore(X, Y, lam=lam, segments=chosen.segments).curve(X), chosen(X), atol=1e-6
    )


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize(
    "change",
    [
        {"degree": 2},
        {"penalty_order": 1},
        {"knots": "equal"},
        {"segments": 7},
        {"x": 2 * X},
        {"x": X / 2},
        {"x": pd.to_timedelta(X, unit="D")},
        {"domain": (0, 200)},
    ],
)
def test_a_chosen_lam_is_a_plain_number_anywhere_else(change, chosen):
    call = {"x": X, "y": Y, "segments": chosen.segments} | change
    curve = cps.fit(**call, lam=ChosenLam(chosen.lam, chosen.smoothing))
    assert_allclose(curve.coef, cps.fit(**call, lam=float(chosen.lam)).coef)


@pytest.mark.parametrize("spelling", ["non-decreasing", "Monotone increasing", "rising"])
def test_terms_take_the_spellings_of_shape(spelling):
    assert cps.Smooth(spelling) == cps.Smooth("increasing")
    model = cps.fit_additive({"x": HOURS}, DAILY, terms={"x": spelling})
    assert np.diff(model.predict({"x": HOURS})).min() >= 0


@pytest.mark.parametrize(
    "option",
    [{"family": name} for name in ("quasibinomial", "multinomial", "zipoisson", "inverse gaussian")]
    + [{"shape": name} for name in ("bimodal", "quasiconvex", "not convex")],
    ids=str,
)
def test_another_model_is_never_offered_as_a_spelling(option):
    with pytest.raises(cps.InputError, match="Unknown") as error:
        cps.fit(HOURS, DAILY, **option)
    assert "Did you mean" not in str(error.value)
