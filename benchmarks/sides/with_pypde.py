"""The transposed cross-diffusion model by Euler, with the whole loop compiled."""

import pde
from protocol import serve


def prepare(task, start):
    grid = pde.UnitGrid(start.shape[1:])
    state = pde.FieldCollection([pde.ScalarField(grid, values) for values in start])
    rates = {"s": "1 - s - 35*s*i**2 + laplace(s)", "i": "35*s*i**2 - 2.8*i + laplace(i + s)"}
    solver = pde.solvers.EulerSolver(
        pde.PDE(rates, bc={"derivative": 0}), backend="numba", adaptive=False
    )
    stepper = solver.make_stepper(state, dt=task["dt"])

    def advance():
        stepper(state, 0.0, task["steps"] * task["dt"])
        return state.data

    return advance


serve(prepare)
