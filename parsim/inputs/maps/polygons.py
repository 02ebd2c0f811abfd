"""GeoPackage, shapefile, FlatGeobuf and GeoJSON polygons, as a field."""

import json
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parsim import limits
from parsim.array_types import Array, Region
from parsim.errors import suggestion
from parsim.inputs import place
from parsim.inputs.columns import TableError
from parsim.inputs.maps import gdal
from parsim.inputs.maps.raster import Extent
from parsim.inputs.maps.request import MapFile, TargetGrid
from parsim.inputs.text import read_text

_POINTS_PER_SIDE = 8  # of a cell, for an average
_PIECES_ACROSS = 1000  # so that long edges bend as they are projected


@dataclass(frozen=True)
class Polygons:
    """Shapely's, each with its value. Where they overlap, the later one counts."""

    shapes: np.ndarray
    values: Array
    crs: str

    @property
    def extent(self) -> Extent:
        import shapely

        west, south, east, north = shapely.total_bounds(self.shapes).tolist()
        return (west, east), (south, north)

    def moved(self, move: Any) -> "Polygons":
        """By a function of x and y."""
        import shapely

        longest = max(high - low for low, high in self.extent) / _PIECES_ACROSS
        pieces = shapely.segmentize(self.shapes, longest)
        return replace(
            self, shapes=shapely.transform(pieces, lambda p: np.column_stack(move(*p.T)))
        )

    def _at(self, x: Array, y: Array, outside: float) -> Array:
        import shapely

        found, boxes = np.full((x.size, y.size), outside), shapely.bounds(self.shapes)
        starts = [np.searchsorted(axis, boxes[:, k]) for k, axis in enumerate((x, y))]
        stops = [np.searchsorted(axis, boxes[:, 2 + k], "right") for k, axis in enumerate((x, y))]
        for k in np.flatnonzero(np.less(starts, stops).all(axis=0)):
            across, up = (slice(low[k], high[k]) for low, high in zip(starts, stops, strict=True))
            shapely.prepare(shape := self.shapes[k])
            found[across, up][shapely.intersects_xy(shape, x[across, None], y[up])] = self.values[k]
        return found

    def sample(self, domain: TargetGrid, region: Region, averaged: bool, outside: float) -> Array:
        x, y = (domain.coordinates(axis, region[axis]) for axis in (0, 1))
        count = _POINTS_PER_SIDE if averaged else 1
        across, up = np.outer(domain.spacing[:2], (np.arange(count) + 0.5) / count - 0.5)
        return np.divide(sum(self._at(x + a, y + b, outside) for a in across for b in up), count**2)


def _checked(shapes: Any, columns: dict[str, Any], crs: str, spec: MapFile) -> Polygons:
    import shapely

    shapes, values = np.array(shapes, object), np.ones(len(shapes))
    if spec.attribute:
        if spec.attribute not in columns:
            hint = suggestion(spec.attribute, columns, "It has")
            raise TableError(f"it has no attribute '{spec.attribute}'. {hint}")
        try:
            values = np.array(columns[spec.attribute], float)
        except (ValueError, TypeError):
            raise TableError(
                f"'{spec.attribute}' is not all numbers. Add a numeric code."
            ) from None
    kept = ~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)
    if not kept.any() or (shapely.get_dimensions(shapes[kept]) < 2).any():
        raise TableError("it holds points, lines or nothing. Give polygons; buffer the rest first.")
    return Polygons(shapes[kept], values[kept], crs)


def read_json(path: Path, spec: MapFile) -> Polygons:
    """Not through GDAL, which would fetch a coordinate system that is given as a link."""
    from shapely.geometry import shape

    document = json.loads(read_text(path, limits.TEXT_MAP_BYTES))
    named = document.get("crs") or {"properties": {"name": place.DEGREES}}
    if "name" not in named.get("properties", {}):
        raise TableError(gdal.NOT_LOCAL)
    features = document.get("features", [document])
    geometries = [each.get("geometry", each) for each in features]
    rows = [each.get("properties") or {} for each in features]
    columns = {key: [row.get(key) for row in rows] for key in {k for row in rows for k in row}}
    crs = place.system(named["properties"]["name"]).to_wkt()
    return _checked([each and shape(each) for each in geometries], columns, crs, spec)


def read_layer(path: Path, ending: str, spec: MapFile, open_files: ExitStack) -> Polygons | None:
    """None for a GeoPackage that has no features, and so may hold a raster."""
    import pyogrio
    import shapely

    link = gdal.set_apart(path, ending, open_files)
    try:
        layers = [name for name, kind in pyogrio.list_layers(link) if kind]
    except pyogrio.errors.DataSourceError as error:
        if ending != ".gpkg":
            raise OSError(str(error).replace(str(link.with_suffix("")), path.stem)) from None
        return None
    if not layers:
        return None
    if (layer := spec.variable or (layers[0] if len(layers) == 1 else spec.name)) not in layers:
        raise TableError(
            f'it has the layers {", ".join(layers)}. Choose one with {{ file = "...", variable = '
            '"NAME" }.'
        )
    about, _, shapes, columns = pyogrio.raw.read(link, layer=layer, force_2d=True)
    named = dict(zip(about["fields"], columns, strict=True))
    return _checked(shapely.from_wkb(shapes), named, about["crs"] or "", spec)
