"""Files and pickles from each release still open. The fixtures are never written again."""

import copy
import copyreg
import json
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cpspline_nb as cps

FIXTURES = Path(__file__).parent / "fixtures"
RESULTS = json.loads((FIXTURES / "results_dc769b6.json").read_text())
X, DAYS = (
    np.linspace(0, 10, 30)[::6],
    pd.date_range("2024-01-01", periods=30, tz="Europe/Madrid")[::6],
)


def assert_prints_the_same_facts(result, released):
    """The words may change, but not the constraints, the size of the data, or a curve's numbers."""
    lines = dict(re.findall(r"(?m)^  (\w+) +(.*)$", released))
    for name in lines.keys() & {"constraints", "bounds", "domain"}:
        assert lines[name] in repr(result)
    if count := re.search(r"\d+ (points|rows)", released):
        assert count[0] in repr(result)
    if "lambda" in lines:
        lam, edf = re.match(r"(\S+) .*edf (\S+)", lines["lambda"]).groups()
        assert f"{result.lam:.4g}" == lam and result.edf == pytest.approx(float(edf), abs=0.06)
        assert lines["basis"].startswith(f"{result.segments} segments of degree {result.spline.k}")


def assert_whole(curve, name):
    at, expected = DAYS if name == "counts" else X, RESULTS[name]
    assert isinstance(curve, cps.Curve) and curve.certificate.holds and curve.plot().lines
    assert_allclose(curve(at), expected["values"], rtol=1e-12, atol=1e-12)
    assert_allclose(
        curve.band(at), expected["band"], atol=0.02 * np.diff(expected["band"], axis=0).max()
    )
    assert_prints_the_same_facts(curve, expected.get("repr", ""))


@pytest.mark.parametrize("name", [name for name in RESULTS if "repr" in RESULTS[name]])
@pytest.mark.parametrize("source", ["file", "fresh", "used"])
def test_curves_open_whole(source, name, tmp_path):
    """A used curve was pickled with its band and its edf cached."""
    pickles = pickle.loads((FIXTURES / "pickles_dc769b6.pkl").read_bytes())
    curve = (
        cps.load(FIXTURES / f"format_1_{name}_dc769b6.json")
        if source == "file"
        else pickles[source][name]
    )
    assert_whole(curve, name)
    curve.save(tmp_path / "again.json", data=True)
    assert_whole(cps.load(tmp_path / "again.json"), name)
    assert_whole(pickle.loads(pickle.dumps(curve)), name)


@pytest.mark.parametrize("name", ["median", "paper"])
def test_pickled_estimators_predict_and_fit_again(name, hump):
    model = pickle.loads((FIXTURES / "pickles_dc769b6.pkl").read_bytes())["models"][name]
    assert_whole(model.curve_, name)
    assert_allclose(model.predict(X[:, None]), RESULTS[name]["values"], atol=1e-12)
    assert eval(RESULTS[name]["params"], vars(cps)).items() <= model.get_params().items()
    assert (
        "lower=0" in repr(model) and model.fit(hump[0][:, None], hump[1] / 100).predict([[0]]) >= 0
    )


def test_a_new_pickle_names_no_module_but_the_package(hump, monkeypatch):
    for kind in cps.InfeasibleError, cps.FitWarning:  # Dask, once loaded, pickles errors its way
        monkeypatch.delitem(copyreg.dispatch_table, kind, raising=False)
    x, y = hump
    table = {"x": x, "w": np.cos(7 * x), "site": np.arange(len(x)) % 3 == 0}
    curve = cps.fit(x, y, lower=0, method="cpspline")
    surface = cps.fit_surface(x, table["w"], y, lower=0, segments=5)
    model = cps.fit_additive(table, y, terms={"x": cps.Smooth(by="site")})
    objects = [
        *(curve, cps.fit(x, y).lam, curve.smoothing, curve.history, curve.certificate),
        *(surface, surface.lam, model, model["x"], curve.check(), model.summary()),
        *(cps.Bound(0), cps.Point(1, 2), cps.Integral(1), cps.Smooth("convex"), cps.CPSpline()),
        *(cps.Quantile(0.2), cps.Tweedie(1.5), cps.InfeasibleError("why"), cps.FitWarning("why")),
        cps.ConstrainedPSpline(family=cps.Quantile(0.5)).fit(x[:, None], y),
        cps.ConstrainedGAM().fit(x[:, None], y),
        cps.ConstrainedGAMClassifier().fit(x[:, None], table["site"]),
    ]
    for each in objects:
        pickled = pickle.dumps(each)
        assert b"cpspline_nb." not in pickled, type(each)
        again = pickle.loads(pickled)
        assert type(again) is type(each) and repr(again) == repr(each)


