"""Dates as tables write them. A column is read as a whole, and what is ambiguous is refused."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from parsim.inputs.tables.cells import Line, TableError

MONTHS = "january february march april may june july august september october november december"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_CLOCK = (
    r"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?:z|utc|gmt)?(?P<zone>[-+]\d\d(?::?\d\d)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
_DAYS = (
    r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
    r"(?P<year>\d{4})[-/](?P<month>\d\d?)",
    r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<other>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)",
    r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
    rf"{_WEEKDAY}(?P<day>\d\d?)\.?[-/ ]?(?P<month>{_MONTH})[-/ ]?(?P<year>\d{{4}}|\d\d)",
    rf"{_WEEKDAY}(?P<month>{_MONTH})[-/ ](?P<day>\d\d?),?[-/ ](?P<year>\d{{4}})",
    rf"(?P<year>\d{{4}})[-/ ](?P<month>{_MONTH})(?:[-/ ](?P<day>\d\d?))?",
    rf"(?P<month>{_MONTH})[-/ ](?P<year>\d{{4}})",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=[ T])",
)
_DATES = [re.compile(rf"{day}(?:(?:,? |T){_CLOCK})?", re.IGNORECASE) for day in _DAYS]
_CLOCK_ALONE = re.compile(_CLOCK, re.IGNORECASE)
# 202001, 20200131, and so on to the second. They are numbers too, so the caller decides.
_COMPACT = re.compile(
    r"(?P<year>(?:1[6-9]|2[0-2])\d\d)(?P<month>0[1-9]|1[0-2])"
    r"(?:(?P<day>[0-3]\d)(?:T?(?P<hour>[0-2]\d)(?::?(?P<minute>[0-5]\d)(?P<second>[0-5]\d)?)?Z?)?)?"
)
# A date that splitting at spaces would take apart. A bare "2020 Jan 31" is three columns.
SPACED_DATE = (
    rf"(?:\d\d? {_MONTH} \d{{4}}|{_MONTH} \d\d?,? \d{{4}}|\d{{1,4}}[-/.]\w{{1,3}}[-/.]\d{{1,4}})"
    r"(?: \d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?(?:z|[-+][\d:]+)?)?"
)

Parts = dict[str, str | None]


def _parts(text: str) -> Parts | None:
    text = " ".join(text.split()) if len(text) < 60 else ""
    return next((found.groupdict() for each in _DATES if (found := each.fullmatch(text))), None)


def looks_like_date(text: str) -> bool:
    """Whether it is a date that is no number: 2020-01 is a month, but 1.5 and 20200131 are not."""
    return _parts(text) is not None


def is_compact(text: str) -> bool:
    return bool(_COMPACT.fullmatch(text))


def is_clock(text: str) -> bool:
    return bool(_CLOCK_ALONE.fullmatch(text))


def month_number(text: str) -> int:
    """Returns the number of a month from its digits or its English name, or 0 for other text."""
    name = text.lower().rstrip(".")
    if name.isascii() and name.isdigit():
        return int(name[:9])
    found = [
        k for k, each in enumerate(MONTHS.split(), 1) if len(name) > 2 and each.startswith(name)
    ]
    return found[0] if found else 0


def _time_of_day(parts: Parts) -> timedelta:
    """Returns the time since midnight, in UTC if a zone is given. 24:00 is the end of the day."""
    hour, minute, second = (float(parts.get(key) or 0) for key in ("hour", "minute", "second"))
    if half := parts.get("half"):
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + 12 * (half[0] in "pP")
    if minute > 59 or second >= 61 or hour + minute / 60 > 24:
        raise ValueError
    if zone := parts.get("zone"):
        hour -= int(zone[:3])
        minute -= int(zone[0] + (zone[3:].lstrip(":") or "0"))
    return timedelta(hours=hour, minutes=minute, seconds=second)


def time_of_day(cell: Line) -> timedelta:
    try:
        if found := _CLOCK_ALONE.fullmatch(cell[1]):
            return _time_of_day(found.groupdict())
    except ValueError:
        pass
    raise TableError(f"line {cell[0]}: '{cell[1][:40]}' is no time of day. Write it as 13:30.")


def _is_day_first(cells: Sequence[Line], found: list[Parts]) -> bool:
    """Decides between 31/01/2020 and 01/31/2020, from a day above 12. Dots put the day first."""
    doubtful = [(cell, parts) for cell, parts in zip(cells, found, strict=True) if "first" in parts]
    day_first = any(int(p["first"] or 0) > 12 or p["mark"] == "." for _, p in doubtful)
    month_first = any(int(p["other"] or 0) > 12 for _, p in doubtful)
    if doubtful and day_first == month_first:
        line, text = doubtful[0][0]
        raise TableError(
            f"line {line}: '{text}' is ambiguous: the day or the month may come first. Say how "
            'they are written, as in date_format = "%d/%m/%Y".'
        )
    return day_first


def _by_format(cell: Line, date_format: str) -> datetime:
    try:
        when = datetime.strptime(cell[1], date_format)
        return when.astimezone(UTC).replace(tzinfo=None) if when.tzinfo else when
    except (ValueError, OverflowError, re.error):
        raise TableError(
            f"line {cell[0]}: '{cell[1][:40]}' is not a date in the format '{date_format}'. "
            "Correct one of them."
        ) from None


def read_dates(cells: Sequence[Line], date_format: str = "") -> list[datetime]:
    """Returns the dates in a column. `date_format` is as for `strptime`."""
    if date_format:
        return [_by_format(cell, date_format) for cell in cells]
    found = []
    for line, text in cells:
        compact = _COMPACT.fullmatch(text)
        if not (parts := compact.groupdict() if compact else _parts(text)):
            raise TableError(
                f"line {line}: '{text[:40]}' is not a date. Write it as 2020-01-31, or set "
                "date_format."
            )
        if len(parts["year"] or "") < 4:
            raise TableError(
                f"line {line}: '{text}' is ambiguous: its year has two digits. Say how dates are "
                'written, as in date_format = "%d/%m/%y".'
            )
        found.append(parts)
    order, dates = ("first", "other") if _is_day_first(cells, found) else ("other", "first"), []
    for (line, text), parts in zip(cells, found, strict=True):
        day, month = (
            (parts[key] for key in order)
            if "first" in parts
            else (parts.get("day"), parts["month"])
        )
        try:
            date = datetime(int(parts["year"] or 0), month_number(month or ""), int(day or 1))
            dates.append(date + _time_of_day(parts))
        except (ValueError, OverflowError):
            raise TableError(f"line {line}: there is no date '{text}'. Correct it.") from None
    return dates
