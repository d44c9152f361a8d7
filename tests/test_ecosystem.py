"""scikit-learn, joblib and Dask, and what importing costs."""

import subprocess
import sys
import time

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags, validation
from sklearn.utils.estimator_checks import parametrize_with_checks

import cpspline_nb as cps

X = np.linspace(0, 10, 90)
Y = np.sin(X[:, None] + np.arange(6)) + np.random.default_rng(0).normal(0, 0.1, (90, 6))


class OnFirstFeature(cps.ConstrainedPSpline):
    """Lets the checks that need several features run too."""

    def _feature(self, X, reset):
        return validation.validate_data(self, X, reset=reset)[:, 0]

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the signal is in another feature
        return tags


@parametrize_with_checks([OnFirstFeature(), OnFirstFeature(lam=1.0, segments=8)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipelines_and_cross_validation():
    y = np.minimum(X, 7) + Y[:, 0] / 10
    pipeline = make_pipeline(StandardScaler(), cps.ConstrainedPSpline(lower=0))
    search = GridSearchCV(
        pipeline,
        {"constrainedpspline__shape": ["decreasing", "increasing"]},
        scoring="neg_mean_squared_error",
    )
    assert search.fit(X[:, None], y).best_params_ == {"constrainedpspline__shape": "increasing"}
    assert_allclose(search.predict([[10], [50]]), search.predict([[10]])[0])
    dates = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=90)})
    assert (
        cross_val_score(cps.ConstrainedPSpline(), dates, y, scoring="neg_mean_absolute_error").min()
        > -1.2
    )


def assert_same_as_a_loop(curves, **options):
    for curve, y in zip(curves, Y.T, strict=True):
        assert_allclose(curve.coef, cps.fit(X, y, **options).coef, atol=1e-9)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table, dict])
def test_a_frame_gives_a_dict(frame):
    curves = cps.fit_many(X, frame(dict(zip("abcdef", Y.T, strict=True))), lower=0, weights=1 + X)
    assert list(curves) == list("abcdef") and "c against x" in repr(curves["c"])
    assert_same_as_a_loop(curves.values(), lower=0, weights=1 + X)


@pytest.mark.parametrize("backend", ["loky", "multiprocessing", "threading"])
def test_workers_with_a_progress_bar(backend, capsys):
    with joblib.parallel_config(backend=backend):
        assert_same_as_a_loop(cps.fit_many(X, Y, lower=0, n_jobs=2, progress=True), lower=0)
    assert "6/6" in capsys.readouterr().err


def test_a_long_call_shows_its_stage(capsys):
    with cps.progress(delay=0):
        time.sleep(0.2)  # the line is redrawn at most ten times a second
        cps.fit(X, Y[:, 0], lower=0)
    assert "reading the data: step 1" in capsys.readouterr().err
    cps.fit(X, Y[:, 0], lower=0)
    assert not capsys.readouterr().err


FAULTY = {
    "a": Y[:, 0] ** 2,
    "empty": X * np.nan,
    "b": X,
    "void": [None] * 90,
    "text": ["1"] * 90,
    "minus": -X,
}


def test_every_faulty_column_is_named_before_any_is_fitted(monkeypatch):
    monkeypatch.setattr("cpspline_nb.api.many.run_batches", None)
    with pytest.raises(cps.InputError, match="(?s)4 of 6.*skip.*'empty'.*'void'.*'text'.*'minus'"):
        cps.fit_many(X, FAULTY, family="poisson")


def test_faulty_columns_can_be_skipped():
    with pytest.warns(UserWarning, match="3 of 6 columns were skipped") as caught:
        curves = cps.fit_many(X, FAULTY, errors="skip")
    assert len(caught) == 1 and list(curves) == list(FAULTY)
    assert [name for name, curve in curves.items() if curve] == ["a", "b", "minus"]
    assert_allclose(curves["minus"](X), -X, atol=1e-6)


def test_a_column_that_fails_while_fitting_is_skipped():
    beyond_the_domain = np.column_stack([np.where(X < 5, X, np.nan), X])
    with pytest.warns(UserWarning) as caught:
        short, long = cps.fit_many(X, beyond_the_domain, domain=(0, 5), errors="skip")
    assert short.domain == (0, 5) and long is None and "Column 1: domain" in str(caught[-1].message)


@pytest.mark.parametrize(
    "options",
    [{"weights": -X}, {"domain": (0, 1)}, {"lower": 0, "constraints": [cps.Point(1, -1)]}],
)
def test_skipping_hides_no_fault_of_the_options(options):
    with pytest.raises(cps.InputError):
        cps.fit_many(X, Y, errors="skip", **options)


def test_missing_ends_keep_the_domain():
    gappy = Y.copy()
    gappy[0, 0] = gappy[-3:, 1] = np.nan
    with pytest.warns(UserWarning, match="missing value"):
        assert {curve.domain for curve in cps.fit_many(X, gappy, lower=0)} == {(0, 10)}


