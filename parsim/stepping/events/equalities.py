"""This module makes a condition such as `total(u) == 2` hold as its two sides cross.

No step ends exactly where two continuous quantities are equal, so the plain test would never hold.
Instead, the sign s of a - b is noted after each step, and a == b is read as s·(a - b) ≤ 0. Sides
that change in jumps, such as a stepped series, can skip a value, and are compared exactly.
"""

from typing import NamedTuple

import sympy
from sympy import Expr

from parsim.expressions import symbols as sym


class CrossingConditions(NamedTuple):
    """Conditions in which equalities have been rewritten.

    `signs` maps each symbol s in them to the formula that renews it, which gives 1 or -1.
    """

    conditions: list[Expr]
    signs: dict[Expr, Expr]


def _is_continuous(difference: Expr) -> bool:
    """Returns whether an expression changes during a run, and does so without jumps."""
    jumps = any(map(sym.varies_in_time, difference.atoms(sym.Stepwise)))
    return sym.varies_in_time(difference) and not jumps


def as_crossings(conditions: list[Expr]) -> CrossingConditions:
    """Rewrites the equalities in conditions. One that is negated, as in a != b, stays as it is."""
    symbols: dict[Expr, Expr] = {}

    def rewritten(condition: Expr, negated: bool) -> Expr:
        # `and` is a product, `not a` is a == 0, and `or` is written with those two.
        if condition.is_Mul:
            return sympy.Mul(*(rewritten(factor, negated) for factor in condition.args))
        if not isinstance(condition, sym.Equal):
            return condition
        left, right = condition.args
        if _is_continuous(difference := left - right):
            if negated:
                return condition
            sign = symbols.setdefault(difference, sympy.Symbol(f"side{len(symbols)}"))
            return sym.LessEqual(sign * difference, 0)
        return sym.Equal(rewritten(left, not negated), 0) if right == 0 else condition

    found = [rewritten(condition, negated=False) for condition in conditions]
    signs = {sign: sym.Where(sym.Less(0, each), 1, -1) for each, sign in symbols.items()}
    return CrossingConditions(found, signs)
