"""Reads the features of a GeoPackage, a shapefile, a FlatGeobuf or a GeoJSON file."""

import itertools
import json
import re
import shutil
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from parsim import limits
from parsim.errors import suggestion
from parsim.inputs import place
from parsim.inputs.maps import gdal
from parsim.inputs.maps.features import Features
from parsim.inputs.maps.request import MapFile
from parsim.inputs.tables.cells import TableError
from parsim.inputs.tables.layout import Table
from parsim.inputs.tables.selection import select_rows
from parsim.inputs.text import read_text

SHAPEFILE = b"\0\0\x27\x0a"
# As the key `attribute`, this counts each feature as 1.
EACH_ONE = "1"
_EMPTY = "it holds nothing with a place. Export the layer again."
_KINDS = ("points", "lines", "polygons")
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
# A part of a shapefile cannot be larger than this, so a larger one is not unpacked.
_LARGEST_PART = 1 << 32


def _selected(columns: dict[str, Any], count: int, condition: str) -> np.ndarray:
    """Returns whether each feature meets the condition of the key `rows`."""
    if not condition:
        return np.ones(count, bool)
    texts = [["" if v is None else str(v) for v in column] for column in columns.values()]
    table = Table(list(columns), [(k + 1, [each[k] for each in texts]) for k in range(count)])
    try:
        kept = select_rows(table, condition)
    except TableError as error:
        raise TableError(re.sub(r"\bline (?=\d)", "feature ", str(error))) from None
    return np.isin(np.arange(count) + 1, [number for number, _ in kept.rows])


def _values(columns: dict[str, Any], is_selected: np.ndarray, spec: MapFile) -> np.ndarray:
    """Returns the value of each selected feature, or the index of its label."""
    count = int(is_selected.sum())
    if not (attribute := spec.attribute) or (attribute == EACH_ONE and attribute not in columns):
        return np.ones(count)
    if attribute not in columns:
        hint = suggestion(attribute, columns, "It has")
        raise TableError(f"it has no attribute '{attribute}'. {hint}")
    if spec.as_labels:
        return np.arange(count, dtype=float)
    try:
        values = np.array(list(itertools.compress(columns[attribute], is_selected)), float)
    except (ValueError, TypeError):
        raise TableError(
            f"'{attribute}' is not all numbers. Add a numeric code, or replace `attribute` by a "
            f"choice of features, as in rows = \"`{attribute}` == 'TEXT'\"."
        ) from None
    return np.where(values == spec.nodata, np.nan, values)


def checked(shapes: Any, columns: dict[str, Any], crs: str, spec: MapFile) -> Features:
    """Returns the selected features that are not empty. Refuses a layer that cannot be a field."""
    import shapely

    if not len(shapes):
        raise TableError(_EMPTY)
    is_selected = _selected(columns, len(shapes), spec.rows)
    shapes, values = np.array(shapes, object)[is_selected], _values(columns, is_selected, spec)
    is_kept = ~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)
    # A polygon without a value is an area with no data. A point or a line would void a whole sum.
    is_lacking = is_kept & np.isnan(values) & (shapely.get_dimensions(shapes) < 2)
    notes = []
    if is_lacking.any():
        if is_lacking.sum() == is_kept.sum():
            raise TableError(f"no feature has a value of '{spec.attribute}'. Choose another.")
        notes.append(f"has {is_lacking.sum()} feature(s) without '{spec.attribute}', left out.")
    if unplaced := np.count_nonzero(~is_kept):
        notes.append(f"has {unplaced} feature(s) without a place, left out.")
    is_kept &= ~is_lacking
    shapes, values = shapes[is_kept], values[is_kept]
    if not shapes.size:
        raise TableError(_EMPTY)
    if len(kinds := np.unique(shapely.get_dimensions(shapes))) > 1:
        listed = " and ".join(_KINDS[k] for k in kinds)
        raise TableError(f"it holds {listed}. Save each kind as a map of its own.")
    vertices, owners = shapely.get_coordinates(shapes, return_index=True)
    if (is_faulty := ~np.isfinite(vertices).all(axis=1)).any():
        number = np.flatnonzero(is_selected)[is_kept][owners[is_faulty][0]] + 1
        raise TableError(
            f"feature {number} has a vertex that is not a number. Correct or delete it."
        )
    # A collection may have stray parts of a lower dimension, as clipping leaves them.
    while (shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION).any():
        shapes, owners = shapely.get_parts(shapes, return_index=True)
        is_kept = (shapely.get_dimensions(shapes) == kinds[0]) & ~shapely.is_empty(shapes)
        shapes, values = shapes[is_kept], values[owners[is_kept]]
    labels = itertools.compress(columns[spec.attribute], is_selected) if spec.as_labels else ()
    return Features(shapes, values, crs, tuple(map(str, labels)), tuple(notes))


