"""Dates as tables write them. A column is read as a whole, and what is ambiguous is refused."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from parsim.inputs.tables.cells import MISSING, Line, TableError

MONTHS = "january february march april may june july august september october november december"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
# Hours ahead of UTC. Names that several regions share, such as IST and BST, are left out.
ZONES = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "cet": 1,
    "cest": 2,
    "eet": 2,
    "eest": 3,
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
    "akst": -9,
    "akdt": -8,
    "hst": -10,
    "jst": 9,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
}
_CLOCK = (
    r"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?|(?= ?[ap]\.?m))"
    rf" ?(?P<half>[ap]\.?m\.?)? ?(?P<named>{'|'.join(ZONES)})?"
    r"(?P<zone>[-+]\d\d(?::?\d\d)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
_ISO_WEEK = r"(?P<year>\d{4})[-/_ ]?W(?P<week>\d\d?)(?:-(?P<weekday>[1-7]))?"
# These are weeks only under a header that says so, since 2021-05 is otherwise a month.
_BARE_WEEKS = (
    re.compile(r"(?P<year>(?:1[6-9]|2[0-2])\d\d)(?:[-/_ ]|(?=\d\d))(?P<week>\d\d?)"),
    re.compile(r"(?P<week>\d\d?)[-/_ ](?P<year>\d{4})"),
)
_DAYS = (
    _ISO_WEEK,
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


def is_week(text: str) -> bool:
    """Whether it is a week with no day, such as 2021-W05."""
    parts = _parts(text) or {}
    return "week" in parts and not parts["weekday"]


def as_week(text: str) -> str:
    """Respells a year and a week, such as 2021-05, as 2021-W05. Other text is left as it is."""
    found = next(filter(None, (each.fullmatch(text) for each in _BARE_WEEKS)), None)
    return f"{found['year']}-W{found['week']}" if found else text


def week_code(date_format: str) -> str:
    """Returns the code by which a format counts weeks, if it has one and names no day."""
    codes = set(re.findall("%.", date_format))
    has_day = codes & {"%a", "%A", "%u", "%w", "%d", "%j"}
    return "" if has_day else min(codes & {"%U", "%V", "%W"}, default="")


def check_present(cells: Sequence[Line], what: str) -> None:
    for line, text in cells:
        if text.strip().lower() in MISSING:
            raise TableError(f"line {line}: the {what} is missing. Fill it in, or delete the row.")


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
    elif named := parts.get("named"):
        hour -= ZONES[named.lower()]
    return timedelta(hours=hour, minutes=minute, seconds=second)


def check_zones(cells: Sequence[Line]) -> None:
    """Refuses CST, which is Chicago's time and China's, unless CDT shows that it is Chicago's."""
    central = {text[-3:].upper(): line for line, text in reversed(cells)}
    if "CST" in central and "CDT" not in central:
        raise TableError(
            f"line {central['CST']}: CST is ambiguous: it is used in America and in China. Write "
            "-06:00 or +08:00 in its place."
        )


def time_of_day(cell: Line) -> timedelta:
    try:
        if found := _CLOCK_ALONE.fullmatch(cell[1]):
            return _time_of_day(found.groupdict())
    except ValueError:
        pass
    raise TableError(f"line {cell[0]}: '{cell[1][:40]}' is no time of day. Write it as 13:30.")


def _format_of(text: str, is_day_first: bool) -> str:
    """Returns the `date_format` that reads a date, to suggest it in a message."""
    text = " ".join(text.split())
    found = next(filter(None, (each.fullmatch(text) for each in _DATES)))
    parts = {name: part for name, part in found.groupdict().items() if part}
    codes = {
        "first": "%d" if is_day_first else "%m",
        "other": "%m" if is_day_first else "%d",
        "year": "%y" if len(parts["year"]) < 4 else "%Y",
        "month": "%b" if len(parts.get("month", "")) == 3 else "%B",
        "hour": "%I" if "half" in parts else "%H",
        "day": "%d",
        "minute": "%M",
        "second": "%S",
        "half": "%p",
        "zone": "%z",
    }
    for name in sorted(codes.keys() & parts.keys(), key=found.start, reverse=True):
        text = text[: found.start(name)] + codes[name] + text[found.end(name) :]
    return text


