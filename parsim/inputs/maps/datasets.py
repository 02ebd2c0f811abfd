"""Reads a map from an HDF5 file, a netCDF file or a snapshot of parsim's own."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.errors import suggestion
from parsim.inputs import place
from parsim.inputs.files import open_hdf5
from parsim.inputs.maps import conventions
from parsim.inputs.maps.conventions import TIME_AXIS
from parsim.inputs.maps.mesh import Mesh
from parsim.inputs.maps.raster import Raster, Slices
from parsim.inputs.maps.request import MapFile
from parsim.inputs.tables.cells import TableError

# A point may be misplaced by this share of a cell without a warning. Gaussian latitudes are off by
# about a hundredth.
_HARMLESS_SHIFT = 0.1


class Variable(NamedTuple):
    data: Any
    dimensions: tuple[str, ...]  # the names of their coordinates, where they have some
    attributes: Mapping[str, Any]


class Dimension(NamedTuple):
    name: str
    points: Array | None
    attributes: Mapping[str, Any]
    bounds: tuple[float, float] | None = None  # the outer edges, if the file states them


def _plain(value: Any) -> Any:
    value = value.flat[0] if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def read_hdf5(
    path: Path, spec: MapFile, guesses: list[str], ndim: int, opened: ExitStack
) -> Raster:
    import h5py

    file, variables = opened.enter_context(open_hdf5(path)), {}

    def collect(name: str, item: Any) -> None:
        # netCDF stores a dimension that has no coordinates as a marked dummy scale.
        if isinstance(item, h5py.Dataset) and "not a netCDF" not in str(item.attrs.get("NAME")):
            scales = tuple(each[0].name[1:] if len(each) else "" for each in item.dims)
            attributes = {k: _plain(item.attrs[k]) for k in item.attrs if not k.endswith("_LIST")}
            variables[name] = Variable(
                item, (name,) if "CLASS" in attributes else scales, attributes
            )

    file.visititems(collect)
    chosen = _choose(variables, spec.variable, guesses)
    if "format_version" not in file.attrs or "bounds" not in file.attrs:
        return _raster(variables, chosen, spec, ndim, "_NCProperties" in file.attrs)
    mask = next((v.data for v in variables.values() if "is_habitat" in v.attributes), None)
    return Raster.indexed_xyz(
        chosen.data,
        extent=tuple((low, high) for low, high in file.attrs["bounds"].reshape(-1, 2).tolist()),
        crs=_mapped_system(variables, chosen),
        nodes=(bool(file.attrs["nodes"]),) * chosen.data.ndim,
        periodic=tuple(map(bool, file.attrs["periodic"])),
        habitat=None if mask is None or mask == chosen.data else mask,
    )


def read_classic(
    path: Path, spec: MapFile, guesses: list[str], ndim: int, opened: ExitStack
) -> Raster:
    import netCDF4

    file = opened.enter_context(netCDF4.Dataset(path))
    file.set_auto_maskandscale(False)
    variables = {
        name: Variable(each, each.dimensions, {k: _plain(v) for k, v in each.__dict__.items()})
        for name, each in file.variables.items()
    }
    chosen = _choose(variables, spec.variable, guesses)
    # The library reads zeros past the end of a file.
    if path.stat().st_size < sum(v.data.size * v.data.dtype.itemsize for v in variables.values()):
        raise TableError("it is cut short. Copy or export it again.")
    return _raster(variables, chosen, spec, ndim, True)


def _choose(variables: Mapping[str, Variable], wanted: str, guesses: list[str]) -> Variable:
    """Returns the variable that is `wanted`, or one of the `guesses`, or the only field."""
    fields = {name: v for name, v in variables.items() if v.dimensions not in ((), (name,))}
    if wanted:
        if wanted.strip("/") not in fields:
            hint = suggestion(wanted, fields, "It holds")
            raise TableError(f"it has no variable '{wanted}'. {hint}")
        return fields[wanted.strip("/")]
    mentions = (
        v.attributes.get(k, "") for v in variables.values() for k in ("bounds", "coordinates")
    )
    auxiliary = " ".join(map(str, mentions)).split()
    tests = conventions.is_longitude, conventions.is_latitude
    auxiliary += [
        n for n, v in fields.items() if len(fields) > 2 and any(t(n, v.attributes) for t in tests)
    ]
    sizes = {name: len(v.dimensions) for name, v in fields.items() if name not in auxiliary}
    widest = [name for name, size in sizes.items() if size == max(sizes.values())]
    for name in guesses + (widest if len(widest) == 1 else []):
        if name in fields:
            return fields[name]
    raise TableError(
        f"it holds {', '.join(widest) or 'no field'}. Choose one with "
        '{ file = "...", variable = "NAME" }.'
    )


def _mapped_system(variables: Mapping[str, Variable], chosen: Variable) -> str:
    name = str(chosen.attributes.get("grid_mapping", "")).partition(":")[0]
    return conventions.coordinate_system(variables[name].attributes) if name in variables else ""


def _dimension(variables: Mapping[str, Variable], name: str) -> Dimension:
    scale = variables.get(name)
    if scale is None or np.dtype(scale.data.dtype).kind not in "iuf":
        return Dimension(name.rpartition("/")[2], None, {})
    keys = ("scale_factor", "add_offset")
    points = conventions.decoder({k: v for k, v in scale.attributes.items() if k in keys})
    edges = variables.get(str(scale.attributes.get("bounds")))
    bounds = (float(np.min(edges.data[:])), float(np.max(edges.data[:]))) if edges else None
    values = points(np.asarray(scale.data[:]))
    return Dimension(name.rpartition("/")[2], values, scale.attributes, bounds)


def _index_of(dimension: Dimension, size: int, wanted: float | datetime) -> int:
    """Returns the index of a coordinate. If the dimension has no coordinates, that is the index."""
    name, own = dimension.name, dimension.attributes
    points = np.arange(float(size)) if dimension.points is None else dimension.points
    if isinstance(wanted, datetime):
        slices = Slices(0, points, str(own.get("units", "")), str(own.get("calendar", "standard")))
        dates = conventions.dates_of(slices) if " since " in slices.units else []
        # A day's mean is often stamped at noon.
        matches = [k for k, date in enumerate(dates) if date == wanted] or [
            k for k, date in enumerate(dates) if datetime(*date.timetuple()[:3]) == wanted
        ]
        if len(matches) == 1:
            return matches[0]
        options = list(map(str, dates)) or [f"{each:.12g}" for each in points]
    else:
        # A coordinate may be stored in single precision, but its neighbour must never be taken.
        slack = min(1e-6 * abs(wanted), 0.01 * np.diff(np.unique(points)).min(initial=np.inf))
        if abs(points - wanted).min() <= slack:
            return int(abs(points - wanted).argmin())
        options = [f"{each:.12g}" for each in points]
    listed = ", ".join(options[:12] + ["…"] if len(options) > 12 else options)
    shown = wanted if isinstance(wanted, datetime) else f"{wanted:.12g}"
    raise TableError(f"its {name} is never {shown}. Select one of {listed}.")


def _selected(dimensions: list[Dimension], shape: tuple[int, ...], spec: MapFile) -> dict[int, int]:
    """Returns, by axis, the index that `select` asks for."""
    names, found = [each.name for each in dimensions], {}
    for name, wanted in spec.select.items():
        if name not in names:
            raise TableError(f"it has no dimension '{name}'. {suggestion(name, names, 'It has')}")
        axis = names.index(name)
        found[axis] = _index_of(dimensions[axis], shape[axis], wanted)
    return found


def _span(dimension: Dimension) -> tuple[tuple[float, float] | None, bool]:
    """Returns the outer edges along a dimension, if it has coordinates, and whether they fall."""
    if (points := dimension.points) is None:
        return None, False
    if points.size < 2:
        return dimension.bounds, False
    if conventions.is_longitude(dimension.name, dimension.attributes):
        points = np.unwrap(points, period=360)
    steps = np.diff(points)
    if np.ptp(steps) > 0.05 * abs(steps.mean()):
        raise TableError(
            f"its axis '{dimension.name}' is unevenly spaced. Regrid it to even steps."
        )
    half = abs(float(steps.mean())) / 2
    return (float(points.min()) - half, float(points.max()) + half), bool(steps[0] < 0)


def _unevenness(dimension: Dimension) -> str:
    """Warns of an axis whose points move far when they are taken as evenly spaced."""
    if (points := dimension.points) is None or points.size < 3:
        return ""
    if conventions.is_longitude(dimension.name, dimension.attributes):
        points = np.unwrap(points, period=360)
    even, step = np.linspace(points[0], points[-1], points.size, retstep=True)
    if (shift := abs(points - even).max()) <= _HARMLESS_SHIFT * abs(step):
        return ""
    return (
        f"has uneven steps along '{dimension.name}'. They are taken as even, which moves its "
        f"values by up to {shift:.2g}. To avoid that, regrid it."
    )


def _spans(dimensions: list[Dimension], shape: list[int]) -> tuple[list[Any], tuple[bool, ...]]:
    """Returns each `_span`. A single row without bounds is taken to have square cells."""
    spans, flipped = map(list, zip(*map(_span, dimensions), strict=True))
    for axis, other in ((0, 1), (1, 0)) if len(spans) > 1 else ():
        points = dimensions[axis].points
        if spans[axis] is None and spans[other] and points is not None:
            half = np.ptp(spans[other]) / shape[other] / 2
            spans[axis] = float(points[0] - half), float(points[0] + half)
    return spans, tuple(flipped)


def _mesh_reader(
    variables: Mapping[str, Variable], chosen: Variable, order: list[int]
) -> Callable[[], Mesh] | None:
    """Returns the function that reads a variable's 2D longitudes and latitudes, if it has them."""
    names = [chosen.dimensions[axis] for axis in order]
    if len(order) != 2 or min(chosen.data.shape[a] for a in order) < 2 or names[0] == names[1]:
        return None
    listed = str(chosen.attributes.get("coordinates", "")).split()
    on_plane = [n for n, v in variables.items() if {*v.dimensions[-2:]} == {*names}]
    on_plane.sort(key=lambda name: name not in listed)
    found = [
        next(
            (variables[n] for n in on_plane if test(n.rpartition("/")[2], variables[n].attributes)),
            None,
        )
        for test in (conventions.is_longitude, conventions.is_latitude)
    ]

    def read() -> Mesh:
        angles = []
        for data, dimensions, attributes in filter(None, found):
            # Some models repeat their grid at every time.
            stored = np.asarray(data[(0,) * (data.ndim - 2) + (slice(None),) * 2])
            values = conventions.decoder(attributes)(stored)
            angles.append(values if dimensions[-2] == names[0] else values.T)
        if not (abs(angles[0]) <= 720).all() or not (abs(angles[1]) <= 90).all():
            raise TableError("some of its points have no longitude or latitude. Regrid it first.")
        return Mesh(*angles)

    return read if all(found) else None


