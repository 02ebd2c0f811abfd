"""Shares a fit's tasks among processes or MPI ranks.

A task is a function of a `Likelihood` and some arguments, and of nothing else. So its result is the
same whoever carries it out.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from parsim.errors import ParsimError, RunError
from parsim.fitting import predictions
from parsim.fitting.journal import Journal
from parsim.fitting.likelihood import Likelihood, Variant
from parsim.fitting.predictor import Predictor
from parsim.fitting.problem import FitProblem
from parsim.fitting.stops import FitStopped, StopCheck
from parsim.model.case import Case
from parsim.model.source import Source
from parsim.parallel.collective import Comm
from parsim.simulation import stopping
from parsim.simulation.launching import launcher, ranks
from parsim.storage.fit_folder import FitFolder

# A grid is split until a rank has at most so many cells. Up to that size, ranks are better spent
# on tasks of their own, which need no messages.
MOST_CELLS_PER_RANK = 1 << 18
# This is told how many of the present tasks are done.
OnProgress = Callable[[int], None]


class Task(NamedTuple):
    function: Callable[..., Any]
    variant: Variant
    arguments: tuple[Any, ...]


class Worker:
    """Carries out tasks on the ranks of `comm`, which share each run."""

    def __init__(self, problem: FitProblem, folder: FitFolder, comm: Comm, stop: StopCheck) -> None:
        self._problem, self._comm, self._stop = problem, comm, stop
        self._journal = Journal(folder.journal, comm)
        self._predictors: dict[tuple[Any, ...], Predictor] = {}
        self.on_evaluation: Callable[[], None] = lambda: None

    def _check_stop(self) -> None:
        if any(self._comm.allgather(self._stop())):
            raise FitStopped

    def _on_progress(self) -> None:
        self._stop.has_progressed = True
        self.on_evaluation()
        self._check_stop()

    def carry_out(self, task: Task) -> Any:
        """Returns the task's result, or the error or the stop that ended it."""
        problem, variant = self._problem, task.variant
        try:
            self._check_stop()
            if (key := (variant.settings, variant.rows)) not in self._predictors:
                rows = predictions.chosen_rows(problem, variant.rows)
                predictor = Predictor(problem, rows, dict(variant.settings), self._comm, self._stop)
                self._predictors[key] = predictor
            likelihood = Likelihood(
                problem, variant, self._predictors[key], self._journal, self._on_progress
            )
            return task.function(likelihood, *task.arguments)
        except (ParsimError, FitStopped) as error:
            return error


class Team(ABC):
    """Some workers. Under MPI, all ranks call `map` together, and all get every result."""

    @abstractmethod
    def _outcomes(self, tasks: Sequence[Task], on_progress: OnProgress) -> list[Any]:
        """Returns what `Worker.carry_out` gave for each task."""

    def map(self, tasks: Sequence[Task], on_progress: OnProgress) -> list[Any]:
        outcomes = self._outcomes(tasks, on_progress)
        for kind in (FitStopped, ParsimError):
            for outcome in outcomes:
                if isinstance(outcome, kind):
                    raise outcome
        return outcomes


class RankTeam(Team):
    """Groups of ranks, which take the tasks in turn. One process alone is such a team too."""

    def __init__(self, worker: Worker, comm: Comm, group_size: int) -> None:
        self._worker, self._comm = worker, comm
        self._group, self._groups = comm.rank // group_size, comm.size // group_size

    def _outcomes(self, tasks: Sequence[Task], on_progress: OnProgress) -> list[Any]:
        found: dict[int, Any] = {}
        self._worker.on_evaluation = lambda: on_progress(len(found) * self._groups)
        for k in range(self._group, len(tasks), self._groups):
            found[k] = self._worker.carry_out(tasks[k])
        if self._groups > 1:
            ranks.all_arrive(self._comm)
            found = {k: each for part in self._comm.allgather(found) for k, each in part.items()}
        return [found[k] for k in range(len(tasks))]


_own_worker: list[Worker] = []


def _start_process(source: Source, path: Path, walltime: Any, stop: Any, since: float) -> None:
    stopping.listen_for_parent(stop, since)
    with stopping.listening() as listener:
        folder = FitFolder(path)
        check = StopCheck(listener, folder.stop, walltime)
    _own_worker.append(Worker(FitProblem(source), folder, ranks.world(), check))


def _in_process(task: Task) -> Any:
    return _own_worker[0].carry_out(task)


class ProcessTeam(Team):
    """Processes on this machine, each of which takes the next task when it is free."""

    def __init__(self, pool: Any, stop: Any, listener: stopping.Listener) -> None:
        self._pool, self._stop, self._listener = pool, stop, listener

    def _outcomes(self, tasks: Sequence[Task], on_progress: OnProgress) -> list[Any]:
        from loky import BrokenProcessPool

        try:
            futures = [self._pool.submit(_in_process, task) for task in tasks]
            while waiting := wait(futures, stopping.POLL_SECONDS).not_done:
                on_progress(len(tasks) - len(waiting))
                if self._listener.received:
                    self._stop.set()
            return [future.result() for future in futures]
        except BrokenProcessPool:
            if self._listener.received:
                raise FitStopped from None
            raise RunError(
                "a process of the fit was killed, perhaps for lack of memory. Give the same "
                "command to go on, with fewer --jobs if need be."
            ) from None


def fewest_ranks_per_run(case: Case, ranks_in_all: int) -> int:
    """Returns the least divisor of the number of ranks among which a run is not too large."""
    needed = 1 if case.domain.ndim == 1 else case.domain.size / MOST_CELLS_PER_RANK
    divisors = (n for n in range(1, ranks_in_all) if ranks_in_all % n == 0)
    return next((n for n in divisors if n >= needed), ranks_in_all)


@contextmanager
def gathered(
    problem: FitProblem, folder: FitFolder, comm: Comm, jobs: int, walltime: str | float | None
) -> Iterator[Team]:
    """Gives a team of `jobs` processes, or else of the ranks of `comm`."""
    with stopping.listening() as listener:
        if jobs == 1:
            size = fewest_ranks_per_run(problem.model.case, comm.size)
            group = comm.Split(comm.rank // size)
            try:
                stop = StopCheck(listener, folder.stop, walltime)
                yield RankTeam(Worker(problem, folder, group, stop), comm, size)
            finally:
                group.Free()
            return
        # Unlike the standard library's, loky's processes do not run the caller's script again.
        import loky

        event = loky.backend.get_context("loky").Event()
        arguments = problem.case.source, Path(os.path.abspath(folder.path)), walltime
        with (
            launcher.apart(),
            loky.ProcessPoolExecutor(
                jobs, initializer=_start_process, initargs=(*arguments, event, listener.since)
            ) as pool,
        ):
            try:
                yield ProcessTeam(pool, event, listener)
            finally:
                event.set()
