"""The folder of `steady` or `invasion`: a run's, whose snapshots are numbered states."""

import json
from contextlib import ExitStack
from typing import Any

import numpy as np

from parsim.array_types import Array
from parsim.fields.landscape import Landscape
from parsim.inputs.files import open_hdf5
from parsim.model.case import Case
from parsim.parallel.collective import Comm, failing_together, on_root
from parsim.storage import files, hdf5, snapshots, totals
from parsim.storage.folder import RunFolder


class Results:
    """Writes to the folder, and holds its lock. `earlier` is any report that was there before."""

    def __init__(self, folder: RunFolder, comm: Comm, cleanup: ExitStack) -> None:
        self.folder, self._comm, self._cleanup = folder, comm, cleanup
        self.earlier: dict[str, Any] = on_root(comm, folder.read_report)
        self.count = 0

    def check_free(self, overwrite: bool) -> None:
        on_root(self._comm, lambda: self.folder.check_free(overwrite))

    def _lock(self) -> None:
        on_root(self._comm, lambda: self._cleanup.enter_context(self.folder.locked()))

    def create(self, case: Case, overwrite: bool) -> None:
        self._lock()
        on_root(self._comm, lambda: self.folder.create(case, overwrite))
        self._rewind(case, 0)

    def reopen(self, case: Case, count: int) -> None:
        """Goes on after the first `count` snapshots, and removes any later ones."""
        self._lock()
        self._rewind(case, count)

    def _rewind(self, case: Case, count: int) -> None:
        self.count = count
        on_root(self._comm, lambda: self.folder.rewind(count))
        on_root(self._comm, lambda: totals.rewind(self.folder.totals, case, count - 1))

    def add(self, landscape: Landscape, u: Array, further: dict[str, Array], **labels: Any) -> int:
        """Writes a snapshot, whose time is its number, and returns that."""
        number, fields = self.count, dict(zip(landscape.case.names, u, strict=True)) | further
        labels["fields"] = " ".join(fields)
        snapshots.write(self.folder.snapshot(number), landscape, fields, float(number), labels)
        row = [number, *landscape.integrals(u), *np.ravel(landscape.ranges_inside(u))]
        on_root(self._comm, lambda: totals.append(self.folder.totals, row))
        self.count += 1
        return number

    def read(self, landscape: Landscape, number: int) -> Array:
        u = np.empty((len(landscape.case.species), landscape.block.size))
        with failing_together(self._comm):
            snapshots.time_of(path := self.folder.snapshot(number))
            with open_hdf5(path) as file:
                for name, field in zip(landscape.case.names, u, strict=True):
                    hdf5.read_into(file[name], field, landscape.block.region)
        return u

    def save(self, report: dict[str, Any]) -> None:
        on_root(self._comm, lambda: files.write_text(self.folder.report, json.dumps(report) + "\n"))
