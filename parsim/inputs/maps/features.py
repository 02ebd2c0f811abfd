"""Polygons, lines and points, and the fields that they give on a grid.

A polygon gives its value to the cells whose centres it covers. A line gives its length in each cell
per area, and a point its count per area. Either is multiplied by the feature's value.

A projection is valid only near its own region, and turns a far country inside out. So polygons stay
in their own coordinates, and the cells' centres are taken to them. Lines and points are cut to the
domain's surroundings before they are projected.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parsim.array_types import Array, Region
from parsim.inputs import place
from parsim.inputs.maps import antimeridian
from parsim.inputs.maps.raster import Extent
from parsim.inputs.maps.request import TargetGrid

Move = Callable[[Array, Array], Any]
# An average over a cell tests so many points along each of its sides.
_POINTS_PER_SIDE = 8
# Edges are cut to this share of the layer's extent, so that they bend as they are projected.
_LONGEST_EDGE = 1e-3
# The domain's surroundings are found from a lattice with so many points a side, and this margin.
_LATTICE, _MARGIN = 65, 0.05
# These may be added to a longitude, since files count from -180° or from 0°.
_TURNS = (0.0, -360.0, 360.0)


@dataclass(frozen=True)
class Features:
    """Shapely's geometries, all of one dimension, each with its value.

    If there are `labels`, each value is the index of that feature's label.
    """

    shapes: np.ndarray
    values: Array
    crs: str
    labels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @cached_property
    def dimension(self) -> int:
        """2 for polygons, 1 for lines and 0 for points."""
        import shapely

        return int(shapely.get_dimensions(self.shapes[0]))

    @property
    def extent(self) -> Extent:
        import shapely

        west, south, east, north = shapely.total_bounds(self.shapes).tolist()
        return (west, east), (south, north)

    @property
    def middle(self) -> tuple[float, float]:
        """The middle of the extent. In degrees, that is the shortest one, even across 180°."""
        import shapely

        (west, east), (south, north) = self.extent
        if place.in_degrees(self.crs):
            boxes = shapely.bounds(shapely.get_parts(self.shapes))
            boxes = boxes[np.argsort(boxes[:, 0])]
            reached = np.maximum.accumulate(boxes[:, 2])
            gaps = boxes[1:, 0] - reached[:-1]
            if gaps.size and gaps.max() > 360 - (east - west):
                west, east = boxes[gaps.argmax() + 1, 0], reached[gaps.argmax()] + 360
        return (west + east) / 2, (south + north) / 2

    def on_earth(self) -> "Features":
        """Returns the features ready to be projected, which cuts those that cross 180°."""
        if not self.dimension or not place.in_degrees(self.crs):
            return self
        shapes, count = antimeridian.cut_at_rim(self.shapes)
        note = (
            f"has {count} feature(s) with an edge that spans over 180° of longitude, which is "
            "taken the short way around the Earth. If the long way is meant, add a vertex on it."
        )
        return replace(self, shapes=shapes, notes=(*self.notes, note)) if count else self

    def moved(self, move: Move) -> "Features":
        """Returns the features with each vertex moved by a function of x and y."""
        import shapely

        longest = _LONGEST_EDGE * max(high - low for low, high in self.extent)
        pieces = shapely.segmentize(self.shapes, longest) if self.dimension else self.shapes
        return replace(
            self, shapes=shapely.transform(pieces, lambda p: np.column_stack(move(*p.T)))
        )


class Projection(NamedTuple):
    """Functions of x and y: from the features' coordinates to the domain's, and back."""

    to_domain: Move
    from_domain: Move


def near_domain(
    features: Features, domain: TargetGrid, projection: Projection | None
) -> Features | None:
    """Returns the parts of the features in a box around the domain, or None if there are none."""
    import shapely

    x, y = np.meshgrid(*(np.linspace(*ends, _LATTICE) for ends in domain.bounds[:2]))
    x, y = projection.from_domain(x, y) if projection else (x, y)
    is_wrapped = projection is not None and place.in_degrees(features.crs)
    is_finite = np.isfinite(x) & np.isfinite(y)
    if not is_finite.any():
        return None
    x, y = x[is_finite], y[is_finite]
    if is_wrapped and np.ptp(x % 360) < np.ptp(x):
        x = x % 360
    (west, east), (south, north) = (
        (each.min() - _MARGIN * np.ptp(each), each.max() + _MARGIN * np.ptp(each))
        for each in (x, y)
    )
    boxes = [
        (west + turn, south, east + turn, north) for turn in (_TURNS if is_wrapped else (0.0,))
    ]
    if is_wrapped and east - west > 180:  # The domain may hold a pole.
        boxes = [(-1e3, south - 10, 1e3, north + 10)]
    # Polygons are never cut, and need not be valid. Their boxes show if they are near.
    shapes = shapely.envelope(features.shapes) if features.dimension == 2 else features.shapes
    pieces = np.concatenate([shapely.clip_by_rect(shapes, *box) for box in boxes])
    values = np.tile(features.values, len(boxes))
    is_left = ~shapely.is_empty(pieces)
    return Features(pieces[is_left], values[is_left], features.crs) if is_left.any() else None


class PolygonField:
    """Samples polygons. Where they overlap, the later one counts.

    With a `projection`, they are not in the domain's coordinates.
    """

    def __init__(
        self, features: Features, domain: TargetGrid, projection: Projection | None
    ) -> None:
        import shapely

        self._features, self._domain, self._projection = features, domain, projection
        self._boxes = shapely.bounds(features.shapes)

    def _in_own_coordinates(self, x: Array, y: Array) -> Array:
        return np.array(self._projection.from_domain(x, y) if self._projection else (x, y))

    def _at(self, points: Array, outside: float) -> Array:
        """Returns the values at points[x or y, ...]. Sorted by x, each polygon tests few."""
        import shapely

        x, y = points.reshape(2, -1)
        shapes, boxes, found = self._features.shapes, self._boxes, np.full(x.size, outside)
        turns = _TURNS if self._projection and place.in_degrees(self._features.crs) else (0.0,)
        order = np.argsort(x, kind="stable")
        x, y = x[order], y[order]
        starts = np.searchsorted(x, boxes[:, :1] - turns)
        stops = np.searchsorted(x, boxes[:, 2:3] - turns, "right")
        for k, turn in np.argwhere(starts < stops):
            run = slice(starts[k, turn], stops[k, turn])
            near = run.start + np.flatnonzero((boxes[k, 1] <= y[run]) & (y[run] <= boxes[k, 3]))
            if near.size:
                shapely.prepare(shapes[k])
                is_inside = shapely.intersects_xy(shapes[k], x[near] + turns[turn], y[near])
                found[order[near[is_inside]]] = self._features.values[k]
        return found.reshape(points.shape[1:])

    @np.errstate(invalid="ignore")
    def sample(self, region: Region, averaged: bool, outside: float) -> Array:
        """Returns the value at the centres of a region's cells, or its mean over each of them."""
        x, y = np.meshgrid(*(self._domain.coordinates(a, region[a]) for a in (0, 1)), indexing="ij")
        centres = self._in_own_coordinates(x, y)
        if not averaged:
            return self._at(centres, outside)
        # Within one cell the projection is as good as linear, so two sides of it place all points.
        sides = [
            self._in_own_coordinates(x + dx, y + dy) - self._in_own_coordinates(x - dx, y - dy)
            for dx, dy in np.diag(self._domain.spacing[:2]) / 2
        ]
        if self._projection and place.in_degrees(self._features.crs):
            for side in sides:
                side[0] -= 360 * np.round(side[0] / 360)
        shares = (np.arange(_POINTS_PER_SIDE) + 0.5) / _POINTS_PER_SIDE - 0.5
        points = (centres + a * sides[0] + b * sides[1] for a in shares for b in shares)
        return np.divide(sum(self._at(each, outside) for each in points), shares.size**2)


