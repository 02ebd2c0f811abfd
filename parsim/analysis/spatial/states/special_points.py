"""Locates the folds, branch points and Hopf points between two states of a branch.

Each changes the number of growing modes: a fold by one, where the branch also turns back; a branch
point by its multiplicity; and a Hopf point by two, with a frequency. The points that are returned
account for the whole change across the step. Since changes can cancel, the modes are also counted
on both sides of a fold, and halfway along wherever a mode could have crossed and come back.
"""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import brentq

from parsim.analysis.spatial.linear.krylov import FEWEST_MODES
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.states.branch import BranchPoint, correct, with_modes
from parsim.analysis.spatial.states.newton import SteadySystem

# Beyond so many growing modes, points are not located.
MOST_UNSTABLE = 12
# Modes are counted at this share of a step on each side of a fold.
_BESIDE_FOLD = 2e-3
# A step in which a mode may have crossed and come back is halved, at most so many times.
_MOST_HALVINGS = 4
# A mode may have crossed if it moves so many times as far as its two ends lie from the axis.
_DETOUR = 2.0
# Modes cross together if their real parts differ by this share of their change over the step.
_ALIKE = 1e-4
# Between two states this share of a step apart, their mean is as good as a solution.
_SHORT_ENOUGH_TO_GUESS = 0.1
# A double eigenvalue may split into a complex pair, by up to so many times the error of a real
# part.
_SPLIT_BY_ROUNDING = 100


class SpecialPoint(NamedTuple):
    """A point where the number of growing modes changes between the two `counts`.

    A "junction" is a pitchfork that is reached along its side branch, which turns back there with
    no such change. The mode that crosses is number `mode` from the right, and its real part changes
    at `slope` with the parameter.
    """

    kind: Literal["fold", "branch", "hopf", "junction"]
    point: BranchPoint
    counts: tuple[int, int]
    multiplicity: int = 1
    frequency: float = 0.0
    mode: int = 0
    slope: float = math.nan


def real_part(point: BranchPoint, index: int) -> float:
    """Returns how fast this mode, counted from the right, grows beyond what counts as 0.

    If fewer modes were found, the last stands in, since it decays too. So does -1 if there is none.
    """
    values = point.modes.values
    return (
        float(values[min(index, len(values) - 1)].real - point.modes.zero) if values.size else -1.0
    )


