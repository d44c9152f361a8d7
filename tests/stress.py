"""Fits seeded random problems of every kind, and judges each by an independent oracle.

    python tests/stress.py --seeds 0 2000 --workers 1

Every problem is built around a planted answer that obeys its constraints, except for a few that are
given a plain contradiction. `random_case(seed)` gives any of them again. To add a family, add a row
to FAMILIES. To add a kind of problem, add a row to KINDS.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers use the cores already

import argparse
import multiprocessing
import sys
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import expit, logit
from stress_oracle import (
    SHAPES,
    additive_fault,
    curve_fault,
    shape_between_turns,
    shape_bound,
    surface_fault,
)

import cpspline_nb as cps

PASSES = ("certified", "conflict found")
# The user is told of these, so a few are allowed.
SHORTFALLS = ("warned", "refused")
FAILURES = (
    "broken",
    "not feasible",
    "out of order",
    "not verified",
    "silent",
    "false conflict",
    "missed conflict",
    "crash",
)
# The run fails if this share of the problems fall short.
MOST_SHORTFALLS = 1e-3
# This share of the problems get a contradiction, if their kind can state one.
CONFLICT_SHARE = 0.01


@dataclass(frozen=True)
class Units:
    """The user's number is offset + unit * ours."""

    offset: float = 0.0
    unit: float = 1.0

    def __call__(self, ours):
        return self.offset + self.unit * ours


def pick(rng, *choices):
    """One of the choices, which keeps its type. Repeat one to make it likelier."""
    return choices[rng.integers(len(choices))]


def random_units(rng):
    """Mostly plain. Otherwise huge or tiny, and at times far from zero."""
    unit = pick(rng, 1.0, 10 ** rng.uniform(-12, 12))
    return Units(offset=unit * pick(rng, 0, 0, 0, -0.5, 10 ** rng.uniform(0, 5)), unit=unit)


def random_places(rng, count):
    """Points that span [0, 1]: even, scattered, over decades, with a long gap, or tied."""
    scattered = np.concatenate([[0, 1], rng.random(count - 2)])
    return pick(
        rng,
        np.linspace(0, 1, count),
        scattered,
        np.expm1(7 * scattered) / np.expm1(7),
        0.3 * scattered + 0.7 * (scattered > 0.5),
        np.concatenate([[0, 1, 0.5, 0.25], np.round(8 * scattered[4:]) / 8]),
    )


def random_signal(rng, u):
    """Values of about one, which take no notice of the constraints."""
    centre = rng.random()
    return pick(rng, -1, 1) * pick(
        rng,
        np.sin(rng.uniform(2, 15) * u),
        2 * np.exp(-(((u - centre) / 0.08) ** 2)),
        np.tanh((u - centre) / 0.03),
        np.abs(u - centre) * 2,
        np.sqrt(u),
        u,
    )


def noisy_values(rng, signal, y_units):
    """Measurements with normal or heavy-tailed noise, or none, and their weights."""
    count = len(signal)
    noise = pick(rng, 0, 0.02, 0.3) * pick(rng, rng.normal(size=count), rng.standard_t(2, count))
    weights = pick(rng, None, None, 10 ** rng.uniform(-1, 1, count) * 10 ** rng.uniform(-9, 9))
    return y_units(signal + noise + pick(rng, 0, 0, 0, 3)), weights


def rates(rng, signal, y_units):
    """Counts over their exposures, and the exposures."""
    exposure = pick(rng, np.ones(len(signal)), 10 ** rng.uniform(-1, 2, len(signal)))
    return rng.poisson(exposure * np.exp(y_units(signal))) / exposure, exposure


def proportions(rng, signal, y_units):
    """Successes over their trials, and the trials."""
    trials = rng.integers(1, pick(rng, 2, 20, 500), len(signal))
    return rng.binomial(trials, expit(y_units(signal))) / trials, trials


