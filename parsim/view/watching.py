"""Renews a page for as long as the job that writes its folder goes on."""

import os
import time
from collections.abc import Callable
from pathlib import Path

from parsim.errors import InputError
from parsim.view import page
from parsim.view.content import Content, Selection

_POLL_SECONDS = 1.0
_GRACE_SECONDS = 20.0  # A job that was started just now gets so long to make its folder.
# After a renewal, the watcher rests so many times as long as it took, to spare a login node.
_REST = 3.0
# A job that resumes or starts afresh removes files while they are being read, so one may fail.
_TRIES = 3
_SIGNS_OF_LIFE = ("run.log", "totals.csv", "parsim-report.json", "sweep.csv", "snapshots")


def _fingerprint(path: Path) -> list[tuple[Path, int, int]]:
    """Returns what changes whenever the folder, or a member in it, has something new to show."""
    found = []
    for folder in (path, *sorted(path.glob("*/"))):
        for file in (folder / name for name in _SIGNS_OF_LIFE):
            try:
                status = os.stat(file)
            except OSError:
                continue
            found.append((file, status.st_mtime_ns, status.st_size))
    return found


def _await_result(path: Path, say: Callable[[str], None]) -> None:
    """Waits for a job in a queue, whose folder is there but empty. A wrong name ends the wait."""
    deadline = time.monotonic() + _GRACE_SECONDS
    if not page.holds_result(path):
        say(f"Waiting for a result in {path}. Ctrl-C stops.")
    while not page.holds_result(path) and (path.is_dir() or time.monotonic() < deadline):
        time.sleep(_POLL_SECONDS)


def watch(path: Path, target: Path, selection: Selection, say: Callable[[str], None]) -> None:
    """Returns when the job has finished or failed. It leaves a page that no longer follows."""
    _await_result(path, say)
    shown: Content | None = None
    seen, failures = None, 0
    try:
        while True:
            began, state = time.monotonic(), _fingerprint(path)
            try:
                if state != seen or (shown and shown.is_over):
                    content = page.read(path, selection)
                    # A job writes its last warnings just after its last state, so look once more.
                    is_last = content.is_over and (not shown or shown.is_over)
                    page.write(content, target, is_live=not is_last)
                    if not shown:
                        say(str(target))
                    if is_last:
                        return
                    shown, seen, failures = content, state, 0
            except (InputError, OSError):
                if (failures := failures + 1) == _TRIES:
                    raise
            time.sleep(max(_POLL_SECONDS, _REST * (time.monotonic() - began)))
    except KeyboardInterrupt:
        if shown:
            page.write(shown, target)
        raise
