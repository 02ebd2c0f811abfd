"""This module writes what a run says: run.log, and a progress bar or plain lines."""

import os
import shutil
import sys
import time
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

# Without a terminal, a line is printed at each tenth of a run and at least once a minute. Work
# whose end is not known prints at most one line in the second interval.
_SECONDS_BETWEEN_LINES, _SECONDS_BETWEEN_NOTES = 60.0, 5.0
# On a terminal, the bar is redrawn this often, and is at most this many characters wide.
_SECONDS_BETWEEN_BARS, _BAR_WIDTH = 0.1, 30
_LONGEST_SECONDS = 1e9  # A wild estimate is cut to this, which `timedelta` can still hold.


def _on_terminal() -> bool:
    if "OMPI_COMM_WORLD_RANK" in os.environ and sys.stdout.isatty():
        # mpirun gives every rank a terminal, even in a batch job; its own output tells the truth.
        with suppress(OSError):
            return os.readlink(f"/proc/{os.getppid()}/fd/1").startswith(("/dev/pts", "/dev/tty"))
    return sys.stdout.isatty()


def clock(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, _LONGEST_SECONDS))))


class Reporter:
    """Writes to the log and the screen, on the rank that `speaks`. Its failures never end a run."""

    def __init__(self, log: Path | None, speaks: bool, quiet: bool) -> None:
        self._log, self._speaks, self._shown = log, speaks, speaks and not quiet
        self._bar = self._shown and _on_terminal()
        self._origin: tuple[float, float] | None = None
        self._last_line, self._last_bar, self._last_tenth = time.monotonic(), 0.0, 0

    def record(self, text: str) -> None:
        """Writes a line to the log alone."""
        if self._speaks and self._log:
            with suppress(OSError), self._log.open("a", encoding="utf-8", errors="replace") as file:
                file.write(f"{datetime.now():%Y-%m-%d %H:%M:%S}  {text}\n")

    def _show(self, text: str, end: str = "\n") -> None:
        if self._shown:
            with suppress(OSError):
                print(("\r\033[K" if self._bar else "") + text, end=end, flush=True)

    def say(self, text: str) -> None:
        """Writes a line to the log, and to the screen unless the run is quiet."""
        self.record(text)
        self._show(text)

    def warn(self, text: str) -> None:
        self.record(f"warning: {text}")
        self.clear()
        if self._speaks:
            with suppress(OSError):
                print(f"warning: {text}", file=sys.stderr, flush=True)

    def clear(self) -> None:
        """Erases the progress bar."""
        self._show("", end="")

    def now_and_then(self, text: str) -> None:
        """Logs a line about work whose end is not known, and shows it if none was shown lately."""
        self.record(text)
        if self._bar or time.monotonic() > self._last_line + _SECONDS_BETWEEN_NOTES:
            self._last_line = time.monotonic()
            self._show(text, end="" if self._bar else "\n")

    def progress(self, t: float, end: float, steps: int) -> None:
        now = time.monotonic()
        if self._origin is None:  # Timing starts after the first step, which compiles.
            self._origin, self._last_tenth = (now, t), int(10 * t / end)
        began, t_began = self._origin
        left = clock((now - began) * (end - t) / (t - t_began)) if t > t_began else "?"
        line = f"{t / end:4.0%}  t = {t:.6g} of {end:g}  step {steps}  {left} left"
        tenth = int(10 * t / end)
        if tenth > self._last_tenth or now > self._last_line + _SECONDS_BETWEEN_LINES:
            self._last_tenth, self._last_line = tenth, now
            (self.record if self._bar else self.say)(line)
        if self._bar and now > self._last_bar + _SECONDS_BETWEEN_BARS:
            self._last_bar = now
            width = max(0, min(_BAR_WIDTH, shutil.get_terminal_size().columns - len(line) - 4))
            self._show(f"[{'#' * round(width * t / end):<{width}}] {line}", end="")
