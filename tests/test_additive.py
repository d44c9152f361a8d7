"""Additive models, against independent solvers and on the tables that people bring."""

import pickle
import re
import tracemalloc
import warnings
from dataclasses import replace
from functools import reduce
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy.interpolate import BSpline
from scipy.linalg import khatri_rao
from scipy.special import expit, logit, xlogy
from sklearn.base import is_classifier
from sklearn.preprocessing import normalize
from sklearn.utils import estimator_checks

import cpspline_nb as cps
from cpspline_nb import Additive, ConstrainedGAM, ConstrainedGAMClassifier, Smooth, fit_additive

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# For tests whose constraints go against their data on purpose.
opposed = pytest.mark.usefixtures("without_fit_warnings")
FIXTURES = Path(__file__).parent / "fixtures"
TERMS = {
    "age": "increasing",
    "debt": ("decreasing", "convex"),
    "month": Smooth(periodic=True, domain=(0, 12)),
    "dose": ("linear", "increasing"),
}


@pytest.fixture
def without_fit_warnings():
    with warnings.catch_warnings(action="ignore", category=cps.FitWarning):
        yield


def example(family="gaussian", count=150, seed=0):
    """Every kind of term. The data go a little against the shapes of age and dose."""
    rng = np.random.default_rng(seed)
    X = {
        "age": rng.uniform(20, 70, count),
        "debt": rng.lognormal(0, 1, count),
        "month": rng.uniform(0, 12, count),
        "dose": rng.normal(size=count),
        "site": rng.choice(["a", "b", "c"], count),
    }
    eta = np.sin((X["age"] - 40) / 12) + 2 / (1 + X["debt"]) + 0.7 * np.cos(X["month"] * np.pi / 6)
    eta += 0.6 * (X["site"] == "b") - 0.2 * X["dose"] - 1
    draws = {
        "gaussian": rng.normal(eta, 0.3),
        "poisson": rng.poisson(np.exp(eta + 1)),
        "binomial": rng.binomial(1, expit(2 * eta)),
    }
    return X, draws[family].astype(float)


class DirectModel:
    """The problem in CVXPY, on grids, with the knots and the penalty rows of the model."""

    def __init__(self, model, X, weights):
        self.model, self.fit, self.X, self.weights = model, model._fit, X, weights
        self.penalty, self.conditions = 0, []
        self.eta = self.intercept = cp.Variable()
        # For each term, the values that each copy can take.
        self.values = {
            term: self.add_term(term, [each for each in self.fit.conditions if each.term == number])
            for number, term in enumerate(self.fit.terms[1:], 1)
        }

    def indicators(self, column):
        """A column for each level of a factor, and one for a missing value if it had any."""
        name = self.fit.variables[column].name
        labels = [None if pd.isna(label) else label for label in self.X[name]]
        return 1.0 * (np.array(labels, object)[:, None] == np.array([*self.model[name]], object))

    def factor(self, term, shapes):
        """As `spline`, for the levels of a factor."""
        B, count = self.indicators(term.columns[0]), len(self.fit.variables[term.columns[0]].levels)
        rises = [each.sign * np.diff(np.eye(count), axis=0) for each in shapes]
        return B[:, :count], B[:, count:].any(axis=1), np.eye(count), rises

    def spline(self, term, shapes):
        """The basis, the missing rows, the basis on a grid, and rows that must not be negative."""
        lines = 40 if len(term.bases) == 1 else 10
        own = [np.asarray(self.X[self.fit.variables[each].name], float) for each in term.columns]
        bumps = [BSpline(each.knots, np.eye(each.size), each.degree) for each in term.bases]
        grids = [
            np.unique(np.linspace(each.breakpoints[:-1], each.breakpoints[1:], lines + 1))
            for each in term.bases
        ]

        def on_grid(nu):
            return reduce(np.kron, map(BSpline.__call__, bumps, grids, nu))

        is_missing = np.isnan(own).any(axis=0)
        own = np.where(is_missing, 0, own)
        B = reduce(khatri_rao, [each(x).T for each, x in zip(bumps, own, strict=True)]).T
        B[is_missing] = 0
        rows, same = (
            [each.sign * on_grid(each.nu) for each in shapes],
            [np.eye(each.size) for each in term.bases],
        )
        for axis, basis in enumerate(term.bases):
            for nu in range(3 * basis.periodic):
                jump = np.subtract(*bumps[axis](basis.breakpoints[[0, -1]], nu=nu))[None]
                jumps = reduce(np.kron, [*same[:axis], jump, *same[axis + 1 :]])
                rows += [jumps, -jumps]
        return B, is_missing, on_grid([0] * len(bumps)), rows

    def add_term(self, term, shapes):
        is_factor = self.fit.variables[term.columns[0]].levels is not None
        B, is_missing, on_grid, rows = (self.factor if is_factor else self.spline)(term, shapes)
        distinct, values = np.unique(term.index, return_index=True)[1], []
        for in_level in [1] if term.by is None else self.indicators(term.by).T:
            a, missing = cp.Variable(B.shape[1]), cp.Variable()
            coef = cp.hstack([a[distinct], *[missing] * term.has_missing])
            for each in term.penalties[
                :-1
            ]:  # the last one centres the term, as a condition does here
                self.penalty += cp.sum_squares(each.lam * each.rows.matrix() @ coef)
            self.conditions += [normalize(each) @ a >= 0 for each in rows]
            effect = B @ a + missing * is_missing
            self.conditions.append(self.weights @ effect == 0)
            self.eta = self.eta + cp.multiply(in_level, effect)
            values.append(cp.hstack([on_grid @ a, *[missing] * int(is_missing.any())]))
        return values

    def extreme(self, of):
        """The least or the greatest sum. A factor's level comes with the curves that it selects."""
        values = {term.columns: each[0] for term, each in self.values.items() if term.by is None}
        for term, copies in self.values.items():
            if term.by is not None:
                values[term.by,] += cp.hstack([of(each) for each in copies])
        return self.intercept + sum(map(of, values.values()))

    def solved(self, y, family, lower, upper):
        """The least objective, and the prediction at the data."""
        eta, tau = self.eta, getattr(family, "tau", 0.5)
        link, mean = {"poisson": (np.log, np.exp), "binomial": (logit, expit)}.get(
            family, (float, np.array)
        )
        self.conditions += [] if lower is None else [self.extreme(cp.min) >= link(lower)]
        self.conditions += [] if upper is None else [self.extreme(cp.max) <= link(upper)]
        loss = {
            "gaussian": cp.square(y - eta),
            "poisson": 2 * (cp.exp(eta) - cp.multiply(y, eta) + xlogy(y, np.abs(y)) - y),
            "binomial": 2 * (cp.logistic(eta) - cp.multiply(y, eta)),
        }.get(family, cp.maximum(tau * (y - eta), (tau - 1) * (y - eta)))
        problem = cp.Problem(cp.Minimize(self.weights @ loss + self.penalty), self.conditions)
        accuracy = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-9)
        with warnings.catch_warnings():  # the callers compare the result
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            # With longer steps, Clarabel can stall on the exponential cones.
            problem.solve(cp.CLARABEL, accept_unknown=True, max_step_fraction=0.9, **accuracy)
        return problem.value, mean(eta.value)


