"""Steady states, their eigenvalues and their branches, against known ones."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, long, on_defaults, orders, refusal, snapshots, solve, write_case

import parsim
from parsim.analysis.spatial.states import branch
from parsim.cli.main import main


def follow(case, settings=(), **vary):
    return parsim.steady(case, "out", settings, vary=vary, overwrite=True, quiet=True)


def values(report, kind, on=None):
    return [p["value"] for p in report["points"] if p["kind"] == kind and on in (None, p["on"])]


def bratu(ndim):
    species = {"u": {"reaction": "a*exp(u)", "diffusion": 1, "initial": 0}}
    return on_defaults(species, (1,) * ndim, parameters={"a": 1}, domain={"boundary": "absorbing"})


@pytest.mark.parametrize(("ndim", "right"), [(1, 3.513831), long(2, 6.808124)])
def test_bratus_fold_is_second_order(ndim, right):
    reports = [follow(bratu(ndim), {"domain.cells": n}, a=(2, 8)) for n in (20, 40)]
    errors = [values(report, "fold")[0] - right for report in reports]
    assert orders(errors) == pytest.approx(2, abs=0.05)
    states = reports[1]["branches"][0]["states"]
    assert reports[1]["stable"] and states[-1]["unstable_modes"] == 1 and states[-1]["value"] == 2


def test_a_branch_that_runs_off_ends():
    (found,) = follow(bratu(1), {"domain.cells": 40}, a=(0, 5))["branches"]
    assert found["end"] == "the state grows without bound" and len(found["states"]) < 50


@pytest.mark.parametrize(("start", "lengths"), [(0.01, (3, 12)), (12, (12, 3))])
@pytest.mark.slow
def test_the_budworm_persists_and_then_breaks_out(start, lengths):
    species = {
        "u": {"reaction": "u*(1 - u/15)/2 - u^2/(1 + u^2)", "diffusion": 1, "initial": start}
    }
    domain = {"x": [0, "L"], "boundary": "absorbing"}
    case = on_defaults(species, cells=200, parameters={"L": 1}, domain=domain)
    report = follow(case, L=lengths)
    if start > 1:
        assert values(report, "fold")[0] == pytest.approx(8.645621, rel=1e-4)
    else:
        assert values(report, "branch")[0] == pytest.approx(4.442883, rel=1e-4)
        assert not report["branches"][1]["subcritical"]


def test_the_brusselators_hopf_points():
    species = {
        "u": {"reaction": "2 - 6.45*u + u^2*v", "diffusion": 0.008, "initial": 2},
        "v": {"reaction": "5.45*u - u^2*v", "diffusion": 0.004, "initial": 2.725},
    }
    for each in species.values():
        each["walls"] = {"value": each["initial"]}
    case = on_defaults(species, parameters={"L": 1}, domain={"x": [0, "L"]})
    coarse, fine = (
        values(follow(case, {"domain.cells": n}, L=(0.3, 1.7)), "hopf") for n in (40, 80)
    )
    errors = np.array([coarse, fine]) - 0.513020 * np.arange(1, 4)
    assert orders(errors) == pytest.approx(np.full((1, 3), 2), abs=0.05)


WAVE = 2 * np.pi / np.sqrt(np.sqrt(2) - 1)


def schnakenberg(lengths, cells, **tables):
    species = {
        "u": {"reaction": "u^2*v - u", "diffusion": 1, "initial": 3.3},
        "v": {"reaction": "a - u^2*v", "diffusion": 60, "initial": 0.3},
    }
    return on_defaults(species, lengths, cells, parameters={"a": 3.4}, **tables)


@pytest.mark.slow
def test_a_pattern_branches_off_and_is_where_a_run_goes():
    case = schnakenberg((WAVE / 2,), 40)
    report = follow(case, a=(3.4, 2.5))
    assert values(report, "branch") == pytest.approx([3.208484], rel=1e-6)
    _, patterned = report["branches"]
    last = patterned["states"][-1]
    assert not patterned["subcritical"] and last["stable"] and last["value"] == 2.5
    settings = {"parameters.a": 2.5, "time.end": 300, "species.u.initial": "2.5 + x/10"}
    u = solve(case, settings)[0]
    assert [u.min(), u.max()] == pytest.approx(last["range"]["u"], rel=1e-4)
    again = solve(case, {"parameters.a": 2.5, "start_from": "out"})[0]
    np.testing.assert_allclose(again, snapshots("out")[-1][1]["u"], rtol=1e-5)
    assert main(["plot", "out"]) == 0 == main(["export", "out", "last.nc"])


@pytest.mark.slow
def test_a_periodic_pattern_may_slide_and_is_still_stable():
    report = follow(schnakenberg((WAVE,), 48, domain={"boundary": "periodic"}), a=(3.4, 2.9))
    assert [(p["kind"], p["multiplicity"]) for p in report["points"]] == [("branch", 2)]
    _, patterned = report["branches"]
    assert all(s["stable"] and s["neutral_modes"] == 1 for s in patterned["states"][1:])


@pytest.mark.long
def test_stripes_and_spots_leave_a_double_point():
    report = follow(schnakenberg((WAVE / 2,) * 2, 12), a=(3.3, 3.15))
    assert (report["points"][0]["kind"], report["points"][0]["multiplicity"]) == ("branch", 2)
    saved = snapshots("out")
    ends = [saved[each["states"][-1]["snapshot"]][1]["u"] for each in report["branches"][1:]]
    is_striped = [min(np.ptp(u, axis=a).max() for a in (0, 1)) < 1e-6 for u in ends]
    assert sorted(is_striped) == [False, True]


@pytest.mark.slow
def test_chemotaxis_keeps_its_total_and_its_signal_follows():
    settings = {"domain.x": [0, "pi"], "domain.cells": 60, "species.u.initial": 1}
    report = follow("textbook/chemotaxis", settings, chi=(1, 3))
    assert report["conserved"] == [{"u": 1}] and report["neutral_modes"] == 1
    assert report["eigenvalues"][0][0] == pytest.approx(-0.5, rel=2e-3)
    assert values(report, "branch", 0) == pytest.approx([2], rel=2e-3)
    last = report["branches"][1]["states"][-1]
    assert last["mean"]["u"] == pytest.approx(1, rel=1e-8) and last["range"]["u"][1] > 2


def test_a_conserved_total_follows_the_start():
    species = {
        "S": {"reaction": "I - S*I", "diffusion": 1, "initial": "0.3*N"},
        "I": {"reaction": "S*I - I", "diffusion": 0.1, "initial": "0.7*N"},
    }
    report = follow(on_defaults(species, parameters={"N": 1}), N=(3, 0.5))
    assert values(report, "branch", 0) == pytest.approx([1], rel=1e-5)
    states = report["branches"][0]["states"]
    assert [s["mean"]["I"] for s in states] == pytest.approx(
        [s["value"] - 1 for s in states], abs=1e-5
    )


def test_each_island_keeps_its_own_total():
    species = {"u": {"motility": "1 + x", "initial": "x"}}
    report = follow(on_defaults(species, (5,), 50, domain={"habitat": "abs(x - 2.5) > 0.5"}))
    u = snapshots("out")[0][1]["u"]
    assert report["stable"] and report["neutral_modes"] == 2
    assert [u[:20].mean(), u[30:].mean()] == pytest.approx([1, 4], rel=1e-5)


def test_nonlocal_competition_has_the_modes_of_its_kernel():
    species = {"u": {"reaction": "u*(1 - average(u, 1, flat))", "diffusion": 0.005, "initial": 0.9}}
    report = follow(on_defaults(species, (3,), 150, kernels={"flat": "1"}))
    k = np.pi / 3 * np.arange(1, 30)
    rates = np.sort(-np.sin(k) / k - 0.005 * k**2)[::-1]
    assert [re for re, _ in report["eigenvalues"][:3]] == pytest.approx(rates[:3], abs=1e-3)
    assert report["unstable_modes"] == (rates > 0).sum()


def test_where_there_is_no_state_it_says_so():
    with pytest.raises(parsim.RunError, match="no steady state was found at a = 5"):
        follow(bratu(1), a=(5, 6))
    assert not Path("out").exists()
    assert "events" in refusal("textbook/harvest", action=follow)
    assert "changes in time" in refusal("textbook/moving-patch", action=follow)


def test_a_failure_keeps_the_branch_so_far(capsys):
    species = {"u": {"reaction": "sqrt(a) - u + 9*(a > 2)", "diffusion": 1, "initial": 1}}
    case = write_case(on_defaults(species, parameters={"a": 1}))
    assert main(["steady", case, "-o", "out", "--vary=a=1:3"]) == 1
    assert "branch 0 ends at a = " in capsys.readouterr().err
    assert snapshots("out")[-1][1]["u"] == pytest.approx(2**0.5, rel=1e-4)


@pytest.mark.slow
def test_a_continuation_goes_on_where_it_was_stopped(monkeypatch):
    case, vary = schnakenberg((WAVE / 2,), 20), {"a": (3.4, 2.8)}
    whole, step = follow(case, **vary), branch.step

    def step_and_ask_to_stop(*given):
        Path("stop").touch()
        return step(*given)

    monkeypatch.setenv("PARSIM_STOP_FILE", "stop")
    monkeypatch.setattr(branch, "step", step_and_ask_to_stop)
    for _ in range(60):
        Path("stop").unlink(missing_ok=True)
        if (parts := parsim.steady(case, "parts", vary=vary, quiet=True))["finished"]:
            break
    assert values(parts, "branch") == pytest.approx(values(whole, "branch"))
    assert parts["branches"][1]["states"][-1]["mean"] == pytest.approx(
        whole["branches"][1]["states"][-1]["mean"]
    )
    assert "--overwrite" in refusal(case, action=lambda case, _: parsim.steady(case, "parts"))
    assert "parsim steady" in refusal("parts", action=parsim.resume)


def patchy_schnakenberg():
    case = schnakenberg((WAVE / 2, 2), [13, 7], domain={"habitat": "x + y > 0.5"})
    case["species"]["v"]["diffusion"] = {"v": 60, "u": "v/10"}
    return write_case(case)


@pytest.mark.long
def test_three_ranks_find_the_state_that_one_does():
    one = parsim.steady(case := patchy_schnakenberg(), "one", quiet=True)
    three = json.loads(cli("steady", case, "--json", "-o", "three", ranks=3).stdout)
    np.testing.assert_allclose(three["eigenvalues"][:3], one["eigenvalues"][:3], atol=1e-7)
    np.testing.assert_allclose(*(snapshots(f)[-1][1]["u"] for f in ("one", "three")), rtol=1e-6)


@pytest.mark.long
def test_three_ranks_find_the_branches_that_one_does(capsys):
    words = ["steady", patchy_schnakenberg(), "--json", "--vary=a=3.4:3.1"]
    assert main([*words, "-o", "one"]) == 0
    one, three = map(
        json.loads, (capsys.readouterr().out, cli(*words, "-o", "three", ranks=3).stdout)
    )
    assert values(three, "branch") == pytest.approx(values(one, "branch"), rel=1e-6)
    np.testing.assert_allclose(three["eigenvalues"][:3], one["eigenvalues"][:3], atol=1e-7)
    np.testing.assert_allclose(*(snapshots(f)[-1][1]["u"] for f in ("one", "three")), rtol=1e-6)
    assert (
        len(one["branches"]) == len(three["branches"]) > 1 and Path("three/branches.png").exists()
    )
