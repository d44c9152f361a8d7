"""Judges a result against the constraints as they were stated, with SciPy and none of our code.

Each `..._fault` function returns None, or an outcome and a line of detail.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.interpolate import PPoly

import cpspline_nb as cps

# This share of the range of y is twice what the certificate allows.
ALLOWED_SHARE = 2e-9
# This share of the largest coefficient covers the rounding of the oracle's own arithmetic.
ALLOWED_ROUNDING = 1e-13
# Each named shape is the sign of one derivative.
SHAPES = {"increasing": (1, 1), "decreasing": (-1, 1), "convex": (1, 2), "concave": (-1, 2)}


def allowance(case, size):
    """The violation that may pass, in the units of a spline whose coefficients reach `size`."""
    spread = 1.0 if case.family.link else np.ptp(case.y) or abs(case.y[0]) or 1.0
    return ALLOWED_SHARE * spread + ALLOWED_ROUNDING * size


def shape_bound(shape, on=None):
    """A named shape, as a Bound."""
    sign, order = SHAPES[shape]
    lower, upper = (0, None) if sign > 0 else (None, 0)
    return cps.Bound(lower, upper, derivative=order, on=on)


def shape_between_turns(shape, start, stop):
    """A shape on all but the tips of an interval, where a turn leaves its sign to rounding."""
    tip = 1e-5 * (stop - start)
    return shape_bound(shape, (start + tip, stop - tip))


def landmarks(spline, level, nu, start, stop):
    """The ends of an interval, its knots, and SciPy's roots of derivative nu minus `level`."""
    origin, length, size = spline.t[0], np.ptp(spline.t), np.abs(spline.c).max() or 1
    scaled = PPoly.from_spline(((spline.t - origin) / length, spline.c / size, spline.k))
    roots = origin + length * scaled.derivative(nu).solve(
        level * length**nu / size, extrapolate=False
    )
    return np.unique(
        np.clip(np.concatenate([roots[np.isfinite(roots)], spline.t, [start, stop]]), start, stop)
    )


def distance_from_bound(spline, side, level, nu, start, stop):
    """At least how far the spline is from any function that obeys a bound on derivative nu.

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
    """The integral by Gauss's rule, which is exact and keeps its digits on a short interval."""
    edges = np.unique(np.clip(spline.t, start, stop))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    halves = np.diff(edges) / 2
    return halves @ spline(edges[:-1, None] + halves[:, None] * (nodes + 1)) @ weights


def violation(curve, constraint, link):
    """How far the curve is from obeying one constraint, in the units of its spline."""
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


