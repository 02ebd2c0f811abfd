"""Fourier bases without dealiasing, and with the linear terms implicit."""

import logging

import dedalus.public as d3
import numpy as np
from protocol import serve

logging.disable(logging.WARNING)
PROBLEMS = {
    "gray-scott": (
        2.5,
        "dt(u) - 2e-5*lap(u) + 0.04*u = 0.04 - u*v*v",
        "dt(v) - 1e-5*lap(v) + 0.1*v = u*v*v",
    ),
    "turing": (64, "dt(u) - 6*lap(u) + u = 1 - 42*u*v*v", "dt(v) - lap(v) = 42*u*v*v - 2.8*v"),
}


def prepare(task, start):
    length, *equations = PROBLEMS[task["variant"]]
    coordinates = d3.CartesianCoordinates("x", "y")
    distributor = d3.Distributor(coordinates, dtype=np.float64)
    bases = [d3.RealFourier(coordinates[axis], start.shape[1], (0, length)) for axis in "xy"]
    u, v = (distributor.Field(name=name, bases=bases) for name in "uv")
    problem = d3.IVP([u, v], namespace={"u": u, "v": v})
    for equation in equations:
        problem.add_equation(equation)
    # Coupling the last axis makes one sparse solve per row of modes, in place of one per mode.
    solver = problem.build_solver(
        getattr(d3, task["scheme"]), matrix_coupling=[False, True], enforce_real_cadence=None
    )
    u["g"], v["g"] = start

    def advance():
        for _ in range(task["steps"]):
            solver.step(task["dt"])
        return u["g"], v["g"]

    return advance


serve(prepare)
