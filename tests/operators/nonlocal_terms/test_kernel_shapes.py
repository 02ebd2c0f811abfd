"""Kernels that are singular at their centre, or narrower than a cell."""

import math
import re

import numpy as np
import pytest
from helpers import on_defaults, points, refusal, solve

import parsim


def one_jump(term, kernel, ndim, length, cells):
    """A unit mass in the middle of the box, to which the term is applied once."""
    start = f"point({', '.join([str(length / 2)] * ndim)})"
    events = [{"at": 1, "set": {"u": term}}]
    species = {"u": {"initial": start}}
    return on_defaults(species, (length,) * ndim, cells, events=events, kernels={"k": kernel})


@pytest.mark.parametrize(
    ("term", "kernel", "ndim", "length", "cells", "mean_square"),
    [
        ("disperse(u, 1, k)", "exp(-r)/r", 2, 30, 151, 2),
        ("disperse(u, 1, k)", "exp(-r)/r^1.8", 2, 30, 151, 0.2 * 1.2),
        ("disperse(u, 2, k)", "exp(-r)/r^0.9", 1, 80, 801, 4 * 0.1 * 1.1),
        ("disperse(u, 1, k)", "exp(-r^2)/r^2", 3, 7, 35, 0.5),
        ("average(u, 1, k)", "1/r", 2, 3, 61, 1 / 3),
        ("average(u, 1, k)", "1/r^0.9", 1, 3, 121, 0.1 / 2.1),
        ("average(u, 1, k)", "-log(r)", 1, 3, 121, 1 / 9),
    ],
)
def test_a_singular_kernel_has_its_mean_squared_distance(
    term, kernel, ndim, length, cells, mean_square
):
    case = one_jump(term, kernel, ndim, length, cells)
    masses = solve(case)[0] * (length / cells) ** ndim
    squares = sum((x - length / 2) ** 2 for x in points(case))
    assert masses.sum() == pytest.approx(1, rel=1e-9)
    assert (masses * squares).sum() == pytest.approx(mean_square, rel=0.02)


@pytest.mark.parametrize(("kernel", "ndim"), [("exp(-r)/r", 1), ("exp(-r)/r^2.5", 2)])
def test_a_singularity_with_no_finite_integral_is_refused(kernel, ndim):
    found = refusal(one_jump("disperse(u, 1, k)", kernel, ndim, 5, 9))
    assert "kernels.k" in found and f"not finite in {ndim}D" in found


def generations(scale, kernel, cells):
    events = [{"every": 1, "set": {"u": f"disperse(2*u/(1 + u), {scale}, {kernel})"}}]
    return on_defaults({"u": {"initial": "x < 3"}}, (30,), cells, 100, events=events)


def test_the_speed_under_a_singular_kernel_is_that_of_its_moment_generating_function():
    case = {**generations(1, "k", 300), "kernels": {"k": "exp(-r)/r^0.9"}}
    slopes = np.linspace(1e-3, 1 - 1e-6, 20_000)
    speeds = np.log((1 - slopes) ** -0.1 + (1 + slopes) ** -0.1) / slopes
    assert parsim.invasion(case)["species"]["u"]["speed"] == pytest.approx(speeds.min(), rel=1e-3)


def test_a_narrow_kernel_is_warned_of_with_a_spacing_that_gives_the_right_speed():
    (note,) = parsim.load(generations(0.1, "gaussian", 30)).notes
    assert note.startswith("events.1.set.u")
    spacing = float(re.search(r"a spacing of (\S+) or less", note)[1])
    case = generations(0.1, "gaussian", round(30 / spacing))
    assert not parsim.load(case).notes
    halfway, last = (solve(case, {"time.end": end}).sum() * spacing for end in (100, 200))
    assert (last - halfway) / 100 == pytest.approx(0.1 * math.sqrt(2 * math.log(2)), rel=0.01)