def test_old_paths_serve_pickles_and_nothing_else():
    with pytest.raises(ImportError):
        from cpspline_nb.fitting import fit_data  # noqa: F401
    with pytest.raises(ImportError):
        from cpspline_nb.curve import load  # noqa: F401


def test_format_2_opens_whole():
    """This file has unequal knots, a penalty that varies, and uneven noise."""
    curve = cps.load(FIXTURES / "format_2_auto.json")
    assert_allclose([curve(1), curve.lam], [0.7232342328478839, 4.52268957633103])
    assert_allclose(curve.band(1), [0.69555, 0.75092], atol=1e-3)
    assert curve.verify() and "knots closer together at the low end; the noise varies" in repr(
        curve
    )


SECOND = json.loads((FIXTURES / "results_6349d2f.json").read_text())
ROWS = pd.DataFrame(SECOND.pop("X"))


def second_pickles():
    return pickle.loads((FIXTURES / "pickles_6349d2f.pkl").read_bytes())


@pytest.mark.parametrize("name", [name for name in SECOND if "repr" in SECOND[name]])
@pytest.mark.parametrize("source", ["file", "pickle"])
def test_every_kind_of_result_opens_whole(source, name, tmp_path):
    path, expected = FIXTURES / f"{name}_6349d2f.json", SECOND[name]
    first = cps.load(path) if source == "file" else second_pickles()["results"][name]
    first.save(tmp_path / "again.json", data=True)
    at = {cps.Curve: [ROWS.x], cps.Surface: [ROWS.x, ROWS.w], cps.Additive: [ROWS]}[type(first)]
    for result in (first, cps.load(tmp_path / "again.json"), pickle.loads(pickle.dumps(first))):
        assert result.certificate.holds and result.plot()
        assert_allclose(getattr(result, "predict", result)(*at), expected["values"], atol=1e-12)
        assert_prints_the_same_facts(result, expected["repr"])
        if expected["band"]:
            assert_answers(result.band(*at), expected["band"], f"{name}.band")


@pytest.mark.parametrize("name", ["spline", "gam", "classifier"])
def test_every_kind_of_estimator_predicts_and_can_be_cloned(name):
    from sklearn.base import clone

    model = second_pickles()["models"][name]
    X = ROWS[list(model.feature_names_in_)]
    values = model.predict_proba(X)[:, 1] if name == "classifier" else model.predict(X)
    assert_allclose(values, SECOND[name]["values"], atol=1e-12)
    assert repr(clone(model)) == repr(model)


def test_a_pickled_smoothing_gives_its_knots_again():
    pickles = second_pickles()
    curve = cps.fit(ROWS.x, ROWS.w, lam=pickles["smoothing"])
    assert_allclose(curve.smoothing.knots, pickles["results"]["curve"].smoothing.knots)


# Release 0.2 wrote a file and a pickle of each result, and what each of them then answered.
THIRD = zipfile.ZipFile(FIXTURES / "release_bebeeb2.zip")
ANSWERS = json.loads(THIRD.read("answers.json"))
TABLE = pd.DataFrame(ANSWERS["table"]).assign(
    day=lambda rows: pd.to_datetime(rows.day, utc=True).dt.tz_convert("Europe/Madrid"),
    grade=lambda rows: pd.Categorical(rows.grade, ["low", "mid", "high"], ordered=True),
)
NEW = TABLE[2::9]


def third_pickle(name):
    return pickle.loads(THIRD.read(f"{name}.pkl"))


