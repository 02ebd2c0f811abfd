"""Finds one end of a parameter's 95% interval, by its profile likelihood.

The profile is the best -log L with that parameter held. The interval ends where the profile has
risen by χ²₁(0.95)/2. The "root" z = √(2·rise) is nearly linear in the parameter, so Newton's
method solves z = 1.96 in few points. It is kept within a bracket once one is known.
"""

import math
from typing import NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.fitting.likelihood import Likelihood
from parsim.fitting.search import Optimum, inverse, maximise

Z95 = 1.959963984540054  # A normal variable is within this many sd of its mean 95% of the time.
# A profile has found a better optimum if it gains this much log-likelihood.
_BETTER = 0.01
# Where the root falls this steeply away from the estimate, another optimum lies ahead.
_FALLING = 0.1
# The log-likelihood that a search at one point of the profile may leave ungained.
_PRECISION = 1e-4
# Within this distance of Z95, and this share of the way, one linear step finishes the end.
_NEAR_ROOT, _SHORT_STEP = 0.03, 0.05
# A point beyond the end is a safe start for the next if its root is within this distance of Z95.
_SAFE_ROOT = 0.5
# The first step is at most this share of the range, and a later one goes at most so many times as
# far. Longer steps could lose the ridge of the likelihood.
_FIRST_STEP, _GROWTH = 0.2, 2.5
# A bracket is closed when it is this share of the distance from the estimate.
_CLOSED = 1e-3
_MOST_POINTS = 40


class ProfileSide(NamedTuple):
    """The profile on one side of the estimate.

    Attributes:
        end: The position at which the interval ends, or None if it is open.
        points: Each position that was tried, with the profile's rise there.
        better: A point that fits better than the estimate, if one was met. The rest is then void.
        is_cut_short: Whether it is open because the profile was lost, as when runs fail.
        leans_on_range: Whether another parameter has come to an end of its range by `end`.
    """

    end: float | None
    points: list[tuple[float, float]]
    better: Optimum | None = None
    is_cut_short: bool = False
    leans_on_range: bool = False


class _Tried(NamedTuple):
    """A point of the profile: its distance from the estimate, its root, and the root's slope."""

    distance: float
    root: float
    slope: float
    optimum: Optimum

    @property
    def newton(self) -> float:
        """The distance at which the root is expected to reach Z95."""
        is_usable = self.slope > 0 and math.isfinite(self.root)
        return self.distance + (Z95 - self.root) / self.slope if is_usable else math.inf


def _ridge(optimum: Optimum, index: int) -> Array:
    """Returns how the best point moves as the parameter with this index does."""
    is_own, information = np.arange(optimum.point.size) == index, optimum.slopes.information
    return is_own - inverse(information, optimum.is_free & ~is_own) @ information[index]


def profile_side(likelihood: Likelihood, best: Optimum, index: int, side: int) -> ProfileSide:
    """Follows the profile from the estimate, downward for `side` -1 and upward for +1."""
    origin, points = float(best.point[index]), list[tuple[float, float]]()
    room = origin if side < 0 else 1 - origin

    def attempt(distance: float, near: _Tried) -> _Tried:
        position = min(max(origin + side * distance, 0.0), 1.0)
        step = position - near.optimum.point[index]
        for direction in (_ridge(near.optimum, index), np.zeros(best.point.size)):
            guess = near.optimum.point + step * direction
            guess[index] = position
            if (found := maximise(likelihood, guess, index, _PRECISION)).value < math.inf:
                break
        rise = found.value - min(found.gain(), _PRECISION) - best.value
        if rise < math.inf:
            points.append((position, rise))
        root = math.sqrt(2 * max(rise, 0.0))
        slope = side * float(found.slopes.gradient @ _ridge(found, index)) / root if root else 0.0
        return _Tried(distance, root, slope, found)

    def ending(distance: float, last: _Tried) -> ProfileSide:
        is_held = last.optimum.at_end & last.optimum.is_varied & ~best.at_end
        return ProfileSide(origin + side * distance, points, leans_on_range=bool(is_held.any()))

    ridge = _ridge(best, index)
    curvature = max(float(ridge @ best.slopes.information @ ridge), 0.0)
    near = inside = _Tried(0.0, 0.0, math.sqrt(curvature), best)
    outside, distance = None, min(inside.newton, _FIRST_STEP)
    least_gap = _CLOSED**2 * distance
    while inside.distance < room and len(points) < _MOST_POINTS:
        tried = attempt(min(distance, room), near)
        is_falling = tried.slope * tried.distance < -_FALLING
        lowest = maximise(likelihood, tried.optimum.point) if is_falling else tried.optimum
        if lowest.value < best.value - _BETTER:
            return ProfileSide(None, points, lowest)
        is_short = abs(tried.newton - tried.distance) < _SHORT_STEP * tried.distance
        if abs(tried.root - Z95) < _NEAR_ROOT and is_short and tried.newton <= room:
            return ending(tried.newton, tried)
        inside, outside = (tried, outside) if tried.root < Z95 else (inside, tried)
        if outside and outside.distance - inside.distance < max(
            _CLOSED * outside.distance, least_gap
        ):
            # The profile jumps here, unless the search beyond it had only lost the ridge.
            if (outside := attempt(outside.distance, inside)).root == math.inf:
                break
            if outside.root >= Z95:
                return ending((inside.distance + outside.distance) / 2, inside)
            inside, outside = outside, None
            tried = inside
        near = tried if tried.root < Z95 + _SAFE_ROOT else inside
        if not outside:
            distance = min(tried.newton, _GROWTH * inside.distance)
        elif not inside.distance < (distance := tried.newton) < outside.distance:
            distance = (inside.distance + outside.distance) / 2
    return ProfileSide(None, points, is_cut_short=inside.distance < room)
