"""This module defines observers, through which everything but stepping happens during a run."""

import math
import sys
from abc import ABC, abstractmethod
from typing import NamedTuple

from parsim.operators.formulas import Formulas
from parsim.schedule import Schedule, reached
from parsim.stepping.trajectory import Trajectory


class Pace(NamedTuple):
    """The slowest rank's wall time per step, and the steps that the next batch may have."""

    step_seconds: float
    batch: int


class Observer(ABC):
    """Watches an integrator, and never changes its state.

    Every rank has the same observers and calls them in the same order, so they may communicate.
    What `next_time`, `most_steps` and `observe` give must be the same on all ranks.
    """

    def __init__(self, trajectory: Trajectory) -> None:
        self._trajectory, integrator = trajectory, trajectory.integrator
        self._integrator, self._case, self._block = integrator, integrator.case, integrator.block

    def begin(self) -> None:  # noqa: B027  (optional)
        """Is called before the first step, at t = 0 or at a checkpoint."""

    def next_time(self) -> float:
        """Returns a time that a step must end on. It changes the steps, so may depend on t
        alone.
        """
        return math.inf

    def most_steps(self) -> int:
        """Returns how many steps may pass before the next `observe`. This changes no result."""
        return sys.maxsize

    @abstractmethod
    def observe(self, pace: Pace) -> str | None:
        """Is called after each batch of steps. To stop the run, it returns the cause."""

    def end(self) -> None:  # noqa: B027  (optional)
        """Is called after the last step of a finished or stopped run, but not after an error."""


class OutputObserver(Observer):
    """Makes the run land on the case's output times. Subclasses keep what is due there."""

    def __init__(self, trajectory: Trajectory) -> None:
        super().__init__(trajectory)
        end, output = self._case.time.end, self._case.output
        self._snapshot_times = Schedule(end, output.every, output.times)
        self._row_times = Schedule(end, output.totals_every)
        self._due, self._is_snapshot = math.inf, False
        landscape = self._integrator.system.landscape.with_own_nonlocal_fields()
        self._tracked = Formulas(landscape, self._integrator.u, list(output.tracked.values()))

    def _tracked_numbers(self) -> list[float]:
        """Returns the present values of [output.track]. All ranks must call together."""
        return self._tracked.numbers(self._integrator.t, self._integrator.u, after_events=True)

    def next_time(self) -> float:
        t = self._integrator.t
        snapshot, row = self._snapshot_times.after(t), self._row_times.after(t)
        self._is_snapshot = reached(row, snapshot)
        self._due = snapshot if self._is_snapshot else row
        return self._due

    def observe(self, pace: Pace) -> None:
        if self._integrator.t == self._due or self._trajectory.was_ended:
            self._keep(self._is_snapshot or self._trajectory.was_ended)

    @abstractmethod
    def _keep(self, snapshot: bool) -> None:
        """Keeps the totals of the present state, and with `snapshot` its fields too."""