def answers_of(result, columns):
    """What a result says of itself. A term that is a dict answers level by level."""
    if isinstance(result, dict):
        return {str(level): answers_of(each, columns) for level, each in result.items()}
    if isinstance(result, float):
        return {"values": result}
    found = {"verify": result.verify(), "holds": result.certificate.holds}
    if isinstance(result, cps.Additive):
        return found | {
            "values": result.predict(NEW),
            "band": result.band(NEW),
            "prediction": band_or_none(result, [NEW], "prediction"),
            "edf": list(result.edf.values()),
            "objective": result.objective,
            "intercept": result.intercept,
            "reach": result.reach,
            "kinds": str(result.terms),
            "effects": list(result.effects(NEW).values()),
            "terms": {
                str(key): answers_of(result[key], key if isinstance(key, tuple) else [key])
                for key in result
            },
        }
    at = [NEW[name].dropna() for name in columns]
    found |= {
        "values": result(*at),
        "slopes": result(*at, nu=1 if len(at) == 1 else (1, 0)),
        "band": band_or_none(result, at, "pointwise"),
        "edf": result.edf,
        "coef": result.coef,
        "lam": np.array(result.lam, float),
        "segments": result.segments,
        "domain": str(result.domain),
    }
    if isinstance(result, cps.Curve):
        found |= {"correlation": result.correlation, "iterations": len(result.history)}
        found |= {"turning_point": result.turning_point}
    return found


def band_or_none(result, at, kind):
    try:
        return result.band(*at, kind=kind)
    except cps.InputError:
        return None


def band_tolerance(name):
    """How far a band may be from the released one, as a share of its width."""
    if ".terms." in name:  # from the joint posterior, and no longer from a curve that imitates it
        return 0.25
    # The ends of a period are now joined exactly, and no longer by averaging 200 random draws.
    return 0.15 if name.startswith("periodic") else 0.02


def assert_answers(found, expected, name=""):
    if isinstance(expected, dict):
        for key, each in expected.items():
            assert_answers(found[key], each, f"{name}.{key}")
    elif isinstance(expected, str | bool | None):
        assert found == expected, name
    elif name.endswith(("band", "prediction")):
        width = np.nanmax(np.diff(expected, axis=0))
        assert_allclose(found, expected, atol=band_tolerance(name) * width + 1e-9, err_msg=name)
    elif name in ("periodic_knots.coef", "additive_knots.terms.hour.coef"):
        # Unequal knots now wrap round a period, which changes the B-splines at its two ends.
        assert_allclose(found[2:-2], expected[2:-2], rtol=1e-9, atol=1e-10)
    elif name == "term_hour.edf":  # the release did not take off the three joins
        assert found == pytest.approx(expected - 3, rel=1e-3)
    else:
        rtol = 1e-3 if name.endswith("edf") else 1e-9
        assert_allclose(found, expected, rtol=rtol, atol=1e-10, err_msg=name)


def points_drawn(result):
    """How many data points the first panel of its plot shows."""
    ax = np.ravel(result.plot())[0]
    dots = [len(line.get_xdata()) for line in ax.lines if line.get_linestyle() == "None"]
    return max([0, *dots, *(len(each.get_offsets()) for each in ax.collections)])


@pytest.mark.parametrize("name", ANSWERS["results"])
@pytest.mark.parametrize("source", ["file", "pickle"])
def test_results_of_release_0_2_open_whole(source, name, tmp_path):
    expected = ANSWERS["results"][name]
    if source == "file":
        result = cps.load(THIRD.extract(f"{name}.json", tmp_path))
    else:
        result = third_pickle(name)
    result.save(tmp_path / "again.json", data=True)
    again = cps.load(tmp_path / "again.json") if source == "file" else copy.deepcopy(result)
    for each in (result, again):
        assert_answers(answers_of(each, expected["columns"]), expected["answers"], name)
    assert points_drawn(again) == expected["points"]
    if expected["findings"] is not None:
        assert list(again.check().findings) == expected["findings"]


def test_the_band_of_an_old_linear_term_comes_from_the_saved_covariance():
    saved = json.loads(THIRD.read("additive.json"))["additive model"]
    sizes = [len(term["coefficients"]) for term in saved["terms"]]
    covariance = np.zeros((1 + sum(sizes),) * 2)
    covariance[np.tril_indices_from(covariance)] = saved["covariance"]
    term = third_pickle("additive")["v"]
    assert saved["terms"][1]["margins"][0]["name"] == "v" and sizes[1] == 2
    # At each end of its domain the term is one coefficient, and its band includes the intercept.
    ends = 1 + sizes[0] + np.arange(2)
    variances = covariance[ends, ends] + 2 * covariance[ends, 0] + covariance[0, 0]
    spare = saved["count"] - 1 - sum(sum(each["edf"]) for each in saved["terms"])
    low, high = term.band(term.domain)
    expected = 2 * stats.t.ppf(0.975, spare) * saved["scale"] * np.sqrt(variances)
    assert_allclose(high - low, expected, rtol=0.03)


