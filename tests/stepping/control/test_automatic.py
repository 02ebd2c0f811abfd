"""The choice of scheme, on cases with no numerical option set."""

import sys
from contextlib import ExitStack

import numpy as np
import pytest
from helpers import (
    assert_same_run,
    cli,
    finish,
    in_one_mpirun,
    launch,
    on_defaults,
    solve,
    start,
    write_case,
)
from scipy import sparse
from scipy.integrate import solve_ivp

import parsim
from parsim.simulation.launching import ranks
from parsim.simulation.launching.launch import set_up

LOGISTIC = {"reaction": "u*(1 - u)", "diffusion": 1, "initial": "exp(-(x - 6)^2 - (y - 5)^2)"}
DISC = on_defaults(
    {"u": LOGISTIC}, (12, 10), [24, 20], 4, domain={"habitat": "hypot(x - 6, y - 5) < 4.6"}
)
ROBERTSON = {
    "a": {"reaction": "-0.04*a + 1e4*b*c", "diffusion": 0.01, "initial": "1 + 0.5*cos(pi*x)"},
    "b": {"reaction": "0.04*a - 1e4*b*c - 3e7*b**2", "diffusion": 0.01, "initial": 0},
    "c": {"reaction": "3e7*b**2", "diffusion": 0.01, "initial": 0},
}


def binding(rate):
    flux = f"{rate}*(a*b - 0.1*c)"
    return {
        "a": {"reaction": f"0.5*a*(1 - a) - {flux}", "diffusion": 1, "initial": "exp(-x^2)"},
        "b": {"reaction": f"-{flux}", "diffusion": 0.1, "initial": 0.5},
        "c": {"reaction": flux, "diffusion": 0.1, "initial": 0},
    }


STIFF_MIDWAY = on_defaults(
    binding("(1 + 1e5*(t > 2)*(t < 4))"), (8, 5), [16, 10], 6, domain={"habitat": "x + y < 10"}
)


def finished(case):
    with ExitStack() as cleanup:
        run = set_up(parsim.load(case), ranks.world(), cleanup).integrator
        while run.t < run.case.time.end:
            assert run.steps + run.retaken < 5000, "it crawls"
            run.advance(run.case.time.end, 100)
        return run


def by_scipy(case, inside=True):
    """The method of lines, with the five-point Laplacian between the cells inside."""
    first, species = start(case), case["species"]
    shape, spacing = first.shape[1:], case["domain"]["x"][1] / first.shape[1]
    number = np.where(inside, np.arange(first[0].size).reshape(shape), -1)
    sides = [np.delete(number, end, axis).ravel() for end in (-1, 0) for axis in range(len(shape))]
    faces = np.concatenate(sides).reshape(2, -1)
    below, above = (sparse.identity(number.size).tocsr()[c] for c in faces[:, faces.min(0) >= 0])
    laplacian = -(above - below).T @ (above - below) / spacing**2

    def rate(t, y):
        known = {"t": t, **dict(zip(species, y.reshape(len(species), -1), strict=True))}
        return np.ravel(
            [
                eval(each["reaction"], known) + each["diffusion"] * (laplacian @ known[name])
                for name, each in species.items()
            ]
        )

    pattern = sparse.kron(np.ones((len(species),) * 2), laplacian + sparse.identity(number.size))
    options = {"rtol": 1e-7, "atol": 1e-12, "jac_sparsity": pattern, "max_step": 0.5}
    end = solve_ivp(rate, (0, case["time"]["end"]), first.ravel(), "BDF", **options).y[:, -1]
    return end.reshape(first.shape)


def error(run, exact):
    return max(abs(a - b.ravel()).max() / abs(b).max() for a, b in zip(run.u, exact, strict=True))


@pytest.mark.parametrize(
    ("changes", "tables", "first"),
    [
        ({}, {}, "rock4"),
        ({"velocity": [1, 0]}, {}, "ssp4"),
        ({}, {"method": {"laplacian_order": "spectral"}}, "etd-krogstad"),
        ({}, {"method": {"solver": "petsc"}}, "imex3"),
    ],
)
def test_the_first_choice_follows_the_equations(changes, tables, first):
    case = on_defaults({"u": LOGISTIC | changes}, (12, 10), 16, **tables)
    assert parsim.load(case).scheme.name == first
    assert parsim.load(case, {"time.dt": 0.1}).time.scheme == "imex"


@pytest.mark.slow
def test_a_habitat_needs_no_petsc_and_the_log_says_what_was_chosen():
    write_case(DISC)
    code = "import sys, parsim; sys.modules['petsc4py'] = None; parsim.run('model.toml', 'out')"
    log = finish(launch([sys.executable, "-c", code])).stdout
    assert "scheme: rock4, because" in log and "steps by scheme:" in log
    assert "scheme: rock4, because" in cli("check", "model.toml").stdout


def test_a_front_in_a_habitat_equals_the_method_of_lines():
    x, y = np.meshgrid(np.arange(0.25, 12, 0.5), np.arange(0.25, 10, 0.5), indexing="ij")
    run = finished(DISC)
    assert error(run, by_scipy(DISC, np.hypot(x - 6, y - 5) < 4.6)) < 2e-4 and run.steps < 50


