"""This module finds the times that steps must land on, so that no change in the forcing is missed.

They are the rows of time series, and the jumps of the step functions from `expressions/markers.py`.
Those jumps are found by bisection with interval bounds, which cannot miss a pulse however short it
is. Each is located to the last bit. So a stop does not depend on where the search began or on
time.end, and a run that is resumed or extended takes the same steps as an unbroken one.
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
from parsim.fields import prehistory, random
from parsim.fields.landscape import Landscape
from parsim.kernels.pointwise import Pointwise
from parsim.model.case import Case
from parsim.model.roles import Role
from parsim.regions import slabs
from parsim.schedule import SAME_TIME

# A jump before this time is taken to be at 0, as that of `t > 0` is.
_EARLIEST = 2.0**-80
# The search goes this far past the end of the run, since a stage may.
_OVERSHOOT = 1.1
# A window of the search is halved if a marker has more jumps in it than this, plus
# _JUMPS_PER_PLACE for each of its places. That bounds the memory of the search.
_MOST_JUMPS, _JUMPS_PER_PLACE = 2048, 4
# Bounds count as loose once this many intervals are left for each jump that a window may hold.
_LOOSE_INTERVALS = 4
# While there are few intervals, NumPy's overhead dominates, so each is cut into many pieces.
_MANY_PIECES, _FEW_PIECES = 64, 4
# A marker that differs by place is followed in every distinct place up to the first number, and
# otherwise in a sample. For the crests of a travelling wave, a few places give enough stops.
_MOST_PLACES, _SAMPLED_PLACES, _PLACES_OF_A_WAVE = 2048, 32, 4
# `narrow_forcing` looks at this many stops. A bump is narrower than the step if the second
# difference across it exceeds this many times the range of the forcing; a lone spike gives 2.
_STOPS_CHECKED, _SHARP_BUMP = 200, 1.5
# Tracked numbers and what events assign are read at instants, so their changes need no stop.
_EQUATIONS = Role.STEPPED | Role.BALANCE
_CONTINUOUSLY_READ = Role.RUN & ~(Role.TRACKED | Role.OBSERVED | Role.EVENT_CHANGE)


class _Followed(NamedTuple):
    """A marker, with the values in each place of those of its parts that depend on the place."""

    steps: Expr
    places: dict[Expr, Array]

    @property
    def size(self) -> int:
        return len(next(iter(self.places.values()), [0]))


def _distinct_places(landscape: Landscape, parts: list[Expr]) -> Array:
    """Returns the distinct combinations of the parts' values in the habitat, as [place, part].

    If there are too many, those with the least hashes are kept, so the choice does not depend on
    the number of ranks.
    """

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


def _last_valid_time(case: Case, terms: tuple[Expr, ...]) -> float:
    """Returns the end of the run if a root or logarithm of the time may have no value after it.

    Otherwise it returns infinity.
    """
    end = case.time.end
    known = {key: (value, value) for key, value in case.parameter_values.items()}
    known[sym.TIME] = end, _OVERSHOOT * end
    for node in (node for term in terms for node in sym.parts_of(term, Pow, log)):
        base = node.args[0]
        is_partial = base.has(sym.TIME) and not node.args[-1].is_Integer
        if is_partial and not (sym.is_uniform(base) and np.all(enclose(base, known)[0] > 0)):
            return end
    return math.inf


class Timeline:
    """Finds the stops, which are the times that steps must land on, as a run comes to them.

    With `switches_only`, smooth bumps are left out, as they must be for fixed steps.

    Attributes:
        has_switches: Whether some stops are jumps or kinks in the forcing.
        has_moving_switches: Whether some cells switch at times that are not stops.
    """

    def __init__(self, landscape: Landscape, switches_only: bool) -> None:
        self._case = case = landscape.case
        terms = (*case.expressions_of(_CONTINUOUSLY_READ), *prehistory.delayed_formulas(case))
        # A multistep scheme with a fixed step needs its steps whole.
        uncut = switches_only and case.scheme.multistep
        self._series = [] if uncut else list(piecewise.used_in(terms).values())
        self.has_switches = bool(self._series)
        equations = case.expressions_of(_EQUATIONS)
        switches = (switch for term in equations for switch in sym.parts_of(term, sym.Stepwise))
        self.has_moving_switches = any(switch.has(sym.Changing) for switch in switches)
        # A rate that tests t == 5 needs the time of the fixed step itself, without a margin.
        instants = any(isinstance(m.steps, sym.Equal) for m in markers.markers(equations))
        self._followed: list[_Followed] = []
        if not (uncut or (switches_only and instants)):
            for marker in markers.markers(terms):
                if marker.is_switch or not switches_only:
                    self._follow(marker, landscape)
        self._horizon = _last_valid_time(case, terms)
        lookahead = landscape.history.lookahead if landscape.history else 0.0
        self._span = 2.0 ** math.ceil(math.log2(_OVERSHOOT * case.time.end + lookahead or 1.0))
        self._next_knot = (math.inf, math.inf)  # From the first time on, the second is next.
        self._crowded: set[tuple[float, float]] = set()
        self._window = (0.0, 0.0)
        self._stops: list[float] = []

    def _follow(self, marker: markers.Marker, landscape: Landscape) -> None:
        places = {}
        if parts := markers.place_parts(marker.steps):
            rows = _distinct_places(landscape, parts)
            if not marker.is_switch and isinstance(marker.steps, sym.Floor):
                rows = rows[:_PLACES_OF_A_WAVE]
            elif len(rows) > _MOST_PLACES:
                rows = rows[:_SAMPLED_PLACES]
                self.has_moving_switches |= marker.is_switch
            places = dict(zip(parts, rows.T, strict=True))
        self.has_switches |= marker.is_switch
        self._followed.append(_Followed(marker.steps, places))

    def margin(self, t: float) -> float:
        """Returns how far a switch near t can be from the stop that stands for it."""
        return 2 * (SAME_TIME * t + _EARLIEST)

    def window(self, t: float, h: float) -> tuple[float, float]:
        """Returns the earliest and the latest time that the stages of a step may take.

        They stay before the next stop, and a margin away from any switch.
        """
        if not self._followed and self._horizon == math.inf:
            return -math.inf, math.inf  # A step keeps each series' piece, which goes on smoothly.
        latest = max(min(self.after(t), self._horizon), t + h)
        if not self.has_switches:
            return -math.inf, latest
        margin = min(self.margin(t + h), h / 2)
        return t + margin, latest - margin

    def after(self, t: float) -> float:
        """Returns the first stop that is clearly later than t, or infinity if there is none."""
        if self._series and not self._next_knot[0] <= t * (1 + SAME_TIME) < self._next_knot[1]:
            self._next_knot = t, min(table.piece(t)[-1] for table in self._series)
        return min(self._next_knot[1], self._next_marker(t))

    def _next_marker(self, t: float) -> float:
        if not self._followed:
            return math.inf
        position = later = t * (1 + SAME_TIME) + _EARLIEST
        while position < self._span:
            if not self._window[0] <= position < self._window[1]:
                self._search_around(position)
            if (index := bisect.bisect_right(self._stops, later)) < len(self._stops):
                return self._stops[index]
            position = self._window[1]
        return math.inf

    def _search_around(self, position: float) -> None:
        """Fills `_stops` for the widest window around a time that has few enough of them."""
        width = self._span
        while True:
            window = (start := position - position % width, start + width)
            if window not in self._crowded:
                found = []
                for each in self._followed:
                    if (jumps := self._jumps(each, start, width)) is None:
                        break
                    found.append(jumps)
                else:
                    self._window, self._stops = window, np.unique(np.concatenate(found)).tolist()
                    return
                self._crowded.add(window)
            width /= 2

    def _jumps(self, marker: _Followed, start: float, width: float) -> Array | None:
        """Returns the first times after the marker's jumps in a window, or None if too many.

        The window is cut into ever smaller intervals, and those on which the marker is constant are
        dropped. An interval is finished when its ends are adjacent floating-point numbers. Widths
        are powers of 2, so no end is ever rounded.
        """
        most = _MOST_JUMPS + _JUMPS_PER_PLACE * marker.size
        place, starts = np.arange(marker.size), np.full(marker.size, start)
        constants = {key: (value, value) for key, value in self._case.parameter_values.items()}
        found = np.empty(0)

        def bounds(first: Array, last: Array) -> tuple[Array, Array]:
            known = {part: (values[place],) * 2 for part, values in marker.places.items()}
            return enclose(marker.steps, {**constants, **known, sym.TIME: (first, last)})

        def differ_at_ends() -> np.ndarray:
            first, last = (bounds(ends, ends)[0] for ends in (starts, starts + width))
            return (first < last) | (first > last)

        while starts.size:
            finest = max(math.ulp(starts.max()), _EARLIEST)
            if width <= finest:
                finished = width <= np.maximum(np.spacing(starts), _EARLIEST)
                found = np.append(found, starts[finished & differ_at_ends()] + width)
                kept = ~finished
            else:
                pieces = _MANY_PIECES if starts.size < _MANY_PIECES else _FEW_PIECES
                pieces = int(min(pieces, width / finest))
                width /= pieces
                starts = np.add.outer(starts, width * np.arange(pieces)).ravel()
                place = np.repeat(place, pieces)
                kept = np.less(*bounds(starts, starts + width))
            starts, place = starts[kept], place[kept]
            if starts.size > _LOOSE_INTERVALS * most:
                # Loose bounds would keep ever more intervals, so trust the values at their ends.
                kept = differ_at_ends()
                starts, place = starts[kept], place[kept]
                if starts.size > most:
                    return None
        return found if found.size <= most else None


def narrow_forcing(landscape: Landscape) -> list[str]:
    """Returns a warning if a fixed step is longer than one of the first smooth bumps in time."""
    case = landscape.case
    dt, terms = case.time.dt, tuple(term for _, term in case.terms())
    if not dt or all(marker.is_switch for marker in markers.markers(terms)):
        return []
    timeline, stops = Timeline(landscape, switches_only=False), [0.0]
    while len(stops) < _STOPS_CHECKED and (stop := timeline.after(stops[-1])) < case.time.end:
        stops.append(stop)
    times = np.add.outer([-dt, 0, dt], stops[1:])
    for key, term in case.terms():
        for part in markers.forcing_parts(sym.without_old(term)):
            values, whole = (
                evaluate(part, {**case.parameter_values, sym.TIME: each})
                for each in (times, np.append(times, np.linspace(0, case.time.end, _STOPS_CHECKED)))
            )
            switched = part.has(sym.Series) or any(
                isinstance(each, sym.Less | sym.LessEqual) for each in part.atoms(sym.Stepwise)
            )
            if switched or not np.size(values) or not np.isfinite(values).all():
                continue
            if (sharp := abs(np.diff(values, 2, axis=0)[0]) > _SHARP_BUMP * np.ptp(whole)).any():
                return [
                    f"{'.'.join(key)} has a bump near t = {stops[1 + sharp.argmax()]:.6g} that is "
                    f'narrower than time.dt = {dt:g}. Use a smaller step, or dt = "auto".'
                ]
    return []
