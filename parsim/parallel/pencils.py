"""Transposes a field among ranks, so that each has whole lines along an axis that was split.

A transform along an axis needs that. Such a layout is called a pencil, and mpi4py-fft moves the
data between pencils.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Protocol

import numpy as np

from parsim.array_types import Array, Region
from parsim.model.case import Domain
from parsim.parallel import mpi
from parsim.parallel.collective import Comm
from parsim.parallel.partition import Parts, Split
from parsim.parallel.timer import Timer
from parsim.parallel.traffic import Traffic


class BlockLayout(Protocol):
    """What a transpose needs to know of the `Block` that owns it."""

    domain: Domain
    comm: Comm
    layout: Split
    split: Parts
    region: Region
    shape: tuple[int, ...]
    cleanup: ExitStack
    timer: Timer
    traffic: Traffic


def can_pass_on(shape: tuple[int, ...], split: Parts) -> bool:
    """True if the split of each axis can be handed to the next, starting from a whole last axis."""
    return split[-1] == 1 and all(n >= parts for n, parts in zip(shape[1:], split, strict=False))


def _region(pencil: Any) -> Region:
    return tuple(slice(s, s + n) for s, n in zip(pencil.substart, pencil.subshape, strict=True))


class Transpose:
    """Moves a field from the layout `pencil` to the layout `turned`, in which `axis` is whole."""

    def __init__(self, block: BlockLayout, pencil: Any, axis: int) -> None:
        self._block, self.turned = block, pencil.pencil(axis)
        self._shapes = pencil.subshape, self.turned.subshape
        self._transfer = pencil.transfer(self.turned, float)
        block.cleanup.callback(self._transfer.destroy)
        self._others = pencil.subcomm[axis].size - 1
        self._kept = math.prod(map(min, *self._shapes))

    def _move(self, move: Callable[..., Any], given: Array, out: Array, way: int) -> None:
        source, target = (
            flat[: math.prod(shape)].reshape(shape)
            for flat, shape in zip((given, out), self._shapes[::way], strict=True)
        )
        self._block.traffic.note(self._others, source.nbytes - 8 * self._kept)
        with self._block.timer("transpose"):
            move(source, target)

    def forward(self, given: Array, out: Array) -> None:
        self._move(self._transfer.forward, given, out, 1)

    def backward(self, given: Array, out: Array) -> None:
        self._move(self._transfer.backward, given, out, -1)


class RoundTrip:
    """Gathers whole lines along an axis, lets a function work on them, and brings them back.

    The ranks along that axis share out the block's longest other axis, which is padded if it is too
    short. `shape` is that of the lines that a rank then holds.
    """

    def __init__(self, block: BlockLayout, axis: int, comm: Any) -> None:
        from mpi4py_fft.pencil import Pencil

        axes = range(block.domain.ndim)
        shared = max((a for a in axes if a != axis), key=block.shape.__getitem__)
        whole = list(block.shape)
        whole[axis], whole[shared] = block.domain.shape[axis], max(whole[shared], comm.size)
        pencil = Pencil([comm if a == axis else mpi.COMM_SELF for a in axes], whole, shared)
        self._transpose = Transpose(block, pencil, axis)
        self.shape: tuple[int, ...] = self._transpose.turned.subshape
        self._own = block.shape
        self._padded = None if pencil.subshape == block.shape else np.zeros(pencil.subshape)

    def __call__(
        self, action: Callable[[Array, Array], None], lines: Array, given: Array, out: Array
    ) -> None:
        """Applies `action` in place to the work array `lines`. `out` may be `given` itself."""
        lines, source, target = lines[: math.prod(self.shape)], given, out
        if self._padded is not None:
            source = target = self._padded.reshape(-1)
            real = self._padded[tuple(map(slice, self._own))]
            real[:] = given[: real.size].reshape(self._own)
        self._transpose.forward(source, lines)
        action(lines, lines)
        self._transpose.backward(lines, target)
        if self._padded is not None:
            out[: real.size].reshape(self._own)[:] = real


class Pencils:
    """The layouts that a transform passes through.

    Where `can_pass_on` holds, `regions[axis]` is this rank's part while that axis is whole, and
    `transposes[axis]` leads to it from `axis + 1`. Elsewhere modes keep the block's layout, and
    each split axis has one of `round_trips`.
    """

    def __init__(self, block: BlockLayout) -> None:
        domain, split = block.domain, block.split
        self.regions = [block.region] * domain.ndim
        self.transposes: dict[int, Transpose] = {}
        self.round_trips: dict[int, RoundTrip] = {}
        if block.comm.size == 1:
            return
        if block.layout.is_balanced:
            raise ValueError("transposes need an even split")
        from mpi4py_fft.pencil import Pencil, Subcomm

        subcomm = Subcomm(block.comm, list(split), reorder=False)
        block.cleanup.callback(subcomm.destroy)
        if not can_pass_on(domain.shape, split):
            cut = (axis for axis, parts in enumerate(split) if parts > 1)
            self.round_trips = {axis: RoundTrip(block, axis, subcomm[axis]) for axis in cut}
            return
        pencil = Pencil(subcomm, domain.shape, domain.ndim - 1)
        for axis in reversed(range(domain.ndim - 1)):
            if split[axis] > 1:
                self.transposes[axis] = Transpose(block, pencil, axis)
            pencil = pencil.pencil(axis)
            self.regions[axis] = _region(pencil)
