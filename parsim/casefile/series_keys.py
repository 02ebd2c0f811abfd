"""Reads an entry of [series]. `inputs/series.py` reads the table that it names."""

import math

from parsim.casefile import schema
from parsim.casefile.map_keys import KeyReader, listed
from parsim.errors import InputError
from parsim.expressions.piecewise import PiecewiseLinear
from parsim.inputs import files
from parsim.inputs.series import Marks, SeriesKeys, read_rows
from parsim.inputs.tables.cells import TableError
from parsim.inputs.tables.times import TimeKeys
from parsim.model.series import SeriesFile
from parsim.model.source import Key, Source


def _column_name(raw: Source, key: Key, given: object) -> str:
    if not isinstance(given, str) and type(given) is not int:
        raise raw.error(key, "give a column's name in quotes, or its number.")
    return str(given)


def _mark(names: KeyReader, key: Key, given: object) -> tuple[str, float]:
    """Reads one mark of a missing value. Text that is no formula is only text."""
    try:
        return given if isinstance(given, str) else "", names.constant(key, given)
    except InputError:
        if not isinstance(given, str):
            raise
        return given, math.nan


def value_column(raw: Source, at: Key) -> str:
    """Reads the key `column` of a table, as a name or a number. It is empty if it is not set."""
    return _column_name(raw, (*at, "column"), raw.get((*at, "column"), ""))


def time_keys(raw: Source, names: KeyReader, at: Key) -> TimeKeys:
    """Reads the keys `time` and `date_format` of a table."""
    time = (*at, "time")
    first, *further = [_column_name(raw, time, each) for each in listed(raw, time)] or [""]
    return TimeKeys(first, schema.text(raw, (*at, "date_format")), names.calendar, tuple(further))


def missing_marks(raw: Source, names: KeyReader, at: Key) -> Marks:
    """Reads the key `nodata` of a table."""
    return tuple(_mark(names, (*at, "nodata"), each) for each in listed(raw, (*at, "nodata")))


def _keys(raw: Source, names: KeyReader, name: str) -> SeriesKeys:
    at = ("series", name)
    return SeriesKeys(
        name=name,
        column=value_column(raw, at),
        times=time_keys(raw, names, at),
        sheet=schema.text(raw, (*at, "sheet")),
        rows=schema.text(raw, (*at, "rows")),
        nodata=missing_marks(raw, names, at),
        bridges_gaps=schema.choice(raw, (*at, "gaps"), ("refuse", "bridge")) == "bridge",
    )


def read_series(raw: Source, names: KeyReader, name: str) -> SeriesFile:
    """Reads one series, with its file."""
    at, keys = ("series", name), _keys(raw, names, name)
    path, *others = schema.existing_files(raw, at)
    if others or isinstance(raw.get((*at, "file")), list):
        raise raw.error(at, "a series is one file. Join the rows.")
    stepped = schema.choice(raw, (*at, "between"), ("linear", "steps")) == "steps"
    period = None if raw.get((*at, "period")) is None else names.positive((*at, "period"))
    try:
        rows = read_rows(path, files.stamp(path), keys)
        if period and (span := rows.times[-1] - rows.times[0]) > period * (1 + 1e-9):
            raise TableError(
                f"line {rows.lines[-1]} is {span:g} after the first row, which is more than the "
                f"period {period:g}. Keep the rows of one period."
            )
    except TableError as error:
        raise raw.error(at, f"{path}: {error}") from None
    except InputError as error:
        raise raw.error(at, str(error)) from None
    except OSError as error:
        raise raw.error(at, f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except ImportError as error:
        raise raw.error(at, f"{path}: reading it needs {error.name}. Install that.") from None
    table = PiecewiseLinear.through(rows.times, rows.values, stepped, period)
    notes = tuple(f"series.{name}: {note}" for note in rows.notes)
    return SeriesFile(name, path, table, (int(rows.lines[0]), int(rows.lines[-1])), notes)
