"""The transposed cross-diffusion model by Euler, with mirrored ghost cells."""

import devito
import numpy as np
from protocol import serve

devito.configuration["log-level"] = "ERROR"


def prepare(task, start):
    n = start.shape[1]
    grid = devito.Grid((n, n), extent=(n - 1, n - 1), dtype=np.float64)
    S, I = (devito.TimeFunction(name=name, grid=grid, space_order=2) for name in "SI")
    (x, y), t, dt = grid.dimensions, grid.stepping_dim, task["dt"]
    equations = []
    for field, values in zip((S, I), start, strict=True):
        field.data[0] = values
        equations += [devito.Eq(field[t, a, y], field[t, b, y]) for a, b in ((-1, 0), (n, n - 1))]
        equations += [devito.Eq(field[t, x, a], field[t, x, b]) for a, b in ((-1, 0), (n, n - 1))]
    infection = 35 * S * I**2
    equations += [
        devito.Eq(S.forward, S + dt * (1 - S - infection + S.laplace)),
        devito.Eq(I.forward, I + dt * (infection - 2.8 * I + I.laplace + S.laplace)),
    ]
    operator = devito.Operator(equations, subs=grid.spacing_map, opt="advanced")
    assert task["steps"] % 2 == 0  # so that each call ends in the buffer it began in

    def advance():
        operator.apply(time_M=task["steps"] - 1)
        return S.data[0], I.data[0]

    return advance


serve(prepare)
