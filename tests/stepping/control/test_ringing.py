"""Long fixed steps must leave no zigzag after a jump of any kind."""

from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_run, cli, model, solve
from scipy.linalg import expm

import parsim

CELLS, DIFFUSION, DECAY = 31, 20, 0.01
X = np.arange(CELLS) + 0.5
RELEASE = [{"at": 10, "set": {"u": "u + 1e6*point(15.5)"}}]


def decaying(lengths=(CELLS,), cells=CELLS, end=40, species=(), **tables):
    u = {"reaction": f"-{DECAY}*u", "diffusion": DIFFUSION, "initial": 0, **dict(species)}
    return model({"u": u}, lengths, cells, end, dt=1, **tables)


def operator():
    """The right-hand side as a matrix, on cells of width 1 between closed walls."""
    differences = np.diff(np.eye(CELLS), axis=0)
    return -DIFFUSION * differences.T @ differences - DECAY * np.eye(CELLS)


def assert_close(found, exact, share=1e-3):
    assert abs(found - exact).max() < share * abs(exact).max()


@pytest.mark.parametrize("at", [10, 10.5, 10.999])
def test_a_release_spreads_evenly(at):
    found = solve(decaying(events=[{**RELEASE[0], "at": at}]))[0]
    assert_close(found, 1e6 * expm((40 - at) * operator())[15])


def test_a_small_cull_leaves_no_zigzag():
    cull = [{"at": 10, "set": {"u": "u*where(x < 9, 0.95, 1)"}}]
    found = solve(decaying(end=14, species={"initial": 1}, events=cull))[0]
    culled = np.exp(-10 * DECAY) * np.where(X < 9, 0.95, 1)
    assert_close(found, expm(4 * operator()) @ culled, share=1e-4)


def test_a_point_in_a_plane_spreads_evenly():
    start = {"initial": "1e6*point(5.5, 5.5)"}
    found = solve(decaying((CELLS, CELLS), end=30, species=start))[0]
    along = expm(30 * operator())[5]
    assert_close(found, 1e6 * np.exp(30 * DECAY) * np.outer(along, along))


def test_a_source_that_is_switched_on_and_off_leaves_no_zigzag():
    pulse = {"reaction": f"-{DECAY}*u + where(10 < t < 12.5, 1, 0)*point(15.5)"}
    rates = operator()
    exact = np.linalg.solve(rates, expm(10 * rates) - expm(7.5 * rates))[15]
    assert_close(solve(decaying(end=20, species=pulse))[0], exact)


def test_a_wall_value_that_is_switched_leaves_no_zigzag():
    walls = {"walls": {"x_low": {"value": "where(t > 10, 1, 0)"}}}
    rates, source = operator(), np.zeros(CELLS)
    source[0] = 2 * DIFFUSION
    rates -= np.diag(source)
    exact = np.linalg.solve(rates, (expm(10 * rates) - np.eye(CELLS)) @ source)
    case = decaying(end=20, species=walls)
    assert_close(solve(case)[0], exact)


def test_a_map_that_changes_in_steps_leaves_no_zigzag():
    source = np.eye(CELLS)[15]
    np.save("before.npy", 0 * source)
    np.save("after.npy", source)
    maps = {"m": {"file": ["before.npy", "after.npy"], "times": [0, 10], "between": "steps"}}
    case = decaying(end=20, species={"reaction": f"m - {DECAY}*u"}, maps=maps)
    rates = operator()
    assert_close(solve(case)[0], np.linalg.solve(rates, expm(10 * rates) - np.eye(CELLS))[15])


def test_a_switch_that_leaves_the_field_smooth_costs_no_steps(capsys):
    seasons = {"reaction": "-where(t > 10, 0.2, 0.1)*u", "initial": 1}
    parsim.run(decaying(species=seasons), "smooth")
    assert "halved" not in capsys.readouterr().out
    # In a habitat the start is taken in pieces, but the coast is no jump at the switch.
    halvings = []
    for end in (5, 40):
        parsim.run(decaying(end=end, species=seasons, domain={"habitat": "x < 20"}), f"to {end}")
        halvings.append([line for line in capsys.readouterr().out.split("\n") if "halved" in line])
    assert halvings[0] == halvings[1]
    parsim.run(decaying(events=RELEASE), "rough")
    assert "halved" in capsys.readouterr().out


@pytest.mark.parametrize("pause", [10, 11])
def test_damping_resumes_bit_for_bit(pause):
    case = decaying(end=14, events=RELEASE, output={"times": [pause]})
    parsim.run(case, "whole", quiet=True)
    parsim.run(case, "parts", {"time.end": pause}, quiet=True)
    parsim.resume("parts", {"time.end": 14}, quiet=True)
    assert_same_run("whole", "parts")


@pytest.mark.long
def test_damping_is_the_same_on_two_ranks():
    Path("release.toml").write_text(
        'species.u = {reaction = "-0.01*u", initial = 0, diffusion = 20}\n'
        'events = [{at = 10, set = {u = "u + 1e6*point(3.5)"}}]\n'
        'domain = {x = [0, 31], cells = 31, habitat = "x < 28"}\n'
        "time = {end = 14, dt = 1}\n"
    )
    for ranks in (1, 2):
        cli("run", "release.toml", "--output", f"on{ranks}", ranks=ranks)
    assert_same_run("on1", "on2", tolerance=1e-8)


@pytest.mark.parametrize(("dt", "warns"), [(1, True), (0.05, False)])
def test_jumps_that_are_not_damped_are_warned_of(dt, warns, capsys):
    case = decaying(end=11, events=RELEASE, method={"positivity": False})
    parsim.run(case, "out", {"time.dt": dt})
    assert ("diffusion may ring" in "".join(capsys.readouterr())) == warns
