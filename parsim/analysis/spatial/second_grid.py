"""A second grid, from which the error that the case's own grid adds to an answer is estimated.

If the error is C·hᵖ, then answers a and b from the spacings h and r·h give the error of a as
|a - b| / |1 - rᵖ| (Richardson). The second grid is twice as fine while that is cheap, and else half
as fine.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from parsim.analysis.spatial.linear.petsc import fetch
from parsim.analysis.spatial.unknowns import cell_numbers
from parsim.array_types import Array
from parsim.casefile.build import load
from parsim.model.case import Case
from parsim.parallel.block import Block
from parsim.regions import cell_indices

# If the coarser grid gives no answer, the finer one is tried up to so many times its usual limit.
_LAST_RESORT = 10
# An axis with fewer cells than this is not made coarser.
_FEWEST_CELLS = 6
# A report warns of an estimated error above this share of its number.
NOTABLE_SHARE = 0.05


def with_cells(case: Case, cells: Sequence[int]) -> Case:
    """Returns the case with other cell counts, and its maps sampled anew."""
    return load(case, {"domain.cells": [int(n) for n in cells]})


class SecondGrid(NamedTuple):
    """`ratio` is its spacing over that of the first grid."""

    cells: tuple[int, ...]
    ratio: float

    def error(self, first: float, second: float, order: int) -> float:
        """Returns the size of the error in the answer `first`."""
        return 0.0 if first == second else abs(first - second) / abs(1 - self.ratio**order)


def second_grids(case: Case, most_points: int) -> Iterator[SecondGrid]:
    """Yields the grids to try in turn. The finer one comes first if it has under `most_points`."""
    cells = case.domain.cells
    finer = SecondGrid(tuple(2 * n for n in cells), 0.5)
    points = math.prod(finer.cells)
    coarser = tuple(n // 2 if n >= _FEWEST_CELLS else n for n in cells)
    # An axis that stays as it is would hide its share of the error.
    is_narrow = any(1 < n < _FEWEST_CELLS for n in cells)
    is_finer_first = points <= (_LAST_RESORT * most_points if is_narrow else most_points)
    if is_finer_first:
        yield finer
    if coarser != cells:
        yield SecondGrid(coarser, max(n / m for n, m in zip(cells, coarser, strict=True)))
    if not is_finer_first and points <= _LAST_RESORT * most_points:
        yield finer


def order_of(case: Case) -> int:
    """Returns the order of accuracy in space. A coast is a staircase, so it gives the first."""
    return 2 if case.domain.habitat is None else 1


def values_at(block: Block, u: Array, places: Sequence[np.ndarray]) -> Array:
    """Returns u, as [species, place], in any cells of the grid. All ranks must call together."""
    numbers = cell_numbers(block, places).ravel()
    return np.array([fetch(field, numbers, block.comm) for field in u])


def transferred(u: Array, source: Block, target: Block) -> Array:
    """Returns a state on another grid of the same domain, from the nearest points."""
    nearest = []
    for axis, index in enumerate(cell_indices(target.region)):
        theirs, spacing = source.domain.coordinates(axis), source.domain.spacing[axis]
        steps = np.rint((target.domain.coordinates(axis)[index] - theirs[0]) / spacing)
        nearest.append(steps.astype(int).clip(0, theirs.size - 1))
    return values_at(source, u, np.broadcast_arrays(*nearest))
