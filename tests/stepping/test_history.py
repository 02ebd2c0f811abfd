"""Delays that reach back before the start, against the method of steps."""

import numpy as np
import pytest
from helpers import assert_same_run, model, on_defaults, orders, points, solve, start

import parsim


def delayed(initial):
    return {"u": {"reaction": "-past(u, 1)", "initial": initial}}


@pytest.mark.parametrize(
    ("initial", "at_1"),
    [
        ("1 + t", lambda x: 0.5),
        ("x*exp(t)", lambda x: x / np.e),
        ("t >= 0", lambda x: 1),
        ("1 + 100*(-x/2 - 0.001 < t < -x/2)", lambda x: -0.1),
        ("1 + sqrt(-t)", lambda x: -2 / 3),
        ("mean(x)*(1 + t)", lambda x: 0.25),
    ],
)
def test_initial_is_the_history(initial, at_1):
    """u(1) is u(0) less the integral of the history from -1 to 0."""
    case = on_defaults(delayed(initial), end=1)
    np.testing.assert_allclose(solve(case)[0], at_1(*points(case)), atol=5e-4)


def test_a_history_keeps_the_order_of_the_scheme():
    """cos(πt/2) solves u' = -π/2·u(t - 1) at all times."""
    species = {"u": {"reaction": "-pi/2*past(u, 1)", "initial": "cos(pi*t/2)"}}
    errors = [
        abs(solve(model(species, end=2, dt=dt, scheme="rock4")) + 1).max() for dt in (0.025, 0.0125)
    ]
    assert orders(errors)[0] > 3.7


def test_a_random_history_in_a_habitat_resumes_bit_for_bit():
    tables = {"domain": {"habitat": "x < 0.7"}, "output": {"every": 0.5}}
    case = on_defaults(delayed("uniform(1, 2)*(1 + t)"), end=1, **tables)
    np.testing.assert_allclose(solve(case), start(case) / 2)
    parsim.run(case, "whole", quiet=True)
    parsim.resume(parsim.run(case, "out", {"time.end": 0.5}, quiet=True), {"time.end": 1})
    assert_same_run("out", "whole")
