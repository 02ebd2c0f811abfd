"""This observer keeps snapshots and tracked numbers in the memory of the first rank."""

from typing import TYPE_CHECKING

import numpy as np

from parsim.array_types import Array
from parsim.regions import shape_of
from parsim.simulation.observer import OutputObserver
from parsim.stepping.trajectory import Trajectory
from parsim.storage import dataset

if TYPE_CHECKING:
    import xarray


class MemoryOutput(OutputObserver):
    """Collects a run's dataset. On the first rank, `_fields` is indexed [field, time, x, y, z]."""

    def __init__(self, trajectory: Trajectory, snapshots: int) -> None:
        super().__init__(trajectory)
        self._comm = self._block.comm
        self._times: list[float] = []
        self._track_rows: list[list[float]] = []
        self._regions = self._comm.gather(self._block.region)
        self._shape = self._case.domain.shape if self._comm.rank == 0 else ()
        self._fields = np.empty((len(self._case.fields), snapshots, *self._shape))

    def begin(self) -> None:
        self._keep(snapshot=True)

    def _keep(self, snapshot: bool) -> None:
        if self._case.output.tracked:
            self._track_rows.append([self._integrator.t, *self._tracked_numbers()])
        if snapshot:
            for field, series in zip(self._trajectory.fields().values(), self._fields, strict=True):
                self._gather(field, series[len(self._times)])
            self._times.append(self._integrator.t)

    def _gather(self, field: Array, whole: Array) -> None:
        """Collects a field a block at a time, so that the first rank needs room for only one
        more.
        """
        if self._comm.rank:
            self._comm.Send(field, 0)
            return
        for rank, region in enumerate(self._regions):
            part = np.empty(shape_of(region)) if rank else field.reshape(shape_of(region))
            if rank:
                self._comm.Recv(part, rank)
            whole[region] = part

    def dataset(self, masked: bool | None) -> "xarray.Dataset | None":
        """Returns the dataset on the first rank, and None on the others. All must call together."""
        habitat = None
        if (inside := self._integrator.system.landscape.inside) is not None:
            self._gather(inside, habitat := np.empty(self._shape))
        if self._comm.rank:
            return None
        fields = list(self._fields[:, : len(self._times)])  # An event may have ended the run.
        if habitat is not None and dataset.wants_mask(masked):
            self._fields[..., habitat == 0] = np.nan
        return dataset.labelled(
            self._case, np.array(self._times), fields, habitat, np.array(self._track_rows)
        )
