"""This module writes SymPy expressions as straight-line Python, for the inside of a loop."""

from collections.abc import Mapping, Sequence

import sympy
from sympy import Expr

from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import SMOOTH, split_fraction

_TEMPLATES: dict[type, str] = {
    **{sym.smooth(name): f"math.{name}({{}})" for name in (*SMOOTH, "erf")},
    sympy.atan2: "math.atan2({}, {})",
    sym.Less: "1.0 * ({} < {})",
    sym.LessEqual: "1.0 * ({} <= {})",
    sym.Equal: "1.0 * ({} == {})",
    sym.Floor: "{} // 1.0",
    sym.Sign: "sign({})",
    sym.Magnitude: "abs({})",
    sym.Larger: "larger({}, {})",
    sym.Smaller: "smaller({}, {})",
    sym.Where: "where({}, {}, {})",
    sym.Ratio: "ratio({}, {})",
    sym.PoissonCount: "poisson_count({}, {})",
    sym.BinomialCount: "binomial_count({}, {}, {})",
    sym.Old: "{}",
    sym.Changing: "{0} + ({1} - {0}) * {2}",
}
# Longer sums and products are split, since Python's compiler recurses once for each term.
_TERMS_PER_LINE = 32
# A stage may take a difference under a root, as in sqrt(1 - u), slightly below 0. It counts as 0
# down to this share of the size of its terms. Beyond that the model is at fault, and gives NaN.
_OVERSHOOT = 1e-2


class Printer:
    """Collects lines of source in which each distinct subexpression is assigned once, to a
    variable.

    `known` gives the source of the inputs. With `by_reciprocals`, quotients that have the same
    divisor share one division, which is faster but may change the last digit.
    """

    def __init__(self, known: Mapping[Expr, str], by_reciprocals: bool = False) -> None:
        self._by_reciprocals = by_reciprocals
        self.lines: list[str] = []
        self._names = dict(known)

    def name(self, expression: Expr) -> str:
        """Returns the source that stands for an expression, and adds the lines that compute it."""
        if expression not in self._names:
            if expression.is_Atom and expression.is_number:
                finite = expression.is_finite and expression.is_real
                return f"({float(expression)!r})" if finite else "math.nan"
            self._names[expression] = self._assign(self._source(expression))
        return self._names[expression]

    def define(self, symbol: Expr, expression: Expr) -> None:
        """Lets later expressions use `symbol` for the value of `expression`."""
        self._names[symbol] = self.name(expression)

    def _assign(self, source: str) -> str:
        self.lines.append(f"v{len(self.lines)} = {source}")
        return f"v{len(self.lines) - 1}"

    def _joined(self, operator: str, parts: list[Expr]) -> str:
        # Constants go first, so that LLVM can take their product out of the loop.
        names = [self.name(part) for part in sorted(parts, key=lambda p: not sym.is_constant(p))]
        while len(names) > _TERMS_PER_LINE:
            names[:_TERMS_PER_LINE] = [self._assign(operator.join(names[:_TERMS_PER_LINE]))]
        return operator.join(names) or "1.0"

    def _reciprocal(self, divisor: Expr) -> str:
        base, power = divisor.args if divisor.is_Pow and divisor.exp.is_Integer else (divisor, 1)
        return f"(1.0 / {self.name(base)}) ** {power}"  # LLVM merges equal divisions.

    def _slack(self, base: Expr) -> str:
        """Returns the source of how far below 0 the base of a root may be and still count as 0.

        A bare density has no such bound, because a run warns if a density stays negative.
        """
        if not base.is_Add:
            return "math.inf"
        return self.name(_OVERSHOOT * sympy.Add(*map(sym.Magnitude, base.args)))

    def _source(self, expression: Expr) -> str:
        if expression.is_Add:
            return self._joined(" + ", list(expression.args))
        above, below = split_fraction(expression)
        if below and self._by_reciprocals:
            return " * ".join([self._joined(" * ", above), *map(self._reciprocal, below)])
        if below:
            return f"{self._joined(' * ', above)} / ({self._joined(' * ', below)})"
        if expression.is_Mul:
            return self._joined(" * ", above)
        if expression.is_Pow:
            base, exponent = self.name(expression.base), expression.exp
            if exponent.is_Integer:
                return f"{base} ** {int(exponent)}"
            if expression.base.has(sym.Density):
                base = f"rootable({base}, {self.name(exponent)}, {self._slack(expression.base)})"
            if exponent.is_Number and float(exponent) == 0.5:
                return f"math.sqrt({base})"
            return f"power({base}, {self.name(exponent)})"
        return _TEMPLATES[expression.func].format(*map(self.name, expression.args))


def indented(lines: Sequence[str], depth: int) -> str:
    return "".join(f"{'    ' * depth}{line}\n" for line in lines)
