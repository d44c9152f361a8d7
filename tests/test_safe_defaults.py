"""Default settings never crash Python, hand on the rows, or misread a column.

These tests use only the public interface.
"""

import copy
import pickle
import warnings
from configparser import ConfigParser
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold

import cpspline_nb as cps

RNG = np.random.default_rng(0)
X, W, NOISE = np.linspace(0, 10, 100), RNG.uniform(size=100), RNG.normal(size=100)
Y = np.sin(X) + 0.3 * NOISE
COUNTS = RNG.poisson(np.exp(1 + np.sin(X)))
ignoring_findings = pytest.mark.filterwarnings("ignore::cpspline_nb.FitWarning")


def test_the_version_is_that_of_the_package_and_of_the_changelog():
    root, settings = Path(__file__).parents[1], ConfigParser()
    settings.read(root / "settings.ini")
    assert cps.__version__ == settings["DEFAULT"]["version"]
    assert f"## {cps.__version__}\n" in (root / "CHANGELOG.md").read_text()


# Columns

DAYS = pd.date_range("2024-01-31", periods=100)
TEXTS = {
    "ISO dates": list(DAYS.strftime("%Y-%m-%d")),
    "written dates": list(DAYS.strftime("%d %b %Y")),
    "prices": [f"${500 + i % 80}" for i in range(100)],
    "masses": [f"{i} kg" for i in range(100)],
    "shares": [f"{i}%" for i in range(100)],
    "times": [f"{9 + i // 60:02}:{i % 60:02}" for i in range(100)],
    "names": [f"{first}a {last}son" for first in "BCDFGHJKLM" for last in "NPQRSTVWXZ"],
    "names with gaps": [f"Person {i}" if i < 30 else None for i in range(100)],
}


@pytest.mark.parametrize("holder", [list, pd.Series, pd.Categorical, pl.Series, pa.array])
@pytest.mark.parametrize("name", TEXTS)
def test_text_that_seldom_repeats_is_no_factor(name, holder):
    with pytest.raises(cps.InputError, match="'note' has .* distinct.*as text.*factor"):
        cps.fit_additive({"x": X, "note": holder(TEXTS[name])}, Y)


def test_text_is_a_factor_if_it_repeats_or_is_asked_to_be():
    assert len(cps.fit_additive({"id": TEXTS["names"]}, Y, terms={"id": "factor"})["id"]) == 100
    assert len(cps.fit_additive({"id": TEXTS["names"][:25] * 4}, Y)["id"]) == 25


@pytest.mark.parametrize("holder", [list, pd.Categorical, pl.Series])
@pytest.mark.parametrize("terms", [{}, {"x": cps.Smooth(by="region")}])
def test_levels_that_differ_only_in_case_or_spacing(terms, holder):
    table = {"x": X, "region": holder(["North", "north", "North ", "South"] * 25)}
    with pytest.raises(cps.InputError, match="case or in spacing.*factor") as caught:
        cps.fit_additive(table, Y, terms=terms)
    assert all(repr(level) in str(caught.value) for level in ("North", "north", "North "))
    assert len(cps.fit_additive(table, Y, terms=terms | {"region": "factor"})["region"]) == 4


def test_an_ordered_arrow_dictionary_inside_pandas():
    order = ["small", "medium", "large"]
    sizes = pd.Categorical.from_codes(np.arange(100) % 3, order, ordered=True)
    wrapped = pd.DataFrame({"size": pd.arrays.ArrowExtensionArray(pa.array(sizes))})
    y, terms = sizes.codes + 0.3 * NOISE, {"size": "increasing"}
    model = cps.fit_additive(wrapped, y, terms=terms)
    assert list(model["size"]) == order
    expected = cps.fit_additive({"size": sizes}, y, terms=terms).predict({"size": sizes})
    assert_allclose(model.predict(wrapped), expected)


