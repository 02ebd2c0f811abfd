"""This module writes fields as GeoTIFF or CF netCDF, with NaN outside the habitat.

It works on a few rows at a time, so a field need not fit in memory.
"""

import copy
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from parsim.array_types import Region
from parsim.errors import InputError
from parsim.inputs import place
from parsim.storage import files, georeference
from parsim.storage.reading import SavedRun

_MARK = "written by parsim"
_TILE = 256  # This is GDAL's default width of a tile.
# These bound the memory of an export: the cells in a 3D piece, and the bytes of GDAL's cache.
_CELLS_AT_ONCE, _GDAL_CACHE_BYTES = 1 << 21, 64 << 20
_MARK_WITHIN = 1 << 20  # A file's metadata is within this many bytes of its start or its end.


def _columns(run: SavedRun) -> Iterator[Region]:
    """Cuts the grid along x into pieces that are whole tiles, and whole rows of a snapshot."""
    first, *rest = run.case.domain.shape
    step = _TILE if len(rest) < 2 else max(1, _CELLS_AT_ONCE // int(np.prod(rest)))
    for start in range(0, first, step):
        yield slice(start, min(start + step, first)), *(slice(0, n) for n in rest)


def _is_ours(path: Path) -> bool:
    """Returns whether parsim wrote this file, and so may replace it."""
    with path.open("rb") as file:
        ends = file.read(_MARK_WITHIN)
        file.seek(max(0, path.stat().st_size - _MARK_WITHIN))
        return _MARK.encode() in ends + file.read()


def _write_tiff(run: SavedRun, formulas: Sequence[str], chosen: Sequence[int], path: Path) -> None:
    import rasterio

    domain, own = run.case.domain, run.case.domain.place or place.Place()
    (west, _), (_, north) = (georeference.edges(domain, axis) for axis in (0, 1))
    dx, dy = domain.spacing
    transform = rasterio.Affine.scale(own.scale) @ rasterio.Affine(dx, 0, west, 0, -dy, north)
    bands = list(itertools.product(formulas, chosen))
    layout = {"tiled": True, "interleave": "band", "compress": "deflate", "bigtiff": "if_safer"}
    placed = {"crs": own.crs or None, "transform": transform, "dtype": "float64", "nodata": np.nan}
    with (
        rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES, GDAL_PAM_ENABLED=False),
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.open(path, "w", "GTiff", *domain.shape, len(bands), **placed, **layout) as file,
    ):
        file.update_tags(TIFFTAG_SOFTWARE=_MARK, title=run.case.title)
        for band, (formula, snapshot) in enumerate(bands, 1):
            file.set_band_description(band, f"{formula} at {run.label(snapshot)}")
            file.update_tags(band, field=formula, time=repr(float(run.times[snapshot])))
            for across, up in _columns(run):
                values = run.field(formula, snapshot, (across, up)).T[::-1]
                file.write(values, band, window=((0, up.stop), (across.start, across.stop)))


def _variable_name(formula: str, taken: Sequence[str]) -> str:
    """Turns a formula into a name that netCDF accepts and that is not yet taken."""
    words = {">": " above ", "<": " below ", "/": " per ", "sd of ": "sd ", "share with ": "share "}
    for sign, word in words.items():
        formula = formula.replace(sign, word)
    name = re.sub(r"\W+", "_", formula).strip("_") or "field"
    while name in taken:
        name += "_"
    return name


def _write_netcdf(
    run: SavedRun, formulas: Sequence[str], chosen: Sequence[int], path: Path
) -> None:
    import netCDF4

    case, domain, chosen = run.case, run.case.domain, sorted(set(chosen))
    own, times = domain.place or place.Place(), run.times[chosen]
    time, mapping = case.free_name("time"), case.free_name("crs")
    units = own.crs and place.Place.of(own.crs, "").units
    with netCDF4.Dataset(path, "w") as file:

        def coordinate(name: str, values: np.ndarray, attributes: dict[str, str]) -> None:
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
            file[name].setncatts(attributes)

        file.setncatts({"source": _MARK, "Conventions": "CF-1.8", "title": case.title})
        counted = {"axis": "T"}
        if (calendar := case.time.calendar) and (last := calendar.date(times[-1])):
            dates = (calendar.date(each) or last for each in times)
            times = np.array([(each - calendar.origin).total_seconds() / 86400 for each in dates])
            counted |= {"units": f"days since {calendar.origin}", "calendar": "proleptic_gregorian"}
        coordinate(time, times, counted)
        for axis, name in enumerate(case.axis_names):
            points = domain.coordinates(axis) * (own.scale if axis < 2 else 1.0)
            coordinate(name, points, georeference.axis_attributes(axis, units))
        if own.crs:
            file.createVariable(mapping, "i4").setncatts(place.cf_attributes(own.crs))
        axes, pieces = (time, *case.axis_names[::-1]), list(_columns(run))
        chunks = (1, *(min(part.stop, _TILE) for part in pieces[0][::-1]))
        for formula in formulas:
            name = _variable_name(formula, list(file.variables))
            field = file.createVariable(
                name, "f8", axes, "zlib", fill_value=np.nan, chunksizes=chunks
            )
            field.setncatts({"long_name": formula} | ({"grid_mapping": mapping} if own.crs else {}))
            for (row, snapshot), piece in itertools.product(enumerate(chosen), pieces):
                field[(row, *piece[::-1])] = run.field(formula, snapshot, piece).T


def check_target(path: Path) -> None:
    if path.suffix.lower() not in (".tif", ".tiff", ".nc"):
        raise InputError(f"{path}: give a name that ends in .tif or .nc.")
    with files.writing(path):
        if path.exists() and not _is_ours(path):
            raise InputError(f"{path}: parsim did not write this file. Choose another name.")


def export(run: SavedRun, formulas: Sequence[str], chosen: Sequence[int], path: Path) -> None:
    """Writes each formula at each of the `chosen` snapshots, in the format of the path's suffix."""
    is_tiff = path.suffix.lower() != ".nc"
    if is_tiff and run.case.domain.ndim != 2:
        raise InputError(f"{path}: a GeoTIFF is 2D, and this run is not. Write a .nc file.")
    if len(domains := {run.case_at(snapshot).domain.bounds for snapshot in chosen}) > 1:
        raise InputError(f"{path}: these states have different domains. Choose one with --times.")
    if domains != {run.case.domain.bounds}:
        run = copy.copy(run)
        run.case = run.case_at(chosen[0])
    with files.replacing(path) as draft:
        path.parent.mkdir(parents=True, exist_ok=True)
        (_write_tiff if is_tiff else _write_netcdf)(run, formulas, chosen, draft.absolute())
    # What GIS tools keep beside a raster would describe the old one.
    for ending in (".aux.xml", ".ovr"):
        path.with_name(path.name + ending).unlink(missing_ok=True)
