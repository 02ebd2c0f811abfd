"""Reads a series from a table: one value for each time, in order, with warnings about its rows."""

import functools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parsim.inputs.tables import cells, selection, times
from parsim.inputs.tables.cells import TableError
from parsim.inputs.tables.layout import Table, folded, read_table
from parsim.inputs.tables.times import TimeKeys

# Times count as evenly spaced if this share of the intervals is within 11% of the usual one, which
# allows for the lengths of months. An interval of nearly twice the usual one then means a missing
# row.
_UNEVENNESS, _EVEN_SHARE, _SKIPPED = 0.11, 0.9, 1.9
_STATION_NAMES = ("station", "stn", "site", "station_id", "stations_id", "site_no", "site_id")

# Each mark of a missing value as it was written, and as a number or else NaN.
Marks = tuple[tuple[str, float], ...]


class SeriesKeys(NamedTuple):
    """The keys of one entry of [series] that say how to read its file."""

    name: str
    column: str
    times: TimeKeys
    sheet: str
    rows: str
    nodata: Marks
    bridges_gaps: bool


class SeriesRows(NamedTuple):
    """The `times` in rising order, with the value and the line's number of each."""

    times: np.ndarray
    values: np.ndarray
    lines: np.ndarray
    notes: tuple[str, ...]


def _named_column(table: Table, keys: SeriesKeys) -> int | None:
    """Returns the column that the case names, or else one that is named like the series."""
    if keys.column:
        return table.find(keys.column)
    alike = [k for k, name in enumerate(table.names) if folded(name) == folded(keys.name)]
    return alike[0] if len(alike) == 1 and folded(keys.times.column) != folded(keys.name) else None


def _only_other_column(table: Table, used: list[int], keys: SeriesKeys) -> int:
    """Returns the one column that is left, apart from those that select rows or hold no number."""
    others = [k for k in range(len(table.names)) if k not in used]
    if len(others) > 1:
        selecting = selection.names_in(keys.rows)
        others = [k for k in others if any(cells.NUMBER.match(row[k]) for _, row in table.rows)]
        others = [k for k in others if table.names[k].lower() not in selecting] or others
    if len(others) != 1:
        raise table.choice_error("column")
    return others[0]


def marked_values(table: Table, column: int, nodata: Marks, further_keys: str = "") -> np.ndarray:
    """Returns a column's numbers, with NaN for a missing value and for each mark of one.

    `further_keys` ends the remedy for a mark that the case has not named.
    """
    texts = table.texts(column)
    # A mark such as T is text if the column has it, even where the case has a parameter T.
    words = {word for word, _ in nodata} & {text for _, text in texts}
    for line, text in texts:
        if (
            text not in words
            and text.lower() not in cells.MISSING
            and re.fullmatch(r"\D*[^\d*#]", text)
        ):
            raise TableError(
                f"line {line}: '{text[:40]}' is not a number. Correct it, or leave out such rows "
                f'with nodata = "{text[:40]}"{further_keys}.'
            )
    if words:
        rows = [(n, ["" if cell in words else cell for cell in row]) for n, row in table.rows]
        table = table._replace(rows=rows)
    values = table.numbers(column)
    marks = [mark for word, mark in nodata if word not in words or cells.NUMBER.match(word)]
    return np.where(np.isin(values, marks), np.nan, values)


def _condition(table: Table, column: int, text: str) -> str:
    """Spells the key `rows` that selects this text in a column."""
    name = table.names[column] if table.names[column].isidentifier() else f"`{table.names[column]}`"
    value = (
        text
        if all(cells.NUMBER.fullmatch(row[column]) for _, row in table.rows) and "," not in text
        else f"'{text}'"
    )
    return f'rows = "{name} == {value}"'


