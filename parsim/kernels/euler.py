"""Reaction, diffusion and the explicit Euler update in one pass, in place.

Each new row overwrites the farthest neighbour row that it has just read, which nothing needs
afterwards. So the field moves by the stencil's reach along the first axis, and moves back on the
next step, which passes over it in the other direction. This halves the memory that a step touches.
"""

from collections.abc import Sequence

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.kernels import cache
from parsim.kernels.pointwise import Indices, Inputs, input_names, row_loop_source
from parsim.kernels.printer import Printer


class FusedEuler:
    """u_i += dt·(f_i + Σ_j D_ij ∇²u_j), on padded fields indexed [species, cell]."""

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
        body, updates = [], []
        for i in range(count):
            views[f"row{i}"] = f"u[{i}, origin + starts[r] - {reach}:]"
            views[f"s{i}_0_{reach}_behind"] = (
                f"u[{i}, origin + starts[r] - {reach} * way * stride0:]"
            )
            body.append(f"u{i} = row{i}[k + {reach}]")
            if any(row[i] != 0 for row in diffusion):
                body.append(f"laplacian{i} = {_laplacian(i, ndim, reach, views)}")
            spread = [
                f"{printer.name(d)} * laplacian{j}" for j, d in enumerate(diffusion[i]) if d != 0
            ]
            rate = " + ".join([printer.name(reactions[i]), *spread])
            updates.append(f"s{i}_0_{reach}_behind[k] = flushed(u{i} + c_dt * ({rate}))")
        weights = [f"c{axis}_{step}" for axis in range(ndim) for step in range(1, reach + 1)]
        strides = [f"stride{axis}" for axis in range(max(1, ndim - 1))]
        source = row_loop_source(
            ndim,
            fields,
            views,
            ["origin", "way", "c_dt", *strides, *weights],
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
        self._kernel(padded, t, self._rows, origin, way, dt, *self._fixed)


def _laplacian(i: int, ndim: int, reach: int, views: dict[str, str]) -> str:
    terms = []
    for axis in range(ndim):
        for step in range(1, reach + 1):
            if axis == ndim - 1:
                # Through one slice, LLVM would shuffle the neighbours out of what it has loaded.
                for side, sign in (("left", "-"), ("right", "+")):
                    views[f"s{i}_{step}_{side}"] = f"u[{i}, origin + starts[r] {sign} {step}:]"
                pair = [f"s{i}_{step}_left[k]", f"s{i}_{step}_right[k]"]
            else:
                pair = []
                for side, sign in (("behind", "-"), ("ahead", "+")):
                    name = f"s{i}_{axis}_{step}_{side}"
                    views[name] = f"u[{i}, origin + starts[r] {sign} {step} * way * stride{axis}:]"
                    pair.append(f"{name}[k]")
            terms.append(f"c{axis}_{step} * ({pair[0]} + {pair[1]} - 2.0 * u{i})")
    return " + ".join(terms)
