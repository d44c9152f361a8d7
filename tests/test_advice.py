"""Each argument that an error or a warning recommends is taken by the function that was called."""

import ast
import inspect
import re
import warnings

import numpy as np
import pytest

import cpspline_nb as cps

X = np.linspace(0, 1, 40)
W = np.random.default_rng(0).permutation(X)
Y = np.sin(4 * X) + 2 + np.random.default_rng(1).normal(0, 0.1, 40)


def estimator(kind, target=lambda y: y):
    def run(x, y, weights=None, **options):
        return kind(**options).fit(np.asarray(x)[:, None], target(y), sample_weight=weights)

    return run


def arguments(*functions):
    return {name for function in functions for name in inspect.signature(function).parameters}


def classes(y):
    return np.where(np.isnan(y), np.nan, y > 2)


# Each entry point as a function of x, y and options, with the arguments that it takes.
ENTRY_POINTS = {
    "fit": (cps.fit, arguments(cps.fit)),
    "fit_many": (
        lambda x, y, **options: cps.fit_many(x, {"a": y}, **options),
        arguments(cps.fit_many, cps.fit),
    ),
    "fit_quantiles": (
        lambda x, y, **options: cps.fit_quantiles(x, y, [0.3, 0.7], **options),
        arguments(cps.fit_quantiles, cps.fit) - {"family"},
    ),
    "interpolate": (cps.interpolate, arguments(cps.interpolate)),
    "interpolate_totals": (
        lambda x, y, **options: cps.interpolate_totals(x, y[1:], **options),
        arguments(cps.interpolate_totals),
    ),
    "fit_surface": (
        lambda x, y, **options: cps.fit_surface(x, W, y, **options),
        arguments(cps.fit_surface),
    ),
    "fit_additive": (
        lambda x, y, **options: cps.fit_additive(np.asarray(x)[:, None], y, **options),
        arguments(cps.fit_additive),
    ),
} | {
    kind.__name__: (estimator(kind, *target), arguments(kind, kind.fit))
    for kind, *target in [
        (cps.ConstrainedPSpline,),
        (cps.ConstrainedGAM,),
        (cps.ConstrainedGAMClassifier, classes),
    ]
}
GAP = np.where(np.arange(40) == 5, np.nan, 1)
MISTAKES = {
    "missing x": {"x": X * GAP, "nan_policy": "raise"},
    "missing y": {"y": Y * GAP, "nan_policy": "raise"},
    "infinite x": {"x": np.where(np.isnan(GAP), np.inf, X)},
    "x as text": {"x": X.astype(str)},
    "constant x": {"x": 0 * X},
    "two values of x": {"x": X.round(), "penalty_order": 3},
    "short y": {"y": Y[:9]},
    "negative weights": {"weights": -X},
    "negative counts": {"y": -Y, "family": "poisson"},
    "proportions over 1": {"family": "binomial"},
    "convex counts": {"family": "poisson", "shape": "convex"},
    "crossed bounds": {"lower": 1, "upper": 0},
    "a bound above the data": {"lower": 2.5},
    "a bound that is a shape": {"shape": "positive"},
    "a period that is a shape": {"shape": "periodic"},
    "a term that is a bound": {"terms": {0: "nonnegative"}},
    "a term that is periodic": {"terms": {0: "periodic"}},
    "a narrow term": {"terms": {0: cps.Smooth(domain=(0.2, 0.5))}},
    "a stiff term": {"terms": {0: cps.Smooth(lam=1e30)}},
    "a period with no length": {"terms": {0: cps.Smooth(periodic=True)}, "x": np.arange(40.0)},
    "a shape in constraints": {"constraints": ["increasing"]},
    "a point outside": {"constraints": [cps.Point(3, 1)]},
    "a bound past the end": {"constraints": [cps.Bound(lower=0, on=(0.5, 3))]},
    "a high derivative": {"constraints": [cps.Bound(lower=0, derivative=5)]},
    "points in conflict": {"constraints": [cps.Point(0.5, 1), cps.Point(0.5, 2)]},
    "a narrow domain": {"domain": (0.2, 0.5)},
    "periodic and rising": {"periodic": True, "shape": "increasing"},
    "periodic by the loop": {"periodic": True, "method": "cpspline"},
    "a shape by the loop": {"shape": "convex", "method": "cpspline"},
    "a loop cut short": {"lower": 2, "method": cps.CPSpline(max_iter=1)},
    "a turn of high degree": {"shape": "unimodal", "degree": 5},
    "a negative lam": {"lam": -1},
    "a huge lam": {"lam": 1e30},
    "knots as a number": {"knots": 5},
    "too few segments": {"segments": 1, "y": np.sin(20 * X)},
    "too high an order": {"segments": 1, "penalty_order": 4},
}
# An argument of something else is good advice where the message names that thing.
OWNERS = {"Bound": arguments(cps.Bound), "Smooth": arguments(cps.Smooth), "reindex": {"columns"}}
ADVICE = re.compile(r"""\b([a-z_]+)=("\w+"|'\w+'|True|False|None|\d+(?!\.\d))?""")


