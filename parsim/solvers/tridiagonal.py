"""The implicit solve along the first axis, which is cheaper than transforming it and back.

Elimination passes from rank to rank, a panel of columns at a time, so nothing is transposed and
the arithmetic is the same on any rank count.
"""

import numpy as np

from parsim.case.model import Array
from parsim.grid.block import Block
from parsim.kernels import arrays
from parsim.kernels.cache import compiled
from parsim.kernels.scalars import flushed

_WIDEST_PANEL = 512
_TAG = 7


@compiled
def _eliminate(
    values: Array, first: int, shift: Array, rows: Array, spread: float, gains: Array, carry: Array
) -> None:
    """`carry` holds the row above: its pivot's excess over its coupling, and its value.

    Tracking the excess means that nothing is ever subtracted, so stiff steps stay accurate.
    """
    excess, above = carry[0], carry[1]
    for i in range(values.shape[0]):
        down, up, loss = spread * rows[i, 0], spread * rows[i, 1], spread * rows[i, 2]
        row, gain, kept = values[i, first:], gains[i], rows[i, 3]
        for j in range(shift.size):
            surplus = 1.0 + spread * shift[j] + loss + down * excess[j]
            inverse = 1.0 / (surplus + up)
            excess[j], gain[j] = surplus * inverse, up * inverse
            row[j] = above[j] = flushed((kept * row[j] + down * above[j]) * inverse)


@compiled
def _substitute(values: Array, first: int, gains: Array, below: Array) -> None:
    for i in range(values.shape[0] - 1, -1, -1):
        row, gain = values[i, first:], gains[i]
        for j in range(below.size):
            row[j] = below[j] = flushed(row[j] + gain[j] * below[j])


class LineSolver:
    """Solves (1 + spread·(symbol[j] - ∂²/∂x²))·x = values[:, j] for each column j, in place."""

    def __init__(self, block: Block, symbol: Array) -> None:
        self._block, self._comm = block, block.axis_comms[0]
        domain = block.domain
        # By row: the coupling down and up, the loss to a wall, and whether the row is an unknown.
        rows = np.tile([1.0, 1.0, 0.0, 1.0], (domain.shape[0], 1))
        absorbing = domain.boundary[0] == "absorbing"
        for end, outward, inward in ((0, 0, 1), (-1, 1, 0)):
            rows[end, outward] = 0.0
            if domain.nodes and absorbing:
                rows[end] = 0.0
            elif domain.nodes:
                rows[end, inward] = 2.0
            elif absorbing:
                rows[end, 2] += 2.0
        rows[:, :3] /= domain.spacing[0] ** 2
        self._rows = rows[block.region[0]]
        count = max(-(-symbol.size // _WIDEST_PANEL), 3 + self._comm.size)
        width = 32 * -(-symbol.size // (32 * count))
        firsts = range(0, symbol.size, width)
        self._panels = [(first, symbol[first : first + width]) for first in firsts]
        self._carries = [arrays.zeros((2, shift.size)) for _, shift in self._panels]

    def _gains(self, first: int, width: int) -> Array:
        height = len(self._rows)
        return self._block.scratch("modes")[first * height :][: width * height].reshape(
            height, width
        )

    def solve(self, spread: float, values: Array) -> None:
        comm, timer = self._comm, self._block.timer
        lines = values.reshape(len(self._rows), -1)
        is_first, is_last = comm.rank == 0, comm.rank == comm.size - 1
        sends = []
        for (first, shift), carry in zip(self._panels, self._carries, strict=True):
            # The last rank substitutes at once, so one panel's gains serve all and stay in cache.
            gains = self._gains(0 if is_last else first, shift.size)
            if is_first:
                carry.fill(0.0)
            else:
                with timer("halo"):
                    comm.Recv(carry, comm.rank - 1, _TAG)
            _eliminate(lines, first, shift, self._rows, spread, gains, carry)
            if is_last:
                carry[1] = 0.0
                _substitute(lines, first, gains, carry[1])
            if comm.size > 1:
                message, to = (carry[1], comm.rank - 1) if is_last else (carry, comm.rank + 1)
                sends.append(comm.Isend(message, to, _TAG))
        for k, ((first, shift), carry) in enumerate(zip(self._panels, self._carries, strict=True)):
            if is_last:
                break
            with timer("halo"):
                sends[k].Wait()
                comm.Recv(carry[1], comm.rank + 1, _TAG)
            _substitute(lines, first, self._gains(first, shift.size), carry[1])
            if not is_first:
                sends.append(comm.Isend(carry[1], comm.rank - 1, _TAG))
        with timer("halo"):
            for send in sends:
                send.Wait()
