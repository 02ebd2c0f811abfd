"""Times of arrival, against exact ones."""

import numpy as np
import pytest
from helpers import model, on_defaults, orders, points

import parsim

LOGISTIC = {"u": {"reaction": "u*(1 - u)", "initial": "1/(1 + exp(x - 1))"}}


def arrival(case, condition):
    return parsim.simulate(case, {"output.arrival.came": condition}).came.values[-1]


def test_arrivals_are_found_between_steps():
    case = on_defaults(LOGISTIC, (10,), 200, 7)
    (x,) = points(case)
    exact = np.where(x < 8, np.maximum(x - 1, 0), np.nan)
    np.testing.assert_allclose(arrival(case, "u > 0.5"), exact, atol=5e-3)
    both = arrival(case, "u > 0.5 and t > 2 or x > 9")
    np.testing.assert_allclose(both, np.where(x > 9, 0, np.maximum(exact, 2)), atol=0.02)


def test_they_are_third_order():
    errors = []
    for dt in (0.2, 0.1):
        case = model(LOGISTIC, (5,), 200, 6, dt, "rock4")
        errors.append(abs(arrival(case, "u > 0.5") - points(case)[0] + 1)[60:].max())
    assert orders(errors)[0] > 2.8


@pytest.mark.parametrize("reaction", [0, "-u/100"])
def test_what_an_event_brings_arrives_at_its_time(reaction):
    events = [{"every": 1, "set": {"u": "u + x"}}]
    case = on_defaults({"u": {"initial": 0, "reaction": reaction}}, (3,), 3, 4, events=events)
    np.testing.assert_array_equal(arrival(case, "u > 2.2"), [np.nan, 2, 1])
