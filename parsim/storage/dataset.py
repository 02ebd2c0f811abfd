"""A run as an xarray Dataset that reads only what is asked for."""

import os
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from parsim.storage.reading import SavedRun


class _Series(BackendArray):
    def __init__(self, run: SavedRun, name: str) -> None:
        self._run, self._name = run, name
        self.shape = (len(run.files), *run.case.domain.shape)
        self.dtype = np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> Any:
        when, window = key[0], key[1:]
        if not isinstance(when, slice):
            return np.asarray(self._run.read(self._name, when, window))
        result = np.empty(np.broadcast_to(0, self.shape)[key].shape)
        for row, snapshot in enumerate(range(*when.indices(self.shape[0]))):
            result[row] = self._run.read(self._name, snapshot, window)
        return result


def open(folder: str | os.PathLike[str]) -> xarray.Dataset:
    """The snapshots of a run, with each species indexed [time, x, y, z]. Nothing is loaded yet."""
    run = SavedRun(os.path.abspath(folder))
    case = run.case
    time, axes = case.free_name("time"), case.axis_names
    fields = {
        name: xarray.Variable((time, *axes), indexing.LazilyIndexedArray(_Series(run, name)))
        for name in case.names
    }
    if case.domain.habitat is not None:
        name = case.free_name("habitat")
        fields[name] = xarray.Variable(
            (time, *axes), indexing.LazilyIndexedArray(_Series(run, name))
        )[0]
    coordinates = {name: case.domain.coordinates(axis) for axis, name in enumerate(axes)}
    return xarray.Dataset(fields, {time: run.times, **coordinates}, {"title": case.title})
