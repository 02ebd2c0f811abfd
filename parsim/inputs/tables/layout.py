"""Finds the table in a file: its separator, its header and its rows.

A station's export has notes above the header, a row of units below it, and a footer. The separator
is the one that gives a consistent table under a header. The header is found from the names that the
caller expects and from where the values begin, and never from how many cells are filled.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parsim.errors import suggestion
from parsim.inputs.tables import cells, padded
from parsim.inputs.tables.cells import MISSING, NUMBER, Line, Row, TableError
from parsim.inputs.tables.lines import is_comment, read_lines, split
from parsim.inputs.tables.written_dates import looks_like_date

# In order of preference. None stands for spaces. A comma may mark decimals, so it comes last.
_SEPARATORS = (";", "\t", "|", None, ",")
# The layout is judged from so many lines, which must include the header.
_SAMPLED_LINES = 1000
# A quoted cell may hold so many line breaks.
_MOST_BREAKS = 20
_STRAY = re.compile(r"[;|]|\d,$")
_SUMMARY = re.compile(
    r"(mean|average|avg|median|(grand )?total|sum|min(imum)?|max(imum)?|sd|std|stdev|count|mittel"
    r"(wert)?|summe|moyenne)\b",
    re.IGNORECASE,
)
_NO_NAMES = ("total", "grand total", "sum", "mean", "average")
_FLAGGED = re.compile(r"[-+]?\d{4,5},[0-9A-Z]")
_UNIT = re.compile(r"[\[(].*[\])]|")


def folded(name: str) -> str:
    """Lowers a column's name for comparison. T is kept, since it is a temperature and t a time."""
    return name if name == "T" else " ".join(unicodedata.normalize("NFKC", name).lower().split())


class Table(NamedTuple):
    """`names` are empty where there is no header. Each row has its line's number and its cells.

    `places` number the columns as they stand in the file, from 1, and `notes` are warnings.
    """

    names: list[str]
    rows: list[Row]
    places: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()

    def find(self, name: str) -> int:
        """Returns the index of the column with this name, or else with this number in the file.

        Case counts only to settle a tie.
        """
        found = [k for k, each in enumerate(self.names) if each == name]
        found = found or [k for k, each in enumerate(self.names) if folded(each) == folded(name)]
        found = found or [k for k, place in enumerate(self.places) if str(place) == name]
        if not found:
            hint = suggestion(name, filter(None, self.names), "It has")
            hint = hint or "It has no header, so give the column's number, counted from 1."
            raise TableError(f"it has no column '{name}'. {hint}")
        if len(found) > 1:
            places = " or ".join(str(self.places[k] if self.places else k + 1) for k in found)
            raise TableError(
                f"it has {len(found)} columns called '{name}'. Give its number instead: {places}."
            )
        return found[0]

    def choice_error(self, key: str) -> TableError:
        """Asks the case to say which column it means by `key`."""
        if listed := ", ".join(filter(None, self.names)):
            return TableError(
                f'it has {listed}. Choose one with {{ file = "...", {key} = "NAME" }}.'
            )
        return TableError(
            f"it has {len(self.names)} columns and no header. Choose one by its number, as in "
            f'{{ file = "...", {key} = {len(self.names)} }}.'
        )

    def texts(self, column: int) -> list[Line]:
        return [(line, row[column]) for line, row in self.rows]

    def numbers(self, column: int) -> np.ndarray:
        """Returns a column's numbers, with NaN for missing values.

        Stations mark an estimated value by a * or a # after it, and it is read as it stands.
        """
        texts = [
            (n, text.rstrip("*#") if text[:1] != "#" else text) for n, text in self.texts(column)
        ]
        texts = cells.without_grouping_commas(texts)
        cells.check_commas([(line, [text]) for line, text in texts])
        doubtful = next((cell for cell in texts if cells.POINT_GROUPED.fullmatch(cell[1])), None)
        if doubtful and cells.has_decimal_commas(self.rows):
            raise TableError(
                f"line {doubtful[0]}: the point in '{doubtful[1]}' is ambiguous, since other cells "
                "have decimal commas. Save the numbers with a decimal point and no grouping."
            )
        return np.array([cells.number(text, line) for line, text in texts])


