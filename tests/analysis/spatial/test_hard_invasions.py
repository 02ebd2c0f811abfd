"""Models on which a converged solver gives a wrong growth rate, R0 or speed."""

import json

import numpy as np
import pytest
from helpers import cli, long, on_defaults, write_case
from scipy.optimize import brentq, minimize_scalar

import parsim
from parsim.analysis.spatial.invasion.groups import groups
from parsim.analysis.spatial.linear import krylov


def first(report):
    return next(iter(report["species"].values()))


def is_within_grid_error(entry, key, right):
    """The estimate must be of the size of the true error, and not merely above it."""
    return 0.6 < abs(entry[key] - right) / entry["grid_error"][key] < 1.5


def second_difference(cells, length):
    """With zero-flux walls."""
    matrix = np.eye(cells, k=1) + np.eye(cells, k=-1)
    return (matrix - np.diag(matrix.sum(axis=1))) * (cells / length) ** 2


def river(speed, length, cells, rate="1", **tables):
    species = {"u": {"reaction": f"({rate})*u*(1 - u)", "diffusion": 1, "initial": 0.05}}
    species["u"]["velocity"] = [speed, *[0] * (np.size(cells) - 1)]
    tables["domain"] = {"boundary": "absorbing"}
    return on_defaults(species, length, cells, **tables)


@pytest.mark.parametrize(
    ("speed", "length", "cells"), [(3, 100, 400), (1.9, 60, 300), (5, 200, 4000)]
)
def test_a_long_river_has_the_growth_of_speirs_and_gurney(speed, length, cells):
    report = parsim.invasion(case := river(speed, (length,), cells))
    entry = first(report)
    assert is_within_grid_error(entry, "growth", 1 - speed**2 / 4 - (np.pi / length) ** 2)
    assert entry["speed"] == pytest.approx(speed + 2) and "Collatz" in report["checks"][0]
    empty = parsim.steady(case, "out", {"species.u.initial": 0}, quiet=True)
    assert empty["eigenvalues"][0][0] == pytest.approx(entry["growth"], rel=1e-6)
    assert empty["stable"] == (entry["growth"] < 0) and empty["all_modes_checked"]


@pytest.mark.parametrize("cells", [[2000], long([2000, 6])])
@pytest.mark.slow
def test_a_river_with_a_peclet_number_of_1000_on_one_and_three_ranks(cells):
    lengths = (500, 6)[: len(cells)]
    case = river(2, lengths, cells, "1.5")
    one = first(parsim.invasion(case))
    three = first(json.loads(cli("invasion", write_case(case), "--json", ranks=3).stdout))
    assert is_within_grid_error(one, "growth", 0.5 - sum((np.pi / n) ** 2 for n in lengths))
    assert three["growth"] == pytest.approx(one["growth"], rel=1e-7)
    assert three["speed"] == pytest.approx(one["speed"], rel=1e-7)


@pytest.mark.long
def test_the_current_that_washes_a_species_out():
    case = river("v", (100,), 400, parameters={"v": 1})
    (point,) = parsim.invasion(case, vary={"v": (0.5, 5)})["critical"]
    error = abs(point["value"] - 2 * np.sqrt(1 - (np.pi / 100) ** 2))
    assert point["grows"] == "below" and error == pytest.approx(point["grid_error"], rel=0.2)


def test_cells_that_are_too_large_for_the_current_are_made_smaller():
    report = parsim.invasion(river(3, (100,), 50), output="out")
    assert is_within_grid_error(first(report), "growth", -1.251)
    assert "the answers come from 300 cells" in report["warnings"][0]


def test_a_current_without_diffusion_is_smoothed_and_said_to_be():
    """Drift never returns upstream, so the bed must persist by itself, at the rate 0.3 - 0.5."""
    species = {
        "bed": {"reaction": "0.3*bed*(1 - bed) - 0.5*bed + drift", "initial": 1},
        "drift": {"reaction": "0.5*bed - drift", "velocity": 20, "initial": 0},
    }
    species["drift"]["walls"] = {"x_low": "absorbing", "x_high": "outflow"}
    report = parsim.invasion(on_defaults(species, (10,), 200))
    assert first(report)["growth"] == pytest.approx(-0.2, abs=0.01)
    assert "smoothed over one cell" in report["warnings"][0]


