"""Tables whose columns are separated by spaces, and often padded to fixed widths.

An empty cell leaves no trace when such a line is split. So a row with too few cells is read by
where its cells stand, and is refused if that does not settle it.
"""

import re
from collections import Counter
from collections.abc import Mapping

from parsim.inputs.tables.cells import NUMBER, Row, TableError
from parsim.inputs.tables.written_dates import SPACED_DATE

# A cell is quoted text, a date that has spaces in it, or a word. A unit in brackets belongs to the
# name before it.
_CELL = re.compile(rf'"[^"]*"|{SPACED_DATE}(?!\S)|[^\W\d]\S* \([^()\s]*\)(?!\S)|\S+', re.IGNORECASE)
_WORD = re.compile(r'"[^"]*"|\S+')


def split(text: str) -> list[str]:
    return [cell.strip('"').strip() for cell in _CELL.findall(text)]


def _spans(text: str) -> list[tuple[int, int]]:
    return [found.span() for found in _CELL.finditer(text.expandtabs())]


def _by_position(row: Row, text: str, columns: list[tuple[int, int]]) -> list[str]:
    """Puts each cell into the one column that it overlaps. A remark after the last is left out."""
    line, found, last = row[0], [""] * len(columns), -1
    for cell, (start, end) in zip(row[1], _spans(text), strict=True):
        if start >= columns[-1][1] and not NUMBER.fullmatch(cell):
            break
        under = [k for k, (low, high) in enumerate(columns) if start < high and low < end]
        if len(under) != 1 or under[0] <= last:
            raise TableError(
                f"line {line} has a gap or a cell too many: it has {len(row[1])} cells for "
                f"{len(columns)} columns. Write NA in empty cells, or save the table with commas."
            )
        found[last := under[0]] = cell
    return found


def aligned(header: Row | None, data: list[Row], texts: Mapping[int, str]) -> list[Row]:
    """Returns the rows with one cell for each column. `texts` are the lines, by their numbers."""
    usual = Counter(len(row) for _, row in data).most_common(1)[0][0]
    width = len(header[1]) if header else usual
    words = [(line, [w.strip('"') for w in _WORD.findall(texts[line])]) for line, _ in data]
    if usual < width and all(len(row) == width for _, row in words):
        return words  # The date and the time of day have a column each.
    if all(len(row) == width for _, row in data) or all(len(row) == width + 1 for _, row in data):
        return data
    full = [line for line, row in data if len(row) == width]
    spans = [_spans(texts[line]) for line in full or ([header[0]] if header else [])]
    columns = [
        (min(a for a, _ in each), max(b for _, b in each)) for each in zip(*spans, strict=True)
    ]
    # Cells that are separated by single spaces have no fixed places.
    if len(columns) != width or not any("  " in texts[line] for line, _ in data):
        columns = [(0, 1 << 30)] * width
    return [
        row if len(row[1]) == width else (row[0], _by_position(row, texts[row[0]], columns))
        for row in data
    ]
