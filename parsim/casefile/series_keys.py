"""Reads an entry of [series]: a table of values over time, from a text file."""

import functools
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from parsim.casefile import schema
from parsim.errors import InputError, suggestion
from parsim.expressions.piecewise import PiecewiseLinear
from parsim.expressions.syntax import canonical
from parsim.inputs import columns, dates
from parsim.inputs.columns import Columns, TableError
from parsim.inputs.dates import Calendar
from parsim.model.series import SeriesFile
from parsim.model.source import Key, Source

# A column with one of these names is taken to hold the times, unless the case says otherwise.
_TIME_NAMES = ("t", "time", "date", "day", "days", "week", "month", "year")
# Times count as evenly spaced if this share of the intervals is within 11% of the usual one, which
# allows for the lengths of months. An interval of nearly twice the usual one then means a missing
# row.
_UNEVENNESS, _EVEN_SHARE, _SKIPPED = 0.11, 0.9, 1.9


def _folded(name: str) -> str:
    """Lowers a column's name for comparison.

    T is kept, since it is a temperature and t is a time.
    """
    return name if name == "T" else name.lower()


def _column(table: Columns, key: str, wanted: str, guesses: list[int]) -> int:
    """Returns the index of the column named `wanted`, or else of the only one among `guesses`."""
    names = [canonical(name) for name in table.names]
    if wanted:
        guesses = [k for k, name in enumerate(names) if name == canonical(wanted)]
        guesses = guesses or [k for k, n in enumerate(names) if _folded(n) == _folded(wanted)]
        if not guesses:
            hint = suggestion(wanted, filter(None, names), "It has") or "Add a header row."
            raise TableError(f"it has no column '{wanted}'. {hint}")
    if len(guesses) != 1:
        listed = ", ".join(filter(None, names)) or f"{len(names)} columns and no header"
        raise TableError(f'it has {listed}. Choose one with {{ file = "...", {key} = "NAME" }}.')
    return guesses[0]


def _chosen(table: Columns, name: str, time: str, column: str) -> tuple[int, int]:
    """Returns the indices of the column of times and of the column of values."""
    names = list(map(_folded, table.names))
    others = [k for k, each in enumerate(names) if each != _folded(column or name)]
    timelike = [k for k in others if names[k] in _TIME_NAMES]
    doubtful = [k for k in others[1:] if names[k] == "T" and len(names) > 2]
    when = _column(table, "time", time, timelike or others[:1] + doubtful)
    rest = [k for k in range(len(names)) if k != when]
    return when, _column(table, "column", column, [k for k in rest if k not in others] or rest)


def _times(cells: list[tuple[int, str]], calendar: Calendar | None) -> list[float]:
    if not (dated := [line for line, text in cells if dates.is_written_date(text)]):
        return [columns.number(text, line) for line, text in cells]
    if calendar is None:
        raise TableError(f"line {dated[0]}: {dates.NEEDS_ORIGIN}")
    return list(map(calendar.time, dates.read_dates(cells)))


@functools.lru_cache(32)
def _rows(
    path: Path, stamp: object, name: str, time: str, column: str, calendar: Calendar | None
) -> np.ndarray:
    """Reads a file into rows of (time, value, line number), in order of time.

    `stamp` changes when the file does, so that the cache cannot serve an old version.
    """
    expected = [each.lower() for each in (name, time, column, *_TIME_NAMES) if each]
    table = columns.read_columns(columns.numbered_lines(path), expected)
    when, what = _chosen(table, name, time, column)
    for k in (when, what):
        columns.check_commas([(line, fields[k : k + 1]) for line, fields in table.rows])
    times = _times([(line, fields[when]) for line, fields in table.rows], calendar)
    rows = np.column_stack([times, [(columns.number(f[what], n), n) for n, f in table.rows]])
    for *_, line in rows[~np.isfinite(rows).all(axis=1)]:
        raise TableError(
            f"line {line:.0f} has a gap. Fill it in, or delete the row to bridge it as `between` "
            "says."
        )
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    repeats, changes = np.diff(rows[:, 0]) == 0, np.diff(rows[:, 1]) != 0
    for k in np.flatnonzero(repeats & changes):
        raise TableError(
            f"lines {rows[k, 2]:.0f} and {rows[k + 1, 2]:.0f} give two values for the time "
            f"{rows[k, 0]:g}. Keep one."
        )
    if len(rows := rows[np.append(True, ~repeats)]) < 2:
        raise TableError("it has only one row. Give two or more, or use a parameter.")
    return rows


def _missing_rows(name: str, rows: np.ndarray) -> tuple[str, ...]:
    """Warns if evenly spaced times skip some rows."""
    steps = np.diff(rows[:, 0])
    usual = np.median(steps)
    if (
        np.mean(abs(steps - usual) < _UNEVENNESS * usual) < _EVEN_SHARE
        or steps.max() < _SKIPPED * usual
    ):
        return ()
    time, _, line = rows[(k := steps.argmax()) + 1]
    return (
        f"series.{name}: rows are {usual:g} apart, but line {line:.0f} jumps from {rows[k, 0]:g} "
        f"to {time:g}. That stretch is bridged.",
    )


def _marked_rows(name: str, rows: np.ndarray) -> tuple[str, ...]:
    """Warns of a value such as -9999 that probably stands for no data."""
    if (mark := columns.stray_mark(rows[:, 1])) is None:
        return ()
    return (
        f"series.{name}: line {rows[rows[:, 1].argmin(), 2]:.0f} has {mark:g}, which is taken as a "
        "value. If it stands for no data, delete such rows.",
    )


def read_series(
    raw: Source, name: str, positive: Callable[[Key], float], calendar: Calendar | None
) -> SeriesFile:
    """Reads one series. `positive` evaluates a key that must be a positive constant."""
    at = ("series", name)
    path, *others = schema.existing_files(raw, at)
    if others or isinstance(raw.get((*at, "file")), list):
        raise raw.error(at, "a series is one file. Join the rows.")
    time, column = (schema.text(raw, (*at, key)) for key in ("time", "column"))
    stepped = schema.choice(raw, (*at, "between"), ("linear", "steps")) == "steps"
    period = None if raw.get((*at, "period")) is None else positive((*at, "period"))
    try:
        status = os.stat(path)
        rows = _rows(path, (status.st_mtime_ns, status.st_size), name, time, column, calendar)
        if period and (span := rows[-1, 0] - rows[0, 0]) > period * (1 + 1e-9):
            raise TableError(
                f"line {rows[-1, 2]:.0f} is {span:g} after the first row, which is more than the "
                f"period {period:g}. Keep the rows of one period."
            )
    except TableError as error:
        raise raw.error(at, f"{path}: {error}") from None
    except InputError as error:
        raise raw.error(at, str(error)) from None
    table = PiecewiseLinear.through(rows[:, 0], rows[:, 1], stepped, period)
    lines = int(rows[0, 2]), int(rows[-1, 2])
    notes = _missing_rows(name, rows) + _marked_rows(name, rows)
    return SeriesFile(name, path, table, lines, notes)
