"""A text file, or a sheet of an .xlsx workbook, as numbered lines; and a line as cells."""

import csv
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from parsim import limits
from parsim.errors import suggestion
from parsim.inputs.tables.cells import SHEET_ERRORS, Line, TableError
from parsim.inputs.text import MINUS_SIGNS, read_text

_RESPELL = str.maketrans({**dict.fromkeys(MINUS_SIGNS, "-"), "\u00a0": " ", "\ufeff": None})
_COMMENT = re.compile(r'"?(#|sep=.?"?$)')
# Loggers head their column of row numbers with a #.
_NUMBER_SIGN = re.compile(r'("#"[,;\t ]|#[,;]) *"?\w')
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_workbook(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def _as_text(value: Any) -> str:
    """Spells a workbook's cell as it would stand in a text file with tabs between the cells."""
    if value is None:
        return ""
    text = " ".join(str(value).translate(_RESPELL).replace('"', "'").split())
    return text.removesuffix(" 00:00:00")


def _sheet_lines(path: Path, sheet: str) -> list[Line]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(each.file_size for each in archive.infolist()) > limits.TEXT_MAP_BYTES:
            raise TableError("the workbook is too large. Save the sheet as CSV.")
    # The file's name may have any ending, which the library would refuse.
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles, which do not matter here.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {each.title: each for each in book.worksheets}
        for each in sheets.values():
            each.reset_dimensions()  # Some programs write a wrong size.
        if sheet and sheet not in sheets:
            raise TableError(f"it has no sheet '{sheet}'. {suggestion(sheet, sheets, 'It has')}")
        filled = [sheet] if sheet else [n for n, s in sheets.items() if any(map(any, s.values))]
        if len(filled) > 1:
            raise TableError(
                f'it has the sheets {", ".join(filled)}. Choose one with sheet = "NAME".'
            )
        rows = [list(map(_as_text, row)) for name in filled for row in sheets[name].values]
    width = max(map(len, rows), default=0)
    return [(k, "\t".join(row + [""] * (width - len(row)))) for k, row in enumerate(rows, 1)]


def read_lines(path: Path, sheet: str = "") -> list[Line]:
    """Returns all lines but the blank ones. A sheet's rows are numbered as the workbook shows."""
    if is_workbook(path):
        try:
            lines = _sheet_lines(path, sheet)
        except (TableError, ImportError, MemoryError):
            raise
        except Exception as error:  # A damaged workbook can raise anything.
            raise TableError(f"the workbook cannot be read ({error}). Save it again.") from None
        return [(number, line) for number, line in lines if line.strip()]
    if sheet:
        raise TableError("it is not an .xlsx workbook. Remove `sheet`.")
    with path.open("rb") as file:
        if file.read(4) == _OLD_EXCEL:
            raise TableError("it is an old .xls workbook. Save it as .xlsx or as CSV.")
    text = read_text(path, limits.TEXT_MAP_BYTES).translate(_RESPELL)
    return [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]


def is_comment(line: str) -> bool:
    start = line.lstrip()[:12].lower()
    is_cell = start.startswith(SHEET_ERRORS) or _NUMBER_SIGN.match(start)
    return bool(_COMMENT.match(start)) and not is_cell


def _has_stray_quote(line: str, separator: str) -> bool:
    """Whether a cell opens with a quote that is not closed at the end of any cell."""
    mark = re.escape(separator)
    quoted = rf'(?:^|(?<={mark})) *"(?:[^"]|"")*"'
    # Tabs hardly occur within cells, so there a quote must close just before one to count.
    rest = re.sub(quoted + (r" *(?=\t|$)" if separator == "\t" else ""), "", line)
    return bool(re.search(rf'(^|{mark}) *"', rest))


def split(line: str, separator: str | None) -> list[str]:
    """Returns a line's cells, without their quotes or padding. None separates by any spaces."""
    if separator is None and '"' not in line:
        return line.split()
    text = line if separator else line.strip().replace("\t", " ")
    # GBIF quotes nothing, so a quote there is text, and must not swallow the cells after it.
    is_plain = separator and '"' in line and _has_stray_quote(line, separator)
    reader = csv.reader(
        [text],
        delimiter=separator or " ",
        skipinitialspace=True,
        quoting=csv.QUOTE_NONE if is_plain else csv.QUOTE_MINIMAL,
    )
    try:
        cells = next(reader, [])
    except csv.Error:
        raise TableError(
            f"a line that starts '{line[:20]}' has a cell of over {csv.field_size_limit():,} "
            "characters. Shorten it."
        ) from None
    return [cell.strip().strip('"').strip() for cell in cells]
