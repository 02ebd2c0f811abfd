"""The times that steps must land on: the rows of series, and the jumps of `case/markers.py`.

Those jumps are found by bisection with interval bounds, which cannot miss a pulse however short.
Times are whole numbers of ticks, so a stop is the same wherever the search began.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np
from sympy import Expr, Pow, log

from parsim.array_types import Array
from parsim.expressions import markers, piecewise
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import evaluate
from parsim.expressions.intervals import enclose
from parsim.fields import random
from parsim.fields.landscape import Landscape
from parsim.kernels.pointwise import Indices, Pointwise
from parsim.regions import slabs
from parsim.schedule import SAME_TIME

_TICKS = 1 << 60
_MOST_JUMPS = 2048  # of a marker in one window of the search, beside those of further places
# A marker that differs by place is followed in every distinct place up to this many, else in a few.
_MOST_PLACES, _SAMPLED_PLACES, _PLACES_OF_A_WAVE = 2048, 32, 4


class _Followed(NamedTuple):
    steps: Expr
    places: dict[Expr, Array]  # the values of its parts that depend on the place, by [place]

    @property
    def size(self) -> int:
        return len(next(iter(self.places.values()), [0]))


def _distinct_places(landscape: Landscape, parts: list[Expr]) -> Array:
    """Rows of the parts' values. Those with the least hashes are kept, whatever the ranks."""

    def least(rows: Array) -> Array:
        keys = random.key_words([0], list(np.ascontiguousarray(rows.T + 0.0).view(np.int64)))
        return rows[np.unique(keys, return_index=True)[1][: _MOST_PLACES + 1]]

    block, kept = landscape.block, np.empty((0, len(parts)))
    values = np.empty((len(parts), block.size))
    Pointwise(parts, landscape.inputs)(np.empty((0, 0)), 0.0, values)
    for cells, _ in slabs((slice(0, block.size),)):
        inside = slice(None) if landscape.inside is None else landscape.inside[cells] > 0
        kept = least(np.vstack([kept, values[:, cells].T[inside]]))
    return least(np.vstack(block.comm.allgather(kept)))


