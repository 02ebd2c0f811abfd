"""This check applies the tests of `resolution.py` to the state of a run, over all its ranks."""

import math
import time
from collections.abc import Sequence

import numpy as np

from parsim.diagnostics import resolution
from parsim.diagnostics.run_check import RunCheck
from parsim.parallel.halo import Padding
from parsim.regions import slabs

# The reactions are linearised in about this many cells, and in at least a few on each rank.
_SAMPLED_CELLS, _FEWEST_ON_A_RANK = 256, 4
# Cells outside the habitat are dropped from the sample, so it starts this many times as large.
_OVERSAMPLING = 4
# A warning is kept for the end, where it is read. A run that lasts this long also gives it early.
_LONG_RUN_SECONDS = 10.0


class ResolutionCheck(RunCheck):
    """Predicts from the start a front that is too thin, and looks for one in the last state."""

    def begin(self) -> list[str]:
        self._predicted = self._invasions()
        self._early = time.monotonic() + _LONG_RUN_SECONDS
        return []

    def observe(self) -> list[str]:
        if time.monotonic() <= self._early:
            return []
        self._early = math.inf
        return self._predicted

    def end(self) -> list[str]:
        if not self._integrator.t:
            return []
        return self._predicted or self._steep_fields() or self._invasions()

    def _sample(self) -> resolution.Cells:
        """Returns the values of all symbols in a sample of live cells from all ranks."""
        block, live = self._block, self._landscape.live
        most = max(_FEWEST_ON_A_RANK, _SAMPLED_CELLS // block.comm.size)
        # The stride is odd, so that it does not pick the same column of every row.
        cells = np.arange(0, block.size, (block.size // (_OVERSAMPLING * most)) | 1)
        own = self._values_at(cells if live is None else cells[live[cells] > 0], most)
        every = (
            block.comm.allgather(list(own.values())) if block.comm.size > 1 else [[*own.values()]]
        )
        parts = zip(own, zip(*every, strict=True), strict=True)
        return {key: np.concatenate(each) if np.ndim(each[0]) else each[0] for key, each in parts}

    def _invasions(self) -> list[str]:
        ranges = self._integrator.ranges
        if not self._case.diffusing or all(r.low > resolution.RARE * r.peak for r in ranges):
            return []
        peaks = [r.peak for r in ranges]
        return resolution.invasion_warnings(self._case, self._sample(), peaks, self._has_edge)

    def _has_edge(self, species: Sequence[int], levels: Sequence[float]) -> bool:
        """Does what `resolution.EdgeTest` describes, also for faces between two ranks."""
        block, inside = self._block, self._landscape.inside
        if inside is None:
            return True
        padding = Padding(block, 1)
        labels = resolution.side_labels(self._integrator.u, species, levels, inside > 0)
        found = resolution.sides_meet(padding.filled(labels).reshape(padding.shape))
        return bool(block.global_max(np.array([float(found)]))[0])

    def _steepest_step(self, i: int) -> float:
        """Returns a species' largest difference across a face between live cells of one rank."""
        block, live = self._block, self._landscape.live
        field, steepest = self._integrator.u[i].reshape(block.shape), 0.0
        for rows, _ in slabs(block.region):
            rows = slice(max(rows.start - 1, 0), rows.stop)
            part = (
                field[rows]
                if live is None
                else np.where(live.reshape(block.shape)[rows], field[rows], np.nan)
            )
            for axis in range(part.ndim):
                steepest = np.fmax.reduce(abs(np.diff(part, axis=axis)), None, initial=steepest)
        return float(block.global_max(np.array([steepest]))[0])

    def _steep_fields(self) -> list[str]:
        case = self._case
        if not case.diffusing or resolution.jumps_by_place(case):
            return []
        ranges = self._landscape.ranges_inside(self._integrator.u)
        shares = {
            i: self._steepest_step(i) / ranges[i].spread
            for i in case.diffusing
            if ranges[i].spread > resolution.UNEVEN * ranges[i].peak
        }
        return resolution.steep_field_warnings(case, self._integrator.t, shares, self._sample)
