"""Finds a maximum of the likelihood by Fisher scoring, within a trust region and the ranges.

SciPy's `least_squares` has that trust region. It minimises ½‖r‖² with the gradient Jᵀr and the
curvature JᵀJ. So it is given an r and a J for which those three are -log L plus a constant, its
gradient, and the Fisher information.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from parsim.array_types import Array
from parsim.fitting.likelihood import Likelihood, Slopes

# A search ends when a Newton step would gain less log-likelihood than this. The estimates are then
# within a thousandth of their standard errors.
_PRECISE = 5e-7
_MOST_EVALUATIONS = 200
# No row's log-density is above this, so the sum with it is positive and has a square root.
_MOST_PER_ROW = 100.0
# `least_squares` never quite gets to an end of a range. A position counts as held by one if it is
# this near, and if the rest of the way would gain no more log-likelihood than this either.
_NEAR_END = 1e-3
# With the information scaled to a unit diagonal, a direction below the first of these is only the
# error of the differences, and a search ignores it. One below the second is not told by the data.
_NOISE, UNTOLD = 1e-9, 1e-5
# Each further start is the best of so many points.
_CANDIDATES_PER_START = 10


def inverse(information: Array, among: np.ndarray, cutoff: float = UNTOLD) -> Array:
    """Inverts the part of the information that a mask picks, and has 0 elsewhere.

    Directions that the data do not tell are left out, as by a pseudo-inverse.
    """
    sizes = np.sqrt(np.diag(information).clip(0))
    scales = np.divide(1.0, sizes, out=np.zeros(sizes.size), where=among & (sizes > 0))
    values, vectors = np.linalg.eigh(scales[:, None] * information * scales)
    told = scales[:, None] * vectors[:, values > cutoff]
    return (told / values[values > cutoff]) @ told.T


@dataclass(frozen=True)
class Optimum:
    """Where a search ended. `value` is -log L, and is infinite if the search could not begin.

    `is_varied` marks the parameters that the search was free to move.
    """

    point: Array
    value: float
    slopes: Slopes
    is_varied: np.ndarray

    @property
    def at_end(self) -> np.ndarray:
        """Marks the parameters that an end of their range keeps from going further."""
        gradient, information = self.slopes
        distance = np.where(gradient > 0, self.point, 1 - self.point)
        would_pass = abs(gradient) > distance * np.diag(information)
        return (distance < _NEAR_END) & would_pass & (abs(gradient) * distance < _NEAR_END)

    @property
    def is_free(self) -> np.ndarray:
        return self.is_varied & ~self.at_end

    def newton_step(self, cutoff: float = UNTOLD) -> Array:
        return -inverse(self.slopes.information, self.is_free, cutoff) @ self.slopes.gradient

    def gain(self, cutoff: float = UNTOLD) -> float:
        """Returns the log-likelihood that one more Newton step is expected to gain."""
        return float(-self.slopes.gradient @ self.newton_step(cutoff) / 2)


class _Converged(Exception):
    """Ends `least_squares`, whose own tests know nothing of standard errors."""


def _as_least_squares(here: Optimum, root: float, moved: np.ndarray) -> Array:
    """Returns the J that goes with r = (root, 0, ..., 0)."""
    first = here.slopes.gradient[moved] / root
    rest = here.slopes.information[np.ix_(moved, moved)] - np.outer(first, first)
    scales = np.sqrt(abs(np.diag(rest))) + np.finfo(float).tiny ** 0.25
    values, vectors = np.linalg.eigh(rest / np.outer(scales, scales))
    return np.vstack([first, np.sqrt(values.clip(0))[:, None] * vectors.T * scales])


def maximise(
    likelihood: Likelihood, start: Array, held: int | None = None, precision: float = _PRECISE
) -> Optimum:
    """Searches from `start`. The parameter with the index `held` stays where it is."""
    is_varied = np.arange(start.size) != held
    is_sd = np.array([bool(each.sd_of) for each in likelihood.problem.parameters])
    moved, start = is_varied & ~is_sd, np.where(is_varied & is_sd, np.nan, start.clip(0, 1))
    offset = _MOST_PER_ROW * (likelihood.rows + 10)

    def point_of(x: Array) -> Array:
        # The first trust region is as wide as x is long, so x is kept away from 0.
        point = start.copy()
        point[moved] = x - 1
        return point

    def at(point: Array) -> Optimum:
        value, filled = likelihood.value(point)
        flat = Slopes(np.zeros(point.size), np.zeros((point.size, point.size)))
        slopes = likelihood.slopes(filled) if value < math.inf else flat
        return Optimum(filled, value, slopes, is_varied)

    def residuals(x: Array) -> Array:
        root = math.sqrt(2 * max(likelihood.value(point_of(x))[0] + offset, 1.0))
        return np.append(root, np.zeros(x.size))

    # `least_squares` would move a start off the ends by itself, and then fail if that run did.
    first = start[moved].clip(1e-9, 1 - 1e-9) + 1
    best = at(point_of(first))

    def jacobian(x: Array) -> Array:
        nonlocal best
        best = at(point_of(x))
        if best.gain(_NOISE) < precision:
            raise _Converged
        return _as_least_squares(best, residuals(x)[0], moved)

    if best.value < math.inf and moved.any():
        with suppress(_Converged), np.errstate(all="ignore"):
            limits = {"ftol": max(0.1 * precision / offset, 1e-15), "xtol": 1e-9, "gtol": None}
            optimize.least_squares(
                residuals, first, jacobian, (1, 2), max_nfev=_MOST_EVALUATIONS, **limits
            )
    if (is_on_end := moved & best.at_end).any() and held is None:
        on_ends = at(point_of(np.where(is_on_end, best.point.round(), best.point)[moved] + 1))
        return on_ends if on_ends.value <= best.value + precision else best
    return best


def candidates(start: Array, starts: int, seed: int) -> Array:
    """Returns points from which to choose the further starts, as a Latin hypercube."""
    count, random = _CANDIDATES_PER_START * (starts - 1), np.random.default_rng(seed)
    strata = random.permuted(np.tile(np.arange(count), (start.size, 1)), axis=1).T
    return np.where(np.isnan(start), np.nan, (strata + random.random(strata.shape)) / max(count, 1))


def value_at(likelihood: Likelihood, point: Array) -> float:
    """Returns -log L at one point, as a task for a team."""
    return likelihood.value(point)[0]
