"""One rank's part of the grid, with its arrays and its ways of talking to other ranks."""

import functools
import math
from collections.abc import Hashable
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from parsim.array_types import Array, Region
from parsim.kernels.arrays import zeros
from parsim.model.case import Domain
from parsim.parallel import mpi
from parsim.parallel.collective import Comm
from parsim.parallel.needs import Fields
from parsim.parallel.partition import Split
from parsim.parallel.pencils import Pencils
from parsim.parallel.timer import Timer
from parsim.parallel.traffic import Traffic
from parsim.regions import shape_of

# This is above the tags of halo messages, so the two cannot be confused.
_SHIFT_TAG = 100


class Extremes(NamedTuple):
    """A field's least and greatest value. If it holds NaN, one of them is infinite."""

    low: float
    high: float

    @property
    def peak(self) -> float:
        """The largest magnitude."""
        return max(-self.low, self.high)

    @property
    def spread(self) -> float:
        return self.high - self.low


class Block:
    """A box of the grid that one rank owns.

    Fields are flat arrays over `region`, in C order. `split` counts the ranks along each axis, and
    `position` is this rank's place among them. `traffic` counts what it sends. `cleanup` frees
    MPI's objects when the run ends.
    """

    def __init__(self, domain: Domain, comm: Comm, layout: Split, cleanup: ExitStack) -> None:
        self.domain, self.comm, self.layout, self.cleanup = domain, comm, layout, cleanup
        self.timer, self.traffic = Timer(), Traffic()
        self.split, self.region = layout.parts, layout.regions[comm.rank]
        self.shape = shape_of(self.region)
        self.size = math.prod(self.shape)
        self.row_starts = np.arange(0, self.size, self.shape[-1])
        self._ranks = np.arange(comm.size).reshape(self.split)
        self.position = tuple(map(int, np.unravel_index(comm.rank, self.split)))
        self._scratch: dict[Hashable, Array] = {}
        self._lined_up: dict[tuple[int, int], list[int]] = {}
        self.private_comm = comm  # for messages, which must not meet those of the calling program
        if comm.size > 1:
            self.private_comm = comm.Dup()
            cleanup.callback(self.private_comm.Free)

    @functools.cached_property
    def pencils(self) -> Pencils:
        """The layouts for transforms. All ranks must ask for it together the first time."""
        return Pencils(self)

    def allocate(self, fields: Fields) -> Array:
        """Returns new arrays of zeros, indexed [field, cell]."""
        return zeros((fields.count, fields.length(self.shape)))

    def borrow(self, fields: Fields, size: int = 0) -> list[Array]:
        """Returns shared work arrays, each of at least the block's size and at least `size`."""
        size, keys = max(size, self.size), [(fields.shared, row) for row in range(fields.count)]
        for key in keys:
            if key not in self._scratch or self._scratch[key].size < size:
                self._scratch[key] = zeros(size)
        return [self._scratch[key][:size] for key in keys]

    def summaries(self, values: Array) -> Array:
        """Merges rows of (-least, greatest, sum) over all ranks, in place and in one reduction.

        `arrays.summarise` gives such rows.
        """
        if self.comm.size > 1:
            self.traffic.reductions += 1
            triple, merge = _summary_reduction()
            with self.timer("halo"):
                self.comm.Allreduce(mpi.IN_PLACE, [values, triple], merge)
        return values

    def global_max(self, values: Array) -> Array:
        """Takes the maximum over all ranks, in place."""
        return self._reduced(values, mpi.MAX)

    def global_sum(self, values: Array) -> Array:
        """Takes the sum over all ranks, in place."""
        return self._reduced(values, mpi.SUM)

    def _reduced(self, values: Array, operation: Any) -> Array:
        if self.comm.size > 1:
            self.traffic.reductions += 1
            with self.timer("halo"):
                self.comm.Allreduce(mpi.IN_PLACE, values, operation)
        return values

    def neighbours(self, axis: int, by: int) -> list[tuple[int, Region]]:
        """Lists the ranks `by` blocks along an axis, each with the part of this block that faces
        it.

        In an even split there is at most one. In a balanced split there may be several.
        """
        place, count = self.position[axis] + by, self.split[axis]
        if count == 1 or not (self.domain.is_periodic(axis) or 0 <= place < count):
            return []
        found = []
        for rank in np.ravel(self._ranks[(*self.position[:axis], place % count)]).tolist():
            theirs = list(self.layout.regions[rank])
            theirs[axis] = self.region[axis]
            common = tuple(
                slice(
                    max(own.start, other.start) - own.start, min(own.stop, other.stop) - own.start
                )
                for own, other in zip(self.region, theirs, strict=True)
            )
            if min(shape_of(common)) > 0:
                found.append((rank, common))
        return found

    def shift(self, axis: int, *moves: tuple[int, Array, Array]) -> None:
        """Makes each move (by, outgoing, incoming): sends `by` blocks on, and receives from as far
        back.

        Past a wall there is no rank, and `incoming` stays as it is. The blocks must line up, which
        in a balanced split they do only along the last axis.
        """
        requests = []
        with self.timer("halo"):
            for by, outgoing, incoming in moves:
                for rank in self._in_line(axis, -by):
                    requests.append(self.private_comm.Irecv(incoming, rank, _SHIFT_TAG + (by > 0)))
                for rank in self._in_line(axis, by):
                    requests.append(self.private_comm.Isend(outgoing, rank, _SHIFT_TAG + (by > 0)))
                    self.traffic.note(1, outgoing.nbytes)
            mpi.Request.Waitall(requests)

    def _in_line(self, axis: int, by: int) -> list[int]:
        if (axis, by) not in self._lined_up:
            self._lined_up[axis, by] = [rank for rank, _ in self.neighbours(axis, by)]
        return self._lined_up[axis, by]

    def touches_wall(self, axis: int, high: int) -> bool:
        """True if the block reaches the wall at the low (0) or the high (1) end of an axis."""
        part = self.region[axis]
        at_end = part.stop == self.domain.shape[axis] if high else part.start == 0
        return at_end and not self.domain.is_periodic(axis)

    def along(self, axis: int, values: Array) -> Array:
        """Shapes one value for each local point of an axis, so that it broadcasts
        over the block.
        """
        return values.reshape([-1 if a == axis else 1 for a in range(self.domain.ndim)])


@functools.cache
def _summary_reduction() -> tuple[Any, Any]:
    """Returns the MPI datatype and operation for `Block.summaries`."""

    def merge(theirs: Any, ours: Any, datatype: Any) -> None:
        a, b = (np.frombuffer(each).reshape(-1, 3) for each in (theirs, ours))
        np.maximum(a[:, :2], b[:, :2], out=b[:, :2])
        b[:, 2] += a[:, 2]

    return mpi.DOUBLE.Create_contiguous(3).Commit(), mpi.Op.Create(merge, commute=True)
