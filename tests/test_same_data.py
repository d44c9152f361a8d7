"""Every entry point reads the same data alike, in any container, type, row order and unit."""

import datetime as dt
import os
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal

import cpspline_nb as cps

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse", "ignore:.*have a missing value")


def with_none(values):
    return [None if np.isnan(value) else int(value) for value in values]


def arrow_dictionary(values):
    return pa.array(with_none(values)).dictionary_encode()


# Each holds small whole numbers, of which some may be missing, in its own way.
NUMBERS = {
    "list": with_none,
    "tuple": tuple,
    "decimals": lambda v: [None if item is None else Decimal(item) for item in with_none(v)],
    "objects": lambda v: np.array(with_none(v), object),
    "float16": lambda v: v.astype(np.float16),
    "big-endian": lambda v: v.astype(">f4"),
    "strided": lambda v: np.repeat(v, 2)[::2],
    "masked": lambda v: np.ma.array(np.nan_to_num(v, nan=99).astype(np.uint8), mask=np.isnan(v)),
    "pandas": lambda v: pd.Series(v, index=np.arange(len(v)) + 7),
    "pandas index": pd.Index,
    "pandas nullable": lambda v: pd.array(with_none(v), "UInt8"),
    "pandas arrow": lambda v: pd.Series(with_none(v), dtype="int16[pyarrow]"),
    "polars": lambda v: pl.Series(with_none(v), dtype=pl.UInt8),
    "arrow": lambda v: pa.array(with_none(v), pa.int8()),
    "arrow chunks": lambda v: pa.chunked_array([with_none(v[:9]), with_none(v[9:])], pa.int32()),
}
# An additive model takes these as factors, and everything else as the numbers that they hold.
CATEGORIES = {
    "pandas categories": lambda v: pd.Series(pd.Categorical(with_none(v))),
    "arrow dictionary": arrow_dictionary,
    "arrow dictionary chunks": lambda v: pa.chunked_array([arrow_dictionary(v)]),
    "pandas arrow dictionary": lambda v: pd.Series(
        pd.arrays.ArrowExtensionArray(arrow_dictionary(v))
    ),
}
HOLDERS = NUMBERS | CATEGORIES


def after(start, x, unit):
    return np.datetime64(start, unit) + x.astype("timedelta64[D]")


# Each is x in another unit or from another origin, which must not change the fitted values.
UNITS = {
    "tiny": lambda x: x * 2.0**-40,
    "huge and shifted": lambda x: x * 2.0**40 + 2.0**46,
    "numpy dates": lambda x: after("2024-03-10", x, "D"),
    "old dates": lambda x: after("1985-03-10T00:00:00.000000123", x, "ns"),
    "far zoned dates": lambda x: (
        pd.Series(after("2262-04-01", x, "s")).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    ),
    "polars zoned": lambda x: pl.Series(after("2024-03-10", x, "ms")).dt.replace_time_zone("UTC"),
    "arrow dates": lambda x: pa.array(after("2024-03-10", x, "us")),
    "python dates": lambda x: after("2024-03-10", x, "D").tolist(),
    "nanoseconds": lambda x: pd.to_timedelta(x * 37 + 5, unit="ns"),
    "python durations": lambda x: x.astype("timedelta64[h]").tolist(),
}
FRAMES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "arrow": pa.table,
    "record batch": pa.record_batch,
}
SMOOTH = {"x": cps.Smooth(segments=5, lam=1)}


def sample(seed, gaps=True):
    """The columns x, w, y and weights, of whole numbers. With `gaps`, each misses a value."""
    rng = np.random.default_rng(seed)
    x, w = np.arange(30.0), rng.permutation(30) % 7.0
    y = np.round(20 + 10 * np.sin(x / 5) + w + rng.normal(0, 2, 30))
    columns = np.array([x, w, y, rng.integers(1, 4, 30)])
    if gaps:
        columns[np.arange(4), rng.choice(np.arange(2, 28), 4, replace=False)] = np.nan
    return columns


def with_estimator(kind, method="predict", **options):
    def run(x, w, y, weights):
        X = pd.DataFrame({"x": pd.Series(x).reset_index(drop=True)}) if is_pandas(x) else None
        X = X if X is not None else as_matrix(x)
        model = kind(nan_policy="omit", **options).fit(X, y, sample_weight=weights)
        return getattr(model, method)(X)

    return run