class Timeline:
    """With `switches_only`, smooth bumps are left out, as fixed steps must."""

    def __init__(self, landscape: Landscape, switches_only: bool) -> None:
        self._case = case = landscape.case
        # The search goes past the end, since a stage may.
        self._tick = 2.0 ** math.ceil(math.log2(1.1 * case.time.end or 1.0)) / _TICKS
        self._followed = []
        conditions = [event.when for event in case.events if event.when is not None]
        terms = (*case.with_balances_as_rates.expressions, *conditions)
        found = markers.markers(terms)
        uncut = switches_only and case.scheme.multistep
        self._series = [] if uncut else list(piecewise.used_in(terms).values())
        self.has_switches = bool(self._series)
        switches = (switch for term in terms for switch in term.atoms(sym.Stepwise))
        self.has_moving_switches = any(switch.has(sym.Changing) for switch in switches)
        self._next_knot = (math.inf, math.inf)  # from which time on, and the knot
        # A history needs whole steps, and a test of t == 5 needs the time of the step itself.
        instants = any(isinstance(marker.steps, sym.Equal) for marker in found)
        if switches_only and (case.scheme.multistep or instants):
            found = []
        for steps, is_switch in found:
            if switches_only and not is_switch:
                continue
            places = {}
            if parts := markers.place_parts(steps):
                rows = _distinct_places(landscape, parts)
                if not is_switch and isinstance(steps, sym.Floor):
                    rows = rows[:_PLACES_OF_A_WAVE]
                elif len(rows) > _MOST_PLACES:
                    rows = rows[:_SAMPLED_PLACES]
                    self.has_moving_switches |= is_switch
                places = dict(zip(parts, rows.T, strict=True))
            self.has_switches |= is_switch
            self._followed.append(_Followed(steps, places))
        # A root or a logarithm of the time may have no value after the end.
        partial = (node for term in terms for node in term.atoms(Pow, log))
        ends = any(n.args[0].has(sym.TIME) and not n.args[-1].is_Integer for n in partial)
        self._horizon = case.time.end if ends else math.inf
        self._crowded: set[tuple[int, int]] = set()
        self._window = (0, 0)
        self._stops: list[float] = []

    def margin(self, t: float) -> float:
        """A switch near t is within this of the stop that stands for it."""
        return 2 * SAME_TIME * t + 4 * self._tick

    def window(self, t: float, h: float) -> tuple[float, float]:
        """The times that a step's stages may take: up to the next stop, and a hair off a switch."""
        if not self._followed and self._horizon == math.inf:
            return -math.inf, math.inf  # a step keeps each series' piece, which goes on smoothly
        latest = max(min(self.after(t), self._horizon), t + h)
        if not self.has_switches:
            return -math.inf, latest
        margin = min(self.margin(t + h), h / 2)
        return t + margin, latest - margin

    def after(self, t: float) -> float:
        """The first stop that is clearly later than t; infinity if there is none."""
        if self._series and not self._next_knot[0] <= t * (1 + SAME_TIME) < self._next_knot[1]:
            self._next_knot = t, min(table.piece(t)[-1] for table in self._series)
        return min(self._next_knot[1], self._next_marker(t))

    def _next_marker(self, t: float) -> float:
        if not self._followed:
            return math.inf
        later = t * (1 + SAME_TIME) + 2 * self._tick
        position = int(later / self._tick)
        while position < _TICKS:
            if not self._window[0] <= position < self._window[1]:
                self._search_around(position)
            if (index := bisect.bisect_right(self._stops, later)) < len(self._stops):
                return self._stops[index]
            position = self._window[1]
        return math.inf

    def _search_around(self, position: int) -> None:
        """Fills `_stops` for the largest window, by halving, that has few enough of them."""
        width = _TICKS
        while True:
            window = (start := position - position % width, start + width)
            if window not in self._crowded:
                found = []
                for each in self._followed:
                    if (jumps := self._jumps(each, start, width)) is None:
                        break
                    found.append(jumps)
                else:
                    self._window = window
                    self._stops = (np.unique(np.concatenate(found)) * self._tick).tolist()
                    return
                self._crowded.add(window)
            width //= 2

    def _jumps(self, marker: _Followed, start: int, width: int) -> Indices | None:
        """The ticks just after the marker's jumps in a window; None if there are too many."""
        most = _MOST_JUMPS + 4 * marker.size
        place, starts = np.arange(marker.size), np.full(marker.size, start)
        constants = {key: (value, value) for key, value in self._case.parameter_values.items()}

        def bounds(first: Indices, last: Indices) -> tuple[Array, Array]:
            known = {part: (values[place],) * 2 for part, values in marker.places.items()}
            time = {sym.TIME: (first * self._tick, last * self._tick)}
            return enclose(marker.steps, {**constants, **known, **time})

        while width > 1 and starts.size:
            pieces = min(width, 64 if starts.size < 64 else 4)
            width //= pieces
            starts = np.add.outer(starts, width * np.arange(pieces)).ravel()
            place = np.repeat(place, pieces)
            low, high = bounds(starts, starts + width)
            starts, place = starts[low < high], place[low < high]
            if starts.size > 4 * most or width == 1:
                # Bounds that stay loose keep ever more intervals: trust the values at their ends.
                first, last = (bounds(ends, ends)[0] for ends in (starts, starts + width))
                jumps = (first < last) | (first > last)
                starts, place = starts[jumps], place[jumps]
                if starts.size > most:
                    return None
        return starts + 1


def narrow_forcing(landscape: Landscape) -> list[str]:
    """A warning if a fixed step is longer than a smooth bump in time, among the first bumps."""
    case = landscape.case
    dt, terms = case.time.dt, tuple(term for _, term in case.terms())
    if not dt or all(marker.is_switch for marker in markers.markers(terms)):
        return []
    timeline, stops = Timeline(landscape, switches_only=False), [0.0]
    while len(stops) < 200 and (stop := timeline.after(stops[-1])) < case.time.end:
        stops.append(stop)
    times = np.add.outer([-dt, 0, dt], stops[1:])
    for key, term in case.terms():
        for part in markers.forcing_parts(sym.without_old(term)):
            values, whole = (
                evaluate(part, {**case.parameter_values, sym.TIME: each})
                for each in (times, np.append(times, np.linspace(0, case.time.end, 200)))
            )
            switched = part.has(sym.Series) or any(
                isinstance(each, sym.Less | sym.LessEqual) for each in part.atoms(sym.Stepwise)
            )
            if switched or not np.size(values) or not np.isfinite(values).all():
                continue
            if (sharp := abs(np.diff(values, 2, axis=0)[0]) > 1.5 * np.ptp(whole)).any():
                return [
                    f"{'.'.join(key)} has a bump near t = {stops[1 + sharp.argmax()]:.6g} that is "
                    f'narrower than time.dt = {dt:g}. Use a smaller step, or dt = "auto".'
                ]
    return []
