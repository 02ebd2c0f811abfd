"""The text of one cell: whether it is a number or a missing value, and which."""

import math
import re
from collections.abc import Sequence

import numpy as np

SHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!")
MISSING = {"", "na", "n/a", "nan", "null", "none", "nodata", "-", "--", "---", "*", *SHEET_ERRORS}
NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# Numbers that files commonly use to mean no data.
_USUAL_MARKS = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -32767, -32768, -99999)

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


def stray_mark(values: np.ndarray) -> float | None:
    """Returns a number that commonly stands for no data, if it lies far below all the others."""
    least = float(values.min(where=~np.isnan(values), initial=0.0))
    is_apart = not np.any((least < values) & (values < least / 2))
    return least if is_apart and np.isclose(least, _USUAL_MARKS, rtol=1e-6).any() else None


def check_commas(rows: Sequence[Row]) -> None:
    """Refuses numbers in which a comma might group thousands."""
    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    points = any("." in cell for _, cells in rows for cell in cells) if commas else False
    if commas and (points or all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        raise TableError(
            f"line {commas[0][0]}: the comma in '{commas[0][1][:40]}' is ambiguous: it may mark "
            "decimals or thousands. Save the numbers with a decimal point and no grouping."
        )
