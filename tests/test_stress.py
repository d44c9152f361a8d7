"""A slice of `make stress`, and proof that its oracle can fail."""

from dataclasses import replace

import numpy as np
import pytest
import stress

import cpspline_nb as cps


def test_a_slice():
    """So few problems cannot measure a rate of 0.1%, so this only catches a flood of warnings."""
    outcomes = stress.run(range(200))
    assert not {outcome: outcomes[outcome] for outcome in stress.FAILURES if outcomes[outcome]}
    assert sum(len(outcomes[outcome]) for outcome in stress.SHORTFALLS) <= 4


@pytest.mark.parametrize(
    "constraint",
    [
        cps.Bound(upper=0.25 - 1e-7),
        cps.Bound(lower=0, derivative=1, on=(0, 0.501)),
        cps.Bound(lower=-2 + 1e-5, derivative=2),
        cps.Bound(lower=1e-4, derivative=3),
        cps.Point(0.5, 0.25 + 1e-7),
        cps.Integral(1 / 6 + 1e-7, on=(0, 1)),
    ],
    ids=str,
)
@pytest.mark.parametrize("segments", [7, 2000])
def test_the_oracle_sees_a_small_violation_on_any_basis(constraint, segments):
    x = np.linspace(0, 1, 5000)
    curve = cps.fit(x, x, segments=segments, lam=1)
    centres = (np.arange(segments + 3) - 1) / segments
    # X - x^2.
    parabola = cps.Curve(replace(curve.state, coef=centres - centres**2 + 1 / (3 * segments**2)))

    def verdict(constraint):
        options = {"family": "gaussian", "constraints": [constraint, cps.Point(0, 0)]}
        return stress.judge_certified(
            stress.Case(x=x, y=x - x**2, options=options, conflicts=False), parabola
        )

    assert verdict(constraint)[0] == "broken" and verdict(cps.Bound(upper=0, derivative=2)) is None
