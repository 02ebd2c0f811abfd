"""This observer writes snapshots and totals into a run's folder."""

import math
import time
from contextlib import suppress

import numpy as np

from parsim.errors import InputError
from parsim.parallel.collective import on_root
from parsim.simulation.observer import OutputObserver
from parsim.stepping.trajectory import Trajectory
from parsim.storage import snapshots, totals, xdmf
from parsim.storage.folder import RunFolder

# The index for ParaView is rewritten whole, so it waits this many times as long as that last took.
_INDEX_WAIT = 50


class FolderOutput(OutputObserver):
    """Writes the output. `snapshots` counts those written, and a resumed run sets it first."""

    def __init__(self, trajectory: Trajectory, folder: RunFolder) -> None:
        super().__init__(trajectory)
        self._folder, self._comm = folder, self._block.comm
        self._times_by_file: dict[str, float] = {}
        self._index_due = 0.0
        self.snapshots = 0
        self.longest_write = 0.0

    def begin(self) -> None:
        """Removes any output that is later than the state, and writes the start of a new run."""
        folder, fresh = self._folder, self.snapshots == 0

        def rewind() -> bool:
            folder.rewind(self.snapshots)
            totals.rewind(folder.totals, self._case, -math.inf if fresh else self._integrator.t)
            for path in folder.snapshots():
                with suppress(InputError):  # A damaged snapshot must not hold up the run.
                    self._times_by_file[path.name] = snapshots.time_of(path)
            return folder.mesh.exists()

        with self._block.timer("output"):
            if not on_root(self._comm, rewind):
                with self._integrator.spare_state() as spare:
                    xdmf.write_mesh(folder.mesh, self._block, spare)
        if fresh:
            self._keep(snapshot=True)

    def _keep(self, snapshot: bool) -> None:
        integrator, landscape = self._integrator, self._integrator.system.landscape
        with self._block.timer("output"):
            ranges = landscape.ranges_inside(integrator.u)
            row = [integrator.t, *landscape.integrals(integrator.u), *np.ravel(ranges)]
            row += self._tracked_numbers()
            on_root(self._comm, lambda: totals.append(self._folder.totals, row))
            if not snapshot:
                return
            began, path = time.monotonic(), self._folder.snapshot(self.snapshots)
            snapshots.write(path, landscape, self._trajectory.fields(), integrator.t)
            self.snapshots += 1
            self._times_by_file[path.name] = integrator.t
            on_root(self._comm, lambda: self._write_index(only_if_due=True))
        self.longest_write = max(self.longest_write, time.monotonic() - began)

    def _write_index(self, only_if_due: bool = False) -> None:
        """Rewrites run.xdmf, which lists the snapshots for ParaView."""
        began = time.monotonic()
        if began >= self._index_due or not only_if_due:
            xdmf.write_index(self._folder, self._case, self._times_by_file)
            self._index_due = began + _INDEX_WAIT * (time.monotonic() - began)

    def update_index(self) -> None:
        on_root(self._comm, self._write_index)
