"""Finds the area of wall or coast beside each cell, divided by the cell's volume.

That ratio turns a flux through the boundary into a source in the cell: see `model/wall_sources.py`.
"""

from collections.abc import Callable

import numpy as np
from sympy import Expr

from parsim.array_types import Array, Region
from parsim.expressions import symbols as sym
from parsim.model.case import Domain

# The habitat is smoothed over so many cells, to find the direction of its coast.
_SMOOTHING = 1.5
# The smoothing reaches three widths, and a face needs one cell more.
_MARGIN = 6
# A thin strip has no direction. Its smoothed habitat changes by less than this across a cell.
_LEAST_SLOPE = 0.1


def of_wall(domain: Domain, term: Expr, region: Region) -> Array:
    """Returns the field of a `WallShare` term, in a shape that broadcasts over the region."""
    axis, high = map(int, term.args)
    index = np.arange(*region[axis].indices(domain.shape[axis]))
    share = (index == high * (domain.shape[axis] - 1)) * (1 + domain.nodes) / domain.spacing[axis]
    return share.reshape([-1 if a == axis else 1 for a in range(domain.ndim)])


def _with_margin(domain: Domain, region: Region, inside: Callable[[Region], np.ndarray]) -> Array:
    """Returns the habitat over a region and a margin. Beyond a wall it is as it is at the wall."""

    def gather(chosen: Region) -> np.ndarray:
        if (axis := len(chosen)) == domain.ndim:
            return inside(chosen)
        n, wanted = domain.shape[axis], region[axis]
        index = np.arange(wanted.start - _MARGIN, wanted.stop + _MARGIN)
        index = index % n if domain.is_periodic(axis) else index.clip(0, n - 1)
        parts = []
        for run in np.split(index, np.flatnonzero(np.diff(index) < 0) + 1):
            part = gather((*chosen, slice(int(run[0]), int(run[-1]) + 1)))
            parts.append(part.take(run - run[0], axis))
        return np.concatenate(parts, axis)

    return gather(()).astype(float)


def of_coast(
    domain: Domain, terms: list[Expr], region: Region, inside: Callable[[Region], np.ndarray]
) -> dict[Expr, Array]:
    """Returns the fields of `CoastShare` and `CoastLength` terms over a region.

    A staircase of cell faces is longer than the curve that it follows. So each face counts toward
    the length by the cosine of its angle to that curve.
    """
    from scipy.ndimage import gaussian_filter

    if any((part.step or 1) > 1 for part in region):  # A sparse sample sees no coast.
        return dict.fromkeys(terms, np.zeros((1,) * domain.ndim))
    habitat, axes = _with_margin(domain, region, inside), range(domain.ndim)
    core = (slice(_MARGIN, -_MARGIN),) * domain.ndim
    found = {
        sym.CoastShare(axis, high): (habitat > np.roll(habitat, 1 - 2 * high, axis))[core] / h
        for axis, h in enumerate(domain.spacing)
        for high in (0, 1)
    }
    if (length := sym.CoastLength(0)) in terms:
        slopes = [
            gaussian_filter(habitat, _SMOOTHING, [int(a == axis) for a in axes], truncate=3) / h
            for axis, h in enumerate(domain.spacing)
        ]
        total = np.zeros(habitat[core].shape)
        for axis, high in np.ndindex(domain.ndim, 2):
            on_face = [(each + np.roll(each, 1 - 2 * high, axis))[core] for each in slopes]
            size = np.sqrt(sum(each**2 for each in on_face))
            clear = size * min(domain.spacing) > _LEAST_SLOPE
            cosine = np.divide(abs(on_face[axis]), size, out=np.ones(size.shape), where=clear)
            total = total + cosine * found[sym.CoastShare(axis, high)]
        found[length] = total
    return {term: found[term] for term in terms}
