"""A grid of values in a file, whatever its format."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from parsim.array_types import Array, Region
from parsim.inputs.place import DEGREES

Extent = tuple[tuple[float, float], ...]


class GridHint(NamedTuple):
    """What is known of the domain, which may settle what a file leaves open."""

    ndim: int
    shape: tuple[int, ...] = ()
    lengths: tuple[float, ...] = ()


class Slices(NamedTuple):
    """The `values` along a file's `axis` of time. With CF's `units`, they stand for dates."""

    axis: int
    values: Array
    units: str = ""
    calendar: str = "standard"


class Geolocation(Protocol):
    """Places a raster whose rows do not run along x, by shares of its width and height."""

    def coordinates(self, across: Array, up: Array) -> tuple[Array, Array]: ...

    def shares(self, x: Array, y: Array) -> tuple[Array, Array]: ...


def plain(stored: np.ndarray) -> Array:
    return stored.astype(float)


@dataclass(frozen=True)
class Raster:
    """A map's values and their place. Where the format allows, `data` is read only as sliced."""

    data: Any
    order: tuple[int, ...]  # the file's axis for x, y, z
    flipped: tuple[bool, ...]  # by x, y, z: the file runs from high to low
    fixed: Mapping[int, int] = field(default_factory=dict)  # along further axes; by default 0
    slices: Slices | None = None
    nodata: tuple[float, ...] = ()  # as stored
    decode: Callable[[np.ndarray], Array] = plain
    is_packed: bool = False
    extent: Extent | None = None
    crs: str = ""
    units: str = ""  # of `extent`, such as "km", until `conventions.in_system` converts it
    turned: Geolocation | None = None  # for a rotated or a curvilinear one
    # This reads the longitudes and latitudes of all its points, if the file has them.
    read_mesh: Callable[[], Geolocation] | None = None
    nodes: tuple[bool, ...] | None = None  # by axis: the first value lies on the edge
    periodic: tuple[bool, ...] | None = None
    habitat: Any = None  # a snapshot's mask, laid out like `data`
    reading_bytes: float = 0.0  # the most that decoding takes, or its pages if it is mapped
    notes: tuple[str, ...] = ()

    @classmethod
    def indexed_xyz(cls, data: Any, **details: Any) -> "Raster":
        return cls(data, tuple(range(data.ndim)), (False,) * data.ndim, **details)

    @classmethod
    def north_up(cls, data: Any, **details: Any) -> "Raster":
        return cls(data, (1, 0), (False, True), **details)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape[axis] for axis in self.order)

    def coordinates(self, across: Array, up: Array) -> tuple[Array, Array]:
        """Returns x and y at these shares of its width and height."""
        if self.turned:
            return self.turned.coordinates(across, up)
        assert self.extent
        (west, east), (south, north) = self.extent[:2]
        return west + across * (east - west), south + up * (north - south)

    def on_earth(self) -> "Raster":
        """Returns the raster placed by its points' longitudes and latitudes, if it needs that."""
        if self.crs or not self.read_mesh:
            return self
        mesh, unflipped = self.read_mesh(), (False, False, *self.flipped[2:])
        x, y = mesh.coordinates(*np.meshgrid(*[np.linspace(0, 1, 33)] * 2))
        x = x[16, 16] + (x - x[16, 16] + 180) % 360 - 180
        extent = ((x.min(), x.max()), (y.min(), y.max()))
        return replace(self, turned=mesh, crs=DEGREES, extent=extent, flipped=unflipped)

    def read(self, window: Region) -> Array:
        """Returns a window indexed [x, y, z], with NaN for no data."""
        index: list[Any] = [self.fixed.get(axis, 0) for axis in range(self.data.ndim)]
        for axis, part, size, flip in zip(
            self.order, window, self.shape, self.flipped, strict=True
        ):
            index[axis] = slice(size - part.stop, size - part.start) if flip else part
        masked = self.data[tuple(index)]
        stored = np.asarray(masked)
        values = self.decode(stored)
        for marker in self.nodata:
            # A float32 file holds the marker rounded to float32.
            with np.errstate(over="ignore"):
                rounded = stored.dtype.type(marker) if stored.dtype.kind == "f" else marker
            values[stored == rounded] = np.nan
        values[np.isinf(values) | np.ma.getmask(masked)] = np.nan
        if self.habitat is not None:
            values[self.habitat[tuple(index)] == 0] = np.nan
        values = values.transpose(np.argsort(np.argsort(self.order)))
        return np.flip(values, [axis for axis, flip in enumerate(self.flipped) if flip])