@pytest.mark.parametrize("name", ["auto", "surface", "additive"])
def test_files_of_release_0_2_without_rows_open(name, tmp_path):
    expected = ANSWERS["results"][name]
    result = cps.load(THIRD.extract(f"{name}_no_rows.json", tmp_path))
    assert_answers(answers_of(result, expected["columns"]), expected["answers"])


@pytest.mark.parametrize("name", ANSWERS["estimators"])
def test_estimators_of_release_0_2_predict_and_fit_again(name):
    from sklearn.base import clone

    model, expected = third_pickle(name), ANSWERS["estimators"][name]
    columns = list(model.feature_names_in_)
    predict = getattr(model, "predict_proba", model.predict)
    assert_answers(predict(NEW[columns]), expected["values"])
    result = model.curve_ if hasattr(model, "curve_") else model.model_
    assert_answers(answers_of(result, columns), expected["answers"])
    assert model.outside == "hold"  # which was the default
    assert repr(clone(model).set_params(outside=None)) == expected["repr"]
    assert len(model.fit(TABLE[columns], TABLE[expected["y"]]).predict(NEW[columns])) == len(NEW)


@pytest.mark.parametrize("name", ["auto", "skewed", "periodic_knots", "dated"])
def test_a_smoothing_and_a_lam_of_release_0_2_give_the_curve_again(name):
    expected = ANSWERS["smoothings"][name]
    x, y = TABLE[expected["x"]], TABLE[expected["y"]]
    smoothing, lam = third_pickle(f"{name}_smoothing"), third_pickle(f"{name}_lam")
    released, answers = third_pickle(name), ANSWERS["results"][name]["answers"]
    assert_allclose(
        smoothing.matrix @ released.coef, np.dot(expected["matrix"], answers["coef"]), atol=1e-9
    )
    assert lam == expected["lam"]
    for options in ({"lam": smoothing}, {"lam": lam, "segments": expected["segments"]}):
        curve = cps.fit(x, y, **options, **expected["options"])
        assert curve.objective == pytest.approx(released.objective, rel=1e-6)
        # Where a bound binds, objectives that agree so closely leave the values this much room.
        room = 1e-4 if expected["options"].keys() & {"lower", "upper"} else 1e-6
        assert_allclose(curve(NEW[expected["x"]]), expected["values"], atol=room)


def test_the_lams_of_a_surface_of_release_0_2_give_it_again():
    expected = ANSWERS["results"]["surface_skewed"]["answers"]
    lam, segments = third_pickle("surface_lam"), tuple(expected["segments"])
    surface = cps.fit_surface(TABLE.dose, TABLE.w, TABLE.response, lam=lam, segments=segments)
    assert_allclose(lam, expected["lam"])
    assert_allclose(surface(NEW.dose, NEW.w), expected["values"], atol=1e-5)


def test_a_history_and_certificates_of_release_0_2():
    history, expected = third_pickle("history"), ANSWERS["history"]
    assert len(history) == len(expected) > 1
    for iteration, fields in zip(history, expected, strict=True):
        assert_answers({name: getattr(iteration, name) for name in fields}, fields)
    for name, fields in ANSWERS["certificates"].items():
        certificate = third_pickle(f"{name}_certificate")
        assert isinstance(certificate, cps.Certificate)
        assert {name: str(getattr(certificate, name)) for name in fields} == fields


def test_statements_of_release_0_2():
    assert third_pickle("statements") == [
        eval(code, vars(cps) | {"Smooth": cps.Smooth}) for code in ANSWERS["statements"]
    ]


def test_a_set_of_quantiles_and_many_series_of_release_0_2():
    for name, expected in ANSWERS["sets"].items():
        assert_answers(answers_of(third_pickle(name), ["x"]), expected)
