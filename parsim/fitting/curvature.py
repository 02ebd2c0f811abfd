"""The covariance of the estimates, from the curvature of the log-likelihood at its maximum.

It also finds the parameters that have no curvature of their own.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.fitting.search import UNIDENTIFIABLE, Optimum, inverse

# A parameter has no slope if crossing its whole range at this curvature would change -log L by
# less than this.
_FLAT = 1e-10
# A parameter takes part in a combination if it has this much of the direction's unit length.
_PART = 0.05
# Second differences are taken over this share of a standard error. The likelihood is nearly
# quadratic there, and still changes by far more than the jitter of automatic steps.
_STEP = 0.1
# The observed curvature is trusted within this factor of the expected one.
_PLAUSIBLE = 10.0


class Curvature(NamedTuple):
    """All is by position in the unit cube.

    Attributes:
        covariance: It is 0 for parameters that are flat or at an end, and along combinations.
        is_flat: Marks the parameters on which the predictions have no slope.
        combinations: Lists the groups of parameters that can be told only together.
        has_error: Marks the parameters that have a standard error.
        is_quadratic: False if second differences have contradicted the Fisher information.
    """

    covariance: Array
    is_flat: np.ndarray
    combinations: list[list[int]]
    has_error: np.ndarray
    is_quadratic: bool = True


def expected_curvature(best: Optimum) -> Curvature:
    """Returns the curvature that the Fisher information gives."""
    information = best.slopes.information
    is_flat = np.diag(information) < _FLAT
    kept = np.flatnonzero(~is_flat)
    sizes = np.sqrt(np.diag(information)[kept])
    values, vectors = np.linalg.eigh(information[np.ix_(kept, kept)] / np.outer(sizes, sizes))
    unidentifiable = vectors[:, values <= UNIDENTIFIABLE]
    # Two parameters are in one group if the projection onto those directions joins them.
    joined = np.linalg.matrix_power(
        abs(unidentifiable @ unidentifiable.T) > _PART**2, max(kept.size, 1)
    )
    groups = sorted({tuple(kept[row].tolist()) for row in joined if row.sum() > 1})
    has_error = best.is_free & ~is_flat
    covariance = inverse(information, has_error)
    has_error[[k for group in groups for k in group]] = False
    return Curvature(covariance, is_flat, [list(group) for group in groups], has_error)


def observed_curvature(best: Optimum, values_at: Callable[[Sequence[Array]], list]) -> Curvature:
    """Returns the curvature from second differences of -log L, which `values_at` evaluates.

    They are taken along axes that the expected covariance makes independent, each one standard
    error long. If they leave the ranges or are not plausible, the expected curvature is returned.
    """
    expected = expected_curvature(best)
    sizes = np.sqrt(np.diag(expected.covariance))
    scales = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(expected.covariance / np.outer(scales, scales))
    is_kept = values > UNIDENTIFIABLE**2
    axes = (sizes[:, None] * vectors[:, is_kept] * np.sqrt(values[is_kept])).T
    pairs = list(itertools.combinations_with_replacement(range(len(axes)), 2))
    steps = [_STEP * (axes[i] + axes[j] * (i != j)) for i, j in pairs]
    points = [best.point + sign * step for step in steps for sign in (1, -1)]
    if not points or (abs(np.array(points) - 0.5) > 0.5).any():
        return expected
    sums = np.reshape(values_at(points), (-1, 2)).sum(axis=1)
    if not np.isfinite(sums).all():
        return expected
    second = dict(zip(pairs, (sums - 2 * best.value) / _STEP**2, strict=True))
    hessian = np.zeros((len(axes), len(axes)))
    for (i, j), along in second.items():
        mixed = (along - second[i, i] - second[j, j]) / 2
        hessian[i, j] = hessian[j, i] = along if i == j else mixed
    low, high = np.linalg.eigvalsh(hessian)[[0, -1]]
    if not 1 / _PLAUSIBLE < low <= high < _PLAUSIBLE:
        return expected._replace(is_quadratic=False)
    return expected._replace(covariance=axes.T @ np.linalg.solve(hessian, axes))
