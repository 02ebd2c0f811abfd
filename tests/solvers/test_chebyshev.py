"""Chebyshev's iteration, which takes fixed IMEX steps in a habitat."""

from pathlib import Path

import numpy as np
import pytest
from helpers import brusselator, model, solve, start

import parsim

HABITAT = {"domain.habitat": "hypot(x - 0.4, y - 0.5) > 0.2"}


def solver_in_the_log(case, settings):
    parsim.run(case, "out", settings, overwrite=True, quiet=True)
    return Path("out/run.log").read_text().split("solver for u: ")[1].split()[0].strip(",")


@pytest.mark.parametrize("stiffness", [1e-20, 0.01, 3, 990])
def test_a_step_equals_a_dense_solve(stiffness):
    """The habitat is the first 30 of 40 cells, each of width 1."""
    species = {"u": {"diffusion": stiffness / 4, "initial": "uniform(0, 1)"}}
    case = model(species, (40,), 40, 1, 1, "imex-euler", domain={"habitat": "x < 30"})
    slopes = np.diff(np.eye(30), axis=0)
    exact = np.linalg.solve(np.eye(30) + stiffness / 4 * slopes.T @ slopes, start(case)[0, :30])
    assert solver_in_the_log(case, {}) == "chebyshev"
    np.testing.assert_allclose(solve(case)[0], [*exact, *[0] * 10], rtol=0, atol=1e-12)


@pytest.mark.parametrize("scheme", ["imex", "imex3"])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"domain.boundary": {"x": "periodic", "y": "absorbing"}, "species.v.boundary_value": 2},
        {"domain.points": "nodes", "domain.boundary": "absorbing", "species.u.boundary_value": 1},
        {"species.u.walls": {"coast": {"value": 0.7}}, "species.v.diffusion": 0},
    ],
    ids=["plain", "open walls", "held nodes", "a held coast"],
)
def test_it_agrees_with_petsc(scheme, settings):
    case, settings = brusselator(scheme, end=0.2), HABITAT | settings
    assert solver_in_the_log(case, settings) == "chebyshev"
    by_petsc = solve(case, settings | {"method.solver": "petsc"})
    np.testing.assert_allclose(solve(case, settings), by_petsc, rtol=0, atol=2e-10)


@pytest.mark.parametrize(
    "settings", [{"species.u.diffusion": 1e5}, {"method.petsc_options": "-pc_type sor"}]
)
def test_petsc_takes_very_stiff_steps_and_those_that_have_its_options(settings):
    case = brusselator("imex-euler", end=0.1)
    assert solver_in_the_log(case, HABITAT | settings) == "petsc"
