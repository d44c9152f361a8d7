"""Each explorer's controls work from end to end, and do what the text beside them says."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cpspline_nb as cps
from cpspline_nb.demo import snowfall
from cpspline_nb.display.widgets import LIVE
from cpspline_nb.experiments.explorers import (
    PROBLEMS,
    algorithm_explorer,
    basis_explorer,
    lipschitz_explorer,
    marks,
    prune_explorer,
    smoothing_explorer,
    update_explorer,
)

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


def extremes(control):
    """Both ends of a slider, and every value of a menu or a check box."""
    if hasattr(control, "options"):
        offered = control.options
        return list(offered.values() if isinstance(offered, dict) else offered)
    if hasattr(control, "base"):
        return [10**control.min, 10**control.max]
    if hasattr(control, "min"):
        return [control.min, control.max]
    return [not control.value] if isinstance(control.value, bool) else [-1e3, 1e3]


def each_extreme(explorer):
    """Moves one control at a time to each extreme, with the others as they started."""
    start = {name: control.value for name, control in explorer.controls.items()}
    for name, control in explorer.controls.items():
        for value in extremes(control):
            yield name, explorer.set(**start | {name: value})


@pytest.mark.parametrize("make", dict.fromkeys(move[0] for move in MOVES))
def test_every_control_works_at_both_ends(make):
    for _, explorer in each_extreme(make()):
        assert explorer.message.value == explorer.status.value == ""
        assert not re.search(r"\b(nan|inf|1 are|1 points)\b", explorer.text)


def test_show_gives_a_picture_where_there_is_no_kernel(monkeypatch):
    shown, explorer = [], update_explorer()
    monkeypatch.setattr("cpspline_nb.display.widgets.display", lambda data, raw: shown.append(data))
    explorer.show()
    picture, caption = shown
    assert picture[LIVE]["model_id"] == explorer.model_id != caption[LIVE]["model_id"]
    assert picture["image/png"] == explorer.still().png
    assert explorer.text in caption["text/plain"] and "need Jupyter" in caption["text/html"]


@pytest.mark.parametrize("degree, index", [(1, 0), (3, 5), (5, 6), (5, 10)])
def test_a_coefficient_moves_only_the_segments_that_the_caption_names(degree, index):
    explorer = basis_explorer().set(degree=degree).set(index=index)
    (basis, before, _), (_, after, _) = explorer.result, explorer.set(height=-2).result
    moved = np.flatnonzero(basis.spline(after - before)(np.arange(basis.segments) + 0.5))
    assert f"[{moved[0]}, {moved[-1] + 1}]" in explorer.text and len(moved) <= degree + 1


def test_update_can_miss_a_deep_dip_and_can_land_in_one():
    explorer = update_explorer().set(left_value=0.3, left_slope=0.5, right_value=0.2, right_slope=5)
    assert "dips to -0.4" in explorer.text and "adds nothing" in explorer.text
    explorer.set(left_value=0.5, left_slope=-0.6, right_value=0)
    assert "tangent's root" in explorer.text and "must lift" in explorer.text


@pytest.mark.parametrize("problem", ["a long tail", *PROBLEMS])
def test_prune_says_whether_r_has_a_run_to_thin(problem):
    explorer = prune_explorer().set(problem=problem, mu=2)
    few, says_so = len(explorer.result.left), "thins it to 2" in explorer.text
    assert says_so == (few < len(explorer.set(mu=10).result.left))
    assert ("nothing to thin" in explorer.set(mu=5).text) == (problem != "a long tail")


def test_a_lower_level_needs_more_halvings():
    explorer = lipschitz_explorer()
    rounds = range(explorer.controls["rounds"].max + 1)
    needed = [
        next(count for count in rounds if explorer.compute(floor, count, "sharp")[-1].all())
        for floor in (0.3, 0.02, 1e-4)
    ]
    assert needed[0] < needed[1] < needed[2]


def test_without_the_safeguard_the_loop_stalls():
    history = algorithm_explorer().set(safeguard=False).result.history
    assert len(history) == 20 and history[-1].violation == pytest.approx(history[0].violation)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_algorithm_plays_to_its_end(problem):
    explorer = algorithm_explorer().set(problem=problem, mu=3)
    play = explorer.bar.children[-1]
    play.value = play.max
    assert "nonnegative everywhere" in explorer.caption.value
    assert len(marks(explorer.set(safeguard=False, step=2).result)["dropped"]) > 0.6 * len(
        explorer.result.history[0].z
    )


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
    weights = options.get("weights")
    widget = cps.explore(x, y, **options)
    names = {"cps": cps, "x": x, "y": y, "weights": weights}
    assert_array_equal(widget.curve.coef, cps.fit(x, y, **options).coef)
    for control, value in {"segments": 33, "factor": 0.7, "upper": 80, "use_upper": True}.items():
        widget.controls[control].value = value
        assert_array_equal(eval(widget.call, names).coef, widget.curve.coef)
    assert widget.curve.segments == 33 and widget.curve(x).max() <= 80
    assert "certificate: holds" in widget.caption.value


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_control_of_explore_gives_its_call_or_says_why_not():
    snow, refused = snowfall(), set()
    widget = cps.explore(snow["month"], snow["inches"], lower=0)
    assert widget.call == "cps.fit(snow['month'], snow['inches'], lower=0)"
    assert widget.controls["criterion"].label == "default"
    for name, _ in each_extreme(widget):
        if "last valid settings" in widget.message.value:
            refused.add((name, widget.controls[name].value))
        else:
            assert_array_equal(eval(widget.call).coef, widget.curve.coef)
    assert refused == {
        ("bend", ("log-convex",)),
        ("bend", ("log-concave",)),
        ("family", "binomial"),
        ("family", "gamma"),
        ("periodic", True),  # whole months leave the period in doubt
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_call_names_the_data_as_the_caller_did(hump):
    table = {"t": hump[0], "n": np.round(np.abs(hump[1]) * 9), "hours": np.linspace(1, 3, 40)}
    chosen = cps.fit(*hump)
    for widget in (
        cps.explore(*hump),
        cps.explore(y=table["n"], x=np.sqrt(table["t"])),
        cps.explore(table["t"], table["n"], family="poisson", exposure=table["hours"]),
        cps.explore(table["t"], table["n"], groups=np.arange(40) // 4, noise=table["hours"]),
        cps.explore(table["t"], table["n"], lam=chosen.smoothing),
        cps.explore(table["t"], table["n"], lam=chosen.lam, segments=chosen.segments),
    ):
        assert_array_equal(eval(widget.call).coef, widget.curve.coef)
        assert_array_equal(eval(widget.set(factor=5).call).coef, widget.curve.coef)
    unnamed = eval("cps.explore(*hump)")  # as at a prompt that keeps no source
    assert unnamed.call == "cps.fit(x, y)" and "your own x and y" in unnamed.text


def narrow_peak():
    x = np.linspace(0, 10, 300)
    return x, 40 * np.exp(-(((x - 4) / 0.08) ** 2)) + np.sin(x), {"lower": -1}


def doses():
    x = np.geomspace(1e-3, 1e3, 60)
    return x, 2 + 90 * x / (x + 1), {"shape": "increasing"}


@pytest.mark.parametrize("make", [narrow_peak, doses])
def test_the_slider_scales_the_chosen_penalty(make):
    x, truth, known = make()
    y = truth + np.random.default_rng(0).normal(0, 0.5, len(x))
    widget = cps.explore(x, y, **known)
    chosen = widget.curve
    curves = [widget.set(factor=factor).curve for factor in (1e-3, 0.1, 0.9, 1, 1.1, 10, 1e3)]
    for curve in curves:
        assert_array_equal(curve.smoothing.knots, chosen.smoothing.knots)
    assert np.all(np.diff([np.sum((curve(x) - y) ** 2) for curve in curves]) > 0)
    for near in curves[2:5]:
        assert_allclose(near(x), chosen(x), atol=0.25)


def test_the_segments_go_back_to_automatic(hump):
    widget = cps.explore(*hump, lower=0)
    first, call = widget.curve, widget.call
    widget.controls["segments"].value = 150
    assert widget.curve.segments == 150 and not widget.controls["automatic"].value
    widget.controls["automatic"].value = True
    assert widget.call == call and widget.controls["segments"].value == first.segments


def test_the_menu_sets_the_family(hump):
    counts = np.round(np.abs(hump[1]) * 9)
    widget = cps.explore(hump[0], counts).set(family="poisson")
    assert "family='poisson'" in widget.call and "poisson" in repr(widget.curve)


@pytest.mark.parametrize("first, scale", [(1e-3, "log"), (0, "symlog")])
def test_the_log_axis_shows_every_point_and_can_be_undone(first, scale):
    x, y, _ = doses()
    x[0] = first
    widget = cps.explore(x, y, segments=8, lam=1)
    (ax,), before = widget.axes, widget.still().png
    widget.set(log_x=True)
    assert ax.get_xscale() == scale and ax.get_xlim()[0] <= first
    assert np.sum(ax.lines[1].get_xdata() < 0.01) > 50
    assert widget.set(log_x=False).still().png == before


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