def test_a_polars_column_of_128_bit_integers():
    x = np.arange(100)
    wide = pl.DataFrame({"x": x, "y": COUNTS}).cast(pl.Int128)
    assert_allclose(cps.fit(wide["x"], wide["y"])(wide["x"]), cps.fit(x, COUNTS)(x))
    expected = cps.fit_additive({"x": x}, COUNTS).predict({"x": x})
    assert_allclose(cps.fit_additive(wide[["x"]], wide["y"]).predict(wide), expected)
    assert_allclose(cps.ConstrainedGAM().fit(wide[["x"]], wide["y"]).predict(wide[["x"]]), expected)


# Periods

MONTH = np.arange(100) % 12 + 1
SEASON = 10 * np.sin((MONTH - 0.5) * np.pi / 6) + 0.1 * NOISE
CYCLES = {
    "curve": lambda x, **period: cps.fit(x, SEASON, periodic=True, **period),
    "many": lambda x, **period: cps.fit_many(x, SEASON[:, None], periodic=True, **period)[0],
    "quantiles": lambda x, **period: cps.fit_quantiles(x, SEASON, [0.5], periodic=True, **period)[
        0.5
    ],
    "estimator": lambda x, **period: (
        cps.ConstrainedPSpline(periodic=True, **period).fit(x[:, None], SEASON).curve_
    ),
    "term": lambda x, **period: cps.fit_additive(
        {"month": x}, SEASON, terms={"month": cps.Smooth(periodic=True, **period)}
    )["month"],
    "surface": lambda x, domain=None: partial(
        cps.fit_surface(W, x, SEASON, periodic=(False, True), domain=(None, domain)), 0.5
    ),
}


@pytest.mark.parametrize("kind", CYCLES)
def test_whole_numbers_need_their_period(kind):
    for months in (MONTH, np.where(MONTH == 3, 4, MONTH)):
        with pytest.raises(cps.InputError, match=r"domain=\(1, 13\).*domain=\(1, 12\)"):
            CYCLES[kind](months)
    cycle = CYCLES[kind](MONTH, domain=(1, 13))
    assert cycle(1) - cycle(12) == pytest.approx(2 * 2.59, abs=0.3)


def test_other_values_keep_their_range_as_the_period():
    with warnings.catch_warnings(action="error"):
        assert cps.fit(X, np.cos(X * np.pi / 5) + 0.1 * NOISE, periodic=True).domain == (0, 10)
    with pytest.warns(UserWarning, match="taken to be its range"):
        cps.fit(DAYS, Y, periodic=True)


# Many series


@pytest.mark.parametrize("errors", ["raise", "skip"])
@pytest.mark.parametrize("holder", [np.array, pd.DataFrame])
def test_a_transposed_table_of_series(holder, errors):
    with pytest.raises(cps.InputError, match="one row for each x.*transpose") as caught:
        cps.fit_many(X, holder([Y, NOISE, W]), errors=errors)
    assert "skip" not in str(caught.value)


@ignoring_findings
@pytest.mark.filterwarnings("ignore:.*missing value")
@pytest.mark.parametrize("x", [np.arange(12.0), DAYS[:12].tz_localize("Asia/Tokyo")])
@pytest.mark.parametrize("options", [{}, {"lower": 0}, {"lam": "reml"}])
def test_a_series_with_a_missing_end_gets_the_curve_of_fit(x, options):
    table = np.sin(np.arange(12) / 2)[:, None] + 0.2 * NOISE[:96].reshape(12, 8)
    table[0, :4] = table[-2:, 3:7] = np.nan
    for y, curve in zip(table.T, cps.fit_many(x, table, **options), strict=True):
        assert_allclose(curve(x), cps.fit(x, y, domain=(x[0], x[-1]), **options)(x), atol=1e-7)


# Estimators