def cell_edges(domain: TargetGrid, axis: int) -> Array:
    """Returns the edges of the cells along an axis.

    A node on a wall has half a cell, and one on a periodic axis has a half at each end.
    """
    (low, high), h = domain.bounds[axis], domain.spacing[axis]
    inner = domain.coordinates(axis) + h / 2
    return np.concatenate([[low], inner[inner < high - h / 4], [high]])


def _segments(lines: np.ndarray, edges: list[Array]) -> tuple[Array, Array, np.ndarray]:
    """Cuts lines at the cells' edges. Returns each piece's middle, its length and its line."""
    import shapely

    parts, owners = shapely.get_parts(lines, return_index=True)
    # A segment that is shorter than any cell crosses at most one edge along each axis.
    parts = shapely.segmentize(parts, 0.9 * min(np.diff(each).min() for each in edges))
    vertices, part = shapely.get_coordinates(parts, return_index=True)
    is_joined = part[1:] == part[:-1]
    starts, steps = vertices[:-1][is_joined], np.diff(vertices, axis=0)[is_joined]
    cuts = [np.zeros(len(starts)), np.ones(len(starts))]
    for axis, own in enumerate(edges):
        low = np.minimum(starts[:, axis], starts[:, axis] + steps[:, axis])
        edge = own[np.searchsorted(own, low, "right").clip(max=own.size - 1)]
        with np.errstate(divide="ignore", invalid="ignore"):
            cuts.append(np.nan_to_num((edge - starts[:, axis]) / steps[:, axis]).clip(0, 1))
    shares = np.sort(cuts, axis=0)
    middles = starts + (shares[1:, :, None] + shares[:-1, :, None]) / 2 * steps
    lengths = np.diff(shares, axis=0) * np.hypot(*steps.T)
    return middles.reshape(-1, 2), lengths.ravel(), np.tile(owners[part[:-1][is_joined]], 3)