def is_pandas(column):
    return type(column).__module__.startswith("pandas")


def as_matrix(column):
    """One column as a table, in the library that holds it."""
    if isinstance(column, pl.Series):
        return column.to_frame("x")
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return pa.table({"x": column})
    return column[:, None] if isinstance(column, np.ndarray) else [[item] for item in column]


FIXED = {"segments": 6, "lam": 1}
# Each gives its fitted values at the rows that it was given.
ENTRY_POINTS = {
    "fit": lambda x, w, y, weights: cps.fit(x, y, weights=weights, lower=15, **FIXED)(x),
    "fit with noise": lambda x, w, y, weights: cps.fit(x, y, noise=weights, **FIXED)(x),
    "fit_many": lambda x, w, y, weights: cps.fit_many(x, {"a": y}, weights=weights, **FIXED)["a"](
        x
    ),
    "fit_quantiles": lambda x, w, y, weights: cps.fit_quantiles(
        x, y, [0.4], weights=weights, **FIXED
    )[0.4](x),
    "interpolate": lambda x, w, y, weights: cps.interpolate(x, y)(x),
    "fit_surface": lambda x, w, y, weights: cps.fit_surface(
        x, w, y, weights=weights, segments=3, lam=1
    )(x, w),
    "fit_additive": lambda x, w, y, weights: cps.fit_additive(
        {"x": x, "w": w}, y, weights=weights, terms=SMOOTH | {"w": "linear"}
    ).predict({"x": x, "w": w}),
    "ConstrainedPSpline": with_estimator(cps.ConstrainedPSpline, **FIXED),
    "ConstrainedGAM": lambda x, w, y, weights: with_estimator(
        cps.ConstrainedGAM, terms=first_term(x)
    )(x, w, y, weights),
    "ConstrainedGAMClassifier": lambda x, w, y, weights: with_estimator(
        cps.ConstrainedGAMClassifier, "decision_function", terms=first_term(x)
    )(x, w, y, weights),
}


def first_term(x):
    """SMOOTH, under the name that an estimator's one column will have."""
    return {0: SMOOTH["x"]} if isinstance(x, list | tuple | np.ndarray) else SMOOTH


def sample_for(entry, seed, gaps=True):
    columns = sample(seed, gaps)
    if entry.endswith("Classifier"):
        columns[2] %= 2
    return columns


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_every_container_in_any_row_order(entry):
    run, columns = ENTRY_POINTS[entry], sample_for(entry, 0)
    expected, rng = run(*columns), np.random.default_rng(1)
    assert np.isfinite(expected).sum() >= 28
    # Every holder takes a turn at every column, beside other holders.
    for names in zip(*(rng.permutation(list(HOLDERS)) for _ in columns), strict=True):
        order = rng.permutation(30)
        held = [HOLDERS[name](column[order]) for name, column in zip(names, columns, strict=True)]
        assert_allclose(run(*held), expected[order], atol=1e-3, err_msg=str(names))


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_every_unit_of_x(entry):
    run, (x, *others) = ENTRY_POINTS[entry], sample_for(entry, 2, gaps=False)
    expected = run(x, *others)
    for name, convert in UNITS.items():
        assert_allclose(run(convert(x), *others), expected, atol=1e-3, err_msg=name)


@pytest.mark.parametrize("entry", ENTRY_POINTS)
@pytest.mark.parametrize("column", [0, 2])
def test_text_among_numbers_is_refused_in_any_row(entry, column):
    if entry.endswith("Classifier") and column == 2:
        return  # its y holds labels
    for row in (0, 29):
        columns = sample_for(entry, 3, gaps=False).tolist()
        columns[column][row] = "n/a"
        with pytest.raises(cps.InputError, match="'n/a'"):
            ENTRY_POINTS[entry](*columns)


def test_totals_and_the_explorer_take_every_container():
    x, _, y, _ = sample(0)
    edges, middles = np.arange(31.0), np.arange(30) + 0.5
    density, curve = cps.interpolate_totals(edges, y), cps.fit(x, y, **FIXED)
    for hold in HOLDERS.values():
        assert_array_equal(cps.interpolate_totals(hold(edges), hold(y))(middles), density(middles))
    widget = cps.explore(arrow_dictionary(x), NUMBERS["masked"](y), **FIXED)
    assert_allclose(widget.curve.coef, curve.coef)


