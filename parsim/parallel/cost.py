"""How a part of a run declares its messages, as `needs.py` lets it declare its memory.

Each operator has a function `cost`, which is given a `ModelBlock` and returns the `Cost` of one
call. `stepping/scaling.py` adds them up. A run with --profile prints the sum beside what was sent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from parsim.model.case import Domain
from parsim.parallel import pencils, window
from parsim.parallel.partition import Parts
from parsim.parallel.traffic import Traffic

BYTES_PER_VALUE = 8
# Nanoseconds to copy one cell, and to transform one cell of a window's margins.
COPY_TIME, _MARGIN_TIME = 0.5, 1.5


@dataclass
class Cost(Traffic):
    """What a rank sends, and the nanoseconds of work that it has only because the grid is split."""

    overhead: float = 0.0

    @property
    def traffic(self) -> Traffic:
        return Traffic(self.messages, self.bytes, self.reductions)


@dataclass(frozen=True)
class ModelBlock:
    """The block of a rank with the most neighbours, in a split that need not exist.

    Its methods give the cost of the few patterns of communication that all operators are made of.
    `parts` counts the ranks along each axis. `shape` counts the block's points, and need not be
    whole.
    """

    domain: Domain
    parts: Parts
    shape: Sequence[float]

    @property
    def cells(self) -> float:
        return math.prod(self.shape)

    def _neighbours(self, axis: int) -> int:
        count = self.parts[axis]
        return 2 if count > 1 and self.domain.is_periodic(axis) else min(count - 1, 2)

    def halo(self, layers: float, axes: Sequence[int] | None = None) -> Cost:
        """Returns the cost of exchanging so many layers with each neighbour, by default on all
        axes.
        """
        axes = range(self.domain.ndim) if axes is None else axes
        cells = sum(self._neighbours(axis) * self.cells / self.shape[axis] for axis in axes)
        return Cost(sum(map(self._neighbours, axes)), BYTES_PER_VALUE * layers * cells)

    def transform(self, first_axis: int = 0) -> Cost:
        """Returns the cost of the transposes in one transform of the axes from `first_axis` on."""
        trips = 1 if pencils.can_pass_on(self.domain.shape, self.parts) else 2
        parts = self.parts[first_axis:]
        moved = sum(self.cells * (1 - 1 / count) for count in parts)
        return trips * Cost(sum(parts) - len(parts), BYTES_PER_VALUE * moved)

    def transform_across(self, margin: int, inverses: int) -> tuple[Cost, float]:
        """Returns the cost of one forward `window.transform_across` and so many inverse ones.

        It also returns the number of modes over the number of cells, which is above 1 in a window.
        """
        if not window.fits(self.domain, self.parts, margin):
            return (1 + inverses) * self.transform(first_axis=1), 1.0
        points = window.width(self.domain, math.ceil(self.shape[1]) + self._neighbours(1) * margin)
        growth = points / self.shape[1]
        overhead = (1 + inverses) * (COPY_TIME + _MARGIN_TIME * (growth - 1)) * self.cells
        return self.halo(margin, [1]) + Cost(overhead=overhead), growth