def read_json(path: Path, spec: MapFile) -> Features:
    """Reads GeoJSON without GDAL, which would fetch a coordinate system that is given as a link."""
    from shapely.geometry import shape

    document = json.loads(read_text(path, limits.TEXT_MAP_BYTES))
    if document.get("type") == "Topology":
        raise TableError("it is TopoJSON. Save it as GeoJSON or as a GeoPackage.")
    named = document.get("crs") or {"properties": {"name": place.DEGREES}}
    if "name" not in named.get("properties", {}):
        raise TableError(gdal.NOT_LOCAL)
    features = document.get("features", [document])
    geometries = [each.get("geometry", each) for each in features]
    rows = [each.get("properties") or {} for each in features]
    columns = {key: [row.get(key) for row in rows] for key in {k for row in rows for k in row}}
    crs = place.as_wkt(named["properties"]["name"])
    with np.errstate(invalid="ignore"):
        return checked([each and shape(each) for each in geometries], columns, crs, spec)


def _chosen_layer(layers: list[str], spec: MapFile) -> str:
    if (layer := spec.variable or (layers[0] if len(layers) == 1 else spec.name)) not in layers:
        if len(layers) == 1:
            raise TableError(
                "`variable` chooses a layer, and it has only one. For a column of values, write "
                f'attribute = "{layer}".'
            )
        raise TableError(
            f'it has the layers {", ".join(layers)}. Choose one with {{ file = "...", variable = '
            '"NAME" }.'
        )
    return layer


def _read(link: Path, layer: str | None, spec: MapFile) -> Features:
    import pyogrio
    import shapely

    about, _, shapes, columns = pyogrio.raw.read(link, layer=layer, force_2d=True)
    named = dict(zip(about["fields"], columns, strict=True))
    return checked(shapely.from_wkb(shapes), named, about["crs"] or "", spec)


def read_layer(path: Path, ending: str, spec: MapFile, open_files: ExitStack) -> Features | None:
    """Reads one layer. Returns None for a GeoPackage without features, which may hold a raster."""
    import pyogrio

    link = gdal.set_apart(path, ending, open_files)
    try:
        layers = [name for name, kind in pyogrio.list_layers(link) if kind]
    except pyogrio.errors.DataSourceError as error:
        if ending != ".gpkg":
            raise OSError(str(error).replace(str(link.with_suffix("")), path.stem)) from None
        return None
    return _read(link, _chosen_layer(layers, spec), spec) if layers else None


def read_zipped(path: Path, spec: MapFile) -> Features | None:
    """Reads a shapefile from a zip archive. Returns None if the archive holds none.

    Only its own parts are unpacked, under fixed names, so no name in the archive reaches the disk.
    """
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
        members = {PurePosixPath(each.filename): each for each in archive.infolist()}
        # macOS adds a hidden copy of each file's name.
        found = {n.stem: n for n in members if n.suffix.lower() == ".shp" and n.name[0] != "."}
        if not found:
            return None
        stem = found[_chosen_layer(list(found), spec)].with_suffix("")
        for name, member in members.items():
            ending = name.suffix.lower()
            is_part = ending in _SHAPEFILE_PARTS and name.with_suffix("") == stem
            if is_part and member.file_size < _LARGEST_PART:
                with (
                    archive.open(member) as source,
                    Path(folder, f"map{ending}").open("wb") as copy,
                ):
                    shutil.copyfileobj(source, copy)
        with Path(folder, "map.shp").open("rb") as file:
            if file.read(4) != SHAPEFILE or not Path(folder, "map.shx").exists():
                raise TableError(
                    "its shapefile is damaged, or lacks its .shx. Zip all its parts again."
                )
        return _read(Path(folder, "map.shp"), None, spec)
