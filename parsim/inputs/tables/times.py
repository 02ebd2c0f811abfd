"""Finds the columns that hold a table's times, and turns them into the model's time.

The times may be numbers, dates in one column, a date beside a time of day, or a year, a month and a
day in a column each. Anything but numbers needs the case's calendar.
"""

import calendar as gregorian
import math
import re
from collections.abc import Callable, Collection
from datetime import MAXYEAR, datetime, timedelta
from typing import NamedTuple

import numpy as np

from parsim.inputs.dates import NEEDS_ORIGIN, Calendar
from parsim.inputs.tables import written_dates
from parsim.inputs.tables.cells import TableError
from parsim.inputs.tables.layout import Table, folded

_WEEK_YEARS = tuple(f"{kind}{gap}year" for kind in ("mmwr", "epi", "iso") for gap in " _")
_PARTS = {
    "year": ("year", "yr", "yyyy", "yy", "jahr", "année", "año", *_WEEK_YEARS),
    "month": ("month", "mon", "mo", "mm", "mn", "monat", "mois", "mes"),
    "day": ("day", "dy", "dd", "tag", "jour", "día", "dia"),
    "yearday": ("doy", "yday", "jday", "day of year", "day_of_year", "julian day", "julian"),
    "quarter": ("quarter", "qtr", "quartal", "trimestre"),
    "week": ("week", "wk", "iso week", "isoweek", "woche", "kw", "semaine"),
    "hour": ("hour", "hr", "hh", "stunde"),
    "minute": ("minute", "min", "mm", "mi"),
}
_RANGES = {
    "month": (1, 12),
    "day": (1, 366),
    "yearday": (1, 366),
    "quarter": (1, 4),
    "week": (1, 53),
    "hour": (0, 24),
    "minute": (0, 59),
}
# A column with one of these names is taken to hold the times, unless the case says otherwise.
_COUNTS = ("t", "time", "day", "days", "week")
_USUAL = (*_COUNTS, "date", "month", "year")
_OF_DATES = ("date", "datetime", "date/time", "date_time", "timestamp", "yyyymmdd", "datum")
NAMES = (*_USUAL, *_OF_DATES, *_PARTS["year"])
# A column beside a date holds its time of day only under such a name. Sunrise does not.
_OF_CLOCKS = (
    *("", "time", "time of day", "clock", "hhmm", "hh:mm", "hh:mm:ss", "hrmn", *_PARTS["hour"]),
    *("zeit", "uhrzeit", "tid", "tijd", "heure", "hora", "ora", "klo"),
)
# These may qualify such a name, as in "Hour (PST)" or "Local time".
_QUALIFIERS = re.compile(
    rf"[(\[].*[)\]]|\b({'|'.join(written_dates.ZONES)}|lst|local|standard|obs|observation|sample|"
    r"start)\b([-+][\d:]+)?"
)
# A column with such a name may hold a year and a week, as year_week and EpiWeek do.
_OF_WEEKS = re.compile(r"week(?!ly|day)|woche|semaine|semana|(?<![a-z])(wk|kw)(?![a-z])")
# A column with such a name holds the number of a week alone. The second kind are the US CDC's.
_WEEK_NUMBER = re.compile(
    r"(iso|epi|mmwr|cdc|calendar)?[ _.]?(week|wk)[ _.]?(no|nr|num|number)?\.?"
)
_OF_US_WEEKS = re.compile("mmwr|cdc")
_HHMM = re.compile(
    rf"(?P<digits>[0-9]{{1,4}}) ?(?P<zone>{'|'.join(written_dates.ZONES)})?", re.IGNORECASE
)
# The US Geological Survey gives each row's zone in the first of these columns.
_OF_ZONES = ("tz_cd", "tz", "timezone", "time zone", "time_zone")
# Smaller numbers in a column of years count from the start of the run.
_FIRST_CALENDAR_YEAR = 1000


