"""ESRI ASCII grids. GDAL reads neither their decimal commas nor other encodings."""

import re
from collections.abc import Iterable

import numpy as np

from parsim.inputs.maps.raster import Raster
from parsim.inputs.tables import cells
from parsim.inputs.tables.cells import Line, Row, TableError

_KEY = re.compile(r"(?i)(ncols|nrows|[xy]ll(corner|center)|cellsize|d[xy]|nodata_value)\s+(\S+)")
# A cell is the header's mark of no data if it differs by no more than the rounding of a float32.
# No measurement is near a huge mark, so that may be cut as short as -3.4e38.
_SAME, _SAME_HUGE = 1e-7, 1e-2


def has_header(lines: list[Line]) -> bool:
    return any(line.lower().split()[0] == "ncols" for _, line in lines[:12])


def read(lines: list[Line]) -> Raster:
    matches = [(i, _KEY.fullmatch(line.strip())) for i, (_, line) in enumerate(lines[:20])]
    found = [(i, match) for i, match in matches if match]
    header = {m.group(1).lower(): cells.number(m.group(3), lines[i][0]) for i, m in found}
    if not (header.get("ncols", 0) >= 1 and header.get("nrows", 0) >= 1):
        raise TableError("the ESRI header needs ncols and nrows. Export the raster again.")
    width, rows = int(header["ncols"]), int(header["nrows"])
    body = lines[found[-1][0] + 1 :]
    split: Iterable[Row] = ((number, line.split()) for number, line in body)
    if any("," in line for _, line in body):
        split = cells.ungrouped(list(split))
    values = np.concatenate([[], *(cells.numbers(row, number) for number, row in split)])
    if values.size != rows * width:
        raise TableError(
            f"the header promises {rows} rows of {width}, but there are {values.size} values. "
            "Export the raster again."
        )
    extent = []
    for axis, count in (("x", width), ("y", rows)):
        size = header.get("cellsize", header.get(f"d{axis}", 1.0))
        low = header.get(f"{axis}llcorner", header.get(f"{axis}llcenter", size / 2) - size / 2)
        extent.append((low, low + count * size))
    nodata = header.get("nodata_value", -9999.0)
    # The header and the cells often spell one float32 with different numbers of digits.
    is_huge = abs(nodata) >= cells.HUGE_MARK
    with np.errstate(over="ignore"):
        is_marked = np.isclose(values, nodata, rtol=_SAME_HUGE if is_huge else _SAME, atol=0)
    values[is_marked] = nodata
    return Raster.north_up(values.reshape(rows, width), nodata=(nodata,), extent=tuple(extent))