@pytest.mark.parametrize(
    ("family", "lower", "upper"),
    [
        ("gaussian", None, None),
        ("gaussian", -1.5, None),
        ("gaussian", -1.5, 2),
        ("gaussian", -50, 2),
        ("poisson", None, None),
        ("poisson", 0.5, 15),
        ("binomial", None, None),
        ("binomial", 0.05, 0.95),
    ],
)
def test_matches_a_direct_cvxpy_model(family, lower, upper):
    X, y = example(family)
    weights = np.random.default_rng(1).uniform(1, 3, len(y))
    model = fit_additive(
        X, y, terms=TERMS, family=family, lower=lower, upper=upper, weights=weights
    )
    objective, means = DirectModel(model, X, weights).solved(y, family, lower, upper)
    assert model.certificate.holds and model.certificate.gap < 2e-6
    assert_allclose(model.objective, objective, rtol=2e-5)
    assert_allclose(model.predict(X), means, atol=2e-3 * np.ptp(y))
    if upper is not None:
        assert_allclose(model.reach[1], upper, rtol=1e-5)  # so the bound took part


GRADES = ["poor", "fair", "rare", "good", "best"]


def rich_example(family="gaussian", count=160):
    """Effects that interact, grades in an order of which one never occurs, and missing values."""
    rng = np.random.default_rng(0)
    age, dose, hour = rng.uniform(20, 70, count), rng.lognormal(0, 0.7, count), rng.random(count)
    site, grade = rng.choice(["a", "b", "c"], count), rng.choice([0, 1, 3, 4], count)
    eta = np.maximum(age - 40, 0) / 25 * np.sin(dose) + np.sin(6 * hour) * (site == "a") / 2
    eta += hour * (site == "b") + np.array([0, 0.6, 0, 0.2, 0.8])[grade]
    X = pd.DataFrame({"age": age, "dose": dose, "hour": hour, "site": site})
    X["grade"] = pd.Categorical.from_codes(grade, GRADES, ordered=True)
    is_missing = rng.random(X.shape) < 0.06
    eta += 0.5 * is_missing.any(axis=1)
    draws = {
        "poisson": rng.poisson(np.exp(eta + 1)),
        "binomial": rng.binomial(1, expit(3 * eta - 3)),
    }
    return X.mask(is_missing), 1.0 * draws.get(family, rng.normal(eta, 0.2))


