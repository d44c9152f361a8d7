"""The same data give the same curve however they are held, and bad input is refused with
its cause.
"""

import datetime as dt
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal

import cpspline_nb as cps

HOLDERS = {
    "list": lambda values: values.astype(int).tolist(),
    "tuple": tuple,
    "uint8": lambda values: values.astype(np.uint8),
    "uint64": lambda values: values.astype(np.uint64),
    "float32": lambda values: values.astype(np.float32),
    "objects": lambda values: values.astype(object),
    "column": lambda values: values[:, None],
    "masked": np.ma.array,
    "pandas": lambda values: pd.Series(values, index=np.arange(len(values))[::-1]),
    "pandas index": pd.Index,
    "pandas frame": pd.DataFrame,
    "pandas nullable": lambda values: pd.Series(values).astype("UInt16"),
    "pandas arrow": lambda values: pd.Series(values, dtype="double[pyarrow]"),
    "pandas array": lambda values: pd.array(values, dtype="Int64"),
    "arrow": pa.array,
    "arrow table": lambda values: pa.table({"a": values}),
    "polars": lambda values: pl.Series(values).cast(pl.UInt8),
    "polars frame": lambda values: pl.DataFrame({"a": values}),
}
DAYS = pd.date_range("2024-03-10", periods=40)
TIMES = {
    "dates": list(DAYS.date),
    "datetimes": list(DAYS.to_pydatetime()),
    "numpy days": DAYS.to_numpy().astype("datetime64[D]"),
    "numpy nanoseconds": DAYS.to_numpy().astype("datetime64[ns]"),
    "pandas": pd.Series(DAYS),
    "pandas zoned": pd.Series(DAYS.tz_localize("UTC").tz_convert("Europe/Madrid")),
    "pandas periods": pd.Series(DAYS.to_period("D")),
    "fixed offset": list(DAYS.tz_localize(dt.timezone(dt.timedelta(hours=-3))).to_pydatetime()),
    "polars dates": pl.Series(list(DAYS.date)),
    "polars zoned": pl.Series(DAYS.to_numpy()).dt.replace_time_zone("Asia/Tokyo"),
    "durations": [dt.timedelta(days=day) for day in range(40)],
    "pandas durations": pd.Series(DAYS - DAYS[0]),
    "polars durations": pl.Series((DAYS - DAYS[0]).to_numpy()),
    "unix seconds": 1_710_000_000 + 86_400 * np.arange(40),
    "unix nanoseconds": (1_710_000_000 + 86_400 * np.arange(40)) * 10**9,
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_holders(holder, hump):
    (x, y), hold = hump, HOLDERS[holder]
    curve = cps.fit(hold(x), hold(y), weights=hold(1 + x % 2), lower=0)
    assert_array_equal(curve.coef, cps.fit(x, y, weights=1 + x % 2, lower=0).coef)


@pytest.mark.parametrize("kind", TIMES)
def test_times(kind, hump, tmp_path):
    (x, y), times = hump, TIMES[kind]
    curve, plain = cps.fit(times, y, lower=0), cps.fit(x, y, lower=0)
    curve.save(tmp_path / "curve.json")
    assert_allclose(cps.load(tmp_path / "curve.json")(times), plain(x), atol=1e-3)
    if not kind.startswith("unix"):
        assert_allclose(curve(times, nu=1), plain(x, nu=1), atol=1e-3)
    ax = curve.plot(band=True)
    ax.figure.canvas.draw()
    shows_dates = any("Apr" in label.get_text() for label in ax.get_xticklabels())
    assert shows_dates == ("unix" not in kind and "durations" not in kind)


def test_constraints_take_dates(hump):
    pinned = [cps.Point(dt.date(2024, 3, 12), 7), cps.Integral(30, on=(DAYS[30], "2024-04-14"))]
    curve = cps.fit(
        DAYS, hump[1], constraints=pinned, domain=("2024-03-01", np.datetime64("2024-05-01"))
    )
    assert_allclose([curve("2024-03-12"), curve.integrate(DAYS[30], "2024-04-14")], [7, 30])
    assert_allclose(curve.spline((dt.date(2024, 3, 12) - dt.date(1970, 1, 1)).days), 7)
    assert curve.domain[1] == np.datetime64("2024-05-01")


TOKYO = pd.date_range("2024-01-01", periods=72, freq="h", tz="Asia/Tokyo")
ZONED = {
    "pandas": pd.Series(TOKYO),
    "pandas arrow": pd.Series(pd.arrays.ArrowExtensionArray(pa.array(TOKYO))),
    "datetimes": list(TOKYO.to_pydatetime()),
    "polars": pl.from_arrow(pa.array(TOKYO)),
    "arrow": pa.array(TOKYO),
}
SIX = pd.Timestamp("2024-01-02 06:00")
UTC = TOKYO.tz_convert(None).to_numpy()


@pytest.mark.parametrize("holder", ZONED)
def test_a_time_with_no_zone_is_in_the_zone_of_the_data(holder, tmp_path):
    cps.fit(ZONED[holder], np.arange(72.0)).save(tmp_path / "hours.json")
    hours = cps.load(tmp_path / "hours.json")
    naive = [str(SIX), SIX, SIX.to_pydatetime(), pd.Series([SIX]), np.array([str(SIX)])]
    for six in [*naive, pl.Series([SIX.to_pydatetime()]), "2024-01-01T21:00Z", TOKYO[30:31]]:
        assert_allclose(hours(six), 30)
    assert_allclose(hours([dt.date(2024, 1, 2), None, TOKYO[5]]), [24, np.nan, 5])
    # A bare datetime64 is UTC, as a zoned column's values and a curve's own dates are.
    assert hours.domain == (UTC[0], UTC[-1])
    for every_hour in (UTC, list(UTC), np.arange(*hours.domain, np.timedelta64(1, "h"))):
        assert_allclose(hours(every_hour[:70]), np.arange(70), atol=1e-6)
    assert_allclose(hours([UTC[5], SIX]), [5, 30])
    assert_allclose(hours(hours.smoothing.knots[[0, -1]]), [0, 71], atol=1e-6)


def test_constraints_are_in_the_zone_of_the_data():
    def fit(suffix):
        six, noon = f"2024-01-02 06:00{suffix}", f"2024-01-02 12:00{suffix}"
        constraints = [cps.Point(six, 20), cps.Bound(upper=25, on=(six, noon))]
        domain = f"2024-01-01 00:00{suffix}", f"2024-01-05 00:00{suffix}"
        return cps.fit(TOKYO, np.arange(72.0), constraints=constraints, domain=domain, lam=1)

    assert_array_equal(fit("").coef, fit("+09:00").coef)
    assert_allclose(fit("")(TOKYO[30]), 20)


@pytest.mark.parametrize(
    "zone",
    [zoneinfo.ZoneInfo("Europe/Madrid"), tz.gettz("Europe/Madrid")],
    ids=["zoneinfo", "dateutil"],
)
def test_a_time_that_the_clocks_repeat_or_skip_is_refused(zone):
    days = [dt.datetime(2024, 1, 1, tzinfo=zone) + dt.timedelta(days=day) for day in range(366)]
    curve = cps.fit(days, np.arange(366.0))
    assert curve("2024-07-01") == curve("2024-07-01T00:00+02:00")
    assert curve("2024-10-27T02:30+02:00") < curve("2024-10-27T02:30+01:00")
    with pytest.raises(cps.InputError, match=r"happens twice.*02:30:00\+02:00"):
        curve("2024-10-27 02:30")
    with pytest.raises(cps.InputError, match="does not exist"):
        cps.fit(days, np.arange(366.0), constraints=[cps.Point("2024-03-31 02:30", 90)])


def test_labels_in_another_order_give_a_warning(hump, recwarn):
    frame = pd.DataFrame({"x": hump[0], "y": hump[1], "w": 1 + hump[0]}).rename_axis("sample")
    cps.fit(frame.x, frame.y.set_axis(frame.index + 7), weights=frame.w)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"index \('sample'\) of y.*y.reindex\(x.index\)"):
        cps.fit(frame[["x"]], frame.y[::-1])
    with pytest.warns(UserWarning, match="of weights holds the labels of y"):
        cps.fit(hump[0], frame.y, weights=frame.w[::-1])
    with pytest.warns(UserWarning, match="another order.*Likewise 1 more"):
        cps.fit_many(frame.x, frame[["y", "w"]][::-1])


