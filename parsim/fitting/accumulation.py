"""The intervals of time over which rows accumulate the model, and what is suspect about them.

A *visit* is a place together with a time. Rows of one visit share their interval.
"""

from collections.abc import Iterator
from datetime import datetime, timedelta

import numpy as np

from parsim.array_types import Array
from parsim.inputs.dates import Calendar
from parsim.inputs.tables.cells import TableError

# An interval is suspect if it is this many times as long as the usual one, and if this share of
# all intervals is about as long as the usual one.
_LONG_INTERVAL, _EVEN_SHARE, _ABOUT = 1.9, 0.75, 0.15


def _visits(times: Array, place_numbers: np.ndarray) -> tuple[Array, Array, np.ndarray]:
    """Returns the place and the time of each visit, sorted in that order, and each row's visit."""
    pairs = np.column_stack([place_numbers, np.nan_to_num(times)])
    visits, of_row = np.unique(pairs, axis=0, return_inverse=True)
    return visits[:, 0], visits[:, 1], of_row.ravel()


def _month(t: float, calendar: Calendar | None) -> int | None:
    """Returns the count of months since the year 0, if t is the first moment of a month."""
    date = calendar and calendar.date(t)
    if not date or date != datetime(date.year, date.month, 1):
        return None
    return 12 * date.year + date.month - 1


def intervals_until(times: Array, place_numbers: np.ndarray) -> tuple[Array, Array]:
    """Returns the starts and the ends, for rows that are dated by the end of their interval."""
    places, when, of_row = _visits(times, place_numbers)
    previous = np.append(0.0, np.where(places[1:] == places[:-1], when[:-1], 0.0))
    return previous[of_row], times


def _period_ends(times: Array, calendar: Calendar | None, are_weeks: bool) -> list[float] | None:
    """Returns the end of the week, month or year that each of some rising times starts.

    It returns None if they name no such periods. Months last as long as the least step among them.
    """
    if calendar and are_weeks:
        starts = (calendar.date(t) for t in times.tolist())
        return [calendar.time(each + timedelta(days=7)) if each else np.inf for each in starts]
    months = [month for t in times.tolist() if (month := _month(t, calendar)) is not None]
    if calendar is None or len(months) < max(times.size, 2):
        return None
    step = min(int(np.diff(months).min()), 12)
    following = (divmod(month + step, 12) for month in months)
    return [calendar.time(datetime(year, month + 1, 1)) for year, month in following]


def intervals_from(
    times: Array, place_numbers: np.ndarray, calendar: Calendar | None, are_weeks: bool
) -> tuple[Array, Array]:
    """Returns the starts and the ends, for rows that are dated by the start of their interval.

    A week, a month or a year is its own interval. Any other lasts until the next row at its place,
    and the last is as long as the one before it.
    """
    distinct = np.unique(times[np.isfinite(times)])
    if (period_ends := _period_ends(distinct, calendar, are_weeks)) is not None:
        return times, np.append(period_ends, np.nan)[np.searchsorted(distinct, times)]
    places, when, of_row = _visits(times, place_numbers)
    ends = np.roll(when, -1)
    for k in np.flatnonzero(np.append(places[1:] != places[:-1], True) & (places >= 0)):
        if k == 0 or places[k - 1] != places[k]:
            raise TableError(
                'with dated = "start", a place that has rows at only one time has no interval. Add '
                "a row with an empty value at the interval's end."
            )
        ends[k] = 2 * when[k] - when[k - 1]
    return times, np.where(np.isnan(times), np.nan, ends[of_row])


def are_months(times: Array, calendar: Calendar | None) -> bool:
    """Returns whether all the times are the first moments of months or years."""
    return all(_month(t, calendar) is not None for t in np.unique(times).tolist())


def suspect_intervals(
    lines: np.ndarray, starts: Array, ends: Array, place_numbers: np.ndarray
) -> Iterator[str]:
    """Warns of an interval that is far longer than the others, and of two series that mingle."""
    lengths = ends - starts
    usual, longest = float(np.median(lengths)), lengths.argmax()
    is_even = np.mean(np.isclose(lengths, usual, rtol=_ABOUT)) >= _EVEN_SHARE
    if is_even and lengths[longest] >= _LONG_INTERVAL * usual > 0:
        yield (
            f"line {lines[longest]} accumulates the model over {lengths[longest]:g}, and most rows "
            f"over {usual:g}. If it should not, add a row with an empty value to cut its interval."
        )
    places, _, of_row = _visits(ends, place_numbers)
    counts = np.bincount(of_row)
    if (is_uneven := (places[1:] == places[:-1]) & (counts[1:] != counts[:-1])).any():
        k = is_uneven.argmax()
        first, second = lines[of_row == k + counts[k : k + 2].argmax()][:2]
        yield (
            f"lines {first} and {second} share a place and a time, and so an interval, but other "
            "times there have fewer rows. If they are from different reporters, give each a table "
            "of its own, and select it with `rows`."
        )
