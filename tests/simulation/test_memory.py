import re
import tracemalloc
from contextlib import ExitStack

import numpy as np
import pytest
from gis import like, write_raster
from helpers import (
    SCHEMES,
    brusselator,
    cli,
    long,
    write_case,
)
from PIL import Image

import parsim
from parsim.simulation.launching import ranks
from parsim.simulation.launching.launch import set_up
from parsim.simulation.memory import bytes_per_rank, field_bytes


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.slow
def test_a_step_allocates_no_field(scheme):
    settings = {"time.scheme": scheme, "time.dt": 1e-3, "domain.cells": 300}
    case = parsim.load(
        "garvie/holling" if scheme == "semi-implicit" else "eco-epidemic/example-2", settings
    )
    with ExitStack() as cleanup:
        integrator = set_up(case, ranks.world(), cleanup).integrator
        integrator.advance(1, 8)
        tracemalloc.start()
        integrator.advance(1, 2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 300**2 * 8 / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cells"), [("eco-epidemic/example-2", 1500), long("examples/gray-scott-3d", 128)]
)
def test_check_predicts_the_memory(name, cells):
    step = parsim.load(name).time.dt
    settings = {"domain.cells": cells, "time.end": 2 * step}
    # Compiling takes memory too, and which kernels a run needs depends on its grid.
    parsim.run(name, "warm", {**settings, "time.end": step}, quiet=True)
    np.ones(120_000_000)  # the launcher's own peak must not count
    output = cli(
        "run", name, "-o", "out", "--profile", *(f"--set={k}={v}" for k, v in settings.items())
    ).stdout
    measured = 1e6 * float(output.split("peak memory of a rank: ")[1].split()[0])
    assert bytes_per_rank(parsim.load(name, settings)) == pytest.approx(measured, rel=0.2)


def save_map(name, values):
    if name.endswith(".tif"):
        write_raster(name, values, compress="deflate", tiled=True)
    elif name.endswith(".png"):
        Image.fromarray((255 * values).astype(np.uint8)).convert("RGBA").save(
            name, compress_level=1
        )
    elif name.endswith(".csv"):
        np.savetxt(name, values[:2000, :2000], "%.4f", ",")
    else:
        np.save(name, values)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["a.npy", *(long(f"a.{x}") for x in ("tif", "png", "csv"))],
)
def test_submit_asks_for_the_memory_that_a_large_map_takes(name):
    save_map(name, np.random.default_rng(1).random((6000, 6000), np.float32))
    case = write_case(brusselator(cells=200, end=0.02, maps={"cover": name}))
    setting = "--set=species.u.initial=1 + cover/255"
    parsim.run(case, "warm", quiet=True)
    output = cli("run", case, setting, "-o", "out", "--profile").stdout
    measured = 1e6 * float(output.split("peak memory of a rank: ")[1].split()[0])
    estimate = bytes_per_rank(parsim.load(case))
    assert 0.9 < estimate / measured < 1.4
    asked = re.search(r"--mem=(\d+)M", cli("submit", case, setting, "--dry-run").stdout)[1]
    assert 2**20 * int(asked) > 1.3 * estimate


@pytest.mark.long
@pytest.mark.parametrize("tiled", [True, False])
def test_no_rank_holds_all_of_a_large_geotiff(tiled):
    waves = np.sin(np.arange(10_000, dtype="f4") / 300).round(2)
    write_raster("m.tif", np.add.outer(waves, waves), compress="deflate", tiled=tiled)
    case = write_case(like("m.tif", spacing=20))
    output = cli("run", case, "-o", "out", "--profile", ranks=2).stdout
    measured = 1e6 * float(output.split("peak memory of a rank: ")[1].split()[0])
    assert measured < 250e6 + 10_000**2 * 4 / 2
    assert bytes_per_rank(parsim.load(case), 2) == pytest.approx(measured, rel=0.2)


PARTS = {
    "transport": {"species.u.velocity": "toward(v, 0.1) + grad(u*v)/99"},
    "long weighting": {"species.u.reaction": "average(u, 1) - u"},
    "cross-diffusion": {"species.u.diffusion": {"u": 0.05, "v": 0.01}},
    "noise": {"species.u.noise": 0.1},
    "habitat": {
        "time.scheme": "euler",
        "domain.habitat": "x < y",
        "species.u.diffusion": "0.01*x*u",
        "species.v.reaction": "average(u, 0.1)",
    },
    **{scheme: {"time.scheme": scheme} for scheme in SCHEMES if scheme != "semi-implicit"},
}


@pytest.mark.parametrize("name", PARTS)
@pytest.mark.slow
def test_the_parts_hold_what_they_declare(name):
    case = parsim.load(brusselator(cells=[300, 320], dt=1e-5), PARTS[name])

    def held():
        with ExitStack() as cleanup:
            integrator = set_up(case, ranks.world(), cleanup).integrator
            integrator.advance(1, 8)
            arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
            return sum(t.size for t in tracemalloc.take_snapshot().filter_traces([arrays]).traces)

    tracemalloc.start()
    try:
        found = held()
    finally:
        tracemalloc.stop()
    # Pivots are allocated in full, but hardly touched.
    assert -1 < (found - field_bytes(case)) / (8 * case.domain.size) < 2.2
