"""Nonlocal terms inside each other, and the growth that acts through them."""

import math

import pytest

import parsim
from parsim.expressions import symbols as sym


@pytest.mark.parametrize(
    ("reaction", "length"),
    [
        ("total(u) - 1", 1),
        ("(total(u) - 50)/50", 50),
        ("100*total(u) - 1", 0.01),
        ("total(2*x*u) - 1", 1),
        ("mean(average(u, 0.3)) - 1", 1),
        ("average(average(u, 0.3), 0.3) - 1", 1),
    ],
)
def test_steps_follow_a_small_disturbance_that_grows_through_a_nonlocal_term(reaction, length):
    case = {
        "species": {"u": {"reaction": reaction, "diffusion": 1e-8, "initial": "1 + 1e-8"}},
        "domain": {"x": [0, length], "cells": 10},
        "time": {"end": 18},
    }
    last = parsim.simulate(case).u[-1].values
    assert last == pytest.approx(1 + 1e-8 * math.exp(18), rel=5e-3)


def test_a_term_inside_its_like_is_taken_off_a_uniform_state():
    u = sym.species(0)
    for wrap in (sym.Old, sym.Mean, lambda w: sym.Dispersal(w, 1, -1)):
        assert sym.on_uniform_state(wrap(wrap(wrap(u**2)))) == u**2


def test_dispersing_twice_doubles_the_variance_of_a_front():
    case = {
        "species": {"u": {"initial": "abs(x) < 2"}},
        "events": [{"every": 1, "set": {"u": "disperse(disperse(2*u/(1 + u), 1), 1)"}}],
        "domain": {"x": [-20, 20], "cells": 100},
        "time": {"end": 10},
    }
    assert [each["state"]["u"] for each in parsim.analyse(case)["equilibria"]] == [0, 1]
    (found,) = parsim.invasion(case)["species"].values()
    assert found["growth"] == pytest.approx(math.log(2), rel=1e-6)
    assert found["speed"] == pytest.approx(math.sqrt(4 * math.log(2)), rel=1e-5)