PAIR = ("age", "dose")
RICH_TERMS = {
    "levels": {
        "hour": Smooth("increasing", by="site", segments=5),
        "age": Smooth(("convex", "increasing"), by="site", segments=4),
        "dose": "linear",
        "grade": "increasing",
    },
    "pair": {
        PAIR: Smooth({"age": ("increasing", "convex"), "dose": "increasing"}, segments=3),
        "hour": Smooth(periodic=True, domain=(0, 1), by="site", segments=5),
    },
    "periodic pair by level": {
        ("age", "hour"): Smooth(
            shape={"age": "increasing"},
            periodic={"hour": True},
            domain={"hour": (0, 1)},
            segments={"age": 1, "hour": 4},
            by="site",
        ),
        "dose": Smooth(segments=3),
    },
}


@opposed
@pytest.mark.parametrize(
    ("terms", "family", "lower", "upper"),
    [
        *((terms, "gaussian", None, None) for terms in RICH_TERMS),
        *((terms, "gaussian", 0, 2) for terms in RICH_TERMS),
        ("levels", "binomial", 0.05, 0.95),
        ("levels", cps.Quantile(0.8), None, 2.5),
        ("pair", "poisson", None, 25),
        ("pair", cps.Quantile(0.3), None, None),
    ],
)
def test_interactions_and_missing_values_match_cvxpy(terms, family, lower, upper):
    X, y = rich_example(family)
    weights = np.random.default_rng(1).uniform(1, 3, len(y))
    options = {"family": family, "lower": lower, "upper": upper, "nan_policy": "keep"}
    model = fit_additive(X, y, terms=RICH_TERMS[terms], weights=weights, **options)
    objective, means = DirectModel(model, X, weights).solved(y, family, lower, upper)
    assert model.certificate.holds and model.certificate.gap < 1e-4 and model.verify()
    # The grids ask a little less than the constraints do.
    assert -1e-7 < model.objective / objective - 1 < model.certificate.gap + 2e-4
    assert_allclose(model.predict(X), means, atol=5e-3 * np.ptp(y))
    if upper is not None:
        assert_allclose(model.reach[1], upper, rtol=1e-3)  # so the bound took part


@pytest.fixture(scope="module")
def rich():
    X, y = rich_example()
    terms = RICH_TERMS["pair"] | {"grade": "increasing"}
    with warnings.catch_warnings(action="ignore", category=cps.FitWarning):
        return X, y, fit_additive(X, y, terms=terms, lower=0, upper=2, nan_policy="keep")


def test_effects_sum_to_the_prediction_and_are_the_terms(rich):
    X, _, model = rich
    effects, whole = model.effects(X), X.dropna()
    assert list(effects) == list(model) == [PAIR, "hour", "site", "grade"]
    assert_allclose(model.intercept + sum(effects.values()), model.predict(X), atol=1e-12)
    assert isinstance(model["age", "dose"], cps.Surface) and list(model["hour"]) == [*"abc", None]
    assert_allclose(effects[PAIR][whole.index], model[PAIR](whole.age, whole.dose))
    assert_allclose(effects[PAIR][X.age.isna() | X.dose.isna()], model.missing[PAIR])
    for site, rows in whole.groupby("site"):
        assert_allclose(effects["hour"][rows.index], model["hour"][site](rows.hour), atol=1e-12)
    assert list(model["grade"]) == [*GRADES, None]
    assert (np.diff([model["grade"][grade] for grade in GRADES]) >= 0).all()
    with pytest.raises(KeyError, match=r"model\['age', 'dose'\]"):
        model["dose", "age"]


def test_bounds_are_reached_and_never_passed_by_any_combination(rich):
    X, _, model = rich
    # The effects are summed, since `predict` would cut off any excess.
    age, dose = (np.append(np.linspace(*ends, 400), np.nan) for ends in model[PAIR].domain)
    row = {"age": 30, "dose": 1, "hour": 0, "site": "a", "grade": "fair"}
    hours = {"hour": np.append(np.linspace(0, 1, 2000), np.nan)[:, None], "site": [*"abc", None]}
    by_hour = model.effects(row | hours)
    values = [
        model.effects(row | {"age": age[:, None], "dose": dose})[PAIR],
        by_hour["hour"] + by_hour["site"],
        list(model["grade"].values()),
    ]
    assert 0 <= model.intercept + sum(map(np.min, values)) < 1e-3
    assert 2 - 1e-3 < model.intercept + sum(map(np.max, values)) <= 2
    fit = model._fit
    for shift in (-2e-3, 2e-3):
        assert not Additive(replace(fit, coef=fit.coef + shift * np.eye(len(fit.coef))[0])).verify()
    mirrored = fit.coef.copy()
    mirrored[fit.terms[1].place] *= -1
    unbounded = replace(fit, conditions=tuple(each for each in fit.conditions if each.order))
    assert Additive(unbounded).verify() and not Additive(replace(unbounded, coef=mirrored)).verify()


