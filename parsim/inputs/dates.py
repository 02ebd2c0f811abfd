"""Dates, and the model's time that they stand for."""

import calendar
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any

from parsim.inputs.columns import TableError

NEEDS_ORIGIN = "a date needs the start of the run. Set time.origin, as in origin = 2020-01-01."
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_WRITTEN = re.compile(r"(\d{1,4})([-/.])(\d{1,2})(?:\2(\d{1,4}))?(?:[ T](\d\d?:\d\d.*))?")


def as_date(given: Any) -> datetime | None:
    """Of a TOML date, or of text such as "2020-03-01". One with a time zone is taken to UTC."""
    if isinstance(given, str) and _ISO.fullmatch(given.strip()):
        given = datetime.fromisoformat(given.strip())
    if isinstance(given, datetime):
        return given.astimezone(UTC).replace(tzinfo=None) if given.tzinfo else given
    return datetime(given.year, given.month, given.day) if isinstance(given, date) else None


@dataclass(frozen=True)
class Calendar:
    """t counts days or years from `origin`. Each anniversary is a whole year, leap or not."""

    origin: datetime
    unit: str

    def _anniversary(self, years: int) -> datetime:
        year, month = self.origin.year + years, self.origin.month
        day = min(self.origin.day, calendar.monthrange(year, month)[1])
        return self.origin.replace(year=year, day=day)

    def time(self, when: datetime) -> float:
        if self.unit == "days":
            return (when - self.origin) / timedelta(days=1)
        years = when.year - self.origin.year
        years -= self._anniversary(years) > when
        last, following = self._anniversary(years), self._anniversary(years + 1)
        return years + (when - last) / (following - last)

    def date(self, t: float) -> datetime | None:
        """To the second; None after the year 9999."""
        try:
            last, span, share = self.origin, timedelta(days=1), t
            if self.unit == "years":
                last, share = self._anniversary(whole := math.floor(t)), t % 1
                span = self._anniversary(whole + 1) - last
            return last + timedelta(seconds=round(span.total_seconds() * share))
        except (OverflowError, ValueError):
            return None


def is_written_date(text: str) -> bool:
    """1.5 is a number, and 2020-01 a month."""
    found = _WRITTEN.fullmatch(text)
    return bool(found and (found[4] or (found[2] != "." and len(found[1]) == 4)))


def read_dates(cells: Sequence[tuple[int, str]]) -> list[datetime]:
    """A column of them, with their lines. Day and month must show which comes first."""
    parts = []
    for line, text in cells:
        found = _WRITTEN.fullmatch(text)
        if not found or 4 not in (len(found[1]), len(found[4] or "")):
            raise TableError(f"line {line}: '{text[:40]}' is not a date. Write it as 2020-01-31.")
        parts.append(found)
    year_last = [found for found in parts if len(found[1]) < 4]
    day_first = any(int(found[1]) > 12 or found[2] == "." for found in year_last)
    if year_last and day_first == any(int(found[3]) > 12 for found in year_last):
        line, text = cells[parts.index(year_last[0])]
        raise TableError(
            f"line {line}: '{text}' is ambiguous: the day or the month may come first. Write dates "
            "as 2020-01-31."
        )
    dates = []
    for (line, text), found in zip(cells, parts, strict=True):
        year, month, day = int(found[1]), int(found[3]), int(found[4] or 1)
        if len(found[1]) < 4:
            year, month, day = (day, month, year) if day_first else (day, year, month)
        clock = re.sub(r"^\d:", r"0\g<0>", found[5] or "00:00")
        try:
            dates.append(as_date(f"{year:04}-{month:02}-{day:02} {clock}") or datetime.min)
        except ValueError:
            raise TableError(f"line {line}: there is no date '{text}'. Correct it.") from None
    return dates
