"""This module keeps the earlier states of the species that are read with a delay.

A state is kept after each step. Between those times, the past is the polynomial through the nearest
six states, within a stretch where the solution is smooth. Each jump or kink comes back a delay
later, one derivative smoother. These propagated discontinuities end stretches too, and steps land
on them.
"""

import bisect
import math
from typing import Any

from parsim.array_types import Array, Region
from parsim.fields.prehistory import Prehistory
from parsim.kernels import arrays
from parsim.kernels.cache import compiled
from parsim.model.case import Case
from parsim.parallel.block import Block
from parsim.parallel.needs import Fields, Needs
from parsim.schedule import SAME_TIME, reached

# A discontinuity's order is that of the derivative that jumps. No scheme or polynomial here notices
# one beyond _SMOOTH.
JUMP, KINK, _SMOOTH = 0, 1, 5
_POINTS = 6  # Interpolation of degree 5 is at least as accurate as any scheme's step.
_FEWEST_STEPS = 4  # A stretch takes at least this many steps, to give its polynomial five points.
_USUAL_STEPS = 40  # The estimate of memory assumes this many automatic steps in a delay.
# Of two states that are closer than this share of the next gap, one would only amplify errors.
_CROWDED_SHARE = 0.1
# States are kept for this multiple of the longest delay, so that rounding cannot reach past them.
_KEPT_DELAYS = 1.001
# A time that is moved by this share of itself is clearly to one side of a jump.
_NUDGE = 100 * SAME_TIME


@compiled
def _keep_sign(out: Array, before: Array, after: Array) -> None:
    """Sets `out` to 0 where it is negative although the states before and after it are not.

    A polynomial dips like that ahead of a front.
    """
    for k in range(out.size):
        out[k] = 0.0 if (out[k] < 0) & (before[k] >= 0) & (after[k] >= 0) else out[k]