def test_new_terms_band_plot_check_save_and_pickle(rich, tmp_path):
    X, _, model = rich
    (low, high), fitted = model.band(X), model.predict(X)
    wider = model.band(X, kind="simultaneous")
    assert (wider[0] <= low).all() and (low <= fitted).all() and (fitted <= high).all()
    assert 0.1 < np.mean(high - low) < np.mean(wider[1] - wider[0]) < 1.5
    for data in (True, False):
        model.save(tmp_path / "model.json", data=data)
        assert (repr(X.age.dropna().tolist()[3]) in (tmp_path / "model.json").read_text()) == data
        for twin in (cps.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
            assert_array_equal(twin.band(X), (low, high))
            assert_array_equal(twin[PAIR].band(50, 1), model[PAIR].band(50, 1))
            assert twin.verify() and len(twin.plot(band=False)) == 4
            # A finding quotes the rows only while the model has them.
            assert re.sub("  check .*", "", repr(twin)) == re.sub("  check .*", "", repr(model))
            assert "constraints" in twin.check().findings
    for term, at in ((model[PAIR], (50, 1)), (model["hour"]["a"], (0.3,))):
        term.save(tmp_path / "term.json")
        assert_allclose(cps.load(tmp_path / "term.json").band(*at), term.band(*at))
        assert term.verify() and term.certificate.holds


def test_what_the_fit_never_saw_gets_the_average_effect():
    X, y = rich_example()
    X = X.fillna({"site": "a", "dose": 1})
    model = fit_additive(X, y, terms={"hour": Smooth("increasing", by="site")}, nan_policy="keep")
    row = {"age": 30, "dose": 1, "hour": np.linspace(0.1, 0.9, 9), "grade": "fair"}
    shares = X.site.value_counts(normalize=True)
    average = sum(share * model.predict(row | {"site": site}) for site, share in shares.items())
    for site, words in (("new", "never saw"), (None, "never was in the fit")):
        with pytest.warns(UserWarning, match=words):
            assert_allclose(model.predict(row | {"site": site}), average)
            width = np.ptp(model.band(row | {"site": site}), axis=0)
        assert (width > np.ptp(model.band(row | {"site": "a"}), axis=0)).all()
    # A value that is ruled out is not a missing one.
    assert np.isnan(model.predict(row | {"site": "a", "age": 99}, outside="nan")).all()


def test_a_missing_value_that_tells_is_kept_by_the_classifier():
    rng = np.random.default_rng(0)
    income, unknown = rng.lognormal(0, 0.5, 2000), rng.random(2000) < 0.2
    late = rng.random(2000) < np.where(unknown, 0.57, 0.5 / (1 + income))
    X = pd.DataFrame(
        {"income": np.where(unknown, np.nan, income), "owner": np.where(unknown[::-1], np.nan, 1)}
    )
    classifier = ConstrainedGAMClassifier({"income": "decreasing"}, nan_policy="keep").fit(X, late)
    chances = classifier.predict_proba(X)[:, 1]
    assert_allclose(chances[unknown].mean(), late[unknown].mean(), atol=0.02)
    assert classifier.predict(X)[unknown].all() and classifier.model_.terms["owner"] == "factor"


@opposed
def test_huber_resists_outliers_in_the_new_terms():
    X, y = rich_example()
    spoiled = np.where(np.arange(len(y)) % 20, y, 1e4)
    options = {"terms": RICH_TERMS["pair"], "nan_policy": "keep"}
    model = ConstrainedGAM(family="huber", **options).fit(X, spoiled).model_
    assert model.certificate.gap < 1e-4 and model.verify()
    assert np.std(model.predict(X) - fit_additive(X, y, **options).predict(X)) < 0.1


def test_exposure_and_log_shapes():
    X, y = example("poisson")
    years = np.linspace(0.5, 4, len(y))
    options = {"terms": {"debt": "convex"}, "family": "poisson"}
    rates = fit_additive(X, y / years, weights=years, **options).predict(X)
    options["terms"] = {"debt": "log-convex"}
    assert_allclose(fit_additive(X, y, exposure=years, **options).predict(X), rates)
    estimator = ConstrainedGAM(**options).fit(pd.DataFrame(X), y, exposure=years)
    assert_allclose(estimator.predict(pd.DataFrame(X)), rates, rtol=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize(("shape", "bounded"), [(None, False), ("increasing", False), (None, True)])
@opposed
def test_one_column_matches_fit(family, shape, bounded):
    X, y = example(family)
    options = {"family": family, "weights": np.linspace(1, 9, len(y))}
    options |= {"lower": 0.9 * y.mean(), "upper": 1.1 * y.mean()} if bounded else {}
    knots, grid = [20, 24, 30, 35, 45, 50, 62, 70], np.linspace(20, 70, 101)
    curve = cps.fit(X["age"], y, shape=shape, knots=knots, lam=0.7, **options)
    model = fit_additive(
        {"age": X["age"]}, y, terms={"age": Smooth(shape, knots=knots, lam=0.7)}, **options
    )
    assert_allclose(model.objective, curve.objective, rtol=2e-6)
    assert_allclose(model.predict({"age": grid}), curve(grid), atol=1e-3 * np.ptp(y))
    assert_allclose(model["age"].lam, 0.7)


def test_bounds_hold_on_every_combination_and_terms_are_centred():
    X, y = example()
    model = fit_additive(X, y, terms=TERMS, lower=-1, upper=1.5)
    # The terms themselves are summed, since `predict` would cut off any excess.
    values = [model[name](np.linspace(*model[name].domain, 20_001)) for name in TERMS]
    values.append(np.array(list(model["site"].values())))
    assert -1 <= model.intercept + sum(map(np.min, values)) < -1 + 1e-6
    assert 1.5 - 1e-6 < model.intercept + sum(map(np.max, values)) <= 1.5
    assert_allclose([model[name](X[name]).mean() for name in TERMS], 0, atol=1e-7)
    assert_allclose(model.predict(X).mean(), model.intercept, atol=1e-7)


def test_a_periodic_term_joins_and_folds():
    X, y = example()
    uneven = Smooth(periodic=True, knots=[0, 1, 3, 4, 8, 12])
    model = fit_additive(X | {"month": X["month"] - 24}, y, terms={"month": uneven})
    for nu in range(3):
        assert_allclose(*model["month"].spline([0, 12], nu=nu), atol=1e-10)
    assert_allclose(
        model.predict(X | {"month": X["month"] + 36}, outside="raise"), model.predict(X)
    )
    assert_allclose(model["month"]([-1, 13]), model["month"]([11, 1]))
    assert_allclose(model["month"].band(-1), model["month"].band(11))
    assert np.abs(model["month"](X["month"]) - 0.7 * np.cos(X["month"] * np.pi / 6)).max() < 0.2


def test_useless_terms_shrink_and_bands_cover():
    rng, useless, covered = np.random.default_rng(0), [], []
    for _ in range(15):
        X = rng.uniform(size=(200, 4))
        effects = [2 * expit(15 * (X[:, 0] - 0.5)), np.sin(6 * X[:, 1])]
        model = fit_additive(X, rng.normal(sum(effects), 0.5), terms={0: "increasing", 3: "linear"})
        useless.append(model.edf[2])
        assert_allclose(model.edf[3], 1, atol=1e-3)  # a linear term is not shrunk
        bands = [model.band(X), model[0].band(X[:, 0]), model[1].band(X[:, 1])]
        truths = [sum(effects), *(effect - effect.mean() for effect in effects)]
        covered.append(
            [
                np.mean((low <= t) & (t <= high))
                for (low, high), t in zip(bands, truths, strict=True)
            ]
        )
    assert np.median(useless) < 0.9
    assert (np.abs(np.mean(covered, axis=0) - 0.95) < 0.045).all()


def test_knots_follow_skew_and_detail():
    rng = np.random.default_rng(0)
    X = {"income": rng.lognormal(0, 2, 3000), "time": rng.uniform(size=3000)}
    truth = np.log(X["income"]) + np.sin(120 * X["time"])
    model = fit_additive(X, rng.normal(truth, 0.3), terms={"income": ("increasing", "concave")})
    assert np.std(model.predict(X) - truth) < 0.08


def test_the_finest_term_has_a_band():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=2000)
    truth = np.sin(200 * x)
    curve = fit_additive({"x": x}, rng.normal(truth, 0.3), terms={"x": Smooth(segments=256)})["x"]
    low, high = curve.band(x)
    assert np.mean((low <= truth - truth.mean()) & (truth - truth.mean() <= high)) > 0.9


def test_a_trend_under_a_season_is_not_a_staircase():
    x = np.arange(72) / 12
    y = 0.8 * x + 3 * np.sin(2 * np.pi * x) + np.random.default_rng(0).normal(0, 0.2, 72)
    assert_allclose(
        fit_additive({"x": x}, y, terms={"x": "increasing"})["x"](x, nu=1), 0.8, atol=0.5
    )


def test_units_and_the_order_of_rows_and_columns_do_not_matter():
    X, y = example()
    expected = fit_additive(X, y, terms=TERMS, lower=-1).predict(X)
    other = {name: values[::-1] for name, values in reversed(X.items())}
    other |= {"age": 1e6 + 1e3 * other["age"], "debt": 1e-9 * other["debt"]}
    model = fit_additive(
        other, 1e12 * (y[::-1] + 5), terms=TERMS, lower=4e12, weights=np.full(len(y), 1e-20)
    )
    assert_allclose(model.predict(other)[::-1] / 1e12 - 5, expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(24))
@opposed
def test_awkward_problems_are_certified(seed):
    rng = np.random.default_rng(seed)
    count, family = (
        (8, 40, 300)[seed % 3],
        ("gaussian", "gaussian", "poisson", "binomial")[seed % 4],
    )
    X = {
        "tailed": rng.standard_t(2, count),
        "decades": rng.lognormal(0, 4, count),
        "few": np.arange(count) % 3,
        "offset": 1e9 + rng.normal(size=count),
    }
    choices = [
        None,
        "increasing",
        "decreasing",
        ("increasing", "concave"),
        "convex",
        ("linear", "increasing"),
    ]
    terms = {name: choices[rng.integers(len(choices))] for name in X}
    step = 1.0 * (X["tailed"] > np.median(X["tailed"]))  # without noise, so classes are separated
    y = step if family == "binomial" else 5 * step + X["few"] * (seed % 8 > 3)
    bounds = {
        "lower": 0.1 if rng.random() < 0.5 else None,
        "upper": 0.9 * y.max() if rng.random() < 0.5 else None,
    }
    model = fit_additive(X, y, terms=terms, family=family, **bounds)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit passes through nearly every")  # y has no noise
        assert model.certificate.holds and np.isfinite(model.band(X)).all()


@opposed
def test_degenerate_problems_have_the_obvious_answers():
    X, y = example()
    assert_allclose(fit_additive(X, np.full(len(y), 7.0), terms=TERMS).predict(X), 7)
    assert_allclose(fit_additive(X, y, terms=TERMS, lower=2, upper=2).reach, 2)
    assert_allclose(fit_additive(X, y, terms=TERMS, lower=10).predict(X), 10)
    model = fit_additive(X, y, terms=TERMS)
    assert model.edf["dose"] < 1e-6 and abs(model["dose"](1.0)) < 1e-6  # held flat by its sign


def table():
    X, y = example(count=60)
    days = np.datetime64("2024-01-01", "us") + (X["age"] * 10).astype(int) * np.timedelta64(1, "D")
    return {"day": days, "debt": X["debt"], "site": X["site"], "smoker": X["dose"] > 0}, y


FRAMES = {
    "pandas": pd.DataFrame,
    "pandas, categorical and zoned": lambda X: pd.DataFrame(X).assign(
        site=lambda frame: frame.site.astype("category"),
        day=lambda frame: frame.day.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    ),
    "pandas, nullable": lambda X: pd.DataFrame(X).convert_dtypes(),
    "pandas, Arrow-backed": lambda X: pd.DataFrame(X).convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.DataFrame,
    "polars, categorical": lambda X: pl.DataFrame(X).with_columns(
        pl.col("site").cast(pl.Categorical)
    ),
    "Arrow": pa.table,
    "Arrow, dictionary": lambda X: pa.table(X | {"site": pa.array(X["site"]).dictionary_encode()}),
    "lists": lambda X: {name: values.tolist() for name, values in X.items()},
    "records": lambda X: np.rec.fromarrays(list(X.values()), names=list(X)),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_frame_gives_the_same_model(kind):
    X, y = table()
    reference = fit_additive(X, y, terms={"day": "increasing"})
    model = fit_additive(FRAMES[kind](X), y, terms={"day": "increasing"})
    assert model.terms == {"day": "smooth", "debt": "smooth", "site": "factor", "smoker": "factor"}
    shuffled = FRAMES[kind]({"unused": X["site"], **dict(reversed(X.items()))})
    for each in (model, reference):
        assert_allclose(each.predict(shuffled), reference.predict(X), atol=1e-7)


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_missing_values(make):
    X, y = table()
    holed = {name: values.tolist() for name, values in X.items()}
    for row, name in enumerate(holed):
        holed[name][row] = None
    with pytest.warns(UserWarning, match="4 of 60 rows.*column 'smoker' has 1"):
        model = fit_additive(make(holed), y)
    complete = {name: values[4:] for name, values in X.items()}
    expected = np.r_[[np.nan] * 4, fit_additive(complete, y[4:]).predict(complete)]
    assert_allclose(model.predict(make(holed)), expected, atol=1e-7)
    assert_array_equal(np.isnan(model.band(make(holed))), [np.isnan(expected)] * 2)
    with pytest.raises(cps.InputError, match="'day' is missing in row 0"):
        fit_additive(make(holed), y, nan_policy="raise")


def test_constant_and_repeated_columns_change_no_prediction():
    X, y = example()
    expected = fit_additive(X, y).predict(X)
    with pytest.warns(UserWarning, match="constant"):
        model = fit_additive(X | {"year": np.full(len(y), 2020)}, y)
    assert_array_equal(model.predict(X), expected)
    assert "constant, left out" in repr(model)
    with pytest.warns(UserWarning, match="'age' and 'copy'"):
        model = fit_additive(X | {"copy": X["age"]}, y)
    assert_allclose(model.predict(X | {"copy": X["age"]}), expected, atol=0.03)
    with pytest.warns(UserWarning, match="in another order"):
        fit_additive(pd.DataFrame(X), pd.Series(y).sort_values())


def test_outside_the_data():
    X, y = example()
    model = fit_additive(X, y, terms=TERMS)
    rows = {"age": [X["age"].max(), 90], "debt": 1, "month": 3, "dose": 0, "site": "a"}
    assert_allclose(*model.predict(rows))
    for method in (model.predict, model.band, model.effects):
        with pytest.warns(UserWarning, match="'age' is far outside.* 1 row.*700"):
            held = method(rows | {"age": [60, 700]})
        assert_equal(method(rows | {"age": [60, 700]}, outside="hold"), held)
    assert np.isnan(model.predict(rows, outside="nan")).tolist() == [False, True]
    slope = model["debt"](X["debt"].min(), nu=1)
    ends = model.predict(
        rows | {"age": 30, "debt": X["debt"].min() - np.arange(2)}, outside="linear"
    )
    assert_allclose(ends[0] - ends[1], slope)
    assert np.isnan(model.predict(rows | {"site": "new"}, outside="nan")).all()
    with pytest.raises(cps.InputError, match="never saw"):
        model.predict(rows | {"age": 30, "site": "new"}, outside="raise")
    assert model.predict({name: values[:0] for name, values in X.items()}).shape == (0,)


SMALL = {"a": [1, 2, 3, 4], "b": list("uvuv")}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"terms": {"c": "linear"}}, "'c', which is not a column"),
        ({"terms": ["increasing"]}, "Pass a dict by column"),
        ({"terms": {"b": "increasing"}}, "Column 'b' holds 'u'"),
        ({"terms": {"a": "unimodal"}}, "Unknown term"),
        ({"terms": {"a": ("linear", "convex")}}, "A line has no bend"),
        ({"terms": {"b": ("factor", "increasing")}}, "Make it an ordered categorical"),
        ({"terms": {"a": ("factor", "convex")}}, "A factor has no bend"),
        ({"terms": {"a": "log-convex"}}, "needs a family with a log link"),
        ({"terms": {"a": Smooth(by="c")}}, "'c', which is not a column"),
        ({"terms": {"a": Smooth(by="a")}}, "cannot have another kind of term"),
        ({"terms": {"a": Smooth(by="b"), "b": "increasing"}}, "a factor with no shape"),
        ({"terms": {"a": Smooth({"b": "convex"})}}, "'b', which is not one of its columns"),
        ({"terms": {("a", "b"): "smooth"}}, r"use Smooth\(by='b'\)"),
        ({"terms": {("a", "b"): "smooth", "a": "linear"}}, "'a' is in two terms"),
        ({"terms": {("a", "b"): "increasing"}}, "which column each shape is along"),
        ({"terms": {("a", "b", "a"): "smooth"}}, "two different columns"),
        ({"X": SMALL | {"b": [7] * 4}, "terms": {("a", "b"): "smooth"}}, "'b' does not vary"),
        ({"terms": {"a": Smooth(knots=[1, 3, 2, 4])}}, "term for 'a': knots must rise"),
        ({"terms": {"a": Smooth(segments=50, lam=0)}}, "do not determine the model"),
        ({"X": {"a": [1, 2, 3, np.inf]}}, "Column 'a' is inf in row 3"),
        ({"X": {"a": [1, 2, 3, 4], "b": [1]}}, "'a' has 4 values and column 'b' has 1"),
        ({"X": {"a": [1, 1, 1, 1]}}, "No column of X varies"),
        ({"X": {"a": [], "b": []}, "y": []}, "no complete rows"),
        ({"X": {}}, "X has 0 columns"),
        ({"X": np.eye(4, 101)}, "1 to 100"),
        ({"X": pd.Series([1, 2, 3, 4])}, "For one predictor"),
        (
            {
                "X": np.arange(24).reshape(4, 6),
                "terms": dict.fromkeys(range(6), Smooth(segments=500)),
            },
            "2,500",
        ),
        ({"y": "a"}, "Pass the column itself"),
        ({"y": [1, 2]}, "'a' has 4 values and y has 2"),
        ({"y": np.eye(4)}, "must be one column"),
        ({"weights": [1, -1, 1, 1]}, "negative in row 1"),
        ({"lower": 2, "upper": 1}, "leaves no room"),
        ({"family": "binomial"}, "cannot pass 1"),
        ({"family": "poisson", "upper": 0}, "cannot hold"),
        ({"family": "cauchy"}, "Unknown family"),
    ],
)
def test_bad_input_says_what_to_change(change, words):
    with pytest.raises(cps.InputError, match=words):
        fit_additive(**({"X": SMALL, "y": [1, 3, 2, 5]} | change))


