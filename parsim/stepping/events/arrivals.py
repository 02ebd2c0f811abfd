"""[output.arrival]: when a condition first held in each cell.

Each comparison in it has a gap, which passes 0 as it changes. It does so where the parabola through
the gaps of the last three steps does; or the line through two, just after a jump.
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

_KEPT = 2  # earlier gaps


def _clauses(condition: Expr) -> tuple[Expr, ...]:
    """Those that `not` or `and` applies to. `or` is written with these two."""
    if isinstance(condition, sym.Equal) and condition.args[1] == 0:
        return condition.args[:1]
    return condition.args if condition.is_Mul else ()


def _comparisons(case: Case) -> list[Expr]:
    def leaves(condition: Expr) -> list[Expr]:
        return [leaf for clause in _clauses(condition) for leaf in leaves(clause)] or [condition]

    return list(dict.fromkeys(c for each in case.output.arrivals.values() for c in leaves(each)))


def _gap(comparison: Expr) -> Expr:
    """Positive exactly where it holds."""
    is_ordered = isinstance(comparison, sym.Less | sym.LessEqual)
    size = (
        sym.finite_or_zero(comparison.args[1] - comparison.args[0]) if is_ordered else sympy.S.One
    )
    return sym.Where(comparison, 1, -1) * (sym.Magnitude(size) + 1e-200)


def _crossing(new: Array, last: Array, earlier: Array, h: float, before: float) -> Array:
    """The share of the step h at which a gap became positive; infinity where it is not."""
    rise, bend = new - last, np.zeros(new.size)
    if before:
        bend = (rise - (last - earlier) * h / before) * h / (h + before)
        bend[~(abs(bend) < rise)] = 0.0  # so that the parabola rises throughout
    slope = rise - bend
    share = -2 * last / slope / (1 + np.sqrt(1 - 4 * (bend / slope) * (last / slope)))
    return np.where(new > 0, np.where(last < 0, share, 0.0), np.inf)


class Arrivals:
    """`times` is indexed [condition, cell], and is NaN where one has not yet held."""

    @staticmethod
    def needs(case: Case, split: tuple[int, ...]) -> Iterator[Needs]:
        conditions = list(case.output.arrivals.values())
        yield {
            "times and truths": Fields(2 * len(conditions)),
            "gaps": Fields((1 + _KEPT) * len(_comparisons(case))),
        }
        yield from Formulas.needs(case, split, conditions)

    def __init__(self, landscape: Landscape, start: Array) -> None:
        case, self._block = landscape.case, landscape.block
        self._conditions, self._comparisons = (
            list(case.output.arrivals.values()),
            _comparisons(case),
        )
        formulas = map(landscape.where_inside, [*self._conditions, *map(_gap, self._comparisons)])
        self._formulas = Formulas(landscape.with_own_nonlocal_fields(), start, list(formulas))
        own, gaps = map(self._block.allocate, next(self.needs(case, self._block.split)).values())
        self.times, self._holds = np.split(own, 2)
        self.times.fill(np.nan)
        self._gaps = np.split(gaps, 1 + _KEPT)  # the newest first
        self._at: list[float] = []  # the times of the gaps, back to the last jump

    def _share(self, condition: Expr, sign: int, cells: np.ndarray) -> Array:
        """Of the last step, at which it became true in these cells; or false, with sign -1."""
        if not (clauses := _clauses(condition)):
            gaps = (sign * each[self._comparisons.index(condition), cells] for each in self._gaps)
            return _crossing(*gaps, *[*-np.diff(self._at), 0.0, 0.0][:2])
        if not condition.is_Mul:
            return self._share(clauses[0], -sign, cells)
        return (np.max if sign > 0 else np.min)(
            [self._share(c, sign, cells) for c in clauses], axis=0
        )

    def record(self, t: float, u: Array, jumped: bool = False) -> None:
        self._gaps.insert(0, self._gaps.pop())
        self._formulas.stand_at(t, after_events=jumped)
        self._formulas.fields(t, u, [*self._holds, *self._gaps[0]])
        self._at = [t, *([] if jumped else self._at[:_KEPT])]
        for condition, times, holds in zip(self._conditions, self.times, self._holds, strict=True):
            times[cells := np.flatnonzero((holds != 0) & np.isnan(times))] = t
            if cells.size and len(self._at) > 1:
                times[cells] -= (t - self._at[1]) * (
                    1 - np.fmin(self._share(condition, 1, cells), 1)
                )

    def controller(self) -> dict[str, Any]:
        return {"times": self._at}

    def arrays(self) -> dict[str, tuple[Array, Region]]:
        kinds = {"arrival": self.times, **{f"gap_{k}": self._gaps[k] for k in range(_KEPT)}}
        return {
            f"{kind}_{i}": (field, self._block.region)
            for kind, fields in kinds.items()
            for i, field in enumerate(fields)
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self._at = saved["times"]
