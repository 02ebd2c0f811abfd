"""Reads a long table: a map with a row for each point, which holds its coordinates and value.

The points are those of a grid, or else sites.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parsim.array_types import Array
from parsim.errors import suggestion
from parsim.inputs import place
from parsim.inputs.maps import conventions, sites
from parsim.inputs.maps.features import Features
from parsim.inputs.maps.raster import Raster
from parsim.inputs.maps.request import MapFile
from parsim.inputs.tables import selection
from parsim.inputs.tables.cells import NUMBER, Line, TableError
from parsim.inputs.tables.layout import Table, table_in

# The lattice may have so many cells for each row.
_SPARSEST = 1000
# Points that were given no meaning are a grid if their lattice has at most so many cells for each.
_SPARSEST_GUESSED = 10
# A header is looked for in so many lines, before a large file is read as a table.
_SAMPLED_LINES = 200
# Every name of a first axis has one of these letters, and no number has.
_WORD = re.compile("[xXlLtT]")
_IF_SITES = 'If the rows are sites, set attribute = 1 to count them, or "NAME" to sum a column.'


def lattice(points: Array) -> tuple[np.ndarray, tuple[float, float]] | None:
    """Returns each point's index on an even lattice, and its outer edges. None if there is none."""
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
    """Returns the raster of values at points, which are given by axis. The rest is no data."""
    found = list(map(lattice, points))
    indices, extent = zip(*filter(None, found), strict=True) if all(found) else ((), ())
    shape = tuple(int(index.max()) + 1 for index in indices)
    if not shape or np.prod(shape, dtype=float) > _SPARSEST * values.size:
        raise TableError("its points are not on an even grid. Interpolate them onto one first.")
    if np.unique(np.ravel_multi_index(indices, shape)).size < values.size:
        raise TableError("some points have several rows. Keep one, or select some with `rows`.")
    grid = np.full(shape, np.nan)
    grid[indices] = values
    return Raster.indexed_xyz(grid, extent=extent, crs=crs)


def unwrapped(longitudes: Array) -> Array:
    """Counts longitudes on past 180°, if the points lie closer together that way."""
    eastward = longitudes % 360
    return eastward if np.ptp(eastward) < 0.75 * np.ptp(longitudes) else longitudes


def _fills_lattice(points: list[Array]) -> bool:
    distinct = np.unique(np.compress(~np.isnan(points).any(axis=0), points, axis=1), axis=1)
    found = [lattice(each) for each in distinct]
    size = np.prod([each[0].max() + 1.0 if each else np.inf for each in found])
    return bool(size <= _SPARSEST_GUESSED * distinct.shape[1])


def _as_sites(
    table: Table, points: list[Array], others: list[str], crs: str, spec: MapFile
) -> Features | None:
    """Reads the rows as sites, unless they are a grid's. `others` are the further columns."""
    numeric = [
        name
        for k, name in enumerate(table.names)
        if name in others and any(NUMBER.fullmatch(row[k]) for _, row in table.rows)
    ]
    if spec.attribute or not (others or spec.variable):
        return sites.read(table, points, crs, spec)
    # Scattered measurements of one quantity must not be taken for a count of sites.
    if spec.variable or len(numeric) == 1 or spec.name in numeric or _fills_lattice(points):
        return None
    found = sites.read(table, points, crs, spec)
    note = f"has no even grid, so each row counts as one point. {_IF_SITES}"
    return replace(found, notes=(*found.notes, note))


def read_named(lines: Sequence[Line], spec: MapFile, ndim: int) -> Raster | Features | None:
    """Reads a table whose header names the coordinates. Returns None for any other text."""
    selecting = selection.names_in(spec.rows)
    expected = {
        *conventions.AXIS_NAMES,
        spec.variable.lower(),
        spec.attribute.lower(),
        *selecting,
    } - {""}
    if not any(_WORD.search(text) for _, text in lines[:_SAMPLED_LINES]):
        return None
    try:
        names = table_in(lines[:_SAMPLED_LINES], expected).names
    except TableError:
        return None
    axes = {conventions.axis_of(name, {}): k for k, name in reversed(list(enumerate(names)))}
    if not all(axis in axes for axis in range(min(ndim, 2))):
        return None
    located = [axes[axis] for axis in range(min(ndim, 2 + (len(names) > 3))) if axis in axes]
    rest = [name for k, name in enumerate(names) if k not in located]
    others = [name for name in rest if name.lower() not in selecting] or rest
    table = selection.select_rows(table_in(lines, expected), spec.rows)
    points = [table.numbers(table.find(names[k])) for k in located[:2]]
    crs = place.DEGREES if ndim > 1 and conventions.is_longitude(names[located[0]], {}) else ""
    if ndim > 1 and (found := _as_sites(table, points, others, crs, spec)):
        return replace(found, notes=(*found.notes, *table.notes))
    if (name := spec.variable or (others[0] if len(others) == 1 else spec.name)) not in rest:
        hint = suggestion(name, rest, "It has")
        raise TableError(f'name its column of values, as in variable = "NAME". {hint} {_IF_SITES}')
    points += [table.numbers(table.find(names[k])) for k in located[2:]]
    values = table.numbers(table.find(name))
    if (is_lacking := np.isnan(points).any(axis=0)).any():
        line = table.rows[is_lacking.argmax()][0]
        raise TableError(f"line {line} lacks a coordinate. Fill it in, or delete the row.")
    try:
        raster = gridded([unwrapped(points[0]) if crs else points[0], *points[1:]], values, crs)
    except TableError as error:
        raise TableError(f"{error} {_IF_SITES}" if ndim > 1 else str(error)) from None
    return replace(raster, notes=(*raster.notes, *table.notes))


def read_bare(values: Array) -> Raster | None:
    """Three columns with no header are x, y and a value if they fill most of a lattice."""
    if values.shape[1] != 3 or len(values) < 6:
        return None
    try:
        raster = gridded(list(values.T[:2]), values[:, 2])
    except TableError:
        return None
    return raster if raster.data.size < 2 * len(values) else None
