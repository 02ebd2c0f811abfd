"""A convolution's weighting on the grid, and what it does to each mode."""

import math
from collections.abc import Sequence

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import evaluate
from parsim.model.case import Case

TAPS_AT_ONCE = 4
_SUBSAMPLES = (200_000, 2_000_000)  # of a weighting that jumps: in 1D, and in more dimensions
_LONGEST_DIRECT_SUM = 32


def odd_axis(term: Expr) -> int | None:
    return int(term.args[3]) if isinstance(term, sym.AverageGradient) else None


def _radius(case: Case, term: Expr) -> float:
    # At exactly one cell the neighbours would have no weight; just past it they have all of it.
    return max(case.value(term.args[1]), 1.001 * max(case.domain.spacing))


def reach(case: Case, term: Expr, axis: int) -> int:
    """The farthest cell along an axis that may have weight."""
    cells = _radius(case, term) / case.domain.spacing[axis] * (1 + 1e-12)
    return int(cells + 0.5 * _jumps(case, term)) + (term.args[2] != 0)


def _jumps(case: Case, term: Expr) -> bool:
    """True if the weighting has a step, inside or at its edge."""
    if term.args[2] == 0:
        return False
    shape = case.weighting(int(term.args[2]))
    values = evaluate(shape, {**case.parameter_values, sym.DISTANCE: np.linspace(0, 1, 9)})
    return shape.has(sym.Stepwise) or np.ravel(values)[-1] > 1e-12 * np.max(values)


def _sampled(case: Case, term: Expr, offsets: Sequence[Array]) -> Array:
    squared = sum(offset**2 for offset in offsets) / _radius(case, term) ** 2
    distance = {**case.parameter_values, sym.DISTANCE: np.sqrt(np.minimum(squared, 1))}
    return (squared <= 1 + 1e-12) * evaluate(case.weighting(int(term.args[2])), distance)


def _cell_means(case: Case, term: Expr, offsets: Sequence[Array]) -> Array:
    """Across a step, point values would be only first order: a cell is partly covered."""
    shape, ndim = [offset.size for offset in offsets], len(offsets)
    parts = max(2, int((_SUBSAMPLES[ndim > 1] / math.prod(shape)) ** (1 / ndim)))
    shifts = (np.arange(parts) + 0.5) / parts - 0.5
    pairs = zip(offsets, case.domain.spacing, strict=True)
    fine = np.ix_(*(np.add.outer(offset.ravel(), h * shifts).ravel() for offset, h in pairs))
    values = _sampled(case, term, fine).reshape([n for size in shape for n in (size, parts)])
    return values.mean(axis=tuple(range(1, 2 * ndim, 2)))


def direct_reach(case: Case, terms: Sequence[Expr], parts: int) -> int:
    """The halo for a direct sum along a first axis in `parts` blocks; 0 if transforms do better."""
    cells = TAPS_AT_ONCE * -(-max(reach(case, term, 0) for term in terms) // TAPS_AT_ONCE)
    fits = parts == 1 or cells < case.domain.shape[0] // parts
    return cells if fits and cells <= _LONGEST_DIRECT_SUM else 0


def weights(case: Case, term: Expr) -> Array:
    """β at the offsets from 0 up along each axis; the rest are its mirror images.

    This is the trapezoid rule, or each cell's mean where the weighting jumps. It is scaled so that
    averages keep constants and gradients are exact on ramps.
    """
    spacing, radius, odd = case.domain.spacing, _radius(case, term), odd_axis(term)
    offsets = np.ix_(*(np.arange(reach(case, term, a) + 1) * h for a, h in enumerate(spacing)))
    squared = sum(offset**2 for offset in offsets) / radius**2
    copies = 2.0 ** sum(offset > 0 for offset in offsets)
    if odd is not None and term.args[2] == 0:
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
    """Sums the weighting against modes with these phases per cell. An axis with None is kept."""
    result = weights(case, term)
    for axis, angle in enumerate(angles):
        steps = np.arange(len(result))
        if angle is None:
            result = np.moveaxis(result, 0, -1)
            continue
        waves = (np.sin if axis == odd_axis(term) else np.cos)(np.outer(steps, angle))
        result = np.tensordot(result, waves * np.where(steps, 2.0, 1.0)[:, None], axes=(0, 0))
    return result
