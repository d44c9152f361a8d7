"""The solver under strain: far bounds, NaN, failing routes and an interrupt."""

import _thread
import math
import signal
import threading
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpspline_nb as cps
from cpspline_nb.constraints.certificate import (
    GAP,
    certify,
    excess,
    relative_gap,
    unconstrained_solution,
)
from cpspline_nb.constraints.pieces import largest
from cpspline_nb.constraints.stated import Condition
from cpspline_nb.constraints.system import Constraints
from cpspline_nb.pspline import banded
from cpspline_nb.pspline.basis import Basis
from cpspline_nb.pspline.criteria import Sweep
from cpspline_nb.pspline.least_squares import Design, LeastSquares, Problem
from cpspline_nb.pspline.penalty import Penalty, difference_penalty
from cpspline_nb.pspline.rows import Rows
from cpspline_nb.pspline.term import Term
from cpspline_nb.sampling import qp
from cpspline_nb.solvers.repair import deficits
from cpspline_nb.solvers.solve import Solver, needs_no_solver, shortfall

X = np.linspace(0, 1, 30)
Y = np.sin(6 * X)
BASIS = Basis(10)
PROBLEM = Problem(BASIS, Design(BASIS, 10 * X).normal(Y, np.ones(30)), 1.0)
POINT = Condition(0, 0.3, on=(4, 4), label="point")
MIXES = {
    "a bound": [Condition(1, label="lower")],
    "a shape and a point": [Condition(1, nu=(1,), label="increasing"), POINT],
    "stairs": [
        Condition(1, 0.6, on=(0, 3), label="lower"),
        Condition(-1, 0.3, on=(6, 10), label="upper"),
    ],
    "a point alone": [POINT],
}
every_mix = pytest.mark.parametrize("mix", MIXES)


@pytest.mark.parametrize("far", [1e3, 1e6, 1e12])
@pytest.mark.parametrize(
    "stated",
    [
        lambda far: [cps.Bound(0, far)],
        lambda far: [cps.Bound(-far, 0.5)],
        lambda far: [cps.Bound(0, far, derivative=1)],
        lambda far: [cps.Bound(lower=far, on=(0.2, 0.3))],
        lambda far: [cps.Bound(lower=0), cps.Point(0.5, far)],
    ],
    ids=["idle upper", "idle lower", "idle slope", "active", "point"],
)
def test_the_conic_model_with_a_far_constraint(stated, far):
    exact, conic = (
        cps.fit(X, Y, constraints=stated(far), segments=10, lam=1.0, method=method)
        for method in ("exact", "conic")
    )
    assert conic.certificate.holds and conic.certificate.gap <= 1e-6
    assert_allclose(conic(X), exact(X), atol=1e-3 * np.abs(exact(X)).max())


@pytest.mark.parametrize("spoiler", [np.nan, np.inf])
def test_a_matrix_that_is_not_finite_has_no_factor(spoiler):
    for row, diagonal in [(0, 0), (5, 0), (12, 0), (0, 3), (11, 1)]:
        stack = np.array([PROBLEM.hessian] * 3)
        stack[1, row, diagonal] = spoiler
        with pytest.raises(banded.NotDefinite) as caught:
            banded.cholesky(stack)
        assert caught.value.args == (1,)


def test_a_singular_matrix_is_refused():
    singular = PROBLEM.factor.copy()
    singular[4, 0] = 0
    with pytest.raises(banded.NotDefinite):
        banded.solve_triangle(singular, np.ones(BASIS.size))
    with pytest.raises(banded.NotDefinite):
        banded.trace_of_solve(np.zeros((5, 2)), np.zeros((5, 2)))


