"""The text of one cell: whether it is a number or a missing value, and which."""

import math
import re
from collections.abc import Sequence

import numpy as np

SHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!")
MISSING = {"", "na", "n/a", "nan", "null", "none", "nodata", "-", "--", "---", "*", *SHEET_ERRORS}
NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_COMMA_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
# Points that may group thousands, as in 1.160 or 1.160,0.
POINT_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?")
# Numbers that files commonly use to mean no data are nines, the ends of the integer types, and
# anything as large as this.
HUGE_MARK = 1e19
_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)
_USUAL_MARKS = (
    *(sign * mark for mark in (*_NINES, 32767, 2**31) for sign in (-1, 1)),
    *(-9.99, -9.999, -32768, 65535),
)

# A line of a file with its number, and the same split into cells.
Line = tuple[int, str]
Row = tuple[int, list[str]]


class TableError(Exception):
    """A file cannot be read. The message gives the cause and the remedy."""


def number(cell: str, line: int) -> float:
    """Returns a cell's number, or NaN for a missing value. A comma in it marks decimals."""
    if cell.lower() in MISSING:
        return math.nan
    if not NUMBER.fullmatch(cell):
        raise TableError(f"line {line}: '{cell[:40]}' is not a number. Correct it, or write NA.")
    return float(cell.replace(",", "."))


def numbers(cells: list[str], line: int) -> np.ndarray:
    """Returns the numbers of one line. NumPy reads an ordinary line far sooner than `number`."""
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        return np.array([number(cell, line) for cell in cells])


def stray_mark(values: np.ndarray) -> str:
    """Returns a number that commonly stands for no data, if it lies far beyond all the others.

    It is spelled as the key `nodata` needs it, and is empty if there is none.
    """
    known = values[np.isfinite(values)]
    for extreme in map(float, (known.min(initial=0.0), known.max(initial=0.0))):
        if abs(extreme) >= HUGE_MARK:
            return repr(extreme)
        if np.isclose(extreme, _USUAL_MARKS, rtol=2e-7).any():
            shares = known[known != extreme] / extreme
            # A field that is 99 everywhere means it.
            if (shares <= 0.5).all() and (shares.size or extreme < 0):
                return f"{extreme:.0f}" if extreme % 1 == 0 else f"{extreme:g}"
    return ""


def has_decimal_commas(rows: Sequence[Row]) -> bool:
    """Whether some comma in a number can only mark decimals, and no point can only do so."""
    commas = (cell for _, row in rows for cell in row if "," in cell and cell[-1] != ",")
    points = (cell for _, row in rows for cell in row if "." in cell)
    return any(
        (NUMBER.fullmatch(cell) or POINT_GROUPED.fullmatch(cell)) and not _GROUPED.fullmatch(cell)
        for cell in commas
    ) and not any(NUMBER.fullmatch(cell) and not POINT_GROUPED.fullmatch(cell) for cell in points)


def ungrouped(rows: list[Row]) -> list[Row]:
    """Removes the points that group thousands, if the rows have decimal commas."""
    if not has_decimal_commas(rows):
        return rows
    return [
        (line, [c.replace(".", "") if POINT_GROUPED.fullmatch(c.rstrip("*#")) else c for c in row])
        for line, row in rows
    ]


def doubtful_points(rows: Sequence[Row]) -> list[str]:
    """Returns a warning if every point in a number might group thousands."""
    bare = ((line, cell.rstrip("*#")) for line, row in rows for cell in row if "." in cell)
    pointed = [(line, cell) for line, cell in bare if NUMBER.fullmatch(cell)]
    if not pointed or not all(POINT_GROUPED.fullmatch(cell) for _, cell in pointed):
        return []
    line, cell = pointed[0]
    return [
        f"the point in '{cell}' on line {line} is read as a decimal point, but between semicolons "
        f"it may group thousands. If {cell.replace('.', '')} is meant, save the numbers without "
        "grouping. Otherwise separate the columns by commas."
    ]


def without_grouping_commas(column: list[Line]) -> list[Line]:
    """Removes a column's commas if they can only group thousands, as 1,205.0 or 1,205,000 shows."""
    commas = [text for _, text in column if "," in text]
    if all(map(_COMMA_GROUPED.fullmatch, commas)) and not all(map(_GROUPED.fullmatch, commas)):
        return [(line, text.replace(",", "")) for line, text in column]
    return column


def check_commas(rows: Sequence[Row]) -> None:
    """Refuses numbers in which a comma might group thousands."""
    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    points = any("." in cell for _, cells in rows for cell in cells) if commas else False
    if commas and (points or all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        raise TableError(
            f"line {commas[0][0]}: the comma in '{commas[0][1][:40]}' is ambiguous: it may mark "
            "decimals or thousands. Save the numbers with a decimal point and no grouping."
        )
