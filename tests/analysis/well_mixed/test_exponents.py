"""Delays, generations, integrals, steady species and tensors, against their known rates."""

import numpy as np
import pytest
from helpers import on_defaults, refusal, thresholds
from scipy.special import lambertw

import parsim


def fullest(case, settings=()):
    return parsim.analyse(case, settings)["equilibria"][-1]


def test_a_delay_gives_the_roots_of_its_characteristic_equation():
    entry, root = fullest("textbook/hutchinson"), lambertw(-1.8) / 1.8
    np.testing.assert_allclose(entry["eigenvalues"][0], [root.real, root.imag], rtol=1e-9)
    assert not entry["stable"] and fullest("textbook/hutchinson", {"parameters.tau": 1.5})["stable"]
    (point,) = thresholds("textbook/hutchinson", "tau", 0.5, 3)
    assert (point["kind"], point["value"]) == ("hopf", pytest.approx(np.pi / 2, rel=1e-9))


def ricker(new="u*exp(r*(1 - u))", r=2.2):
    events = [{"every": 2, "set": {"u": new}}]
    return on_defaults({"u": {"initial": 0.5}}, (50,), 500, 9, events=events, parameters={"r": r})


def test_a_ricker_map_is_judged_by_its_multiplier():
    entry = fullest(ricker())
    assert entry["type"] == "unstable, alternating" and not entry["stable"]
    np.testing.assert_allclose(entry["multipliers"], [[-1.2, 0]], atol=1e-12)
    assert fullest(ricker(r=1.9))["stable"] and fullest(ricker(r=1))["stable"]
    (point,) = thresholds(ricker(), "r", 0.5, 2.4)
    assert (point["kind"], point["value"]) == ("flip", pytest.approx(2))


def test_dispersal_and_crowding_set_the_wave_of_a_generation():
    case = ricker("disperse(u*exp(r*(1 - disperse(u, 3))), 0.3, laplace)", r=1.5)
    entry, k = fullest(case), np.linspace(0.01, 3, 30_000)
    growth = np.log(abs((1 - 1.5 * np.exp(-4.5 * k**2)) / (1 + 0.09 * k**2))) / 2
    assert entry["stable"] and not entry["turing"]["unstable"]
    assert entry["turing"]["growth"] == pytest.approx(growth.max(), rel=1e-5)


def test_a_steady_signal_follows_at_once():
    turing = fullest("textbook/chemotaxis", {"species.u.initial": 1})["turing"]
    assert turing["unstable"] and turing["band"][1] == pytest.approx(1)
    assert turing["k"] ** 2 == pytest.approx(2**0.5 - 1, rel=1e-5)
    assert turing["growth"] == pytest.approx(3 - 8**0.5)


@pytest.mark.parametrize("crowding", ["mean(u)", "total(u)/10"])
def test_an_integral_acts_on_the_uniform_mode_alone(crowding):
    species = {"u": {"reaction": f"u*(1 + u - 2*{crowding})", "diffusion": 1, "initial": 1}}
    entry = fullest(on_defaults(species, (10,), 50))
    assert entry["state"] == {"u": 1} and entry["eigenvalues"] == [[-1, 0]]
    assert entry["turing"]["unstable"] and entry["turing"]["wavelength"] == pytest.approx(20)
    assert entry["turing"]["growth"] == pytest.approx(1 - (np.pi / 10) ** 2)


def test_a_tensor_picks_the_direction_of_stripes():
    species = {
        "u": {"reaction": "2 - 5*u + u^2*v", "diffusion": 1, "initial": 2},
        "v": {"reaction": "4*u - u^2*v", "diffusion": [[3, -2], [-2, 3]], "initial": 2},
    }
    turing = fullest(on_defaults(species, (50, 50), 99))["turing"]
    assert turing["unstable"] and np.prod(turing["direction"]) == pytest.approx(-0.5)


def test_what_is_beyond_the_analysis_is_said():
    assert "both rates and recurring events" in refusal("textbook/harvest", action=parsim.analyse)
    species = {"u": {"reaction": "1 - u", "initial": 2}}
    species["young"] = {"reaction": "u - past(u, 1)", "initial": 1}
    species["u"]["reaction"] = "1 - u*young"
    assert "a delay holds back" in refusal(on_defaults(species), action=parsim.analyse)
    report = parsim.analyse(parsim.run("textbook/harvest", "out", {"time.end": 1}, quiet=True))
    assert "equilibria" not in report and "u" in report["patterns"]