class _Stretch:
    """The states between two on a branch. Each is known by its share of the way along the chord."""

    def __init__(self, system: SteadySystem, first: BranchPoint, last: BranchPoint) -> None:
        self._system, self._points = system, {0.0: first, 1.0: last}
        self._unknowns = system.unknowns(first.state.u)
        self._chord = last.state.moved(first.state, -1)
        self._normal = system.unit(self._unknowns, self._chord)

    def remember(self, earlier: BranchPoint) -> float:
        """Adds the state before the first, and returns its share, which is negative."""
        system, away = self._system, earlier.state.moved(self._points[0.0].state, -1)
        squares = [system.dot(self._unknowns, each, each) for each in (away, self._chord)]
        self._points[share := -math.sqrt(squares[0] / squares[1])] = earlier
        return share

    def at(self, share: float, modes: int = 0) -> BranchPoint:
        """Returns the point there, with at least so many modes."""
        points = self._points
        if share not in points:
            below, above = max(s for s in points if s < share), min(s for s in points if s > share)
            low, high = points[below].state, points[above].state
            guess = low.moved(high.moved(low, -1), (share - below) / (above - below))
            try:
                points[share] = correct(self._system, guess, self._normal)
            except NoSolution:
                # Newton's method is singular on a branch point itself, where the guess is as good.
                if above - below > _SHORT_ENOUGH_TO_GUESS:
                    raise
                points[share] = points[below]._replace(state=guess, spectrum=None)
        point = points[share]
        if modes and (point.spectrum is None or len(point.spectrum.values) < modes):
            points[share] = with_modes(self._system, point, modes)
        return points[share]

    def count(self, share: float) -> int:
        return self.at(share, 1).modes.unstable

    def _real_part(self, share: float, index: int) -> float:
        return real_part(self.at(share, max(index + 2, FEWEST_MODES)), index)

    def _crossing(self, index: int, low: float, high: float) -> tuple[float, SpecialPoint]:
        """Locates where mode `index` crosses, and finds how many cross with it."""
        share = float(brentq(self._real_part, low, high, args=(index,), xtol=1e-6))
        point, counts = self.at(share, index + 2), (self.count(low), self.count(high))
        change = self._real_part(high, index) - self._real_part(low, index)
        slope = change / (self.at(high).state.value - self.at(low).state.value or math.nan)
        values = point.modes.values[index : max(counts)]
        alike = max(1, int((abs(values.real - values[0].real) < _ALIKE * abs(change)).sum()))
        sides = (index, index + alike) if counts[1] > counts[0] else (index + alike, index)
        frequency = float(abs(values[0].imag))
        if frequency > _SPLIT_BY_ROUNDING * point.modes.zero + _ALIKE * abs(change):
            return share, SpecialPoint(
                "hopf", point, sides, max(1, alike // 2), frequency, index, slope
            )
        return share, SpecialPoint("branch", point, sides, alike, 0.0, index, slope)

    def _was_heading_across(self, before: float, low: float, high: float) -> bool:
        """Whether a mode would have crossed by `high` at its earlier pace, and yet has not."""
        count = self.count(low)
        for index in range(max(count - 1, 0), count + 1):
            earlier, now, later = (self._real_part(share, index) for share in (before, low, high))
            expected = now + (now - earlier) * (high - low) / (low - before)
            # A mode that stays at 0 has the real part -zero here, and is heading nowhere.
            if now * later > 0 > now * expected and abs(now) > 2 * self.at(low).modes.zero:
                return True
        return False

    def _moves_along_axis(self, low: float, high: float) -> bool:
        """Whether a mode moves so far that it could have crossed the axis and come back."""
        spectra = self.at(low, 1).modes, self.at(high, 1).modes
        for own, other in (spectra, spectra[::-1]):
            for value in own.values[max(own.unstable - 1, 0) : own.unstable + 1]:
                match = other.values[abs(other.values - value).argmin()]
                margin = abs(value.real) + abs(match.real)
                if abs(match - value) > _DETOUR * margin and abs(value.real) > own.zero:
                    return True
        return False

    def points(
        self, low: float, high: float, before: float | None = None, halvings: int = 0
    ) -> Iterator[SpecialPoint]:
        """Yields the special points between two shares, in order. `before` is an earlier share."""
        if self.at(low).tangent.value * self.at(high).tangent.value < 0:
            yield from self._around_turn(low, high)
            return
        fewest, most = sorted((self.count(low), self.count(high)))
        if fewest >= MOST_UNSTABLE:
            return
        if halvings < _MOST_HALVINGS and (
            self._moves_along_axis(low, high)
            or (before is not None and self._was_heading_across(before, low, high))
        ):
            middle = (low + high) / 2
            yield from self.points(low, middle, before, halvings + 1)
            yield from self.points(middle, high, low, halvings + 1)
            return
        found, index = [], fewest
        while index < min(most, MOST_UNSTABLE):
            found.append(self._crossing(index, low, high))
            index = max(found[-1][1].counts)
        yield from (special for _, special in sorted(found, key=lambda each: each[0]))

    def _around_turn(self, low: float, high: float) -> Iterator[SpecialPoint]:
        """Yields the point where the parameter turns back, with those on each side of it."""
        share = float(brentq(lambda s: self.at(s).tangent.value, low, high, xtol=1e-4))
        point, ends = self.at(share, FEWEST_MODES), (self.count(low), self.count(high))
        # One mode is neutral at the turn. The others show whether anything else has crossed.
        others = np.delete(point.modes.values, abs(point.modes.values).argmin())
        growing = int((others.real > point.modes.zero).sum())
        # At a junction that mode touches 0 and returns to its side. So the counts at the ends are
        # equal, and are that of the others, plus 1 if it grows.
        if ends[0] == ends[1] and growing in (ends[0] - 1, ends[0]):
            yield SpecialPoint("junction", point, ends)
            return
        if min(ends) >= MOST_UNSTABLE:
            yield SpecialPoint("fold", point, ends)
            return
        left, right = max(share - _BESIDE_FOLD, low), min(share + _BESIDE_FOLD, high)
        counts = self.count(left), self.count(right)
        if abs(counts[0] - counts[1]) > 1:
            raise NoSolution("several modes cross at a fold")
        yield from self.points(low, left) if low < left else ()
        yield SpecialPoint("fold" if counts[0] != counts[1] else "junction", point, counts)
        yield from self.points(right, high) if right < high else ()


def special_points(
    system: SteadySystem, earlier: BranchPoint | None, first: BranchPoint, last: BranchPoint
) -> list[SpecialPoint]:
    """Returns the points between `first` and `last`, in order. `earlier` came before `first`."""
    stretch = _Stretch(system, first, last)
    try:
        return list(stretch.points(0.0, 1.0, stretch.remember(earlier) if earlier else None))
    except ValueError:  # The counts were not consistent, so Brent's method had no bracket.
        raise NoSolution("a special point could not be located") from None
