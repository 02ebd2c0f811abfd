"""Opens a map in whatever format it has. The file's first bytes decide, and not its name."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from parsim import versions
from parsim.errors import InputError
from parsim.inputs import files, place, text
from parsim.inputs.maps import conventions, datasets, gdal, layers, png, textgrid
from parsim.inputs.maps.features import Features
from parsim.inputs.maps.raster import GridHint, Raster
from parsim.inputs.maps.request import MapFile
from parsim.inputs.tables.cells import TableError
from parsim.inputs.tables.lines import is_workbook

HDF5, CLASSIC = b"\x89HDF", (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_ZIP, _GZIP, _JPEG = b"PK\x03", b"\x1f\x8b", b"\xff\xd8\xff"
_FEATURES = {layers.SHAPEFILE: ".shp", b"fgb\x03": ".fgb"}


@contextmanager
def reporting(
    refusal: Callable[[tuple[str, ...], str], InputError], spec: MapFile, number: int = 0
) -> Iterator[None]:
    """Turns any failure to read slice `number` into the error that `refusal(key, why)` makes."""
    key, path = ("maps", spec.name), spec.path_of(number)
    try:
        yield
    except TableError as error:
        raise refusal(key, f"{path}: {error}") from None
    except InputError as error:
        raise refusal(key, str(error)) from None
    except ImportError as error:
        remedy = "Run `make setup` in parsim's folder, or install parsim again."
        raise refusal(key, f"{path}: reading it needs {error.name}. {remedy}") from None
    except MemoryError:
        raise
    except Exception as error:  # each format's library has exceptions of its own
        cause = error.__cause__ or error
        if old := versions.outdated():
            raise refusal(key, f"{path}: reading it failed ({cause}). {'; '.join(old)}.") from None
        raise refusal(key, f"{path}: it cannot be read ({cause}). Export it again.") from None


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _heeding(found: Raster | Features, spec: MapFile, *keys: str) -> Raster | Features:
    return replace(found, notes=(*found.notes, *spec.idle_keys(*keys)))


def _by_format(
    spec: MapFile, number: int, grid: GridHint, guesses: list[str], open_files: ExitStack
) -> Raster | Features:
    head = first_bytes(path := spec.path_of(number))
    if head.startswith(b"\x93NUMPY"):
        data = np.load(path, mmap_mode="r", allow_pickle=False)
        return _heeding(Raster.indexed_xyz(data, reading_bytes=data.nbytes), spec)
    if head.startswith((HDF5, *CLASSIC)):
        read = datasets.read_hdf5 if head.startswith(HDF5) else datasets.read_classic
        return _heeding(
            read(path, spec, guesses, grid.ndim, open_files), spec, "variable", "select"
        )
    if head.startswith(b"\x89PNG"):
        is_placed = files.companion(path, ".pgw", ".wld", ".aux.xml")
        placement = gdal.placement(path, open_files) if is_placed else {}
        return _heeding(replace(png.read(path), **placement), spec)
    if head.startswith(_ZIP) and is_workbook(path):
        return textgrid.read(path, spec, grid)
    if (
        head.startswith(_ZIP)
        and zipfile.is_zipfile(path)
        and (zipped := layers.read_zipped(path, spec))
    ):
        return _heeding(zipped, spec, "variable", "attribute", "rows")
    if head.startswith((_ZIP, _GZIP, _JPEG)):
        raise TableError(
            "JPEG is not read, and of archives only zipped shapefiles and .xlsx spreadsheets are. "
            "Unpack it, or save it as .npy, CSV, ESRI ASCII, PNG, GeoTIFF, HDF5 or netCDF."
        )
    ending = ".gpkg" if head[:6] == b"SQLite" and head[68:70] == b"GP" else _FEATURES.get(head[:4])
    if ending and (found := layers.read_layer(path, ending, spec, open_files)):
        return _heeding(found, spec, "variable", "attribute", "rows")
    start = text.beginning(head)
    if start is not None and start.lstrip().startswith("<"):
        raise TableError(gdal.NOT_LOCAL)
    if start is not None and start.lstrip().startswith("{"):
        return _heeding(layers.read_json(path, spec), spec, "attribute", "rows")
    has_header = files.companion(path, ".hdr", ".gri") and path.suffix not in (
        ".asc",
        ".csv",
        ".txt",
    )
    if start is None or has_header or head.startswith((*gdal.TIFF, b"DSAA", b"north:")):
        if spec.times and len(spec.paths) == 1:
            return _heeding(gdal.read(path, spec, number + 1, open_files), spec)
        return _heeding(gdal.read(path, spec, spec.band, open_files), spec, "band")
    return textgrid.read(path, spec, grid)


def _without_single_axes(raster: Raster, ndim: int) -> Raster:
    """Leaves out axes of length 1 from a bare array that has more axes than the domain."""
    single = [axis for axis in raster.order if raster.data.shape[axis] == 1][
        : max(0, len(raster.order) - ndim)
    ]
    if raster.extent or not single:
        return raster
    kept = [k for k, axis in enumerate(raster.order) if axis not in single]
    order, flipped = tuple(raster.order[k] for k in kept), tuple(raster.flipped[k] for k in kept)
    return replace(raster, order=order, flipped=flipped)


def _oriented(raster: Raster, orientation: str) -> Raster:
    if orientation != "auto":  # The file's longitudes and latitudes no longer apply.
        raster = replace(raster, read_mesh=None)
    order = tuple(sorted(raster.order))
    if orientation == "xy":
        return replace(raster, order=order, flipped=(False,) * len(order))
    if orientation == "north-up" and len(order) == 2:
        return replace(raster, order=order[::-1], flipped=(False, True))
    return raster


def open_map(
    spec: MapFile, number: int, grid: GridHint, guesses: list[str], open_files: ExitStack
) -> Raster | Features:
    """Opens slice `number`, with the keys of `spec` applied. `guesses` may name its variable."""
    found = _by_format(spec, number, grid, guesses, open_files)
    if spec.crs:
        found = replace(found, crs=spec.crs)
    elif not found.crs and (beside := files.companion(spec.path_of(number), ".prj")):
        found = replace(found, crs=text.read_text(beside, 1 << 20).strip())
    try:
        if found.crs and place.system(found.crs).is_engineering:
            found = replace(found, crs="")
    except ValueError:  # it is then placed as one that has none
        found = replace(found, crs="")
    if isinstance(found, Features):
        if grid.ndim < 2:
            raise TableError("polygons, lines and points need two axes. Add domain.y.")
        (west, east), (south, north) = found.extent
        is_beyond = max(-west / 4, east / 4, -south, north) > 90.01
        if place.in_degrees(found.crs) and is_beyond and not spec.as_labels:
            raise TableError(
                f"its coordinates reach ({east:g}, {north:g}), so they are not longitudes and "
                'latitudes. Give the map its system, as in { file = "...", crs = "EPSG:32633" }.'
            )
        return found
    if spec.attribute:
        raise TableError("it holds no polygons, lines or points. Remove `attribute`.")
    if np.dtype(found.data.dtype).kind not in "biuf" or 0 in found.shape or not found.shape:
        raise TableError("it is not a grid of real numbers. Save one.")
    found = conventions.in_system(found, found.crs)
    raster = _oriented(_without_single_axes(found, grid.ndim), spec.orientation)
    if len(raster.shape) != grid.ndim and (len(raster.shape), grid.ndim) != (2, 3):
        raise TableError(
            f"its shape is {raster.shape} but the domain is {grid.ndim}D. Give a {grid.ndim}D map; "
            "in text, separate the columns by commas or semicolons."
        )
    if raster.slices and len(spec.paths) == 1:
        raster = replace(raster, fixed={**raster.fixed, raster.slices.axis: number})
    elif raster.slices:
        raise TableError("it has several times itself. List files of one time each, or give one.")
    return replace(raster, nodata=(*raster.nodata, *([] if spec.nodata is None else [spec.nodata])))
