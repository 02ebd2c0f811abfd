"""The Itô term g·dW, as a forcing that is constant over one step."""

import math

import numpy as np
import sympy
from sympy import Expr

from parsim.case.model import Array
from parsim.grid import random
from parsim.grid.landscape import Landscape
from parsim.grid.sampler import slabs
from parsim.kernels.pointwise import Pointwise

_NOISE_STREAM = 2**63


class Noise:
    """g is taken at the start of the step, which is what makes the integral Itô's."""

    def __init__(self, landscape: Landscape) -> None:
        self._case, self._block = landscape.case, landscape.block
        noisy = {i: s.noise for i, s in enumerate(self._case.species) if s.noise != 0}
        self.symbols: dict[int, Expr] = {i: sympy.Symbol(f"w{i}") for i in noisy}
        self._forcing = np.zeros((len(noisy), self._block.size))
        self._kernel = Pointwise(list(noisy.values()), landscape.inputs)
        landscape.inputs.fields.update(zip(self.symbols.values(), self._forcing, strict=True))
        # White noise averaged over a cell has the variance dt/volume.
        domain = self._case.domain
        volume = math.prod(domain.spacing) * (landscape.mass() if domain.nodes else np.ones(1))
        self._per_cell = volume**-0.5

    def draw(self, u: Array, t: float, dt: float, step: int) -> None:
        case, block = self._case, self._block
        self._kernel(u, t, self._forcing)
        for i, forcing in zip(self.symbols, self._forcing, strict=True):
            key = (case.seed, _NOISE_STREAM + i, step)
            if not case.species[i].noise_per_cell:
                forcing *= random.normal(key) / math.sqrt(dt)
                continue
            forcing *= self._per_cell
            for rows, piece in slabs(block.region, 1 << 14):
                cells = np.ix_(*(np.arange(part.start, part.stop) for part in piece))
                forcing.reshape(block.shape)[rows] *= random.normal(key, cells) / math.sqrt(dt)
