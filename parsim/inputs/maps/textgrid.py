"""Grids of numbers in text, with the titles, labels and empty borders that people's tools add."""

import itertools
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from parsim.array_types import Array
from parsim.inputs import place
from parsim.inputs.maps import conventions, esri, longtable
from parsim.inputs.maps.features import Features
from parsim.inputs.maps.raster import GridHint, Raster
from parsim.inputs.maps.request import MapFile
from parsim.inputs.tables import cells
from parsim.inputs.tables.cells import MISSING, NUMBER, Line, Row, TableError
from parsim.inputs.tables.lines import is_comment, read_lines, split

_FIELD_BYTES = 88  # as a Python string in a list, and twice as a number
# A first row of 0, 1, 2, … that is so long is unlikely to be data.
_CLEARLY_COUNTING = 5


def read(path: Path, spec: MapFile, grid: GridHint) -> Raster | Features:
    """Reads an ESRI grid, a long table or a plain grid, from text or from a sheet of a workbook."""
    commented = read_lines(path, spec.sheet)
    lines = [(number, line) for number, line in commented if not is_comment(line)]
    if esri.has_header(lines):
        raster, per_value, heeded = esri.read(lines), 16, ""
    elif isinstance(found := longtable.read_named(commented, spec, grid.ndim), Features):
        return replace(found, notes=(*found.notes, *spec.idle_keys("sheet", "attribute", "rows")))
    elif found:
        raster, per_value, heeded = found, 6 * _FIELD_BYTES, "variable rows"
    elif spec.rows:
        raise TableError("`rows` needs a table with columns x and y, or lon and lat. Remove it.")
    else:
        raster, per_value, heeded = _grid(lines, spec, grid), _FIELD_BYTES, "header"
    notes = (*raster.notes, *spec.idle_keys("sheet", *heeded.split()))
    size = 3 * path.stat().st_size + per_value * raster.data.size
    return replace(raster, notes=notes, reading_bytes=size)


def _delimiter(lines: list[Line], ndim: int) -> str | None:
    """Returns the separator of the lines of numbers. Punctuation in a title does not count."""
    sample = [line.strip(" ") for _, line in lines[:200] if not re.search(r"[^\W\d_eEnNaA]", line)]
    sample = [re.sub(r'"[^"]*"', "0", line) for line in sample or [lines[-1][1]]]
    for mark in ";\t|":
        if any(mark in line.strip() for line in sample):
            return mark
    if any(re.search(r"[\d.] +[-+\d.]", line) for line in sample):
        return None
    if ndim == 1 and len(sample) > 1 and all(NUMBER.fullmatch(line) for line in sample):
        return None
    return "," if any("," in line for line in sample) else None


def _is_heading(fields: list[str], width: int) -> bool:
    words = [f for f in fields if f.lower() not in MISSING and not NUMBER.fullmatch(f)]
    # One bad value among numbers is a typo in the data, not a title.
    numbers = sum(bool(NUMBER.fullmatch(field)) for field in fields)
    has_letters = any(re.search(r"[^\W\d_]", word) for word in words)
    return has_letters and (numbers == 0 or (len(fields) != width and fields[0] in words))


def _numbers(rows: list[Row]) -> Array:
    first, width = next(((line, len(fields)) for line, fields in rows if any(fields)), (0, 0))
    for line, fields in rows:
        if len(fields) != width and any(fields):
            raise TableError(
                f"line {line} has {len(fields)} values but line {first} has {width}. Make the rows "
                "equal; with decimal commas, separate the values by semicolons."
            )
    cells.check_commas(rows := cells.ungrouped(rows))
    return np.array([cells.numbers(f if any(f) else [""] * width, line) for line, f in rows])


def _counts(labels: list[str]) -> bool:
    return any(labels == list(map(str, range(k, k + len(labels)))) for k in (0, 1))


