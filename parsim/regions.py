"""These functions work on regions, which are boxes of cells with a slice for each axis."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from parsim.array_types import Region

_SLAB_CELLS = 1 << 19  # A temporary array of this many cells takes 4 MB.


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def cell_indices(region: Region) -> tuple[NDArray[np.int64], ...]:
    """Returns the global indices along each axis, shaped so that they broadcast."""
    return np.ix_(*(np.arange(part.start, part.stop, part.step) for part in region))


def slabs(region: Region, cells: int = _SLAB_CELLS) -> Iterator[tuple[slice, Region]]:
    """Cuts a region along its first axis into pieces of about `cells` cells, to bound temporaries.

    Yields each piece's rows, counted from the start of the region, and the piece itself.
    """
    first, *rest = region
    rows = max(1, cells // math.prod(part.stop - part.start for part in rest))
    for start in range(first.start, first.stop, rows):
        stop = min(first.stop, start + rows)
        yield slice(start - first.start, stop - first.start), (slice(start, stop), *rest)
