"""Plain NumPy and SciPy: the literal schemes of the tests, and the yardstick transform."""

import sys
from pathlib import Path

import numpy as np
from protocol import serve
from scipy import fft
from scipy.sparse import linalg

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests"))
import reference  # noqa: E402


def garvie(method, shape, dt):
    matrix = reference.garvie_matrix(shape[0] - 1, 1.0)

    def solve(system, rhs, guess):
        return getattr(linalg, method)(system, rhs, guess, rtol=1e-6)[0]

    def step(fields):
        u, v = (field.T.ravel() for field in fields)
        new = reference.garvie_step(u, v, matrix, dt, lambda u: u / (0.4 + u), 2, 0.6, 1, solve)
        return [field.reshape(shape).T for field in new]

    return step


def transform(fields):
    fft.dctn(fields[0])
    return fields


def prepare(task, start):
    shape, dt = start.shape[1:], task["dt"]
    step = {
        "dctn": lambda: transform,
        "eco-epidemic": lambda: reference.eco_epidemic(shape, (0.25, 0.25), dt),
        "hantavirus": lambda: reference.hantavirus(shape, np.divide(1, shape), dt),
        "gmres": lambda: garvie("gmres", shape, dt),
        "bicgstab": lambda: garvie("bicgstab", shape, dt),
    }[task["variant"]]()

    def advance():
        nonlocal start
        for _ in range(task["steps"]):
            start = step(start)
        return start

    return advance


serve(prepare)