class History:
    """Stores and interpolates the past of a rank's block.

    `_states[k]` holds the delayed species at `_times[k]`, in the stretch numbered `_stretches[k]`.
    Two stretches each have a state at the time where they meet. The caller sets `reference_time` to
    a time inside its step, which decides which side of a jump a reading takes.
    """

    @staticmethod
    def needs(case: Case) -> Needs:
        longest = max((each[-1] for each in case.delays.values()), default=0.0)
        steps = (
            math.ceil(min(longest, case.time.end) / case.time.dt) if case.time.dt else _USUAL_STEPS
        )
        return {"states": Fields(len(case.delays) * (steps + _POINTS))}

    def __init__(self, case: Case, block: Block, start: Array, prehistory: Prehistory) -> None:
        self._block, self._species, self._prehistory = block, list(case.delays), prehistory
        # A history that is a formula may end at another value than the start.
        self.order_at_start = JUMP if prehistory.species else KINK
        self._delays = sorted({delay for each in case.delays.values() for delay in each})
        self._times: list[float] = []
        self._stretches: list[int] = []
        self._states: list[Array] = []
        self._spare: list[Array] = []
        # These are the times of the discontinuities to come, with their orders.
        self._discontinuities: dict[float, int] = {}
        self.reference_time = 0.0
        self.begin(start)

    def begin(self, start: Array) -> None:
        """Starts again at t = 0. Stretch 0 is the time before, in which `start` held or a
        formula does.
        """
        while self._times:
            self._drop(0)
        self._append(0.0, start, 0)

    def _append(self, t: float, u: Array, stretch: int) -> None:
        state = self._new_state()
        for row, i in zip(state, self._species, strict=True):
            row[:] = u[i]
        self._times.append(t)
        self._stretches.append(stretch)
        self._states.append(state)

    def _new_state(self) -> Array:
        return (
            self._spare.pop() if self._spare else self._block.allocate(Fields(len(self._species)))
        )

    def _drop(self, k: int) -> None:
        del self._times[k], self._stretches[k]
        self._spare.append(self._states.pop(k))

    def record(self, t: float, u: Array) -> None:
        """Keeps the state after a step, and drops the states that no delay can reach any more."""
        times, stretches = self._times, self._stretches
        if len(times) > 1 and stretches[-2] == stretches[-1]:
            shorter, longer = sorted((times[-1] - times[-2], t - times[-1]))
            if shorter < _CROWDED_SHARE * longer:
                self._drop(-1)
        while len(times) > _POINTS and times[_POINTS // 2] < t - self._delays[-1] * _KEPT_DELAYS:
            self._drop(0)
        self._append(t, u, stretches[-1])

    def due_order(self, t: float) -> int | None:
        """Returns the order of the discontinuity that is due at t, if any, and then forgets it."""
        due = [time for time in self._discontinuities if reached(t, time)]
        return min(map(self._discontinuities.pop, due), default=None)

    def cut(self, t: float, u: Array, order: int) -> None:
        """Begins a stretch with u, at a time where a derivative of this order jumps."""
        self._append(t, u, self._stretches[-1] + 1)
        for delay in self._delays if order < _SMOOTH else ():
            self._discontinuities[t + delay] = min(
                order + 1, self._discontinuities.get(t + delay, _SMOOTH)
            )

    @property
    def next_discontinuity(self) -> float:
        return min(self._discontinuities, default=math.inf)

    @property
    def lookahead(self) -> float:
        """How far beyond the present time the end of a stretch can affect `longest_step`."""
        return _FEWEST_STEPS * self._delays[0]

    def longest_step(self, end: float) -> float:
        """Returns the longest step in the present stretch, if that lasts until `end`.

        A step may not exceed the shortest delay, or it would read a past that is not yet known.
        """
        began = self._times[bisect.bisect_left(self._stretches, self._stretches[-1])]
        return min(self._delays[0], (end - began) / _FEWEST_STEPS)

    def stand_at(self, t: float, after_events: bool) -> None:
        """Makes readings at time t take the side before or after any jump at t - delay."""
        self.reference_time = t * (1 + (_NUDGE if after_events else -_NUDGE))

    def read(self, i: int, t: float, delay: float, out: Array) -> None:
        """Writes species i at the time t - delay to `out`."""
        t, row = t - delay, self._species.index(i)
        stretch = self._stretches[
            max(bisect.bisect_right(self._times, self.reference_time - delay) - 1, 0)
        ]
        if stretch == 0 and i in self._prehistory.species:
            return self._prehistory.read(i, t, self._states[0][row], out)
        first, last = (
            f(self._stretches, stretch) for f in (bisect.bisect_left, bisect.bisect_right)
        )
        above = bisect.bisect_right(self._times, t, first, last)
        low = max(first, min(above - _POINTS // 2, last - _POINTS))
        times, fields = self._times[low:last][:_POINTS], self._states[low:last][:_POINTS]
        weights = [math.prod((t - b) / (a - b) for b in times if b != a) for a in times]
        before, after = (
            self._states[min(max(k, first), last - 1)][row] for k in (above - 1, above)
        )
        terms = [(weight, each[row]) for weight, each in zip(weights, fields, strict=True)]
        terms += [(0.0, before)] * (_POINTS - len(terms))  # The padding lets one kernel serve.
        arrays.combine_changes(out, before, 1.0, terms)
        if first < above < last:  # Beyond the stretch, the polynomial goes on as it is.
            _keep_sign(out, before, after)
        return None

    def controller(self) -> dict[str, Any]:
        echoes = [list(each) for each in self._discontinuities.items()]
        return {"times": self._times[:], "stretches": self._stretches[:], "echoes": echoes}

    def arrays(self, saved: dict[str, Any]) -> dict[str, tuple[Array, Region]]:
        """Returns as many states as a checkpoint with this controller holds, to write or to
        fill.
        """
        while len(self._states) < len(saved["times"]):
            self._states.append(self._new_state())
        return {
            f"past_{k}_{i}": (field, self._block.region)
            for k, state in enumerate(self._states[: len(saved["times"])])
            for i, field in zip(self._species, state, strict=True)
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self._times, self._stretches = saved["times"], saved["stretches"]
        self._discontinuities = dict(saved["echoes"])
        del self._states[len(self._times) :]
