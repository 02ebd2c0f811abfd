"""Growth when rare, R0, speeds and critical values, against known ones and against runs."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    cli,
    long,
    on_defaults,
    orders,
    points,
    refusal,
    snapshots,
    some_long,
    write_case,
)

import parsim
from parsim.cli.main import main


def sis(diffusivity, cells, beta="2 + cos(pi*x)", lengths=(1,), **tables):
    species = {
        "S": {"reaction": "I - infection", "diffusion": 1, "initial": 0.9},
        "I": {"reaction": "infection - I", "diffusion": diffusivity, "initial": 0.1},
    }
    return on_defaults(
        species,
        lengths,
        cells,
        definitions={"infection": f"({beta})*S*I/(S + I)"},
        analysis={"new_infections": {"I": "infection"}},
        **tables,
    )


def only(case, settings=(), **options):
    (entry,) = parsim.invasion(case, settings, **options)["species"].values()
    return entry


@pytest.mark.parametrize(
    ("diffusivity", "right"), [(1, 2.024990), (0.1, 2.211341), (0.01, 2.655318)]
)
def test_the_spatial_r0_is_second_order(diffusivity, right):
    coarse, middle, fine = (parsim.invasion(sis(diffusivity, n))["R0"] for n in (20, 40, 80))
    assert orders([coarse - middle, middle - fine]) == pytest.approx(2, abs=0.05)
    assert fine + (fine - middle) / 3 == pytest.approx(right, abs=1e-6)


def test_a_hot_spot_keeps_an_infection_that_analyse_would_not():
    case = sis(0.01, 400, "0.8 + 0.7*cos(pi*x)")
    assert parsim.invasion(case)["R0"] == pytest.approx(1.2967, abs=1e-4)
    assert "parsim invasion" in parsim.analyse(case)["warnings"][-1]


@pytest.mark.long
def test_infected_hosts_are_counted_back_and_stages_grow_together():
    species = {
        "S": {"reaction": "-3*S*I", "diffusion": 1, "initial": 0.8},
        "E": {"reaction": "3*S*I - 2*E", "diffusion": 1, "initial": 0},
        "I": {"reaction": "2*E - I", "diffusion": 1, "initial": 0.2},
        "R": {"reaction": "I", "initial": 0},
        "sick": {"reaction": "I - sick/5", "initial": 0},
    }
    rates = {"infected": ["E", "I"], "new_infections": {"E": "3*S*I"}}
    report = parsim.invasion(on_defaults(species, analysis=rates))
    assert report["R0"] == pytest.approx(3) and list(report["species"]) == ["E", "I"]
    assert (report["species"]["I"]["growth"], report["species"]["I"]["speed"]) == pytest.approx(
        (1, 2)
    )


@pytest.mark.long
@pytest.mark.parametrize("seasons", ["", "*(1 + 1e-9*sin(2*pi*t))"])
def test_nothing_depends_on_the_units_of_a_vector(seasons):
    bites = {"H": "9e-9*S*V", "V": f"1e-3*M*H{seasons}"}
    species = {
        "S": {"reaction": f"H - {bites['H']}", "diffusion": 1, "initial": 1e3},
        "H": {"reaction": f"{bites['H']} - H", "diffusion": 1, "initial": 0},
        "M": {"reaction": f"1e9 - M - {bites['V']}", "initial": 1},
        "V": {"reaction": f"{bites['V']} - V", "initial": 1},
    }
    case = on_defaults(species, cells=3, analysis={"new_infections": bites, "period": 1})
    report = parsim.invasion(case)
    assert (report["R0"], report["species"]["V"]["growth"]) == pytest.approx((3, 2), rel=1e-5)
    if not seasons:
        free = parsim.steady(case, "out", {"species.M.initial": 1e9, "species.V.initial": 0})
        assert free["eigenvalues"][0] == pytest.approx([2, 0])


def test_a_species_that_only_crowds_another_is_not_of_its_group():
    species = {
        "wild": {"reaction": "wild*(1 - wild - bred) + bred/2", "diffusion": 1, "initial": 1},
        "bred": {"reaction": "bred*(0.25 - wild - bred)", "diffusion": 1, "initial": 0.1},
    }
    found = parsim.invasion(on_defaults(species))["species"]
    assert [found[name]["growth"] for name in species] == pytest.approx([1, -0.75])


@pytest.mark.parametrize("tables", [{}, long({"analysis": {"period": 1}})])
def test_two_sexes_are_not_said_to_die_out(tables):
    seasons = "*(1 + sin(2*pi*t)/2)" * bool(tables)
    species = {
        sex: {"reaction": f"4*ratio(F*M, F + M){seasons} - {sex}*(1 + F + M)", "initial": 1}
        for sex in "FM"
    }
    case = on_defaults(species, cells=2, **tables)
    assert "depends on its ratio to M" in refusal(case, action=parsim.invasion)


@pytest.mark.long
def test_a_predator_that_cannot_be_without_its_prey_is_absent_with_it():
    species = {
        "n": {"reaction": "n*(2 - n - p)", "diffusion": 1, "initial": "x < 0.5"},
        "p": {"reaction": "p*(1 - p/n)", "initial": 1},
    }
    found = parsim.invasion(on_defaults(species))["species"]
    assert [found[name]["growth"] for name in "np"] == pytest.approx([2, 1])


@pytest.mark.long
def test_residents_that_cycle_are_warned_of():
    species = {
        "n": {"reaction": "n*(1 - n/4) - n*p/(1 + n)", "diffusion": 1, "initial": 2},
        "p": {"reaction": "p*(n/(1 + n) - 0.5 - q)", "diffusion": 1, "initial": 1},
        "q": {"reaction": "q*(p - 1)", "initial": 1},
    }
    report = parsim.invasion(on_defaults(species, cells=3))
    assert report["species"]["q"]["growth"] == pytest.approx(0.5)
    assert "without q, the state at rest of n, p is unstable" in report["warnings"][0]


def moving_patch():
    """In the frame that moves with it."""
    reaction = "u*(2*min(1, max(0, (L - x)/h + 0.5))*(x > 0) - 1)"
    species = {"u": {"reaction": reaction, "diffusion": 1, "velocity": -1, "initial": 1}}
    domain = {"x": [-24, 16], "boundary": "absorbing"}
    return on_defaults(species, parameters={"L": 2, "h": 1}, domain=domain)


PATCH = {
    "parameters.L": 1,
    "domain.x": [0, "L"],
    "domain.boundary": "absorbing",
    "events.1.set.u": "disperse(2*u/(1 + u), 1, laplace)",
}


@pytest.mark.parametrize(
    ("case", "settings", "right"),
    [
        ("textbook/river", {}, 1.209200),
        ("textbook/river", {"species.u.walls.x_high": "absorbing"}, 2.418399),
        ("textbook/leaky-patch", {}, 0.927295),
        ("examples/critical-patch", {}, np.pi),
        ("textbook/generations", PATCH, np.pi / 2),
        (moving_patch(), {}, 2.105569),
    ],
)
@pytest.mark.slow
def test_critical_lengths_are_second_order(case, settings, right):
    errors = []
    for cells in (40, 80):
        grid = {"domain.cells": cells}
        if isinstance(case, dict):
            grid = {"domain.cells": 10 * cells, "parameters.h": 4 / cells}
        (point,) = parsim.invasion(case, settings | grid, vary={"L": (0.5, 4)})["critical"]
        errors.append(abs(point["value"] - right))
    assert point["of"] == "u" and errors[1] < 1e-3 and orders(errors) > 1.7


def test_a_round_islands_critical_radius():
    (point,) = parsim.invasion("textbook/island", vary={"R": (2, 3)})["critical"]
    assert point["value"] == pytest.approx(2.404826, rel=4e-3)


def test_the_speed_through_stripes_is_second_order():
    species = {"u": {"reaction": "u*(where(x < 2, 1, -0.5) - u)", "diffusion": 1, "initial": 1}}
    case = on_defaults(species, (4,), domain={"boundary": "periodic"})
    coarse, middle, fine = (only(case, {"domain.cells": n})["speed"] for n in (20, 40, 80))
    assert orders([coarse - middle, middle - fine]) == pytest.approx(2, abs=0.1)
    assert fine + (fine - middle) / 3 == pytest.approx(1.2043, abs=5e-5)


@pytest.mark.parametrize(
    ("case", "settings", "growth", "speed"),
    [
        ("textbook/generations", {}, np.log(2), 1.177410),
        ("textbook/generations", {"events.1.set.u": PATCH["events.1.set.u"]}, np.log(2), 1.898985),
        ("textbook/fat-tails", {"domain.cells": 300}, np.log(2), None),
        ("textbook/harvest", {}, 1 - np.log(2), 2 * np.sqrt(1 - np.log(2))),
        ("textbook/harvest", {"events": [], "species.u.velocity": -0.5}, 1, 1.5),
    ],
)
def test_speeds_in_uniform_landscapes(case, settings, growth, speed):
    entry = only(case, settings)
    assert entry["growth"] == pytest.approx(growth, rel=3e-6)
    assert entry["speed"] == (speed and pytest.approx(speed, rel=3e-6))


def test_a_channel_with_deadly_banks_slows_a_front():
    species = {"u": {"reaction": "u*(1 - u)", "diffusion": 1, "initial": 1}}
    case = on_defaults(species, (5, 4), [100, 40], domain={"boundary": {"y": "absorbing"}})
    assert only(case)["speed"] == pytest.approx(2 * np.sqrt(1 - np.pi**2 / 16), rel=1e-3)


PREY = {"reaction": "n*(1 + sin(x)/2 - n - p)", "diffusion": 0.3, "initial": 1}
HUNTER = {"reaction": "p*(n - 0.5)", "diffusion": 0.2, "initial": 1e-30}
ON_LANDSCAPES = {
    "taxis": ({"velocity": "grad(n)"}, {}),
    "sensing": ({"velocity": "toward(n, 0.8)"}, {}),
    "motility": ({"motility": "0.3/(1 + n)", "walls": {"x_high": {"flux": "-p/3"}}}, {}),
    "cross-diffusion": ({"diffusion": {"p": 0.2, "n": "-0.1*p"}}, {}),
    "tensor": ({"diffusion": [[0.3, 0.1], [0.1, 0.2]]}, {"domain": {"habitat": "x + y > 1"}}),
    "seeds": ({"reaction": "disperse(n*p, 0.5) - p/2 - mean(p)/9"}, {}),
    "seasons": ({"reaction": "p*(n - 0.5 + cos(2*pi*t + x))"}, {"analysis": {"period": 1}}),
    "harvest": ({}, {"events": [{"every": 2, "set": {"n": "n/2", "p": "p*x/4"}}]}),
}


def hunted(name):
    changes, tables = ON_LANDSCAPES[name]
    return on_defaults({"n": PREY, "p": HUNTER | changes}, (4, 2), [25, 11], 60, **tables)


@pytest.mark.parametrize(
    "name",
    some_long(ON_LANDSCAPES, "sensing", "taxis", "motility", "cross-diffusion", "tensor", "seeds"),
)
@pytest.mark.slow
def test_growth_is_that_of_a_run(name):
    p = parsim.simulate(hunted(name), {"output.times": [56]}, masked=False).p.values
    rate = np.log(p[-1].sum() / p[-2].sum()) / 4
    assert parsim.invasion(hunted(name))["species"]["p"]["growth"] == pytest.approx(rate, abs=1e-3)


@pytest.mark.long
def test_r0_under_seasons_is_the_mean_for_one_class():
    case = sis(1, 8, "3*(1 + cos(2*pi*t)/2)")
    assert "analysis.period" in refusal(case, action=parsim.invasion)
    assert "do not repeat" in refusal(case, {"analysis.period": 0.7}, parsim.invasion)
    assert parsim.invasion(case, {"analysis.period": 1})["R0"] == pytest.approx(3, rel=1e-5)


def test_the_sensitivity_predicts_what_control_does():
    case = parsim.load(
        "textbook/river", {"species.u.reaction": "u - cut*u*(x < 1)", "parameters.cut": 0}
    )
    before = only(case, output="out")["growth"]
    fields, (x,) = snapshots("out")[0][1], points(case)
    gain = (only(case, {"parameters.cut": 1e-4})["growth"] - before) / -1e-4
    assert fields["u_sensitivity"][x < 1].sum() * 0.02 == pytest.approx(gain, rel=1e-3)
    assert fields["u"].argmax() == 99 > fields["u_sensitivity"].argmax()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"species.u.reaction": "u*(1 - past(u, 1))"}, "a delay"),
        ({"species.u.reaction": "1 - u"}, "has a source"),
        ({"species.u.reaction": "sqrt(u)"}, "not linear"),
        ({"species.u.reaction": "u^2/mean(u)*x"}, "not linear"),
        ({"species.u.noise": "u", "time.dt": 0.1}, "noise"),
        ({"events": [{"at": 1, "set": {"u": "u/2"}}]}, "events.1"),
    ],
)
def test_what_cannot_be_treated_is_refused_by_name(settings, message):
    assert message in refusal("textbook/leaky-patch", settings, parsim.invasion)


@pytest.mark.slow
def test_three_ranks_give_what_one_does(capsys):
    case = sis(0.1, [17, 13], lengths=(1, 1), domain={"habitat": "x + y > 0.6"})
    case["species"]["I"] |= {
        "velocity": "toward(x*y, 0.2)",
        "reaction": "average(infection, 0.1) - I",
    }
    case["analysis"]["new_infections"]["I"] = "average(infection, 0.1)"
    words = ["invasion", write_case(case), "--json"]
    assert main([*words, "-o", "one"]) == 0
    one, three = map(
        json.loads, (capsys.readouterr().out, cli(*words, "-o", "three", ranks=3).stdout)
    )
    assert three["R0"] == pytest.approx(one["R0"], rel=1e-7)
    assert three["species"]["I"]["growth"] == pytest.approx(one["species"]["I"]["growth"], rel=1e-7)
    np.testing.assert_allclose(*(snapshots(f)[0][1]["I"] for f in ("one", "three")), atol=1e-6)
    assert Path("three/invasion.png").exists()