@pytest.mark.parametrize("progress", [False, True])
def test_a_dask_cluster(progress):
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        with get_task_stream() as stream:
            curves = cps.fit_many(X, Y, lower=0, progress=progress)
        with pytest.raises(cps.InputError, match="Column 4"):
            cps.fit_many(X, np.where(np.arange(6) == 4, np.inf, Y))
    assert stream.data, "Nothing ran on the cluster"
    assert_same_as_a_loop(curves, lower=0)


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_importing_and_fitting_load_nothing_heavy():
    loaded = python(
        "import sys, cpspline_nb as cps; print(cps.fit([0, 1, 2, 3], [3, -1, 0, 2], lower=0),"
        " *sys.modules)"
    )
    heavy = {
        "cvxpy",
        "matplotlib",
        "pandas",
        "polars",
        "sklearn",
        "fastcore",
        "ipywidgets",
        "joblib",
    }
    heavy |= {"narwhals", "pyarrow"}
    assert "daqp" in loaded.stdout.split() and not heavy & set(loaded.stdout.split())


@pytest.mark.parametrize(
    "module, use, command",
    [
        ("sklearn", "cps.ConstrainedPSpline", "pip install scikit-learn"),
        ("joblib", "cps.fit_many([0, 1], [[0], [1]], n_jobs=2)", "pip install joblib"),
        ("tqdm", "cps.fit_many([0, 1], [[0], [1]], progress=True)", "pip install tqdm"),
    ],
)
def test_a_missing_extra_names_its_command(module, use, command):
    assert (
        command
        in python(
            f"import sys; sys.modules['{module}'] = None; import cpspline_nb as cps; {use}"
        ).stderr
    )


ESTIMATORS = [cps.ConstrainedPSpline, cps.ConstrainedGAM, cps.ConstrainedGAMClassifier]
LABELS = (Y[:, 0] + Y[:, 3] + X / 50 > 0.1).astype(int)


def numbers_from(model, rows):
    return getattr(model, "decision_function", model.predict)(rows)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_estimators_take_a_nan_policy(kind):
    gappy = np.where(np.arange(90) == 4, np.nan, X)[:, None]
    whole = kind().fit(np.delete(gappy, 4, axis=0), np.delete(LABELS, 4))
    for refused in (lambda: kind().fit(gappy, LABELS), lambda: numbers_from(whole, gappy)):
        with pytest.raises(cps.InputError, match='missing in row 4.*nan_policy="omit"'):
            refused()
    with pytest.warns(UserWarning, match="1 of 90 rows"):
        values = numbers_from(kind(nan_policy="omit").fit(gappy, LABELS), gappy)
    assert np.isnan(values[4])
    assert_allclose(np.delete(values, 4), numbers_from(whole, np.delete(gappy, 4, axis=0)))
    with pytest.raises(cps.InputError, match="Unknown nan_policy"):
        kind(nan_policy="drop").fit(X[:, None], LABELS)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_estimators_take_outside(kind):
    model = kind().fit(X[:, None], LABELS + (X > 7) > 0)
    end, held = numbers_from(model, [[10], [12]])
    assert held == end != numbers_from(model.set_params(outside="linear"), [[12]])
    assert np.isnan(numbers_from(model.set_params(outside="nan"), [[12]]))
    with pytest.raises(cps.InputError, match="outside (the|its) domain"):
        model.set_params(outside="raise").predict([[12]])
    with pytest.raises(cps.InputError, match="Unknown outside"):
        kind(outside="clip").fit(X[:, None], LABELS)


def test_the_classifier_leaves_out_a_missing_label_and_guesses_no_class():
    labels = [None, np.nan, *np.where(LABELS, "yes", "no")[2:]]
    with pytest.warns(UserWarning, match="2 of 90 rows"):
        model = cps.ConstrainedGAMClassifier(nan_policy="omit").fit(X[:, None], labels)
    assert model.classes_.tolist() == ["no", "yes"]
    with pytest.raises(cps.InputError, match="Row 1 .* no class"):
        model.predict([[1], [np.nan]])


def test_estimators_match_columns_by_position():
    array = np.column_stack([X, Y[:, 1]])
    unnamed = cps.ConstrainedGAM().fit(array, Y[:, 0])
    assert_allclose(unnamed.predict(pd.DataFrame(array, columns=[1, 0])), unnamed.predict(array))
    named = cps.ConstrainedGAM().fit(pd.DataFrame(array, columns=["a", "b"]), Y[:, 0])
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        assert_allclose(named.predict(pd.DataFrame(array)), unnamed.predict(array))


def test_a_band_does_not_depend_on_whether_weights_are_whole():
    exposure, rows = np.random.default_rng(1).integers(100, 700, 90), X[:, None]
    expected = cps.fit_additive(rows, Y[:, 0], weights=exposure).band(rows)
    for weights in (exposure, exposure + 1e-6):
        model = cps.ConstrainedGAM().fit(rows, Y[:, 0], sample_weight=weights)
        assert_allclose(model.model_.band(rows), expected, atol=1e-5)


def test_readings_that_agree_by_chance_are_not_taken_for_copies():
    rows = np.repeat(np.arange(6.0), 50)[:, None]
    ratings = np.round(rows[:, 0] / 2 + np.random.default_rng(0).normal(size=300))
    band = cps.ConstrainedGAM().fit(rows, ratings).model_.band(rows)
    assert_allclose(band, cps.fit_additive(rows, ratings).band(rows), atol=1e-6)


@pytest.mark.parametrize("kind", ESTIMATORS[:2])
def test_only_a_family_that_refuses_negatives_is_tagged_positive(kind):
    families = ["gaussian", "huber", cps.Quantile(0.9), "poisson", "binomial"]
    tagged = [get_tags(kind(family=family)).target_tags.positive_only for family in families]
    assert tagged == [False, False, False, True, True]