def _is_value(cell: str) -> bool:
    # A comma at the end belongs to another separator, as in "1, 2".
    is_number = NUMBER.fullmatch(bare := cell.rstrip("*#")) or cells.POINT_GROUPED.fullmatch(bare)
    return bool(is_number and cell[-1] != ",") or looks_like_date(cell)


def _filled(row: list[str]) -> int:
    """Returns the number of cells up to the last that is not empty."""
    return next((k for k in range(len(row), 0, -1) if row[k - 1]), 0)


def _continuation(text: str, following: Sequence[Line], separator: str) -> int:
    """Counts the following lines that belong to a quoted cell which is open at this line's end."""
    mark = re.escape(separator)
    if text.count('"') % 2 and re.search(rf'{mark} *"[^"]*$', text.replace('""', "")):
        for count, (_, line) in enumerate(following, 1):
            if line.count('"') % 2:
                # Lines that all have the same tabs are whole records, whose quotes are only text.
                tabs = {each.count("\t") for _, each in following[: count + 1]}
                if separator == "\t" and tabs == {text.count("\t")}:
                    return 0
                return count if re.match(rf'[^"]*" *({mark}|$)', line.replace('""', "")) else 0
    return 0


def _rows(lines: Sequence[Line], separator: str | None) -> Iterator[Row]:
    """Yields the cells of each line that is neither empty nor a comment."""
    k = 0
    while k < len(lines):
        (number, text), k = lines[k], k + 1
        if is_comment(text):
            continue
        if separator and '"' in text:
            more = _continuation(text, lines[k : k + _MOST_BREAKS], separator)
            text, k = " ".join([text, *(line for _, line in lines[k : k + more])]), k + more
        if any(row := split(text, separator) if separator else padded.split(text)):
            yield number, row


class _Merit(NamedTuple):
    """How well a separator suits a file. Layouts are compared by these, in this order."""

    has_two_values: bool
    has_no_other_separator: bool
    expected_names: int
    has_header: bool
    evenness: float  # the share of rows that have the usual number of cells
    cleanness: float  # the share of cells that are values or are missing


class _Layout(NamedTuple):
    """One way to read a file. The data start at `first_line`, and `merit` ranks the ways."""

    separator: str | None
    header: Row | None
    first_line: int
    merit: _Merit


