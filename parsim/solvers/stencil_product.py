"""Applies M(I - γa - γL) by its stencil, which reads far less memory than the assembled matrix
does.
"""

from typing import Any

import numpy as np

from parsim.array_types import Array
from parsim.fields.landscape import Landscape
from parsim.kernels.cache import compiled
from parsim.kernels.pointwise import Indices
from parsim.kernels.scalars import at
from parsim.operators.diffusion.coefficients import Diffusion
from parsim.parallel.halo import Halo


@compiled
def _multiply(
    x: Array,
    starts: Indices,
    strides: tuple[int, ...],
    weights: tuple[float, ...],
    row_scale: Array | None,
    mass: Array,
    gamma: float,
    growth: Array,
    y: Array,
) -> None:
    """Sets y = M(x - γ(growth·x + Lx)), for a padded x."""
    n = y.size // starts.size
    for r in range(starts.size):
        for k in range(n):
            padded, cell, spread = starts[r] + k, np.uint64(r * n + k), 0.0
            here = at(x, padded)
            for axis in range(len(strides)):
                pair = at(x, padded - strides[axis]) + at(x, padded + strides[axis])
                spread += weights[axis] * (pair - 2 * here)
            if row_scale is not None:
                spread *= row_scale[cell]
            y[cell] = mass[cell] * (here - gamma * (growth[cell] * here + spread))


def applies(landscape: Landscape, diffusion: Diffusion) -> bool:
    """True for one species with a constant diffusivity at second order, on a whole box."""
    uniform = len(diffusion.species) == 1 and diffusion.couplings[0].faces is None
    return uniform and landscape.live is None and diffusion.weights.shape[1] == 1


class StencilProduct:
    """The context of a PETSc shell matrix. Set `gamma` and the rate `growth` before a solve."""

    gamma: float
    growth: Array

    def __init__(self, landscape: Landscape, diffusion: Diffusion, mass: Array) -> None:
        case, (species,), (coupling,) = landscape.case, diffusion.species, diffusion.couplings
        self._padding = padding = diffusion.padding
        self._halo = Halo(padding, [case.species[species].walls.for_differences])
        self._padded = np.zeros(padding.size)
        weights = tuple((coupling.scale * diffusion.weights[:, 0]).tolist())
        self._fixed = padding.row_starts, padding.strides, weights, diffusion.row_scale, mass

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        self._padding.load(x.array_r, self._padded)
        self._halo.exchange([self._padded])
        with y as out:
            _multiply(self._padded, *self._fixed, self.gamma, self.growth, out)