def test_r0_in_a_river():
    species = {
        "I": {"reaction": "B*(1 - I) - 0.2*I", "initial": 0.01},
        "B": {"reaction": "0.2*I - 0.3*B", "diffusion": 1, "velocity": 3, "initial": 0},
    }
    species["B"]["walls"] = {"x_high": "outflow"}
    rates = {"infected": ["I", "B"], "new_infections": {"I": "B*(1 - I)"}}
    report = parsim.invasion(on_defaults(species, (100,), 1000, analysis=rates))
    wave = brentq(lambda k: np.tan(100 * k) - 3 * k / (k * k - 2.25), 0.02, 0.04)
    assert is_within_grid_error(report, "R0", 1 / (0.3 + 2.25 + wave**2))


@pytest.mark.parametrize(("length", "cells"), [(50, 200), (500, 1000)])
@pytest.mark.long
def test_seasons_that_are_the_same_everywhere_leave_a_rivers_growth(length, cells):
    seasonal = river(2, (length,), cells, "0.5*(1 + sin(2*pi*t))", analysis={"period": 1})
    found, mean = (first(parsim.invasion(c)) for c in (seasonal, river(2, (length,), cells, "0.5")))
    assert found["growth"] == pytest.approx(mean["growth"], rel=1e-5) and mean["growth"] < -0.45


@pytest.mark.parametrize("births", [5, 20, 400])
def test_stages_that_breed_and_mature_in_different_places(births):
    species = {
        "J": {
            "reaction": f"{births}*(x < 5)*A - 2*(x > 5)*J - 0.1*J",
            "diffusion": 5,
            "initial": 1,
        },
        "A": {"reaction": "2*(x > 5)*J - 0.1*A - A^2", "diffusion": 5, "initial": 1},
    }
    report = parsim.invasion(on_defaults(species, (10,), 50))
    left, moving = (
        np.diag(np.arange(50) < 25) * 1.0,
        5 * second_difference(50, 10) - 0.1 * np.eye(50),
    )
    maturing = 2 * (np.eye(50) - left)
    matrix = np.block([[moving - maturing, births * left], [maturing, moving]])
    assert first(report)["growth"] == pytest.approx(np.linalg.eigvals(matrix).real.max(), rel=1e-8)
    assert not report["warnings"]


def test_a_wrong_eigenpair_does_not_pass_the_bounds(monkeypatch):
    """A solver that always errs by 1% is caught, and the whole spectrum is computed instead."""
    right, perron = first(parsim.invasion("textbook/leaky-patch"))["growth"], krylov.perron

    def wrong(*given):
        value, vector = perron(*given)
        return 1.01 * value, vector

    monkeypatch.setattr(krylov, "perron", wrong)
    assert first(parsim.invasion("textbook/leaky-patch"))["growth"] == pytest.approx(
        right, rel=3e-6
    )


@pytest.mark.parametrize("rate", [0.3, -0.5])
@pytest.mark.long
def test_hundreds_of_e_foldings_in_a_year(rate):
    reaction = "(r + 0.2*cos(2*pi*t/365))*u - u^2/1000"
    species = {"u": {"reaction": reaction, "diffusion": 0.1, "initial": 10}}
    case = on_defaults(species, (10,), 4, parameters={"r": rate}, analysis={"period": 365})
    entry = first(parsim.invasion(case))
    assert entry["growth"] == pytest.approx(rate, rel=1e-5)
    assert entry["speed"] == (pytest.approx(2 * np.sqrt(0.03), rel=1e-5) if rate > 0 else None)


@pytest.mark.long
def test_r0_with_daily_rates():
    infection = "0.6*(1 + 0.2*cos(2*pi*t/365))*I*(1 - I)"
    species = {"I": {"reaction": f"{infection} - 0.2*I", "diffusion": 0.1, "initial": 0.01}}
    rates = {"period": 365, "new_infections": {"I": infection}}
    report = parsim.invasion(on_defaults(species, (10,), 4, analysis=rates))
    found = report["R0"], first(report)["growth"], first(report)["speed"]
    assert found == pytest.approx((3, 0.4, 0.4), rel=1e-5)


