"""Delays that reach back before the start, against the method of steps."""

from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_run, model, on_defaults, orders, points, refusal, solve, start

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


def test_the_past_of_a_series_is_its_earlier_value():
    Path("rain.csv").write_text("t,rain\n-2,4\n-1,0\n0,2\n1,0\n2,8\n")
    Path("tide.csv").write_text("t,tide\n0,1\n0.25,0\n")
    series = {"rain": "rain.csv", "tide": {"file": "tide.csv", "between": "steps", "period": 1}}
    reactions = ["rain", "late", "past(late, 1)", "t*past(tide, tau/2)", "past(rain*a, tau)"]
    species = {
        name: {"reaction": f, "initial": 0} for name, f in zip("abcde", reactions, strict=True)
    }
    tables = {"parameters": {"tau": 1}, "definitions": {"late": "past(rain, tau)"}}
    case = on_defaults(species, cells=1, end=2, series=series, **tables)
    np.testing.assert_allclose(solve(case)[:, 0], [5, 2, 3, 0.5625, 0.5], rtol=1e-4)
    assert solve(case, {"parameters.tau": 0.5})[1] == pytest.approx(0.75 + 1 + 1)
    assert "delayed by 2.5, starts at 0.5" in refusal(case, {"parameters.tau": 1.5})


def test_the_past_of_a_changing_map_is_its_earlier_value():
    files = [f"{k}.npy" for k in range(4)]
    for name, level in zip(files, (4, 0, 2, 0), strict=True):
        np.save(name, level * np.array([1.0, 3.0]))
    maps = {"m": {"file": files, "times": [-1, 0, 1, 2]}}
    reactions = ["m", "past(m, tau)", "past(past(m, 0.25), 0.25)"]
    species = {n: {"reaction": f, "initial": 0} for n, f in zip("abc", reactions, strict=True)}
    case = on_defaults(species, cells=2, end=2, maps=maps, parameters={"tau": 1})
    parsim.run(case, "out", {"time.end": 0.7}, quiet=True)
    found = parsim.open(parsim.resume("out", {"time.end": 2}, quiet=True)).to_array()[:, -1]
    np.testing.assert_allclose(found, np.outer([2, 3, 2.25], [1, 3]), rtol=1e-6)
    assert "delayed by 1.5, it starts at 0.5" in refusal(case, {"parameters.tau": 1.5})
