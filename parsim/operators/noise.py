"""This module draws the Itô term g·dW, as a forcing that is constant over one step."""

import math
from collections.abc import Sequence

import numpy as np

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields import random
from parsim.kernels.pointwise import Pointwise
from parsim.model.case import Case
from parsim.operators.equation import Equation
from parsim.parallel.needs import Fields, Needs
from parsim.regions import slabs

# These offsets keep the noise's random streams apart from those of the draws in expressions.
_NOISE_STREAM, _BRIDGE_STREAM = 2**63, 2**62
_CELLS_AT_ONCE = 1 << 14  # The temporaries for this many cells stay in the processor's cache.


class Noise:
    """Draws the noise of all species. It takes g at the start of a step, as Itô's integral does."""

    @staticmethod
    def needs(case: Case) -> Needs:
        return {"forcing": Fields(len(case.noisy))}

    def __init__(self, equation: Equation) -> None:
        landscape = equation.landscape
        self._case, self._block = case, block = landscape.case, landscape.block
        amplitudes = equation.masked([case.species[i].noise for i in case.noisy])
        self._forcing = block.allocate(self.needs(case)["forcing"])
        self._kernel = Pointwise(amplitudes, landscape.inputs)
        is_nonlocal = any(g.has(sym.Nonlocal, sym.Series) for g in amplitudes)
        self._nonlocal_fields = equation.nonlocal_fields if is_nonlocal else None
        # White noise averaged over a cell has the variance dt/volume.
        mass = landscape.mass() if case.domain.nodes else np.ones(1)
        self._per_cell = (math.prod(case.domain.spacing) * mass) ** -0.5

    def draw(
        self, t: float, u: Array, dt: float, step: int, share: float = 1.0
    ) -> dict[int, Array]:
        """Returns g·ΔW/Δt for each noisy species, over the first `share` of the step numbered
        `step`.

        Part of a step is a Brownian bridge to the whole step's end, so it leaves that end as it is.
        """

        def rate(key: tuple[int, ...], cells: Sequence[np.ndarray] = ()) -> Array:
            normal = random.normal(key, cells)
            if share < 1:
                bridge = random.normal((key[0], key[1] + _BRIDGE_STREAM, *key[2:]), cells)
                normal = normal + math.sqrt((1 - share) / share) * bridge
            return normal / math.sqrt(dt)

        case, block = self._case, self._block
        if self._nonlocal_fields:
            self._nonlocal_fields.update(t, u)
        self._kernel(u, t, self._forcing)
        for i, forcing in zip(case.noisy, self._forcing, strict=True):
            key = (case.seed, _NOISE_STREAM + i, step)
            if not case.species[i].noise_per_cell:
                forcing *= rate(key)
                continue
            forcing *= self._per_cell
            for rows, piece in slabs(block.region, _CELLS_AT_ONCE):
                cells = np.ix_(*(np.arange(part.start, part.stop) for part in piece))
                forcing.reshape(block.shape)[rows] *= rate(key, cells)
        return dict(zip(case.noisy, self._forcing, strict=True))
