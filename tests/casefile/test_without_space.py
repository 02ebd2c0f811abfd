"""A case with no [domain] is a model without space."""

import numpy as np
import pytest
from helpers import refusal

import parsim


def spaceless(end=4, **species):
    return {"species": species, "time": {"end": end}, "output": {"every": 1}}


def test_its_fields_are_indexed_by_time_alone_and_it_resumes():
    case = spaceless(x={"reaction": "x*(1 - total(x))", "initial": 0.1})
    parsim.run(case, "out", {"time.end": 2}, quiet=True)
    parsim.resume("out", {"time.end": 4}, quiet=True)
    for data in (parsim.open("out"), parsim.simulate(case)):
        assert set(data.dims) == {"time"}
        np.testing.assert_allclose(data.x, 1 / (1 + 9 * np.exp(-np.arange(5))), rtol=1e-4)
    later = parsim.simulate({**case, "start_from": "out"})
    assert float(later.x[-1]) == pytest.approx(1 / (1 + 9 * np.exp(-8)), rel=1e-4)


def test_conditions_and_tracked_numbers_may_name_a_species():
    case = spaceless(1, u={"reaction": "u", "initial": 1})
    case["events"] = [{"when": "u > 2", "set": {"u": "u/2"}}]
    case["output"]["track"] = {"before": "past(u, 0.5) + mean(u)"}
    last = parsim.simulate(case).isel(time=-1)
    assert float(last.u) == pytest.approx(np.e / 2, rel=1e-4)
    assert float(last.before) == pytest.approx(np.e**0.5 + np.e / 2, rel=1e-4)


def test_it_can_be_analysed():
    report = parsim.analyse(spaceless(u={"reaction": "u*(3 - total(u))", "initial": 1}))
    assert [each["state"]["u"] for each in report["equilibria"]] == [0, 3]


@pytest.mark.parametrize(
    "keys",
    [
        {"diffusion": 1},
        {"velocity": "1"},
        {"walls": "absorbing"},
        {"initial": "x < 1"},
        {"initial": "point(0.5)"},
        {"reaction": "average(u, 1)"},
        {"reaction": "probe(u, 0.5)"},
    ],
)
def test_what_needs_space_is_refused(keys):
    found = refusal(spaceless(u={"initial": 1, **keys}))
    assert f"species.u.{next(iter(keys))}" in found and "no [domain]" in found
