"""Reads an entry of [maps]. A file is opened here only to learn the times of its slices."""

from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from types import MappingProxyType
from typing import Any, Protocol

import numpy as np

from parsim.casefile import schema
from parsim.expressions.piecewise import PiecewiseLinear
from parsim.expressions.scope import Scope
from parsim.inputs import dates, place
from parsim.inputs.maps import conventions, opening
from parsim.inputs.maps.layers import EACH_ONE
from parsim.inputs.maps.raster import GridHint, Raster, Slices
from parsim.inputs.tables.cells import TableError
from parsim.model.case import Map
from parsim.model.source import Key, Source


class KeyReader(Protocol):
    """Evaluates the keys of a map, which may be expressions in the case's parameters."""

    calendar: dates.Calendar | None
    scope: Scope

    def constant(self, key: Key, raw: Any = None) -> float: ...

    def date_or_constant(self, key: Key) -> datetime | float: ...

    def positive(self, key: Key, raw: Any = None) -> float: ...

    def time(self, key: Key, raw: Any = None) -> float: ...


def coordinate_system(raw: Source, key: Key) -> str:
    """Reads a coordinate system as well-known text (WKT). It is empty if the key is not set."""
    given = raw.get(key, "")
    text = f"EPSG:{given}" if type(given) is int else schema.text(raw, key)
    try:
        return place.as_wkt(text) if text else ""
    except ValueError:
        raise raw.error(key, 'this is no known system. Give a code such as "EPSG:3035".') from None


def listed(raw: Source, key: Key) -> list[object]:
    """Reads a key that holds one value or a list of them."""
    return given if isinstance(given := raw.get(key, []), list) else [given]


def read_map(raw: Source, names: KeyReader, name: str) -> Map:
    """Reads the keys of one map, with the times of its slices if it changes."""
    at = ("maps", name)
    nodata, fill, band = (
        None if raw.get((*at, key)) is None else names.constant((*at, key))
        for key in ("nodata", "fill", "band")
    )
    if band is not None and (band < 1 or band % 1):
        raise raw.error((*at, "band"), "bands count from 1. Give a whole number.")
    if not isinstance(select := raw.get((*at, "select"), {}), dict):
        raise raw.error((*at, "select"), "give a table, as in select = { depth = 0 }.")

    def optional(key: str, options: tuple[object, ...]) -> Any:
        return None if raw.get((*at, key)) is None else schema.choice(raw, (*at, key), options)

    spec = Map(
        name=name,
        paths=schema.existing_files(raw, at),
        variable=schema.text(raw, (*at, "variable")),
        band=None if band is None else int(band),
        select=MappingProxyType(
            {key: names.date_or_constant((*at, "select", key)) for key in select}
        ),
        attribute=EACH_ONE
        if raw.get((*at, "attribute")) == 1
        else schema.text(raw, (*at, "attribute")),
        header=optional("header", (True, False)),
        crs=coordinate_system(raw, (*at, "crs")),
        nodata=nodata,
        fill=fill,
        resample=schema.choice(raw, (*at, "resample"), ("auto", "linear", "nearest", "average")),
        orientation=schema.choice(raw, (*at, "orientation"), ("auto", "north-up", "xy")),
        extent=str(optional("extent", ("domain", "file")) or ""),
        sheet=schema.text(raw, (*at, "sheet")),
        rows=schema.text(raw, (*at, "rows")),
        times=tuple(names.time((*at, "times"), each) for each in listed(raw, (*at, "times"))),
    )
    return _with_clock(raw, names, replace(spec, times=_times(raw, names, spec)))


def _slices(raw: Source, spec: Map, ndim: int) -> Slices | None:
    """Returns the slices that a file holds along its time axis or in its bands, if it has any.

    Only netCDF tells its times by itself, so other files are opened only if the case gives `times`.
    """
    with opening.reporting(raw.error, spec), ExitStack() as open_files:
        if not spec.times and not opening.first_bytes(spec.path).startswith((opening.HDF5, b"CDF")):
            return None
        starting = [n for n, s in raw.table["species"].items() if s.get("initial") == spec.name]
        found = opening.open_map(spec, 0, GridHint(ndim), [spec.name, *starting], open_files)
        return found.slices if isinstance(found, Raster) else None


def _times(raw: Source, names: KeyReader, spec: Map) -> tuple[float, ...]:
    """Returns the time of each slice, from the case or else from the file."""
    slices = None if len(spec.paths) > 1 else _slices(raw, spec, names.scope.ndim)
    count = len(slices.values) if slices else len(spec.paths)
    if spec.times or not slices:
        if len(spec.times) != count * (count > 1):
            raise raw.error(
                ("maps", spec.name, "times"),
                f"the map has {count} slice(s), and {len(spec.times)} times. Give one time for "
                "each of two or more.",
            )
        return spec.times
    if " since " not in slices.units:
        return tuple(slices.values.tolist())
    with opening.reporting(raw.error, spec):
        if not names.calendar:
            raise TableError(f"its times are dates, and {dates.NEEDS_ORIGIN} Or give `times`.")
        return tuple(map(names.calendar.time, conventions.dates_of(slices)))


def _with_clock(raw: Source, names: KeyReader, spec: Map) -> Map:
    """Gives a changing map its clock, which rises from 0 to 1 between one slice and the next."""
    at, times = ("maps", spec.name), np.array(spec.times)
    if not spec.times:
        if idle := [key for key in ("period", "between") if raw.get((*at, key)) is not None]:
            raise raw.error((*at, idle[0]), "the map has one time. Remove this, or give `times`.")
        return spec
    stepped = schema.choice(raw, (*at, "between"), ("linear", "steps")) == "steps"
    period = None if raw.get((*at, "period")) is None else names.positive((*at, "period"))
    if not (np.diff(times) > 0).all():
        raise raw.error(at, "its times do not rise. Put the slices in order.")
    if period and np.ptp(times) > period * (1 + 1e-9):
        raise raw.error(
            (*at, "period"),
            f"the slices span {np.ptp(times):g}, which is longer. Give it in the units of t.",
        )
    knots = PiecewiseLinear.through(times, times, stepped, period).knots
    slopes = (not stepped) / np.diff(knots)
    return replace(spec, clock=PiecewiseLinear(knots, 0 * slopes, slopes, bool(period)))