@pytest.mark.parametrize(
    "data, asked", [(np.float32, float), (float, np.float32), (np.float16, float)]
)
def test_the_ends_of_the_domain_in_another_precision(data, asked):
    for x in (np.linspace(0.1, 0.7, 13), np.linspace(-1 / 3, 0.3, 13)):
        curve = cps.fit(x.astype(data), x)
        assert_allclose(curve(x.astype(asked)), x, atol=1e-3)
        assert curve.integrate(asked(x[0]), asked(x[-1])) and curve.band(asked(x[0]))
        with pytest.raises(cps.InputError, match="outside the domain"):
            curve(x[0] - 1e-3)


@pytest.mark.parametrize("lam", ["reml", "gcv", "lcurve"])
@pytest.mark.parametrize(
    "x_unit, y_unit, offset", [(1e-12, 1e12, 0), (1e12, 1e-12, 0), (-3, 7, 1e4)]
)
def test_order_ties_and_units(x_unit, y_unit, offset, lam, hump):
    x, y = np.tile(hump[0], 2), np.r_[hump[1], hump[1] + np.cos(hump[0])]
    rows = np.random.default_rng(0).permutation(80)
    curve = cps.fit(x[rows] * x_unit, y[rows] * y_unit + offset, lower=offset, lam=lam)
    assert_allclose(
        (curve(x * x_unit) - offset) / y_unit, cps.fit(x, y, lower=0, lam=lam)(x), atol=1e-3
    )


