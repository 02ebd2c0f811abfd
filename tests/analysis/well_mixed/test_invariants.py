"""Conserved totals, counters, R0's state, and units."""

import numpy as np
import pytest
from helpers import long, model, states, thresholds
from scipy.optimize import brentq

import parsim
from parsim import limits
from parsim.cli.main import main


def mixed(reactions, starts, infections=None, **tables):
    species = {
        n: {"reaction": f, "initial": u}
        for (n, f), u in zip(reactions.items(), starts, strict=True)
    }
    if infections:
        tables["analysis"] = {"infected": list(infections), "new_infections": infections}
    return model(species, **tables)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_a_closed_population_has_the_equilibria_of_its_own_total(unit):
    reactions = {"S": "I - 2*S*I/K", "I": "2*S*I/K - I"}
    report = parsim.analyse(mixed(reactions, ["2.99*K", "0.01*K"], parameters={"K": unit}))
    np.testing.assert_allclose(states(report) / unit, [[3, 0], [0.5, 2.5]], rtol=1e-9)
    assert [entry["stable"] for entry in report["equilibria"]] == [False, True]
    assert report["conserved"] == [{"weights": {"S": 1, "I": 1}, "total": pytest.approx(3 * unit)}]


def test_two_laws_with_weights():
    report = parsim.analyse(
        mixed({"A": "2*C - 2*A^2*B", "B": "C - A^2*B", "C": "A^2*B - C"}, [3, 2, 0])
    )
    ((A, B, C),) = states(report)
    assert pytest.approx((3, 2, C)) == (A + 2 * C, B + C, A * A * B)
    assert report["equilibria"][0]["stable"] and len(report["equilibria"][0]["eigenvalues"]) == 1


def test_a_slow_leak_is_no_law():
    report = parsim.analyse(mixed({"S": "I - 2*S*I + 1e-7*(5 - S)", "I": "2*S*I - I"}, [2, 1]))
    assert not report["conserved"] and [5, 0] in states(report).tolist()


def test_an_epidemic_without_births_ends_at_its_final_size():
    reactions = {"S": "-2*S*I", "I": "2*S*I - I", "R": "I"}
    report = parsim.analyse(mixed(reactions, [0.9, 0.1, 0], {"I": "2*S*I"}))
    left = brentq(lambda s: s - 0.9 * np.exp(-2 * (1 - s)), 0, 0.5)
    np.testing.assert_allclose(states(report), [[left, 0, 1 - left]], rtol=1e-5)
    assert report["R0"] == pytest.approx(2)


def test_thresholds_and_patterns_within_a_family():
    case = mixed({"S": "I - b*S*I", "I": "b*S*I - I"}, [3.9, 0.1], parameters={"b": 1})
    assert [(p["kind"], p["value"]) for p in thresholds(case, "b", 0.1, 1)] == [
        ("transcritical", pytest.approx(0.25))
    ]
    (entry,) = parsim.analyse("examples/keller-segel", {"species.cells.initial": 0.25})[
        "equilibria"
    ]
    assert entry["stable"] and entry["turing"]["band"][1] == pytest.approx(np.sqrt(2.75))
    (onset,) = thresholds("examples/keller-segel", "chi", 1, 9, {"species.cells.initial": 0.25})[
        -1:
    ]
    assert (onset["kind"], onset["value"]) == ("turing", pytest.approx(0.5 / 0.1875, rel=1e-2))


def test_counters_are_set_aside(capsys):
    reactions = {
        "S": "0.1 - 0.1*S - 0.9*S*I",
        "I": "0.9*S*I - 0.3*I",
        "dead": "0.1*S + 0.1*I",
        "cost": "dead",
    }
    case = mixed(reactions, [1, 0.01, 0, 0], {"I": "0.9*S*I"})
    report = parsim.analyse(case)
    assert report["R0"] == pytest.approx(3) and report["counters"] == ["dead", "cost"]
    np.testing.assert_allclose(states(report), [[1, 0], [1 / 3, 2 / 9]])
    parsim.run(case, "out", quiet=True)
    assert main(["analyse", "out"]) == 0 and "Set aside" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("reactions", "starts", "infections", "R0"),
    [
        (
            {"T": "-0.01*T*V", "I": "0.01*T*V - I", "V": "4*I - 2*V"},
            [100, 0, 1000],
            {"I": "0.01*T*V", "V": 0},
            2,
        ),
        (
            {"S": "-S*B/(B + 1e6)", "I": "S*B/(B + 1e6) - I/2", "B": "0.1*I - B/50"},
            [3e5, 1e5, 5e6],
            {"I": "S*B/(B + 1e6)", "B": 0},
            4,
        ),
        (
            {"H": "X/10 - H*Y/500", "X": "H*Y/500 - X/10", "M": "Y - M*X/200", "Y": "M*X/200 - Y"},
            [90, 10, 600, 400],
            {"X": "H*Y/500", "Y": "M*X/200"},
            np.sqrt(10),
        ),
        (
            {"S": "-S*I", "E": "S*I - 3*E", "I": "3*E - I/2", "R": "I/2"},
            [0.2, 0.05, 0.05, 0.7],
            {"E": "S*I", "I": 0},
            0.6,
        ),
    ],
    ids=["free virus", "bacteria in water", "vectors", "mostly immune"],
)
def test_r0_is_taken_at_the_state_without_the_infection(reactions, starts, infections, R0):
    assert parsim.analyse(mixed(reactions, starts, infections))["R0"] == pytest.approx(R0)


