"""Fits seeded random problems, and judges each by an oracle that shares no code with the
certificate.

    python tests/stress.py --seeds 0 2000 --workers 1

Every problem is built around a planted curve that obeys its constraints, except for a few that are
given a plain contradiction. `random_case(seed)` gives any of them again.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers use the cores already

import argparse
import math
import multiprocessing
import sys
import time
import warnings
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy.interpolate import PPoly
from scipy.special import expit, logit

import cpspline_nb as cps
from cpspline_nb.families.names import FAMILIES

LINKS = {"poisson": (np.log, np.exp), "binomial": (logit, expit)}  # the link, and its inverse
PASSES = ("certified", "conflict found")
SHORTFALLS = ("warned", "refused")  # the user is told, so a few are allowed
FAILURES = (
    "broken",
    "out of order",
    "not verified",
    "silent",
    "false conflict",
    "missed conflict",
    "crash",
)
MOST_SHORTFALLS = 1e-3  # as a share of the problems
ALLOWED_SHARE = 2e-9  # of the range of y: twice what the certificate states
ALLOWED_ROUNDING = 1e-13  # of the largest coefficient


@dataclass(frozen=True)
class Case:
    """The arguments of one call to `fit`, and whether its constraints contradict each other."""

    x: np.ndarray
    y: np.ndarray
    options: dict
    conflicts: bool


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


def random_response(rng, family, signal, y_units):
    """y and its weights."""
    count = len(signal)
    if family == "poisson":
        exposure = pick(rng, np.ones(count), 10 ** rng.uniform(-1, 2, count))
        return rng.poisson(exposure * np.exp(y_units(signal))) / exposure, exposure
    if family == "binomial":
        trials = rng.integers(1, pick(rng, 2, 20, 500), count)
        return rng.binomial(trials, expit(y_units(signal))) / trials, trials
    noise = pick(rng, 0, 0.02, 0.3) * pick(rng, rng.normal(size=count), rng.standard_t(2, count))
    weights = pick(rng, None, None, 10 ** rng.uniform(-1, 1, count) * 10 ** rng.uniform(-9, 9))
    return y_units(signal + noise + pick(rng, 0, 0, 0, 3)), weights


def random_constraint(rng, planted, degree, mean, x_units, y_units):
    """One constraint that the planted polynomial obeys. `mean` is the inverse link, if there is
    one.
    """
    on = pick(rng, (x_units(0.0), x_units(1.0)), tuple(x_units(np.sort(rng.random(2))).tolist()))
    ends = (np.array(on) - x_units.offset) / x_units.unit  # as they were rounded
    kind = pick(rng, *["bound"] * 4, *["shape"] * 4, "point", "point" if mean else "integral")
    nu = 0 if mean else pick(rng, 0, 0, int(rng.integers(degree + 1)))

    def level(ours):
        if nu:
            return float(ours * y_units.unit / x_units.unit**nu)
        return float(mean(y_units(ours)) if mean else y_units(ours))

    if kind == "shape":
        nu = 1 if mean or degree == 1 else pick(rng, 1, 2)
        return cps.Bound(
            **{"lower" if planted.deriv(nu)(0.5) > 0 else "upper": 0}, derivative=nu, on=on
        )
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


def random_case(seed):
    """The problem with this seed."""
    rng = np.random.default_rng(seed)
    quantile = cps.Quantile(pick(rng, 0.1, 0.5, 0.9))
    family = pick(rng, *["gaussian"] * 8, *["poisson", "binomial"] * 2, quantile, "huber")
    family = "gaussian" if family == "huber" and family not in FAMILIES else family
    mean = LINKS[family][1] if family in LINKS else None
    x_units, y_units = random_units(rng), random_units(rng)
    if mean:
        y_units = Units(
            offset=rng.uniform(-2, 5 if family == "poisson" else 2), unit=pick(rng, 1.0, 2.5)
        )

    u = random_places(rng, pick(rng, 6, 15, 40, 40, 150))
    y, weights = random_response(rng, family, random_signal(rng, u), y_units)
    options = random_smoothing(rng, x_units)
    bend = pick(rng, -0.3, 0.3) * (options["degree"] > 1)
    planted = Polynomial([rng.uniform(-0.5, 0.5), pick(rng, -1, 1), bend])
    constraints = [
        random_constraint(rng, planted, options["degree"], mean, x_units, y_units)
        for _ in range(pick(rng, 1, 1, 2, 3, 4))
    ]
    if conflicts := rng.random() < 0.01:
        low, high = (mean or np.asarray)(y_units(np.array([0, 0.01]))).tolist()
        constraints += [cps.Point(x_units(rng.random()), low), cps.Bound(lower=high)]
    options |= {"family": family, "weights": weights, "constraints": constraints}
    return Case(x=x_units(u), y=y, options=options, conflicts=conflicts)


def landmarks(spline, level, nu, start, stop):
    """The ends of an interval, and the x in it of the knots and of SciPy's roots of derivative nu
    minus `level`.
    """
    origin, length, size = spline.t[0], np.ptp(spline.t), np.abs(spline.c).max() or 1
    scaled = PPoly.from_spline(((spline.t - origin) / length, spline.c / size, spline.k))
    roots = origin + length * scaled.derivative(nu).solve(
        level * length**nu / size, extrapolate=False
    )
    return np.unique(
        np.clip(np.concatenate([roots[np.isfinite(roots)], spline.t, [start, stop]]), start, stop)
    )


def distance_from_bound(spline, side, level, nu, start, stop):
    """At least how far the spline's values are from those of any function that obeys a bound on
    derivative nu.

    A divided difference of order nu is a mean of that derivative, over nu factorial. If it falls
    short, then some value must move by the shortfall over the sum of its weights. We try near and
    far points.
    """
    edges = landmarks(spline, level, nu, start, stop)
    x = np.unique(np.interp(np.arange(8 * len(edges) - 7) / 8, np.arange(len(edges)), edges))
    values, worst = spline(x), 0.0
    target = level * (stop - start) ** nu / math.factorial(nu)
    for stride in 2 ** np.arange(int(math.log2((len(x) - 1) // nu)) + 1):
        rows = np.arange(len(x) - nu * stride)[:, None] + stride * np.arange(nu + 1)
        apart = (x[rows][:, :, None] - x[rows][:, None, :]) / (stop - start)
        weights = 1 / (apart + np.eye(nu + 1)).prod(axis=2)
        shortfalls = side * (target - (weights * values[rows]).sum(axis=1))
        worst = max(worst, (shortfalls / np.abs(weights).sum(axis=1)).max())
    return worst


def area(spline, start, stop):
    """By Gauss's rule, which is exact here. A difference of antiderivatives loses digits on a short
    interval.
    """
    edges, (nodes, weights) = (
        np.unique(np.clip(spline.t, start, stop)),
        np.polynomial.legendre.leggauss(3),
    )
    halves = np.diff(edges) / 2
    return halves @ spline(edges[:-1, None] + halves[:, None] * (nodes + 1)) @ weights


def violation(curve, constraint, link):
    """How far the curve is from obeying one constraint, in the units of its spline. SciPy does all
    the work.
    """
    spline = curve.spline
    if isinstance(constraint, cps.Integral):
        return abs(area(spline, *constraint.on) - constraint.value) / np.ptp(constraint.on)
    nu = constraint.derivative
    to_spline = link if link and not nu else float
    if isinstance(constraint, cps.Point):
        after = min(np.searchsorted(spline.t, constraint.x, "right"), len(spline.c))
        segment = spline.t[after] - spline.t[after - 1]
        return abs(spline(constraint.x, nu) - to_spline(constraint.value)) * (segment / 2) ** nu
    on, misses = constraint.on or curve.domain, [0.0]
    for side, level in ((1, constraint.lower), (-1, constraint.upper)):
        if level is not None and nu:
            misses.append(distance_from_bound(spline, side, level, nu, *on))
        elif level is not None:
            misses.append((side * (to_spline(level) - spline(landmarks(spline, 0, 1, *on)))).max())
    return np.max(misses)


def evaluates_in_order(curve, bound):
    """Whether what the user computes on a grid obeys the bound, with no tolerance."""
    grid = np.linspace(*(bound.on or curve.domain), 2001)
    values = curve(grid, bound.derivative)
    for side, level in ((1, bound.lower), (-1, bound.upper)):
        if level is None:
            continue
        if not (side * values >= side * level).all():
            return False
        if (
            bound.derivative == 1
            and side * level >= 0
            and not (side * np.diff(curve(grid)) >= 0).all()
        ):
            return False
    return True


def is_plain(constraint):
    """Whether it is a bound on values, monotonicity or convexity, for which `verify` is
    promised.
    """
    if not isinstance(constraint, cps.Bound):
        return False
    is_shape = constraint.derivative <= 2 and {constraint.lower, constraint.upper} == {0, None}
    return is_shape or not constraint.derivative


def judge_certified(case, curve):
    """The outcome and its detail, if a certified curve is at fault. Otherwise None."""
    constraints, (link, _) = (
        case.options["constraints"],
        LINKS.get(case.options["family"], (None, None)),
    )
    spread = 1.0 if link else np.ptp(case.y) or abs(case.y[0]) or 1.0
    allowed = ALLOWED_SHARE * spread + ALLOWED_ROUNDING * np.abs(curve.coef).max()
    for constraint in constraints:
        if not (miss := violation(curve, constraint, link)) <= allowed:
            return "broken", f"{constraint} by {miss / spread:.1e} of the range"
        if isinstance(constraint, cps.Bound) and not evaluates_in_order(curve, constraint):
            return "out of order", str(constraint)
    if all(map(is_plain, constraints)) and not curve.verify():
        return (
            "not verified",
            f"violation {curve.certificate.violation:.1e}, of {curve.certificate.constraint}",
        )
    return None


def judge(seed):
    """The outcome of one problem, and a line of detail."""
    case = random_case(seed)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            warnings.simplefilter("error", RuntimeWarning)
            curve = cps.fit(case.x, case.y, **case.options)
            fault = judge_certified(case, curve) if curve.certificate.holds else None
    except cps.InfeasibleError as error:
        return "conflict found" if case.conflicts else "false conflict", str(error)
    except cps.InputError as error:
        return "refused", str(error)
    except Exception as error:
        return "crash", repr(error)
    if fault:
        return fault
    if told := [warning for warning in caught if warning.category is cps.ConvergenceWarning]:
        return "warned", str(told[0].message)
    if not curve.certificate.holds:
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
    parser.add_argument(
        "--details", type=int, default=5, help="how many of each outcome to describe"
    )
    arguments = parser.parse_args()
    seeds, started = range(*arguments.seeds), time.perf_counter()
    if not seeds or seeds.start < 0 or arguments.workers < 1:
        parser.error("Give seeds with 0 <= FIRST < STOP, and at least one worker.")
    outcomes = run(seeds, arguments.workers)

    print(f"{len(seeds):,} problems in {time.perf_counter() - started:.0f} s")
    for outcome in PASSES + SHORTFALLS + FAILURES:
        print(
            f"  {outcome:16}{len(outcomes[outcome]):8,}{len(outcomes[outcome]) / len(seeds):10.3%}"
        )
    for outcome in filter(outcomes.get, SHORTFALLS + FAILURES):
        print(f"\n{outcome}:", *outcomes[outcome])
        for seed, detail in list(outcomes[outcome].items())[: arguments.details]:
            print(f"  {seed} ({random_case(seed).options['family']}): {detail[:160]}")
    shortfalls = sum(len(outcomes[outcome]) for outcome in SHORTFALLS)
    return int(any(map(outcomes.get, FAILURES)) or shortfalls >= MOST_SHORTFALLS * len(seeds))


if __name__ == "__main__":
    sys.exit(main())