def amounts(rng, signal, y_units):
    """Positive amounts whose noise is in proportion to their mean, and their weights."""
    weights = pick(rng, np.ones(len(signal)), 10 ** rng.uniform(-0.5, 1, len(signal)))
    shapes = pick(rng, 1, 10, 1000) * weights
    return np.exp(y_units(signal)) * rng.gamma(shapes) / shapes, weights


def overdispersed_counts(rng, signal, y_units):
    """Counts whose means are themselves noisy, with no weights."""
    return rng.poisson(amounts(rng, signal, y_units)[0]).astype(float), None


def claims(rng, signal, y_units):
    """Sums of a random number of positive amounts, which may be zero, with no weights."""
    return rng.gamma(2 * rng.poisson(np.exp(y_units(signal)))) / 2, None


@dataclass(frozen=True)
class Family:
    """How to draw the data of one family, and how often."""

    choices: Sequence  # the values of `family=`
    draw: Callable  # takes the generator, a signal and its units, and gives y and the weights
    share: int = 1
    link: Callable | None = None
    mean: Callable | None = None  # the inverse of the link
    levels: tuple[float, float] = (-2, 5)  # the range of the signal's middle, on the link's scale

    def units(self, rng):
        """The units of the spline."""
        if self.link:
            return Units(offset=rng.uniform(*self.levels), unit=pick(rng, 1.0, 2.5))
        return random_units(rng)

    def level(self, y_units, ours):
        """One of our values of the spline, as the user would state it."""
        return float(self.mean(y_units(ours)) if self.mean else y_units(ours))


GAUSSIAN = Family(["gaussian"], noisy_values, share=8)
FAMILIES = [
    GAUSSIAN,
    Family(["poisson"], rates, share=2, link=np.log, mean=np.exp),
    Family(["binomial"], proportions, share=2, link=logit, mean=expit, levels=(-2, 2)),
    Family([cps.Quantile(tau) for tau in (0.1, 0.5, 0.9)], noisy_values),
    Family(["huber"], noisy_values),
    Family(["gamma"], amounts, link=np.log, mean=np.exp, levels=(-12, 12)),
    Family(["negative_binomial"], overdispersed_counts, link=np.log, mean=np.exp),
    Family([cps.Tweedie(power) for power in (1.1, 1.5, 1.9)], claims, link=np.log, mean=np.exp),
]


def pick_by_share(rng, rows):
    """One of the rows of a table, each as likely as its share."""
    return pick(rng, *(row for row in rows for _ in range(row.share)))


@dataclass(frozen=True)
class Case:
    """One call, with what the oracle must know of it."""

    function: Callable
    arguments: tuple
    options: dict
    y: np.ndarray  # whose range sets the tolerance
    family: Family = GAUSSIAN
    implied: Sequence = ()  # what the call states in other ways than `constraints=`
    conflicts: bool = False


def random_constraint(rng, planted, degree, family, x_units, y_units, on):
    """One constraint on the interval `on`, which the planted polynomial obeys."""
    ends = (np.array(on) - x_units.offset) / x_units.unit  # as they were rounded
    kinds = ["bound"] * 4 + ["shape"] * 4 + ["point", "point" if family.link else "integral"]
    kind = pick(rng, *kinds)
    nu = 0 if family.link else pick(rng, 0, 0, int(rng.integers(degree + 1)))

    def level(ours):
        return float(ours * y_units.unit / x_units.unit**nu) if nu else family.level(y_units, ours)

    if kind == "shape":
        order = 1 if family.link or degree == 1 else pick(rng, 1, 2)
        up, down = ("increasing", "decreasing") if order == 1 else ("convex", "concave")
        # A constant has every shape.
        rises = (planted.deriv(order)(0.5) or pick(rng, -1, 1)) > 0
        return shape_bound(up if rises else down, on)
    values = planted.deriv(nu)(ends)  # each derivative is monotone, so its extremes are at the ends
    if kind == "point":
        return cps.Point(on[0], level(values[0]), derivative=nu)
    if kind == "integral":
        # Simpson's rule is exact here.
        average = (planted(ends).sum() + 4 * planted(ends.mean())) / 6
        return cps.Integral(y_units(average) * (on[1] - on[0]), on=on)
    room = pick(rng, 0.01, 0.3)
    lower, upper = level(values.min() - room), level(values.max() + room)
    return cps.Bound(*pick(rng, (lower, None), (None, upper), (lower, upper)), derivative=nu, on=on)


