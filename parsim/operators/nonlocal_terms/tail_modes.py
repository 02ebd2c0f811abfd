"""Finds the factor by which each band of a dispersal kernel multiplies each mode of the grid.

`dispersal.py` explains the bands. The kernel is averaged over the cell at each offset, summed over
its images behind walls that reflect or wrap, and scaled so that its integral over all space is 1.
It is built a few rows at a time, so no rank holds much more of it than its own modes.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from ducc0 import fft
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.model import tails
from parsim.model.case import Case
from parsim.parallel.transform import Transform

BAND = 1e-4  # the ratio of the smallest value in a band to the largest
# These keep tails down to 1e-100 and to 1e-28 of the peak.
_MOST_BANDS, _THIN_BANDS = 25, 7
# Images are summed over at most so many lengths of a reflecting axis, in 1D, 2D and 3D.
_IMAGES = {1: 256, 2: 4, 3: 2}
_CELLS_AT_ONCE = 1 << 17  # This bounds the memory of the quadrature.
_NEAR = 16  # The kernel varies fastest within so many cells, so they get more quadrature points.


def band_count(case: Case, term: Expr) -> int:
    """Returns the number of bands. In 1D they are cheap, so all are used.

    Otherwise a fat tail gets enough to span the domain, and a thin one enough to keep its speed.
    """
    tail = tails.tail(case, term.kernel)
    if case.domain.ndim == 1:
        return _MOST_BANDS
    across = math.hypot(*case.domain.lengths) / case.value(term.length)
    farthest = tail.values[across <= tails.RADII].max(initial=0.0) / tail.peak
    spanned = 2 + math.log(max(farthest, 1e-300), BAND)
    return min(max(math.ceil(spanned), _THIN_BANDS), _MOST_BANDS) if tail.is_fat else _THIN_BANDS


def _nodes(offsets: range, jumps: bool) -> tuple[Array, Array, np.ndarray]:
    """Returns Gauss points and weights for the cells at these offsets, and each cell's first index.

    The points are in units of the spacing. A kernel that `jumps` gets more of them.
    """
    near = [_near_nodes(d, jumps) for d in offsets[: max(0, _NEAR - offsets.start)]]
    far, (points, weights) = np.array(offsets[len(near) :]), _gauss(6 if jumps else 2)
    counts = [each.size for each, _ in near] + [points.size] * far.size
    return (
        np.concatenate([*(each for each, _ in near), np.add.outer(far, points).ravel()]),
        np.concatenate([*(each for _, each in near), np.tile(weights, far.size)]),
        np.cumsum([0, *counts[:-1]]),
    )


@functools.cache
def _gauss(count: int) -> tuple[Array, Array]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return points / 2, weights / 2


def _near_nodes(offset: int, jumps: bool) -> tuple[Array, Array]:
    points, weights = _gauss(12 if jumps else 5)
    if offset:
        return offset + points, weights
    edges = np.append(0.0, 0.5 * 3.0 ** np.arange(-7, 1))  # graded toward a cusp or a narrow peak
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    return (middles[:, None] + np.outer(widths, points)).ravel(), 2 * np.outer(
        widths, weights
    ).ravel()


def _cell_means(case: Case, term: Expr, offsets: Sequence[range]) -> Array:
    """Returns the kernel's mean over each cell in a box, given as a range for each axis."""
    number, scale = term.kernel, case.value(term.length)
    rules = [_nodes(each, case.weighting(number).has(sym.Stepwise)) for each in offsets]
    squares = [
        (rule[0] * h / scale) ** 2 for rule, h in zip(rules, case.domain.spacing, strict=True)
    ]
    core, r = tails.core(case, number, scale), np.sqrt(functools.reduce(np.add.outer, squares))
    values = tails.profile(case, number, np.maximum(r, core.radius))
    for axis, (_, weights, starts) in enumerate(rules):
        weighted = np.moveaxis(values, axis, -1) * weights
        values = np.moveaxis(np.add.reduceat(weighted, starts, -1), -1, axis)
    if not any(each.start for each in offsets):
        values[(0,) * len(offsets)] += core.excess
    return values


def _against_modes(values: Array, axis: int, period: int, angles: Array) -> Array:
    """Returns Σ_d values[|d|]·cos(d·angle) along an axis, for multiples of 2π/period as angles."""
    lines = np.moveaxis(values, axis, -1)
    folded = np.zeros((*lines.shape[:-1], period))
    for first in range(0, lines.shape[-1], period):
        folded[..., : lines.shape[-1] - first] += 2 * lines[..., first : first + period]
    folded[..., 0] -= lines[..., 0]
    sums = fft.r2c(folded, axes=(folded.ndim - 1,)).real
    return np.moveaxis(sums[..., np.rint(abs(angles) * period / (2 * np.pi)).astype(int)], -1, axis)


def band_multipliers(case: Case, term: Expr, transforms: Sequence[Transform]) -> list[Array]:
    """Returns an array [band, mode] for each transform, scaled so that their results add up."""
    domain, scale, bands = case.domain, case.value(term.length), band_count(case, term)
    tail, walls = tails.tail(case, term.kernel), tails.reflecting(case, term) or []
    needed = [math.ceil(tail.reach(BAND**bands) * scale / h) + 1 for h in domain.spacing]
    periods, counts = [], []
    for n, cells, pair, enough in zip(domain.shape, domain.cells, walls, needed, strict=True):
        periods.append(cells * (1 if not pair else 2 * len(set(pair))))
        most = _IMAGES[domain.ndim] * max(n, 64) if all(pair) else (1 + any(pair)) * cells
        counts.append(min(enough, most))
    top = _cell_means(case, term, [range(min(count, _NEAR)) for count in counts]).max()
    step, total = max(1, _CELLS_AT_ONCE // math.prod(counts[1:])), 0.0
    across = [np.zeros((bands, min(counts[0], periods[0] + 1), *t.shape[1:])) for t in transforms]
    for first in range(0, counts[0], step):
        rows = range(first, min(first + step, counts[0]))
        means = _cell_means(case, term, [rows, *map(range, counts[1:])])
        copies = np.ix_(*(np.where(np.array(r), 2.0, 1.0) for r in (rows, *map(range, counts[1:]))))
        total += float((means * math.prod(copies)).sum())
        levels = np.floor(np.log(np.maximum(means / top, 1e-300)) / math.log(BAND)).clip(0, None)
        # An image a whole period away lies at the offset `period`, where it counts twice as well.
        places = np.where(np.array(rows), (np.array(rows) - 1) % periods[0] + 1, 0)
        for band in np.unique(levels[levels < bands]).astype(int):
            for transform, sums in zip(transforms, across, strict=True):
                part = np.where(levels == band, means, 0.0)
                for axis in range(1, domain.ndim):
                    part = _against_modes(part, axis, periods[axis], transform.angles(axis))
                np.add.at(sums[band], places, part)
    if counts != needed and not all(map(all, walls)):  # some of it lands beyond what was summed
        total = max(total, tail.mass * scale**domain.ndim / math.prod(domain.spacing))
    found = []
    for transform in transforms:
        sums, angles = across.pop(0), transform.angles(0)
        modes = np.array([_against_modes(each, 0, periods[0], angles).ravel() for each in sums])
        found.append(modes / (total * len(transforms)))
    return found
