"""The faces along one axis where the WENO flux does not stand: walls and coasts."""

import numpy as np

from parsim.case.model import Array
from parsim.grid.halo import Padding
from parsim.grid.landscape import Landscape
from parsim.kernels import arrays


class Faces:
    def __init__(self, landscape: Landscape, padding: Padding, axis: int) -> None:
        block, domain = landscape.block, landscape.case.domain
        self._stride = stride = padding.strides[axis]
        n, part = block.shape[axis], block.region[axis]
        walls, inner = [], []
        if domain.boundary[axis] == "zero-flux":
            for at_wall, face, neighbour in (
                (part.start == 0, -1, 0),
                (part.stop == domain.shape[axis], n - 1, n - 2),
            ):
                if at_wall:
                    walls.append(face)
                    inner.append(neighbour)
        targets, sources = (padding.layers(axis, np.array(f, np.int64)) for f in (walls, inner))
        # A node on the wall owns half a cell, which the mirror image of its inner flux expresses.
        self._walls = targets, sources, np.full(targets.size, -1.0 if domain.nodes else 0.0)
        self._closed = self._near_coast = np.empty(0, np.int64)
        if landscape.inside is not None:
            inside = padding.filled(landscape.inside) > 0
            faces = padding.layers(axis, np.arange(-1, n))
            is_open = inside[faces] & inside[faces + stride]
            clear = np.all([inside[faces + k * stride] for k in range(-2, 4)], axis=0)
            self._closed, self._near_coast = faces[~is_open], faces[is_open & ~clear]

    def correct(self, flux: Array, u: Array, v: Array, speed: float) -> None:
        if self._closed.size or self._near_coast.size:
            # First order where the wide stencil would read the outside as an empty cell.
            left, right = self._near_coast, self._near_coast + self._stride
            flux[left] = 0.5 * (u[left] * (v[left] + speed) + u[right] * (v[right] - speed))
            flux[self._closed] = 0.0
        arrays.reflect(flux, *self._walls, 0.0)
