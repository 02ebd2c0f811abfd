"""These observers write no results. They report progress, and stop a run in time."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from parsim.simulation import stopping
from parsim.simulation.loop import BATCH_SECONDS
from parsim.simulation.observer import Observer, Pace
from parsim.simulation.progress import Reporter
from parsim.stepping.trajectory import Trajectory

# Before a deadline, there must be time for the next batch, which is taken to last at most this many
# times its aim, and for this many of the slowest writes so far.
_LONGEST_BATCHES, _WRITES_RESERVED = 10, 3


class ProgressDisplay(Observer):
    """Shows how far the run has come."""

    def __init__(self, trajectory: Trajectory, reporter: Reporter) -> None:
        super().__init__(trajectory)
        self._reporter = reporter

    def observe(self, pace: Pace) -> None:
        self._reporter.progress(self._integrator.t, self._case.time.end, self._integrator.steps)


class StopRequests(Observer):
    """Stops on any rank's signal, on a stop file, or in time to write before the deadline."""

    def __init__(
        self,
        trajectory: Trajectory,
        listener: stopping.Listener,
        stop_file: Path,
        deadline: float,
        longest_write: Callable[[], float],
    ) -> None:
        super().__init__(trajectory)
        self._listener, self._deadline, self._longest_write = listener, deadline, longest_write
        self._stop_file, self._next_look = stop_file, 0.0

    def _request(self) -> int:
        """Returns the number of a signal or a stop file that this rank has seen, or 0.

        Only one rank looks for files, and seldom, to spare a shared file system.
        """
        if self._listener.received or self._block.comm.rank or time.monotonic() < self._next_look:
            return self._listener.received
        self._next_look = time.monotonic() + BATCH_SECONDS
        return stopping.request_by_file(self._stop_file)

    def end(self) -> None:
        if self._block.comm.rank == 0:
            with suppress(OSError):
                self._stop_file.unlink()

    def observe(self, pace: Pace) -> str | None:
        stepping = (
            min(pace.step_seconds * pace.batch, _LONGEST_BATCHES * BATCH_SECONDS)
            + pace.step_seconds
        )
        late = (
            time.monotonic() + stepping + _WRITES_RESERVED * self._longest_write() > self._deadline
        )
        request, late = self._block.global_max(np.array([self._request(), late], float))
        if request:
            return stopping.cause(int(request))
        return "the wall time" if late else None