def _fit(rows: int, width: int, grid: GridHint) -> int:
    """Returns 2 if such a grid has the domain's cells, 1 if it has its proportions, else 0."""
    if len(grid.shape) < 2 or min(rows, width) < 1:
        return 2 * (rows * width == math.prod(grid.shape))
    alike = (math.isclose(width * b, rows * a) for a, b, *_ in (grid.shape, grid.lengths))
    return 2 if (width, rows) == grid.shape[:2] else int(any(alike))


def _has_row_labels(heading: list[str], rows: list[Row]) -> bool:
    """Whether rows have labels. pandas then leaves the corner empty, and R leaves it out."""
    labels = [fields[0] for _, fields in rows if any(fields)]
    is_short = len(heading) == len(rows[-1][1]) - 1 > 1 and _counts(labels)
    is_cornered = len(heading) == len(rows[-1][1]) and not heading[0]
    return is_short or (is_cornered and all(heading[1:]) and all(labels))


def _by_labels(rows: list[Row], grid: GridHint) -> Raster | None:
    """Returns the grid if its first row and column are numbers that label the rest."""
    (_, heading), *body = rows
    if grid.ndim == 1 or len(body) < 2 or not _has_row_labels(heading, body):
        return None
    body = [row for row in body if any(row[1])]
    across, down = heading[1 - len(body[0][1]) :], [fields[0] for _, fields in body]
    if not all(map(NUMBER.fullmatch, across + down)):
        return None
    x, y = (cells.numbers(labels, rows[0][0]) for labels in (across, down))
    is_even = (longtable.lattice(p) and np.ptp(np.diff(p)) < abs(p[1] - p[0]) / 4 for p in (x, y))
    # One corner with no data, in a smooth field, could look like this too.
    if not all(is_even) or _fit(len(rows), len(x) + 1, grid) > _fit(len(y), len(x), grid):
        return None
    values = _numbers([(line, fields[1:]) for line, fields in body])
    if _counts(across) and _counts(down):
        return Raster.north_up(values)
    return longtable.gridded([each.ravel() for each in np.meshgrid(x, y)], values.ravel())


def _by_corner(rows: list[Row]) -> Raster | None:
    """Returns the grid if a corner such as "lat/lon" names the labels of its rows and columns."""
    filled = [row for row in rows if any(row[1])]
    for k, (line, (corner, *labels)) in enumerate(filled[:-2]):
        if len(names := re.split(r" *[/\\] *", corner)) != 2:
            continue
        axes = [conventions.axis_of(name, {}) for name in names]
        if axes not in ([0, 1], [1, 0]) or not any(map(NUMBER.fullmatch, labels)):
            continue
        whole = _numbers([(line, ["", *labels]), *filled[k + 1 :]])
        whole = whole[:, ~np.isnan(whole).all(axis=0) | (np.arange(whole.shape[1]) == 0)]
        if np.isnan(whole[0, 1:]).any() or np.isnan(whole[1:, 0]).any():
            raise TableError("a row or a column lacks its coordinate. Fill it in.")
        across, down = np.meshgrid(whole[0, 1:], whole[1:, 0])
        crs = place.DEGREES if conventions.is_longitude(names[axes.index(0)], {}) else ""
        # By custom the rows are named first, and by another they run along y. These may disagree.
        is_x_down = axes[0] == 0 and bool(crs) and abs(down).max() > 90
        if axes[0] == 0 and not is_x_down and not (crs and abs(across).max() > 90):
            raise TableError(
                f"line {line}: '{corner}' is ambiguous. If each row has one {names[1]}, write "
                f"{names[1]}/{names[0]}. Otherwise transpose the grid as well."
            )
        x, y = (down, across) if is_x_down else (across, down)
        x = longtable.unwrapped(x) if crs else x
        return longtable.gridded([x.ravel(), y.ravel()], whole[1:, 1:].ravel(), crs)
    return None


