"""Finds the columns that hold a table's times, and turns them into the model's time.

The times may be numbers, dates in one column, a date beside a time of day, or a year, a month and a
day in a column each. Anything but numbers needs the case's calendar.
"""

import calendar as gregorian
import math
from collections.abc import Callable, Collection
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from parsim.inputs.dates import NEEDS_ORIGIN, Calendar
from parsim.inputs.tables import written_dates
from parsim.inputs.tables.cells import TableError
from parsim.inputs.tables.layout import Table, folded

_PARTS = {
    "year": ("year", "yr", "yyyy", "yy", "jahr", "année", "año"),
    "month": ("month", "mon", "mo", "mm", "mn", "monat", "mois", "mes"),
    "day": ("day", "dy", "dd", "tag", "jour", "día", "dia"),
    "yearday": ("doy", "yday", "jday", "day of year", "day_of_year", "julian day"),
    "hour": ("hour", "hr", "hh", "stunde"),
    "minute": ("minute", "min", "mm", "mi"),
}
_RANGES = {
    "month": (1, 12),
    "day": (1, 366),
    "yearday": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
}
# A column with one of these names is taken to hold the times, unless the case says otherwise.
_COUNTS = ("t", "time", "day", "days", "week")
_USUAL = (*_COUNTS, "date", "month", "year")
_OF_DATES = ("date", "datetime", "date/time", "date_time", "timestamp", "yyyymmdd", "datum")
NAMES = (*_USUAL, *_OF_DATES, *_PARTS["year"])
# Smaller numbers in a column of years count from the start of the run.
_FIRST_CALENDAR_YEAR = 1000


class TimeKeys(NamedTuple):
    """What a case says of the times: the `column` that holds them, and how dates are written."""

    column: str
    date_format: str
    calendar: Calendar | None


class Times(NamedTuple):
    """The model's time of each row, which is NaN if it is missing, and the columns that gave it."""

    values: np.ndarray
    columns: list[int]


def _mostly(table: Table, column: int, test: Callable[[str], bool]) -> bool:
    sample = [row[column] for _, row in table.rows[:50] if row[column]]
    return 2 * sum(map(test, sample)) > len(sample)


def _holds_dates(table: Table, column: int, keys: TimeKeys) -> bool:
    """Digits such as 20200131 count as dates only in a case that has a calendar."""
    is_compact = keys.calendar is not None and _mostly(table, column, written_dates.is_compact)
    return is_compact or _mostly(table, column, written_dates.looks_like_date)


def _part(table: Table, part: str, free: Collection[int]) -> int | None:
    """Returns the free column that holds this part of a date, by its name and its values."""
    low, high = _RANGES.get(part, (_FIRST_CALENDAR_YEAR, 9999))

    def fits(text: str) -> bool:
        if part == "month" or text.isdigit():
            return low <= written_dates.month_number(text) <= high
        return part == "year" and low <= _as_float(text) <= high

    named = (k for k in sorted(free) if table.names[k].lower() in _PARTS[part])
    return next((k for k in named if _mostly(table, k, fits)), None)


def _is_number(text: str) -> bool:
    return not math.isnan(_as_float(text))


