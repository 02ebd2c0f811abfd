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
from parsim.fitting.parameters import FittedParameter

# A search ends when a Newton step would gain less log-likelihood than this. The estimates are then
# within a thousandth of their standard errors.
_PRECISE = 5e-7
_MOST_EVALUATIONS = 200
# A search also ends after so many evaluations in a row that gain nothing, as it does at a jump.
_MOST_IDLE = 12
# It measures a parameter in units of this many times its value, or of its standard error if that is
# more, but at most in its whole range.
_SIZES_PER_UNIT = 100.0
_INSIDE = 1e-9  # It starts at least this many units from a bound.
_SHRUNK = 0.1  # It starts again if a unit has fallen by this factor.
# Adding this much for each row makes -log L positive, so that it can be written as ½r².
_MOST_PER_ROW = 100.0
# `least_squares` never quite gets to an end of a range. A position counts as held by one if it is
# this near, and if the rest of the way would gain no more log-likelihood than this either.
_NEAR_END = 1e-3
# With the information scaled to a unit diagonal, a direction below the first of these is only the
# error of the differences, and a search ignores it. One below the second is not identifiable.
_NOISE, UNIDENTIFIABLE = 1e-9, 1e-5
# Each further start is the best of so many points.
_CANDIDATES_PER_START = 10


def inverse(information: Array, among: np.ndarray, cutoff: float = UNIDENTIFIABLE) -> Array:
    """Inverts the part of the information that a mask picks, and has 0 elsewhere.

    Directions that are not identifiable are left out, as by a pseudo-inverse.
    """
    sizes = np.sqrt(np.diag(information).clip(0))
    scales = np.divide(1.0, sizes, out=np.zeros(sizes.size), where=among & (sizes > 0))
    values, vectors = np.linalg.eigh(scales[:, None] * information * scales)
    kept = scales[:, None] * vectors[:, values > cutoff]
    return (kept / values[values > cutoff]) @ kept.T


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

    def newton_step(self, cutoff: float = UNIDENTIFIABLE) -> Array:
        return -inverse(self.slopes.information, self.is_free, cutoff) @ self.slopes.gradient

    def gain(self, cutoff: float = UNIDENTIFIABLE) -> float:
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


class _Search:
    """One call of `least_squares`, in the variables x = 1 + (position - start)/unit.

    SciPy's first trust radius is the length of x, and its tolerances are shares of x.
    """

    def __init__(
        self, likelihood: Likelihood, start: Array, is_varied: np.ndarray, precision: float
    ) -> None:
        parameters = likelihood.problem.parameters
        self._likelihood, self._is_varied, self._precision = likelihood, is_varied, precision
        is_sd = np.array([bool(each.sd_of) for each in parameters])
        self.moved, self._start = is_varied & ~is_sd, np.where(is_varied & is_sd, np.nan, start)
        sizes = np.array(list(map(FittedParameter.size, parameters, np.nan_to_num(start))))
        with np.errstate(divide="ignore"):
            errors = np.diag(self.at(start).slopes.information) ** -0.5
        self.units = np.maximum(_SIZES_PER_UNIT * sizes, errors).clip(max=1.0)[self.moved]
        self._offset = _MOST_PER_ROW * (likelihood.rows + 10)
        self._bounds = [1 + (end - start[self.moved]) / self.units for end in (0, 1)]
        # `least_squares` would move a start off the ends by itself, and then fail if that run did.
        self._first = np.clip(1.0, self._bounds[0] + _INSIDE, self._bounds[1] - _INSIDE)
        self.best, self._idle = self.at(self._point(self._first)), 0

    def _point(self, x: Array) -> Array:
        point = self._start.copy()
        point[self.moved] = (point[self.moved] + (x - 1) * self.units).clip(0, 1)
        return point

    def at(self, point: Array) -> Optimum:
        value, filled = self._likelihood.value(np.where(np.isnan(self._start), np.nan, point))
        flat = Slopes(np.zeros(point.size), np.zeros((point.size, point.size)))
        slopes = self._likelihood.slopes(filled) if value < math.inf else flat
        return Optimum(filled, value, slopes, self._is_varied)

    def _root(self, value: float) -> float:
        return math.sqrt(2 * max(value + self._offset, 1.0))

    def _residuals(self, x: Array) -> Array:
        value = self._likelihood.value(self._point(x))[0]
        self._idle = 0 if value < self.best.value - self._precision else self._idle + 1
        if self._idle > _MOST_IDLE:
            raise _Converged
        return np.append(self._root(value), np.zeros(x.size))

    def _jacobian(self, x: Array) -> Array:
        self.best = self.at(self._point(x))
        if self.best.gain(_NOISE) < self._precision:
            raise _Converged
        return _as_least_squares(self.best, self._root(self.best.value), self.moved) * self.units

    def run(self) -> Optimum:
        if self.best.value < math.inf and self.moved.any():
            ftol = max(0.1 * self._precision / self._offset, 1e-15)
            with suppress(_Converged), np.errstate(all="ignore"):
                optimize.least_squares(
                    *(self._residuals, self._first, self._jacobian, self._bounds),
                    ftol=ftol,
                    xtol=1e-9,
                    gtol=None,
                    max_nfev=_MOST_EVALUATIONS,
                )
        return self.best


def maximise(
    likelihood: Likelihood, start: Array, held: int | None = None, precision: float = _PRECISE
) -> Optimum:
    """Searches from `start`. The parameter with the index `held` stays where it is."""
    is_varied = np.arange(start.size) != held
    best = (search := _Search(likelihood, start.clip(0, 1), is_varied, precision)).run()
    # A value that has shrunk by decades needs a unit of its new size.
    while best.gain(_NOISE) >= precision:
        again = _Search(likelihood, best.point, is_varied, precision)
        if not (again.units < _SHRUNK * search.units).any():
            break
        if not again.run().value < best.value - precision:
            break
        search, best = again, again.best
    if (is_on_end := search.moved & best.at_end).any() and held is None:
        on_ends = search.at(np.where(is_on_end, best.point.round(), best.point))
        return on_ends if on_ends.value <= best.value + precision else best
    return best


def candidates(start: Array, number: int, seed: int) -> Array:
    """Returns the points from which one further start is chosen, as a Latin hypercube.

    They depend on that start's `number` alone, so asking for more starts keeps the earlier ones.
    """
    count, random = _CANDIDATES_PER_START, np.random.default_rng([seed, number])
    strata = random.permuted(np.tile(np.arange(count), (start.size, 1)), axis=1).T
    return np.where(np.isnan(start), np.nan, (strata + random.random(strata.shape)) / count)


def value_at(likelihood: Likelihood, point: Array) -> float:
    """Returns -log L at one point, as a task for a team."""
    return likelihood.value(point)[0]
