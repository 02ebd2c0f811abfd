"""Whole steps with parsim's line transform, and with the libraries' in its place.

FFTW runs through mpi4py-fft. Its bare real transform is timed, without Makhoul's reordering and
twiddles, so its answers are wrong and its times are a bound that the full route cannot beat.
"""

import time
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import problems
from harness import processor
from mpi4py_fft import fftw

import parsim
from parsim.parallel import transform
from parsim.simulation.launching import ranks
from parsim.simulation.launching.launch import set_up

CASES = {
    "eco-epidemic, 400²": problems.eco_epidemic(400),
    "Gray–Scott by IMEX, 400²": problems.gray_scott(400, "imex"),
    "Gray–Scott by ETDRK4, 512²": problems.gray_scott(512, "etdrk4"),
    "Turing case by Krogstad, 96²": problems.turing(96, "etd-krogstad"),
    "eco-epidemic, 64³": problems.eco_epidemic_3d(64),
}


def bare_fftw(self, axis, back, odd):
    """The one pass that moves the data is a copy, where Makhoul's route needs two."""
    real = fftw.aligned(self._shapes[axis], fill=0)
    plan = fftw.rfftn(real, axes=(axis,), flags=(fftw.FFTW_MEASURE,))

    def move(given, out):
        real.reshape(-1)[:] = given[: real.size]
        plan()
        if not np.shares_memory(given, out):
            out[: real.size] = given[: real.size]

    return move


ROUTES = {
    "parsim": patch.object(transform, "LEAST_CELLS", 0),
    "ducc0": patch.object(transform, "handles", lambda n: False),
    "FFTW, bare": patch.object(transform.Transform, "_lines", bare_fftw),
}


def stepper(case, route, cleanup):
    with route:
        run = set_up(parsim.load(case), ranks.world(), cleanup).integrator

        def step():
            began = time.perf_counter()
            run.system.begin_step(0.0, run.u, 0.01, run.ranges)
            run.stepper.step(0.0, run.u, 0.01, run.trial)
            return time.perf_counter() - began

        step()
    return step


print(processor(), "\n| ms a step of | " + " | ".join(ROUTES) + " |", "|---" * 4 + "|", sep="\n")
for work, case in CASES.items():
    with ExitStack() as cleanup:
        steps = [stepper(case, route, cleanup) for route in ROUTES.values()]
        best = np.min([[min(step() for _ in range(4)) for step in steps] for _ in range(8)], axis=0)
    others = (f"{1e3 * each:.3g} ({each / best[0]:.2f}×)" for each in best[1:])
    print(f"| {work} | {1e3 * best[0]:.3g} | {' | '.join(others)} |", flush=True)
