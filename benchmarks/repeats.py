"""Repeated calls with another parameter value, as a fit makes them, beside SciPy's integrators.

Every call is a whole `parsim.simulate` on the defaults. SciPy gets the loosest tolerance at which
it is as accurate as parsim is, at all output times.
"""

import itertools
import time

import numpy as np
from harness import print_row, quietly
from scipy import sparse
from scipy.integrate import odeint, solve_ivp

EPIDEMIC = {
    "parameters": {"r": 0.5},
    "species": {
        "S": {"reaction": "-r*S*I", "initial": 0.999},
        "I": {"reaction": "r*S*I - 0.1*I", "initial": 0.001},
    },
    "time": {"end": 100},
    "output": {"every": 5},
}
FRONT = {
    "parameters": {"r": 1},
    "species": {"u": {"reaction": "r*u*(1 - u)", "diffusion": 1, "initial": "exp(-x^2/4)"}},
    "domain": {"x": [0, 75], "cells": 300},
    "time": {"end": 30},
    "output": {"every": 3},
}
ISLAND = {
    "parameters": {"r": 1},
    "species": {
        "u": {"reaction": "r*u*(1 - u)", "diffusion": 1, "initial": "exp(-(x - 6)^2 - (y - 15)^2)"}
    },
    "domain": {"x": [0, 35], "y": [0, 31], "cells": [70, 62]},
    "time": {"end": 12},
    "output": {"every": 1.2},
}
ISLAND["domain"]["habitat"] = "hypot(x - 17, y - 15) < 15"
ROUNDS = 20


def in_turns(case, *calls):
    """Returns each call's least time, over values of r that are a little above the case's own."""
    seconds = np.empty((ROUNDS, len(calls)))
    for turn, (number, call) in itertools.product(range(ROUNDS), enumerate(calls)):
        began = time.process_time()
        call(case["parameters"]["r"] * (1 + 1e-4 * turn))
        seconds[turn, number] = time.process_time() - began
    return seconds.min(axis=0)


def beside(work, case, peer, solver, target):
    """`solver(data)` gives a function of r and a tolerance, which returns [time, unknown]."""
    data, r = quietly(case), case["parameters"]["r"]
    ours = np.hstack([data[name].values.reshape(data.time.size, -1) for name in case["species"]])
    if "habitat" in data:
        ours = ours[:, data.habitat.values.ravel() > 0]
    solve = solver(ours[0], data)
    exact = solve(r, 1e-11)
    if (error := abs(ours - exact).max()) > 1e-3:
        raise SystemExit(f"{work}: parsim and {peer} differ by {error:.1e}")
    ladder = 10 ** -np.arange(2, 11, 1 / 3)
    tolerance = next(each for each in ladder if abs(solve(r, each) - exact).max() <= error)
    calls = lambda r: solve(r, tolerance), lambda r: quietly(case, {"parameters.r": r})
    print_row(f"a repeated call, {work}", peer, *in_turns(case, *calls), target, error)


def without_space(start, data):
    def rate(y, t, r):
        S, I = y
        return -r * S * I, r * S * I - 0.1 * I

    times = data.time.values
    return lambda r, tolerance: odeint(rate, start, times, (r,), rtol=tolerance, atol=1e-14)


def on_a_line(start, data):
    times, spacing = data.time.values, float(data.x[1] - data.x[0])

    def rate(u, t, r):
        padded = np.concatenate([u[:1], u, u[-1:]])
        return r * u * (1 - u) + (padded[2:] + padded[:-2] - 2 * u) / spacing**2

    def solve(r, tolerance):
        options = {"rtol": tolerance, "atol": 1e-4 * tolerance, "mxstep": 100_000}
        return odeint(rate, start, times, (r,), ml=1, mu=1, **options)

    return solve


def in_a_habitat(start, data):
    inside, times = data.habitat.values > 0, data.time.values
    number = np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1)
    sides = np.hstack([[np.delete(number, end, a).ravel() for end in (-1, 0)] for a in (0, 1)])
    below, above = (sparse.identity(start.size).tocsr()[c] for c in sides[:, sides.min(0) >= 0])
    laplacian = (-(above - below).T @ (above - below)).tocsr() / float(data.x[1] - data.x[0]) ** 2

    def rate(t, u, r):
        return r * u * (1 - u) + laplacian @ u

    def solve(r, tolerance):
        options = {"args": (r,), "rtol": tolerance, "atol": 1e-4 * tolerance}
        return solve_ivp(rate, times[[0, -1]], start, t_eval=times, **options).y.T

    return solve


def repeats():
    for work, case in (("no space", EPIDEMIC), ("1D", FRONT), ("a habitat", ISLAND)):
        (seconds,) = in_turns(
            case, lambda r, c=case: quietly(c, {"parameters.r": r, "time.end": 0})
        )
        verdict = "met" if seconds <= 2e-3 else "MISSED"
        print(f"| a call of no steps, {work} | | | {1e3 * seconds:.3g} | | 2 ms: {verdict} | |")
    beside("no space", EPIDEMIC, "odeint", without_space, 0.33)
    beside("a front of 300 cells", FRONT, "banded odeint", on_a_line, 5)
    beside("a habitat of 70 × 62", ISLAND, "SciPy RK45", in_a_habitat, None)
