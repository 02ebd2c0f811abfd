import numpy as np
import pytest
from helpers import model, states

import parsim
from parsim.analysis.well_mixed import exact, search
from parsim.analysis.well_mixed.model import WellMixed


def test_the_eco_epidemic_equilibria_to_the_papers_digits():
    report = parsim.analyse("eco-epidemic/model")
    printed = [
        (1, 0, 0),
        (0.7516611, 0.0886924, 0),
        (0.2483389, 0.2684504, 0),
        (0.7013155, 0.1006989, 1.0069894),
        (0.2986844, 0.2364426, 2.3644263),
    ]
    np.testing.assert_allclose(states(report), printed, atol=1e-7, rtol=0)
    first, *_, fourth, fifth = report["equilibria"]
    jacobian = [[-3.3480149, -5.9322259, 0], [2.3480149, 2.9666648, -0.0000552], [0, 4, -0.4]]
    np.testing.assert_allclose(fifth["jacobian"], jacobian, atol=1e-7, rtol=0)
    assert report["complete"] and first["singular"]
    for entry in (fourth, fifth):
        e1, e2, e3 = entry["routh_hurwitz"]["coefficients"]
        assert (
            entry["stable"]
            == (e1 > 0 and e3 > 0 and e1 * e2 > e3)
            == (min(entry["routh_hurwitz"]["minors"]) > 0)
            == (entry is fifth)
        )
    assert states(parsim.analyse("eco-epidemic/example-9"))[3, 1] == pytest.approx(
        0.0984517, abs=1e-7
    )


@pytest.mark.parametrize(
    "name", ["eco-epidemic/model", "garvie/holling", "ecology-etd/competition-1d", "starter"]
)
def test_the_search_finds_all_that_the_proof_does(name):
    mixed = WellMixed(parsim.load(name))
    found, proven = search.search(mixed)[0], exact.all_equilibria(mixed)
    np.testing.assert_allclose(*(sorted(each.round(9).tolist()) for each in (found, proven)))


IVLEV = np.log(3) / 5


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("garvie/holling", [(0, 0), (1, 0), (6 / 35, 116 / 245)]),
        ("garvie/ivlev", [(0, 0), (1, 0), (IVLEV, 1.5 * IVLEV * (1 - IVLEV))]),
        ("ecology-etd/predation-2d", [(0, 0), (1, 0), (0.8728416, 0.8728416)]),
        ("ecology-etd/competition-2d", [(0, 0), (1, 0), (0, 1), (0.8 / 0.862, 0.31 / 0.862)]),
        ("ecology-etd/mutualism-2d", [(0, 0), (1, 0), (0, 1), (1.2 / 0.862, 1.69 / 0.862)]),
    ],
)
def test_the_other_papers_equilibria(name, expected):
    report = parsim.analyse(name)
    np.testing.assert_allclose(states(report), expected, atol=1e-7)
    assert not any(entry["turing"]["unstable"] for entry in report["equilibria"])


@pytest.mark.slow
def test_the_search_finds_all_256_equilibria_of_eight_weak_competitors():
    rates = [f"s{i}*(1 - s{i} - 0.3*s{(i + 1) % 8} - 0.2*s{(i + 3) % 8})" for i in range(8)]
    case = model({f"s{i}": {"reaction": rate, "initial": 0.1} for i, rate in enumerate(rates)})
    assert len(search.search(WellMixed(parsim.load(case)))[0]) == 256


def test_roots_of_a_single_transcendental_term_are_found():
    found = states(
        parsim.analyse(model({"u": {"reaction": "u*cos(u)*(u < 6) - (u >= 6)", "initial": 1}}))
    )
    np.testing.assert_allclose(sorted(found[:, 0]), [0, np.pi / 2, 3 * np.pi / 2])
