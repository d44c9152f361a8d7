"""Saved curves come back whole, or say why not."""

import json
import os
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cpspline_nb as cps
from cpspline_nb.pspline.term import constant
from cpspline_nb.results.storage import checksum

FIXTURES = Path(__file__).parent / "fixtures"


def test_format_1_still_opens():
    """These files are never written again: a later format must read or migrate them."""
    counts = cps.load(FIXTURES / "format_1_counts.json")
    assert_allclose(counts("2024-01-05T00:00+01:00"), 20)
    assert (
        "Point(" in repr(counts)
        and "upper=30" in repr(counts)
        and "2024-01-01 00:00:00+01:00" in repr(counts)
    )
    low, high = counts.band("2024-01-09")
    assert (
        low < counts("2024-01-09") < high <= 30 and counts.certificate.holds and counts.plot().lines
    )

    sampled = cps.load(FIXTURES / "format_1_cpspline.json")
    assert 0 <= sampled(np.linspace(0, 6, 10_001)).min() < 1e-6
    assert (sampled.segments, sampled.lam) == (6, 0.1) and sampled.history[0].violation > 0
    assert_allclose(sampled.history[-1].coef, sampled.coef, atol=1e-12)


def test_the_history_is_saved(hump, tmp_path):
    curve = cps.fit(*hump, lower=0, upper=90, method="cpspline")
    curve.save(tmp_path / "curve.json", data=True)
    for theirs, ours in zip(cps.load(tmp_path / "curve.json").history, curve.history, strict=True):
        for name, value in vars(ours).items():
            assert_array_equal(getattr(theirs, name), value, strict=True)


def test_a_failed_save_leaves_the_old_file(hump, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    (path := tmp_path / "curve.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        cps.fit(*hump).save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "damage, words",
    [
        (lambda text: text[:300], "not complete JSON"),
        (lambda text: "", "not complete JSON"),
        (lambda text: "[1, 2]", "no format mark"),
        (lambda text: text.replace('"segments": 6', '"segments": 7'), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer.*Upgrade"),
    ],
)
def test_a_damaged_or_newer_file(damage, words, tmp_path):
    (path := tmp_path / "curve.json").write_text(
        damage((FIXTURES / "format_1_cpspline.json").read_text())
    )
    with pytest.raises(cps.InputError, match=words):
        cps.load(path)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "film.mp4").open("wb") as file:
        file.truncate(300_000_000)  # sparse, so it takes no disk
    tracemalloc.start()
    with pytest.raises(cps.InputError, match="over 256 MB"):
        cps.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_nothing_is_saved_that_cannot_be_loaded(hump, tmp_path, monkeypatch):
    monkeypatch.setattr("cpspline_nb.results.storage.MAX_FILE_MB", 0.001)
    with pytest.raises(cps.InputError, match="load refuses"):
        cps.fit(*hump).save(tmp_path / "curve.json")
    assert not list(tmp_path.iterdir())


def planted_model():
    rng = np.random.default_rng(0)
    X = {"x": rng.uniform(0, 10, 150), "w": rng.random(150), "v": rng.random(150)}
    X["site"] = rng.choice(["a", "b"], 150)
    y = np.tanh(X["x"] - 5) + X["w"] * X["v"] + rng.normal(0, 0.2, 150)
    pair = cps.Smooth({"w": "increasing"}, segments=3)
    terms = {"x": cps.Smooth("increasing", by="site"), ("w", "v"): pair}
    return cps.fit_additive(X, y, terms=terms, lower=-0.9)


def test_a_term_is_saved_with_the_band_of_its_model(tmp_path):
    model = planted_model()
    for term, at in ((model["x"]["b"], [[2, 7]]), (model["w", "v"], [0.5, [0.1, 0.9]])):
        term.save(tmp_path / "term.json")
        again = cps.load(tmp_path / "term.json")
        assert type(again) is type(term) and repr(again) == repr(term) and again.verify()
        assert_array_equal([again(*at), *again.band(*at)], [term(*at), *term.band(*at)])


def test_a_file_is_strict_json_although_it_holds_infinities(tmp_path):
    curve = cps.fit(range(6), [1, 0, 2, 4, 3, 9], family="poisson", lower=0)
    curve.save(path := tmp_path / "curve.json")
    json.loads(path.read_text(), parse_constant=pytest.fail)
    assert_array_equal(cps.load(path).band(range(6)), curve.band(range(6)))


@pytest.mark.parametrize("field, value", [("coef", "none"), ("terms", 3), ("family", {})])
def test_a_malformed_field_under_a_good_checksum(field, value, hump, tmp_path):
    cps.fit(*hump).save(path := tmp_path / "curve.json")
    document = json.loads(path.read_text())
    document["result"]["fit"][field] = value
    path.write_text(json.dumps(document | {"sha256": checksum(document["result"])}))
    with pytest.raises(cps.InputError, match="missing or malformed"):
        cps.load(path)


@pytest.mark.parametrize("kind", ["curve", "hull", "counts on a surface", "sum"])
def test_verify_sees_coefficients_that_were_lowered_past_a_bound(kind):
    rng = np.random.default_rng(0)
    x, w = rng.dirichlet([2, 2, 1], 200).T[:2]
    z, counts = x - w + rng.normal(0, 0.05, 200), rng.poisson(np.exp(6 * x - 1))
    result = {
        "curve": lambda: cps.fit(x, z, lower=0, lam=1),
        "hull": lambda: cps.fit_surface(x, w, z, lower=0, lam=1, segments=4, region="data"),
        "counts on a surface": lambda: cps.fit_surface(
            x, w, counts, family="poisson", lower=3, lam=1, segments=4
        ),
        "sum": planted_model,
    }[kind]()
    fit = result._fit
    lowered = replace(fit, coef=fit.coef - constant(fit.terms, 1e-3))
    assert result.verify() and not type(result)(lowered).verify()


def test_a_held_band_at_infinity_is_no_narrower_than_one_nearer_in(hump):
    curve = cps.fit(*hump)
    low, high = curve.band([-np.inf, curve.domain[0] - 1], outside="hold")
    assert low[0] <= low[1] < high[1] <= high[0]
