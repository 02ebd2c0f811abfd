"""Applies diffusion with the exact symbol -k², for constant diffusivities on a box."""

import functools

import numpy as np

from parsim.array_types import Array
from parsim.fields.landscape import Landscape
from parsim.model import laplacian
from parsim.parallel.transform import Transform


class SpectralDiffusion:
    """The term L u for `Equation.rate`. The schemes apply it through their solvers instead."""

    def __init__(self, landscape: Landscape) -> None:
        self._case = case = landscape.case
        axes = range(case.domain.ndim)
        self._transform = Transform(landscape.block, [case.domain.walls.basis(a) for a in axes])
        by_axis = [laplacian.decay_rates(case, a, self._transform.angles(a)) for a in axes]
        self._decay = functools.reduce(np.add.outer, by_axis).ravel()

    def add_to(self, rate: Array, u: Array) -> None:
        """Adds L u to the rate. Both are indexed [species, cell]."""
        case, modes = self._case, np.empty(self._transform.size)
        for j in case.diffusing:
            field = u[j] - case.species[j].walls.level
            self._transform.forward(field, modes)
            self._transform.inverse(-self._decay * modes, field)
            for i in case.diffusing:
                rate[i] += case.value(case.species[i].diffusion[j]) * field
