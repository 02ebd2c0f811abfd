import numpy as np
import pytest
from helpers import long, model, solve

import parsim
from parsim.cli.main import main


def test_prey_alone_grows_fastest_at_the_known_wavenumber():
    turing = parsim.analyse("eco-epidemic/example-1")["equilibria"][-1]["turing"]
    assert turing["unstable"] and turing["kind"] == "stationary"
    assert (turing["k"], turing["growth"]) == pytest.approx((0.994, 0.1315), abs=5e-4)
    assert turing["band"][0] < turing["k"] < turing["band"][1]
    assert not any(
        e["turing"]["unstable"] for e in parsim.analyse("eco-epidemic/example-4")["equilibria"]
    )


NONLOCAL = model(
    {
        "u": {
            "reaction": "u*(1 - average(u, 3, flat))",
            "diffusion": 0.01,
            "velocity": "0.2*toward(u, 2) + 0.01*grad(u)",
            "initial": 1,
        }
    },
    (1, 1),
    kernels={"flat": "1 - r^8"},
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "eco-epidemic/example-1",
        "cross-diffusion/transposed",
        long("eco-epidemic/example-3"),
        long("ecology-etd/predation-turing"),
        NONLOCAL,
    ],
    ids=lambda c: str(c)[:30],
)
def test_a_small_mode_grows_at_the_predicted_rate(case):
    entry = parsim.analyse(case)["equilibria"][-1]
    k, growth = entry["turing"]["k"], entry["turing"]["growth"]
    assert entry["turing"]["unstable"]
    length = np.pi / k
    settings = {
        f"species.{name}.initial": f"{level!r}*(1 + 1e-9*cos({k!r}*x))"
        for name, level in entry["state"].items()
    }
    settings |= {
        "domain.x": [0, length],
        "domain.y": [0, length],
        "domain.cells": 40,
        "domain.points": "centres",
    }
    settings |= {"time.scheme": "imex", "time.dt": 0.02, "method.laplacian_order": 2}
    early, late = (
        np.ptp(solve(case, {**settings, "time.end": end / growth})[0]) for end in (6, 10)
    )
    assert np.log(late / early) / 4 == pytest.approx(1, abs=0.01)


def test_a_wind_makes_the_instability_oscillatory():
    turing = parsim.analyse(
        "eco-epidemic/example-1", {"species.S.velocity": [0, 2], "species.I.velocity": [0, 2.5]}
    )["equilibria"][-1]["turing"]
    assert turing["kind"] == "oscillatory" and turing["direction"] == [0, 1]


def test_check_warns_of_a_grid_that_cannot_hold_the_pattern(capsys):
    for settings, warning in (
        ([], ""),
        (["domain.cells=50"], "cannot resolve"),
        (["domain.x=[0,1]", "domain.y=[0,1]"], "too small"),
    ):
        assert main(["check", "eco-epidemic/example-1", *(f"--set={s}" for s in settings)]) == 0
        output = capsys.readouterr().out
        assert warning in output and ("warning" in output) == bool(warning)
