"""GeoTIFF and GDAL's other rasters, through rasterio.

A map is a local file. Many of GDAL's formats can name other files or URLs, and so can the overviews
and masks that it looks for beside a file. So it gets only drivers that do not, and a folder of
links to the file and to its known companions.
"""

import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.inputs import files
from parsim.inputs.maps.raster import Raster, Slices
from parsim.inputs.maps.request import MapFile
from parsim.inputs.tables.cells import TableError

TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
NOT_LOCAL = "it refers to other files or addresses, which are not followed. Save it as a GeoTIFF."
_DRIVERS = (
    *("GTiff", "HFA", "GPKG", "JP2OpenJPEG", "PNG", "GRIB", "ENVI", "EHdr", "RST", "RRASTER"),
    *("SAGA", "GSAG", "GSBG", "GS7BG", "GRASSASCIIGrid", "PCRaster", "USGSDEM", "DTED", "BT"),
)
_CACHE_BYTES, _AHEAD_BYTES, _LIBRARY_BYTES = 24 << 20, 32 << 20, 40e6
_OPTIONS = {"GDAL_CACHEMAX": _CACHE_BYTES, "CPL_VSIL_CURL_ALLOWED_FILENAME": "none"}


def set_apart(path: Path, ending: str, open_files: ExitStack) -> Path:
    """Returns a link to the file, beside links to its companions and nothing else."""
    link = Path(open_files.enter_context(tempfile.TemporaryDirectory()), f"map{ending}")
    for name, target in {link.name: path, **files.companions(path, link.name)}.items():
        with target.open("rb") as file:
            if name.endswith(".msk") and file.read(4) not in TIFF:
                raise TableError(f"{target.name} is no mask that GDAL wrote. Remove it.")
        link.with_name(name).symlink_to(target.resolve())
    return link


class _Rotation(NamedTuple):
    """`square` is the affine map from the unit square to a rotated raster's coordinates."""

    square: Any

    def coordinates(self, across: Array, up: Array) -> tuple[Array, Array]:
        return self.square @ (across, up)

    def shares(self, x: Array, y: Array) -> tuple[Array, Array]:
        return ~self.square @ (x, y)


class _Bands:
    """Indexed [band, row, column]. A strip is decoded whole, so columns ahead are kept."""

    def __init__(self, file: Any) -> None:
        self._file, self.ndim = file, 3
        self.shape, self.dtype = (file.count, *file.shape), np.dtype(file.dtypes[0])
        self.is_striped = file.block_shapes[0][1] > 2048
        self._ahead: tuple[tuple[int, slice], range, Any] = ((0, slice(0)), range(0), None)

    def _read(self, band: int, rows: slice, columns: range) -> Any:
        import rasterio

        window = (rows.start, rows.stop), (columns.start, columns.stop)
        with rasterio.Env(**_OPTIONS):
            return self._file.read(band + 1, window=window, masked=True)

    def __getitem__(self, index: tuple[int, slice, slice]) -> Any:
        band, rows, columns = index
        if not self.is_striped:
            return self._read(band, rows, range(columns.start, columns.stop))
        place, held, values = self._ahead
        if place != (band, rows) or columns.start not in held or columns.stop - 1 not in held:
            self._ahead, values = (place, range(0), None), None
            more = _AHEAD_BYTES // ((rows.stop - rows.start) * (self.dtype.itemsize + 1))
            held = range(columns.start, min(max(columns.stop, columns.start + more), self.shape[2]))
            self._ahead = (band, rows), held, (values := self._read(band, rows, held))
        return values[:, columns.start - held.start : columns.stop - held.start]


def _open(path: Path, open_files: ExitStack) -> Any:
    import rasterio

    link = set_apart(path, path.suffix if path.suffix[1:].isalnum() else "", open_files)
    with rasterio.Env(**_OPTIONS), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            file = open_files.enter_context(rasterio.DatasetReader(link, driver=list(_DRIVERS)))
        except rasterio.errors.RasterioIOError as error:
            raise OSError(str(error).replace(str(link), path.name)) from None
        if file.tags(ns="OVERVIEWS"):
            raise TableError(NOT_LOCAL)
    return file


def _placement(file: Any) -> dict[str, Any]:
    """Returns the fields of a `Raster` that say where its last two axes lie."""
    from rasterio import Affine

    to_map, (rows, columns) = file.transform, file.shape
    if to_map.is_identity:
        return {"flipped": (False, True)}
    square = to_map @ Affine.scale(columns, rows)
    corners = zip(*(square @ corner for corner in np.ndindex(2, 2)), strict=True)
    is_turned = bool(to_map.b or to_map.d)
    return {
        "flipped": (False, False) if is_turned else (to_map.a < 0, to_map.e < 0),
        "turned": _Rotation(square) if is_turned else None,
        "extent": tuple((min(each), max(each)) for each in corners),
        "crs": file.crs.to_wkt(version="WKT2_2019") if file.crs else "",
    }


def placement(path: Path, open_files: ExitStack) -> dict[str, Any]:
    return _placement(_open(path, open_files))


def read(path: Path, spec: MapFile, band: int | None, open_files: ExitStack) -> Raster:
    """Opens one band of a raster. Bands count from 1."""
    file = _open(path, open_files)
    count = sum(kind.name != "alpha" for kind in file.colorinterp)
    if (band is None and count != 1) or (band or 1) > file.count:
        raise TableError(
            f'it has {count} bands. Choose one with {{ file = "...", band = 1 }}, or give their '
            "`times`."
        )
    band = band or 1
    data, scale, offset = _Bands(file), file.scales[band - 1], file.offsets[band - 1]
    whole, block = (data.dtype.itemsize * np.prod(s) for s in (file.shape, file.block_shapes[0]))
    held = min(whole, _CACHE_BYTES) + min(whole, _AHEAD_BYTES) * data.is_striped + 2 * block
    return Raster(
        data,
        (2, 1),
        fixed={0: band - 1},
        slices=Slices(0, np.arange(count, dtype=float)) if spec.times and count > 1 else None,
        decode=lambda stored: stored.astype(float) * scale + offset,
        is_packed=(scale, offset) != (1, 0),
        reading_bytes=_LIBRARY_BYTES + float(held),
        **_placement(file),
    )
