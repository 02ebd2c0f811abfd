"""Milliseconds and iterations per implicit solve, by preconditioner and stiffness."""

import time
from contextlib import ExitStack

import parsim
from parsim.simulation.convergence import final_state
from parsim.simulation.launching import ranks
from parsim.simulation.launching.launch import set_up

STEPS = 3
print(
    "| cells | condition | preconditioner | set-up ms | solve ms | iterations |",
    "|---" * 6 + "|",
    sep="\n",
)
for cells, condition in (
    (256, 100),
    (256, 300),
    (256, 1000),
    (256, 10**4),
    (128, 10**5),
    (512, 16 * 10**5),
):
    for method in ("jacobi", "hypre", "gamg"):
        case = parsim.load(
            {
                "species": {
                    "u": {"diffusion": 1, "reaction": "u*(2 - u)", "initial": "uniform(0, 1, 8)"}
                },
                "domain": {
                    "x": [0, cells],
                    "y": [0, cells],
                    "cells": cells,
                    "habitat": f"hypot(x, y) < {cells}",
                },
                "time": {"end": 1e9, "dt": 1, "scheme": "imex-euler"},
                "method": {"petsc_options": f"-pc_type {method}"},
            },
            {"species.u.diffusion": condition / 8},
        )
        final_state(parsim.load(case, {"time.end": 1, "domain.cells": 8}))  # compiles
        with ExitStack() as cleanup:
            integrator, seconds = set_up(case, ranks.world(), cleanup).integrator, []
            for _ in range(STEPS):
                began = time.perf_counter()
                integrator.advance(1e9, 1)
                seconds.append(1e3 * (time.perf_counter() - began))
            solver = integrator.system.solvers[0]
            solve = sum(seconds[1:]) / (STEPS - 1)
            print(
                f"| {cells}² | {condition:g} | {method} | {max(seconds[0] - solve, 0):.0f} | "
                f"{solve:.0f} | {solver.iterations / solver.solves:.0f} |",
                flush=True,
            )
