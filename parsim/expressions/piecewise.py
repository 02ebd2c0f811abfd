"""Functions of time that come from a table, and are straight between its rows or move in steps.

A series is such a function, and so is the clock that blends the slices of a changing map.
"""

import bisect
import functools
import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sympy import Expr, S

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.schedule import SAME_TIME


@dataclass(frozen=True, eq=False)
class PiecewiseLinear:
    """A function whose piece k is values[k] + slopes[k]·(t - knots[k]), up to knots[k + 1].

    A `periodic` table repeats after its last knot. In any other, the end pieces continue for ever.
    """

    knots: Array
    values: Array
    slopes: Array
    periodic: bool

    @classmethod
    def through(
        cls, times: Array, values: Array, stepped: bool, period: float | None
    ) -> "PiecewiseLinear":
        """Makes the function that passes through these rows, whose times must rise."""
        if period and times[-1] - times[0] < period * (1 - 1e-9):
            times, values = np.append(times, times[0] + period), np.append(values, values[0])
        elif stepped and not period:  # the last row lasts as long as the one before it
            times, values = np.append(times, 2 * times[-1] - times[-2]), np.append(values, 0.0)
        slopes = np.diff(values) / np.diff(times) * (not stepped)
        return cls(times, values[:-1], slopes, bool(period))

    @functools.cached_property
    def digest(self) -> str:
        content = np.concatenate([self.knots, self.values, self.slopes, [self.periodic]])
        return hashlib.sha256(content.tobytes()).hexdigest()[:16]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PiecewiseLinear) and self.digest == other.digest

    def _number(self, t: Any) -> Any:
        """Returns the number of the piece that holds each t, counted on through all periods."""
        count, first, span = self.values.size, self.knots[0], self.knots[-1] - self.knots[0]
        turns = np.floor((t - first) / span) if self.periodic else 0.0
        within = np.searchsorted(self.knots, t - turns * span, "right") - 1
        return (turns * count + np.clip(within, 0, count - 1)).astype(np.int64)

    @functools.cached_property
    def _listed_knots(self) -> list[float]:
        return list(self.knots.tolist())

    def _piece_from(self, t: float) -> tuple[float, int]:
        """Returns the whole periods before t as a time, and the piece that continues from t.

        Every step asks for this, so it avoids the overhead of NumPy.
        """
        knots, t = self._listed_knots, t + SAME_TIME * abs(t)
        span = knots[-1] - knots[0]
        shift = math.floor((t - knots[0]) / span) * span if self.periodic else 0.0
        return shift, bisect.bisect(knots, t - shift, 1, len(knots) - 1) - 1

    def _start(self, number: Any) -> Any:
        turns, within = np.divmod(number, self.values.size)
        return self.knots[within] + turns * (self.knots[-1] - self.knots[0])

    def __call__(self, t: Any) -> Any:
        number = self._number(t)
        within = number % self.values.size
        return self.values[within] + self.slopes[within] * (t - self._start(number))

    def index(self, t: float) -> int:
        """Returns the index, within one period, of the piece that continues from t."""
        return self._piece_from(t)[1]

    def shortfall(self, end: float) -> str:
        """Says why the table does not cover a run to this time. The text is empty if it does."""
        first, last = self.knots[[0, -1]]
        if self.periodic or (first <= 0 and end <= last + 1e-9 * abs(last)):
            return ""
        if first > 0:
            return f"starts at {first:g}, but the run at 0"
        return f"ends at {last:g}, but the run at {end:g}"

    def piece(self, t: float) -> tuple[float, float, float, float]:
        """Returns the value, the slope, the start and the end of the piece that
        continues from t.
        """
        (shift, k), knots = self._piece_from(t), self._listed_knots
        end = knots[k + 1] + shift if self.periodic or k + 2 < len(knots) else math.inf
        return self.values[k], self.slopes[k], knots[k] + shift, end

    def bounds(self, early: Any, late: Any) -> tuple[Any, Any]:
        """Returns the least and the greatest value between two times, which may be arrays."""
        early, late = np.broadcast_arrays(np.atleast_1d(early), late)
        first, last, count = self._number(early), self._number(late), self.values.size
        # The knots that lie between, with the values on both sides of each.
        passed, after = np.minimum(last - first, count), np.tile(self.values, 3)
        before = np.roll(after + np.tile(self.slopes * np.diff(self.knots), 3), 1)
        ranges = np.column_stack([first % count + 1, first % count + 1 + passed]).ravel()
        found = []
        for pick in (np.minimum, np.maximum):
            at_ends = pick(self(early), self(late))
            inner = pick.reduceat(pick(before, after), ranges)[::2]
            found.append(np.where(passed > 0, pick(at_ends, inner), at_ends))
        return found[0], found[1]


@functools.lru_cache(256)
def function(table: PiecewiseLinear, slot: int, is_slope: bool = False) -> type:
    """Returns the SymPy function class that stands for a table.

    `slot` numbers the table among those of its case, and tells kernels where to find its current
    piece.
    """

    def fdiff(self: Expr, argindex: int = 1) -> Expr:
        if not table.slopes.any():
            return S.Zero
        slopes = PiecewiseLinear(table.knots, table.slopes, 0 * table.slopes, table.periodic)
        return function(slopes, slot, True)(*self.args)

    bases = (sym.Series,) if table.slopes.any() else (sym.Series, sym.Stepwise)
    members = {"table": table, "slot": slot, "is_slope": is_slope, "fdiff": fdiff}
    suffix = "slope" if is_slope else ""
    return type(f"Series{slot}{suffix}_{table.digest}", bases, members)


def used_in(expressions: Iterable[Expr]) -> dict[int, PiecewiseLinear]:
    """Returns the tables that the expressions use, by their slots."""
    terms = (term for each in expressions for term in sym.parts_of(each, sym.Series))
    return {term.slot: term.table for term in terms if not term.is_slope}