def random_smoothing(rng, x_units):
    """The options that set the basis, the penalty and the domain."""
    options = {"degree": pick(rng, 1, 2, 3, 3, 3, 3, 4, 5)}
    options |= pick(rng, {}, {"lam": "reml"}, *[{"lam": 10 ** rng.uniform(-3, 3)}] * 2)
    options |= pick(rng, {}, {}, {}, {"penalty_order": pick(rng, 1, 2, 3)})
    lengths = 10 ** rng.uniform(-pick(rng, 0.5, 2), 0, pick(rng, 3, 8, 16))
    inner = lengths.cumsum()[:-1] / lengths.sum()
    segments = {"segments": pick(rng, *[3, 5, 8, 8, 12, 20] * 5, 45, 45, 45, 120)}
    forecast = {"domain": (x_units(-0.1), x_units(1.3))}
    knots = {"knots": x_units(np.concatenate([[0], inner, [1]]))}
    return options | pick(rng, {}, segments, segments, knots, knots, segments | forecast)


def contradiction(family, x, y_units):
    """A point, and a lower bound just above it."""
    return [cps.Point(x, family.level(y_units, 0)), cps.Bound(lower=family.level(y_units, 0.01))]


def random_bounds(rng, family, y_units):
    """The options `lower` and `upper`: either or both, with room between them."""
    low = rng.uniform(-1, 0.5)
    lower = {"lower": family.level(y_units, low)}
    upper = {"upper": family.level(y_units, low + pick(rng, 0.02, 0.6, 1.5))}
    return pick(rng, lower, lower, upper, lower | upper)


def random_fit(rng, family, x_units, y_units, options, implied=(), conflicts=False):
    """A call of `fit` with these options, on random data."""
    u = random_places(rng, pick(rng, 6, 15, 40, 40, 150))
    y, weights = family.draw(rng, random_signal(rng, u), y_units)
    options = options | {"family": pick(rng, *family.choices), "weights": weights}
    return Case(cps.fit, (x_units(u), y), options, y, family, implied, conflicts)


def curve_case(rng):
    """A fit under up to four constraints, which a planted parabola obeys."""
    family = pick_by_share(rng, FAMILIES)
    x_units, y_units = random_units(rng), family.units(rng)
    options = random_smoothing(rng, x_units)
    bend = pick(rng, -0.3, 0.3) * (options["degree"] > 1)
    planted = Polynomial([rng.uniform(-0.5, 0.5), pick(rng, -1, 1), bend])
    constraints = []
    for _ in range(pick(rng, 1, 1, 2, 3, 4)):
        on = tuple(x_units(pick(rng, np.array([0.0, 1.0]), np.sort(rng.random(2)))).tolist())
        constraints.append(
            random_constraint(rng, planted, options["degree"], family, x_units, y_units, on)
        )
    if conflicts := rng.random() < CONFLICT_SHARE:
        constraints += contradiction(family, x_units(rng.random()), y_units)
    options["constraints"] = constraints
    return random_fit(rng, family, x_units, y_units, options, conflicts=conflicts)


def stretches_of_cycle(rng, x_units):
    """Two intervals that do not meet. Each may run over the seam of [0, 1], or lie beyond it."""
    starts = rng.uniform(-0.5, 1.2) + np.array([0, 0.5])
    return list(zip(x_units(starts), x_units(starts + rng.uniform(0.02, 0.4, 2)), strict=True))