def _format_advice(text: str, found: list[Parts]) -> str:
    """Suggests the formats that fit a column of dates. `text` is one of them."""
    orders = [
        is_day_first
        for is_day_first, month in ((True, "other"), (False, "first"))
        if all(int(parts.get(month) or 0) <= 12 for parts in found)
    ]
    formats = dict.fromkeys(_format_of(text, each) for each in orders or [True])
    listed = " or ".join(f'"{each}"' for each in formats)
    return f"Say how dates are written, as in date_format = {listed}."


def _is_day_first(cells: Sequence[Line], found: list[Parts]) -> bool:
    """Decides between 31/01/2020 and 01/31/2020, from a day above 12. Dots put the day first."""
    doubtful = [(cell, parts) for cell, parts in zip(cells, found, strict=True) if "first" in parts]
    day_first = any(int(p["first"] or 0) > 12 or p["mark"] == "." for _, p in doubtful)
    month_first = any(int(p["other"] or 0) > 12 for _, p in doubtful)
    if doubtful and day_first == month_first:
        line, text = doubtful[0][0]
        raise TableError(
            f"line {line}: '{text}' is ambiguous: the day or the month may come first. "
            + _format_advice(text, found)
        )
    return day_first


def _by_format(cell: Line, date_format: str) -> datetime:
    text, whole_format = cell[1], date_format
    if code := week_code(date_format):
        # Without a day of the week, strptime ignores the week or refuses it. %U starts on Sunday.
        text += " 0" if code == "%U" else " 1"
        whole_format = (date_format.replace("%Y", "%G") if code == "%V" else date_format) + " %w"
    try:
        when = datetime.strptime(text, whole_format)
        return when.astimezone(UTC).replace(tzinfo=None) if when.tzinfo else when
    except (ValueError, OverflowError, re.error):
        raise TableError(
            f"line {cell[0]}: '{cell[1][:40]}' is not a date in the format '{date_format}'. "
            "Correct one of them."
        ) from None


def _day(parts: Parts, is_day_first: bool) -> datetime:
    year = int(parts["year"] or 0)
    if week := parts.get("week"):
        return datetime.fromisocalendar(year, int(week), int(parts["weekday"] or 1))
    day, month = parts.get("day"), parts.get("month")
    if "first" in parts:
        first, other = parts["first"], parts["other"]
        day, month = (first, other) if is_day_first else (other, first)
    return datetime(year, month_number(month or ""), int(day or 1))


def read_dates(cells: Sequence[Line], date_format: str = "") -> list[datetime]:
    """Returns the dates in a column. `date_format` is as for `strptime`."""
    check_present(cells, "date")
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
        found.append(parts)
    for (line, text), parts in zip(cells, found, strict=True):
        if len(parts["year"] or "") < 4:
            raise TableError(
                f"line {line}: '{text}' is ambiguous: its year has two digits. "
                f"{_format_advice(text, found)} With %y, the years run from 1969 to 2068."
            )
    check_zones(cells)
    is_day_first, dates = _is_day_first(cells, found), []
    for (line, text), parts in zip(cells, found, strict=True):
        try:
            dates.append(_day(parts, is_day_first) + _time_of_day(parts))
        except (ValueError, OverflowError):
            remedy = "Correct it."
            if "week" in parts:
                remedy = "Weeks are counted as in ISO 8601. Correct it, or give dates."
            elif parts.keys().isdisjoint({"day", "first"}):
                remedy = "Correct it. If it is a year and a week, call the column year_week."
            raise TableError(f"line {line}: there is no date '{text}'. {remedy}") from None
    return dates
