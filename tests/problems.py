"""Seeded random problems that are feasible by construction, and a check that shares no code with
the solver.
"""

import numpy as np
from scipy.interpolate import BSpline

import cpspline_nb as cps

SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


def random_x(rng):
    count = rng.choice([6, 15, 60, 300])
    x = np.concatenate([[0, 1], rng.uniform(0, 1, count)])
    return x * 0.3 + 0.7 * (x > 0.5) if rng.random() < 0.25 else x  # a long gap


def random_constraints(rng, degree, x_unit, y_unit):
    """All of them hold for one planted parabola, or line, which every basis contains."""
    sign, bend = rng.choice([-1, 1]), rng.choice([-0.3, 0.3]) * (degree > 1)
    planted = np.polynomial.Polynomial([rng.uniform(-0.5, 0.5), sign, bend])
    constraints = []
    for kind in rng.choice(
        ["bound", "shape", "point", "integral"], rng.integers(1, 5), p=[0.5, 0.25, 0.15, 0.1]
    ):
        ends = np.sort(rng.uniform(0, 1, 2)) if rng.random() < 0.5 else np.array([0, 1.0])
        nu = int(rng.integers(0, degree + 1)) * (rng.random() < 0.5)
        on, unit = tuple(ends * x_unit), y_unit / x_unit**nu
        if kind == "bound":
            values = planted.deriv(nu)(ends)
            limits = {"lower": (values.min() - 0.05) * unit, "upper": (values.max() + 0.05) * unit}
            limits.pop(rng.choice(["lower", "upper", "neither"]), None)
            constraints.append(cps.Bound(**limits, derivative=nu, on=on))
        elif kind == "shape":
            nu, side = (2, bend) if bend and rng.random() < 0.5 else (1, sign)
            constraints.append(
                cps.Bound(**{"lower" if side > 0 else "upper": 0}, derivative=nu, on=on)
            )
        elif kind == "point":
            constraints.append(cps.Point(on[0], planted.deriv(nu)(ends[0]) * unit, nu))
        else:
            constraints.append(
                cps.Integral(np.diff(planted.integ()(ends))[0] * x_unit * y_unit, on)
            )
    return constraints


def random_problem(seed, segments=(3, 8, 20, 45)):
    rng = np.random.default_rng(seed)
    x, degree = random_x(rng), int(rng.integers(1, 6))
    y = (
        np.sin(rng.uniform(2, 15) * x)
        + rng.choice([0, 0.02, 0.3]) * rng.normal(size=len(x))
        + rng.choice([0, 0, 0, 4])
    )
    x_unit, y_unit = 10 ** rng.uniform(-12, 12, 2)
    options = {
        "constraints": random_constraints(rng, degree, x_unit, y_unit),
        "weights": rng.uniform(0.2, 3, len(x)),
        "lam": 10 ** rng.uniform(-4, 4),
        "segments": int(rng.choice(segments)),
        "degree": degree,
        "penalty_order": int(rng.choice([1, 2, 2, 2, 3])),
    }
    return x * x_unit, y * y_unit, options


def sampled_violation(curve, constraints):
    """The worst on a fine grid, by SciPy alone. Derivatives are per knot interval."""
    spline, worst = curve.spline, 0.0
    step = spline.t[1] - spline.t[0]
    for item in constraints:
        if isinstance(item, cps.Point):
            miss = abs(spline(item.x, item.derivative) - item.value) * step**item.derivative
        elif isinstance(item, cps.Integral):
            start, stop = item.on or curve.domain
            miss = abs(spline.integrate(start, stop) - item.value) / (stop - start)
        else:
            values = spline(np.linspace(*(item.on or curve.domain), 5001), item.derivative)
            miss = (
                np.abs(values - np.clip(values, item.lower, item.upper)).max()
                * step**item.derivative
            )
        worst = max(worst, miss)
    return worst


def objective_by_hand(curve, x, y, weights=1, penalty_order=2, **_):
    residuals = y - BSpline(*curve.spline.tck)(x)
    return np.sum(weights * residuals**2) + curve.lam**2 * np.sum(
        np.diff(curve.coef, penalty_order) ** 2
    )
