"""A curvilinear grid, which a file places by the longitude and the latitude of each of its points.

Regional climate and ocean models write such grids. A place is found on one by Newton's method, from
the nearest point. The points are taken as unit vectors, so that neither 180° nor a pole is special.
"""

from functools import cached_property
from typing import Any

import numpy as np

from parsim.array_types import Array

_NEWTON_STEPS = 6


def _unit_vectors(longitudes: Array, latitudes: Array) -> Array:
    east, north = np.radians(np.broadcast_arrays(longitudes, latitudes))
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


class Mesh:
    """Maps between degrees and the shares of a grid's width and height, which run from 0 to 1."""

    def __init__(self, longitudes: Array, latitudes: Array) -> None:
        """Both have the shape [across, up], with at least two points each way."""
        self._points, self._shape = _unit_vectors(longitudes, latitudes), np.array(longitudes.shape)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import cKDTree

        return cKDTree(self._points.reshape(-1, 3))

    def _bilinear(self, indices: Array) -> tuple[Array, Array]:
        """Returns the vector at indices of the shape [..., 2], and its slopes as [..., 3, 2]."""
        corner = np.floor(indices).clip(0, self._shape - 2).astype(int)
        (i, j), (a, b) = np.moveaxis(corner, -1, 0), np.moveaxis(indices - corner, -1, 0)[..., None]
        origin = self._points[i, j]
        across, up = self._points[i + 1, j] - origin, self._points[i, j + 1] - origin
        twist = self._points[i + 1, j + 1] - origin - across - up
        return origin + a * across + b * (up + a * twist), np.stack(
            [across + b * twist, up + a * twist], -1
        )

    def coordinates(self, across: Array, up: Array) -> tuple[Array, Array]:
        """Returns the longitudes and the latitudes at these shares."""
        indices = np.stack(np.broadcast_arrays(across, up), -1) * self._shape - 0.5
        x, y, z = np.moveaxis(self._bilinear(indices)[0], -1, 0)
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))

    @np.errstate(invalid="ignore")
    def shares(self, longitudes: Array, latitudes: Array) -> tuple[Array, Array]:
        """Returns the shares of these places. One that is off the grid has shares beyond 0 to 1."""
        wanted = _unit_vectors(longitudes, latitudes)
        is_lost = ~np.isfinite(wanted).all(axis=-1)
        wanted[is_lost] = self._points[0, 0]
        nearest = np.stack(np.unravel_index(self._tree.query(wanted)[1], tuple(self._shape)), -1)
        indices = nearest.astype(float)
        for _ in range(_NEWTON_STEPS):
            # The unknowns are the two indices, and the length at which the place's ray meets the
            # grid.
            found, slopes = self._bilinear(indices)
            matrices = np.concatenate([slopes, -wanted[..., None]], -1)
            matrices[abs(np.linalg.det(matrices)) < 1e-300] = np.eye(3)
            steps = np.linalg.solve(matrices, (wanted - found)[..., None])[..., :2, 0]
            indices = (indices + steps).clip(nearest - 2, nearest + 2)
        found = self._bilinear(indices)[0]
        miss = np.linalg.norm(
            found / np.linalg.norm(found, axis=-1, keepdims=True) - wanted, axis=-1
        )
        shares = np.where(
            (is_lost | (miss > 1e-6))[..., None], np.inf, (indices + 0.5) / self._shape
        )
        return shares[..., 0], shares[..., 1]
