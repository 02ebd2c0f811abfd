"""totals.csv: the time, each species' integral, then each one's extremes."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from parsim.case.model import Array, Case
from parsim.storage import files


def columns(case: Case) -> list[str]:
    extremes = [case.free_name(f"{name}_{end}") for name in case.names for end in ("min", "max")]
    return [case.free_name("time"), *case.names, *extremes]


def _line(values: Iterable[float]) -> str:
    return ",".join(repr(float(value) + 0.0) for value in values) + "\n"


def read(path: Path, case: Case) -> Array:
    """The whole rows, indexed [row, column]."""
    width = len(columns(case))
    text = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
    rows = []
    for line in text.split("\n")[1:-1]:
        try:
            rows.append(np.array(line.split(","), float).reshape(width))
        except ValueError:
            continue
    return np.reshape(rows, (-1, width))


def rewind(path: Path, case: Case, time: float) -> None:
    """Keeps the rows up to `time`."""
    rows = read(path, case)
    kept = map(_line, rows[rows[:, 0] <= time])
    files.write_text(path, ",".join(columns(case)) + "\n" + "".join(kept))


def append(path: Path, values: Iterable[float]) -> None:
    with files.writing(path), path.open("ab", buffering=0) as file:
        line, before = _line(values).encode(), file.tell()
        try:
            while line:
                line = line[file.write(line) :]
        except OSError:
            file.truncate(before)
            raise


def sync(path: Path) -> None:
    """A checkpoint must not reach the disk ahead of the rows before it."""
    with files.writing(path), path.open("ab") as file:
        os.fsync(file.fileno())