def test_an_epidemic_front_is_accurate_after_dozens_of_growth_times():
    species = {
        "S": {"reaction": "-0.8*S*I", "diffusion": 0.5, "initial": 1},
        "I": {"reaction": "0.8*S*I - 0.2*I", "diffusion": 0.5, "initial": "0.1*exp(-x^2/9)"},
    }
    case, slopes = on_defaults(species, (120,), 240, end=60), np.diff(np.eye(240), axis=0)
    diffusion = -2 * slopes.T @ slopes

    def rate(t, y):
        S, I = y.reshape(2, -1)
        return np.ravel([diffusion @ S - 0.8 * S * I, diffusion @ I + (0.8 * S - 0.2) * I])

    exact = solve_ivp(rate, (0, 60), start(case).ravel(), "DOP853", rtol=1e-8, atol=1e-40).y[:, -1]
    assert error(finished(case), exact.reshape(2, -1)) < 1e-3


def test_a_species_that_is_absent_everywhere_does_not_shorten_the_steps():
    """It would grow a thousand times as fast as the run is long, and is followed once it comes."""
    case = on_defaults({"u": {"reaction": "1e3*u + (t > 0.99)", "initial": 0}}, cells=1)
    run = finished(case)
    assert run.steps < 100
    assert run.u[0, 0] == pytest.approx(np.expm1(10) / 1e3, rel=2e-3)


@pytest.mark.parametrize("end", [5, 24], ids=["above the floor", "through the floor"])
def test_a_fading_source_of_a_fast_decay_takes_few_steps(end):
    case = on_defaults({"u": {"reaction": "exp(-10*t) - 1e4*u", "initial": 0}}, cells=1, end=end)
    run = finished(case)
    assert run.steps + run.retaken < 100 + 40 * end
    assert run.u[0, 0] == pytest.approx(np.exp(-10 * end) / 9990, rel=1e-3, abs=1e-100)


@pytest.mark.parametrize("boundary", ["zero-flux", "periodic"])
def test_stiff_kinetics_take_few_steps(boundary):
    case = on_defaults(ROBERTSON, cells=20, end=100, domain={"boundary": boundary})
    run = finished(case)
    assert run.steps < 300 and run.steps_by_scheme["rosenbrock"] > 20
    assert run.u.sum() == pytest.approx(20, rel=1e-10) and run.u.min() > 0
    if boundary == "zero-flux":
        assert error(run, by_scipy(case)) < 2e-4 and run.steps < 130


def test_a_model_that_is_stiff_for_a_while_changes_its_scheme_and_back():
    x, y = np.meshgrid(np.arange(0.25, 8, 0.5), np.arange(0.25, 5, 0.5), indexing="ij")
    run = finished(STIFF_MIDWAY)
    assert run.steps < 400 and run.steps_by_scheme["rosenbrock"] > 5
    assert run.controller()["scheme"] == "rock4" and run.u.min() >= 0
    assert error(run, by_scipy(STIFF_MIDWAY, x + y < 10)) < 1e-3


def test_long_implicit_steps_do_not_hold_an_unstable_equilibrium():
    """A spiral out of 1e-9, in which c follows a within 1e-6."""
    species = {
        "a": {"reaction": "(a - 1)/4 - (b - 1)", "initial": "1 + 1e-9"},
        "b": {"reaction": "c - 1 + (b - 1)/4", "initial": 1},
        "c": {"reaction": "1e6*(a - c)", "initial": "1 + 1e-9"},
    }
    run = finished(on_defaults(species, end=40))
    a, b, _ = run.u[:, 0] - 1
    assert abs(a + 1j * b - 1e-9 * np.exp(10 + 40j)) < 0.02 * 1e-9 * np.exp(10)


def test_a_root_of_the_time_left_is_not_taken_past_the_end():
    case = on_defaults({"u": {"reaction": "1.5*sqrt(1 - t)", "initial": 1}})
    assert solve(case) == pytest.approx(2, rel=1e-3)


def test_very_stiff_diffusion_on_a_box_goes_to_transforms():
    species = {"u": {"reaction": "sin(t)*cos(pi*x)", "diffusion": 10, "initial": 1}}
    run = finished(on_defaults(species, (1, 1), 64, 10))
    assert run.steps < 1500 and run.controller()["scheme"] != "rock4"
    decay = 10 * (128 * np.sin(np.pi / 128)) ** 2
    height = (decay * np.sin(10) - np.cos(10)) / (1 + decay**2) * np.cos(np.pi / 128)
    assert run.u[0, 0] - 1 == pytest.approx(height, rel=0.01)


def test_a_restart_is_exact_on_either_side_of_a_change_of_scheme():
    output = {"output.every": 0.5}
    parsim.run(STIFF_MIDWAY, "whole", output, quiet=True)
    parsim.run(STIFF_MIDWAY, "parts", {**output, "time.end": 0.5}, quiet=True)
    for end in (2, 2.5, 4, 4.5, 6):
        parsim.resume("parts", {"time.end": end}, quiet=True)
    assert_same_run("parts", "whole")
    data = parsim.open("whole", masked=False)
    assert not data.to_array().where(~data.habitat.astype(bool), 0).any()


@pytest.mark.long
def test_three_ranks_choose_as_one_does():
    carried = on_defaults({"u": LOGISTIC | {"velocity": [1, "x/12"]}}, (12, 10), [25, 20], 2)
    cases = {"disc": DISC, "stiff": STIFF_MIDWAY, "carried": carried}
    in_one_mpirun([["run", case, f"{name}-3"] for name, case in cases.items()], 3)
    for name, case in cases.items():
        parsim.run(case, name, quiet=True)
        assert_same_run(f"{name}-3", name, 1e-10)


def test_a_run_may_go_on_with_a_fixed_step():
    parsim.run(DISC, "out", quiet=True)
    assert parsim.resume("out", {"time.end": 5, "time.dt": 0.125}, quiet=True).finished
    found = parsim.open("out", masked=False).u[-1].values
    assert abs(found - solve(DISC, {"time.end": 5})[0]).max() < 1e-3
