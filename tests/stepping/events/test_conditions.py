"""Events and arrivals find the first time that a condition holds, whatever the steps are."""

import math
from pathlib import Path

import pytest
from helpers import assert_same_run, model, totals

import parsim

# The density is t/10 throughout, so nothing but a condition can shorten a step.
FIRST_TIMES = {
    "mean(u) > 0.55 and frost > 0.5": 40,
    "mean(u) > 0.55 and t > 50 and t < 50.01": 50,
    "mean(u) > 0.55 and t > 41.3 and t < 41.31": 41.3,
    "mean(u) > 4.299 and t < 43": 42.99,
    "mean(u) > 0.55 and rain > 0.99": 42.99,
    "mean(u) == 2.13": 21.3,
    "3 - mean(u) == 0.87 and t > 5": 21.3,
    "t > 90 or total(u*(x < 1)) == 2.13": 21.3,
    "mean(u) == 2.13 and t > 30": math.nan,
    "t == 33.3": 33.3,
    "rain == 0.5": 42.5,
    "frost == 1": 40,
    "frost == 0.5": math.nan,
}


@pytest.fixture
def rising():
    Path("frost.csv").write_text("t,frost\n0,0\n40,1\n40.5,0\n100,0\n")
    Path("rain.csv").write_text("t,rain\n0,0\n42,0\n43,1\n44,0\n100,0\n")
    series = {"frost": {"file": "frost.csv", "between": "steps"}, "rain": "rain.csv"}
    species = {"u": {"reaction": 0.1, "initial": 0}}
    return model(species, (2,), 2, 100, "auto", "rock4", series=series, output={"every": 25})


@pytest.mark.parametrize("dt", ["auto", 12.5])
def test_an_arrival_is_the_first_time_that_its_condition_holds(rising, dt):
    for condition, expected in FIRST_TIMES.items():
        settings = {"output.arrival.came": condition, "time.dt": dt}
        came = parsim.simulate(rising, settings).came.values[-1]
        assert came == pytest.approx(expected, abs=1e-6, nan_ok=True), condition


@pytest.mark.parametrize("dt", ["auto", 12.5])
def test_an_event_fires_the_first_time_that_its_condition_holds(rising, dt):
    for condition, expected in FIRST_TIMES.items():
        settings = {"events": [{"when": condition, "stop": True}], "time.dt": dt}
        ended = float(parsim.simulate(rising, settings).time[-1])
        assert ended == pytest.approx(100 if math.isnan(expected) else expected, abs=1e-5), (
            condition
        )


def test_an_equality_fires_once_at_each_crossing_and_not_at_a_jump():
    species = {"u": {"reaction": "cos(t)", "initial": 0}, "a": {"initial": 0}, "b": {"initial": 0}}
    events = [
        {"when": "mean(u) == 0.5", "set": {"a": "a + 1"}},
        {"when": "mean(u) == 0.5", "set": {"b": "b + t"}},
        {"at": 8, "set": {"u": "u - 5"}},
    ]
    case = model(species, end=10, dt="auto", scheme="rock4", events=events, output={"every": 1})
    parsim.run(case, "whole", quiet=True)
    _, _, count, times, *_ = totals("whole")[-1]
    assert (count, times) == pytest.approx((3, (1 + 5 + 13) * math.pi / 6), rel=1e-3)
    parsim.run(case, "out", {"time.end": 2}, quiet=True)
    parsim.resume("out", {"time.end": 10}, quiet=True)
    assert_same_run("out", "whole")
