"""This module presents a run as an xarray Dataset that reads only what is asked for."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from parsim.array_types import Array
from parsim.inputs import place
from parsim.model.case import Case
from parsim.storage import georeference
from parsim.storage.reading import SavedRun


class _LazyField(BackendArray):
    """One field over all snapshots, indexed [time, x, y, z], and read from the files on demand."""

    def __init__(self, run: SavedRun, name: str, masked: bool = False) -> None:
        self._run, self._name, self._masked = run, name, masked
        self.shape = (len(run.files), *run.case.domain.shape)
        self.dtype = np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._read
        )

    def _at(self, snapshot: int, window: Any) -> Array:
        values = np.asarray(self._run.read(self._name, snapshot, window))
        return np.where(self._run.inside(window), values, np.nan) if self._masked else values

    def _read(self, key: tuple[Any, ...]) -> Any:
        when, window = key[0], key[1:]
        if not isinstance(when, slice):
            return self._at(when, window)
        result = np.empty(np.broadcast_to(0, self.shape)[key].shape)
        for row, snapshot in enumerate(range(*when.indices(self.shape[0]))):
            result[row] = self._at(snapshot, window)
        return result


def wants_mask(masked: bool | None) -> bool:
    """Returns whether fields are to be NaN outside the habitat, and warns if that was not said."""
    if masked is None:
        warnings.warn(
            "fields are 0 outside the habitat, which biases means. Pass masked=True for NaN there, "
            "or masked=False to keep the zeros.",
            stacklevel=3,
        )
    return bool(masked)


def open(folder: str | os.PathLike[str], *, masked: bool | None = None) -> xarray.Dataset:
    """Opens the snapshots of a run as a dataset. Fields are read only as they are used.

    It needs no MPI, and works while the run is still going on.

    Args:
        folder: The folder that `run` wrote, or the outcome that it returned.
        masked: Whether fields are NaN outside a habitat, and not 0. Zeros would bias a mean, so a
            run with a habitat warns if this is left unset.

    Returns:
        An `xarray.Dataset`. Each species and each entry of output.arrival is a variable indexed
            [time, x, y, z], and a `habitat` is indexed [x, y, z]. Each entry of output.track is
            indexed by time, or by totals_time if the case sets output.totals_every. A case with
            time.origin also has the coordinate `date`.

    Raises:
        InputError: The folder holds no run, or no snapshot yet.

    Example:
        >>> outcome = parsim.run("examples/fisher-front", "out", {"time.end": 5}, quiet=True)
        >>> data = parsim.open(outcome)
        >>> data.u.sel(time=5).dims
        ('x',)
    """
    run = SavedRun(os.path.abspath(folder))
    case = run.case
    masked = case.domain.habitat is not None and wants_mask(masked)
    fields = [indexing.LazilyIndexedArray(_LazyField(run, name, masked)) for name in case.fields]
    habitat = None
    if case.domain.habitat is not None:
        series = indexing.LazilyIndexedArray(_LazyField(run, case.free_name("habitat")))
        habitat = xarray.Variable((case.free_name("time"), *case.axis_names), series)[0]
    names = case.output.tracked
    columns = [run.totals_times, *map(run.totals.__getitem__, names)] if names else []
    return labelled(case, run.times, fields, habitat, np.transpose(columns))


def labelled(
    case: Case, times: Array, fields: Sequence[Any], habitat: Any, tracked: Array
) -> xarray.Dataset:
    """Builds the dataset of a run.

    Each of `fields` is indexed [time, x, y, z], and `habitat` is [x, y, z] or None. `tracked` has a
    row for each row of the totals, with its time and then the values of [output.track].
    """
    time, axes = case.free_name("time"), case.axis_names
    named = zip(case.fields, fields, strict=True)
    variables = {name: xarray.Variable((time, *axes), field) for name, field in named}
    if habitat is not None:
        is_labelled = isinstance(habitat, xarray.Variable)
        variables[case.free_name("habitat")] = habitat if is_labelled else (axes, habitat)
    coordinates = {name: case.domain.coordinates(axis) for axis, name in enumerate(axes)}
    data = xarray.Dataset(variables, {time: times, **coordinates}, {"title": case.title})
    if case.time.calendar:
        dates = np.array([case.time.date(t) for t in times], "datetime64[s]")
        data.coords[case.free_name("date")] = time, dates
    if (own := case.domain.place) and own.crs:
        data.coords[case.free_name("crs")] = (), 0, place.cf_attributes(own.model_crs)
        for axis, name in enumerate(axes):
            data[name].attrs |= georeference.axis_attributes(axis, own.units)
        for name in variables:
            data[name].attrs["grid_mapping"] = case.free_name("crs")
    if case.output.tracked:
        _add_tracked(data, case, times, tracked)
    return data if case.domain.has_space else data.squeeze(axes, drop=True)


def _add_tracked(data: xarray.Dataset, case: Case, times: Array, rows: Array) -> None:
    """Adds the tracked numbers, on the snapshots' time axis unless they have rows in between."""
    rows = rows.reshape(-1, 1 + len(case.output.tracked))
    axis = case.free_name("time")
    if case.output.totals_every:
        axis = case.free_name("totals_time")
        data.coords[axis] = rows[:, 0]
    else:  # While a run goes on, it may have written a row whose snapshot is still to come.
        by_time = {row[0]: row for row in rows}
        rows = np.array([by_time.get(t, np.full(rows.shape[1], np.nan)) for t in times])
    for name, column in zip(case.output.tracked, rows.T[1:], strict=True):
        while name in data.variables:  # An axis or an arrival may have the same name.
            name += "_"
        data[name] = axis, column
