"""Boxes of cells, as a slice for each axis."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from parsim.array_types import Region


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def cell_indices(region: Region) -> tuple[NDArray[np.int64], ...]:
    """By axis, to broadcast."""
    return np.ix_(*(np.arange(part.start, part.stop, part.step) for part in region))


def slabs(region: Region, cells: int = 1 << 19) -> Iterator[tuple[slice, Region]]:
    """Cuts a region into pieces small enough for NumPy's temporaries: (local rows, piece)."""
    first, *rest = region
    rows = max(1, cells // math.prod(part.stop - part.start for part in rest))
    for start in range(first.start, first.stop, rows):
        stop = min(first.stop, start + rows)
        yield slice(start - first.start, stop - first.start), (slice(start, stop), *rest)