@pytest.mark.parametrize(
    "hold",
    [
        np.asarray,
        np.ma.masked_invalid,
        lambda v: pd.Series(v).astype("Int64"),
        lambda v: pd.array(v, dtype="Int64"),
        lambda v: pd.array(v, dtype="Float32"),
        lambda v: pa.array(v, from_pandas=True),
        lambda v: pl.Series(v, nan_to_null=True),
    ],
)
def test_missing_values_give_one_warning_and_are_counted(hold, hump):
    x, y = hump[0].copy(), hump[1].copy()
    x[3], y[[3, 20]] = np.nan, np.nan
    with pytest.warns(UserWarning, match="2 of 40 rows") as caught:
        curve = cps.fit(hold(x), hold(y), lower=0)
    assert (
        len(caught) == 1
        and caught[0].filename == __file__
        and "2 with a missing value" in repr(curve)
    )
    assert_array_equal(
        curve.coef, cps.fit(np.delete(x, [3, 20]), np.delete(y, [3, 20]), lower=0).coef
    )


def test_a_zero_weight_removes_its_row(hump):
    (x, y), kept = hump, hump[0] != 9
    curve = cps.fit(x, np.where(kept, y, 1e30), weights=kept, lower=0)
    assert_array_equal(curve.coef, cps.fit(x[kept], y[kept], lower=0).coef)