@pytest.mark.long
def test_monthly_vaccination_of_people_who_live_seventy_years():
    infection, births = "0.5*S*I/1e6", 1 / (70 * 365)
    species = {
        "S": {"reaction": f"{births}*(1e6 - S) - {infection}", "diffusion": 1, "initial": 9e5},
        "I": {"reaction": f"{infection} - 0.1*I", "diffusion": 1, "initial": 100},
    }
    tables = {"events": [{"every": 30, "set": {"S": "0.995*S"}}]}
    case = on_defaults(species, (100,), 3, analysis={"new_infections": {"I": infection}}, **tables)
    kept = np.exp(-30 * births)
    mean = 1 - 0.005 / (1 - 0.995 * kept) * (1 - kept) / (30 * births)
    assert parsim.invasion(case)["R0"] == pytest.approx(5 * mean, rel=1e-4)


@pytest.mark.parametrize("seasons", ["", "*(1 + 0.2*sin(2*pi*t))"])
@pytest.mark.long
def test_a_resident_is_spread_over_islands_and_the_report_says_so(seasons):
    species = {
        "u": {"reaction": f"u*(1 - u - 0.5*v){seasons}", "diffusion": 1, "initial": "x < 2"},
        "v": {"reaction": "v*(1 - v - 1.5*u)", "diffusion": 1, "initial": 0.01},
    }
    tables = {"domain": {"habitat": "abs(x - 5) > 1"}, "analysis": {"period": 1}}
    report = parsim.invasion(on_defaults(species, (10,), 20, **tables))
    assert [e["growth"] for e in report["species"].values()] == pytest.approx([0.5, -0.5], rel=1e-5)
    (warning,) = report["warnings"]
    assert "u is taken to live all over the habitat" in warning


def epidemic(hosts, infected, rate, lengths, cells, growth="0"):
    species = {
        "S": {"reaction": f"{growth} - {rate}*S*I", "initial": hosts},
        "I": {"reaction": f"{rate}*S*I - 0.2*I", "diffusion": 0.1, "initial": infected},
    }
    return on_defaults(species, lengths, cells, analysis={"new_infections": {"I": f"{rate}*S*I"}})


def test_infected_hosts_are_counted_back_where_they_are():
    report = parsim.invasion(epidemic("1 - I", "where(x < 10, 0.3, 0)", 0.6, (20,), 40))
    assert (report["R0"], first(report)["growth"]) == pytest.approx((3, 0.4))


def test_a_host_that_cannot_move_stays_in_its_stand():
    report = parsim.invasion(epidemic("abs(x - 5) < 0.4", 1e-4, 0.3, (10,), 50, "S*(1 - S)"))
    stand = np.diag(abs(np.arange(0.1, 10, 0.2) - 5) < 0.4) * 0.3
    generation = np.linalg.solve(0.2 * np.eye(50) - 0.1 * second_difference(50, 10), stand)
    assert report["R0"] == pytest.approx(abs(np.linalg.eigvals(generation)).max())
    assert "S is not uniform along x" in report["species"]["I"]["no_speed"]


@pytest.mark.parametrize(
    ("hosts", "infected"),
    [
        ("where(mod(x, 10) < 5, 1, 0.5)", 0),
        ("where(mod(x, 10) < 3, 1, 0.5)", 1e-4),
        ("abs(x - 20.75) > 0.3", "0.1*(x < 2)"),
        ("x < 2", "0.1*(x < 2)"),
        (1, "0.5*(x < 30)"),
    ],
)
def test_a_host_that_varies_along_x_gives_no_speed(hosts, infected):
    entry = first(parsim.invasion(epidemic(hosts, infected, 0.6, (40,), 80)))
    assert entry["speed"] is None and "S is not uniform along x" in entry["no_speed"]


@pytest.mark.parametrize("hosts", [1, "1 - I", "x > 2"])
def test_a_host_may_differ_where_the_invader_is_seeded(hosts):
    entry = first(parsim.invasion(epidemic(hosts, "0.5*exp(-x^2)", 0.6, (40,), 80)))
    assert entry["speed"] == pytest.approx(2 * np.sqrt(0.1 * 0.4))