ESTIMATORS = {
    "spline": (lambda: cps.ConstrainedPSpline(), Y),
    "spline for counts": (lambda: cps.ConstrainedPSpline(family="poisson"), COUNTS),
    "spline with a given lam": (lambda: cps.ConstrainedPSpline(lam=2.0, segments=12), Y),
    "gam": (lambda: cps.ConstrainedGAM(), Y),
    "gam for counts": (lambda: cps.ConstrainedGAM(family="poisson"), COUNTS),
    "classifier": (lambda: cps.ConstrainedGAMClassifier(), np.sin(X) + NOISE > 0),
}


def answers(model):
    """An estimator's predictions, and its band."""
    rows = X[:, None]
    band = model.curve_.band(X) if hasattr(model, "curve_") else model.model_.band(rows)
    return np.column_stack([getattr(model, "predict_proba", model.predict)(rows), *band])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_unit_of_sample_weight_does_not_matter(name):
    make, y = ESTIMATORS[name]
    for weights, unit in ((None, 1 / 100), (None, 100), (W + 0.5, 1e4)):
        expected = answers(make().fit(X[:, None], y, sample_weight=weights))
        scaled = unit * (np.ones(100) if weights is None else weights)
        assert_allclose(
            answers(make().fit(X[:, None], y, sample_weight=scaled)), expected, atol=1e-5
        )


@pytest.mark.parametrize("name", ESTIMATORS)
def test_copies_of_a_row_count_once_and_add_their_weights(name):
    make, y = ESTIMATORS[name]
    times = np.arange(100) % 3 + 1
    for repeats, weights in ((2, None), (times, times)):
        copied = make().fit(np.repeat(X, repeats)[:, None], np.repeat(y, repeats))
        expected = answers(make().fit(X[:, None], y, sample_weight=weights))
        assert_allclose(answers(copied), expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["ConstrainedPSpline", "ConstrainedGAM"])
def test_trials_go_in_exposure(kind):
    trials = np.arange(100) % 40 + 5
    wins = np.random.default_rng(1).binomial(trials, 0.5 + 0.4 * np.sin(X))
    model = getattr(cps, kind)(family="binomial")
    model.fit(X[:, None], wins, sample_weight=np.full(100, 0.01), exposure=trials)
    options = {"family": "binomial", "exposure": trials}
    if kind == "ConstrainedGAM":
        expected = cps.fit_additive(X[:, None], wins, **options).band(X[:, None])
    else:
        expected = cps.fit(X, wins, **options).band(X)
    assert_allclose(answers(model)[:, 1:].T, expected, atol=1e-6)


@ignoring_findings
@pytest.mark.parametrize("kind", ["ConstrainedPSpline", "ConstrainedGAM"])
def test_a_search_scores_with_the_exposure(kind):
    rng = np.random.default_rng(0)
    u = rng.uniform(size=(400, 1))
    exposure = 0.2 * np.exp(3 - 4 * u[:, 0])
    y = rng.poisson(exposure * np.exp(2 * u[:, 0]))
    shapes = ["decreasing", "increasing"]
    grid = {"terms": [{0: each} for each in shapes]} if "GAM" in kind else {"shape": shapes}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(getattr(cps, kind)(family="poisson"), grid, cv=KFold(3))
        search.fit(u, y, exposure=exposure)
    assert search.best_index_ == 1
    model = pickle.loads(pickle.dumps(search.best_estimator_))
    expected = r2_score(y, exposure * model.predict(u))
    assert model.score(u, y, exposure=exposure) == pytest.approx(expected)
    with pytest.raises(cps.InputError, match="fitted with an exposure"):
        model.score(u, y)
    assert model.fit(u, y).score(u, y) == pytest.approx(r2_score(y, model.predict(u)))


