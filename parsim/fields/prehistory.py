"""This module gives the densities before t = 0, for a delayed species whose `initial` reads t.

The formula is split into parts that depend on the place, which are sampled once with the landscape,
and a remainder in t, which is evaluated whenever a delay reaches back before the start.
"""

from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import Program
from parsim.model.case import Case

# These may not exist before the start, so in a history they keep their values at t = 0.
_HELD_AT_START = (sym.Series, sym.Changing, sym.Nonlocal)


class PrehistoryFormulas(NamedTuple):
    """The formula of each species that has a history, and the parts to be sampled, by symbol."""

    by_species: dict[int, Expr]
    parts: dict[Expr, Expr]


def _reads_time(expression: Expr) -> bool:
    if isinstance(expression, _HELD_AT_START):
        return False
    return expression == sym.TIME or any(map(_reads_time, expression.args))


def formulas(case: Case) -> PrehistoryFormulas:
    """Splits the `initial` of each delayed species. That of a steady one is only a guess."""
    symbols: dict[Expr, Expr] = {}

    def split(expression: Expr) -> Expr:
        if expression == sym.TIME or sym.is_constant(expression):
            return expression
        if _reads_time(expression):
            return expression.func(*map(split, expression.args))
        return symbols.setdefault(expression, sympy.Symbol(f"initial_part{len(symbols)}"))

    initials = {i: case.species[i].initial for i in case.delays if i not in case.steady}
    by_species = {i: split(initial) for i, initial in initials.items() if _reads_time(initial)}
    return PrehistoryFormulas(by_species, {symbol: part for part, symbol in symbols.items()})


def delayed_formulas(case: Case) -> list[Expr]:
    """Returns the formulas as the run reads them, at t - delay, so that steps can find jumps."""
    return [
        formula.xreplace({sym.TIME: sym.TIME - delay})
        for i, formula in formulas(case).by_species.items()
        for delay in case.delays[i]
    ]


class Prehistory:
    """Evaluates the formulas on a block. `fields` holds their sampled parts, among others."""

    def __init__(self, case: Case, fields: dict[Expr, Array], live: Array | None) -> None:
        by_species, parts = formulas(case)
        known = {**case.parameter_values, **{symbol: fields[symbol] for symbol in parts}}
        self._programs = {i: Program([f], [sym.TIME, *known]) for i, f in by_species.items()}
        self._values, self._live = list(known.values()), live
        self.species = set(by_species)

    def read(self, i: int, t: float, start: Array, out: Array) -> None:
        """Writes species i at time t to `out`. Cells that are not live keep their `start`."""
        (out[:],) = self._programs[i](t, *self._values)
        if t > 0:  # A stage may lie a little past the start, where the formula may have no value.
            np.copyto(out, start, where=~np.isfinite(out))
        if self._live is not None:
            np.copyto(out, start, where=self._live == 0)