@pytest.mark.parametrize("family", ["gaussian", "poisson", cps.Quantile(0.5)])
def test_inputs_are_neither_modified_nor_kept(family, hump):
    x, y, weights = (np.array(column[::-1]) for column in (*hump, 1 + hump[0]))
    curve = cps.fit(x, y, weights=weights, lower=0, family=family)
    assert_array_equal([x[::-1], y[::-1], weights[::-1]], [*hump, 1 + hump[0]])
    x[:], y[:] = 0, 0
    assert_array_equal(curve.plot().lines[0].get_ydata(), hump[1][::-1])


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"y": [1, 2, 3]}, "x has 4 values and y has 3"),
        ({"x": [1, 1, 1, 1]}, "Only 1 distinct x"),
        ({"x": [], "y": []}, "at least 2 distinct x"),
        ({"weights": [0, 0, 0, 0]}, "Every weight is zero"),
        ({"y": ["1", "2", "3", "4"]}, "'1'.*Convert text"),
        ({"x": pd.Series(["2024-01-01"] * 4)}, "'2024-01-01'.*to_datetime"),
        ({"y": [1, 2j, 3, 4]}, "2j.*real part"),
        ({"y": [1, -np.inf, 3, 4]}, "-inf in row 1"),
        ({"y": [1, None, 3, 4], "nan_policy": "raise"}, "missing in row 1"),
        ({"x": np.ones((4, 2))}, r"\(4, 2\).*one column"),
        ({"y": pd.DataFrame(np.ones((4, 2)))}, "fit_many"),
        ({"weights": [1, -1, 1, 1]}, "negative in row 1"),
        ({"lower": 2, "upper": 1}, "lower=2 .* upper=1"),
        ({"lower": np.nan}, "lower is nan"),
        ({"shape": "wiggly"}, "Unknown shape"),
        ({"method": "fast"}, "Unknown method"),
        ({"method": cps.CPSpline(solver="mosek")}, "Unknown solver"),
        ({"method": "cpspline", "constraints": [cps.Point(1, 1)]}, 'use method="exact"'),
        ({"family": "weibull"}, "Unknown family"),
        ({"lam": "aic"}, "Unknown lam"),
        ({"lam": -1}, "lam is negative"),
        ({"degree": 6}, "from 1 to 5"),
        ({"degree": 1, "shape": "convex"}, "Raise degree"),
        ({"segments": 10**9}, "50,000"),
        ({"segments": 2.5}, "whole number"),
        ({"constraints": [cps.Point(1, 1)] * 1001}, "1,000 constraints"),
        ({"constraints": [cps.Point(9, 1)]}, "widen domain="),
        ({"domain": (1, 2)}, "cover the data"),
        ({"family": "poisson", "y": [1, -2, 3, 4]}, "-2.*cannot be negative"),
        ({"family": "binomial"}, "cannot pass 1"),
        ({"family": "poisson", "shape": "convex"}, "not linear on the link scale"),
        ({"family": "poisson", "constraints": [cps.Integral(3)]}, "not linear on the link scale"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(cps.InputError, match=words):
        cps.fit(**{"x": [0, 1, 2, 3], "y": [1, 3, 2, 4]} | changes)


# Groups and random terms

SUBJECT, VISIT = np.divmod(np.arange(120), 10)
SIZE = np.sqrt(VISIT) + np.sin(5 * SUBJECT) + np.random.default_rng(0).normal(0, 0.1, 120)
OTHER = np.random.default_rng(1).uniform(size=120)
NAMES = np.array(list("lkjihgfedcba"))[SUBJECT]
GROUPED_BANDS = {
    "curve": lambda groups: cps.fit(VISIT, SIZE, groups=groups).band(4),
    "many": lambda groups: cps.fit_many(VISIT, SIZE[:, None], groups=groups)[0].band(4),
    "quantiles": lambda groups: cps.fit_quantiles(VISIT, SIZE, [0.5], groups=groups)[0.5].band(4),
    "surface": lambda groups: cps.fit_surface(VISIT, OTHER, SIZE, groups=groups).band(4, 0.5),
    "additive": lambda groups: cps.fit_additive({"t": VISIT}, SIZE, groups=groups).band({"t": 4}),
}
LABELS = {
    "text": list(NAMES),
    "iterator": lambda: iter(NAMES),
    "dates": np.datetime64("2024-01-01") + SUBJECT,
    "categorical": pd.Categorical(NAMES),
    "pandas frame": pd.DataFrame({"who": NAMES}),
    "polars": pl.Series(NAMES),
    "arrow table": pa.table({"who": NAMES}),
}


@pytest.mark.parametrize("name", LABELS)
def test_groups_may_have_any_labels(name):
    labels = LABELS[name]() if name == "iterator" else LABELS[name]
    assert_allclose(GROUPED_BANDS["curve"](labels), GROUPED_BANDS["curve"](SUBJECT), rtol=1e-8)


@pytest.mark.parametrize("kind", GROUPED_BANDS)
def test_every_fit_takes_groups(kind):
    band = GROUPED_BANDS[kind]
    assert np.ptp(band(NAMES)) > 1.2 * np.ptp(band(None))
    for groups, words in (
        (NAMES[1:], "groups has 119"),
        (np.zeros(120), "one group"),
        ("subject", "Pass the column itself"),
    ):
        with pytest.raises(cps.InputError, match=words):
            band(groups)


def test_a_row_without_a_group_is_missing():
    gappy = [None, *NAMES[1:]]
    with pytest.warns(UserWarning, match=r"1 of 120 rows.*\(groups has 1\)"):
        curve = cps.fit(VISIT, SIZE, groups=gappy)
    assert_allclose(curve.band(4), cps.fit(VISIT[1:], SIZE[1:], groups=NAMES[1:]).band(4))
    with pytest.warns(UserWarning, match="groups has 1"):
        cps.fit_additive({"t": VISIT}, SIZE, groups=gappy, nan_policy="keep")


def test_the_groups_of_a_table_have_its_shape():
    options = {"lam": 1.0, "segments": 3}
    table = cps.fit_surface(
        range(12), range(10), SIZE.reshape(12, 10), groups=NAMES.reshape(12, 10), **options
    )
    columns = cps.fit_surface(SUBJECT, VISIT, SIZE, groups=NAMES, **options)
    assert_allclose(table.band(5, 4), columns.band(5, 4))


@pytest.mark.parametrize(
    ("levels", "term", "is_shrunk"),
    [(20, None, False), (20, "random", True), (30, None, True), (30, "factor", False)],
)
def test_only_random_levels_are_shrunk(levels, term, is_shrunk):
    level = np.arange(120) % levels
    y = 0.5 * np.sin(5 * level) + np.random.default_rng(2).normal(size=120)
    X = {"site": [f"site {number}" for number in level]}
    spread = cps.fit_additive(X, y, terms=term and {"site": term}).predict(X).std()
    means = np.bincount(level, y) / np.bincount(level)
    assert spread < 0.9 * means.std() if is_shrunk else spread == pytest.approx(means.std(), 1e-3)


def test_a_random_term_has_no_shape():
    with pytest.raises(cps.InputError, match="no order"):
        cps.fit_additive({"who": SUBJECT}, SIZE, terms={"who": ("random", "increasing")})
