"""Text with a row for each point: its coordinates, and its value."""

from collections.abc import Sequence

import numpy as np

from parsim.array_types import Array
from parsim.errors import suggestion
from parsim.inputs import columns, place
from parsim.inputs.columns import Line, TableError
from parsim.inputs.maps import conventions
from parsim.inputs.maps.raster import Raster
from parsim.inputs.maps.request import MapFile

_SPARSEST = 1000  # cells of the lattice for each row


def lattice(points: Array) -> tuple[np.ndarray, tuple[float, float]] | None:
    """The index of each among evenly spaced ones, and their outer edges; None if there are none."""
    distinct = np.unique(points)
    if distinct.size < 2 or not np.isfinite(distinct).all():
        return None
    # Text is rounded, so the step is taken from the whole span.
    gaps = np.diff(distinct)
    usual = gaps[gaps < 1.5 * gaps.min()].mean()
    step = np.ptp(distinct) / np.rint(gaps / usual).sum()
    places = (points - distinct[0]) / step
    if abs(places - places.round()).max() > 0.1:
        return None
    return places.round().astype(int), (distinct[0] - step / 2, distinct[-1] + step / 2)


def gridded(points: Sequence[Array], values: Array, crs: str = "") -> Raster:
    found = list(map(lattice, points))
    indices, extent = zip(*filter(None, found), strict=True) if all(found) else ((), ())
    shape = tuple(int(index.max()) + 1 for index in indices)
    if not shape or np.prod(shape, dtype=float) > _SPARSEST * values.size:
        raise TableError("its points are not on an even grid. Interpolate them onto one first.")
    if np.unique(np.ravel_multi_index(indices, shape)).size < values.size:
        raise TableError("some points have several rows. Keep one row for each point.")
    grid = np.full(shape, np.nan)
    grid[indices] = values
    return Raster.indexed_xyz(grid, extent=extent, crs=crs)


def read_named(lines: Sequence[Line], spec: MapFile, ndim: int) -> Raster | None:
    """None unless a header names the coordinates."""
    try:
        names = columns.read_columns(lines[:50], conventions.AXIS_NAMES).names
    except TableError:
        return None
    axes = {conventions.axis_of(name, {}): k for k, name in reversed(list(enumerate(names)))}
    if not all(axis in axes for axis in range(min(ndim, 2))):
        return None
    located = [axes[axis] for axis in range(min(ndim, 2 + (len(names) > 3))) if axis in axes]
    rest = [name for k, name in enumerate(names) if k not in located]
    if (name := spec.variable or (rest[0] if len(rest) == 1 else spec.name)) not in rest:
        hint = suggestion(name, rest, "It has")
        raise TableError(f'name its column of values, as in variable = "NAME". {hint}')
    rows, found = columns.read_columns(lines, conventions.AXIS_NAMES).rows, []
    for k in (*located, names.index(name)):
        columns.check_commas([(line, fields[k : k + 1]) for line, fields in rows])
        found.append(np.array([columns.number(fields[k], line) for line, fields in rows]))
    for k in np.flatnonzero(np.isnan(found[:-1]).any(axis=0)):
        raise TableError(f"line {rows[k][0]} lacks a coordinate. Fill it in, or delete the row.")
    in_degrees = ndim > 1 and conventions.is_longitude(names[located[0]], {})
    return gridded(found[:-1], found[-1], place.DEGREES * in_degrees)


def read_bare(values: Array) -> Raster | None:
    """Three columns with no header are x, y and a value if they fill most of a lattice."""
    if values.shape[1] != 3 or len(values) < 6:
        return None
    try:
        raster = gridded(list(values.T[:2]), values[:, 2])
    except TableError:
        return None
    return raster if raster.data.size < 2 * len(values) else None
