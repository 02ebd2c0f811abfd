"""This observer writes checkpoints, and brings a run back from one."""

import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from parsim.casefile.resolved import first_difference, identity
from parsim.errors import RunError
from parsim.parallel.collective import on_root
from parsim.schedule import Schedule, reached
from parsim.simulation.observer import Observer, Pace
from parsim.simulation.observers.folder_output import FolderOutput
from parsim.simulation.progress import Reporter
from parsim.stepping.trajectory import Trajectory
from parsim.storage import checkpoints, hdf5, totals
from parsim.storage.folder import RunFolder


class Checkpointer(Observer):
    """Writes a checkpoint when one is due by simulated time or by the clock, and at the end.

    It never shortens a step, so results do not depend on when checkpoints are taken. It must
    observe after `output`, whose snapshots it counts.
    """

    def __init__(
        self, trajectory: Trajectory, folder: RunFolder, output: FolderOutput, reporter: Reporter
    ) -> None:
        super().__init__(trajectory)
        self._folder, self._output, self._reporter = folder, output, reporter
        self._comm = self._block.comm
        self._schedule = Schedule(self._case.time.end, self._case.output.checkpoint_every)
        self._next_number = 0
        self._newest: Path | None = None
        self._newest_time: float | None = None
        self.longest_write = 0.0

    def _state(self, progress: checkpoints.Progress) -> hdf5.Parts:
        """Returns the arrays of a checkpoint by their names in the file, to write or to fill."""
        integrator, region = self._integrator, self._block.region
        named = zip(self._case.names, integrator.u, strict=True)
        fields = {f"fields/{name}": (u, region) for name, u in named}
        history = self._trajectory.history(progress.controller)
        return fields | {f"history/{key}": part for key, part in history.items()}

    def restore(self) -> list[str]:
        """Loads the newest good checkpoint, if there is one, and returns warnings about bad ones.

        It writes nothing.
        """
        comm, case = self._comm, self._case
        found = on_root(comm, self._folder.checkpoints)
        self._next_number = int(found[-1].stem) + 1 if found else 0
        problems = []
        for path in reversed(found):
            try:
                progress = on_root(comm, partial(self._compatible_progress, path))
                checkpoints.read_into(path, comm, case.domain.shape, self._state(progress))
            except checkpoints.Damaged as damage:
                problems.append(str(damage))
                continue
            self._trajectory.restore(progress.time, progress.steps, progress.controller)
            self._output.snapshots = progress.snapshots
            self._newest, self._newest_time = path, progress.time
            return [f"{problem}; falling back to {path.name}." for problem in problems]
        if problems:
            raise RunError(
                f"No good checkpoint is left: {'; '.join(problems)}. The snapshots are untouched. "
                f'Go on from the last one in a new run with start_from = "{self._folder.path}", or '
                "delete the checkpoints and resume to start over."
            )
        return []

    def _compatible_progress(self, path: Path) -> checkpoints.Progress:
        """Reads a checkpoint's record, and refuses it if the case has changed in a way that
        matters.
        """
        case, progress = self._case, checkpoints.read_progress(path)
        if key := first_difference(progress.identity, identity(case)):
            raise case.error(
                key,
                "this cannot change during a run (it was "
                f"{progress.identity.get(key, 'not set')!r}). "
                f'Start a new run from this state, with start_from = "{self._folder.path}".',
            )
        if not reached(case.time.end, progress.time):
            raise case.error(
                "time.end", f"the run is already at t = {progress.time:g}. Give a later end."
            )
        return progress

    def begin(self) -> None:
        self._due, self._saved_at = self._schedule.after(self._integrator.t), time.monotonic()

    def most_steps(self) -> int:
        return self._integrator.steps_until(self._due)

    def observe(self, pace: Pace) -> None:
        unsaved = self._block.global_max(np.array([time.monotonic() - self._saved_at]))[0]
        overdue = unsaved > 60 * self._case.output.checkpoint_minutes
        if overdue or reached(self._integrator.t, self._due):
            self._write()
            self.begin()

    def end(self) -> None:
        self._write()

    def _write(self) -> None:
        """Writes a checkpoint, and then deletes all older ones but the last."""
        integrator, began = self._integrator, time.monotonic()
        if self._newest_time == integrator.t:
            return
        path = self._folder.checkpoint(self._next_number)
        progress = checkpoints.Progress(
            integrator.t,
            integrator.steps,
            self._output.snapshots,
            self._trajectory.controller(),
            on_root(self._comm, lambda: identity(self._case)),
        )

        def prune() -> None:
            for older in set(self._folder.checkpoints()) - {path, self._newest}:
                with suppress(OSError):
                    older.unlink()

        with self._block.timer("output"):
            on_root(self._comm, lambda: totals.sync(self._folder.totals))
            checkpoints.write(
                path, self._comm, self._case.domain.shape, self._state(progress), progress
            )
            on_root(self._comm, prune)
        self._newest, self._newest_time = path, integrator.t
        self._next_number += 1
        self._reporter.record(f"checkpoint {path.name} at t = {integrator.t:.9g}")
        self.longest_write = max(self.longest_write, time.monotonic() - began)
