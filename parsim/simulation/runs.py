"""This module starts and resumes runs that write to a folder."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from parsim.casefile.build import CaseLike, load
from parsim.casefile.loading import Settings
from parsim.errors import InputError, ParsimError
from parsim.model.case import Case
from parsim.parallel.collective import Comm, on_root
from parsim.simulation import stopping, summary
from parsim.simulation.launching import ranks
from parsim.simulation.launching.launch import launch, set_up
from parsim.simulation.progress import Reporter
from parsim.storage.folder import RunFolder


@dataclass(frozen=True)
class Outcome:
    """How far a run got. It stands for its folder wherever a path is wanted.

    Attributes:
        folder: The run's folder.
        finished: True if the run reached time.end or an event ended it, and False if it was stopped
            early and can be resumed.
        time: The simulated time that it reached.
        steps: The number of steps since t = 0, including those before any resumption.
    """

    folder: Path
    finished: bool
    time: float
    steps: int

    def __fspath__(self) -> str:
        return os.fspath(self.folder)


@dataclass(frozen=True)
class _RunRequest:
    """What the caller of `run` or `resume` asked for, beside the case."""

    folder: RunFolder
    walltime: str | float | None
    profile: bool
    quiet: bool
    resuming: bool = False
    overwrite: bool = False
    idle_ranks: int = 0


def run(
    case: CaseLike,
    output: str | os.PathLike[str],
    settings: Settings = (),
    *,
    overwrite: bool = False,
    walltime: str | float | None = None,
    profile: bool = False,
    quiet: bool = False,
    comm: Comm = None,
) -> Outcome:
    """Runs a case, and writes its snapshots, totals and checkpoints to a folder.

    Under MPI, every rank of `comm` must call this, and all get the same outcome or error.

    Args:
        case: The path of a case file, the name of a bundled case, a case from `load`, or a dict
            that is laid out like a case file.
        output: The folder for the run. It is created if it does not exist.
        settings: Changes to the case, as a dict such as {"parameters.r": 2}, or a list such as
            ["parameters.r=2"].
        overwrite: Whether to replace a run that is already in the folder.
        walltime: The longest that the run may take, in seconds or as text such as "2:00:00". It
            stops with a checkpoint before then, as it does on a signal or a stop file.
        profile: Whether to report at the end where the time went, and what limited the steps.
        quiet: Whether to print only warnings. The folder's run.log gets everything in any case.
        comm: The mpi4py communicator to run on. The default is all ranks.

    Returns:
        An outcome with `folder`, `finished`, `time` and `steps`. It can be passed to `open` and
            `resume` in place of the folder.

    Raises:
        InputError: The case or the folder cannot be used.
        RunError: The run could not go on, as when the solution blows up.

    Example:
        >>> outcome = parsim.run("examples/fisher-front", "out", {"time.end": 5}, quiet=True)
        >>> outcome.finished, outcome.time
        (True, 5.0)
    """
    request = _RunRequest(RunFolder(output), walltime, profile, quiet, overwrite=overwrite)
    return _launch(lambda: load(case, settings), request, comm)


def resume(
    folder: str | os.PathLike[str],
    settings: Settings = (),
    *,
    walltime: str | float | None = None,
    profile: bool = False,
    quiet: bool = False,
    comm: Comm = None,
) -> Outcome:
    """Continues a run from its newest good checkpoint, or from the start if it has none.

    On the same ranks, the result is bit for bit that of an unbroken run. Any other number of ranks
    can also go on from it. Under MPI, every rank of `comm` must call this.

    Args:
        folder: The folder that `run` wrote, or the outcome that it returned.
        settings: Changes to the case, as for `run`. A later "time.end" extends a finished run. The
            output and the accuracy may change too, but the model and its grid may not.
        walltime: The longest that this call may take, in seconds or as text such as "2:00:00".
        profile: Whether to report at the end where the time went, and what limited the steps.
        quiet: Whether to print only warnings.
        comm: The mpi4py communicator to run on. The default is all ranks.

    Returns:
        An outcome, as from `run`.

    Raises:
        InputError: The folder holds no run, or a setting changes what may not change.
        RunError: The checkpoints are damaged, or the run could not go on.

    Example:
        >>> first = parsim.run("examples/fisher-front", "out", {"time.end": 5}, quiet=True)
        >>> parsim.resume(first, {"time.end": 8}, quiet=True).time
        8.0
    """
    request = _RunRequest(RunFolder(folder), walltime, profile, quiet, resuming=True)
    return _launch(lambda: request.folder.load_case(settings), request, comm)


def _launch(read_case: Callable[[], Case], request: _RunRequest, comm: Comm) -> Outcome:
    def execute(case: Case, own: Comm) -> Outcome:
        return _execute(case, replace(request, idle_ranks=comm.size - own.size), own, listener)

    with stopping.listening() as listener:
        comm = ranks.world() if comm is None else comm
        return launch(read_case, execute, comm)


def _execute(case: Case, request: _RunRequest, comm: Comm, listener: stopping.Listener) -> Outcome:
    # These load Numba, which commands that only read a run's outcome can do without.
    from parsim.simulation.loop import drive
    from parsim.simulation.observers import watchers
    from parsim.simulation.observers.checkpointer import Checkpointer
    from parsim.simulation.observers.folder_output import FolderOutput
    from parsim.simulation.observers.warnings import Warnings

    folder = request.folder
    deadline = stopping.deadline(listener, request.walltime)
    if request.resuming and (command := on_root(comm, folder.read_report).get("command")):
        raise InputError(
            f"{folder.path}: this holds the results of `parsim {command}`, and no run. Give that "
            "command again to go on, or start a run from it with start_from."
        )
    if not request.resuming:
        on_root(comm, lambda: folder.check_free(request.overwrite))
    with ExitStack() as cleanup:
        # All that can refuse the case comes before the first change to the folder.
        integrator = (trajectory := set_up(case, comm, cleanup)).integrator
        on_root(comm, lambda: cleanup.enter_context(folder.locked()))
        reporter = Reporter(folder.log, comm.rank == 0, request.quiet)
        output = FolderOutput(trajectory, folder)
        checkpointer = Checkpointer(trajectory, folder, output, reporter)
        fallbacks = checkpointer.restore() if request.resuming else []
        on_root(
            comm,
            lambda: (
                folder.save_case(case)
                if request.resuming
                else folder.create(case, request.overwrite)
            ),
        )
        for line in summary.opening(integrator, request.resuming, request.idle_ranks):
            reporter.say(line)
        for warning in fallbacks:
            reporter.warn(warning)
        began, first_step = time.monotonic(), integrator.steps
        integrator.block.timer.reset()

        def longest_write() -> float:
            return max(output.longest_write, checkpointer.longest_write)

        observers = [
            output,
            checkpointer,
            watchers.StopRequests(trajectory, listener, folder.stop, deadline, longest_write),
            Warnings(trajectory, reporter),
            watchers.ProgressDisplay(trajectory, reporter),
        ]
        try:
            cause = drive(trajectory, observers)
        except ParsimError as error:
            reporter.clear()
            reporter.record(f"error: {error}")
            with suppress(ParsimError):
                output.update_index()
            raise
        output.update_index()
        steps = integrator.steps - first_step
        lines = summary.profile(integrator, steps) if request.profile else []
        lines += summary.closing(trajectory, steps, time.monotonic() - began, cause, folder.path)
        for line in lines:
            reporter.say(line)
        return Outcome(folder.path, not cause, integrator.t, integrator.steps)
