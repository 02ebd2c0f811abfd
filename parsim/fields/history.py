"""The earlier states of the species that are read with a delay.

A state is kept after each step. Between them it is the polynomial through the nearest six, within a
stretch where the solution is smooth. Each jump or kink comes back a delay later, one derivative
smoother, so those times end stretches too, and steps land on them.
"""

import bisect
import math
from typing import Any

from parsim.array_types import Array, Region
from parsim.kernels import arrays
from parsim.kernels.cache import compiled
from parsim.model.case import Case
from parsim.parallel.block import Block
from parsim.parallel.needs import Fields, Needs
from parsim.schedule import SAME_TIME, reached

# The order of the derivative that jumps. Past the last, no scheme or polynomial here notices.
JUMP, KINK, _SMOOTH = 0, 1, 5
_POINTS = 6
_FEWEST_STEPS, _USUAL_STEPS = 4, 40  # in a stretch; and in a delay, for the estimate of memory


@compiled
def _keep_sign(out: Array, before: Array, after: Array) -> None:
    """Ahead of a front, a polynomial dips below zero between states that do not."""
    for k in range(out.size):
        out[k] = 0.0 if (out[k] < 0) & (before[k] >= 0) & (after[k] >= 0) else out[k]


class History:
    """`_states[k]` holds the delayed species at `_times[k]`, in the stretch `_stretches[k]`.

    Two stretches each have a state at the time where they meet. `near` is a time within the smooth
    stretch that the caller works in, and settles which side of a jump a reading takes.
    """

    @staticmethod
    def needs(case: Case) -> Needs:
        longest = max((each[-1] for each in case.delays.values()), default=0.0)
        steps = (
            math.ceil(min(longest, case.time.end) / case.time.dt) if case.time.dt else _USUAL_STEPS
        )
        return {"states": Fields(len(case.delays) * (steps + _POINTS))}

    def __init__(self, case: Case, block: Block, start: Array) -> None:
        self._block, self._species = block, list(case.delays)
        self._delays = sorted({delay for each in case.delays.values() for delay in each})
        self._times: list[float] = []
        self._stretches: list[int] = []
        self._states: list[Array] = []
        self._spare: list[Array] = []
        self._echoes: dict[
            float, int
        ] = {}  # the coming times that end stretches, with their orders
        self.near = 0.0
        self.begin(start)

    def begin(self, start: Array) -> None:
        """Before 0, all was as it is in `start`."""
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
        """After a step."""
        times, stretches = self._times, self._stretches
        # Of two states much closer than their neighbours, one would only amplify errors.
        if len(times) > 1 and stretches[-2] == stretches[-1]:
            shorter, longer = sorted((times[-1] - times[-2], t - times[-1]))
            if shorter < 0.1 * longer:
                self._drop(-1)
        while len(times) > _POINTS and times[_POINTS // 2] < t - self._delays[-1] * 1.001:
            self._drop(0)
        self._append(t, u, stretches[-1])

    def due_order(self, t: float) -> int | None:
        """The order of the echo at t, if there is one. It is then forgotten."""
        due = [time for time in self._echoes if reached(t, time)]
        return min(map(self._echoes.pop, due), default=None)

    def cut(self, t: float, u: Array, order: int) -> None:
        """Begins a stretch with u, at a time where a derivative of this order jumps."""
        self._append(t, u, self._stretches[-1] + 1)
        for delay in self._delays if order < _SMOOTH else ():
            self._echoes[t + delay] = min(order + 1, self._echoes.get(t + delay, _SMOOTH))

    @property
    def next_echo(self) -> float:
        return min(self._echoes, default=math.inf)

    def longest_step(self, end: float) -> float:
        """In the present stretch, if that lasts until `end`."""
        began = self._times[bisect.bisect_left(self._stretches, self._stretches[-1])]
        return min(self._delays[0], (end - began) / _FEWEST_STEPS)

    def stand_at(self, t: float, after_events: bool) -> None:
        self.near = t * (1 + (100 if after_events else -100) * SAME_TIME)

    def read(self, i: int, t: float, delay: float, out: Array) -> None:
        """Species i at t - delay."""
        t, row = t - delay, self._species.index(i)
        stretch = self._stretches[max(bisect.bisect_right(self._times, self.near - delay) - 1, 0)]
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
        terms += [(0.0, before)] * (_POINTS - len(terms))  # so that one kernel serves
        arrays.combine_changes(out, before, 1.0, terms)
        if first < above < last:  # a stage may lie beyond the stretch, which goes on smoothly
            _keep_sign(out, before, after)

    def controller(self) -> dict[str, Any]:
        echoes = [list(each) for each in self._echoes.items()]
        return {"times": self._times[:], "stretches": self._stretches[:], "echoes": echoes}

    def arrays(self, saved: dict[str, Any]) -> dict[str, tuple[Array, Region]]:
        """As many states as a checkpoint with this controller holds, to write or to fill."""
        while len(self._states) < len(saved["times"]):
            self._states.append(self._new_state())
        return {
            f"past_{k}_{i}": (field, self._block.region)
            for k, state in enumerate(self._states[: len(saved["times"])])
            for i, field in zip(self._species, state, strict=True)
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self._times, self._stretches = saved["times"], saved["stretches"]
        self._echoes = dict(saved["echoes"])
        del self._states[len(self._times) :]
