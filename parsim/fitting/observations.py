"""Reads the rows of each table of [observations]: their values, times, places and other columns."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np

from parsim.array_types import Array
from parsim.casefile import schema, series_keys
from parsim.casefile.namespace import Namespace
from parsim.errors import InputError
from parsim.fitting import accumulation, places
from parsim.fitting.distributions import DISTRIBUTIONS, Distribution
from parsim.fitting.places import PlacedRows, Places
from parsim.inputs import dates
from parsim.inputs.series import marked_values
from parsim.inputs.tables import cells, selection, times
from parsim.inputs.tables.cells import TableError
from parsim.inputs.tables.layout import Table, folded, read_table
from parsim.inputs.tables.written_dates import month_number
from parsim.model.case import Case
from parsim.model.source import Source
from parsim.schedule import SAME_TIME

# In a case that has dates, a whole number in this range may be a calendar year.
_CALENDAR_YEARS = range(1000, 9999)
_TRUTHS = {"true": "1", "yes": "1", "present": "1", "false": "0", "no": "0", "absent": "0"}
_GROUPED = re.compile(r"[1-9]\d{0,2}(,\d{3})+")
# A name that is followed by a bracket is a function's.
_VARIABLE = re.compile(r"(?<![\w.])[^\W\d]\w*\b(?!\s*\()")


@dataclass(frozen=True)
class Observations:
    """One table of observations, without its empty rows. The arrays are indexed by row.

    Attributes:
        lines: Each row's line in the file.
        since: The time from which each row accumulates the model, or None if the rows do not.
        place_numbers: Each row's index in `places`.
        columns: The further columns that the expressions name.
        is_fitted: False for the rows after `until`, which score the forecast.
        time_from: The columns or the key that gave the times, for the report.
    """

    name: str
    path: Path
    column: str
    distribution: str
    lines: np.ndarray
    data: Array
    times: Array
    since: Array | None
    places: Places
    place_numbers: np.ndarray
    columns: Mapping[str, Array]
    is_fitted: np.ndarray
    time_from: str = ""
    empty_rows: int = 0
    notes: tuple[str, ...] = ()

    @property
    def kind(self) -> type[Distribution]:
        return DISTRIBUTIONS[self.distribution]

    def only(self, rows: np.ndarray) -> "Observations":
        """Returns the rows that a mask or a list of indices picks."""
        return replace(
            self,
            lines=self.lines[rows],
            data=self.data[rows],
            times=self.times[rows],
            since=None if self.since is None else self.since[rows],
            place_numbers=self.place_numbers[rows],
            columns={name: values[rows] for name, values in self.columns.items()},
            is_fitted=self.is_fitted[rows],
        )


class ObservationFile:
    """Reads one table of observations in two steps.

    Making it opens the file, and finds the `columns` that the expressions name. Once those have
    been read, `rows` reads the rest, which depends on whether the model varies by place.
    """

    def __init__(self, case: Case, names: Namespace, name: str) -> None:
        self._case, self._names, self._at = case, names, ("observations", name)
        self._raw: Source = case.source
        self._check_keys()
        self.path, *others = schema.existing_files(self._raw, self._at)
        if others or not isinstance(self._given("file"), str):
            raise self._raw.error(self._at, "give one file. Add a table for each other file.")
        formulas = " ".join(str(self._given(key) or "") for key in schema.OBSERVED_FORMULAS)
        words = list(dict.fromkeys(_VARIABLE.findall(formulas)))
        condition = self._text("rows")
        self._value_name = series_keys.value_column(self._raw, self._at)
        self._time_keys = series_keys.time_keys(self._raw, names, self._at)
        named = [*words, name, self._value_name, self._text("region")]
        named += [self._time_keys.column, *self._time_keys.further]
        expected = {*(each.lower() for each in named if each), *selection.names_in(condition)}
        expected |= {*times.NAMES, *places.PLACE_NAMES}
        with self.reporting():
            table = read_table(self.path, expected, self._text("sheet"))
            self._table = self._by_month(selection.select_rows(table, condition))
        axes = "xyz"[: case.domain.ndim * case.domain.has_space]
        declared, headers = names.scope.declared, set(map(folded, table.names))
        free = [word for word in words if word not in (*declared, *axes, "t", "model")]
        self.columns = [word for word in free if folded(word) in headers]
        self._hidden = [word for word in words if word in declared and word in table.names]

    def _by_month(self, table: Table) -> Table:
        """Gives a table that has a column for each month one row for each, unless one is chosen."""
        if (monthly := times.by_month(table, self._at[1])) is table or not self._value_name:
            return monthly
        if self._given("accumulate") and month_number(table.names[table.find(self._value_name)]):
            raise TableError(
                f"'{self._value_name}' is one month, but would accumulate the model over a year. "
                "Remove `column`, which takes all the months."
            )
        return table

    def _given(self, key: str) -> object:
        return self._raw.get((*self._at, key))

    def _text(self, key: str) -> str:
        return schema.text(self._raw, (*self._at, key))

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Turns a fault of the file into an error that names the case's key and the file."""
        try:
            yield
        except TableError as error:
            raise self._raw.error(self._at, f"{self.path}: {error}") from None
        except OSError as error:
            problem = f"{self.path}: cannot be read ({error.strerror}). Check the path."
            raise self._raw.error(self._at, problem) from None

    def _error(self, key: str, problem: str) -> InputError:
        return self._raw.error((*self._at, key), problem)

    def _check_keys(self) -> None:
        self._distribution = schema.choice(
            self._raw, (*self._at, "distribution"), (*DISTRIBUTIONS,)
        )
        own = DISTRIBUTIONS[self._distribution].shape_key
        for key in schema.OBSERVED_FORMULAS[1:]:
            if key != own and self._given(key) is not None:
                raise self._error(
                    key, f'"{self._distribution}" has no {key}. Remove it, or set `distribution`.'
                )
        if own == "size" and self._given(own) is None:
            raise self._error(own, 'this key is missing. Write size = "phi", and fit phi.')
        if self._given("dated") is not None and not self._given("accumulate"):
            raise self._error(
                "dated", "this is for intervals. Set accumulate = true, or remove it."
            )
        walls = (wall for each in self._case.species for wall in each.walls)
        if self._given("accumulate") and self._case.domain.nodes and any(w.level for w in walls):
            raise self._error(
                "accumulate",
                'nothing accumulates on nodes that a wall holds. Set domain.points = "centres".',
            )
        if self._given("at") is not None and self._given("time") is not None:
            raise self._error("at", "this gives all rows one time. Remove it, or remove `time`.")
        if self._given("model") is None:
            raise self._error("model", 'this key is missing. Say what was measured, as in "u".')
        if (self._given("region") is None) != (self._given("regions") is None):
            raise self._raw.error(
                self._at, "`region` names a column, and `regions` a file of polygons. Give both."
            )

    def _value_column(self) -> int:
        """Returns the column that is named, or the only one that can be meant."""
        table = self._table
        if self._value_name:
            return table.find(self._value_name)
        if self._at[1] in table.names:
            return table.find(self._at[1])
        taken = (*times.NAMES, *places.PLACE_NAMES, *selection.names_in(self._text("rows")))
        named = {*map(folded, (*self.columns, self._time_keys.column, self._text("region")))}
        left = [
            k
            for k, n in enumerate(table.names)
            if n.lower() not in taken and folded(n) not in named
        ]
        if len(left) != 1:
            raise table.choice_error("column")
        return left[0]

    def _places(self, is_one_number: bool, values: int) -> PlacedRows:
        if self._given("region") is not None:
            return places.read_regions(self._table, self._case, self._at)
        if is_one_number or not self._case.domain.has_space:
            return PlacedRows(Places(), np.zeros(len(self._table.rows), int), [], [])
        return places.read_points(self._table, self._case.domain, values)

    def _moment(self, key: str, to_its_end: bool = False) -> float:
        """Reads a time, a date or a calendar year. A day or a year can count `to_its_end`."""
        given, calendar = self._given(key), self._names.calendar
        moment = self._names.time((*self._at, key))
        is_year, end = moment in _CALENDAR_YEARS and not dates.as_date(given), self._case.time.end
        if calendar and is_year and moment <= end:
            if calendar.origin.year <= moment <= (calendar.date(end) or datetime.max).year:
                raise self._error(
                    key,
                    f"{moment:g} could be a year, or a number of {calendar.unit}. Give a date, as "
                    f"in {key} = {moment:g}-12-31.",
                )
            return moment
        if calendar and is_year:
            first, following = (datetime(int(moment) + k, 1, 1) for k in (0, 1))
        elif calendar and (day := dates.as_date(given)) and day.time() == time():
            first, following = day, day + timedelta(days=1)
        else:
            return moment
        return calendar.time(following - timedelta(seconds=1) if to_its_end else first)

    def _times(self, taken: list[int]) -> tuple[Array, str, list[str], bool]:
        """Returns the rows' times, what gave them, any warnings, and whether they are weeks.

        The columns in `taken` hold other things, and so do those that the expressions name.
        """
        table, keys = self._table, self._time_keys
        if self._given("at") is not None:
            return (
                np.full(len(table.rows), self._moment("at")),
                f"at = {self._given('at')}",
                [],
                False,
            )
        if not keys.column:
            others = {*map(folded, self.columns), *places.PLACE_NAMES} - {*times.NAMES}
            taken = taken + [k for k, name in enumerate(table.names) if folded(name) in others]
        if not (kept := [k for k in range(len(table.names)) if k not in taken]):
            raise TableError("it has no times. Add a column, or give all rows one, as in at = 5.")
        rest = Table(
            [table.names[k] for k in kept],
            [(line, [row[k] for k in kept]) for line, row in table.rows],
            tuple(table.places[k] if table.places else k + 1 for k in kept),
        )
        # The column of values is gone already, so none of the rest needs to be kept for it.
        when, used = times.read_times(rest, keys, values=len(kept))
        names = [rest.names[k] or f"column {rest.places[k]}" for k in used]
        notes = times.notes_on(rest, used, keys.date_format)
        are_weeks = bool(notes)  # Weeks, and nothing else, bring a note on how they are counted.
        is_guessed = not keys.column and names[0].lower() not in times.NAMES
        if is_guessed and len(used) == 1 and cells.NUMBER.fullmatch(rest.rows[0][1][used[0]]):
            notes.append(
                f"the times are taken from '{names[0]}'. Name their column with `time`, or give "
                "all rows one time with `at`."
            )
        return when, ", ".join(names), notes, are_weeks

    def _check_times(self, rows: Observations) -> None:
        end, span = self._case.time.end, self._case.time
        starts = rows.times if rows.since is None else np.minimum(rows.since, rows.times)
        for is_faulty, problem in (
            (np.isnan(rows.times), "is missing. Fill it in, or delete the row."),
            (starts < 0, "is before the start. Set an earlier time.origin, or use `rows`."),
            (
                rows.times > end * (1 + SAME_TIME),
                f"is past the end of the run, {span.date(end) or f'{end:g}'}. Set a later "
                "time.end, or leave the row out with `rows`.",
            ),
        ):
            if is_faulty.any():
                t = np.where(starts < 0, starts, rows.times)[is_faulty][0]
                when = "" if math.isnan(t) else f" {span.date(t) or f'{t:g}'}"
                raise TableError(f"line {rows.lines[is_faulty][0]}: the time{when} {problem}")

    def _notes(self, rows: Observations) -> Iterator[str]:
        for word in self._hidden:
            if word != rows.column and word not in self._case.names:
                yield (
                    f"'{word}' is both a column and a name of the case, and the case's is used. To "
                    "use the column, rename one of them."
                )
        if mark := cells.stray_mark(rows.data):
            yield (
                f"line {rows.lines[abs(rows.data - float(mark)).argmin()]} has {mark}, which is "
                f"taken as a value. If it stands for no data, set nodata = {mark}."
            )
        if self._given("until") is not None and rows.is_fitted.all():
            yield "no row is later than `until`, so there is no forecast to score."
        if rows.since is not None:
            yield from accumulation.suspect_intervals(
                rows.lines, rows.since, rows.times, rows.place_numbers
            )
        if (is_rim := places.beside_open_walls(rows.places, self._case)[rows.place_numbers]).any():
            yield (
                f"{is_rim.sum()} row(s), such as line {rows.lines[is_rim][0]}, lie within half a "
                "cell of a wall that is not closed. They read that cell, and not the wall, which "
                'is an error of first order. Use more cells, or set domain.points = "nodes".'
            )

    def _data(self, column: int) -> Array:
        """Returns a column's numbers. Counts may group their thousands, as in "1,200"."""
        table, marks = self._table, series_keys.missing_marks(self._raw, self._names, self._at)
        if any(text.lower() in _TRUTHS for _, text in table.texts(column)):
            coded = [(n, [_TRUTHS.get(text.lower(), text)]) for n, text in table.texts(column)]
            return marked_values(Table([""], coded), 0, marks)
        commas = [text for _, text in table.texts(column) if "," in text]
        is_count = DISTRIBUTIONS[self._distribution].is_count and column == self._value_column()
        is_grouped = all(map(_GROUPED.fullmatch, commas))
        if is_count and is_grouped and any(not text.endswith(",000") for text in commas):
            plain = [(line, [text.replace(",", "")]) for line, text in table.texts(column)]
            return marked_values(Table([""], plain), 0, marks)
        return marked_values(table, column, marks)

    def _accumulating(self, rows: Observations, are_weeks: bool) -> Observations:
        """Gives the rows their intervals. Those that have none are left out, with a warning."""
        calendar, numbers, notes = self._names.calendar, rows.place_numbers, []
        if schema.choice(self._raw, (*self._at, "dated"), ("end", "start")) == "start":
            since, ends = accumulation.intervals_from(rows.times, numbers, calendar, are_weeks)
        else:
            since, ends = accumulation.intervals_until(rows.times, numbers)
        is_doubtful = are_weeks or accumulation.are_months(ends[np.isfinite(ends)], calendar)
        if is_doubtful and self._given("dated") is None:
            notes.append(
                "each row accumulates the model up to its time, which for a year, a month or a "
                "week is its first moment. If a row counts the period that it names, set "
                'dated = "start". Otherwise set dated = "end".'
            )
        if (is_instant := (ends == 0) & np.isfinite(rows.data)).any():
            notes.append(
                f"line {rows.lines[is_instant][0]} is at t = 0, when nothing has accumulated, and "
                'is left out. Start the run one interval earlier, or set dated = "start".'
            )
        return replace(rows, since=since, times=ends, notes=tuple(notes)).only(~is_instant)

    def rows(self, is_one_number: bool) -> Observations:
        with self.reporting():
            table, values = self._table, self._value_column()
            placed = self._places(is_one_number, values)
            when, time_from, time_notes, are_weeks = self._times([values, *placed.columns])
            until = math.inf if self._given("until") is None else self._moment("until", True)
            rows = Observations(
                name=self._at[1],
                path=self.path,
                column=table.names[values],
                distribution=self._distribution,
                lines=np.array([line for line, _ in table.rows]),
                data=self._data(values),
                times=when,
                since=None,
                places=placed.places,
                place_numbers=placed.numbers,
                columns={name: self._data(table.find(name)) for name in self.columns},
                is_fitted=when <= until * (1 + SAME_TIME),
                time_from=time_from,
            )
            if schema.choice(self._raw, (*self._at, "accumulate"), (False, True)):
                rows = self._accumulating(rows, are_weeks)
            is_full = np.isfinite([rows.data, *rows.columns.values()]).all(axis=0)
            is_full &= rows.place_numbers >= 0
            rows = replace(rows, empty_rows=int((~is_full).sum())).only(is_full)
            self._check_times(rows)
            is_faulty, why = rows.kind.faults(rows.data)
            if is_faulty.any():
                raise TableError(
                    f"line {rows.lines[is_faulty][0]}: {rows.data[is_faulty][0]:g} {why}"
                )
            if not rows.is_fitted.any():
                raise TableError("no row with a value is left to fit. Check `column` and `until`.")
        notes = (*table.notes, *time_notes, *placed.notes, *rows.notes, *self._notes(rows))
        return replace(rows, notes=tuple(f"observations.{rows.name}: {note}" for note in notes))
