"""Where a domain lies on Earth. Coordinate systems are held as WKT, and pyproj loads on demand."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

METRES = {"m": 1.0, "km": 1000.0, "cm": 0.01, "ft": 0.3048, "mi": 1609.344}
DEGREES = "EPSG:4326"
_UNIT_NAMES = {"m": "metre", "km": "kilometre", "cm": "centimetre", "ft": "foot"}


@functools.lru_cache(64)
def _horizontal(text: str) -> Any:
    """Returns the horizontal part of a system, with any shift of datum that it carries."""
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(str(error)) from None
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    if crs.is_bound and crs.source_crs.is_compound:
        crs = crs.source_crs.sub_crs_list[0]
    return crs if crs.is_bound else crs.to_2d()


@functools.lru_cache(64)
def system(text: str) -> Any:
    """Returns a system without its shift of datum. Raises ValueError if it is not known."""
    crs = _horizontal(text)
    return crs.source_crs.to_2d() if crs.is_bound else crs


def as_wkt(text: str) -> str:
    """Returns a system as WKT, with its shift of datum."""
    return str(_horizontal(text).to_wkt())


def in_degrees(crs: str) -> bool:
    return bool(crs) and bool(system(crs).is_geographic)


def fits_degrees(extent: tuple[tuple[float, float], ...]) -> bool:
    """Whether x and y could be longitudes and latitudes. A cell's edge may overshoot a pole."""
    return len(extent) > 1 and max(map(abs, extent[0])) <= 365 and max(map(abs, extent[1])) <= 95


def alike(a: str, b: str) -> bool:
    """Whether a place has the same coordinates in both. A shift stated once holds for both."""
    if a == b:
        return True
    shifts = [crs.coordinate_operation.towgs84 for crs in map(_horizontal, (a, b)) if crs.is_bound]
    return shifts[:-1] == shifts[1:] and bool(system(a).equals(system(b), ignore_axis_order=True))


@functools.lru_cache(64)
def transformer(source: str, target: str) -> Any:
    """Returns the function that takes x and y from one system to the other. East comes first."""
    import pyproj

    ends = _horizontal(source), _horizontal(target)
    return pyproj.Transformer.from_crs(*ends, always_xy=True).transform


@functools.lru_cache(64)
def lacks_shift(source: str, target: str) -> bool:
    """Whether two systems have different ellipsoids, and no shift between their datums is known.

    Grids on a sphere, as those of weather models are, need none by convention.
    """
    import pyproj

    ends = _horizontal(source), _horizontal(target)
    first, second = shapes = [system(each).ellipsoid for each in (source, target)]
    if not all(each and each.semi_minor_metre < each.semi_major_metre for each in shapes):
        return False
    if abs(first.semi_major_metre - second.semi_major_metre) < 1:
        return False
    return "ballpark" in pyproj.Transformer.from_crs(*ends).description.lower()


def equal_area_at(crs: str, x: float, y: float) -> str:
    """Returns Lambert's azimuthal equal-area projection about a point in the system `crs`."""
    longitude, latitude = (round(angle, 2) for angle in transformer(crs, DEGREES)(x, y))
    centre = f"+lat_0={latitude} +lon_0={(longitude + 180) % 360 - 180:.2f}"
    return str(system(f"+proj=laea {centre} +datum=WGS84 +units=m +type=crs").to_wkt())


@dataclass(frozen=True)
class Place:
    """x and y are those of `crs`, divided by `scale`. If `crs` is empty, nothing says where."""

    crs: str = ""
    units: str = ""
    scale: float = 1.0

    @classmethod
    def of(cls, crs: str, units: str) -> "Place":
        """Returns the place in a system, measured in `units`, or else in the system's own."""
        own = system(crs).axis_info[0]
        if units:
            return cls(crs, units, METRES[units] / own.unit_conversion_factor)
        named = (name for name, size in METRES.items() if size == own.unit_conversion_factor)
        return cls(crs, next(named, own.unit_name))

    @functools.cached_property
    def model_crs(self) -> str:
        """The system whose coordinates are x and y themselves."""
        if self.scale == 1:
            return self.crs
        record, name = system(self.crs).to_json_dict(), _UNIT_NAMES.get(self.units, "Statute mile")
        record.pop("id", None)
        record["name"] += f" ({self.units})"
        for axis in record["coordinate_system"]["axis"]:
            size = METRES[self.units]
            axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": size}
        if (whole := _horizontal(self.crs)).is_bound:
            record = whole.to_json_dict() | {"source_crs": record}
        return str(type(whole).from_json_dict(record).to_wkt())

    def distortion(self, bounds: tuple[tuple[float, float], ...]) -> float:
        """Returns the largest relative error of a length, on a lattice over the domain."""
        crs, spans = system(self.model_crs), [np.linspace(*ends, 5) for ends in bounds[:2]]
        x, y = np.meshgrid(*spans)
        step, to_degrees = 1e-3 * np.ptp(spans[0]), transformer(self.model_crs, DEGREES)
        metres = step * crs.axis_info[0].unit_conversion_factor
        errors = [
            system(DEGREES).get_geod().inv(*to_degrees(x, y), *to_degrees(x + dx, y + dy))[2]
            for dx, dy in step * np.array([[1, 0], [0, 1], [0.6, 0.8], [-0.6, 0.8]])
        ]
        return float(np.nan_to_num(abs(metres / np.array(errors) - 1)).max())


def cf_attributes(crs: str) -> dict[str, Any]:
    """Returns the attributes of the CF grid mapping variable for a system."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about what CF cannot say, which the WKT still holds
        found = _horizontal(crs).to_cf()
    return {**found, "spatial_ref": found["crs_wkt"]}
