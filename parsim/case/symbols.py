"""The SymPy vocabulary of a model.

Symbols are numbered, never named by the user, so no text from a case can reach generated code.
Branching functions are our own classes: SymPy's Piecewise and Max are slow to build.
"""

from collections.abc import Iterable

import sympy
from sympy import Expr, Function, S

TIME = sympy.Symbol("t")
COORDINATES = sympy.symbols("x0 x1 x2")
DISTANCE = sympy.Symbol("r")


def species(index: int) -> sympy.Symbol:
    return sympy.Symbol(f"u{index}")


def parameter(index: int) -> sympy.Symbol:
    return sympy.Symbol(f"p{index}")


def map_field(index: int) -> sympy.Symbol:
    return sympy.Symbol(f"m{index}")


def indices(expressions: Iterable[Expr], letter: str) -> list[int]:
    """The numbers of the species (u), parameters (p), maps (m) or axes (x) in use."""
    names = {symbol.name for expression in expressions for symbol in expression.free_symbols}
    return sorted(int(name[1:]) for name in names if name[0] == letter)


def is_constant(expression: Expr) -> bool:
    """True if the value is fixed by the parameters alone."""
    return all(symbol.name[0] == "p" for symbol in expression.free_symbols) and not (
        expression.has(Draw, Derived)
    )


def varies_in_time(expression: Expr) -> bool:
    return expression.has(TIME) or bool(indices([expression], "u"))


class Stepwise(Function):
    """Constant between its jumps."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return S.Zero


class Less(Stepwise):
    pass


class LessEqual(Stepwise):
    pass


class Equal(Stepwise):
    pass


class Floor(Stepwise):
    pass


class Sign(Stepwise):
    pass


class Where(Function):
    @classmethod
    def eval(cls, condition: Expr, if_true: Expr, if_false: Expr) -> Expr | None:
        if condition.is_Number:
            return if_false if condition.is_zero else if_true
        return if_true if if_true == if_false else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> Expr:
        condition, if_true, if_false = self.args
        return Where(condition, if_true.diff(symbol), if_false.diff(symbol))


class Ratio(Function):
    """a/b, and 0 where b is 0."""

    @classmethod
    def eval(cls, top: Expr, bottom: Expr) -> Expr | None:
        return S.Zero if any(part.is_Number and part.is_zero for part in (top, bottom)) else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> Expr:
        top, bottom = self.args
        return Ratio(top.diff(symbol) - self * bottom.diff(symbol), bottom)


class Magnitude(Function):
    def fdiff(self, argindex: int = 1) -> Expr:
        # At 0 take the slope from the right, where densities live.
        return 1 - 2 * Less(self.args[0], 0)


class Larger(Function):
    def _eval_derivative(self, symbol: sympy.Symbol) -> Expr:
        a, b = self.args
        return Where(Less(a, b), b.diff(symbol), a.diff(symbol))


class Smaller(Function):
    def _eval_derivative(self, symbol: sympy.Symbol) -> Expr:
        a, b = self.args
        return Where(Less(b, a), b.diff(symbol), a.diff(symbol))


class Old(Function):
    """old(w)."""


class Draw(Function):
    """A random field. Arguments: 0 for uniform or 1 for normal, stream, patch width or 0."""


class Derived(Function):
    """A field computed from the neighbourhood of its first argument."""


class Average(Derived):
    """w∗η. Arguments: w, radius, kernel number."""


class AverageSlope(Derived):
    """One component of ∇(w∗η). Arguments: w, radius, kernel number, axis."""


class Slope(Derived):
    """One component of ∇w. Arguments: w, axis."""


def without_old(expression: Expr) -> Expr:
    return expression.replace(Old, lambda argument: argument)


def local_derivative(expression: Expr, symbol: sympy.Symbol) -> Expr:
    """The derivative by a density at one point, with the neighbourhood terms held fixed."""
    held = {term: sympy.Dummy() for term in expression.atoms(Derived)}
    derivative = expression.xreplace(held).diff(symbol)
    return derivative.xreplace({dummy: term for term, dummy in held.items()})
