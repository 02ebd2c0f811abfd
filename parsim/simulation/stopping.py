"""This module handles requests to stop early, which come by signal, by file or from the clock.

It imports little, so that a run can listen for signals before its slow imports.
"""

import math
import os
import re
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parsim.errors import InputError

if TYPE_CHECKING:
    from multiprocessing.synchronize import Event

POLL_SECONDS = 0.1  # A request to stop is passed on to other processes this often.
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_BY_FILE = signal.NSIG  # A stop file is reported by this number, which no signal has.
# A run aims to end before its time limit by this share of it, but by no more than this long.
_MARGIN_SHARE, _MARGIN_SECONDS = 0.05, 60.0


@dataclass
class Listener:
    """Remembers a signal until the ranks next compare notes. `since` is when it began to listen."""

    since: float = field(default_factory=time.monotonic)
    received: int = 0

    def handle(self, number: int, frame: object) -> None:
        if number == signal.SIGINT == self.received:
            raise KeyboardInterrupt  # A second Ctrl-C does not wait for the checkpoint.
        self.received = number


_active: list[Listener] = []


def _begin_listening() -> dict[signal.Signals, Any]:
    """Makes a new listener the active one, and returns the handlers that it has replaced."""
    _active.append(listener := Listener())
    stops = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
    return {number: signal.signal(number, listener.handle) for number in stops}


@contextmanager
def listening() -> Iterator[Listener]:
    """Catches the signals that ask a run to stop. Nested uses share the outermost listener."""
    if _active or threading.current_thread() is not threading.main_thread():
        yield _active[0] if _active else Listener()
        return
    previous = _begin_listening()
    try:
        yield _active[0]
    finally:
        _active.clear()
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def listen_for_parent(stop: "Event", since: float) -> None:
    """Makes a worker process listen throughout its life, for signals and for its parent's `stop`.

    Its wall time counts from `since`. If the parent dies, the worker ends too.
    """
    _begin_listening()
    listener, parent = _active[0], os.getppid()
    listener.since = since

    def pass_on() -> None:
        while os.getppid() == parent:
            if stop.is_set():
                listener.received = listener.received or signal.SIGUSR1
            time.sleep(POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=pass_on, daemon=True).start()


def request_by_file(*paths: Path) -> int:
    """Returns 0 unless one of these files, or the one that PARSIM_STOP_FILE names, exists.

    If the file holds the name of a signal, the result is that signal's number.
    """
    for path in filter(None, (*paths, os.environ.get("PARSIM_STOP_FILE"))):
        with suppress(OSError):
            if os.path.isfile(path):
                with open(path, errors="replace") as file:
                    return signal.Signals.__members__.get(file.read(20).strip(), _BY_FILE)
    return 0


def cause(request: int) -> str:
    return "the stop file" if request == _BY_FILE else signal.Signals(request).name


def seconds(duration: str, flag: str = "--walltime") -> float:
    """Reads a duration as sbatch writes it (minutes, M:S, H:M:S, D-H:M:S), or as 90s, 10m, 2h,
    1d.
    """
    total = 0.0
    if match := re.fullmatch(r"(\d+\.?\d*)([smhd]?)", duration):
        total = float(match[1]) * _UNITS[match[2] or "m"]
    elif match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2}(?:\.\d+)?)", duration):
        parts = [float(part) for part in match[2].split(":")]
        units = (60, 1) if len(parts) == 2 and not match[1] else (3600, 60, 1)
        total = 86400 * int(match[1] or 0) + sum(p * u for p, u in zip(parts, units, strict=False))
    if not 0 < total < 1e10:
        raise InputError(
            f"{flag} {duration}: give a positive duration, such as 2:00:00, 90s or 1-12:00:00."
        )
    return total


def deadline(listener: Listener, walltime: str | float | None) -> float:
    """Returns the time on the monotonic clock by which a run should have stopped.

    SLURM's own limit counts too, where it is known.
    """
    limits = []
    if walltime is not None:
        limits.append(seconds(walltime) if isinstance(walltime, str) else float(walltime))
    job_end = os.environ.get("SLURM_JOB_END_TIME", "")
    if job_end.isdigit() and int(job_end) > time.time():
        limits.append(int(job_end) - time.time() + time.monotonic() - listener.since)
    allowed = min(limits, default=math.inf)
    return listener.since + allowed - min(_MARGIN_SHARE * allowed, _MARGIN_SECONDS)
