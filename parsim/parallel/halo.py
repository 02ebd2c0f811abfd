"""Fills the ghost cells around a block, from neighbouring ranks and from the rules of walls.

Messages do not block, so a stencil can work on the inner cells while they travel.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from parsim.array_types import Array, Region
from parsim.kernels import arrays
from parsim.kernels.pointwise import Indices
from parsim.model.case import Domain
from parsim.model.walls import Ghost, GhostRules
from parsim.parallel.block import Block
from parsim.parallel.messages import Link, Messages


class Padding:
    """The layout of a flat field with `width` ghost cells on each side of each axis."""

    def __init__(self, block: Block, width: int) -> None:
        self.block, self.width = block, width
        self.shape = tuple(n + 2 * width for n in block.shape)
        self.size = math.prod(self.shape)
        self.strides = tuple(math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape)))
        self.row_starts = self.layers(len(self.shape) - 1, np.array([0]))

    def layers(self, axis: int, positions: Indices, across: Region | None = None) -> Indices:
        """Returns the flat indices of the layers at `positions` along an axis.

        Position 0 is the first real layer. The layers span the block, or the part of it that is
        `across` the other axes.
        """
        parts = across or [slice(0, n) for n in self.block.shape]
        ranges = [
            positions if a == axis else np.arange(p.start, p.stop) for a, p in enumerate(parts)
        ]
        offsets = [(r + self.width) * s for r, s in zip(ranges, self.strides, strict=True)]
        offsets.insert(0, offsets.pop(axis))
        return functools.reduce(np.add.outer, offsets).ravel()

    def face_rows(self, axis: int) -> tuple[Indices, int]:
        """Returns the starts and the length of the rows of cells that lie just below a face.

        These are all the faces along one axis that belong to the block's cells.
        """
        n, below = self.block.shape[-1], self.row_starts - self.strides[axis]
        if axis == len(self.shape) - 1:
            return below, n + 1
        return np.union1d(below, self.row_starts), n

    def load(self, field: Array, padded: Array) -> None:
        """Copies a flat field into the real cells of a padded one."""
        block = self.block
        arrays.copy_rows(field, block.row_starts, padded, self.row_starts, block.shape[-1])

    def store(self, padded: Array, field: Array) -> None:
        """Copies the real cells of a padded field into a flat one."""
        block = self.block
        arrays.copy_rows(padded, self.row_starts, field, block.row_starts, block.shape[-1])

    def shifted(self, padded: Array, axis: int = 0, by: int = 0) -> Array:
        """Returns a view of each real cell's neighbour at the distance `by` along an axis."""
        starts = [self.width + by * (a == axis) for a in range(len(self.shape))]
        window = tuple(slice(s, s + n) for s, n in zip(starts, self.block.shape, strict=True))
        return padded[: self.size].reshape(self.shape)[window]

    def filled(self, field: Array, rules: GhostRules | None = None) -> Array:
        """Returns a new padded copy with its ghosts set, by default mirrored.

        It allocates and communicates, so it is meant for set-up and not for steps.
        """
        padded = np.zeros(self.size)
        self.load(np.ascontiguousarray(field, float).reshape(-1), padded)
        Halo(self, [rules or self.block.domain.walls.mirrors]).exchange([padded])
        return padded


class Halo:
    """Fills the ghosts of several padded fields. `rules` has one set of ghost rules for each.

    Corners are left alone, since no stencil reads a diagonal neighbour. Only `axes` are filled, to
    `depth` layers, and by default all are. `relocate` maps the padding's indices to those of fields
    that are stored another way. With a padded mask `only`, messages carry just the cells where it
    is true.

    The messages are in two sets. Those `along` the rows travel on the last axis, and those `across`
    them on the others.
    """

    def __init__(
        self,
        padding: Padding,
        rules: Sequence[GhostRules],
        axes: Sequence[int] | None = None,
        depth: int | None = None,
        relocate: Callable[[Indices], Indices] = np.asarray,
        only: np.ndarray | None = None,
    ) -> None:
        block, domain = padding.block, padding.block.domain
        links: list[Link] = []
        depth = depth or padding.width
        targets, sources = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        factors = {each: [np.empty((2, 0))] for each in rules}
        for axis in range(domain.ndim) if axes is None else axes:
            n, start = block.shape[axis], block.region[axis].start
            for side, ghosts in ((-1, np.arange(-depth, 0)), (1, np.arange(n, n + depth))):
                for rank, across in (neighbours := block.neighbours(axis, side)):
                    ends = [
                        padding.layers(axis, at, across) for at in (ghosts - side * depth, ghosts)
                    ]
                    kept = ends if only is None else [each[only[each]] for each in ends]
                    links.append(Link(rank, axis, side, *map(relocate, kept)))
                if neighbours:
                    continue
                targets.append(incoming := relocate(padding.layers(axis, ghosts)))
                inside = images(domain, axis, ghosts + start)
                sources.append(relocate(padding.layers(axis, inside - start)))
                for each, parts in factors.items():
                    layers = [_composed(domain, axis, at, each[axis]) for at in ghosts + start]
                    parts.append(np.repeat(np.transpose(layers), incoming.size // depth, axis=1))
        places = np.concatenate(targets), np.concatenate(sources)
        joined = {each: np.concatenate(parts, axis=1) for each, parts in factors.items()}
        a, b = (np.array([joined[each][k] for each in rules]) for k in (0, 1))
        # The ghosts behind walls, their images, and the rules' a and b by [field, ghost].
        self.reflections = (*places, a, b)
        self._by_field = [(*places, *rule) for rule in zip(a, b, strict=True)]
        last = domain.ndim - 1
        self.across = Messages(block, [each for each in links if each.axis < last], len(rules))
        self.along = Messages(block, [each for each in links if each.axis == last], len(rules))
        self.has_neighbours = bool(links)

    def start(self, fields: Sequence[Array] | Array) -> None:
        """Begins to send. The fields' ghosts are not valid until `finish`."""
        if self.has_neighbours:
            self.along.start(fields)
            self.across.start(fields)

    def finish(self, fields: Sequence[Array]) -> None:
        """Waits for the messages, and then applies the walls' rules."""
        if self.has_neighbours:
            self.along.finish(fields)
            self.across.finish(fields)
        # After the messages: on nodes, a thin block's mirror image lies in its other halo.
        for field, reflection in zip(fields, self._by_field, strict=True):
            arrays.reflect(field, *reflection)

    def exchange(self, fields: Sequence[Array]) -> None:
        self.start(fields)
        self.finish(fields)


def images(domain: Domain, axis: int, positions: Indices) -> Indices:
    """Returns the points inside the grid of which these global positions are copies or mirror
    images.
    """
    n, cells = domain.shape[axis], domain.cells[axis]
    if domain.is_periodic(axis):
        return positions % n
    folded = positions % (2 * cells)
    return np.where(folded < n, folded, 2 * cells - folded - (0 if domain.nodes else 1))


def _composed(domain: Domain, axis: int, position: int, rules: tuple[Ghost, ...]) -> Ghost:
    """Returns the rule that leads from a ghost's image inside to the ghost.

    On a very thin grid, the reflection passes both walls.
    """
    last, offset = domain.shape[axis] - 1, 0 if domain.nodes else 1
    a, b = 1.0, 0.0
    while rules and not 0 <= position <= last:
        rule = rules[int(position > 0)]
        position = 2 * last + offset - position if position > 0 else -offset - position
        a, b = a * rule.a, a * rule.b + b
    return Ghost(a, b)
