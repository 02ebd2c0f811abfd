"""The wait for a wind's answer to a true error of 10⁻³, with each tool on its own best grid.

The error is the largest over the cells, against the limit of fine grids. SciPy takes central
differences, as in sides/whole_scipy.py.
"""

import math
import time
from functools import partial

import numpy as np
from harness import print_row, quietly
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import RectBivariateSpline
from whole_runs import PROBLEMS

CASE, GOAL = PROBLEMS["transport"], 1e-3
LENGTH, SPECIES = CASE["domain"]["x"][1], CASE["species"]["u"]
# A run that would take more seconds than this is not made, and its time is extrapolated.
PATIENCE = 60


def centres(cells):
    return (np.arange(cells) + 0.5) * LENGTH / cells


def by_parsim(settings, cells):
    return quietly(CASE, {"domain.cells": cells, **settings}).u.values[-1]


def by_scipy(method, cells):
    x, spacing = centres(cells), LENGTH / cells
    faces, same = (x[1:] + x[:-1]) / 2, sparse.identity(cells)
    below, above = sparse.eye(cells - 1, cells), sparse.eye(cells - 1, cells, 1)

    def sampled(formula, x, y):
        return eval(formula, vars(np), {"x": x[:, None], "y": y}).ravel()

    matrix = 0
    for axis, places in enumerate([(faces, x), (x, faces)]):
        slope, mean = (
            sparse.kron(same, each) if axis else sparse.kron(each, same)
            for each in ((above - below) / spacing, (above + below) / 2)
        )
        speed = sparse.diags(sampled(SPECIES["velocity"][axis], *places))
        matrix = matrix + slope.T @ (speed @ mean - SPECIES["diffusion"] * slope)
    matrix, reaction = matrix.tocsr(), compile(SPECIES["reaction"], "", "eval")
    end, start = CASE["time"]["end"], sampled(SPECIES["initial"], x, x)

    def rate(t, u):
        return matrix @ u + eval(reaction, {"u": u})

    result = solve_ivp(rate, (0, end), start, method, [end], rtol=1e-4, atol=1e-8)
    return result.y.reshape(cells, cells)


def timed(solve, cells):
    began = time.process_time()
    answer = solve(cells)
    return time.process_time() - began, answer


def wait(solve, exact, order):
    """Refines until the goal is met. Returns the seconds, the grid, and if they are measured."""
    cells = 200
    while True:
        seconds, answer = timed(solve, cells)
        error = abs(answer - exact(centres(cells), centres(cells))).max()
        if error <= GOAL:
            # The first run on a grid may have had to compile.
            return min(seconds, timed(solve, cells)[0]), cells, True
        needed = math.ceil(cells * (error / (0.9 * GOAL)) ** (1 / order))
        # The steps shrink at least as the cells do, so this flatters a tool that is extrapolated.
        if (least := seconds * (needed / cells) ** 3) > PATIENCE and cells >= 400:
            return least, needed, False
        cells = needed if least <= PATIENCE else 400


def true_error():
    fourth_order = {"method.laplacian_order": 4}
    fine = by_parsim(fourth_order | {"time.tolerance": 1e-6}, 480)
    exact = RectBivariateSpline(*[centres(480)] * 2, fine, [0, LENGTH] * 2, kx=5, ky=5)
    theirs, grid, is_measured, method = min(
        (*wait(partial(by_scipy, method), exact, 2), method) for method in ("RK23", "RK45")
    )
    peer = f"SciPy {method}, {grid}²{'' if is_measured else ', extrapolated'}"
    for name, settings, order in (("defaults", {}, 2), ("laplacian_order = 4", fourth_order, 4)):
        ours, cells, is_measured = wait(partial(by_parsim, settings), exact, order)
        work = f"a wind to a true 1e-3, {name}, {cells}²{'' if is_measured else ', extrapolated'}"
        print_row(work, peer, theirs, ours, 5)
