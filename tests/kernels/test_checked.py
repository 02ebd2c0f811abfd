"""PARSIM_CHECKED=1, which must be set before parsim is imported."""

import json
from pathlib import Path

import pytest
from helpers import ADAPTIVE_SCHEMES, SCHEMES, brusselator, command, finish, launch, model

pytestmark = pytest.mark.slow

# Both species and all dimensions share their kernels where they can, since compiling is the cost.
CARRIED = {
    "u": {
        "reaction": "average(u, 1.1) - u",
        "diffusion": 0.1,
        "velocity": "toward(u, 1.3) + grad(u)/9",
        "initial": "uniform(0, 1)^8",
        "boundary_value": 0.4,
    }
}


def carried(cells, **domain):
    return model(CARRIED, (7, 6, 5)[: len(cells)], cells, end=0.04, dt=0.02, domain=domain)


def short(scheme, **changes):
    return brusselator(scheme, **{"cells": [11, 9], "end": 0.14, **changes})


RUNS = {
    **{scheme: (short(scheme), {}) for scheme in SCHEMES},
    **{f"{scheme}, auto": (short(scheme, dt="auto"), {}) for scheme in ADAPTIVE_SCHEMES},
    **{f"{s}, petsc": (short(s), {"method.solver": "petsc"}) for s in ("imex3", "etdrk4")},
    "gmres": (short("semi-implicit"), {"method.solver": "transform"}),
    "order 4": (short("euler"), {"method.laplacian_order": 4}),
    "periodic": (short("imex"), {"domain.boundary": "periodic"}),
    "cross-diffusion": (short("imex"), {"species.u.diffusion": {"u": 0.05, "v": 0.01}}),
    "varying diffusivity": (short("euler"), {"species.u.diffusion": "x*u/99"}),
    "noise": (short("imex"), {"species.u.noise": "u/9", "species.u.noise_kind": "per-cell"}),
    "line transforms": (short("etdrk4", cells=[18, 30]), {}),
    "1D": (carried([13]), {}),
    "2D": (carried([13, 10], boundary="absorbing"), {}),
    "nodes": (carried([13, 11], points="nodes"), {}),
    "habitat": (carried([13, 11], habitat="hypot(x - 3, y - 3) < 3.3"), {}),
    "3D": (carried([9, 7, 5], boundary={"x": "periodic"}), {}),
    "tensor, past and dispersal": (
        short("euler", events=[{"every": 0.1, "set": {"v": "disperse(v*(x < 1), 0.4)"}}]),
        {
            "species.u.diffusion": [[0.05, 0.01], [0.01, 0.05]],
            "species.u.reaction": "mean(past(u, 0.05))",
        },
    ),
}


def checked(program, ranks=1, code=0):
    return finish(launch(command(ranks=ranks, program=("-c", program)), PARSIM_CHECKED="1"), code)


@pytest.mark.long
def test_every_scheme_and_operator_stays_in_bounds_and_apart():
    Path("runs.json").write_text(json.dumps(RUNS))
    program = (
        "import json, parsim\n"
        "for name, (case, settings) in json.load(open('runs.json')).items():\n"
        "    print(name, flush=True)\n"
        "    parsim.simulate(case, settings)\n"
    )
    assert checked(program).stdout.splitlines() == list(RUNS)
    checked(program, ranks=2)


def test_the_checks_can_fail():
    program = """
import numpy as np, pytest
from parsim.kernels import arrays, cache, checked
from parsim.kernels.lanes import LANES
a = np.arange(9.0)
with pytest.raises(checked.Overlap):
    arrays.combine(a[:8], [(2.0, a[1:])])
arrays.combine(np.empty(9), [(2.0, a), (1.0, a)])
with pytest.raises(IndexError):
    arrays.combine(np.empty(10), [(2.0, a)])
lanes = cache.load(
    "from parsim.kernels.lanes import load, store\\n"
    "@compiled\\ndef copy(a, i, j):\\n    store(a, j, load(a, i))\\n"
    "@compiled\\ndef read(a, i):\\n    return at(a, i)\\n"
)
last = a.size - LANES
lanes.copy(a, last, 0)
for kernel, places in ((lanes.copy, (last + 1, 0)), (lanes.copy, (0, -1)), (lanes.read, (-1,))):
    with pytest.raises(IndexError):
        kernel(a, *places)
print("all caught")
"""
    assert checked(program).stdout == "all caught\n"
