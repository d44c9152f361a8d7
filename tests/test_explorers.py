"""Each explorer's controls change its result and its picture."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import cpspline_nb as cps
from cpspline_nb.experiments.explorers import (
    PROBLEMS,
    basis_explorer,
    methods_explorer,
    smoothing_explorer,
)
from cpspline_nb.experiments.rules import prune_explorer, update_explorer
from cpspline_nb.experiments.steppers import algorithm_explorer, lipschitz_explorer, marks

MOVES = [
    (basis_explorer, "degree", 1, lambda result: result[0].degree == 1),
    (basis_explorer, "segments", 1, lambda result: len(result[1]) == 4 and result[2] == 3),
    (basis_explorer, "index", 0, lambda result: result[2] == 0),
    (basis_explorer, "height", -1, lambda result: result[1][5] == -1),
    (smoothing_explorer, "lam", 50, lambda problem: problem.lam == 50),
    (update_explorer, "left_value", 0.9, lambda guess: np.allclose(guess.added, 0.3)),
    (update_explorer, "left_slope", 0, lambda guess: not guess.added.size),
    (update_explorer, "right_value", 0, lambda guess: guess.active[1]),
    (update_explorer, "right_slope", -1, lambda guess: guess.cubic(1, nu=1) < 0),
    (prune_explorer, "problem", "TP1", lambda pruning: len(pruning.left) == 4),
    (prune_explorer, "ceiling", 1, lambda pruning: pruning.spline(pruning.left).max() > 0.5),
    (algorithm_explorer, "step", 6, lambda frame: (frame.index, frame.stage) == (1, "update")),
    (algorithm_explorer, "near_zero", False, lambda frame: not frame.near_zero),
    (algorithm_explorer, "problem", "GAUSS", lambda frame: len(frame.u) == 201),
    (algorithm_explorer, "epsilon", 1e-3, lambda frame: frame.history[0].epsilon.min() == 1e-3),
    (lipschitz_explorer, "rounds", 5, lambda result: result[-1].all()),
    (
        lipschitz_explorer,
        "floor",
        0.2,
        lambda result: result[0].spline(result[1])(result[2]).min() > 0.199,
    ),
    (lipschitz_explorer, "check", "as stated", lambda result: result[-1].mean() < 0.3),
    (methods_explorer, "problem", "TP5", lambda result: result[0].name == "TP5"),
    (methods_explorer, "segments", 30, lambda result: result[1]["conic"][0].segments == 30),
    (methods_explorer, "criterion", "gcv", lambda result: "gcv" in repr(result[1]["exact"][0])),
]


@pytest.mark.parametrize(
    "make, control, value, holds", MOVES, ids=[f"{move[0].__name__} {move[1]}" for move in MOVES]
)
def test_a_control_moves_the_picture(make, control, value, holds):
    explorer = make()
    before = explorer.still().png
    assert not holds(explorer.result)
    explorer.controls[control].value = value
    assert holds(explorer.result) and explorer.still().png != before
    assert explorer.message.value == "" and not plt.get_fignums()


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_algorithm_plays_to_its_end(problem):
    explorer = algorithm_explorer().set(problem=problem, mu=3)
    play = explorer.bar.children[-1]
    play.value = play.max
    assert "nonnegative everywhere" in explorer.caption.value
    assert len(marks(explorer.set(safeguard=False, step=2).result)["dropped"]) > 20


def test_every_step_of_r_changes_what_prune_leaves():
    explorer = prune_explorer()
    slider = explorer.controls["mu"]
    left = [len(explorer.set(mu=mu).result.left) for mu in range(slider.min, slider.max + 1)]
    assert np.all(np.diff(left) > 0)


def test_the_safeguard_has_a_stage_of_its_own():
    explorer = algorithm_explorer()
    pruned, guarded = (marks(explorer.set(step=step).result) for step in (2, 3))
    assert "safeguard" not in pruned and not pruned["added"].size
    assert guarded["safeguard"].size and not guarded["added"].size


def test_the_update_stage_draws_a_tangent_for_each_guess():
    explorer = algorithm_explorer().set(step=1)
    (tangents,) = [
        line for line in explorer.axes[0].lines if line.get_label().startswith("tangent")
    ]
    assert_array_equal(tangents.get_xdata()[1::4], marks(explorer.result)["added"])


def test_mu_changes_the_run():
    few, many = (
        algorithm_explorer().set(problem="TP5", mu=mu).result.history[1].epsilon.max()
        for mu in (2, 10)
    )
    assert few < many


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lower": 0, "method": cps.CPSpline(mu=3)},
        {"family": cps.Quantile(0.3), "shape": ("increasing", "concave"), "lam": 2.5},
        {"family": "poisson", "weights": np.arange(1, 41), "degree": 2},
        {
            "constraints": [cps.Point(pd.Timestamp("2024-01-09", tz="Asia/Tokyo"), 4)],
            "domain": ("2023-12-25", "2024-03-01"),
        },
    ],
)
def test_the_call_reproduces_the_curve(options, hump):
    x, y = pd.date_range("2024-01-01", periods=40, tz="Asia/Tokyo"), hump[1]
    widget = cps.explore(x, y, **options)
    names = {"cps": cps, "x": x, "y": y, "weights": options.get("weights")}
    assert_array_equal(widget.curve.coef, cps.fit(x, y, **options).coef)
    for control, value in {"segments": 33, "lam": 0.7, "upper": 80, "use_upper": True}.items():
        widget.controls[control].value = value
        assert_array_equal(eval(widget.call, names).coef, widget.curve.coef)
    assert (widget.curve.segments, widget.curve.lam) == (33, 0.7) and widget.curve(x).max() <= 80
    assert (
        widget.controls["segments"].description == "segments"
        and "certificate: holds" in widget.caption.value
    )


def test_the_lambda_slider_follows_the_criterion(hump):
    widget = cps.explore(*hump, lower=0).set(segments=150)
    assert (
        widget.controls["criterion"].value == "reml"
        and widget.controls["lam"].value == widget.curve.lam
    )


def test_a_conflict_at_the_start_recovers(hump):
    widget = cps.explore(*hump, lower=5, constraints=[cps.Point(3, 1)])
    assert "lower=5; Point(3, 1)" in widget.message.value
    widget.controls["lower"].value = 0
    assert widget.message.value == "" and widget.curve(3) == pytest.approx(1)


def test_names_are_not_markup(hump):
    name = r"<img src=x> $\oops$"
    widget = cps.explore(pd.Series(hump[0], name=name), pd.Series(hump[1], name=name))
    assert (
        widget.axes[0].get_ylabel() == name
        and "<img" not in widget.curve._repr_html_() + widget.caption.value
    )


def test_a_million_points_are_drawn_as_a_sample():
    x = np.linspace(0, 10, 1_000_000)
    widget = cps.explore(x, np.sin(x), segments=30).set(use_lower=True)
    assert (
        widget.curve(4.7) >= 0
        and max(len(line.get_xdata()) for line in widget.axes[0].lines) <= 5000
    )


def test_the_call_keeps_a_constraint_at_its_instant_on_zoned_data():
    x = pd.Series(pd.date_range("2024-01-01", periods=48, freq="h", tz="Asia/Tokyo"))
    y, noon = np.sin(np.arange(48) / 5), np.datetime64("2024-01-01T12:00")
    stated = [cps.Point(noon, 0.5), cps.Bound(upper=0.6, on=(noon, noon + np.timedelta64(20, "h")))]
    widget = cps.explore(x, y, constraints=stated)
    again = eval(widget.call, {"cps": cps, "x": x, "y": y})
    assert np.allclose(again.coef, widget.curve.coef)