def _as_float(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def _split_columns(
    table: Table, year: int, free: Collection[int], keep_one: bool
) -> dict[str, int]:
    """Returns the columns that go with a column of years. `keep_one` leaves one for values."""
    found, left = {"year": year}, set(free) - {year}
    needs = {"month": "year", "day": "year", "yearday": "year", "hour": "day", "minute": "hour"}
    for part, earlier in needs.items():
        is_possible = earlier in found or (earlier == "day" and "yearday" in found)
        is_spare = len(left) > keep_one and not (part == "yearday" and "day" in found)
        if is_possible and is_spare and (column := _part(table, part, left)) is not None:
            found[part] = column
            left.remove(column)
    return found


def _from_parts(table: Table, parts: dict[str, int]) -> list[datetime]:
    """A year alone may have a fraction. A day without a month counts through the year."""
    dates = []
    for line, row in table.rows:
        given = {part: _as_float(row[column]) for part, column in parts.items()}
        try:
            year, share = divmod(given["year"], 1)
            if "month" in parts and "yearday" not in parts:
                month = written_dates.month_number(row[parts["month"]])
                date = datetime(int(year), month, int(given.get("day", 1)))
            else:
                length = 365 + gregorian.isleap(int(year))
                day = given.get("yearday", given.get("day", 1 + share * length))
                if not 1 <= day < length + 1:
                    raise ValueError
                date = datetime(int(year), 1, 1) + timedelta(days=day - 1)
            dates.append(
                date + timedelta(hours=given.get("hour", 0), minutes=given.get("minute", 0))
            )
        except (ValueError, OverflowError):
            written = " ".join(row[column][:20] for column in parts.values())
            raise TableError(f"line {line}: there is no date '{written}'. Correct it.") from None
    return dates


def _with_clock(
    table: Table, column: int, free: Collection[int], keys: TimeKeys
) -> tuple[list[datetime], list[int]]:
    """Reads a column of dates, and adds a time of day or an hour from the column after it."""
    dates, beside = written_dates.read_dates(table.texts(column), keys.date_format), column + 1
    if beside in free and all(date.time() == datetime.min.time() for date in dates):
        if _mostly(table, beside, written_dates.is_clock):
            clocks = map(written_dates.time_of_day, table.texts(beside))
            return [date + clock for date, clock in zip(dates, clocks, strict=True)], [
                column,
                beside,
            ]
        if len(free) > 2 and _part(table, "hour", [beside]) is not None:
            hours = table.numbers(beside)
            if (abs(hours - 12) <= 12).all():
                return [d + timedelta(hours=h) for d, h in zip(dates, hours, strict=True)], [
                    column,
                    beside,
                ]
    return dates, [column]


def _default_column(table: Table, free: list[int], keys: TimeKeys) -> int:
    """Prefers a column of dates, then one of calendar years, then a usual name, then the first."""
    names = list(map(folded, table.names))
    usual = [k for k in free if names[k] in _USUAL]
    named_dates = [k for k in free if names[k] in _OF_DATES]
    dated = [k for k in free if _holds_dates(table, k, keys)]
    year = _part(table, "year", free)
    counts = [k for k in usual if names[k] in _COUNTS and _mostly(table, k, _is_number)]
    if len(usual) == 1 and counts and year is None:
        guesses = counts
    elif dated:
        guesses = [k for k in dated if k in named_dates or k in usual] or dated
    elif year is not None and (keys.calendar or len(usual) != 1):
        guesses = [year]
    else:
        # A column T beside two others may be the time or a temperature.
        doubtful = [k for k in free[1:] if names[k] == "T" and len(names) > 2]
        guesses = usual or named_dates or free[:1] + doubtful
    if len(guesses) != 1:
        listed = ", ".join(filter(None, table.names)) or f"{len(names)} columns and no header"
        raise TableError(f'it has {listed}. Choose one with {{ file = "...", time = "NAME" }}.')
    return guesses[0]


def read_times(table: Table, keys: TimeKeys, values: int | None = None) -> Times:
    """Returns the time of each row. `values` is the column of values, if that is known."""
    free = [k for k in range(len(table.names)) if k != values]
    column = table.find(keys.column) if keys.column else _default_column(table, free, keys)
    parts = {}
    if _part(table, "year", [column]) is not None:
        parts = _split_columns(table, column, free, keep_one=values is None)
    is_named_date = folded(table.names[column]) in _OF_DATES
    is_written = keys.date_format or _holds_dates(table, column, keys)
    needs_calendar = is_written or (len(parts) > 1 and not keys.column)
    if not keys.calendar:
        if needs_calendar or (is_named_date and _mostly(table, column, written_dates.is_compact)):
            raise TableError(f"line {table.rows[0][0]}: {NEEDS_ORIGIN}")
        return Times(table.numbers(column), [column])
    if is_written:
        dates, columns = _with_clock(table, column, free, keys)
    elif parts:
        dates, columns = _from_parts(table, parts), list(parts.values())
    else:
        return Times(table.numbers(column), [column])
    return Times(np.array(list(map(keys.calendar.time, dates))), columns)
