"""Convolves with a short kernel along the first axis by a direct sum, for each mode of the other
axes.

That costs less than transforming the axis and back, and it needs a halo in place of transposes.
"""

import numpy as np

from parsim.array_types import Array
from parsim.kernels import arrays
from parsim.kernels.cache import compiled
from parsim.kernels.lanes import LANES, Lanes, load, prefetch, store
from parsim.kernels.pointwise import Indices
from parsim.kernels.scalars import at, inlined
from parsim.operators.nonlocal_terms.weighting import TAPS_AT_ONCE
from parsim.parallel.block import Block
from parsim.parallel.halo import images
from parsim.parallel.needs import Fields, Needs, Scratch

# Columns are taken in panels of this width, so that the ring of rows fits in the fastest cache.
_PANEL = 64
# So many adjacent rows are summed together, since they share most of their loads.
_ROWS_AT_ONCE = 4
# Rows this far ahead are fetched into the cache.
_ROWS_AHEAD = 8
# The ring holds so many rows. It is a power of two, and more than the longest direct sum spans.
_RING = 128


@inlined
def _row(ring: Array, i: int, column: int) -> Lanes:
    return load(ring, i % _RING * _PANEL + column)


@inlined
def _taps(ring: Array, middle: int, p: int, weights: Array, column: int, odd: bool) -> Lanes:
    """Returns Σ_q weights[q]·(row[middle - q] ± row[middle + q]), for TAPS_AT_ONCE q from p on."""

    def tap(q: int) -> Lanes:
        before, after = _row(ring, middle - q, column), _row(ring, middle + q, column)
        return load(weights, q * _PANEL + column) * (before - after if odd else before + after)

    total = tap(p)
    for ahead in range(1, TAPS_AT_ONCE):
        total = total + tap(p + ahead)
    return total


@inlined
def _sum_rows(ring: Array, i: int, weights: Array, column: int, odd: bool) -> tuple[Lanes, ...]:
    """Returns the whole sums about the four rows from i on."""
    own = load(weights, column)
    a, b = own * _row(ring, i, column), own * _row(ring, i + 1, column)
    c, d = own * _row(ring, i + 2, column), own * _row(ring, i + 3, column)
    for p in range(1, weights.size // _PANEL, TAPS_AT_ONCE):
        a = a + _taps(ring, i, p, weights, column, odd)
        b = b + _taps(ring, i + 1, p, weights, column, odd)
        c = c + _taps(ring, i + 2, p, weights, column, odd)
        d = d + _taps(ring, i + 3, p, weights, column, odd)
    return a, b, c, d


@compiled
def _filter(
    lines: Array, sources: Indices, weights: Array, odd: bool, out: Array, ring: Array, spill: Array
) -> None:
    """Sets out[i, j] = Σ_q weights[q, j]·(line[i - q, j] ± line[i + q, j]).

    The sign is minus if the kernel is `odd`, and the term q = 0 counts once. `sources` says which
    row of `lines` stands at each position, ghosts included. Each panel of columns passes through a
    ring of rows.
    """
    (rows, columns), reach = out.shape, weights.shape[1] // _PANEL - 1
    for panel in range(len(weights)):
        first, w = panel * _PANEL, weights[panel]
        width = min(_PANEL, columns - first)
        for i in range(-2 * reach, rows, _ROWS_AT_ONCE):
            for j in range(i + 2 * reach, min(i + 2 * reach + _ROWS_AT_ONCE, sources.size)):
                for k in range(0, width, LANES):
                    row = load(lines, at(sources, j) * columns + first + k)
                    store(ring, j % _RING * _PANEL + k, row)
            for k in range(0, width if i >= 0 else 0, LANES):
                if odd:  # as a constant, it gives each case a loop of its own
                    sums = _sum_rows(ring, i + reach, w, k, True)
                else:
                    sums = _sum_rows(ring, i + reach, w, k, False)
                for j in range(_ROWS_AT_ONCE):
                    place = (i + j) * columns + first + k
                    prefetch(lines, place + (reach + _ROWS_AHEAD) * columns)
                    prefetch(out, place + _ROWS_AHEAD * columns)
                    if i + j < rows and k + LANES <= width:
                        store(out, place, sums[j])
                    elif i + j < rows:
                        store(spill, 0, sums[j])
                        for lane in range(width - k):
                            out[i + j, first + k + lane] = spill[lane]


class LineFilter:
    """The direct sum for one block.

    Fill `spectrum`, call `exchange`, then `apply` any number of kernels.
    """

    @staticmethod
    def needs(reach: int) -> Needs:
        """Declares one field. The rows that come from other ranks are few beside it."""
        return {"lines": Fields(shared=(Scratch.SPECTRUM, reach))}

    def __init__(self, block: Block, shape: tuple[int, ...], reach: int) -> None:
        self._block = block
        self._reach, self._rows = reach, (rows := shape[0])
        self._columns = int(np.prod(shape[1:]))
        # The rank's own rows, then those from the rank below, then those from the rank above.
        size = (rows + 2 * reach) * self._columns
        (self._flat,) = block.borrow(self.needs(reach)["lines"], size + LANES)
        self._lines = self._flat[:size].reshape(-1, self._columns)
        self.spectrum = self._lines[:rows].reshape(-1)
        start = block.region[0].start
        self._sources = images(block.domain, 0, np.arange(-reach, rows + reach) + start) - start
        for side, ghosts, slot in ((-1, np.s_[:reach], rows), (1, np.s_[-reach:], rows + reach)):
            if block.neighbours(0, side):
                self._sources[ghosts] = np.arange(slot, slot + reach)
        own, from_below, from_above = np.split(self._lines, [rows, rows + reach])
        self._moves = (-1, own[:reach], from_above), (1, own[-reach:], from_below)
        self._work = arrays.zeros(_RING * _PANEL), np.zeros(LANES)

    def arrange(self, weights: Array) -> Array:
        """Reorders weights from [distance, column] to [panel, distance and column],
        with padding.
        """
        missing = self._reach + 1 - len(weights), -self._columns % _PANEL
        padded = np.pad(weights, [(0, n) for n in missing]).reshape(self._reach + 1, -1, _PANEL)
        arranged = arrays.zeros(padded.swapaxes(0, 1).shape)
        arranged[:] = padded.swapaxes(0, 1)
        return arranged.reshape(len(arranged), -1)

    def exchange(self) -> None:
        if self._block.split[0] > 1:
            self._block.shift(0, *self._moves)

    def apply(self, weights: Array, odd: bool, out: Array) -> None:
        lines = out.reshape(self._rows, self._columns)
        _filter(self._flat, self._sources, weights, odd, lines, *self._work)