@pytest.mark.long
def test_a_resident_may_differ_near_the_walls_across_x():
    species = {
        "u": {"reaction": "u*(1 - u - 0.5*v)", "diffusion": 1, "initial": "x < 2"},
        "v": {"reaction": "v*(1 - v - 1.5*u)", "diffusion": 1, "initial": 0.01},
    }
    case = on_defaults(species, (10,), 20, domain={"boundary": "absorbing"})
    assert first(parsim.invasion(case))["speed"] == pytest.approx(2 * np.sqrt(0.5), rel=1e-5)


@pytest.mark.long
def test_a_conserved_host_that_the_walls_put_on_a_slope_gives_no_speed():
    case = epidemic(1, 0, 0.6, (10,), 20)
    case["species"]["S"] |= {"diffusion": 1, "velocity": 0.2}
    assert "S is not uniform along x" in first(parsim.invasion(case))["no_speed"]


def malaria(births):
    bites = {"Ih": "0.15*Im*Sh/(Sh + Ih)", "Im": "0.15*Sm*Ih/(Sh + Ih)"}
    species = {
        "Sm": {"reaction": f"{births} - 0.1*Sm - {bites['Im']}", "initial": 100},
        "Sh": {"reaction": f"0.05*Ih - {bites['Ih']}", "initial": 9999},
        "Im": {"reaction": f"{bites['Im']} - 0.1*Im", "initial": 0},
        "Ih": {"reaction": f"{bites['Ih']} - 0.05*Ih", "initial": 1},
    }
    return {"species": species, "analysis": {"new_infections": bites}, "time": {"end": 1}}


def test_the_model_of_ross_and_macdonald_has_its_r0():
    """R0² = 0.15²·m/(0.05·0.1), with m = 2 mosquitoes for each person."""
    assert parsim.invasion(malaria("2e3"))["R0"] == pytest.approx(3)


@pytest.mark.parametrize("births", ["2e3", "0.2*Sm*(1 - Sm/4e4)"])
@pytest.mark.parametrize("analysis", [{}, {"analysis": {}}])
def test_hosts_and_vectors_stay_when_an_infection_divides_by_them(births, analysis):
    found = groups(parsim.load(malaria(births) | analysis))
    (infection,) = (group for group in found if group.members == [2, 3])
    assert (infection.absent, infection.residents) == ([2, 3], [0, 1])


def test_imported_cases_are_a_source_beside_a_ratio():
    case = malaria("2e3")
    case["species"]["Ih"]["reaction"] += " + 1e-3"
    with pytest.raises(parsim.InputError, match="has a source"):
        parsim.invasion(case)


@pytest.mark.parametrize(("start", "factor"), [(0, 3), (0.25, 2), (7.25, 2), (7, 3), (7.75, 1)])
def test_an_event_that_starts_late_keeps_its_date(start, factor):
    births = {"every": 1, "from": start, "set": {"u": "u*(3 + 3*cos(2*pi*t) + sin(2*pi*t))/2"}}
    species = {"u": {"reaction": "-u/2", "initial": 1}}
    case = {"species": species, "events": [births], "analysis": {"period": 1}, "time": {"end": 9}}
    assert first(parsim.invasion(case))["growth"] == pytest.approx(np.log(factor) - 0.5, abs=1e-5)


def test_hosts_that_vary_across_the_front_keep_their_profile():
    case = epidemic("where(y < 10, 2, 0.2)", "where(x < 2, 1e-6, 0)", 1, (20, 40), [10, 80])
    entry = first(parsim.invasion(case))
    assert entry["speed"] == pytest.approx(2 * np.sqrt(0.1 * entry["growth"]), rel=1e-5)


@pytest.mark.parametrize("seasons", ["", long("*(1 + 0.5*sin(2*pi*t))")])
def test_a_steady_species_allows_no_wave_beyond_its_pole(seasons):
    species = {
        "I": {"reaction": f"2*V*(1 - I){seasons} - I", "diffusion": 0.1, "initial": 0.01},
        "V": {"steady": True, "reaction": "3*I*(1 - V) - 2*V", "diffusion": 1},
    }
    entry = first(parsim.invasion(on_defaults(species, (120,), 48, analysis={"period": 1})))
    least = minimize_scalar(lambda m: (6 / (2 - m * m) - 1 + 0.1 * m * m) / m, bounds=(0.1, 1.4))
    assert (entry["growth"], entry["speed"]) == pytest.approx((2, least.fun), rel=1e-5)


