"""Samples the kernel of an average on the grid, and finds the factor that it gives each mode."""

import math
from collections.abc import Sequence

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.model import tails
from parsim.model.case import Case

TAPS_AT_ONCE = 4  # The direct sum's loop is unrolled over so many distances.
# A kernel that jumps is averaged from about so many samples, in 1D and in more dimensions.
_SUBSAMPLES = (200_000, 2_000_000)
_LONGEST_DIRECT_SUM = 32  # Beyond this radius in cells, a transform is faster.


def odd_axis(term: Expr) -> int | None:
    """Returns the axis along which a gradient's kernel is odd. An average has none."""
    return int(term.args[3]) if isinstance(term, sym.AverageGradient) else None


def _radius(case: Case, term: Expr) -> float:
    # At exactly one cell the neighbours would have no weight; just past it they have all of it.
    return max(case.value(term.length), 1.001 * max(case.domain.spacing))


def reach(case: Case, term: Expr, axis: int) -> int:
    """Returns the farthest offset along an axis, in cells, that may have weight."""
    cells = _radius(case, term) / case.domain.spacing[axis] * (1 + 1e-12)
    return int(cells + 0.5 * _jumps(case, term)) + (term.kernel != 0)


def _jumps(case: Case, term: Expr) -> bool:
    """True if the kernel has a step inside or at its edge, or a singularity at its centre."""
    if term.kernel == 0:
        return False
    if case.weighting(term.kernel).has(sym.Stepwise) or tails.is_singular(case, term.kernel):
        return True
    values = tails.profile(case, term.kernel, np.linspace(0, 1, 9))
    return values[-1] > 1e-12 * values.max()


def _sampled(case: Case, term: Expr, offsets: Sequence[Array], least: float = 0.0) -> Array:
    """Evaluates the kernel at these offsets along each axis, but at no r below `least`."""
    squared = sum(offset**2 for offset in offsets) / _radius(case, term) ** 2
    r = np.maximum(np.sqrt(np.minimum(squared, 1)), least)
    return (squared <= 1 + 1e-12) * tails.profile(case, term.kernel, r)


def _cell_means(case: Case, term: Expr, offsets: Sequence[Array]) -> Array:
    """Averages the kernel over each cell. Across a step, point values would be only first order."""
    shape, ndim = [offset.size for offset in offsets], len(offsets)
    parts = max(2, int((_SUBSAMPLES[ndim > 1] / math.prod(shape)) ** (1 / ndim)))
    shifts = (np.arange(parts) + 0.5) / parts - 0.5
    pairs = zip(offsets, case.domain.spacing, strict=True)
    fine = np.ix_(*(np.add.outer(offset.ravel(), h * shifts).ravel() for offset, h in pairs))
    core = tails.core(case, term.kernel, _radius(case, term))
    values = _sampled(case, term, fine, core.radius)
    values = values.reshape([n for size in shape for n in (size, parts)])
    means = values.mean(axis=tuple(range(1, 2 * ndim, 2)))
    means[(0,) * ndim] += core.excess
    return means


def direct_reach(case: Case, terms: Sequence[Expr], parts: int) -> int:
    """Returns the halo for a direct sum along the first axis, or 0 if transforms do better.

    That axis is split into `parts` blocks, and each must be able to fill its neighbour's halo.
    """
    cells = TAPS_AT_ONCE * -(-max(reach(case, term, 0) for term in terms) // TAPS_AT_ONCE)
    fits = parts == 1 or cells < case.domain.shape[0] // parts
    return cells if fits and cells <= _LONGEST_DIRECT_SUM else 0


def weights(case: Case, term: Expr) -> Array:
    """Returns the weights at the offsets from 0 up along each axis. The rest are mirror images.

    This is the trapezoid rule, or each cell's mean where the weighting jumps. It is scaled so that
    averages keep constants and gradients are exact on ramps.
    """
    spacing, radius, odd = case.domain.spacing, _radius(case, term), odd_axis(term)
    offsets = np.ix_(*(np.arange(reach(case, term, a) + 1) * h for a, h in enumerate(spacing)))
    squared = sum(offset**2 for offset in offsets) / radius**2
    copies = 2.0 ** sum(offset > 0 for offset in offsets)
    if odd is not None and term.kernel == 0:
        slope = -offsets[odd] * np.maximum(1 - squared, 0) ** 2
        return slope / -(copies * slope * offsets[odd]).sum()
    values = (_cell_means if _jumps(case, term) else _sampled)(case, term, offsets)
    if not (total := (copies * values).sum()) > 0:
        raise case.error("kernels", "a kernel is 0 at every grid point. Use more cells.")
    if odd is None:
        return values / total
    # A user's weighting may jump at its edge, so it is differenced and not differentiated.
    lines = np.moveaxis(values / total, odd, 0)
    extended = np.concatenate([lines[1:2], lines, 0 * lines[:1]])
    return np.moveaxis(extended[2:] - extended[:-2], 0, odd) / (2 * spacing[odd])


def multiplier(case: Case, term: Expr, angles: Sequence[Array | None]) -> Array:
    """Returns Σ_d weight[d]·cos(d·angle) along each axis, with sin for a gradient's odd axis.

    `angles` holds the modes' phases per cell. An axis with None stays indexed by the offset d.
    """
    result = weights(case, term)
    for axis, angle in enumerate(angles):
        steps = np.arange(len(result))
        if angle is None:
            result = np.moveaxis(result, 0, -1)
            continue
        waves = (np.sin if axis == odd_axis(term) else np.cos)(np.outer(steps, angle))
        result = np.tensordot(result, waves * np.where(steps, 2.0, 1.0)[:, None], axes=(0, 0))
    return result
