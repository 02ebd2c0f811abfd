import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import reference
import tomli_w
from scipy.integrate import solve_ivp

import parsim
from parsim.schemes.catalogue import SCHEMES
from parsim.simulation.convergence import final_state

TESTS = Path(__file__).parent
ROOT = TESTS.parent
IMPLICIT_SCHEMES = [name for name, s in SCHEMES.items() if s.uses_solvers]
ADAPTIVE_SCHEMES = [name for name, s in SCHEMES.items() if s.adaptive]
GRIDS = [
    ((3.0,), [17]),
    ((3.0, 2.0), [14, 11]),
    ((3.0, 2.0), [12, 10]),
    ((3.0, 2.0, 2.5), [9, 7, 8]),
    ((3.0, 2.0, 2.5), [5, 8, 10]),
]
MATRICES = {
    "full": [[1, 0.5], [0.2, 2]],
    "triangular": [[1, 0], [3, 0.5]],
    "defective": [[1, 1.5], [0, 1]],
    "rotating": [[1, 2], [-2, 1]],
    "singular": [[1, 1], [0, 0]],
}
SMOOTH = {
    "species.u.initial": "1 + cos(pi*x/4)*cos(pi*y/3)/4",
    "species.v.initial": "2 + cos(pi*x/2)/4",
}


def long(*values):
    """Parameters that `make test` leaves to `make test-more`."""
    return pytest.param(*values, marks=pytest.mark.long)


def exhaustive(*values):
    """Parameters that only `make test-long` tries."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def some_long(names, *slowest):
    assert set(slowest) <= set(names)
    return [long(name) if name in slowest else name for name in names]


def model(species, lengths=(1,), cells=8, end=1, dt=0.1, scheme="imex", **tables):
    """A case as a dict. `tables` adds or extends tables, as in domain={"boundary": "periodic"}."""
    case = {
        "species": species,
        "domain": {**{a: [0, n] for a, n in zip("xyz", lengths, strict=False)}, "cells": cells},
        "time": {"end": end, "dt": dt, "scheme": scheme},
    }
    for name, value in tables.items():
        case[name] = {**case.get(name, {}), **value} if isinstance(value, dict) else value
    return case


def on_defaults(species, lengths=(1,), cells=8, end=1, **tables):
    """A case with no numerical option set."""
    return {**model(species, lengths, cells, **tables), "time": {"end": end}}


def brusselator(scheme="imex", **changes):
    """Small, nonlinear, forced in time and random at the start; every scheme can run it."""
    species = {
        "u": {
            "reaction": "1 + 0.2*sin(3*t) - 3*u + u*old(u)*old(v)",
            "diffusion": 0.05,
            "initial": "1 + uniform(0, 0.3)",
        },
        "v": {"reaction": "2*u - v*old(u)^2", "diffusion": 0.2, "initial": "2 + cos(x)/4"},
    }
    defaults = {"lengths": (4, 3), "cells": [11, 10], "end": 0.5, "dt": 0.02}
    return model(species, scheme=scheme, **{**defaults, **changes})


def solve(case, settings=()):
    """The final fields, by [species, x, y, z]."""
    return final_state(parsim.load(case, settings))[0]


def start(case, settings=None):
    return solve(case, {**(settings or {}), "time.end": 0})


def points(case):
    domain = parsim.load(case).domain
    return np.meshgrid(*map(domain.coordinates, range(domain.ndim)), indexing="ij")


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def states(report):
    return np.array([list(entry["state"].values()) for entry in report["equilibria"]])


def thresholds(case, name, low, high, settings=()):
    return parsim.analyse(case, settings, vary={name: (low, high)})["thresholds"]["points"]


def ramp(ndim=2, **tables):
    species = {
        "u": {"initial": " + ".join(["x", "10*y", "100*z"][:ndim]), "reaction": 1},
        "β": {"initial": 2},
    }
    return model(
        species, (5, 3, 2)[:ndim], [5, 6, 4][:ndim], **{"output": {"every": 0.5}, **tables}
    )


def brusselator_by_scipy(end, forcing=0.2):
    first = start(brusselator(), SMOOTH)

    def rates(t, flat):
        u, v = flat.reshape(first.shape)
        spread_u, spread_v = (reference.laplacian(f, (4 / 11, 0.3)) for f in (u, v))
        return np.ravel(
            [
                1 + forcing * np.sin(3 * t) - 3 * u + u * u * v + 0.05 * spread_u,
                2 * u - v * u * u + 0.2 * spread_v,
            ]
        )

    return (
        solve_ivp(rates, (0, end), first.ravel(), "DOP853", rtol=3e-14, atol=1e-15)
        .y[:, -1]
        .reshape(first.shape)
    )


def refusal(case, settings=(), action=parsim.load):
    with pytest.raises(parsim.InputError) as caught:
        action(case, settings)
    return str(caught.value)


def write_case(case, path="model.toml"):
    Path(path).write_text(tomli_w.dumps(case), encoding="utf-8")
    return path


def command(*arguments, ranks=1, program=("-m", "parsim")):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *program, *map(str, arguments)]


def launch(words, **environment):
    # os.environ lacks what MPI put in this process's real environment, which would confuse mpirun.
    return subprocess.Popen(
        words,
        env={**os.environ, **environment},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, code=0, timeout=400):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        raise
    assert code is None or process.returncode == code, out + err
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def cli(*arguments, ranks=1, code=0, **environment):
    result = finish(launch(command(*arguments, ranks=ranks), **environment), code)
    assert "Traceback" not in result.stderr, result.stderr
    return result


def children(process):
    tasks = Path(f"/proc/{process.pid}/task").glob("*/children")
    return [int(pid) for task in tasks for pid in task.read_text().split()]


def kill(process):
    """SIGKILL to a process that a test started, and to its ranks."""
    for pid in [*children(process), process.pid]:
        try:
            os.kill(pid, signal.SIGKILL)
        except ProcessLookupError:
            continue
    process.communicate()


def wait_for(condition, timeout=120, pause=0.02):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)


def in_one_mpirun(calls, ranks, folder=Path(), **environment):
    """Makes many calls [function name, arguments...] of parsim under one real mpirun."""
    (folder / "calls.json").write_text(json.dumps(calls, default=str))
    program = (str(TESTS / "run_calls.py"),)
    finish(launch(command(folder / "calls.json", ranks=ranks, program=program), **environment))


def snapshots(folder):
    """Every snapshot of a run as (time, fields by name), read without parsim."""
    found = []
    for path in sorted(Path(folder, "snapshots").glob("*.h5")):
        with h5py.File(path) as file:
            found.append(
                (file.attrs["time"], {name: file[name][()] for name in file if name != "by_number"})
            )
    return found


def totals(folder):
    return np.genfromtxt(Path(folder, "totals.csv"), delimiter=",", names=True, ndmin=1)


def assert_same_run(first, second, tolerance=0.0):
    one, other = snapshots(first), snapshots(second)
    assert len(one) > 1
    assert [t for t, _ in one] == [t for t, _ in other]
    for (_, a), (_, b) in zip(one, other, strict=True):
        assert a.keys() == b.keys()
        for name in a:
            ours, theirs = (np.nan_to_num(each[name], nan=-1) for each in (a, b))
            assert abs(ours - theirs).max() <= tolerance * abs(theirs).max(), name
    rows, expected = (np.array(totals(folder).tolist()) for folder in (first, second))
    assert rows.shape == expected.shape
    assert abs(rows - expected).max() <= tolerance * abs(expected).max()
