"""Decides when a fit stops early: on a signal, on a stop file, or when its wall time is up."""

import time
from pathlib import Path

from parsim.simulation import stopping


class FitStopped(Exception):
    """The fit was asked to stop. All that it has found is in its journal."""


class StopCheck:
    """Call it to ask whether to stop.

    The clock counts only once `has_progressed` is set. Otherwise a wall time that is shorter than
    one evaluation would keep the fit from ever finishing.
    """

    def __init__(
        self, listener: stopping.Listener, stop_file: Path, walltime: str | float | None
    ) -> None:
        self._listener, self._stop_file = listener, stop_file
        self._deadline = stopping.deadline(listener, walltime)
        self._next_look, self._by_file = 0.0, False
        self.has_progressed = False

    def __call__(self) -> bool:
        if (now := time.monotonic()) >= self._next_look and not self._by_file:
            self._next_look = now + stopping.POLL_SECONDS
            self._by_file = bool(stopping.request_by_file(self._stop_file))
        is_late = self.has_progressed and now > self._deadline
        return bool(self._listener.received) or self._by_file or is_late