@pytest.mark.parametrize("rate", ["0.8 + 0.7*cos(pi*x)", "0.8 + 0.7*sin(t)", "0.8"])
def test_a_local_r0_says_that_it_does_not_decide(rate):
    reactions = {"S": "I - b*S*I", "I": "b*S*I - I"}
    report = parsim.analyse(mixed(reactions, [0.99, 0.01], {"I": "b*S*I"}, definitions={"b": rate}))
    assert any("does not decide" in text for text in report["warnings"]) == (rate != "0.8")


@pytest.mark.parametrize(("size", "initial"), [(6e23, 1e23), (1e-40, 1e-41), (1e15, 1)])
def test_equilibria_are_found_at_any_scale(size, initial):
    case = mixed({"u": "u*(1 - (u/K)^1.5)"}, [initial], parameters={"K": size})
    np.testing.assert_allclose(states(parsim.analyse(case)), [[0], [size]])


def test_a_turing_analysis_does_not_depend_on_units():
    def turing(a, b, time, length):
        u, v = f"(u/{a})", f"(v/{b})"
        reactions = {
            "u": f"{a / time}*(2 - 5*{u} + {u}^2*{v})",
            "v": f"{b / time}*(4*{u} - {u}^2*{v})",
        }
        settings = {f"species.{n}.diffusion": d * length**2 / time for n, d in (("u", 1), ("v", 6))}
        (entry,) = parsim.analyse(mixed(reactions, [a, b]), settings)["equilibria"]
        found = entry["turing"]
        return (
            found["unstable"],
            found["k"] * length,
            found["growth"] * time,
            found["band"][0] * length,
        )

    assert turing(1e-12, 1e12, 1e15, 1e-6) == pytest.approx(turing(1, 1, 1, 1), rel=1e-4)


def measured(species, lengths, cells, end=0, **tables):
    parsim.run(model({"u": species}, lengths, cells, end, 0.05, **tables), "out", quiet=True)
    return parsim.analyse("out")["patterns"]["u"]


@pytest.mark.parametrize(
    ("field", "cells"),
    [
        ("uniform(0, 1)", [400]),
        ("uniform(0, 1)", [90, 80]),
        ("exp(-(x - 31)^2)", [400]),
        ("exp(-(x - 31)^2 - (y - 50)^2)", [200, 200]),
        ("hypot(x - 40, y - 40) < 3", [200, 200]),
    ],
)
def test_what_does_not_repeat_gets_no_wavelength(field, cells):
    found = measured({"initial": field}, (80, 80)[: len(cells)], cells)
    assert found["kind"] in ("smooth", "irregular") and found["wavelength"] is None


def test_a_faint_pattern_is_still_one():
    assert measured({"initial": "1e-20*(2 + cos(x))"}, (80,), 400)["kind"] == "periodic"


@pytest.mark.parametrize(
    "species",
    [
        {"diffusion": 20, "initial": "x < 30"},
        {"reaction": "u*(1 - u)", "initial": "1/(1 + x)^6"},
        {"reaction": "u*(1 - u)", "initial": "1e-6*uniform(1, 2)"},
    ],
    ids=["diffusion alone", "accelerating", "everywhere at once"],
)
def test_what_is_no_steady_front_gets_no_speed(species):
    assert measured(species, (200,), 1000, 30, output={"every": 0.5})["front"] is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "reaction",
    [
        "u*(1 - u^1e9)",
        "1 - (1 + (1 + (1 + u)^60)^60)^60/9",
        long("*".join(f"sin({k}*u + v)" for k in range(1, 250))),
    ],
    ids=["huge power", "nested powers", "long product"],
)
def test_hard_expressions_are_analysed(reaction):
    assert parsim.analyse(mixed({"u": reaction, "v": "u - v"}, [0.5, 1]))["species"] == ["u", "v"]


def test_an_analysis_that_takes_too_long_gives_up(monkeypatch):
    monkeypatch.setattr(limits, "ANALYSIS_SECONDS", 0.01)
    with pytest.raises(parsim.InputError, match="not analysed within"):
        parsim.analyse("hantavirus/model-1")