def periodic_case(rng):
    """A periodic fit under one or two constraints, which a planted constant obeys."""
    family = pick_by_share(rng, FAMILIES)
    x_units, y_units = random_units(rng), family.units(rng)
    options = {"periodic": True, "domain": (x_units(0.0), x_units(1.0))}
    options["degree"] = degree = pick(rng, 1, 2, 3, 3, 3, 3, 4, 5)
    options["penalty_order"] = min(degree, 2)
    options |= pick(rng, {}, {"lam": 10 ** rng.uniform(-3, 3)})
    options |= pick(rng, {}, *[{"segments": pick(rng, 8, 12, 20, 45)}] * 2)
    planted = Polynomial([rng.uniform(-0.5, 0.5)])
    constraints = [
        random_constraint(rng, planted, degree, family, x_units, y_units, on)
        for on in stretches_of_cycle(rng, x_units)[: pick(rng, 1, 1, 2)]
    ]
    if conflicts := rng.random() < CONFLICT_SHARE:
        constraints += contradiction(family, x_units(rng.random()), y_units)
    options["constraints"] = constraints
    return random_fit(rng, family, x_units, y_units, options, conflicts=conflicts)


def turning_case(rng):
    """A fit that turns once, at a place that the library must find."""
    family = pick_by_share(rng, [GAUSSIAN, *FAMILIES])
    x_units, y_units = random_units(rng), family.units(rng)
    options = {"shape": pick(rng, "unimodal", "valley", "valley" if family.link else "sigmoid")}
    options |= {"segments": pick(rng, 5, 8, 12, 20), "degree": pick(rng, 2, 3, 3, 3)}
    options |= pick(rng, {}, {"lam": 10 ** rng.uniform(-2, 2)})
    bounds = pick(rng, {}, random_bounds(rng, family, y_units))
    implied = [cps.Bound(**bounds)] if bounds else []
    return random_fit(rng, family, x_units, y_units, options | bounds, implied)


def random_table(rng, count, shape):
    """So many nonnegative values, at times with ties, and in order if the shape is monotone."""
    values = rng.exponential(size=count) ** pick(rng, 1, 3)
    values *= rng.random(count) > pick(rng, 0, 0.3)
    if shape in ("increasing", "decreasing"):
        return values.cumsum()[:: 1 if shape == "increasing" else -1]
    return values


def random_edges(rng):
    """Distinct places from 0 to 1, whose spacings differ by up to two decades."""
    lengths = 10 ** rng.uniform(-pick(rng, 0, 0.5, 2), 0, pick(rng, 2, 4, 8, 20))
    return np.concatenate([[0], lengths.cumsum()[:-1] / lengths.sum(), [1]])


def interpolation_case(rng):
    """A curve through a table that is bounded, monotone, convex, periodic or to be preserved."""
    x_units, y_units, u = random_units(rng), random_units(rng), random_edges(rng)
    shape = pick(rng, None, None, "increasing", "decreasing", "convex", "preserve")
    values = random_table(rng, len(u), shape)
    if shape == "convex":
        slopes = rng.uniform(0.1, 1, len(u) - 1).cumsum()
        values = np.concatenate([[0], ((slopes - slopes.mean()) * np.diff(u)).cumsum()])
    x, y = x_units(u), y_units(values)
    options, implied = {"shape": shape}, [shape_bound(shape)] if shape in SHAPES else []
    if shape == "preserve":
        steps = zip(x, x[1:], np.diff(y), strict=False)
        implied = [
            shape_between_turns("increasing" if rise > 0 else "decreasing", *on)
            for *on, rise in steps
        ]
    if shape is None and rng.random() < 0.5:
        options |= {"periodic": True, "domain": (x[0], x[-1])}
        x, y = x[:-1], y[:-1]
        options["constraints"] = [cps.Bound(lower=y.min(), on=stretches_of_cycle(rng, x_units)[0])]
    elif shape is None:
        options |= pick(rng, {"lower": y.min()}, {"lower": y.min(), "upper": y.max()})
        implied = [cps.Bound(options["lower"], options.get("upper"))]
    if conflicts := rng.random() < CONFLICT_SHARE:
        options |= {"lower": y.min() + y_units.unit / 100, "upper": None}
    implied += map(cps.Point, x, y)
    return Case(cps.interpolate, (x, y), options, y, implied=implied, conflicts=conflicts)