def test_an_invader_that_seeds_the_whole_habitat_has_no_front():
    species = {"u": {"reaction": "u*(1 - u) + mean(u)/9", "diffusion": 1, "initial": 1}}
    assert "whole habitat" in first(parsim.invasion(on_defaults(species)))["no_speed"]
    species["u"]["reaction"] = "u*(1 - mean(u))"
    assert first(parsim.invasion(on_defaults(species)))["speed"] == pytest.approx(2)


@pytest.mark.long
def test_a_seasonal_front_in_a_channel_with_deadly_banks():
    species = {"u": {"reaction": "u*(1 + sin(2*pi*t) - u)", "diffusion": 1, "initial": 1}}
    tables = {"domain": {"boundary": {"y": "absorbing"}}, "analysis": {"period": 1}}
    entry = first(parsim.invasion(on_defaults(species, (5, 4), [4, 8], **tables)))
    assert is_within_grid_error(entry, "speed", 2 * np.sqrt(1 - np.pi**2 / 16))


def test_a_grid_that_moves_an_answer_is_warned_of():
    report = parsim.invasion("examples/critical-patch", {"domain.cells": 4})
    assert "the grid may move the growth rate of u" in report["warnings"][0]


def test_a_maximum_in_an_event_is_refused_only_if_it_acts_on_the_rare():
    def pulsed(new):
        species = {"u": {"reaction": "-u/2", "diffusion": 0.02, "initial": 1}}
        return on_defaults(species, (1,), 8, events=[{"every": 1, "set": {"u": new}}])

    with pytest.raises(parsim.InputError, match="not linear"):
        parsim.invasion(pulsed("3*u - maximum(u)/2"))
    crowded = first(parsim.invasion(pulsed("3*u/(1 + maximum(u))")))
    assert crowded["growth"] == pytest.approx(np.log(3) - 0.5, abs=1e-5)


def test_two_identical_islands_share_one_growth_rate_and_give_no_warning():
    species = {"u": {"reaction": "u*(1 - u)", "diffusion": 0.2, "initial": 1}}
    domain = {"habitat": "abs(abs(x - 5) - 2.5) < 1.5", "boundary": {"coast": "absorbing"}}
    report = parsim.invasion(on_defaults(species, (10,), 200, domain=domain), output="out")
    assert first(report)["growth"] == pytest.approx(1 - 0.2 * (np.pi / 3) ** 2, rel=1e-3)
    assert not report["warnings"] and parsim.open("out", masked=False).u.min() >= 0


def test_a_resident_that_alternates_between_years_is_not_put_at_rest_in_silence():
    young = {"N": "N*exp(2.3*(1 - N))", "M": "1.05*M/(1 + 0.1*N^2 + M)"}
    species = {"N": {"initial": 0.3}, "M": {"initial": 0.1}}
    case = {"species": species, "events": [{"every": 1, "set": young}], "time": {"end": 9}}
    assert "set analysis.period" in parsim.invasion(case)["warnings"][0]
    years = [0.3]
    for _ in range(200):
        years.append(years[-1] * np.exp(2.3 * (1 - years[-1])))
    report = parsim.invasion(case, {"analysis.period": 2})
    right = np.log(1.05 / (1 + 0.1 * np.square(years[-2:]))).mean()
    assert report["species"]["M"]["growth"] == pytest.approx(right, rel=1e-5)
    assert not report["warnings"]


@pytest.mark.long
def test_a_resident_strain_outlasts_the_trough_after_its_first_outbreak():
    mu, second = 1 / (70 * 365), "0.4*S*B/1e6"
    species = {
        "S": {"reaction": f"{mu}*(1e6 - S) - 0.3*S*A/1e6 - {second}", "initial": 999e3},
        "A": {"reaction": "0.3*S*A/1e6 - 0.1*A", "initial": 1e3},
        "B": {"reaction": f"{second} - 0.15*B", "initial": 1},
    }
    case = {"species": species, "analysis": {"new_infections": {"B": second}}, "time": {"end": 9}}
    assert parsim.invasion(case)["R0"] == pytest.approx(8 / 9)
    endemic = {"species.S.initial": 3e5, "species.A.initial": 250, "species.B.initial": 0}
    report = parsim.steady(case, "out", endemic, quiet=True)
    assert report["stable"] and not report["warnings"] and report["grid_error"]["eigenvalues"] == 0
