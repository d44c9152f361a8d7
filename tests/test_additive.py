"""Additive models, against independent solvers and on the tables that people bring."""

import doctest
import pickle
import tracemalloc
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline
from scipy.special import expit, logit, xlogy
from sklearn.base import is_classifier
from sklearn.utils import estimator_checks

import cpspline_nb as cps
from cpspline_nb import Additive, ConstrainedGAM, ConstrainedGAMClassifier, Smooth, fit_additive
from cpspline_nb.pspline.qp import solve_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FIXTURES = Path(__file__).parent / "fixtures"
TERMS = {
    "age": "increasing",
    "debt": ("decreasing", "convex"),
    "month": Smooth(periodic=True, domain=(0, 12)),
    "dose": ("linear", "increasing"),
}
SIGNS = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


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


def direct_model(model, X, y, weights, family, lower, upper):
    """The optimum by CVXPY, on grids, with only the knots and the lambdas taken from the model."""
    intercept, unit = cp.Variable(), model.state.weight_unit
    eta, least, greatest, penalty, conditions = intercept, intercept, intercept, 0, []
    for fitted in model.state.terms:
        name, a = fitted.predictor.name, cp.Variable(len(fitted.coef))
        if model.terms[name] == "factor":
            B, values = 1.0 * (X[name][:, None] == np.array(list(model[name]))), a
            penalty += unit * fitted.lam**2 * cp.sum_squares(a - cp.mean(a))
        else:
            curve = model[name]
            bumps, edges = (
                BSpline(curve.spline.t, np.eye(a.size), curve.spline.k),
                curve.smoothing.knots,
            )
            grid = np.interp(
                np.linspace(0, 1, 40 * curve.segments + 1), np.linspace(0, 1, len(edges)), edges
            )
            B, values = bumps(X[name]), bumps(grid) @ a
            for derivative, sign in map(SIGNS.get, fitted.term.shapes):
                rows = bumps(grid, nu=derivative)
                conditions.append(
                    sign * rows / np.linalg.norm(rows, axis=1, keepdims=True) @ a >= 0
                )
            if model.terms[name] == "smooth":
                penalty += cp.sum_squares(curve.smoothing.matrix @ a)
            if fitted.term.periodic:
                conditions += [np.subtract(*bumps(curve.domain, nu=nu)) @ a == 0 for nu in range(3)]
            else:
                line = X[name] - np.average(X[name], weights=weights)
                line /= np.sqrt(np.average(line**2, weights=weights))
                penalty += (
                    unit * fitted.trend_lam**2 * cp.square(weights * line @ B / weights.sum() @ a)
                )
        conditions.append(weights @ B @ a == 0)
        eta, least, greatest = eta + B @ a, least + cp.min(values), greatest + cp.max(values)
    link = {"gaussian": float, "poisson": np.log, "binomial": logit}[family]
    conditions += [] if lower is None else [least >= link(lower)]
    conditions += [] if upper is None else [greatest <= link(upper)]
    losses = {
        "gaussian": cp.square(y - eta),
        "poisson": 2 * (cp.exp(eta) - cp.multiply(y, eta) + xlogy(y, np.abs(y)) - y),
        "binomial": 2 * (cp.logistic(eta) - cp.multiply(y, eta)),
    }
    problem = cp.Problem(cp.Minimize(weights @ losses[family] + penalty), conditions)
    solve_model(problem, accuracy=1e-9)
    return problem.value, {"gaussian": np.array, "poisson": np.exp, "binomial": expit}[family](
        eta.value
    )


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
    objective, means = direct_model(model, X, y, weights, family, lower, upper)
    assert model.certificate.holds and model.certificate.gap < 2e-6
    assert_allclose(model.objective, objective, rtol=2e-5)
    assert_allclose(model.predict(X), means, atol=2e-3 * np.ptp(y))
    if upper is not None:
        assert_allclose(model.reach[1], upper, rtol=1e-5)  # so the bound took part


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize(("shape", "bounded"), [(None, False), ("increasing", False), (None, True)])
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
        useless.append([model.edf[2], model.edf[3]])
        bands = [model.band(X), model[0].band(X[:, 0]), model[1].band(X[:, 1])]
        truths = [sum(effects), *(effect - effect.mean() for effect in effects)]
        covered.append(
            [
                np.mean((low <= t) & (t <= high))
                for (low, high), t in zip(bands, truths, strict=True)
            ]
        )
    assert (np.median(useless, axis=0) < [0.9, 0.5]).all()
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
    assert model.certificate.holds and np.isfinite(model.band(X)).all()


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
    model.save(tmp_path / "model.json")
    for twin in (cps.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(twin.predict(frame), model.predict(frame))
        assert_array_equal(twin.band(frame), model.band(frame))
        assert_array_equal(twin["day"].band(frame.day), model["day"].band(frame.day))
        assert repr(twin) == repr(model) and len(twin.plot(band=False)) == 4
    model["debt"].save(tmp_path / "term.json")
    assert_allclose(cps.load(tmp_path / "term.json").band(X["debt"]), model["debt"].band(X["debt"]))
    assert b"cpspline_nb" not in pickle.dumps(model.__getstate__())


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
    monkeypatch.setattr("cpspline_nb.additive.design.KEPT", 0)  # as for a million rows
    rng, peaks = np.random.default_rng(0), []
    for count in (20_000, 60_000):
        X = rng.uniform(size=(count, 10))
        y = rng.normal(X.sum(axis=1))
        tracemalloc.start()
        fit_additive(X, y, terms={0: "increasing"})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[1] - peaks[0]) / 40_000 < 200  # bytes a row; the design alone would take 500


@pytest.mark.filterwarnings("ignore::UserWarning")
@estimator_checks.parametrize_with_checks([ConstrainedGAM(), ConstrainedGAMClassifier()])
def test_scikit_learn_checks(estimator, check):
    compares_weights = (
        is_classifier(estimator) and "sample_weight_equivalence" in check.func.__name__
    )
    if compares_weights and sklearn.__version__.startswith("1.6."):
        pytest.skip("in scikit-learn 1.6 this check gives its two fits different labels")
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


METHODS = [Additive.predict, Additive.band, Additive.plot, Additive.save]


@pytest.mark.parametrize(
    "item", [fit_additive, Smooth, Additive, ConstrainedGAM, ConstrainedGAMClassifier, *METHODS]
)
def test_docstring_example(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        item.__doc__, {"cps": cps}, item.__name__, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
