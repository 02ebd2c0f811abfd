"""Solves implicit diffusion along the first axis as a tridiagonal system, for each mode of the
others.

That is cheaper than transforming the axis and back. Elimination and back substitution are each a
linear recurrence from row to row. All ranks run theirs at once, as if nothing came in from the rank
before. A parallel scan over the ranks then finds what does come in, and each rank adds its effect,
which decays within `reach` rows. So nothing is transposed, and no rank waits in line.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from parsim.array_types import Array
from parsim.kernels import arrays
from parsim.kernels.cache import compiled
from parsim.kernels.scalars import flushed
from parsim.model.walls import Wall
from parsim.parallel.block import Block
from parsim.parallel.cost import BYTES_PER_VALUE, COPY_TIME, Cost, ModelBlock
from parsim.parallel.needs import Fields, Needs, Scratch

# A rank that has the whole axis solves so many columns at a time, to stay in the cache.
_WIDEST_PANEL = 2048
_DOWN, _UP = 0, 1  # the columns of a row's couplings
# An effect is below rounding once it has fallen by exp(-37), which is 1e-16.
_ROUNDING_E_FOLDINGS = 37


@compiled
def _eliminate(
    values: Array,
    first: int,
    shift: Array,
    rows: Array,
    spread: float,
    settled: int,
    inverses: Array,
    carry: Array,
) -> None:
    """Does the forward elimination in place, for the columns of `values` from `first` on.

    `rows[i]` holds the couplings down and up, the loss to a wall, and 1 if the row is an unknown.
    `shift` holds each column's decay rate across the other axes, and `spread` is γ·D.

    `carry` holds two things about the row above: its pivot's excess over its upward coupling, as a
    share of that pivot, and its value. Tracking the excess means that nothing is ever subtracted,
    so stiff steps stay accurate. The inverted pivots go to `inverses`. They converge, so those of
    row `settled` serve all later rows but the last, which has its own.
    """
    excess, above, last = carry[0], carry[1], len(rows) - 1
    for i in range(len(rows)):
        down, up, loss = spread * rows[i, 0], spread * rows[i, 1], spread * rows[i, 2]
        row, kept, inverse = values[i, first:], rows[i, 3], inverses[min(i, settled + (i == last))]
        for j in range(shift.size if i <= settled or i == last else 0):
            surplus = 1.0 + spread * shift[j] + loss + down * excess[j]
            inverse[j] = 1.0 / (surplus + up)
            excess[j] = surplus * inverse[j] if i < settled else excess[j]
        for j in range(shift.size):
            row[j] = above[j] = flushed((kept * row[j] + down * above[j]) * inverse[j])


@compiled
def _substitute(
    values: Array,
    first: int,
    rows: Array,
    spread: float,
    settled: int,
    inverses: Array,
    below: Array,
) -> None:
    """Does the back substitution in place. `below` holds the solution in the row below."""
    for i in range(len(rows) - 1, -1, -1):
        row, up, inverse = values[i, first:], spread * rows[i, 1], inverses[min(i, settled)]
        for j in range(below.size):
            row[j] = below[j] = flushed(row[j] + up * inverse[j] * below[j])


@compiled
def _pass_on(
    values: Array,
    rows: Array,
    spread: float,
    settled: int,
    inverses: Array,
    way: int,
    count: int,
    adds: bool,
    carry: Array,
) -> None:
    """Carries a value through the first `count` rows of a recurrence, in the direction `way`.

    If `adds` is true, each row gains the value as it passes.
    """
    last = len(rows) - 1
    for step in range(count):
        i = step if way == _DOWN else last - step
        row, coupling = values[i], spread * rows[i, way]
        inverse = inverses[min(i, settled + (i == last))]
        for j in range(carry.size):
            carry[j] = flushed(coupling * inverse[j] * carry[j])
        for j in range(carry.size if adds else 0):
            row[j] += carry[j]


def reach(coupling: float) -> int:
    """Returns the cells within which the effect of one value on the solution falls
    below rounding.
    """
    decay = 2 * math.asinh(0.5 / math.sqrt(max(coupling, 1e-300)))
    return 2 + int(min(_ROUNDING_E_FOLDINGS / max(decay, 1e-300), 2**61))


def scan_distances(reach: int, rows: int, parts: int) -> list[int]:
    """Lists the distances in ranks over which a scan sends, before it hands on to the next rank."""
    felt = min(-(-reach // (rows // parts)), parts - 1)
    return [1 << k for k in range(max(felt - 1, 0).bit_length())]


def _rows_to_settle(coupling: float) -> int:
    """Returns the row by which the pivots are within rounding of their limit.

    They approach it twice as fast as an effect decays, and 5/9 is a half with a margin.
    """
    return 2 + reach(coupling) * 5 // 9


def _excess_after(count: int, first_row: Array, coupling: float, diagonal: Array) -> Array:
    """Returns the excess that `_eliminate` would carry out of the first `count` rows, by column.

    Each inner row maps it by e → (d + ce)/(d + ce + c). Such maps compose as 2 x 2 matrices do, so
    repeated squaring finds the result. The matrices have no negative entry, so no digits are lost.
    """
    surplus = diagonal + first_row[2]
    excess = surplus / (surplus + first_row[_UP])
    ones = np.ones_like(diagonal)
    a, b, c, d = coupling * ones, diagonal, coupling * ones, diagonal + coupling
    count -= 1
    while count:
        if count & 1:
            excess = (a * excess + b) / (c * excess + d)
        scale, count = c * b + d * d, count >> 1
        a, b, c, d = (a * a + b * c) / scale, b * (a + d) / scale, c * (a + d) / scale, ones
    return excess


class LineSolver:
    """Solves (1 + spread·(symbol[j] - ∂²/∂x²))·x = values[:, j] for each column j, in place.

    ∂²/∂x² is `weight` times the three-point difference, between the two `walls`.
    """

    @staticmethod
    def needs() -> Needs:
        """Pivots settle within a few rows unless a step is very stiff, so few are written."""
        return {"pivots": Fields(shared=Scratch.PIVOTS, filled=0.0)}

    @staticmethod
    def cost(block: ModelBlock, columns: float, felt: int) -> Cost:
        """Declares the messages of one solve whose effects are felt over so many rows."""
        if (ranks := block.parts[0]) == 1:
            return Cost()
        total = Cost(overhead=2 * COPY_TIME * min(felt, block.shape[0]) * columns)
        scan = [(each, 2) for each in scan_distances(felt, block.domain.shape[0], ranks)]
        for distance, rows in [*scan, (1, 1)]:
            # A rank sends in both directions only if it has ranks that far away on both sides.
            directions = 2 if ranks > 2 * distance else 1
            total += directions * Cost(1, BYTES_PER_VALUE * rows * columns)
        return total

    def __init__(self, block: Block, weight: float, walls: Sequence[Wall], symbol: Array) -> None:
        self._block, self._weight, self._symbol = block, weight, symbol
        (self._pivots,) = block.borrow(self.needs()["pivots"], block.shape[0] * symbol.size)
        domain = block.domain
        # By row: the coupling down and up, the loss to a wall, and whether the row is an unknown.
        rows = np.tile([1.0, 1.0, 0.0, 1.0], (domain.shape[0], 1))
        for wall, (end, outward, inward) in zip(walls, ((0, 0, 1), (-1, 1, 0)), strict=True):
            rows[end, outward] = 0.0
            if not domain.nodes:  # the ghost is the image of the row itself
                rows[end, 2] += 1 - wall.diffusion.a
            elif wall.level is None:  # it is the image of the next row
                rows[end, inward] += wall.diffusion.a
            else:
                rows[end] = 0.0
        rows[:, :3] *= weight
        self._first_row, self._rows = rows[0], rows[block.region[0]]
        # A rank alone finishes one panel at a time, so the pivots stay in the cache.
        count = -(-symbol.size // _WIDEST_PANEL) if block.split[0] == 1 else 1
        width = 32 * -(-symbol.size // (32 * count))
        self._panels = [
            (first, shift := symbol[first : first + width], arrays.zeros((2, shift.size)))
            for first in range(0, symbol.size, width)
        ]
        self._entering = functools.lru_cache(2)(self._entering_excess)

    def _entering_excess(self, spread: float) -> Array | float:
        coupling = spread * self._weight
        count = min(self._block.region[0].start, _rows_to_settle(coupling))
        if not count:
            return 0.0
        return _excess_after(count, spread * self._first_row, coupling, 1 + spread * self._symbol)

    def solve(self, spread: float, values: Array) -> None:
        """Solves in place. `values` is flat, in the order [row, column]."""
        height, is_split = len(self._rows), self._block.split[0] > 1
        lines = values.reshape(height, -1)
        settled = max(_rows_to_settle(spread * self._weight) - self._block.region[0].start, 0)
        for first, shift, carry in self._panels:
            inverses = self._pivots[: height * shift.size].reshape(height, shift.size)
            system = self._rows, spread, settled, inverses
            carry[0], carry[1] = self._entering(spread), 0.0
            _eliminate(lines, first, shift, *system, carry)
            if is_split:
                self._join(lines, system, _DOWN, carry)
            carry[1] = 0.0
            _substitute(lines, first, *system, carry[1])
            if is_split:
                self._join(lines, system, _UP, carry)

    def _join(self, lines: Array, system: tuple, way: int, carry: Array) -> None:
        """Adds what comes in from the other ranks.

        On entry, carry[1] is what would leave this rank if nothing came in.
        """
        block, direction, height = self._block, 1 if way == _DOWN else -1, len(lines)
        felt = reach(system[1] * self._weight)
        (gain, leaving), theirs = carry, np.zeros_like(carry)
        if distances := scan_distances(felt, block.domain.shape[0], block.split[0]):
            gain[:] = 1.0
            _pass_on(lines, *system, way, height, False, gain)
        for distance in distances:
            block.shift(0, (direction * distance, carry, theirs))
            leaving += gain * theirs[1]
            gain *= theirs[0]
            theirs.fill(0.0)
        block.shift(0, (direction, leaving, theirs[1]))
        if not block.touches_wall(0, way):
            _pass_on(lines, *system, way, min(felt, height), True, theirs[1])
