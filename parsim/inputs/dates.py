"""Dates, and the model's time that they stand for."""

import calendar
import math
import re
from dataclasses import dataclass
from datetime import MAXYEAR, MINYEAR, UTC, date, datetime, timedelta
from typing import Any

NEEDS_ORIGIN = "a date needs the start of the run. Set time.origin, as in origin = 2020-01-01."
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")


def as_date(given: Any) -> datetime | None:
    """Returns a TOML date or text such as "2020-03-01" in UTC, or None for anything else."""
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
        """Returns the model's time at a date."""
        if self.unit == "days":
            return (when - self.origin) / timedelta(days=1)
        years = when.year - self.origin.year
        years -= self._anniversary(years) > when
        # No date follows the year 9999, which often stands for "never".
        if not MINYEAR <= self.origin.year + years < MAXYEAR:
            return years + 1.0 if years > 0 else float(years)
        last, following = self._anniversary(years), self._anniversary(years + 1)
        return years + (when - last) / (following - last)

    def date(self, t: float) -> datetime | None:
        """Returns the date at a time, to the second, or None after the year 9999."""
        try:
            last, span, share = self.origin, timedelta(days=1), t
            if self.unit == "years":
                last, share = self._anniversary(whole := math.floor(t)), t % 1
                span = self._anniversary(whole + 1) - last
            return last + timedelta(seconds=round(span.total_seconds() * share))
        except (OverflowError, ValueError):
            return None