class TimeKeys(NamedTuple):
    """What a case says of the times: the `column` that holds them, and how dates are written.

    If the case lists several columns, the `further` ones follow the first.
    """

    column: str
    date_format: str
    calendar: Calendar | None
    further: tuple[str, ...] = ()


class Times(NamedTuple):
    """The model's time of each row, which is NaN if it is missing, and the columns that gave it."""

    values: np.ndarray
    columns: list[int]


def _mostly(table: Table, column: int, test: Callable[[str], bool]) -> bool:
    sample = [row[column] for _, row in table.rows[:50] if row[column]]
    return 2 * sum(map(test, sample)) > len(sample)


def _holds_weeks(table: Table, column: int) -> bool:
    """Whether a column holds a year and a week: as 2021-W05, or as 2021-05 if its name says so."""
    spelled = written_dates.as_week if _OF_WEEKS.search(table.names[column].lower()) else str
    return _mostly(table, column, lambda text: written_dates.is_week(spelled(text)))


def _holds_dates(table: Table, column: int, keys: TimeKeys) -> bool:
    """Digits such as 20200131 count as dates only in a case that has a calendar."""
    is_compact = keys.calendar is not None and _mostly(table, column, written_dates.is_compact)
    is_weekly = keys.calendar is not None and _holds_weeks(table, column)
    return is_compact or is_weekly or _mostly(table, column, written_dates.looks_like_date)


def _bare_name(table: Table, column: int) -> str:
    return " ".join(_QUALIFIERS.sub(" ", table.names[column].lower().replace("_", " ")).split())


def _part(table: Table, part: str, free: Collection[int]) -> int | None:
    """Returns the free column that holds this part of a date, by its name and its values."""
    low, high = _RANGES.get(part, (_FIRST_CALENDAR_YEAR, 9999))

    def fits(text: str) -> bool:
        value = _as_month(text) if part == "month" else _as_float(text)
        return low <= value <= high and (part == "year" or value % 1 == 0)

    named = (k for k in sorted(free) if _is_named(table, k, part))
    return next((k for k in named if _mostly(table, k, fits)), None)


def _is_named(table: Table, column: int, part: str) -> bool:
    """Only an hour's name may be qualified, since "Min (°C)" is no minute."""
    name = _bare_name(table, column) if part == "hour" else table.names[column].lower()
    return name in _PARTS[part] or (part == "week" and bool(_WEEK_NUMBER.fullmatch(name)))


def _as_month(text: str) -> float:
    return written_dates.month_number(text) or _as_float(text)


def _is_number(text: str) -> bool:
    return not math.isnan(_as_float(text))