def _two_values(table: Table, lines: np.ndarray, time: float, used: list[int]) -> TableError:
    """Refuses two rows for one time. If a column tells them apart, it says how to select one."""
    first, second = map(dict(table.rows).__getitem__, lines.tolist())
    differing = [k for k in range(len(first)) if k not in used and first[k] != second[k]]
    remedy = "Keep one."
    if apart := [k for k in differing if table.names[k]]:
        column = min(apart, key=lambda k: len({row[k] for _, row in table.rows}))
        remedy = f"Keep one, or select some rows, as in {_condition(table, column, first[column])}."
    if differing:
        listed = ", ".join(
            f'"{table.names[k]}"'
            if table.names[k]
            else str(table.places[k] if table.places else k + 1)
            for k in (*used[:-1], differing[0])
        )
        remedy += f" If the time goes on in other columns, list them all, as in time = [{listed}]."
    return TableError(
        f"lines {lines[0]} and {lines[1]} give two values for the time {time:g}. {remedy}"
    )


def _notes(table: Table, found: SeriesRows, gaps: int) -> list[str]:
    notes, steps = [], np.diff(found.times)
    usual, k = np.median(steps), steps.argmax()
    is_even = np.mean(abs(steps - usual) < _UNEVENNESS * usual) >= _EVEN_SHARE
    if is_even and steps[k] >= _SKIPPED * usual and not gaps:
        notes.append(
            f"rows are {usual:g} apart, but line {found.lines[k + 1]} jumps from "
            f"{found.times[k]:g} to {found.times[k + 1]:g}. That stretch is bridged."
        )
    if mark := cells.stray_mark(found.values):
        line = found.lines[abs(found.values - float(mark)).argmin()]
        notes.append(
            f"line {line} has {mark}, which is taken as a value. "
            f'If it stands for no data, set nodata = {mark} and gaps = "bridge".'
        )
    for column, name in enumerate(table.names):
        if name.lower() in _STATION_NAMES and len({row[column] for _, row in table.rows}) > 1:
            example = _condition(table, column, table.rows[0][1][column])
            notes.append(
                f"rows with several values of {name} are joined. To take one, set {example}."
            )
    return notes


@functools.lru_cache(32)
def read_rows(path: Path, stamp: object, keys: SeriesKeys) -> SeriesRows:
    """Reads a series. `stamp` changes when the file does, so that the cache serves no old one."""
    named = [keys.name, keys.column, keys.times.column, *keys.times.further]
    named += selection.names_in(keys.rows)
    table = read_table(path, {name.lower() for name in (*named, *times.NAMES) if name}, keys.sheet)
    table = selection.select_rows(table, keys.rows)
    if _named_column(table, keys) is None:
        table = times.by_month(table, keys.name)
    column = _named_column(table, keys)
    when, used = times.read_times(table, keys.times, column)
    column = _only_other_column(table, used, keys) if column is None else column
    values = marked_values(table, column, keys.nodata, ' and gaps = "bridge"')
    lines = np.array([line for line, _ in table.rows])
    is_gap = ~np.isfinite(values)
    if (faulty := ~np.isfinite(when) | (is_gap & (not keys.bridges_gaps))).any():
        remedy = (
            'set gaps = "bridge" to leave out such rows'
            if np.isfinite(when).all()
            else "delete the row"
        )
        raise TableError(f"line {lines[faulty][0]} has a gap. Fill it in, or {remedy}.")
    order = np.flatnonzero(~is_gap)[np.argsort(when[~is_gap], kind="stable")]
    repeats = np.diff(when[order]) == 0
    if (clashes := np.flatnonzero(repeats & (np.diff(values[order]) != 0))).size:
        pair = order[clashes[0] :][:2]
        raise _two_values(table, lines[pair], when[pair[0]], [*used, column])
    if len(order) - repeats.sum() < 2:
        raise TableError("it has values for fewer than two times. Add rows, or use a parameter.")
    order = order[np.append(True, ~repeats)]
    found = SeriesRows(when[order], values[order], lines[order], ())
    time_notes = times.notes_on(table, used, keys.times.date_format)
    notes = (*table.notes, *time_notes, *_notes(table, found, int(is_gap.sum())))
    return found._replace(notes=notes)