class _Candidate:
    """The sampled lines under one separator, and what its rows of data look like."""

    def __init__(
        self, lines: Sequence[Line], separator: str | None, expected: Collection[str]
    ) -> None:
        self._lines, self._separator, self._expected = lines, separator, expected
        self._rows = list(_rows(lines, separator))
        self._values = {
            line: [k for k, c in enumerate(row) if _is_value(c)] for line, row in self._rows
        }
        valued = [(line, row) for line, row in self._rows if self._values[line] and len(row) > 1]
        # Notes may outnumber a short table, but they come first. So the later half decides.
        late = valued[len(valued) // 2 :]
        self._width = Counter(len(row) for _, row in late).most_common(1)[0][0] if late else 0
        typical = [self._values[line] for line, row in late if len(row) == self._width]
        # The first column that mostly holds values, such as the time, tells data from notes.
        self._key = Counter(each[0] for each in typical).most_common(1)[0][0] if late else 0
        self._least_values = min(2, max(map(len, typical), default=0))
        self._data = [(line, row) for line, row in valued if self._is_data(line, row)]

    def _is_data(self, line: int, row: list[str]) -> bool:
        values = self._values[line]
        return self._key in values and len(values) >= self._least_values

    def _matches(self, row: list[str]) -> int:
        """Counts the expected names in a row. A unit may follow a name, as in "rain (mm)"."""
        names = {name for cell in row for name in (cell.lower(), cell.lower().split(" (")[0])}
        return len(names & {*self._expected})

    def _is_wide_enough(self, row: list[str], first: list[str]) -> bool:
        """R names no column of row labels, and some writers leave out empty cells at the end."""
        return len(row) >= min(self._width, _filled(first)) - 1

    def _could_name(self, line: int, row: list[str]) -> bool:
        """Whether a row could be the header. One that is unusual must hold an expected name."""
        before = sum(number < line and len(each) == self._width for number, each in self._data)
        after = [each for number, each in self._data if number > line]
        if sum(map(bool, row)) < 2 or all(map(_UNIT.fullmatch, row)) or len(after) <= before:
            return False
        if not self._is_wide_enough(row, after[0]) or (
            self._key < len(row) and _is_value(row[self._key])
        ):
            return False
        is_sentence = self._separator is None and len(row) > self._width + 1
        return self._matches(row) > 0 or not (before or is_sentence or any(map(_is_value, row)))

    def _fits_width(self, header: list[str]) -> bool:
        """Whether a header is as wide as the data. Notes may stand beyond an empty column."""
        beside_notes = header[self._width : self._width + 1] == [""] and all(header[: self._width])
        return abs(len(header) - self._width) <= 1 or beside_notes

    def _commented_headers(self) -> list[Row]:
        """Returns the comments just above the data that name each column, like "# year rain"."""
        above = [(n, text) for n, text in self._lines if n < self._data[0][0] and is_comment(text)]
        bare = [(n, text.lstrip().lstrip("#").lstrip(" ")) for n, text in above[-3:]]
        return [
            (line, row)
            for line, row in _rows(bare, self._separator)
            if len(row) == self._width and self._matches(row) and not any(map(_is_value, row))
        ]

    def _header(self) -> Row | None:
        """Of several rows of words, the header has most expected names, or else is the last."""
        plain = ((line, row) for line, row in self._rows if not self._is_data(line, row))
        found = [(line, row) for line, row in plain if self._could_name(line, row)]
        if not any(self._matches(row) for _, row in found):
            found += self._commented_headers()

        def rank(header: Row) -> tuple[int, ...]:
            line, row = header
            earlier = sum(number < line and len(each) == len(row) for number, each in self._data)
            # Between spaces, empty cells make the rows narrower than their header.
            is_plain = self._separator is None and self._matches(row) > 1
            return self._fits_width(row) or is_plain, self._matches(row), -earlier, line

        return max(found, key=rank, default=None)

    def _first_line(self, header: Row | None) -> int:
        """Finds where the data start. A first row with a gap or a typo counts, and is refused."""
        if header:  # A row of units has no value at all.
            return next(line for line, _ in self._rows if line > header[0] and self._values[line])
        first = self._data[0][0]
        for line, row in reversed([each for each in self._rows if each[0] < first]):
            starts_alike = self._key > 0 or _is_value(row[0]) or row[0].lower() in MISSING
            if not (self._values[line] and starts_alike and _filled(row) <= self._width):
                break
            first = line
        return first

    def layout(self) -> _Layout | None:
        if not self._data:
            return None
        first = self._first_line(header := self._header())
        body = [(line, row) for line, row in self._rows if line >= first and self._values[line]]

        def share(outcomes: Iterable[object]) -> float:
            return round(float(np.mean(list(map(bool, outcomes)))), 1)

        merit = _Merit(
            has_two_values=share(len(self._values[line]) > 1 for line, _ in body) >= 0.5,
            has_no_other_separator=share(_STRAY.search(c) for _, row in body for c in row[:1])
            < 0.5,
            expected_names=self._matches(header[1]) if header else 0,
            has_header=header is not None and self._fits_width(header[1]),
            evenness=share(len(row) == self._width for _, row in body),
            cleanness=share(_is_value(c) or c.lower() in MISSING for _, row in body for c in row),
        )
        return _Layout(self._separator, header, first, merit)


def _named(header: list[str], data: list[Row], may_have_labels: bool) -> Table:
    """Fits the rows under the header, and leaves out row labels and columns that are all empty."""
    is_one_short = all(len(row) == _filled(row) == len(header) + 1 for _, row in data[:5])
    if header and may_have_labels and is_one_short:
        header = ["", *header]
    width = _filled(header) or max(_filled(row) for _, row in data[:1] + data[-1:])
    for line, row in data:
        if _filled(row) > width:
            raise TableError(
                f"line {line} has more values than there are columns. With decimal commas, "
                "separate the columns by semicolons."
            )
    rows = [(line, (row + [""] * width)[:width]) for line, row in data]
    names = (header + [""] * width)[:width]
    used = [k for k in range(width) if names[k] or any(row[k] for _, row in rows)]
    # pandas and R write row labels under an empty name. Dates there are the index, and are kept.
    if header and not names[used[0]] and not looks_like_date(rows[0][1][used[0]]):
        del used[0]
    rows = [(line, [row[k] for k in used]) for line, row in rows]
    return Table([names[k] for k in used], rows, tuple(k + 1 for k in used))


def _is_footer(row: list[str], first: list[str]) -> bool:
    """Whether a last row is a remark, or sums up the rows from `first` on."""
    column, label = next((k, cell) for k, cell in enumerate(row) if cell)
    stands_for_value = any(map(_is_value, first[column : column + 1]))
    # Among names, "Max" or "Total Creek" may be one more.
    if (_SUMMARY.match(label) and stands_for_value) or label.lower().rstrip(":") in _NO_NAMES:
        return label not in first
    return not any(map(_is_value, row)) and _filled(row) != _filled(first)


def _without_flags(table: Table, separator: str | None) -> Table:
    """Drops the quality flags of NOAA's hourly data, whose "+0057,1" is 57 and not 57.1."""
    sample = [cell for _, row in table.rows[:_SAMPLED_LINES] for cell in row]
    has_points = separator == "," or any("." in c and NUMBER.fullmatch(c) for c in sample)
    if not (has_points and any(c[:2] in ("+0", "-0") and _FLAGGED.fullmatch(c) for c in sample)):
        return table
    rows = [(n, [c[:-2] if _FLAGGED.fullmatch(c) else c for c in row]) for n, row in table.rows]
    note = (
        'a cell such as "+0057,1" is read as 57 with a quality flag, which is ignored. NOAA gives '
        "such values in tenths."
    )
    return table._replace(rows=rows, notes=(note,))


def table_in(lines: Sequence[Line], expected: Collection[str]) -> Table:
    """Returns the table in some lines. `expected` are names that it may have, in lower case."""
    sample = lines[:_SAMPLED_LINES]
    possible = [s for s in _SEPARATORS if s is None or any(s in text for _, text in sample)]
    layouts = [_Candidate(sample, separator, expected).layout() for separator in possible]
    if not any(layouts):
        raise TableError("no row holds two values. Save one column of times and one of values.")
    separator, header, first, _ = max(filter(None, layouts), key=lambda each: each.merit)
    above = [row for line, row in _rows(sample, separator) if line < first]
    data = [(line, row) for line, row in _rows(lines, separator) if line >= first]
    # Files that were joined repeat their header and their units. A footer has no value.
    data = [(line, row) for line, row in data if row not in above or _is_value(row[0])]
    while len(data) > 1 and _is_footer(data[-1][1], data[0][1]):
        data.pop()
    texts = dict(lines)
    if separator is None:
        data = padded.aligned(header, data, texts)
    # Between commas, one value too many is more likely a decimal comma than a label without a name.
    may_have_labels = separator != "," or texts[first].lstrip().startswith('"')
    table = _without_flags(_named(header[1] if header else [], data, may_have_labels), separator)
    # Semicolons go with decimal commas. Elsewhere "1,2" may be a list, so 1.010 needs more proof.
    proofs = (c for _, row in table.rows for c in row if "," in c and "." in c)
    if separator == ";" or any(map(cells.POINT_GROUPED.fullmatch, proofs)):
        table = table._replace(rows=cells.ungrouped(table.rows))
    if separator == ";":
        table = table._replace(notes=(*table.notes, *cells.doubtful_points(table.rows)))
    return table


def read_table(path: Path, expected: Collection[str], sheet: str = "") -> Table:
    """Returns the table in a text file, or in a sheet of a workbook."""
    return table_in(read_lines(path, sheet), expected)
