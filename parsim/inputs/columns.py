"""Tables with named columns, as spreadsheets, loggers, pandas and R save them."""

import csv
import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parsim import limits
from parsim.inputs.text import MINUS_SIGNS, read_text

SHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!")
MISSING = {"", "na", "n/a", "nan", "null", "none", "nodata", "-", "--", "*", *SHEET_ERRORS}
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_RESPELL = str.maketrans({**dict.fromkeys(MINUS_SIGNS, "-"), "\u00a0": " ", "\ufeff": None})
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}([-/.]\d{1,4})?([ T]\d\d?:\d\d.*)?")
_SAMPLED_LINES = 400
_USUAL_MARKS = (-99.9, -99.99, -999, -999.9, -9999, -9999.9, -32767, -32768, -99999)

Line = tuple[int, str]
Row = tuple[int, list[str]]


class TableError(Exception):
    """A file cannot be read. The message gives the cause and the remedy."""


def numbered_lines(path: Path) -> list[Line]:
    """Without blank lines and comments."""
    text = read_text(path, limits.TEXT_MAP_BYTES).translate(_RESPELL)
    lines = enumerate(text.split("\n"), 1)
    return [(number, line) for number, line in lines if line.strip() and not _is_comment(line)]


def _is_comment(line: str) -> bool:
    start = line.lstrip()[:12].lower()
    return bool(re.match(r'"?(#|sep=.?"?$)', start)) and not start.startswith(SHEET_ERRORS)


def split(line: str, delimiter: str | None) -> list[str]:
    """None stands for spaces."""
    if delimiter is None and '"' not in line:
        return line.split()
    text = line if delimiter else line.strip().replace("\t", " ")
    fields = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    return [field.strip().strip('"') for field in fields]


def number(field: str, line: int) -> float:
    """NaN for a missing value."""
    if field.lower() in MISSING:
        return math.nan
    if not NUMBER.fullmatch(field):
        raise TableError(f"line {line}: '{field[:40]}' is not a number. Correct it, or write NA.")
    return float(field.replace(",", "."))


def stray_mark(values: np.ndarray) -> float | None:
    """A number that commonly stands for no data, if it lies far below all the other values."""
    least = float(values.min(where=~np.isnan(values), initial=0.0))
    is_apart = not np.any((least < values) & (values < least / 2))
    return least if is_apart and np.isclose(least, _USUAL_MARKS, rtol=1e-6).any() else None


def numbers(fields: list[str], line: int) -> np.ndarray:
    try:
        return np.array(fields, dtype=float)
    except ValueError:
        return np.array([number(field, line) for field in fields])


def check_commas(rows: Sequence[Row]) -> None:
    """Refuses numbers in which a comma might group thousands."""
    commas = [(line, field) for line, fields in rows for field in fields if "," in field]
    points = any("." in field for _, fields in rows for field in fields) if commas else False
    if commas and (points or all(_GROUPED.fullmatch(field) for _, field in commas)):
        raise TableError(
            f"line {commas[0][0]}: the comma in '{commas[0][1]}' is ambiguous: it may mark "
            "decimals or thousands. Save the numbers with a decimal point and no grouping."
        )


class Columns(NamedTuple):
    """`names` are empty where there is no header. Rows come with their line numbers."""

    names: list[str]
    rows: list[Row]


def _values_in(fields: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(field) or _DATE.fullmatch(field)) for field in fields)


def _delimiter(lines: Sequence[Line]) -> str | None:
    """The one that gives most lines two values or more. A comma may be decimal: it is last."""
    sample = [line for _, line in lines[:_SAMPLED_LINES]]
    marks: list[str | None] = [";", "\t", "|", None, ","]
    return max(marks, key=lambda mark: sum(_values_in(split(each, mark)) > 1 for each in sample))


def read_columns(lines: Sequence[Line], expected: Collection[str]) -> Columns:
    """Leaves out titles, units, empty rows, repeated headers and empty columns.

    Of several rows of words, the names are the one with most that are `expected`, in lower case.
    """
    delimiter = _delimiter(lines)
    rows = [(line, fields) for line, text in lines if any(fields := split(text, delimiter))]
    first = next((k for k, (_, fields) in enumerate(rows) if _values_in(fields) > 1), None)
    if first is None:
        raise TableError("no row holds two numbers. Save one column of times and one of values.")

    # A first row with a gap or a typo is no title, and must be refused later.
    while first and _starts_like_data(rows[first - 1][1], len(rows[first][1])):
        first -= 1
    width = len(rows[first][1])
    headers = [fields for _, fields in rows[:first] if _could_name(fields, rows[first][1])]
    header = _names_row(headers, expected)
    data = [row for row in rows[first:] if row[1] not in headers]
    may_label = delimiter != "," or dict(lines)[rows[first][0]].lstrip().startswith('"')
    if may_label and header and len(header) == width - 1 and all(f[-1] for _, f in data[:5]):
        header = ["", *header]  # R names no column of row labels
    width = max(_filled(header), _filled(rows[first][1]))
    for line, fields in data:
        if _filled(fields) > width or (header and _filled(fields) > _filled(header)):
            raise TableError(
                f"line {line} has more values than there are columns. With decimal commas, "
                "separate the columns by semicolons."
            )
    padded = [(line, (fields + [""] * width)[:width]) for line, fields in data]
    names = (header + [""] * width)[:width]
    used = [k for k in range(width) if names[k] or any(fields[k] for _, fields in padded)]
    if header and not names[used[0]]:
        del used[0]  # row labels
    return Columns([names[k] for k in used], [(n, [f[k] for k in used]) for n, f in padded])


def _starts_like_data(fields: list[str], width: int) -> bool:
    return _filled(fields) <= width and bool(_values_in(fields[: max(1, width - 1)]))


def _filled(fields: list[str]) -> int:
    return max((k + 1 for k, field in enumerate(fields) if field), default=0)


def _could_name(fields: list[str], values: list[str]) -> bool:
    return sum(map(bool, fields)) > 1 and abs(_filled(fields) - _filled(values)) <= 1


def _names_row(headers: list[list[str]], expected: Collection[str]) -> list[str]:
    named = [row for row in headers if not all(re.fullmatch(r"[\[(].*[\])]|", f) for f in row)]
    return max(named[::-1], key=lambda row: len({*map(str.lower, row)} & {*expected}), default=[])
