"""Places point(x, …), a unit mass, on the grid.

The nearest points share it with the weights of linear interpolation, so that its centre of mass
stays in place. `probe` reads a field with the same weights.
"""

import itertools
import math
from collections.abc import Callable, Iterable

from parsim.model.case import Domain

Cell = tuple[int, ...]


def _along(domain: Domain, axis: int, position: float) -> dict[int, float]:
    """Returns the two nearest points of an axis, each with its weight."""
    n = domain.shape[axis]
    index = (position - domain.bounds[axis][0]) / domain.spacing[axis] - 0.5 * (not domain.nodes)
    below = math.floor(index)
    shares: dict[int, float] = {}
    for point, share in ((below, below + 1 - index), (below + 1, index - below)):
        point = point % n if domain.is_periodic(axis) else min(max(point, 0), n - 1)
        shares[point] = shares.get(point, 0.0) + share
    return shares


def shares(domain: Domain, place: Iterable[float]) -> dict[Cell, float]:
    """Returns the interpolation weights of the nearest points.

    There are none outside the domain.
    """
    place = list(place)
    if not all(low <= x <= high for x, (low, high) in zip(place, domain.bounds, strict=True)):
        return {}
    axes = [_along(domain, axis, position) for axis, position in enumerate(place)]
    return {
        cell: math.prod(along[i] for along, i in zip(axes, cell, strict=True))
        for cell in itertools.product(*axes)
    }


def densities(
    domain: Domain, place: list[float], usable: Callable[[Cell], bool]
) -> dict[Cell, float]:
    """Returns the density in each cell that shares a unit mass.

    The result is empty if the place is outside the domain, or if no point beside it is `usable`.
    """
    kept = {cell: share for cell, share in shares(domain, place).items() if usable(cell)}
    total = sum(kept.values()) * math.prod(domain.spacing)
    return {
        cell: share / total / math.prod(domain.widths(axis)[i] for axis, i in enumerate(cell))
        for cell, share in kept.items()
        if share
    }
