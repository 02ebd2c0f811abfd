"""The islands of a habitat: its parts that no chain of neighbouring cells joins."""

import numpy as np
from scipy import ndimage

from parsim.fields.landscape import Landscape
from parsim.parallel.halo import Padding


def island_numbers(landscape: Landscape) -> tuple[np.ndarray, int]:
    """Returns the island of each of the block's cells, or -1 outside, and the number of islands.

    Each rank labels its own pieces. Pieces that touch across the edge of a block, or of a periodic
    domain, then take the highest of their labels, until no label changes.
    """
    block = landscape.block
    if landscape.inside is None:
        return np.zeros(block.size, int), 1
    pieces, count = ndimage.label(landscape.inside.reshape(block.shape) > 0)
    labels = np.append(0.0, block.comm.scan(count) - np.arange(count))
    padding, has_changed = Padding(block, 1), True
    while has_changed:
        padded, highest = padding.filled(labels[pieces]), labels.copy()
        for axis in range(pieces.ndim):
            for by in (-1, 1):
                np.maximum.at(highest, pieces, padding.shifted(padded, axis, by))
        highest[0] = 0.0
        has_changed = block.global_max(np.array([(highest != labels).any()], float))[0]
        labels = highest
    distinct = np.unique(np.concatenate(block.comm.allgather(np.unique(labels))))
    return np.searchsorted(distinct, labels)[pieces].ravel() - 1, distinct.size - 1