@pytest.mark.parametrize("frame", FRAMES)
def test_every_frame(frame):
    (x, w, y, _), make = sample(4, gaps=False), FRAMES[frame]
    one, two, array = make({"x": x}), make({"x": x, "w": w}), np.column_stack([x, w])
    expected = cps.fit_additive(array, y).predict(array)
    assert_allclose(cps.fit_additive(two, make({"y": y})).predict(two), expected)
    assert_allclose(cps.ConstrainedGAM().fit(two, y).predict(two), expected, atol=1e-5)
    assert_allclose(cps.ConstrainedPSpline().fit(one, y).predict(one), cps.fit(x, y)(x))
    assert_allclose(cps.fit_many(one, make({"y": y}))["y"](x), cps.fit(x, y)(x))


@pytest.mark.parametrize("holder", CATEGORIES)
def test_a_missing_category_is_no_level(holder):
    _, w, y, _ = sample(5)
    expected = cps.fit_additive({"w": w}, y, terms={"w": "factor"})["w"]
    assert cps.fit_additive({"w": CATEGORIES[holder](w)}, y)["w"] == pytest.approx(expected)


@pytest.mark.parametrize("column", [["n/a", *np.arange(29) / 6], [f"{i},5" for i in range(30)]])
def test_numbers_as_text_are_no_factor_unless_asked(column):
    y = sample(6, gaps=False)[2]
    for values in (column, column[::-1], pd.Series(column), np.array(column)):
        with pytest.raises(cps.InputError, match="numbers (as|with) text.*factor"):
            cps.fit_additive({"x": values}, y)
    assert cps.fit_additive({"x": column}, y, terms={"x": "factor"}).terms == {"x": "factor"}
    assert cps.fit_additive({"x": list("123") * 10}, y).terms == {"x": "factor"}


@pytest.mark.parametrize("indexing", ["xy", "ij"])
@pytest.mark.parametrize("count", [5, 7])
def test_a_sparse_mesh(indexing, count):
    X, Y = np.meshgrid(np.arange(5.0), np.arange(count) / 2, indexing=indexing, sparse=True)
    assert_allclose(cps.fit_surface(X, Y, 100 * X + Y)(3, 1), 301, atol=1e-4)


def test_far_dates_and_a_sentinel():
    years = np.arange("2250", "2310", dtype="datetime64[Y]").astype("datetime64[s]")
    years[-1] = np.datetime64("9999-12-31T23")
    zoned = pd.Series(years).dt.tz_localize("UTC")
    curve = cps.fit(zoned, np.arange(60.0), lam=1, segments=5)
    assert curve.domain == (years[0], years[-1]) and "9999-12-31" in repr(curve)
    west = dt.timezone(dt.timedelta(hours=-5))
    last_days = [dt.datetime(9999, 12, day, 23, tzinfo=west) for day in (29, 30, 31)]
    assert_allclose(cps.fit(last_days, [0, 1, 2])(last_days), [0, 1, 2], atol=1e-6)


@pytest.mark.skipif(os.name != "posix", reason="TZ sets the local zone only on POSIX")
def test_the_local_zone_keeps_its_summer_time():
    code = """if True:
        import pandas as pd, cpspline_nb as cps
        from dateutil import tz
        hours = pd.date_range("2024-07-01", periods=24, freq="h", tz=tz.tzlocal())
        for x in (hours, list(hours.to_pydatetime())):
            print(round(float(cps.fit(x, range(24))("2024-07-01 06:00")), 3))"""
    madrid = os.environ | {"TZ": "Europe/Madrid"}
    run = subprocess.run([sys.executable, "-c", code], env=madrid, capture_output=True, text=True)
    assert run.stdout.split() == ["6.0", "6.0"], run.stderr


def test_a_changing_zone_with_no_name_gives_a_warning():
    days = [dt.datetime(2024, 7, day, tzinfo=tz.tzstr("CET-1CEST")) for day in (1, 2, 3)]
    with pytest.warns(UserWarning, match="has no name"):
        cps.fit(days, [0, 1, 2])


