"""The model of scaling against what real ranks send, and the splits that it chooses."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    brusselator,
    command,
    exhaustive,
    finish,
    launch,
    long,
    model,
    on_defaults,
    write_case,
)

import parsim
from parsim.cli.main import main
from parsim.regions import shape_of
from parsim.stepping import scaling

PROFILED = """
import json, parsim
for name, (case, settings) in json.load(open("cases.json")).items():
    parsim.run(case, name, settings, profile=True, quiet=True)
"""
SMOOTH = {"species.u.initial": "1 + cos(x)/9", "time.dt": 1e-5, "time.end": 4e-5}


def counted_cases(n):
    eco = {"domain.cells": n, "time.end": 0.4, "output": {}}
    return {
        "eco-epidemic": ("eco-epidemic/example-3", eco),
        "long reach": ("eco-epidemic/example-3", {**eco, "parameters.epsilon": 40}),
        "periodic": ("eco-epidemic/example-3", {**eco, "domain.boundary": "periodic"}),
        "etdrk4": (brusselator("etdrk4", cells=n), SMOOTH),
        "rock4": (brusselator("rock4", cells=n), SMOOTH),
        "ssp4": (
            brusselator("ssp4", cells=n),
            {**SMOOTH, "species.u.velocity": "grad(v)", "species.v.diffusion": "u/9"},
        ),
    }


@pytest.mark.parametrize(
    ("ranks", "split"),
    [
        long(4, "2x2"),
        long(4, "4x1"),
        *(exhaustive(*each) for each in ((16, "4x4"), (16, ""), (64, ""), (64, "16x4"))),
    ],
)
def test_the_model_counts_what_ranks_send(ranks, split):
    Path("cases.json").write_text(json.dumps(cases := counted_cases(192)))
    finish(launch(command(ranks=ranks, program=("-c", PROFILED)), PARSIM_SPLIT=split), timeout=900)
    for name in cases:
        log = Path(name, "run.log").read_text()
        for count in ("messages", "bytes", "reductions"):
            _, busiest, modelled = map(float, re.search(f"  {count}(.*)", log)[1].split())
            assert 0 < busiest == pytest.approx(modelled, rel=0.02), (name, count)


@pytest.mark.long
def test_an_automatic_step_in_a_habitat_needs_two_reductions():
    species = {"u": {"reaction": "u*(1 - u)", "diffusion": 1, "initial": "exp(-x^2 - y^2)"}}
    case = on_defaults(species, (40, 40), 100, end=15, domain={"habitat": "x + y < 45"})
    Path("cases.json").write_text(json.dumps({"out": (case, {})}))
    finish(launch(command(ranks=3, program=("-c", PROFILED))))
    assert 2 <= float(re.search(r"reductions +(\S+)", Path("out/run.log").read_text())[1]) < 2.3


@pytest.mark.parametrize("parts", [(7, 1), (1, 5), (8, 8)])
def test_a_balanced_split_covers_the_grid_and_shares_the_habitat(parts):
    habitat = "hypot(x - 1, y - 2) < 0.9 or (x > 3.5)*(y < 0.5)"
    case = parsim.load(brusselator(cells=[2300, 1900], domain={"habitat": habitat}))
    x, y = np.ix_(*map(case.domain.coordinates, range(2)))
    inside = (np.hypot(x - 1, y - 2) < 0.9) | ((x > 3.5) & (y < 0.5))
    split, covered = scaling.balanced_split(case, parts), np.zeros(inside.shape, np.int8)
    for region in split.regions:
        covered[region] += 1
    shares = [inside[region].sum() / inside.sum() for region in split.regions]
    assert (covered == 1).all() and max(shares) * len(shares) < 1.12
    assert split.busiest == pytest.approx(max(shares), rel=0.02)


def test_no_block_is_thinner_than_its_halo_however_small_the_habitat():
    case = brusselator(cells=[9, 30], domain={"habitat": "x + y < 0.5"})
    case = parsim.load(case, {"species.u.velocity": [1, 1]})
    assert min(map(min, map(shape_of, scaling.balanced_split(case, (3, 9)).regions))) == 3


@pytest.mark.parametrize(
    ("scheme", "cells", "ranks", "cut"),
    [
        ("rock4", 8192, 2, "x"),
        ("rock4", [64, 40000], 8, "y"),
        ("etdrk4", 8192, 64, "x"),
        ("rock4", 8192, 1024, "xy"),
    ],
)
def test_the_split_follows_the_scheme_and_the_grid(scheme, cells, ranks, cut):
    case = model({"u": {"diffusion": 1, "initial": 1}}, (1, 1), cells, scheme=scheme)
    parts = scaling.split(parsim.load(case), ranks).parts
    assert [count > 1 for count in parts] == [axis in cut for axis in "xy"]


def test_check_gives_the_split_and_says_that_it_is_a_model(capsys):
    tiny = ["--set=domain.cells=12", "--set=parameters.epsilon=20"]
    assert main(["check", "eco-epidemic/example-2", *tiny, "--ranks=16"]) == 0
    said = capsys.readouterr().out
    assert "split: 4 x 4" in said and re.search(r"about \d+% on 16 ranks, by a model", said)


@pytest.mark.parametrize(
    ("cells", "ranks", "words"), [(50_000, 4096, "unknowns"), (30_000, 1, "nonzeros a rank")]
)
def test_a_grid_too_large_for_petscs_indices_is_refused(cells, ranks, words, capsys):
    case = write_case(brusselator(cells=cells, method={"solver": "petsc"}))
    for flags in (["check", "--ranks"], ["submit", "--dry-run", "--nodes"]):
        assert main([*flags, str(ranks), case]) == 2
        assert re.search(f"domain.cells.*{words}.*64-bit", capsys.readouterr().err, re.DOTALL)
