"""A short kernel summed directly along the first axis, for each mode of the other axes.

That costs less than transforming the axis and back, and needs a halo in place of transposes.
"""

import numpy as np
from mpi4py import MPI

from parsim.case.model import Array
from parsim.grid.block import Block
from parsim.grid.halo import images
from parsim.kernels import arrays
from parsim.kernels.cache import compiled
from parsim.kernels.pointwise import Indices
from parsim.operators.kernel_weights import TAPS_AT_ONCE

_PANEL = 64
_TAG = 5


@compiled
def _sum_taps(window: Array, weights: Array, sign: float, out: Array, next_out: Array) -> None:
    """out = Σ_p weights[p]·(the row p before the window's middle + sign·the row p after it).

    The next row is summed along with it, since the two share most of their loads.
    """
    reach = weights.size // _PANEL - 1
    middle = window[reach * _PANEL :]
    next_middle = middle[_PANEL:]
    for j in range(out.size):
        out[j], next_out[j] = weights[j] * middle[j], weights[j] * next_middle[j]
    down = np.uint64(_PANEL)
    for p in range(1, reach + 1, TAPS_AT_ONCE):
        w, after = weights[p * _PANEL :], middle[p * _PANEL :]
        before = window[(reach - p - TAPS_AT_ONCE + 1) * _PANEL :]
        for j in range(out.size):
            total, next_total = out[j], next_out[j]
            for q in range(TAPS_AT_ONCE):
                # Unsigned, or Numba's test for negative indices turns the loads into gathers.
                k = np.uint64(j + q * _PANEL)
                m = np.uint64(j + (TAPS_AT_ONCE - 1 - q) * _PANEL)
                total += w[k] * (before[m] + sign * after[k])
                next_total += w[k] * (before[m + down] + sign * after[k + down])
            out[j], next_out[j] = total, next_total


@compiled
def _filter(
    lines: Array, sources: Indices, weights: Array, sign: float, out: Array, work: Array
) -> None:
    """Each panel of columns is copied to `work` first, so the sums run in the fastest cache."""
    for panel in range(weights.shape[0]):
        first = panel * _PANEL
        width = min(_PANEL, out.shape[1] - first)
        for i in range(sources.size):
            given, copy = lines[sources[i], first:], work[i * _PANEL :]
            for j in range(width):
                copy[j] = given[j]
        for i in range(0, out.shape[0], 2):
            below = out[i + 1, first:] if i + 1 < out.shape[0] else work[-_PANEL:]
            _sum_taps(
                work[i * _PANEL :], weights[panel], sign, out[i, first : first + width], below
            )


class LineFilter:
    """Fill `spectrum`, call `exchange`, then `apply` any number of kernels."""

    def __init__(self, block: Block, shape: tuple[int, ...], reach: int) -> None:
        self._block, self._comm = block, block.axis_comms[0]
        self._reach, self._rows = reach, (rows := shape[0])
        self._columns = int(np.prod(shape[1:]))
        # The rank's own rows, then those from the rank below, then those from the rank above.
        size = (rows + 2 * reach) * self._columns
        self._lines = block.scratch(("lines", size), size).reshape(-1, self._columns)
        self.spectrum = self._lines[:rows].reshape(-1)
        start, comm = block.region[0].start, self._comm
        periodic = block.domain.boundary[0] == "periodic"
        self._sources = images(block.domain, 0, np.arange(-reach, rows + reach) + start)[0] - start
        self._links = []
        for side, ghosts, slot in ((-1, np.s_[:reach], rows), (1, np.s_[-reach:], rows + reach)):
            if comm.size > 1 and (periodic or 0 <= comm.rank + side < comm.size):
                self._sources[ghosts] = np.arange(slot, slot + reach)
                outgoing, incoming = self._lines[:rows][ghosts], self._lines[slot : slot + reach]
                self._links.append(((comm.rank + side) % comm.size, side, outgoing, incoming))
        self._work = arrays.zeros(
            (self._sources.size + 2) * _PANEL
        )  # two spare, for an odd last row

    def arrange(self, weights: Array) -> Array:
        """From [distance, column] to [panel, distance and column], padded with zeros."""
        missing = self._reach + 1 - len(weights), -self._columns % _PANEL
        padded = np.pad(weights, [(0, n) for n in missing]).reshape(self._reach + 1, -1, _PANEL)
        arranged = arrays.zeros(padded.swapaxes(0, 1).shape)
        arranged[:] = padded.swapaxes(0, 1)
        return arranged.reshape(len(arranged), -1)

    def exchange(self) -> None:
        with self._block.timer("halo"):
            requests = []
            for neighbour, side, outgoing, incoming in self._links:
                requests.append(self._comm.Irecv(incoming, neighbour, _TAG - side))
                requests.append(self._comm.Isend(outgoing, neighbour, _TAG + side))
            MPI.Request.Waitall(requests)

    def apply(self, weights: Array, odd: bool, out: Array) -> None:
        lines = out.reshape(self._rows, self._columns)
        _filter(self._lines, self._sources, weights, -1.0 if odd else 1.0, lines, self._work)