def test_saving_and_pickling_keep_everything(tmp_path):
    X, y = table()
    frame = FRAMES["pandas, categorical and zoned"](X)
    model = fit_additive(frame, y > 0, terms={"day": "increasing"}, family="binomial", upper=0.9)
    model.save(tmp_path / "model.json", data=True)
    for twin in (cps.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(twin.predict(frame), model.predict(frame))
        assert_array_equal(twin.band(frame), model.band(frame))
        assert_array_equal(twin["day"].band(frame.day), model["day"].band(frame.day))
        assert repr(twin) == repr(model) and len(twin.plot(band=False)) == 4
    model["debt"].save(tmp_path / "term.json")
    assert_allclose(cps.load(tmp_path / "term.json").band(X["debt"]), model["debt"].band(X["debt"]))
    assert b"cpspline_nb." not in pickle.dumps(model)  # no internal module is named


def test_a_file_of_format_1_still_loads():
    model = cps.load(FIXTURES / "additive_format_1.json")
    rows = {"age": [30, 60], "debt": [0.5, 2], "month": [1, 19], "dose": 0, "site": ["a", "b"]}
    assert_allclose(model.predict(rows), [0.455968065, 0.619513871], rtol=1e-7)
    assert_allclose(
        model.band(rows), [[0.134334791, 0.314590505], [0.777601339, 0.924437237]], rtol=1e-7
    )
    assert (
        model.certificate.holds
        and np.isfinite(model["age"].band(50)).all()
        and "periodic" in repr(model)
    )


def test_memory_does_not_grow_with_the_design(monkeypatch):
    monkeypatch.setattr("cpspline_nb.pspline.term.KEPT_ENTRIES", 0)  # as for a million rows
    rng, peaks = np.random.default_rng(0), []
    # The segments are fixed, or the search could try a larger basis at one size only.
    terms = {n: Smooth(None if n else "increasing", segments=16) for n in range(10)}
    for count in (40_000, 80_000):  # each is over two runs of rows, which are in memory at once
        X = rng.uniform(size=(count, 10))
        y = rng.normal(X.sum(axis=1))
        tracemalloc.start()
        fit_additive(X, y, terms=terms)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[1] - peaks[0]) / 40_000 < 200  # bytes a row; the design alone would take 500


@pytest.mark.filterwarnings("ignore::UserWarning")
@estimator_checks.parametrize_with_checks(
    [ConstrainedGAM(), ConstrainedGAMClassifier(), ConstrainedGAM(nan_policy="keep")]
)
def test_scikit_learn_checks(estimator, check):
    compares_weights = (
        is_classifier(estimator) and "sample_weight_equivalence" in check.func.__name__
    )
    if compares_weights and sklearn.__version__.startswith("1.6."):
        pytest.skip("in scikit-learn 1.6 this check gives its two fits different labels")
    with warnings.catch_warnings():  # the classes of some checks' toy data do not overlap
        warnings.filterwarnings("ignore", "The data are separated")
        check(estimator)


@pytest.mark.parametrize("kind", [ConstrainedGAM, ConstrainedGAMClassifier])
def test_estimators_check_column_names_and_take_frames(kind):
    estimator_checks.check_dataframe_column_names_consistency(kind.__name__, kind())
    X, y = table()
    fits = [
        kind({"day": "increasing"}).fit(make(X), y > 0)
        for make in (pd.DataFrame, pl.DataFrame, pa.table)
    ]
    for fitted in fits:
        assert_allclose(fitted.model_.predict(X), fits[0].model_.predict(X))