def evaluates_in_order(curve, bound, periodic):
    """Whether what the user computes on a grid obeys the bound, with no tolerance."""
    grid = np.linspace(*(bound.on or curve.domain), 2001)
    values, steps = curve(grid, bound.derivative), np.diff(curve(grid))
    if periodic:  # the ends join by an equation, which floats meet only to rounding
        steps = steps[np.diff((grid - curve.domain[0]) // np.ptp(curve.domain)) == 0]
    for side, level in ((1, bound.lower), (-1, bound.upper)):
        if level is None:
            continue
        if not (side * values >= side * level).all():
            return False
        if bound.derivative == 1 and side * level >= 0 and not (side * steps >= 0).all():
            return False
    return True


def is_plain(constraint):
    """Whether it is a bound on values or a named shape, for which `verify` is promised."""
    if not isinstance(constraint, cps.Bound):
        return False
    is_shape = constraint.derivative <= 2 and {constraint.lower, constraint.upper} == {0, None}
    return is_shape or not constraint.derivative


def within_period(constraint, period):
    """The constraints inside one period that say the same as one that is stated anywhere."""
    start, stop = period
    if isinstance(constraint, cps.Point):
        return [replace(constraint, x=start + (constraint.x - start) % (stop - start))]
    if constraint.on is None:
        return [constraint]
    first, last = ((end - start) // (stop - start) for end in constraint.on)
    turns = np.arange(first, last + 1)
    parts = np.clip(np.array(constraint.on) - turns[:, None] * (stop - start), start, stop)
    # A part that only rounding has put past the seam is no part of what was stated.
    return [replace(constraint, on=(a, b)) for a, b in parts if b - a > 1e-9 * (stop - start)]


def periodic_violation(curve, constraint, link):
    """As `violation`, for a constraint that may run over the seam of a periodic curve."""
    parts = within_period(constraint, curve.domain)
    if isinstance(constraint, cps.Integral):
        total = sum(area(curve.spline, *part.on) for part in parts)
        return abs(total - constraint.value) / np.ptp(constraint.on)
    return max(violation(curve, part, link) for part in parts)


def jump_at_seam(spline):
    """The largest jump of a derivative between the two ends, per half of the shortest segment."""
    knots = spline.t[spline.k : -spline.k]
    half = np.diff(knots).min() / 2
    return max(np.ptp(spline(knots[[0, -1]], nu)) * half**nu for nu in range(spline.k))


def turning_bounds(curve, shape):
    """The bounds that make up a shape with one turn, at the place that the curve reports."""
    start, stop = curve.domain
    before, after, *throughout = {
        "unimodal": ("increasing", "decreasing"),
        "valley": ("decreasing", "increasing"),
        "sigmoid": ("convex", "concave", "increasing"),
    }[shape]
    parts = {before: (start, curve.turning_point), after: (curve.turning_point, stop)}
    least = 1e-4 * (stop - start)
    bounds = [shape_between_turns(name, *on) for name, on in parts.items() if np.ptp(on) > least]
    return bounds + list(map(shape_bound, throughout))


def curve_fault(case, curve):
    """Judges a fitted or an interpolating curve."""
    stated = [*case.options.get("constraints", ()), *case.implied]
    turns = case.options.get("shape") in ("unimodal", "valley", "sigmoid")
    inferred = turning_bounds(curve, case.options["shape"]) if turns else []
    periodic, allowed = case.options.get("periodic"), allowance(case, np.abs(curve.coef).max())
    if periodic and not (jump := jump_at_seam(curve.spline)) <= allowed:
        return "broken", f"the seam, by {jump / allowed:.1e} times the allowance"
    for constraint in stated + inferred:
        miss = (periodic_violation if periodic else violation)(curve, constraint, case.family.link)
        if not miss <= allowed:
            return "broken", f"{constraint}, by {miss / allowed:.1e} times the allowance"
    # On a plateau any place is the turning point, so only stated bounds are held to the last bit.
    for constraint in stated:
        if isinstance(constraint, cps.Bound) and not evaluates_in_order(
            curve, constraint, periodic
        ):
            return "out of order", str(constraint)
    if all(map(is_plain, stated)) and not curve.verify():
        proof = curve.certificate
        return "not verified", f"violation {proof.violation:.1e}, of {proof.constraint}"
    return None


def distance_from_shape(values, shape):
    """At least how far values on an even grid, along the first axis, are from having a shape."""
    sign, order = SHAPES[shape]
    strides = 2 ** np.arange(int(math.log2((len(values) - 1) // order)) + 1)
    dips = [-(sign * np.diff(values[::stride], order, axis=0)).min() for stride in strides]
    return np.max(dips) / 2**order


def stated_sides(options):
    """The sign and the level of each of `lower` and `upper` that was given."""
    sides = {1: options.get("lower"), -1: options.get("upper")}
    return [(side, level) for side, level in sides.items() if level is not None]


def least_on_rectangle(function, lines):
    """The least value on a grid, and on ever finer ones around its eight lowest dips."""
    values = function(*np.meshgrid(*lines, indexing="ij"))
    padded = np.pad(values, 1, constant_values=np.inf)
    neighbours = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    dips = np.where(values <= np.min(neighbours, axis=0), values, np.inf)
    rows, columns = np.unravel_index(np.argsort(dips, axis=None)[:8], values.shape)
    centres, least = [lines[0][rows], lines[1][columns]], values.min()
    for zoom in 4.0 ** -np.arange(5):
        offsets = zoom * np.mgrid[-1:1:9j, -1:1:9j].reshape(2, -1)
        places = [
            np.clip(centre[:, None] + (line[1] - line[0]) * offset, line[0], line[-1])
            for centre, line, offset in zip(centres, lines, offsets, strict=True)
        ]
        values = function(*places)
        centres = [place[np.arange(8), values.argmin(axis=1)] for place in places]
        least = np.minimum(least, values.min())
    return least


def surface_fault(case, surface):
    """Judges a surface, on a grid that is refined where it comes nearest to a bound."""
    lines = [np.linspace(column.min(), column.max(), 65) for column in case.arguments[:2]]
    mesh, link = np.meshgrid(*lines, indexing="ij"), case.family.link or float
    allowed = allowance(case, np.abs(surface.spline.c).max())

    def spline(x, y):
        return surface.spline(np.stack([x, y], axis=-1))

    for side, level in stated_sides(case.options):
        least = least_on_rectangle(lambda x, y, side=side: side * spline(x, y), lines)
        if not least >= side * link(level) - allowed:
            return "broken", f"the bound {level}, by {side * link(level) - least:.1e}"
        if not (side * surface(*mesh) >= side * level).all():
            return "out of order", f"the bound {level}"
    for axis, shapes in case.options["shape"].items():
        for shape in shapes:
            miss = distance_from_shape(spline(*mesh) if axis == "x" else spline(*mesh).T, shape)
            if not miss <= allowed:
                return "broken", f"{shape} in {axis}, by {miss / allowed:.1e} times the allowance"
    return None


def additive_fault(case, model):
    """Judges an additive model by its predictions, as each column in turn sweeps its range."""
    table, terms = case.arguments[0], case.options["terms"]
    grids = {
        name: np.linspace(column.min(), column.max(), 513) if name in terms else np.unique(column)
        for name, column in table.items()
    }
    sweeps = {}
    for name, grid in grids.items():
        held = {other: np.full(len(grid), column[0]) for other, column in table.items()}
        sweeps[name] = values = model.predict(held | {name: grid})
        allowed = allowance(case, np.abs(values).max())
        if case.family.link:  # no inverse link has a slope above its value
            allowed *= max(values.max(), 1)
        for shape in terms.get(name, ()):
            if shape in SHAPES and not (miss := distance_from_shape(values, shape)) <= allowed:
                return "broken", f"{shape} in {name}, by {miss / allowed:.1e} times the allowance"
    for side, level in stated_sides(case.options):
        # The sum is at its extreme where each of its terms is.
        worst = {name: grid[[(side * sweeps[name]).argmin()]] for name, grid in grids.items()}
        if not side * (value := model.predict(worst)[0]) >= side * level:
            return "broken", f"the bound {level}, by {abs(value - level):.1e}"
    return None