def messages(call):
    """The error and the warnings that a call gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
            found = []
        except cps.InputError as error:
            found = [str(error)]
    return found + [str(item.message) for item in caught]


def bad_advice(run, given, accepted):
    """The recommendations that `run` does not take, each with the message that made it."""
    for message in messages(lambda: run(**given)):
        others = {name for owner, names in OWNERS.items() if owner in message for name in names}
        # An argument that opens a message is its subject, and no advice.
        for name, value in ADVICE.findall(message.partition(" ")[2]):
            if name in others or (name not in accepted and f"{name}=" in repr(given)):
                continue
            if name not in accepted:
                yield f"{name}= in: {message}"
            elif value and (advised := ast.literal_eval(value)) != given.get(name):
                again = messages(lambda: run(**given | {name: advised}))  # noqa: B023
                # Advice to pass something "instead" also needs the mistake to be taken out.
                is_futile = message in again and "instead" not in message
                if is_futile or any(text.startswith(f"Unknown {name}") for text in again):
                    yield f"{name}={value} in: {message}"


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_advice_when_fitting(entry):
    run, accepted = ENTRY_POINTS[entry]
    usable = accepted | {"x", "y"} | ({"weights"} if "sample_weight" in accepted else set())
    calls = [{"x": X, "y": Y} | change for change in MISTAKES.values() if change.keys() <= usable]
    assert sum(bool(messages(lambda: run(**call))) for call in calls) >= 10  # noqa: B023
    assert [advice for call in calls for advice in bad_advice(run, call, accepted)] == []


@pytest.mark.parametrize("entry", [name for name in ENTRY_POINTS if name.startswith("Constrained")])
@pytest.mark.parametrize("x", [np.nan, np.inf, 9])
def test_advice_when_an_estimator_predicts(entry, x):
    fit, accepted = ENTRY_POINTS[entry]

    def run(**options):
        return fit(X, Y, **options).predict([[x]])

    assert messages(lambda: run(outside="raise"))
    assert list(bad_advice(run, {"outside": "raise"}, accepted)) == []


RESULTS = {
    "curve": (lambda: cps.fit(X, Y, shape="decreasing"), (9,)),
    "surface": (lambda: cps.fit_surface(X, W, Y), (9, 9)),
    "additive": (lambda: cps.fit_additive({"x": X}, Y), ({"x": 9},)),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_advice_for_a_point_outside(kind):
    make, point = RESULTS[kind]
    result, found = make(), []
    for method in (getattr(result, "predict", result), result.band):
        # Any of these messages may also advise a fit with a wider domain.
        accepted = arguments(method) | {"domain"}
        given = {"outside": "raise"} if "outside" in accepted else {}

        def run(method=method, **options):
            return method(*point, **options)

        (message,) = messages(lambda: run(**given))  # noqa: B023
        found += bad_advice(run, given, accepted)
        for value in re.findall(r'"(hold|linear|nan)"', message) if given else ():
            found += [text for text in messages(lambda: run(outside=value)) if "Unknown" in text]  # noqa: B023
    assert found == []


def test_bad_advice_is_noticed():
    def run(**options):
        raise cps.InputError("Unknown family." if options else 'Pass speed=2, or family="gamma".')

    assert len(list(bad_advice(run, {}, {"family"}))) == 2
