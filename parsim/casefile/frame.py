"""Places a domain on Earth, from the keys domain.like, domain.crs and domain.units.

With `like`, a map also gives the domain's default extent and spacing.
"""

import math
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from parsim.casefile import map_keys, schema
from parsim.errors import suggestion
from parsim.inputs import place
from parsim.inputs.maps import conventions, opening
from parsim.inputs.maps.features import Features
from parsim.inputs.maps.raster import Extent, GridHint, Raster
from parsim.inputs.maps.request import MapFile
from parsim.inputs.place import Place
from parsim.inputs.tables.cells import TableError
from parsim.model.source import Source

LIKE, CRS, UNITS = (("domain", key) for key in ("like", "crs", "units"))
_UNITS_IN_WORDS = {"metres": "m", "meters": "m", "kilometres": "km", "kilometers": "km"}


class Frame(NamedTuple):
    """A domain's place on Earth, with the bounds and the spacing of the map that it is like.

    Both are in the domain's units, and are empty without such a map. A map that `is_warped` into
    another projection covers only a part of its bounds.
    """

    place: Place | None = None
    bounds: Extent = ()
    spacing: tuple[float, ...] = ()
    is_warped: bool = False


def like(raw: Source) -> str:
    """Returns the name of the map in domain.like. It is empty if the key is not set."""
    if (name := schema.text(raw, LIKE)) and name not in (maps := raw.get(("maps",), {})):
        hint = suggestion(name, maps, "The maps are") or "Declare it under [maps]."
        raise raw.error(LIKE, f"there is no map '{name}'. {hint}")
    return name


def _place(raw: Source, found: Raster | Features | None) -> Place:
    """Chooses the coordinate system and the units. A map in degrees gets an equal-area one."""
    units = schema.choice(raw, UNITS, ("", *place.METRES, *_UNITS_IN_WORDS))
    units, crs = _UNITS_IN_WORDS.get(units, units), map_keys.coordinate_system(raw, CRS)
    if crs and not place.system(crs).is_projected:
        raise raw.error(CRS, "this is not in lengths. Give a projection, or leave it to `like`.")
    if not crs and found and found.extent and place.in_degrees(found.crs):
        middle = (
            found.middle if isinstance(found, Features) else [sum(e) / 2 for e in found.extent[:2]]
        )
        crs, units = place.equal_area_at(found.crs, *middle), units or "km"
    if crs := crs or (found.crs if found else ""):
        return Place.of(crs, units)
    if units:
        raise raw.error(UNITS, "no coordinate system says what to convert. Give the map a `crs`.")
    return Place()


def _around(found: Raster | Features, own: Place) -> Frame:
    """Returns the frame that just holds a map.

    A warped raster gets square cells, with about the area that its central cell has.
    """
    assert found.extent
    is_moved = bool(found.crs and own.crs) and not place.alike(found.crs, own.crs)
    if not is_moved and not (isinstance(found, Raster) and found.turned):
        bounds = tuple((low / own.scale, high / own.scale) for low, high in found.extent[:2])
        counts = found.shape if isinstance(found, Raster) else ()
        spacing = ((high - low) / n for (low, high), n in zip(bounds, counts, strict=False))
        return Frame(own, bounds, tuple(spacing))
    move = (
        place.transformer(found.crs, own.model_crs)
        if is_moved
        else lambda *p: np.divide(p, own.scale)
    )
    if isinstance(found, Features):
        return Frame(own, found.moved(move).extent)
    x, y = move(*found.coordinates(*np.meshgrid(*[np.linspace(0, 1, 201)] * 2, indexing="ij")))
    if not np.isfinite([x, y]).all():
        raise TableError("part of it lies beyond the projection. Crop it, or set domain.crs.")
    area = abs(
        np.linalg.det([[each[101, 100], each[100, 101]] - each[100, 100] for each in (x, y)])
    )
    side = float(f"{200 * math.sqrt(area / math.prod(found.shape[:2])):.2g}")
    return Frame(own, tuple((each.min(), each.max()) for each in (x, y)), (side, side), True)


def read_frame(raw: Source, spec: MapFile | None, ndim: int) -> Frame:
    """Reads the frame. `spec` is the map that the domain is like, if there is one."""
    if spec is None and raw.get(CRS) is None:
        if raw.get(UNITS) is not None:
            raise raw.error(UNITS, "units belong to a map or a system. Set domain.like or crs.")
        return Frame()
    if ndim < 2:
        raise raw.error(CRS, "a place on Earth needs two axes. Add domain.y.")
    if spec is None:
        return Frame(_place(raw, None))
    with opening.reporting(raw.error, spec):
        memo = spec.memo(0, repr(raw.get(("domain",))))
    if "frame" not in memo:
        memo["frame"] = _frame_like(raw, spec, ndim)
    return memo["frame"]


def _frame_like(raw: Source, spec: MapFile, ndim: int) -> Frame:
    with ExitStack() as open_files:
        with opening.reporting(raw.error, spec):
            found = opening.open_map(spec, 0, GridHint(ndim), [spec.name], open_files)
            if isinstance(found, Features) or not found.extent or raw.get(CRS) is not None:
                found = found.on_earth()
            if not found.extent:
                raise TableError("it has no coordinates for domain.like. Set domain.x and y.")
        own = _place(raw, found)
        with opening.reporting(raw.error, spec):
            found = conventions.in_system(found, own.crs) if isinstance(found, Raster) else found
            frame = _around(found, own)
            needed = (
                ends
                for axis, ends in zip("xy", frame.bounds, strict=False)
                if raw.get(("domain", axis)) is None
            )
            if not all(0 < high - low < math.inf for low, high in needed):
                raise TableError("it gives no extent in this projection. Set domain.x and y.")
            return frame
