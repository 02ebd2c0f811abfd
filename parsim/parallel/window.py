"""Transforms without transposes, for an operator that reaches only a few cells along y.

Each rank takes a margin of that many cells from its neighbours along y, and transforms this window
as if it were the whole axis. The errors from the window's false ends stay within the margins, which
are dropped. That is exact for a kernel that is cut. For an implicit solve, whose effect decays with
distance, it is exact to rounding.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ducc0 import fft

from parsim.array_types import Array
from parsim.kernels import arrays
from parsim.model.case import Domain
from parsim.model.walls import Basis
from parsim.parallel import mpi, partition
from parsim.parallel.block import Block
from parsim.parallel.transform import Sum, Transform


def fits(domain: Domain, split: partition.Parts, margin: int) -> bool:
    """True if y is split, and windows cost less than transposes. Later axes must be whole."""
    if domain.ndim == 1 or split[1] == 1 or max(split[2:], default=1) > 1:
        return False
    return 0 < 2 * margin <= domain.shape[1] // split[1]


def width(domain: Domain, points: int) -> int:
    """Returns a number of points that is at least `points`, and is quick to transform."""
    return int(2 * fft.good_size(-(-points // 2), True)) + domain.has_wall_nodes(1)


def transform_across(block: Block, bases: Sequence[Basis | None], margin: int) -> Transform:
    """Returns a transform of all axes but the first, by windows if they fit.

    It is for an operator that reaches `margin` cells along y.
    """
    if fits(block.domain, block.split, margin):
        return WindowTransform(block, bases, margin)
    return Transform(block, bases, first_axis=1)


class WindowTransform(Transform):
    """A transform of one rank's window.

    Its modes belong to that window, so they can serve only one operator, and cannot go into a
    checkpoint.
    """

    def __init__(self, block: Block, bases: Sequence[Basis | None], margin: int) -> None:
        domain, own = block.domain, block.shape[1]
        below, above = (0 if block.touches_wall(1, high) else margin for high in (0, 1))
        points = width(domain, below + own + above)
        shape = (block.shape[0], points, *block.shape[2:])
        cells = tuple(n - domain.has_wall_nodes(axis) for axis, n in enumerate(shape))
        whole = partition.even(shape, (1,) * len(shape))
        window = Block(replace(domain, cells=cells), mpi.COMM_SELF, whole, block.cleanup)
        super().__init__(window, bases, first_axis=1)
        self.in_place, self._outer = False, block
        # A real wall must be at the window's end, so the padding goes to the other.
        start = below if above else points - own
        self._own = slice(start, start + own)
        self._margins = slice(start - below, start), slice(start + own, start + own + above)
        self._padding = slice(start + own + above, None) if above else slice(0, start - below)
        self._outgoing, self._incoming = np.zeros((2, 2, shape[0], margin, *shape[2:]))

    def forward(
        self, field: Array, modes: Array, consume: bool = False, onto: Sum | None = None
    ) -> None:
        if onto:
            arrays.combine(field, [(1.0, onto[0])], keep=onto[1])
        given, window = field.reshape(self._outer.shape), modes.reshape(self.shape)
        (down, up), (from_below, from_above) = self._outgoing, self._incoming
        down[:], up[:] = given[:, : down.shape[1]], given[:, -up.shape[1] :]
        self._outer.shift(1, (-1, down, from_above), (1, up, from_below))
        window[:, self._own], window[:, self._padding] = given, 0.0
        for margin, values in zip(self._margins, self._incoming, strict=True):
            if margin.stop > margin.start:
                window[:, margin] = values
        super().forward(modes, modes, consume=True)

    def inverse(
        self, modes: Array, field: Array, consume: bool = False, odd_axis: int | None = None
    ) -> None:
        assert consume
        super().inverse(modes, modes, True, odd_axis)
        field.reshape(self._outer.shape)[:] = modes.reshape(self.shape)[:, self._own]