def _as_float(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def _is_hhmm(table: Table, column: int) -> bool:
    """Whether a column holds times of day such as 0930, and not hours or minutes."""
    found = [_HHMM.fullmatch(text) for _, text in table.texts(column) if text]
    texts = [each["digits"] for each in found if each]
    if len(texts) < len(found) or not all(int(text) % 100 < 60 for text in texts):
        return False
    is_named = _bare_name(table, column) in ("hhmm", "hrmn")
    return is_named or any(len(text) > 2 for text in texts)


def _holds_clock(table: Table, column: int) -> bool:
    """Whether a column's name and its cells both say that it is the time of day."""
    if (name := _bare_name(table, column)) not in _OF_CLOCKS:
        return False
    if _mostly(table, column, written_dates.is_clock):
        return True
    is_hour = name in _PARTS["hour"] and _mostly(table, column, lambda t: 0 <= _as_float(t) <= 24)
    return is_hour or (bool(name) and _is_hhmm(table, column))


def _with_colon(hhmm: re.Match[str]) -> str:
    hours, minutes = divmod(int(hhmm["digits"]), 100)
    return f"{hours}:{minutes:02}{hhmm['zone'] or ''}"


def _clocks(table: Table, column: int) -> list[timedelta]:
    """Reads times of day that are written as 09:30, as 0930, or in hours."""
    texts = table.texts(column)
    written_dates.check_present(texts, "time of day")
    if _is_hhmm(table, column):
        texts = [(line, _HHMM.sub(_with_colon, text)) for line, text in texts]
    written_dates.check_zones(texts)
    return [
        timedelta(hours=hours)
        if 0 <= (hours := _as_float(text)) <= 24
        else written_dates.time_of_day((line, text))
        for line, text in texts
    ]


def _split_columns(
    table: Table, year: int, free: Collection[int], keep_one: bool
) -> dict[str, int]:
    """Returns the columns that go with a column of years. `keep_one` leaves one for values."""
    found, left = {"year": year}, set(free) - {year}

    def take(part: str) -> None:
        if part == "hour":
            column = next(
                (k for k in sorted(left) if table.names[k] and _holds_clock(table, k)), None
            )
        else:
            column = _part(table, part, left)
        if column is not None and len(left) > keep_one:
            found[part] = column
            left.remove(column)

    take("month")
    take("day")
    if "day" not in found:
        take("yearday")
    if "day" in found or "yearday" in found:
        take("hour")
    elif len({row[year] for _, row in table.rows}) < len(table.rows):
        take("week")
        if len(found) == 1:
            take("quarter")
    if "hour" in found:
        take("minute")
    return found


def _listed_columns(table: Table, columns: list[int]) -> dict[str, int]:
    """Returns the parts of a date that a case lists: by their names, or else from the year down."""
    found, order = {"year": columns[0]}, ["month", "day", "hour", "minute"]
    for column in columns[1:]:
        if not order:
            raise TableError("`time` lists too many columns. End with the minute.")
        named = [p for p in ("yearday", "week", "quarter", *order) if _is_named(table, column, p)]
        name = table.names[column]
        # After a year alone, numbers could count anything, so the name must say what.
        if len(columns) == 2 and name and not named and _mostly(table, column, _is_number):
            raise TableError(
                f"'{name}' could be a month, a week, a quarter or a day of the year. Say which "
                'with date_format: "%Y %m", "%G %V" or "%Y %j". For a quarter, rename it quarter.'
            )
        part = (named or order)[0]
        found[part] = column
        order = order[order.index(part) + 1 :] if part in order else ["hour", "minute"]
    if _as_float(table.rows[0][1][columns[0]]) < _FIRST_CALENDAR_YEAR:
        raise TableError(
            f"line {table.rows[0][0]}: `time` must start with a date or a year of four digits. "
            'Otherwise say how its columns are written, as in date_format = "%y %m %d".'
        )
    return found


def _us_week(year: int, week: int) -> datetime:
    """Returns the Sunday that starts a week of the US CDC, whose week 1 holds 4 January."""
    fourth = datetime(year, 1, 4)
    sunday = fourth + timedelta(days=7 * (week - 1) - fourth.isoweekday() % 7)
    if (sunday + timedelta(days=3)).year != year:
        raise ValueError
    return sunday


def _has_us_weeks(table: Table, year: int, week: int) -> bool:
    """Whether the weeks are the US CDC's: by their name, or by a week 53 that ISO 8601 lacks."""
    long_years = {_as_float(row[year]) for _, row in table.rows if _as_float(row[week]) == 53}
    usable = (int(each) for each in long_years if _FIRST_CALENDAR_YEAR <= each <= MAXYEAR)
    is_not_iso = any(datetime(each, 12, 28).isocalendar().week < 53 for each in usable)
    return is_not_iso or bool(_OF_US_WEEKS.search(table.names[week].lower()))


def _day(given: dict[str, float], has_us_weeks: bool) -> datetime:
    """A year alone may have a fraction. A day without a month counts through the year."""
    year, share = divmod(given["year"], 1)
    if "week" in given and has_us_weeks:
        return _us_week(int(year), int(given["week"]))
    if "week" in given:
        return datetime.fromisocalendar(int(year), int(given["week"]), 1)
    if "quarter" in given and len(given) == 2:
        return datetime(int(year), 3 * int(given["quarter"]) - 2, 1)
    if "month" in given and "yearday" not in given:
        return datetime(int(year), int(given["month"]), int(given.get("day", 1)))
    length = 365 + gregorian.isleap(int(year))
    day = given.get("yearday", given.get("day", 1 + share * length))
    if not 1 <= day < length + 1:
        raise ValueError
    return datetime(int(year), 1, 1) + timedelta(days=day - 1)


def _from_parts(table: Table, parts: dict[str, int]) -> list[datetime]:
    dates = []
    for part, column in parts.items():
        written_dates.check_present(table.texts(column), "day" if part == "yearday" else part)
    clocks = _clocks(table, parts["hour"]) if "hour" in parts else [timedelta()] * len(table.rows)
    has_us_weeks = "week" in parts and _has_us_weeks(table, parts["year"], parts["week"])
    for (line, row), clock in zip(table.rows, clocks, strict=True):
        given = {p: (_as_month if p == "month" else _as_float)(row[k]) for p, k in parts.items()}
        try:
            dates.append(
                _day(given, has_us_weeks) + clock + timedelta(minutes=given.get("minute", 0))
            )
        except (ValueError, OverflowError):
            written = " ".join(row[column][:20] for column in parts.values())
            system = "by the US CDC" if has_us_weeks else "in ISO 8601"
            weeks = f" Weeks are counted as {system}." if "week" in parts else ""
            raise TableError(
                f"line {line}: there is no date '{written}'.{weeks} Correct it."
            ) from None
    return dates


def _zone_shifts(table: Table, column: int) -> list[timedelta]:
    """Returns what takes each row to UTC, from a column that names its zone."""
    for line, text in table.texts(column):
        if text.lower() not in written_dates.ZONES:
            raise TableError(
                f"line {line}: the zone '{text[:20]}' is not known. To take the times as they are "
                f"written, rename the column {table.names[column]}."
            )
    return [timedelta(hours=-written_dates.ZONES[text.lower()]) for _, text in table.texts(column)]


def _clock_of(table: Table, date: int, free: Collection[int]) -> list[int]:
    """Returns the column that holds a date's time of day, if there is one.

    Plain numbers could be a duration, so they count only right after the date.
    """
    if date + 1 in free and _holds_clock(table, date + 1):
        return [date + 1]
    named = (k for k in sorted(free) if table.names[k] and _holds_clock(table, k))
    return [k for k in named if _mostly(table, k, written_dates.is_clock)][:1]


def _written(
    table: Table, columns: list[int], free: Collection[int], keys: TimeKeys, keep_one: bool
) -> tuple[list[datetime], list[int]]:
    """Reads a column of dates, with any that hold their time of day and their zone."""
    if keys.date_format:
        joined = [(line, " ".join(row[k] for k in columns)) for line, row in table.rows]
        dates, clocks = written_dates.read_dates(joined, keys.date_format), []
    else:
        texts = table.texts(columns[0])
        if _holds_weeks(table, columns[0]):
            texts = [(line, written_dates.as_week(text)) for line, text in texts]
        dates, clocks = written_dates.read_dates(texts), columns[1:]
    if len(clocks) > 1:
        raise TableError("`time` lists too many columns. Give a date and its time of day.")
    is_timed = any(date.time() != datetime.min.time() for date in dates)
    if len(columns) == 1 and not is_timed and len(free) > 1 + keep_one:
        clocks = _clock_of(table, columns[0], free)
    has_clock = clocks or is_timed or ":" in table.rows[0][1][columns[0]]
    zones = [k for k in free if has_clock and table.names[k].lower() in _OF_ZONES][:1]
    shifts = [*(_clocks(table, k) for k in clocks), *(_zone_shifts(table, k) for k in zones)]
    try:
        dates = [sum(each, date) for date, *each in zip(dates, *shifts, strict=True)]
    except OverflowError:
        raise TableError("a time lies outside the years 1 to 9999. Correct it.") from None
    return dates, list(dict.fromkeys([*columns, *clocks, *zones]))


def by_month(table: Table, name: str) -> Table:
    """Turns a table with a row for each year and a column for each month into one with a row for
    each month, whose values are called `name`. Any other table is returned as it is.
    """
    months = {
        k: month
        for k, each in enumerate(table.names)
        if not each.isdigit() and (month := written_dates.month_number(each))
    }
    others = [k for k in range(len(table.names)) if k not in months]
    if sorted(months.values()) != list(range(1, 13)) or not others:
        return table
    if (year := _part(table, "year", others)) is None:
        return table
    labels = [k for k in others if not _mostly(table, k, _is_number) and table.names[k] != name]
    rows = [
        (line, [row[year], str(month), row[k], *(row[label] for label in labels)])
        for line, row in table.rows
        for k, month in months.items()
    ]
    names = [table.names[year], "month", name, *(table.names[k] for k in labels)]
    notes = table.notes
    if months[first := min(months)] != 1:
        notes += (
            f"its months start with {table.names[first]}, but each is taken to be in the calendar "
            "year of its row. If a row is a water year or a season, give one row for each month.",
        )
    return Table(names, rows, notes=notes)


def notes_on(table: Table, columns: list[int], date_format: str = "") -> list[str]:
    """Returns the warnings about the columns that gave the times."""
    if date_format:
        is_weekly = written_dates.week_code(date_format) == "%V"
    else:
        weeks = [k for k in columns[1:] if _is_named(table, k, "week")]
        if weeks and _has_us_weeks(table, columns[0], weeks[0]):
            return ["a week stands for its Sunday, and is counted as by the US CDC."]
        is_weekly = bool(weeks) or any(_holds_weeks(table, k) for k in columns)
    if written_dates.week_code(date_format) in ("%U", "%W"):
        return [
            "a week stands for its first day. Week 1 starts on the year's first Monday with %W, "
            "and on its first Sunday with %U. For the weeks of ISO 8601, use %G and %V."
        ]
    if is_weekly:
        return [
            "a week stands for its Monday, and is counted as in ISO 8601. The weeks of the US CDC "
            "may start up to six days later."
        ]
    return []


def _default_column(table: Table, free: list[int], keys: TimeKeys) -> int:
    """Prefers a column of dates, then one of calendar years, then a usual name, then the first."""
    names = list(map(folded, table.names))
    usual = [k for k in free if names[k] in _USUAL]
    named_dates = [k for k in free if names[k] in _OF_DATES]
    dated = [k for k in free if _holds_dates(table, k, keys)]
    dated = [k for k in dated if not _holds_weeks(table, k)] or dated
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
        raise table.choice_error("time")
    return guesses[0]


def read_times(table: Table, keys: TimeKeys, values: int | None = None) -> Times:
    """Returns the time of each row. `values` is the column of values, if that is known."""
    free = [k for k in range(len(table.names)) if k != values]
    column = table.find(keys.column) if keys.column else _default_column(table, free, keys)
    columns, parts = [column, *map(table.find, keys.further)], {}
    if _part(table, "year", [column]) is not None:
        parts = _split_columns(table, column, free, keep_one=values is None)
    is_named_date = folded(table.names[column]) in _OF_DATES
    is_written = keys.date_format or _holds_dates(table, column, keys)
    needs_calendar = is_written or keys.further or (len(parts) > 1 and not keys.column)
    if not keys.calendar:
        if needs_calendar or (is_named_date and _mostly(table, column, written_dates.is_compact)):
            raise TableError(f"line {table.rows[0][0]}: {NEEDS_ORIGIN}")
        return Times(table.numbers(column), [column])
    if is_written:
        dates, columns = _written(table, columns, free, keys, keep_one=values is None)
    elif keys.further:
        dates = _from_parts(table, _listed_columns(table, columns))
    elif parts:
        dates, columns = _from_parts(table, parts), list(parts.values())
    else:
        return Times(table.numbers(column), [column])
    return Times(np.array(list(map(keys.calendar.time, dates))), columns)
