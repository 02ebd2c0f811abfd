"""This module writes and reads totals.csv.

Its columns are the time, each species' integral, each one's extremes, and the tracked numbers.
"""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from parsim.array_types import Array
from parsim.model.case import Case
from parsim.storage import files


def columns(case: Case) -> list[str]:
    extremes = [case.free_name(f"{name}_{end}") for name in case.names for end in ("min", "max")]
    return [case.free_name("time"), *case.names, *extremes, *case.output.tracked]


def _line(values: Iterable[float]) -> str:
    return ",".join(repr(float(value) + 0.0) for value in values) + "\n"


def read(path: Path, case: Case) -> Array:
    """Returns the complete rows, indexed [row, column]. What was not tracked at the time is NaN."""
    text = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
    header, *lines = text.split("\n")
    names, fixed = header.split(","), 1 + 3 * len(case.species)
    width, rows = max(len(names), fixed), []
    for line in lines[:-1]:
        try:
            rows.append(np.array([*line.split(","), "nan"], float).reshape(width + 1))
        except ValueError:
            continue
    tracked = [names.index(name) if name in names else width for name in case.output.tracked]
    return np.reshape(rows, (-1, width + 1))[:, [*range(fixed), *tracked]]


def rewind(path: Path, case: Case, time: float) -> None:
    """Keeps the rows up to `time`."""
    rows = read(path, case)
    kept = map(_line, rows[rows[:, 0] <= time])
    files.write_text(path, ",".join(columns(case)) + "\n" + "".join(kept))


def append(path: Path, values: Iterable[float]) -> None:
    """Adds a row. If that fails, no part of it is left."""
    with files.writing(path), path.open("ab", buffering=0) as file:
        line, before = _line(values).encode(), file.tell()
        try:
            while line:
                line = line[file.write(line) :]
        except OSError:
            file.truncate(before)
            raise


def sync(path: Path) -> None:
    """Flushes the file, since a checkpoint must not reach the disk ahead of the rows before it."""
    with files.writing(path), path.open("ab") as file:
        os.fsync(file.fileno())
