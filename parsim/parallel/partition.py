"""Lists the ways to split a grid among ranks, and makes the splits.

This is plain arithmetic, so it works without MPI. `stepping/scaling.py` chooses among the ways.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from parsim.array_types import Array, Region
from parsim.model.case import Case
from parsim.regions import shape_of

# WENO5 reads so many cells on each side of a face.
WENO_REACH = 3
# A habitat is sampled at about so many cells at most, to balance a split.
_SAMPLED_CELLS = 1 << 22
# A cell outside the habitat costs no work but some memory, so it counts as this share of a cell.
_OUTSIDE = 1 / 32

Parts = tuple[int, ...]  # the ranks along each axis


class Split(NamedTuple):
    """A division of the grid. `regions` holds each rank's box, in C order over `parts`.

    The first axis is cut into slabs. In a balanced split each slab has its own cuts along the next
    axis, and so on. There, `inside` is the share of the cells that are in the habitat, and
    `busiest` is the largest share of those that one rank has.
    """

    parts: Parts
    regions: tuple[Region, ...]
    inside: float = 1.0
    busiest: float = 0.0

    @property
    def is_balanced(self) -> bool:
        return bool(self.busiest > 0)

    def __str__(self) -> str:
        counts = " x ".join(map(str, self.parts))
        return f"{counts}, balanced by the cells inside" if self.is_balanced else counts


def halo_width(case: Case) -> int:
    """Returns the number of ghost layers that the case's widest stencil needs."""
    if any(species.velocity for species in case.species):
        return WENO_REACH
    return case.method.laplacian_order // 2


def _factorisations(ranks: int, most: Sequence[int]) -> Iterator[Parts]:
    """Yields each way to write `ranks` as a product with no factor above its entry of `most`."""
    if len(most) == 1:
        if ranks <= most[0]:
            yield (ranks,)
        return
    for first in range(min(ranks, most[0]), 0, -1):
        if ranks % first == 0:
            yield from ((first, *rest) for rest in _factorisations(ranks // first, most[1:]))


def options(case: Case, ranks: int) -> list[Parts]:
    """Lists the splits in which each block is thick enough to fill its neighbours' halos.

    Slabs come first. A 1D grid is never split.
    """
    if case.domain.ndim == 1:
        return [(1,)]
    most = [max(1, n // halo_width(case)) for n in case.domain.shape]
    if found := list(_factorisations(ranks, most)):
        return found
    counts = range(min(ranks, math.prod(most)), 0, -1)
    usable = next(count for count in counts if any(_factorisations(count, most)))
    raise case.error(
        "domain.cells",
        f"{' x '.join(map(str, case.domain.shape))} points cannot be split over {ranks} ranks. "
        f"The largest usable rank count below that is {usable}. Use at most {usable} "
        f"{'ranks' if usable > 1 else 'rank'}, or more cells.",
    )


def even(shape: tuple[int, ...], parts: Parts) -> Split:
    """Splits each axis into nearly equal parts.

    As in mpi4py-fft, the first ones take the remainder.
    """
    by_axis = []
    for n, count in zip(shape, parts, strict=True):
        cuts = [k * (n // count) + min(k, n % count) for k in range(count + 1)]
        by_axis.append([slice(*pair) for pair in itertools.pairwise(cuts)])
    return Split(parts, tuple(itertools.product(*by_axis)))


def _cuts(work: Array, count: int, thinnest: int) -> list[int]:
    """Returns the cuts that divide layers into `count` pieces of nearly equal work."""
    done, cuts = np.append(0.0, np.cumsum(work)), [0]
    for left in range(count, 1, -1):
        goal = done[cuts[-1]] + (done[-1] - done[cuts[-1]]) / left
        nearest = int(abs(done - goal).argmin())
        cuts.append(min(max(nearest, cuts[-1] + thinnest), work.size - (left - 1) * thinnest))
    return [*cuts, work.size]


def balanced(case: Case, parts: Parts, in_habitat: Callable[[Region], np.ndarray]) -> Split:
    """Returns a split in which ranks have nearly equal numbers of habitat cells.

    `in_habitat` samples the habitat. On a large grid it is asked for a coarser lattice.
    """
    shape = case.domain.shape
    stride = math.ceil((case.domain.size / _SAMPLED_CELLS) ** (1 / len(shape)))
    inside = in_habitat(tuple(slice(0, n, stride) for n in shape))
    if not inside.any():
        return even(shape, parts)

    def divide(density: Array, axis: int) -> Iterator[tuple[Region, float]]:
        """`density` is on the lattice of the axes from this one on, summed over the earlier."""
        if axis == len(shape):
            yield (), float(density)
            return
        stands_for = np.arange(shape[axis]) // stride
        work = density.reshape(len(density), -1).sum(axis=1)[stands_for]
        for low, high in itertools.pairwise(_cuts(work, parts[axis], halo_width(case))):
            layers = np.bincount(stands_for[low:high] - stands_for[low])
            part = np.tensordot(layers, density[stands_for[low] :][: layers.size], 1)
            for rest, total in divide(part, axis + 1):
                yield (slice(low, high), *rest), total

    regions, totals = zip(*divide(np.where(inside, 1.0, _OUTSIDE), 0), strict=True)
    sizes = np.array([math.prod(shape_of(region)) for region in regions])
    cells = (totals - _OUTSIDE * sizes) / (1 - _OUTSIDE)
    return Split(parts, regions, cells.sum() / case.domain.size, cells.max() / cells.sum())
