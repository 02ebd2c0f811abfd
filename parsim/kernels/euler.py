"""This kernel does reaction, diffusion and the explicit Euler update in one pass, in place.

Each new row overwrites the farthest neighbour row that it has just read, which nothing needs
afterwards. So the field moves by the stencil's reach along the first axis, and moves back on the
next step, which passes over it in the other direction. This halves the memory that a step touches,
and is why Euler does not use the general kernel of `stages`.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.kernels import cache
from parsim.kernels.differences import slice_name, stencil_source
from parsim.kernels.pointwise import Indices, Inputs, input_names, row_loop_source
from parsim.kernels.printer import Printer


class FusedEuler:
    """Computes u_i += dt·(f_i + Σ_j D_ij ∇²u_j), on padded fields indexed [species, cell]."""

    def __init__(
        self,
        reactions: Sequence[Expr],
        diffusion: Sequence[Sequence[Expr]],
        inputs: Inputs,
        reach: int,
    ) -> None:
        """`diffusion` is the constant matrix D, and `reach` the stencil's radius."""
        ndim = len(inputs.coordinates)
        fields = inputs.fields_in(reactions)
        count = len(reactions)
        used = [*reactions, *(entry for row in diffusion for entry in row)]
        densities = {sym.species(i): f"u{i}" for i in range(count)}
        printer = Printer({**input_names(ndim, fields, used), **densities})
        views: dict[str, str] = {}
        weights = [[f"c{axis}_{k}" for k in range(1, reach + 1)] for axis in range(ndim)]
        body, updates = [], []
        for i in range(count):
            views[f"row{i}"] = f"u[{i}, origin + starts[r] - {reach}:]"
            target = slice_name(f"across{i}", 0, "-", reach)
            views[target] = f"u[{i}, origin + starts[r] - {reach} * way * stride0:]"
            body.append(f"u{i} = row{i}[k + {reach}]")
            if any(row[i] != 0 for row in diffusion):
                body.append(f"laplacian{i} = {_laplacian(i, weights, views)}")
            spread = [
                f"{printer.name(d)} * laplacian{j}" for j, d in enumerate(diffusion[i]) if d != 0
            ]
            rate = " + ".join([printer.name(reactions[i]), *spread])
            updates.append(f"{target}[k] = flushed(u{i} + c_dt * ({rate}))")
        strides = [f"stride{axis}" for axis in range(max(1, ndim - 1))]
        source = row_loop_source(
            ndim,
            fields,
            views,
            ["origin", "way", "c_dt", *strides, *itertools.chain(*weights)],
            body + printer.lines + updates,
            row="count if way > 0 else starts.size - 1 - count",
        )
        self._kernel = cache.load(source).kernel
        self._inputs = (inputs.parameters, *inputs.coordinates, *(inputs.fields[k] for k in fields))

    def place(self, row_starts: Indices, strides: Sequence[int], weights: Array) -> None:
        """Sets the padded layout, and the stencil's weight by [axis, distance]."""
        self._rows = row_starts
        self._fixed = (*strides, *map(float, np.ravel(weights)), *self._inputs)

    def __call__(self, padded: Array, t: float, dt: float, origin: int, way: int) -> None:
        """Takes one step of the field that starts at index `origin` of `padded`.

        With `way` = 1 the rows are visited in rising order and the field moves down; -1 is the
        reverse.
        """
        self._kernel(padded, t, self._rows, origin, way, dt, *self._fixed)


def _laplacian(i: int, weights: list[list[str]], views: dict[str, str]) -> str:
    """Returns the source of ∇²u_i, and adds the slices that it reads to `views`."""

    def neighbour(axis: int, sign: str, distance: int) -> str:
        along_row = axis == len(weights) - 1
        # The row that is overwritten must be read under the name by which it is written.
        name = slice_name(f"along{i}" if along_row else f"across{i}", axis, sign, distance)
        offset = f"{distance}" if along_row else f"{distance} * way * stride{axis}"
        views[name] = f"u[{i}, origin + starts[r] {sign} {offset}:]"
        return f"{name}[k]"

    return stencil_source(f"u{i}", neighbour, weights, sum_first=True)
