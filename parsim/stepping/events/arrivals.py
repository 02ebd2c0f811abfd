"""This module records [output.arrival], the time at which a condition first held in each cell.

Each comparison in a condition has a gap, the difference of its sides, which passes 0 as the
comparison changes. That time is found from the parabola through the gaps of the last three steps,
or from the line through two just after a jump.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from parsim.array_types import Array, Region
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.model.case import Case
from parsim.operators.formulas import Formulas
from parsim.parallel.needs import Fields, Needs
from parsim.stepping.events.equalities import as_crossings

_KEPT = 2  # A parabola needs this many earlier gaps.
_LEAST_GAP = 1e-200  # A gap is never exactly 0, because its sign says whether the comparison holds.


def _clauses(condition: Expr) -> tuple[Expr, ...]:
    """Returns the operands of a `not` or an `and`, and nothing for a plain comparison.

    `or` is written with those two.
    """
    if isinstance(condition, sym.Equal) and condition.args[1] == 0:
        return condition.args[:1]
    return condition.args if condition.is_Mul else ()


def _comparisons(conditions: list[Expr]) -> list[Expr]:
    def leaves(condition: Expr) -> list[Expr]:
        return [leaf for clause in _clauses(condition) for leaf in leaves(clause)] or [condition]

    return list(dict.fromkeys(c for each in conditions for c in leaves(each)))


def _gap(comparison: Expr) -> Expr:
    """Returns the distance between a comparison's sides, positive exactly where it holds."""
    is_ordered = isinstance(comparison, sym.Less | sym.LessEqual)
    size = (
        sym.finite_or_zero(comparison.args[1] - comparison.args[0]) if is_ordered else sympy.S.One
    )
    return sym.Where(comparison, 1, -1) * (sym.Magnitude(size) + _LEAST_GAP)


def _crossing(new: Array, last: Array, earlier: Array, h: float, before: float) -> Array:
    """Returns the share of the last step at which a gap became positive, or infinity if it is not.

    `new`, `last` and `earlier` are the gap in each cell at the last three times. h is the last
    step, and `before` is the one before it, or 0 if there was none since a jump.
    """
    rise, bend = new - last, np.zeros(new.size)
    if before:
        bend = (rise - (last - earlier) * h / before) * h / (h + before)
        bend[~(abs(bend) < rise)] = 0.0  # The parabola must rise throughout the step.
    slope = rise - bend
    share = -2 * last / slope / (1 + np.sqrt(1 - 4 * (bend / slope) * (last / slope)))
    return np.where(new > 0, np.where(last < 0, share, 0.0), np.inf)


class Arrivals:
    """Keeps `times`, which is indexed [condition, cell], and is NaN where one has not yet held."""

    @staticmethod
    def needs(case: Case, split: tuple[int, ...]) -> Iterator[Needs]:
        conditions, signs = as_crossings(list(case.output.arrivals.values()))
        yield {
            "times and truths": Fields(2 * len(conditions)),
            "gaps": Fields((1 + _KEPT) * len(_comparisons(conditions))),
            "signs": Fields(len(signs)),
        }
        yield from Formulas.needs(case, split, conditions)
        yield from Formulas.needs(case, split, list(signs.values()))

    def __init__(self, landscape: Landscape, start: Array) -> None:
        case, self._block = landscape.case, landscape.block
        self._conditions, signs = as_crossings(list(case.output.arrivals.values()))
        self._comparisons = _comparisons(self._conditions)
        needs = next(self.needs(case, self._block.split))
        own, gaps, self._signs = map(self._block.allocate, needs.values())
        self._sign_formulas = Formulas(
            landscape.with_own_nonlocal_fields(), start, list(signs.values())
        )
        self._renew_signs(0.0, start)
        landscape = landscape.with_own_nonlocal_fields()
        landscape.inputs.fields.update(zip(signs, self._signs, strict=True))
        formulas = map(landscape.where_inside, [*self._conditions, *map(_gap, self._comparisons)])
        self._formulas = Formulas(landscape, start, list(formulas))
        self.times, self._holds = np.split(own, 2)
        self.times.fill(np.nan)
        self._gaps = np.split(gaps, 1 + _KEPT)  # The newest comes first.
        self._at: list[float] = []  # These are the times of the gaps, back to the last jump.

    def _share(self, condition: Expr, sign: int, cells: np.ndarray) -> Array:
        """Returns the share of the last step at which a condition became true in these cells.

        With a `sign` of -1, it is the share at which the condition became false.
        """
        if not (clauses := _clauses(condition)):
            gaps = (sign * each[self._comparisons.index(condition), cells] for each in self._gaps)
            return _crossing(*gaps, *[*-np.diff(self._at), 0.0, 0.0][:2])
        if not condition.is_Mul:
            return self._share(clauses[0], -sign, cells)
        return (np.max if sign > 0 else np.min)(
            [self._share(c, sign, cells) for c in clauses], axis=0
        )

    def record(self, t: float, u: Array, tested_at: float, is_continuous: bool) -> None:
        """Notes the arrivals since the last record, up to time t.

        The conditions are evaluated at the time `tested_at`, which is t or just to one side of it.
        If they changed continuously since the last record, arrivals are interpolated between the
        two. Otherwise they count from t.
        """
        self._gaps.insert(0, self._gaps.pop())
        self._formulas.stand_at(tested_at, after_events=not is_continuous)
        self._formulas.fields(tested_at, u, [*self._holds, *self._gaps[0]])
        self._renew_signs(tested_at, u)
        self._at = [t, *(self._at[:_KEPT] if is_continuous else [])]
        for condition, times, holds in zip(self._conditions, self.times, self._holds, strict=True):
            cells = np.flatnonzero((holds != 0) & np.isnan(times))
            times[cells] = t
            if cells.size and len(self._at) > 1:
                share = np.fmin(self._share(condition, 1, cells), 1)
                times[cells] -= (t - self._at[1]) * (1 - share)

    def record_after_event(self, t: float, u: Array, tested_at: float) -> None:
        """Does the same after the state has jumped. A jump across a value does not reach it."""
        self._formulas.stand_at(tested_at, after_events=True)
        self._renew_signs(tested_at, u)
        self.record(t, u, tested_at, is_continuous=False)

    def _renew_signs(self, t: float, u: Array) -> None:
        if len(self._signs):
            self._sign_formulas.fields(t, u, self._signs)

    def controller(self) -> dict[str, Any]:
        return {"times": self._at}

    def arrays(self) -> dict[str, tuple[Array, Region]]:
        kinds = {"arrival": self.times, **{f"gap_{k}": self._gaps[k] for k in range(_KEPT)}}
        return {
            f"{kind}_{i}": (field, self._block.region)
            for kind, fields in kinds.items()
            for i, field in enumerate(fields)
        }

    def restore(self, saved: dict[str, Any], t: float, u: Array) -> None:
        self._formulas.stand_at(t, after_events=True)
        self._renew_signs(t, u)
        self._at = saved["times"]