@pytest.mark.parametrize("seconds", [1e-5, 10, 1e7])
@pytest.mark.parametrize("start", [pd.Timedelta(0), pd.Timestamp(0), pd.Timestamp("1985-06-01")])
def test_the_ends_of_a_domain_of_times_are_inside_it(start, seconds):
    values = np.sort(np.random.default_rng(0).uniform(size=30))
    x, y = start + pd.to_timedelta(values * seconds, unit="s"), np.sin(3 * values)
    if start == pd.Timestamp("1985-06-01") and seconds < 1:
        x = start + pd.to_timedelta(values, unit="s")  # a float cannot hold such dates any closer
    curve = cps.fit(x, y, **FIXED)
    assert_allclose(curve(list(curve.domain)), curve(x[[0, -1]]), atol=1e-6)
    assert cps.fit_additive({"x": x}, y, terms=SMOOTH).plot() and curve.plot(band=True)


FRAME = pd.DataFrame(dict(zip(["x", "w", "y", "noise"], sample(7, gaps=False), strict=True)))
BACKWARDS = FRAME[::-1]
TABLE = pd.DataFrame(np.arange(20.0).reshape(4, 5), index=[2, 4, 6, 8], columns=[1, 3, 5, 7, 9])
REORDERED = {
    "noise.reindex(x.index)": lambda: cps.fit(FRAME.x, FRAME.y, noise=BACKWARDS.noise),
    "noise.reindex(weights.index)": lambda: cps.fit(
        range(30), range(30), weights=FRAME.w, noise=BACKWARDS.noise
    ),
    "y.reindex(x.index)": lambda: cps.ConstrainedPSpline().fit(FRAME[["x"]], BACKWARDS.y),
    "y.reindex(X['x'].index)": lambda: cps.ConstrainedGAM().fit(FRAME[["x"]], BACKWARDS.y),
    "y.reindex(X['w'].index)": lambda: cps.ConstrainedGAMClassifier().fit(
        FRAME[["w"]], BACKWARDS.y > 22
    ),
    "sample_weight.reindex(X['x'].index)": lambda: cps.ConstrainedGAM().fit(
        FRAME[["x"]], FRAME.y, BACKWARDS.noise
    ),
    "X['w'].reindex(X['x'].index)": lambda: cps.fit_additive(
        {"x": FRAME.x, "w": BACKWARDS.w}, FRAME.y
    ),
    "z.reindex(x.index)": lambda: cps.fit_surface(
        pd.Series(range(4), TABLE.index), range(5), TABLE[::-1]
    ),
    "z.reindex(x)": lambda: cps.fit_surface(TABLE.index, TABLE.columns, TABLE[::-1]),
    "z.reindex(columns=y)": lambda: cps.fit_surface([2, 4, 6, 8], [9, 7, 5, 3, 1], TABLE),
    "weights.reindex(z.index)": lambda: cps.fit_surface(
        range(4), range(5), TABLE, weights=TABLE[::-1] + 1
    ),
}


@pytest.mark.parametrize("advice", REORDERED)
def test_a_reordered_index_gives_one_warning(advice):
    with pytest.warns(UserWarning, match="another order") as caught:
        REORDERED[advice]()
    assert [advice in str(item.message) for item in caught].count(True) == 1


def test_tables_in_order_give_no_warning(recwarn):
    cps.fit_surface(TABLE.index[::-1], TABLE.columns, TABLE[::-1], weights=TABLE[::-1] + 1)
    cps.fit_surface([3, 2, 1, 0], range(5), pd.DataFrame(TABLE.to_numpy()))
    assert not recwarn


@pytest.mark.parametrize(
    "y, weights, words",
    [
        ([1, 2], None, "has 4 values and y has 2. Pass one of each"),
        ([1, None, 3, 4], None, r"y is missing in row 1 \(NaN or null\)"),
        ([1, np.inf, 3, 4], None, "y is inf in row 1"),
        (pd.date_range("2024", periods=4), None, "y holds dates"),
        ([1, 2, 3, 4], [1, -1, 1, 1], "weights is negative in row 1"),
        ([1, 2, 3, 4], [0, 0, 0, 0], "Every weight is zero"),
    ],
)
def test_every_model_refuses_in_the_same_words(y, weights, words):
    x, options = [0, 1, 0, 1], {"weights": weights, "nan_policy": "raise"}
    with pytest.raises(cps.InputError, match=words):
        cps.fit(x, y, **options)
    with pytest.raises(cps.InputError, match=words):
        cps.fit_additive({"x": x}, y, **options)
    with pytest.raises(cps.InputError, match=words.replace("y h", "z h").replace("y is", "z is")):
        cps.fit_surface(x, [0, 0, 1, 1], y, **options)