def totals_case(rng):
    """A density with given totals, which is nonnegative, and may be monotone or periodic."""
    x_units, unit, u = random_units(rng), random_units(rng).unit, random_edges(rng)
    shape = pick(rng, None, None, "increasing", "decreasing")
    if shape:
        # The means of a broken line with the shape, so that some curve has both.
        heights = np.sort(rng.exponential(size=len(u)))[:: 1 if shape == "increasing" else -1]
        means = unit * (heights[1:] + heights[:-1]) / 2
    else:
        means = unit * random_table(rng, len(u) - 1, None)
    if conflicts := rng.random() < CONFLICT_SHARE:
        means[0] = -unit
    edges = x_units(u)
    totals = means * np.diff(edges)
    options = {"lower": 0, "shape": shape, "periodic": not shape and rng.random() < 0.3}
    implied = [cps.Bound(lower=0), *([shape_bound(shape)] if shape else [])]
    implied += map(cps.Integral, totals, zip(edges, edges[1:], strict=False))
    arguments = edges, totals
    return Case(cps.interpolate_totals, arguments, options, means, GAUSSIAN, implied, conflicts)


def random_shapes(rng, family):
    """No shape, a direction, a bend or both. A link keeps only the direction."""
    direction = pick(rng, (), ("increasing",), ("decreasing",))
    return direction + (() if family.link else pick(rng, (), (), ("convex",), ("concave",)))


def several_predictors(rng, columns, count):
    """A family, the columns of its predictors, y, and options with any bounds."""
    family = pick_by_share(rng, FAMILIES)
    places = [rng.permutation(random_places(rng, count)) for _ in range(columns)]
    signals, y_units = [random_signal(rng, u) for u in places], family.units(rng)
    signal = pick(rng, np.sum(signals, axis=0) / columns, np.prod(signals, axis=0))
    y, weights = family.draw(rng, signal, y_units)
    while family.link and not np.ptp(y):  # counts that are all zero are rightly refused
        y, weights = family.draw(rng, signal, y_units := family.units(rng))
    options = {"family": pick(rng, *family.choices), "weights": weights}
    options |= pick(rng, {}, *[random_bounds(rng, family, y_units)] * 2)
    return family, [random_units(rng)(u) for u in places], y, options


def surface_case(rng):
    """A surface under bounds and shapes, which a constant obeys."""
    family, columns, z, options = several_predictors(rng, 2, pick(rng, 30, 100, 300))
    options["shape"] = {axis: shapes for axis in "xy" if (shapes := random_shapes(rng, family))}
    options["degree"] = pick(rng, 3, 3, 3, 2, (2, 4))
    options |= pick(rng, {}, *[{"segments": (pick(rng, 2, 4, 7), pick(rng, 3, 5))}] * 15)
    options |= pick(rng, {}, {"lam": 10 ** rng.uniform(-2, 2)})
    return Case(cps.fit_surface, (*columns, z), options, z, family)


def additive_case(rng):
    """An additive model under bounds and shapes, which a constant obeys. It may have a factor."""
    count = pick(rng, 30, 100, 300)
    family, columns, y, options = several_predictors(rng, pick(rng, 1, 2, 2, 3), count)
    table = dict(zip("abc", columns, strict=False))
    options["terms"] = {
        name: random_shapes(rng, family) or pick(rng, "smooth", ("linear", "increasing"))
        for name in table
    }
    table |= pick(rng, {}, {"group": rng.choice(["p", "q", "r"], count)})
    return Case(cps.fit_additive, (table, y), options, y, family)


@dataclass(frozen=True)
class Kind:
    """One kind of problem: how to draw it, how to judge its result, and how often it comes."""

    name: str
    draw: Callable
    fault: Callable
    share: int


