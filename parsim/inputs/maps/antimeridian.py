"""Cuts lines and polygons in degrees where they cross 180°.

An edge from 178° to -179° is meant to be 3° long, but in the plane of longitude and latitude it is
357° long. So an edge that spans more than half a turn is taken the short way. The exceptions are
the edges of a shape that was already cut at the rim of the map, such as Antarctica or a world box.
"""

from typing import Any

import numpy as np

from parsim.array_types import Array

# Angles that differ by less than this many degrees are equal but for rounding.
_ROUNDING = 1e-6
# A world box may stop so many degrees short of the rim, if its sides are at least so long.
_NEAR_RIM, _LONG_SIDE = 0.05, 1.0
# In a layer that counts from 0° to 360°, an edge may span the Pacific, which is less wide than
# this.
_WIDEST_OCEAN = 270


def _jumps(path: Array, west: float) -> Array:
    """Returns the turn of ±360° or 0° that each edge of a path lacks. The map starts at `west`."""
    x, y = path.T
    across, up = np.diff(x), np.diff(y)
    is_along_pole = np.minimum(abs(y[:-1]), abs(y[1:])) > 90 - _ROUNDING
    is_long = (abs(across) > (180 if west else _WIDEST_OCEAN) + _ROUNDING) & ~is_along_pole
    # `sides` is how far each edge runs along a meridian. An open end counts as a long side.
    sides = np.where(abs(across) < _ROUNDING, abs(up), 0.0)
    is_closed = (path[0] == path[-1]).all()
    sides = np.pad(sides, 1, "wrap") if is_closed else np.pad(sides, 1, constant_values=np.inf)
    side = np.array([sides[:-2], sides[2:]])
    from_rim = 180 - abs(np.array([x[:-1], x[1:]]) - west - 180)
    spans_map = ((from_rim < _NEAR_RIM) & (side >= _LONG_SIDE)).all(axis=0)
    was_cut = is_closed & ((from_rim < _ROUNDING) & (side > 0)).any(axis=0)
    if not (is_long & ~spans_map & ~was_cut).any():
        return np.zeros(across.size)
    return -360 * np.sign(across) * is_long


def _unwrapped(path: Array, west: float) -> Array:
    return np.column_stack([path[:, 0] + np.append(0, _jumps(path, west).cumsum()), path[:, 1]])


def _folded(shape: Any, west: float) -> list[Any]:
    """Cuts a shape at every turn around the Earth, and moves the pieces onto the map."""
    import shapely
    from shapely.affinity import translate

    first, last = (int((shape.bounds[k] - west) // 360) for k in (0, 2))
    frame, pieces = (west, -91, west + 360, 91), []
    for turn in range(first, last + 1):
        moved = translate(shape, -360 * turn)
        # An intersection would merge the stretches that a line covers twice.
        cut = moved & shapely.box(*frame) if shape.area else shapely.clip_by_rect(moved, *frame)
        pieces += [p for p in shapely.get_parts(cut) if (p.area if shape.area else p.length)]
    return pieces


def _enclosed(ring: Array, west: float) -> Any:
    """Returns the area within a ring. One that goes around the Earth holds the nearer pole."""
    import shapely

    ring = _unwrapped(ring, west)
    if abs(ring[-1, 0] - ring[0, 0]) > 180:
        pole = np.copysign(90, ring[:, 1].mean())
        ring = np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
    areas = [p for p in shapely.get_parts(shapely.make_valid(shapely.Polygon(ring))) if p.area]
    return shapely.union_all([piece for area in areas for piece in _folded(area, west)])


def _cut(shape: Any, west: float) -> Any:
    """Returns a feature cut at the rim, or None if no edge of it crosses there."""
    import shapely

    is_area = shapely.get_dimensions(shape) == 2
    parts = [
        list(map(shapely.get_coordinates, shapely.get_rings(part) if is_area else [part]))
        for part in shapely.get_parts(shape)
        if not part.is_empty
    ]
    if not any(_jumps(path, west).any() for paths in parts for path in paths):
        return None
    if not is_area:
        lines = (shapely.LineString(_unwrapped(path, west)) for (path,) in parts)
        return shapely.MultiLineString([p for line in lines for p in _folded(line, west)])
    areas = [[_enclosed(ring, west) for ring in rings] for rings in parts]
    return shapely.union_all([shell - shapely.union_all(holes) for shell, *holes in areas])


def cut_at_rim(shapes: np.ndarray) -> tuple[np.ndarray, int]:
    """Returns lines or polygons with no edge across the map's rim, and how many were cut."""
    import shapely

    boxes, shapes, count = shapely.bounds(shapes), shapes.copy(), 0
    counts_from_zero = boxes[:, 2].max() > 180 + _NEAR_RIM and boxes[:, 0].min() >= -_NEAR_RIM
    for k in np.flatnonzero(boxes[:, 2] - boxes[:, 0] > 180):
        if cut := _cut(shapes[k], 0.0 if counts_from_zero else -180.0):
            shapes[k], count = cut, count + 1
    return shapes, count
