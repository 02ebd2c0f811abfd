"""Sends the same cells of some fields to the same neighbours again and again, by persistent
requests.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.kernels.cache import compiled
from parsim.kernels.pointwise import Indices
from parsim.parallel import mpi
from parsim.parallel.block import Block


class Link(NamedTuple):
    """The cells that are exchanged with one rank, which lies on the side -1 or 1 of an axis."""

    rank: int
    axis: int
    side: int
    outgoing: Indices
    incoming: Indices


@compiled
def _pack(buffer: Array, column: int, field: Array, cells: Indices) -> None:
    for k in range(cells.size):
        buffer[k, column] = field[np.uint64(cells[k])]


@compiled
def _unpack(field: Array, cells: Indices, buffer: Array, column: int) -> None:
    for k in range(cells.size):
        field[np.uint64(cells[k])] = buffer[k, column]


class Messages:
    """One persistent request each way for every link. Each carries all `count` fields."""

    def __init__(self, block: Block, links: Sequence[Link], count: int) -> None:
        self._block, self._requests = block, list[Any]()
        self.sent, self._received = (
            np.concatenate([np.empty(0, np.int64), *each])
            for each in ([link.outgoing for link in links], [link.incoming for link in links])
        )
        self._out, self._in = (np.empty((c.size, count)) for c in (self.sent, self._received))
        self._sends, out, into = 0, self._out, self._in
        for rank, axis, side, outgoing, incoming in links:
            if incoming.size:
                tag = 2 * axis + (side < 0)
                self._requests.append(
                    block.private_comm.Recv_init(into[: incoming.size], rank, tag)
                )
            if outgoing.size:
                tag, self._sends = 2 * axis + (side > 0), self._sends + 1
                self._requests.append(block.private_comm.Send_init(out[: outgoing.size], rank, tag))
            out, into = out[outgoing.size :], into[incoming.size :]
        for request in self._requests:
            block.cleanup.callback(request.Free)

    def start(self, fields: Sequence[Array] | Array) -> None:
        if self._requests:
            with self._block.timer("halo"):
                for column in range(len(fields)):
                    _pack(self._out, column, fields[column], self.sent)
                mpi.Prequest.Startall(self._requests)
                self._block.traffic.note(self._sends, self._out.nbytes)

    def finish(self, fields: Sequence[Array] | Array) -> None:
        if self._requests:
            with self._block.timer("halo"):
                mpi.Request.Waitall(self._requests)
                for column in range(len(fields)):
                    _unpack(fields[column], self._received, self._in, column)
