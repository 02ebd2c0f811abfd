"""This module holds the reference's cells and faces, and its functions of space.

A field is a flat array over the cells inside the habitat. With nodes, each node has the cell around
it, which a wall cuts in half.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

_TAIL = {"gaussian": 6, "laplace": 16}  # in scales; beyond it lies less than 1e-6 of the kernel
_PROFILES = {"gaussian": lambda r: np.exp(-(r**2) / 2), "laplace": lambda r: np.exp(-r)}


class Boundary(NamedTuple):
    """The faces of a wall or the coast that look along one axis, in the direction `outward`."""

    side: str  # as a case file names it
    axis: int
    outward: int
    cells: np.ndarray


class Mesh:
    """A box of cells. `is_inside` takes the coordinates of centres and says which are habitat."""

    def __init__(self, lengths, cells, periodic, nodes, is_inside):
        self.periodic, self.nodes, self.ndim = periodic, nodes, len(cells)
        self.shape = tuple(n + (nodes and not p) for n, p in zip(cells, periodic, strict=True))
        self.spacing = np.divide(lengths, cells)
        first = 0 if nodes else 0.5
        lines = [(np.arange(n) + first) * h for n, h in zip(self.shape, self.spacing, strict=True)]
        everywhere = np.meshgrid(*lines, indexing="ij")
        self.inside = np.broadcast_to(is_inside(everywhere), self.shape).astype(bool)
        self.centres = [each[self.inside] for each in everywhere]
        self.size = int(self.inside.sum())
        self.indices = [each[self.inside] for each in np.indices(self.shape)]
        self.widths = np.multiply.outer(self.spacing, np.ones(self.size))
        self._numbers = numbers = np.full(self.shape, -1)
        numbers[self.inside] = np.arange(self.size)
        # neighbours[axis, step] is the next cell that way, or the cell itself if there is none.
        self.neighbours, self.boundaries, own = {}, [], np.arange(self.size)
        for axis, position in enumerate(self.indices):
            for step, end, side in (-1, 0, "low"), (1, self.shape[axis] - 1, "high"):
                beyond = np.roll(numbers, -step, axis)[self.inside]
                at_wall = (position == end) & (not periodic[axis])
                self.widths[axis, at_wall] /= 1 + nodes
                at_coast = (beyond < 0) & ~at_wall
                self.neighbours[axis, step] = np.where(at_wall | at_coast, own, beyond)
                for name, found in (f"{'xyz'[axis]}_{side}", at_wall), ("coast", at_coast):
                    if found.any():
                        self.boundaries.append(Boundary(name, axis, step, own[found]))
        self.volumes = self.widths.prod(axis=0)
        self.has_next = [self.neighbours[axis, 1] != own for axis in range(self.ndim)]
        self.has_previous = [self.neighbours[axis, -1] != own for axis in range(self.ndim)]
        self.averaging = functools.cache(self._averaging)
        self.dispersal = functools.cache(self._dispersal)

    def on_box(self, field):
        """Returns the field as [x, y, z], with NaN outside the habitat."""
        box = np.full(self.shape, np.nan)
        box[self.inside] = field
        return box

    def derivative(self, field, axis):
        """Returns the central difference, or the one-sided one beside a boundary."""
        steps = np.maximum(1.0 * self.has_next[axis] + self.has_previous[axis], 1)
        change = field[self.neighbours[axis, 1]] - field[self.neighbours[axis, -1]]
        return change / (steps * self.spacing[axis])

    def gradient(self, field):
        return np.array([self.derivative(field, axis) for axis in range(self.ndim)])

    def interpolate(self, field, *place):
        hats = (
            np.maximum(1 - abs(x - p) / h, 0)
            for x, p, h in zip(self.centres, place, self.spacing, strict=True)
        )
        weights = functools.reduce(np.multiply, hats)
        return weights @ field / weights.sum()

    def _source(self, axis, point, mirrors):
        """Returns the point whose value stands at `point` beyond a wall, or -1 if none does."""
        count, between = self.shape[axis], int(not self.nodes)
        while not self.periodic[axis] and not 0 <= point < count:
            if not mirrors[2 * axis + (point > 0)]:
                return -1
            point = -between - point if point < 0 else 2 * (count - 1) + between - point
        return point % count

    def _convolution(self, profile, reach, mirrors):
        """Returns the function that convolves a field with `profile`, a function of distance."""
        reaches = [int(reach / h) + 1 for h in self.spacing]
        lines = [np.arange(-n, n + 1) * h for n, h in zip(reaches, self.spacing, strict=True)]
        kernel = profile(np.sqrt(sum(each**2 for each in np.meshgrid(*lines, indexing="ij"))))
        kernel /= kernel.sum()
        sources = [
            [self._source(axis, point, mirrors) for point in range(-n, self.shape[axis] + n)]
            for axis, n in enumerate(reaches)
        ]
        # The index -1 finds the 0 that is appended, first to the numbers and then to the field.
        extended = np.pad(self._numbers, (0, 1), constant_values=-1)[np.ix_(*sources)]
        convolve = np.convolve if self.ndim == 1 else fftconvolve
        return lambda field: convolve(np.append(field, 0)[extended], kernel, "valid")[self.inside]

    def _averaging(self, radius):
        def bump(distance):
            return np.maximum(1 - (distance / radius) ** 2, 0) ** 3

        convolved = self._convolution(bump, radius, [True] * 2 * self.ndim)
        share_inside = convolved(np.ones(self.size))
        return lambda field: convolved(field) / share_inside

    def _dispersal(self, scale, kernel, mirrors):
        """`mirrors` says of each wall, from x_low to z_high, whether it mirrors or loses."""
        return self._convolution(
            lambda distance: _PROFILES[kernel](distance / scale), _TAIL[kernel] * scale, mirrors
        )