def holds(content, value):
    """Whether a file or a pickle holds a float, as text or in either order of its bytes."""
    forms = [
        repr(float(value)).encode(),
        *(np.array(value, kind).tobytes() for kind in ("<d", ">d")),
    ]
    return any(form in content for form in forms)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_pickled_estimator_holds_no_rows(name):
    make, y = ESTIMATORS[name]
    x = X + np.r_[0, W[1:-1] / 20, 0]
    model = make().fit(x[:, None], y)
    content = pickle.dumps(model)
    result = model.curve_ if hasattr(model, "curve_") else model.model_
    assert sum(holds(pickle.dumps(result), value) for value in x[1:-1]) == 98
    assert not any(holds(content, value) for value in Y)
    if hasattr(model, "curve_"):  # the knots of a term lie at some of its values
        assert not any(holds(content, value) for value in x[1:-1])
    assert_allclose(answers(pickle.loads(content)), answers(model), atol=1e-12)
    twin = pickle.loads(content)
    assert "no rows" in repr((twin.curve_ if hasattr(twin, "curve_") else twin.model_).check())


# Results

FITS = {
    "curve": lambda y, **options: (cps.fit(X, y, **options), [X]),
    "surface": lambda y, **options: (cps.fit_surface(X, W, y, **options), [X, W]),
    "additive": lambda y, **options: (
        cps.fit_additive({"x": X, "w": W}, y, **options),
        [{"x": X, "w": W}],
    ),
}