@every_mix
def test_a_nan_passes_no_check(mix):
    constraints = Constraints([Term((BASIS,))], MIXES[mix])
    solution, pieces = Solver(constraints)(PROBLEM), constraints.pieces
    assert shortfall(PROBLEM, constraints, solution, GAP, None) <= 1
    for coef in np.where(np.eye(BASIS.size), np.nan, solution.coef)[[0, 5, 12]]:
        assert math.isnan(largest(coef)) and not needs_no_solver(constraints, coef)
        assert shortfall(PROBLEM, constraints, solution._replace(coef=coef), GAP, None) == math.inf
        assert not certify(constraints, coef, 1.0, None).holds
        assert not pieces.conditions or deficits(constraints, coef, pieces.stated).any()
    spoilt = solution._replace(push=np.nan * solution.push)
    assert shortfall(PROBLEM, constraints, spoilt, GAP, None) > 1
    assert relative_gap(math.nan, 1.0, 1.0) == math.inf


def test_no_lambda_is_offered_whose_factor_is_mere_rounding():
    """Half of the basis has no data, and a penalty that is 1e7 times weaker than the rest's."""
    basis, u = Basis(160), np.r_[np.linspace(0, 60, 37), 107.3, 112.6, 160]
    normal = Design(basis, u).normal(np.sin(u), np.ones(40))
    plain, weights = difference_penalty(163).rows, np.where(np.arange(161) < 70, 300, 1e-5)
    penalty = Penalty(Rows(plain.values * weights[:, None], plain.places, plain.size))
    sweep = Sweep(normal.gram, penalty, np.geomspace(1e-14, 1, 300))
    for change in np.linspace(0.9, 1.1, 20):
        changed = replace(normal, gram=change * normal.gram)
        assert np.isfinite(
            LeastSquares(changed, [replace(penalty, lam=math.sqrt(sweep.squares[0]))]).free
        ).all()


FAILURES = {
    "no answer": None,
    "the free fit": unconstrained_solution(PROBLEM.free),
    "NaN": unconstrained_solution(PROBLEM.free)._replace(coef=np.full(BASIS.size, np.nan)),
}


@every_mix
@pytest.mark.parametrize("failure", FAILURES)
def test_when_every_route_fails_the_curve_is_feasible_and_its_gap_true(failure, mix):
    constraints = Constraints([Term((BASIS,))], MIXES[mix])
    found = Solver(constraints, lambda *_: iter([FAILURES[failure]] * 3))(PROBLEM)
    assert certify(constraints, found.coef, 1.0, None).holds
    above = PROBLEM.objective(found.coef) - PROBLEM.objective(Solver(constraints)(PROBLEM).coef)
    assert 0 < above <= excess(PROBLEM, found, found.coef)


@pytest.mark.parametrize("family", ["gaussian", "huber", "poisson"])
def test_a_fit_whose_solver_ignores_the_constraints_obeys_them_and_warns(family, monkeypatch):
    monkeypatch.setattr(
        Solver, "__call__", lambda _, problem, unit=None: unconstrained_solution(problem.free)
    )
    stated = [cps.Bound(lower=0, derivative=1), cps.Bound(upper=25), cps.Point(0.5, 20)]
    with pytest.warns(cps.ConvergenceWarning, match="obeys its constraints"):
        curve = cps.fit(X, np.round(20 + 10 * Y), constraints=stated, lam=1.0, family=family)
    values = curve(np.linspace(0, 1, 1001))
    assert np.diff(values).min() >= 0 and values.max() <= 25 and values[500] == pytest.approx(20)


def test_the_papers_loop_hears_ctrl_c_inside_a_qp_and_then_stops(monkeypatch):
    solving, released, calls = qp.nearest_point, threading.Event(), []

    def held_up(*arguments):
        calls.append(threading.current_thread())
        _thread.interrupt_main()
        assert released.wait(30)
        return solving(*arguments)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    monkeypatch.setattr(qp, "nearest_point", held_up)
    x = np.linspace(0, 1, 300)
    with pytest.raises(KeyboardInterrupt):
        cps.fit(x, np.sin(60 * x), lower=0, segments=200, lam=0.1, method="cpspline")
    assert calls[0] is not threading.main_thread() and calls[0].is_alive()
    released.set()
    calls[0].join(30)
    assert len(calls) == 1 and not calls[0].is_alive()