def _numbers_the_columns(rows: list[Row], spec: MapFile, grid: GridHint) -> bool:
    (line, first), width = rows[0], len(rows[0][1])
    if spec.header is not None or len(rows) < 2 or width < 2 or not _counts(first):
        return bool(spec.header)
    if width > 2 and all(re.search(r"[.,]|^$", field) for field in rows[1][1]):
        return True
    without, whole = (_fit(len(rows) - k, width, grid) for k in (1, 0))
    if without == whole and width >= _CLEARLY_COUNTING and rows[1][1] != first:
        raise TableError(
            f"line {line} is ambiguous: it may number the columns or hold data. Say which, with "
            '{ file = "...", header = true } or false.'
        )
    return without > whole and width > 2


def _without_padding(rows: list[Row], spec: MapFile, grid: GridHint) -> tuple[list[Row], str]:
    """Returns the rows without empty padding, and a note if that was a guess.

    Empty cells are no data. But a sheet pads with empty rows, and some tools end each line with
    a separator. The domain's shape settles which these are, or else the file's other empty cells.
    """
    filled = [k for k, (_, fields) in enumerate(rows) if any(fields)]
    core = [rows[k] for k in filled]
    spare = min(len(list(itertools.takewhile("".__eq__, fields[::-1]))) for _, fields in core)
    if not spare and len(core) == len(rows):
        return rows, ""
    width, trimmed = len(core[0][1]), rows[filled[0] : filled[-1] + 1]
    has_gaps = spec.fill is not None or any("" in f[: len(f) - spare] for _, f in core)
    options = [(kept, cut) for kept in (rows, trimmed, core) for cut in (0, min(spare, 1), spare)]
    options = options if has_gaps else [(trimmed, spare), *options]
    kept, cut = max(options, key=lambda each: _fit(len(each[0]), width - each[1], grid))
    is_sure = _fit(len(kept), width - cut, grid)
    for line, _ in (row for row in kept if not any(row[1]) and not (is_sure or has_gaps)):
        raise TableError(
            f"line {line} has empty cells only: it may be a gap or a row with no data. Delete it, "
            "or write NA in its cells."
        )
    note = "has an empty border, which is left out as padding. If it is no data, write NA in it."
    is_doubtful = not is_sure and (cut or len(kept) < len(rows))
    return [
        (line, fields[: len(fields) - cut]) for line, fields in kept
    ], note if is_doubtful else ""


def _grid(lines: list[Line], spec: MapFile, grid: GridHint) -> Raster:
    delimiter = _delimiter(lines, grid.ndim) if lines else None
    rows = [(number, split(line, delimiter)) for number, line in lines]
    if grid.ndim > 1 and (cornered := _by_corner(rows)):
        return cornered
    filled = [(k, fields) for k, (_, fields) in enumerate(rows) if any(fields)]
    titles = list(itertools.takewhile(lambda row: _is_heading(row[1], len(filled[-1][1])), filled))
    if len(titles) == len(filled):
        raise TableError("it holds no rows of numbers. Save the grid alone, one row per line.")
    if titles:
        rows = rows[titles[-1][0] + 1 :]
        if _has_row_labels(titles[-1][1], rows):
            rows = [(line, fields[1:]) for line, fields in rows]
    if spec.header is not False and any(rows[0][1]) and (labelled := _by_labels(rows, grid)):
        return labelled
    if not (titles and spec.header) and _numbers_the_columns(rows, spec, grid):
        rows = rows[1:]
    rows, note = _without_padding(rows, spec, grid)
    values, notes = _numbers(rows), (note,) if note else ()
    if grid.ndim == 1 and 1 in values.shape:
        return Raster.indexed_xyz(values.ravel(), notes=notes)
    bare = (
        None
        if _fit(len(values), values.shape[1], grid) or grid.ndim == 1
        else longtable.read_bare(values)
    )
    return bare or Raster.north_up(values, notes=notes)
