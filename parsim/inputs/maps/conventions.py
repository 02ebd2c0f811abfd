"""What the CF conventions say of a variable: its values, its axes, its place and its dates."""

import calendar
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from parsim.array_types import Array
from parsim.inputs import place
from parsim.inputs.maps.raster import Raster, Slices, plain
from parsim.inputs.tables.cells import TableError

Attributes = Mapping[str, Any]
TIME_AXIS = 3
_EAST, _NORTH = (
    " ".join(
        f"{unit}{way}"
        for unit in ("degree", "degrees")
        for way in (f"_{side}", f"_{side[0]}", side[0])
    )
    for side in ("east", "north")
)
_LONGITUDES = f"lon long lng longitude decimallongitude degrees_longitude {_EAST}"
_LATITUDES = f"lat latitude decimallatitude degrees_latitude {_NORTH}"
# By x, y, z and time: names of a dimension, then its standard names and units.
_AXES = (
    f"x easting rlon projection_x_coordinate grid_longitude {_LONGITUDES}",
    f"y northing rlat projection_y_coordinate grid_latitude {_LATITUDES}",
    "z depth height level",
    "t time month day year date",
)
_DIRECTIONS = (r"easting|_east\b|\bx.coordinate", r"northing|_north\b|\by.coordinate")
AXIS_NAMES = " ".join(_AXES).split()
# Lengths in metres, by the beginnings of their names.
_LENGTHS = {"km": 1e3, "kilomet": 1e3, "mi": 1609.344, "m": 1.0, "f": 0.3048, "cm": 0.01}
_DEFAULT_FILLS = {"f": 9.969209968386869e36, "i2": -32767, "i4": -2147483647}


def axis_of(name: str, attributes: Attributes) -> int | None:
    """Returns 0, 1 or 2 for a dimension that is x, y or z, `TIME_AXIS` for time, or else None."""
    if " since " in str(attributes.get("units")):
        return TIME_AXIS
    for clue in (name, *(attributes.get(key, "") for key in ("axis", "standard_name", "units"))):
        for axis, names in enumerate(_AXES):
            if _spelling(clue) in names.split():
                return axis
    # National grids name their axes freely, as in N and E, and say which is which in words.
    said = " ".join(str(attributes.get(key, "")) for key in ("long_name", "units")).lower()
    found = [k for k, words in enumerate(_DIRECTIONS) if re.search(words, said)]
    if not found and "units" in attributes and name in ("E", "N"):
        found = ["EN".index(name)]
    return found[0] if len(found) == 1 else None


def _spelling(clue: object) -> str:
    return "_".join(str(clue).lower().split())


def _is_called(name: str, attributes: Attributes, words: str) -> bool:
    clues = (name, attributes.get("standard_name"), attributes.get("units"))
    return any(_spelling(clue) in words.split() for clue in clues)


def is_longitude(name: str, attributes: Attributes) -> bool:
    return _is_called(name, attributes, f"nav_lon xlong xlong_m xlong_u xlong_v {_LONGITUDES}")


def is_latitude(name: str, attributes: Attributes) -> bool:
    return _is_called(name, attributes, f"nav_lat xlat xlat_m xlat_u xlat_v {_LATITUDES}")


def default_fill(dtype: np.dtype, attributes: Attributes, is_netcdf: bool) -> tuple[float, ...]:
    """Returns what netCDF leaves where nothing was written."""
    if dtype.kind == "f":
        return (_DEFAULT_FILLS["f"],)
    known = _DEFAULT_FILLS.get(dtype.str[1:])
    return (known,) if known and is_netcdf and "_FillValue" not in attributes else ()


def decoder(attributes: Attributes) -> Callable[[np.ndarray], Array]:
    """Returns the function from stored numbers to values. xarray does all but the valid range."""
    coding = {
        k: attributes[k] for k in ("_FillValue", "missing_value", "_Unsigned") if k in attributes
    }
    packing = {
        k: np.float64(attributes[k]) for k in ("scale_factor", "add_offset") if k in attributes
    }
    low, high = attributes.get("valid_range", map(attributes.get, ("valid_min", "valid_max")))
    if not (coding or packing) and low is None and high is None:
        return plain

    def by_xarray(stored: Any, own: dict[str, Any]) -> Array:
        import xarray

        stored = np.asarray(stored)
        native = stored.astype(stored.dtype.newbyteorder("=")).ravel()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about several marks of no data, which all apply
            found = xarray.decode_cf(xarray.Dataset({"v": ("n", native, own)}), decode_times=False)
            return found.v.values.astype(float).reshape(stored.shape)

    def decode(stored: np.ndarray) -> Array:
        values, unsigned = (
            by_xarray(stored, coding | packing),
            {"_Unsigned": coding.get("_Unsigned")},
        )
        for bound, beyond in ((low, np.less), (high, np.greater)):
            if bound is None:
                continue
            # A bound has the stored type, or else that of the unpacked values.
            if np.asarray(bound).dtype.kind == "f" and stored.dtype.kind != "f":
                values[beyond(values, bound)] = np.nan
            else:
                values[beyond(by_xarray(stored, unsigned), by_xarray(bound, unsigned))] = np.nan
        return values

    return decode


def coordinate_system(mapping: Attributes) -> str:
    """Returns the system that a grid mapping's attributes describe, or "" if they describe none."""
    import pyproj

    try:
        return str(pyproj.CRS.from_cf(dict(mapping)).to_wkt())
    except (pyproj.exceptions.CRSError, KeyError):
        return ""


def _scale_to(crs: str, units: str) -> float:
    """Returns the factor from a coordinate's units, such as "km" or "100 m", to its system's."""
    found = re.fullmatch(r"([\d.]+(?:e\+?\d+)?)?[ *]*([a-z]+)", units.lower())
    if not crs or place.in_degrees(crs) or not found:
        return 1.0
    own = place.system(crs).axis_info[0].unit_conversion_factor
    metres = next((size for name, size in _LENGTHS.items() if found[2].startswith(name)), own)
    factor = float(found[1] or 1) * metres / own
    # "Feet" on a grid in survey feet means those.
    return 1.0 if abs(factor - 1) < 1e-5 else float(factor)


def in_system(raster: Raster, crs: str) -> Raster:
    """Returns a raster whose x and y have `units` of their own, with its extent in a system's."""
    if not (crs and raster.units and raster.extent):
        return raster
    scale = _scale_to(crs, raster.units)
    plane = ((low * scale, high * scale) for low, high in raster.extent[:2])
    return replace(raster, extent=(*plane, *raster.extent[2:]), units="")


def dates_of(slices: Slices) -> list[datetime]:
    """Returns the dates of a time axis. The months of a 360-day year are stretched to real ones."""
    import cftime

    # Some archives call the calendars "360" and "365".
    kind = re.sub(r"^(36[056])(_days)?$", r"\1_day", slices.calendar.strip().lower())
    units = re.sub(r"(since \d{1,4}-\d\d?)$", r"\1-01", slices.units.strip())
    try:
        found = cftime.num2date(slices.values, units, kind)
        if kind != "360_day":
            return [datetime(*each.timetuple()[:6]) for each in found]
        shares = [
            ((d.day - 1 + d.hour / 24) / 30, calendar.monthrange(d.year, d.month)) for d in found
        ]
        return [
            datetime(each.year, each.month, 1) + timedelta(share * days)
            for each, (share, (_, days)) in zip(found, shares, strict=True)
        ]
    except ValueError as error:
        raise TableError(f"its times are not dates ({error}). Give them as `times`.") from None