@pytest.mark.parametrize("kind", FITS)
def test_a_file_holds_rows_only_if_asked(kind, tmp_path):
    result, at = FITS[kind](Y, lower=-1)
    result.save(bare := tmp_path / "bare.json")
    result.save(whole := tmp_path / "whole.json", data=True)
    assert not any(holds(bare.read_bytes(), value) for value in Y)
    again = cps.load(bare)
    assert_allclose(again.band(*at), result.band(*at), atol=1e-12)
    assert again.verify() and np.ravel(again.plot())[0].has_data()
    assert "no rows" in repr(again.check()) and "nothing in the data" not in repr(again.check())
    with pytest.raises(cps.InputError, match="no rows.*data=True"):
        again.check().plot()
    for twin in (cps.load(whole), pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert repr(twin.check()) == repr(result.check()) and len(twin.check().plot()) == 2


@ignoring_findings
@pytest.mark.parametrize("kind", FITS)
def test_no_saved_finding_quotes_a_row(kind, tmp_path):
    result, _ = FITS[kind](np.where(np.arange(100) == 17, 1234567, X + NOISE))
    assert "1.235e+06" in repr(result)
    result.save(path := tmp_path / "result.json")
    again = cps.load(path)
    for text in (path.read_text(), repr(again), repr(again.check())):
        assert not any(quote in text for quote in ("1.235e+06", "1234567", "= 1.717"))
    assert "outliers" in again.check().findings


@ignoring_findings
@pytest.mark.parametrize("kind", FITS)
def test_a_report_pickles(kind):
    report = FITS[kind](Y, lower=0)[0].check()
    twin = pickle.loads(pickle.dumps(report))
    assert twin.findings == report.findings and "constraints" in twin.findings
    assert twin.constraints_p_value == pytest.approx(report.constraints_p_value)
    assert repr(twin) == repr(report) and len(twin.plot()) == 2


POLYNOMIALS = {
    "cubic": lambda: (cps.fit(X, X**2, lam=1), 3),
    "broken line": lambda: (cps.fit(X, Y, degree=1), 1),
    "periodic": lambda: (cps.fit(X, Y, degree=2, periodic=True), 2),
    "interpolant": lambda: (cps.interpolate(X[::9], Y[::9]), 5),
    "totals": lambda: (cps.interpolate_totals(range(5), [1, 3, 2, 5]), 5),
    "smooth term": lambda: (cps.fit_additive({"x": X}, Y)["x"], 3),
    "linear term": lambda: (cps.fit_additive({"x": X}, Y, terms={"x": "linear"})["x"], 1),
}


@ignoring_findings
@pytest.mark.parametrize("name", POLYNOMIALS)
def test_derivatives_past_the_degree_are_zero(name):
    curve, degree = POLYNOMIALS[name]()
    for nu in range(degree + 1, 21):
        assert np.array_equal(curve([0.5, 3, np.nan], nu=nu), [0, 0, np.nan], equal_nan=True)
        assert curve(99, nu=nu, outside="linear") == 0 and not len(curve.solve(1, nu=nu))


def test_high_derivatives_of_a_surface_are_zero():
    surface = cps.fit_surface(X, W, Y, degree=(3, 1), segments=4)
    for nu in [(5, 0), (0, 3), (1, 20), (20, 20)]:
        assert np.array_equal(surface([1, 2], 0.5, nu=nu), [0, 0])


def test_high_derivatives_under_a_link_are_those_of_the_mean():
    options = {"family": "poisson", "degree": 1, "segments": 2}
    curve = cps.fit(X, np.exp(X / 2), lam=0, **options)
    surface = cps.fit_surface(X, W, np.exp(X / 2 + 2 * W), lam=1, **options)
    for nu in (3, 5, 9):
        assert curve(3, nu=nu) == pytest.approx(np.exp(1.5) / 2**nu, rel=1e-4)
        assert curve.solve(np.exp(1.5) / 2**nu, nu=nu) == pytest.approx([3], abs=1e-3)
        assert surface(3, 0.25, nu=(nu, 3)) == pytest.approx(np.exp(2) * 8 / 2**nu, rel=1e-2)


@pytest.mark.parametrize("levels", [("$", "$$"), ("$0-$50k", "$50k-$100k")])
@pytest.mark.parametrize("given", [False, True])
def test_dollar_signs_are_drawn_as_they_are(levels, given, monkeypatch):
    def typeset(_, text, *args, **options):
        raise AssertionError(f"{text!r} was taken for a formula")

    monkeypatch.setattr("matplotlib.mathtext.MathTextParser.parse", typeset)
    table = pd.DataFrame({"$x$": X, "w": W, "price": levels * 50})
    ax = plt.subplots()[1] if given else None
    model = cps.fit_additive(table, Y, terms={"$x$": cps.Smooth(by="price")})
    first = model.plot(ax)[0]
    assert len(first.legend().texts) >= 2
    first.figure.canvas.draw()
    with warnings.catch_warnings(action="ignore", category=cps.FitWarning):
        surface = cps.fit_surface(table["$x$"], W, Y + X / 2, shape={"$x$": "increasing"})
    surface.plot().figure.canvas.draw()


@pytest.mark.parametrize("first", [0, 5e-17, 1e-8, 1e-5, 1e-3, 5e-3, -1e-8])
@pytest.mark.parametrize("replicates", [1, 3])
def test_relative_noise_with_a_value_next_to_zero(first, replicates):
    x = np.repeat(X, replicates)
    truth = 1 - np.exp(-x / 2)
    y = np.where(x == 0, first, truth * np.random.default_rng(0).gamma(100, 0.01, len(x)))
    curve = cps.fit(x, y, noise="relative", shape=("increasing", "concave"))
    assert np.abs(curve(x) - truth).max() < 0.05


def test_relative_noise_follows_a_steep_fall_to_its_end():
    x = np.arange(12.0)
    y = 10.0 ** (-x / 2) * np.exp(0.05 * NOISE[:12])
    assert_allclose(cps.fit(x, y, noise="relative")(x), y, rtol=0.3)


@pytest.mark.parametrize("holder", [np.array, list, pd.Series])
def test_the_call_that_explore_shows_names_its_exposure(holder):
    exposure = holder(W + 0.5)
    widget = cps.explore(X, COUNTS, family="poisson", exposure=exposure)
    again = eval(widget.call, {"cps": cps, "x": X, "y": COUNTS, "exposure": exposure})
    assert "exposure=exposure" in widget.call
    assert_allclose(again(X), widget.curve(X))