class DensityField:
    """The length of lines, or the count of points, per unit of area. It is held for the cells that
    have any. What lies on an edge between two cells goes to the one beyond it.
    """

    def __init__(
        self, features: Features, domain: TargetGrid, projection: Projection | None
    ) -> None:
        import shapely
        from scipy import sparse

        self._values = sparse.csr_matrix(domain.shape[:2])
        # The indices along x and y of the cell that holds each point, or each piece of a line.
        self.cells = np.zeros((2, 0), int)
        if not (near := near_domain(features, domain, projection)):
            return
        near = near.moved(projection.to_domain) if projection else near
        edges = [cell_edges(domain, axis) for axis in (0, 1)]
        if features.dimension:
            places, amounts, owners = _segments(near.shapes, edges)
        else:
            places, owners = shapely.get_coordinates(near.shapes, return_index=True)
            amounts = np.ones(len(places))
        bounds = np.array(domain.bounds[:2])
        is_inside = ((bounds[:, 0] <= places) & (places <= bounds[:, 1])).all(axis=1) & (
            amounts > 0
        )
        cells, densities = [], (amounts * near.values[owners])[is_inside]
        for axis, own in enumerate(edges):
            index = (
                np.searchsorted(own[1:-1], places[is_inside, axis], "right") % domain.shape[axis]
            )
            widths = np.bincount(np.arange(own.size - 1) % domain.shape[axis], np.diff(own))
            cells.append(index)
            densities /= widths[index]
        self._values = sparse.csr_matrix((densities, tuple(cells)), domain.shape[:2])
        self.cells = np.array(cells)

    def sample(self, region: Region, averaged: bool, outside: float) -> Array:
        values = self._values[region[0], region[1]].toarray()
        return np.where(values == 0, outside, values)
