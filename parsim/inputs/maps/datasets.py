"""HDF5, netCDF and parsim snapshots."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.errors import suggestion
from parsim.inputs import place
from parsim.inputs.columns import TableError
from parsim.inputs.files import open_hdf5
from parsim.inputs.maps import conventions
from parsim.inputs.maps.conventions import TIME_AXIS
from parsim.inputs.maps.raster import Raster, Slices
from parsim.inputs.maps.request import MapFile


class Variable(NamedTuple):
    data: Any
    dimensions: tuple[str, ...]  # the names of their coordinates, where they have some
    attributes: Mapping[str, Any]


class Dimension(NamedTuple):
    name: str
    points: Array | None
    attributes: Mapping[str, Any]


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
    return Dimension(name.rpartition("/")[2], points(np.asarray(scale.data[:])), scale.attributes)


def _selected(dimensions: list[Dimension], shape: tuple[int, ...], spec: MapFile) -> dict[int, int]:
    """By axis, the index of the coordinate that is asked for. Without any, that is the index."""
    names, found = [each.name for each in dimensions], {}
    for name, value in spec.select.items():
        if name not in names:
            raise TableError(f"it has no dimension '{name}'. {suggestion(name, names, 'It has')}")
        given = dimensions[axis := names.index(name)].points
        points = np.arange(float(shape[axis])) if given is None else given
        if not (matches := np.isclose(points, value, 1e-6, 0)).any():
            listed = ", ".join(f"{each:g}" for each in points[:12]) + ", …" * (points.size > 12)
            raise TableError(f"its {name} is never {value:g}. Select one of {listed}.")
        found[axis] = int(matches.argmax())
    return found


def _span(dimension: Dimension) -> tuple[tuple[float, float] | None, bool]:
    """From edge to edge, if it has coordinates; and whether they fall."""
    if (points := dimension.points) is None or points.size < 2:
        return None, False
    if conventions.is_longitude(dimension.name, dimension.attributes):
        points = np.unwrap(points, period=360)
    steps = np.diff(points)
    if np.ptp(steps) > 0.05 * abs(steps.mean()):
        raise TableError(
            f"its axis '{dimension.name}' is unevenly spaced. Regrid it to even steps."
        )
    half = abs(float(steps.mean())) / 2
    return (float(points.min()) - half, float(points.max()) + half), bool(steps[0] < 0)


def _raster(
    variables: Mapping[str, Variable], chosen: Variable, spec: MapFile, ndim: int, is_netcdf: bool
) -> Raster:
    """Dimensions that are known set the axes; otherwise the array is indexed [x, y, z]."""
    data, attributes = chosen.data, chosen.attributes
    dimensions = [_dimension(variables, name) for name in chosen.dimensions]
    fixed = _selected(dimensions, data.shape, spec)
    free = [axis for axis in range(data.ndim) if axis not in fixed]
    known = {
        conventions.axis_of(dimensions[a].name, dimensions[a].attributes): a for a in free[::-1]
    }
    order, slices = [known[axis] for axis in range(ndim) if axis in known], None
    if TIME_AXIS in known and len(free) > min(ndim, 2) and data.shape[axis := known[TIME_AXIS]] > 1:
        _, points, own = dimensions[axis]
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
    spans, flipped = zip(*(_span(dimensions[axis]) for axis in order), strict=True)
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
    )
    if None in spans:
        return raster
    first, crs = dimensions[order[0]], _mapped_system(variables, chosen)
    if not crs and len(order) > 1 and conventions.is_longitude(first.name, first.attributes):
        crs = place.DEGREES
    scales = [conventions.scale_to(crs, first.attributes)] * 2 + [1.0]
    extent = tuple((low * s, high * s) for (low, high), s in zip(spans, scales, strict=False))
    return replace(raster, extent=extent, crs=crs)
