"""Saved curves come back whole, or say why not."""

import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cpspline_nb as cps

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