KINDS = [
    Kind("curve", curve_case, curve_fault, share=27),
    Kind("periodic", periodic_case, curve_fault, share=6),
    Kind("turning", turning_case, curve_fault, share=3),
    Kind("interpolation", interpolation_case, curve_fault, share=5),
    Kind("totals", totals_case, curve_fault, share=4),
    Kind("surface", surface_case, surface_fault, share=2),
    Kind("additive", additive_case, additive_fault, share=3),
]


def kind_of(seed):
    """The kind of problem that this seed gives. Every 50 seeds in a row hold each in its share."""
    cycle = [kind for kind in KINDS for _ in range(kind.share)]
    return cycle[seed % len(cycle)]


def random_case(seed):
    """The problem with this seed."""
    return kind_of(seed).draw(np.random.default_rng(seed))


def judge(seed):
    """The outcome of one problem, and a line of detail."""
    case = random_case(seed)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            warnings.simplefilter("error", RuntimeWarning)
            result = case.function(*case.arguments, **case.options)
            fault = kind_of(seed).fault(case, result) if result.certificate.holds else None
    except cps.InfeasibleError as error:
        return "conflict found" if case.conflicts else "false conflict", str(error)
    except cps.InputError as error:
        return "refused", str(error)
    except Exception as error:
        return "crash", repr(error)
    if fault:
        return fault
    if told := [warning for warning in caught if warning.category is cps.ConvergenceWarning]:
        return "warned" if result.certificate.holds else "not feasible", str(told[0].message)
    if not result.certificate.holds:
        return "silent", "The certificate fails, with no warning."
    return "missed conflict" if case.conflicts else "certified", ""


def run(seeds, workers=1):
    """For each outcome, the seeds that had it and their details."""
    if workers == 1:
        verdicts = list(map(judge, seeds))
    else:
        with multiprocessing.Pool(workers) as pool:
            verdicts = pool.map(judge, seeds, chunksize=50)
    outcomes = defaultdict(dict)
    for seed, (outcome, detail) in zip(seeds, verdicts, strict=True):
        outcomes[outcome][seed] = detail
    return outcomes


def main():
    """Prints the counts and the seeds at fault. Fails on any failure, or on too many shortfalls."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--seeds", nargs=2, type=int, default=(0, 100_000), metavar=("FIRST", "STOP")
    )
    parser.add_argument(
        "--workers", type=int, default=os.cpu_count(), help="the default is all cores"
    )
    parser.add_argument("--kind", choices=[kind.name for kind in KINDS], help="the default is all")
    parser.add_argument(
        "--details", type=int, default=5, help="how many of each outcome to describe"
    )
    arguments = parser.parse_args()
    started = time.perf_counter()
    seeds = [
        seed for seed in range(*arguments.seeds) if arguments.kind in (None, kind_of(seed).name)
    ]
    if not seeds or seeds[0] < 0 or arguments.workers < 1:
        parser.error("Give seeds with 0 <= FIRST < STOP, and at least one worker.")
    outcomes = run(seeds, arguments.workers)

    print(f"{len(seeds):,} problems in {time.perf_counter() - started:.0f} s")
    for outcome in PASSES + SHORTFALLS + FAILURES:
        print(
            f"  {outcome:16}{len(outcomes[outcome]):8,}{len(outcomes[outcome]) / len(seeds):10.3%}"
        )
    for outcome in filter(outcomes.get, SHORTFALLS + FAILURES):
        print(f"\n{outcome}:", *outcomes[outcome])
        kinds = Counter(kind_of(seed).name for seed in outcomes[outcome])
        print("  by kind:", ", ".join(f"{name} {count}" for name, count in kinds.most_common()))
        for seed, detail in list(outcomes[outcome].items())[: arguments.details]:
            family = random_case(seed).options.get("family", "no family")
            print(f"  {seed} ({kind_of(seed).name}, {family}): {detail[:160]}")
    shortfalls = sum(len(outcomes[outcome]) for outcome in SHORTFALLS)
    return int(any(map(outcomes.get, FAILURES)) or shortfalls >= MOST_SHORTFALLS * len(seeds))


if __name__ == "__main__":
    sys.exit(main())
