"""Other waits on the defaults: an odd cell count, a habitat, a series, and the first result."""

import os
import re
import subprocess
import sys
import tempfile
import time
import timeit
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from harness import ROOT, processor
from whole_runs import PROBLEMS

import parsim
from parsim.simulation.launching import ranks
from parsim.simulation.launching.launch import set_up


def in_turns(*actions, rounds):
    return np.min([[timeit.timeit(each, number=1) for each in actions] for _ in range(rounds)], 0)


def cell_counts():
    for name, odd, even in (("box", 397, 400), ("chemotaxis", 127, 128)):
        runs = (partial(parsim.simulate, PROBLEMS[name], {"domain.cells": n}) for n in (odd, even))
        slow, fast = in_turns(*runs, rounds=4)
        print(f"{name}: {odd}² takes {slow / fast:.2f} times as long as {even}²")


def habitat_steps(cleanup):
    def step_per_cell(case, **settings):
        fixed = {"domain.cells": 400, "time.dt": 0.01, **settings}
        run = set_up(parsim.load(case, fixed), ranks.world(), cleanup).integrator
        run.system.begin_step(0.0, run.u, 0.01, run.ranges)
        cells = np.diff(run.system.landscape.spans).sum()
        return partial(run.stepper.step, 0.0, run.u, 0.01, run.trial), cells

    for name in ("disc", "ring"):
        case = PROBLEMS[name]
        box = {**case, "domain": {k: v for k, v in case["domain"].items() if k != "habitat"}}
        for scheme, rounds in (("rock4", 100), ("imex", 20)):
            steps, cells = zip(
                *(step_per_cell(each, **{"time.scheme": scheme}) for each in (case, box)),
                strict=True,
            )
            inside, whole = in_turns(*steps, rounds=rounds) / cells
            print(
                f"{name}, 400², {scheme}: {inside / whole:.1f} times a box's step per cell inside"
            )


def daily_series(folder):
    days, path = np.arange(3651), Path(folder, "heat.csv")
    np.savetxt(path, np.c_[days, 1 + np.sin(2 * np.pi * days / 365) / 2], delimiter=",")
    case = {
        "species": {"u": {"reaction": "u*(heat - u)/20", "diffusion": 1, "initial": "x < 20"}},
        "domain": {"x": [0, 100], "cells": 100},
        "time": {"end": 3650, "dt": 0.5},
    }
    sources = {"series.heat": str(path)}, {"definitions.heat": "1 + sin(2*pi*t/365)/2"}
    table, formula = in_turns(*(partial(parsim.simulate, case, s) for s in sources), rounds=5)
    print(f"a step with ten years of daily values takes {table / formula:.2f} times a formula's")


def first_result(folder):
    model = re.search(r"(?s)```toml sir.toml\n(.*?)```", (ROOT / "README.md").read_text())[1]

    def seconds(text):
        Path(folder, "sir.toml").write_text(text)
        words = [sys.executable, "-m", "parsim", "run", "sir.toml", "-o", "out", "--overwrite"]
        began, environment = time.perf_counter(), {**os.environ, "PARSIM_CACHE_DIR": "cache"}
        subprocess.run(words, cwd=folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - began

    cold, warm = seconds(model), min(seconds(model) for _ in range(3))
    changed = seconds(model.replace("- gamma*I", "- gamma*I*(1 + I)"))
    print(f"the README's model: {cold:.1f} s cold, {warm:.1f} s warm, {changed:.1f} s once changed")


print(processor())
with tempfile.TemporaryDirectory() as scratch:
    first_result(scratch)  # before this process starts MPI, which its children would inherit
    daily_series(scratch)
cell_counts()
with ExitStack() as stack:
    habitat_steps(stack)