def _raster(
    variables: Mapping[str, Variable], chosen: Variable, spec: MapFile, ndim: int, is_netcdf: bool
) -> Raster:
    """Returns a variable as a raster. Dimensions that are not known are taken as [x, y, z]."""
    data, attributes = chosen.data, chosen.attributes
    dimensions = [_dimension(variables, name) for name in chosen.dimensions]
    fixed = _selected(dimensions, data.shape, spec)
    free = [axis for axis in range(data.ndim) if axis not in fixed]
    known = {
        conventions.axis_of(dimensions[a].name, dimensions[a].attributes): a for a in free[::-1]
    }
    order, slices = [known[axis] for axis in range(ndim) if axis in known], None
    if TIME_AXIS in known and len(free) > min(ndim, 2) and data.shape[axis := known[TIME_AXIS]] > 1:
        _, points, own, _ = dimensions[axis]
        times = np.arange(data.shape[axis], dtype=float) if points is None else points
        slices = Slices(
            axis, times, str(own.get("units", "")), str(own.get("calendar", "standard"))
        )
        free.remove(axis)
    others = [axis for axis in free if axis not in order and data.shape[axis] > 1]
    if others and len(order) == ndim:
        name = dimensions[others[0]].name
        raise TableError(
            f'it also has the dimension {name}. Choose from it: {{ file = "...", select = '
            f"{{ {name} = ... }} }}."
        )
    order = free if 0 not in known or others else order
    # A dimension of length 1 says nothing, unless the domain needs it as an axis.
    for axis in [a for a in order if data.shape[a] == 1 and a not in (known.get(0), known.get(1))]:
        if len(order) > ndim or (len(order) == 3 and axis == known.get(2)):
            order.remove(axis)
    spans, flipped = _spans([dimensions[a] for a in order], [data.shape[a] for a in order])
    raster = Raster(
        data,
        tuple(order),
        flipped,
        fixed,
        slices,
        nodata=(
            *map(float, np.ravel(attributes.get("nodata", []))),
            *conventions.default_fill(np.dtype(data.dtype), attributes, is_netcdf),
        ),
        decode=conventions.decoder(attributes),
        is_packed=(attributes.get("scale_factor", 1), attributes.get("add_offset", 0)) != (1, 0),
        read_mesh=_mesh_reader(variables, chosen, order),
    )
    if None in spans:
        return raster
    first, crs = dimensions[order[0]], _mapped_system(variables, chosen)
    if not crs and len(order) > 1 and conventions.is_longitude(first.name, first.attributes):
        crs = place.DEGREES
    notes = tuple(filter(None, (_unevenness(dimensions[axis]) for axis in order)))
    if 0 not in known and len(order) > 1 and (crs or spec.crs) and spec.orientation == "auto":
        notes += (
            f"does not say which of its axes runs east, so '{first.name}' is taken to. If that is "
            "wrong, rename the two dimensions x and y.",
        )
    units = str(first.attributes.get("units", ""))
    return replace(raster, extent=tuple(spans), crs=crs, units=units, notes=notes)
