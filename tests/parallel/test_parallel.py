"""Real mpirun, with rank counts that do not divide the grids."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ADAPTIVE_SCHEMES,
    SCHEMES,
    assert_same_run,
    brusselator,
    children,
    cli,
    command,
    exhaustive,
    finish,
    in_one_mpirun,
    launch,
    long,
    model,
    wait_for,
    write_case,
)

import parsim

pytestmark = pytest.mark.slow

CARRIED = {
    "a": {
        "reaction": "a*(1 - a) - b*average(a, 1.1)/4",
        "diffusion": 0.3,
        "initial": "uniform(0.5, 1)",
        "boundary_value": 0.4,
    },
    "b": {
        "reaction": "b*(a - 1)",
        "velocity": "(1 - b/9)*toward(a, 1.3) + grad(a)/9",
        "initial": "(x < 3)*uniform(0, 1, 0.7)",
    },
}
NOISY = {"species.u.noise": "u/9", "species.u.noise_kind": "per-cell", "species.v.noise": 0.1}
SMALL = {"domain.cells": [37, 29], "time.end": 1}


def carried(lengths, cells, **domain):
    return model(CARRIED, lengths, cells, end=0.3, dt=0.03, domain=domain)


EXACT = {
    "eco-epidemic": ("eco-epidemic/example-2", SMALL),
    "1D": (carried((7,), 23), {}),
    "3D": (carried((7, 6, 5), [14, 13, 7]), {}),
    "3D mixed walls": (
        carried((7, 6, 5), [13, 14, 9], boundary={"x": "periodic", "y": "absorbing"}),
        {},
    ),
    "periodic": (carried((7, 6), [13, 11], boundary="periodic"), {}),
    "nodes in thinnest blocks": (carried((7, 6), [11, 10], points="nodes"), {}),
    "absorbing nodes": (carried((7, 6), [13, 10], points="nodes", boundary="absorbing"), {}),
    "fast transforms": (carried((7, 6), [18, 20], boundary="periodic"), {}),
    "3D fast transforms": (carried((7, 6, 5), [12, 10, 8], boundary={"z": "absorbing"}), {}),
    "pivots that settle within a rank": (carried((28, 6), [57, 10]), {}),
    "a solve that is felt across all ranks": (
        carried((7, 6), [17, 10]),
        {"species.a.diffusion": 3e3, "species.a.initial": "1 + cos(x)*y/9", "time.scheme": "imex3"},
    ),
    **{
        f"windows, {walls}, {points}": (
            carried((7, 60), [11, 103], boundary={"x": "absorbing", "y": walls}, points=points),
            {"species.a.diffusion": 0.1},
        )
        for walls in ("zero-flux", "absorbing", "periodic")
        for points in ("centres", "nodes")
    },
    "3D windows": (carried((7, 60, 3), [10, 103, 4]), {"species.a.diffusion": 0.1}),
    "balanced": (
        brusselator("auto", cells=[23, 19], dt="auto"),
        {"domain.habitat": "(x - 1 < y)*(x < 3)*(y > 0.7)", "domain.boundary": {"y": "periodic"}},
    ),
    "balanced and stiff": (
        brusselator("rosenbrock", lengths=(4, 3, 2), cells=[13, 11, 3], dt="auto"),
        {"domain.habitat": "x + z < y", "domain.points": "nodes", "domain.boundary": "absorbing"},
    ),
    "an exchange at a wall, a motility and a total": (
        brusselator("rock4", dt="auto"),
        {
            "species.u.walls": {"x_low": {"flux": "9*(v - u)"}, "y_high": {"value": "1 + t"}},
            "species.v.walls": {"x_low": {"flux": "9*(u - v)"}},
            "species.v.motility": "(1 + x + u)/50",
            "species.v.reaction": "2*u - v*total(u)/12",
        },
    ),
    "noise": (brusselator(), NOISY),
    **{f"{scheme}, auto": (brusselator(scheme, dt="auto"), {}) for scheme in ADAPTIVE_SCHEMES},
    "3D euler, order 4": (
        brusselator("euler", lengths=(4, 3, 3), cells=[9, 7, 5]),
        {"method.laplacian_order": 4, "domain.boundary": {"y": "periodic"}},
    ),
    "cross-diffusion": (
        "cross-diffusion/transposed",
        {**SMALL, "time.scheme": "etdrk4", "time.dt": 0.1},
    ),
    **{
        scheme: (brusselator(scheme), {"method.solver": "transform", "method.tolerance": 1e-14})
        for scheme in SCHEMES
    },
}
ITERATED = {
    "garvie": ("garvie/holling", SMALL),
    "weak and strong implicit reaction": (
        brusselator("semi-implicit", domain={"boundary": {"x": "periodic", "y": "absorbing"}}),
        {"species.v.reaction": "2*u - v*(old(u)^2 + 40*(x > 3)*(sin(40*t) > 0))"},
    ),
    "island": ("examples/island-epidemic", {**SMALL, "species.I.initial": 0.1}),
    "habitat": (
        carried((7, 6), [22, 19], habitat="hypot(x - 3, y - 3) < 2.8 and abs(x - 3.5) > 0.3"),
        {},
    ),
    "3D by density": (
        brusselator(lengths=(4, 3, 3), cells=[9, 7, 5], end=0.1),
        {"species.u.diffusion": "u/9"},
    ),
    **{
        f"{scheme} by petsc": (brusselator(scheme, end=0.12), {"method.solver": "petsc"})
        for scheme in ("imex3", "etdrk4", "etd-adams4")
    },
}


@pytest.mark.parametrize(
    "split",
    ["2x2", *(long(each) for each in ("3x1", "2x1", "1x3")), exhaustive("3x3")],
)
def test_results_do_not_depend_on_the_split(split):
    cases, ranks = EXACT | ITERATED, int(split[0]) * int(split[2])
    calls = [["run", case, f"many/{name}", settings] for name, (case, settings) in cases.items()]
    in_one_mpirun(calls, ranks, PARSIM_SPLIT=split)
    for name, (case, settings) in cases.items():
        parsim.run(case, f"one/{name}", settings, quiet=True)
        print(name)
        assert_same_run(f"many/{name}", f"one/{name}", 1e-12 if name in EXACT else 1e-9)
    assert "by parallel HDF5" in Path("many/3D/run.log").read_text()
    assert "no speed-up" in Path("many/1D/run.log").read_text()
    assert f"split {split[0]} x {split[2]} x 1" in Path("many/3D/run.log").read_text()
    assert "balanced by the cells inside" in Path("many/balanced/run.log").read_text()


@pytest.mark.parametrize("ranks", [long(6), exhaustive(16)])
def test_a_tiny_grid_on_many_ranks(ranks):
    tiny = {"domain.cells": 12, "domain.x": [0, 24], "domain.y": [0, 24], "time.end": 1}
    cases = {
        "imex": ("eco-epidemic/example-2", tiny),
        "etd-adams4": ("eco-epidemic/example-2", {**tiny, "time.scheme": "etd-adams4"}),
        "3D": (carried((7, 6, 5), [7, 6, 13]), {}),
    }
    for name, (case, settings) in cases.items():
        parsim.run(case, f"one/{name}", settings, quiet=True)
    in_one_mpirun([["run", c, f"many/{name}", s] for name, (c, s) in cases.items()], ranks)
    for name in cases:
        assert_same_run(f"many/{name}", f"one/{name}", 1e-12)


@pytest.mark.exhaustive
def test_sixteen_ranks():
    cases = {
        "2D": ("eco-epidemic/example-2", {"domain.cells": [53, 47], "time.end": 1}),
        "3D": (carried((7, 6, 5), [14, 13, 7]), {}),
    }
    for name, (case, settings) in cases.items():
        parsim.run(case, f"one/{name}", settings, quiet=True)
    in_one_mpirun(
        [["run", case, f"many/{name}", settings] for name, (case, settings) in cases.items()], 16
    )
    for name in cases:
        assert_same_run(f"many/{name}", f"one/{name}", 1e-12)


@pytest.mark.long
def test_serial_hdf5_writes_the_same_files_in_turn():
    write_case(brusselator())
    cli("run", "model.toml", "-o", "together", ranks=3)
    assert (
        "in turn" in cli("run", "model.toml", "-o", "turns", ranks=3, PARSIM_SERIAL_HDF5="1").stdout
    )
    assert_same_run("turns", "together")


@pytest.mark.parametrize(
    ("setting", "code", "message"),
    [
        long("species.u.reaction=2u", 2, "2*u"),
        ("species.u.initial=log(3.7 - x)", 2, "not finite"),
        long("domain.cells=[2, 2]", 2, "largest usable rank count below that is 2"),
        ("species.u.reaction=u^3*(x > 3)*99", 1, "Blow-up"),
    ],
)
def test_a_fault_on_any_rank_is_said_once(setting, code, message):
    result = cli(
        "run", write_case(brusselator()), "-o", "out", "--set", setting, ranks=3, code=code
    )
    assert result.stderr.count(message) == 1


def test_a_bad_flag_is_said_once():
    assert cli("run", "starter", "--nonsense", ranks=2, code=2).stderr.count("error:") == 1


def test_an_exception_on_one_rank_ends_them_all():
    Path("faulty.py").write_text(
        "import parsim\nfrom mpi4py import MPI\nfrom parsim.operators.equation import Equation\n"
        "if MPI.COMM_WORLD.rank == 1:\n    Equation.explicit_rate = lambda *given: 1 / 0\n"
        "parsim.run('model.toml', 'out')\n"
    )
    write_case(brusselator())
    result = finish(launch(command(ranks=3, program=("faulty.py",))), code=1, timeout=120)
    assert "rank 1 failed" in result.stderr and "ZeroDivisionError" in result.stderr


def test_one_dead_rank_ends_the_job_and_the_run_resumes():
    write_case(brusselator(end=1e5, output={"checkpoint_every": 5}))
    job = launch(command("run", "model.toml", "-o", "out", ranks=3))
    wait_for(lambda: list(Path("out/checkpoints").glob("*.h5")))
    os.kill(children(job)[-1], signal.SIGKILL)
    assert finish(job, code=None, timeout=60).returncode != 0
    assert "resuming at t" in cli("resume", "out", "--walltime", "1s", code=75).stdout
    assert np.isfinite(parsim.open("out").u).all()
