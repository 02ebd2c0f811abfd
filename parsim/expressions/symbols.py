"""The SymPy vocabulary of a model.

Symbols are numbered, never named by the user, so no text from a case can reach generated code.
Branching functions are our own classes: SymPy's Piecewise and Max are slow to build.
"""

import functools
from collections.abc import Iterable
from typing import Any, ClassVar

import sympy
from sympy import Expr, Function, S


class Numbered(sympy.Symbol):
    """One of a case's list of something: the subclass says of what, and `index` which."""

    label: ClassVar[str]  # for printing only
    index: int


class Density(Numbered):
    """A species' value in a cell."""

    label = "u"


class Earlier(Numbered):
    """A species' value in a cell at the start of the step, for judging that step."""

    label = "e"


class Parameter(Numbered):
    """A constant that kernels take as an argument."""

    label = "p"


class MapValue(Numbered):
    """A map's value in a cell."""

    label = "m"


class NextMapValue(MapValue):
    """The same in the following slice, for a map that changes."""

    label = "n"


class Coordinate(Numbered):
    """x, y or z."""

    label = "x"


@functools.cache
def _numbered(kind: type[Numbered], index: int) -> Numbered:
    symbol = kind(f"{kind.label}{index}")
    symbol.index = index
    return symbol


species = functools.partial(_numbered, Density)
earlier = functools.partial(_numbered, Earlier)
parameter = functools.partial(_numbered, Parameter)
map_field = functools.partial(_numbered, MapValue)
next_map_field = functools.partial(_numbered, NextMapValue)
COORDINATES = tuple(_numbered(Coordinate, axis) for axis in range(3))
TIME = sympy.Symbol("t")
DISTANCE = sympy.Symbol("r")
AREA = sympy.Symbol("area")  # of the habitat; only in what `flat` gives


def indices(expressions: Iterable[Expr], kind: type[Numbered]) -> list[int]:
    """The indices of the symbols of this kind that the expressions use, in order."""
    return sorted({symbol.index for each in expressions for symbol in each.atoms(kind)})


def maps(expressions: Iterable[Expr]) -> list[Expr]:
    return sorted({symbol for each in expressions for symbol in each.atoms(MapValue)}, key=str)


def points(expressions: Iterable[Expr]) -> list[Expr]:
    return sorted({point for each in expressions for point in each.atoms(PointMass)}, key=str)


def is_constant(expression: Expr) -> bool:
    """True if the value is fixed by the parameters alone."""
    only_parameters = all(isinstance(symbol, Parameter) for symbol in expression.free_symbols)
    return only_parameters and not expression.has(Draw, Nonlocal, PointMass)


def is_uniform(expression: Expr) -> bool:
    """True if the value is the same in every cell: it depends on parameters and the time alone."""
    return is_constant(expression.xreplace({TIME: parameter(0)}))


def under_roots(expressions: Iterable[Expr]) -> list[int]:
    """The species that are raised to a power which may not be whole."""
    powers = (power for each in expressions for power in each.atoms(sympy.Pow))
    return indices((power.base for power in powers if not power.exp.is_Integer), Density)


def varies_in_time(expression: Expr) -> bool:
    """True if the value can change during a run, through t or a density."""
    return expression.has(TIME, Density)


def is_one_number(expression: Expr) -> bool:
    """True if the value is the same in every cell, once integrals are taken."""
    return is_uniform(expression.xreplace(dict.fromkeys(expression.atoms(Integral), TIME)))


class Stepwise(Function):
    """Constant between its jumps."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return S.Zero


class Less(Stepwise):
    """1 if a < b, else 0."""


class LessEqual(Stepwise):
    """1 if a ≤ b, else 0."""


class Equal(Stepwise):
    """1 if a = b, else 0."""


class Floor(Stepwise):
    """The largest whole number up to a."""


class Sign(Stepwise):
    """-1, 0 or 1."""


class Where(Function):
    """Arguments: a condition, the value where it is not 0, and the value where it is."""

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


class Exp(Function):
    """SymPy's own would split exp(900t - 28000.0) into factors that underflow and overflow."""

    @classmethod
    def eval(cls, argument: Expr) -> Expr | None:
        return S.One if argument == 0 else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return self


def smooth(name: str) -> type:
    """The class of an elementary function, by SymPy's name for it."""
    return Exp if name == "exp" else getattr(sympy, name)


class Magnitude(Function):
    """|a|."""

    def fdiff(self, argindex: int = 1) -> Expr:
        # At 0 take the slope from the right, where densities live.
        return 1 - 2 * Less(self.args[0], 0)


class Larger(Function):
    """max(a, b)."""

    def _eval_derivative(self, symbol: sympy.Symbol) -> Expr:
        a, b = self.args
        return Where(Less(a, b), b.diff(symbol), a.diff(symbol))


class Smaller(Function):
    """min(a, b)."""

    def _eval_derivative(self, symbol: sympy.Symbol) -> Expr:
        a, b = self.args
        return Where(Less(b, a), b.diff(symbol), a.diff(symbol))


class Old(Function):
    """old(w): w at the start of the step for the semi-implicit scheme, and w itself for others."""


class Draw(Function):
    """A random field. Arguments: 0 for uniform or 1 for normal, stream, patch width or 0."""


class PointMass(Function):
    """A unit mass at the place that the arguments give, one for each axis."""


class WallShare(PointMass):
    """One wall's area over the volume of the cell beside it. Arguments: axis, 1 for high."""


class CoastShare(PointMass):
    """The same for the faces of the coast that look that way."""


class CoastLength(PointMass):
    """The same for the whole coast, by its true length and not that of its staircase."""


class ByAxis(Function):
    """A diffusivity with one value for each axis. As a number, it is the largest of them."""


def along(entry: Expr, axis: int) -> Expr:
    """A diffusivity along one axis."""
    return entry.xreplace({each: each.args[axis] for each in entry.atoms(ByAxis)})


class Series(Function):
    """A table's value at the time that is its argument. `series.py` makes a subclass for each."""

    table: ClassVar[Any]
    slot: ClassVar[int]  # its place among the case's series
    is_slope: ClassVar[bool]


class Changing(Function):
    """a + (b - a)·w, for two slices of a map and its clock. Neither slice is fixed in a run."""

    def fdiff(self, argindex: int = 1) -> Expr:
        a, b, w = self.args
        return (1 - w, w, b - a)[argindex - 1]


class Nonlocal(Function):
    """What is computed from its first argument in other cells, or at other times."""

    on_uniform: ClassVar[Expr] = S.Zero  # its value over the operand's, where that is uniform


class Average(Nonlocal):
    """w∗η. Arguments: w, radius, weighting number."""

    on_uniform = S.One


class Dispersal(Nonlocal):
    """w∗k for a weighting that is not cut. Arguments: w, scale, weighting number."""

    on_uniform = S.One


class Past(Nonlocal):
    """A density at an earlier time. Arguments: the density, the delay."""

    on_uniform = S.One


class Shear(Nonlocal):
    """∂/∂x(b·∂u/∂y) + ∂/∂y(b·∂u/∂x). Arguments: a density u, b, and the two axes."""


class Integral(Nonlocal):
    """One number for the whole habitat."""

    on_uniform = S.One


class Total(Integral):
    """∫w."""

    on_uniform = AREA


class Mean(Integral):
    """∫w over the habitat's size."""


class Maximum(Integral):
    """The greatest value of w."""


class Probe(Integral):
    """w at one place. Arguments: w, then a coordinate for each axis."""


class AverageGradient(Nonlocal):
    """One component of ∇(w∗η). Arguments: w, radius, weighting number, axis."""


class Gradient(Nonlocal):
    """One component of ∇w. Arguments: w, axis."""


@functools.lru_cache(1024)
def without_old(expression: Expr) -> Expr:
    return expression.replace(Old, lambda argument: argument)


def finite_or_zero(expression: Expr) -> Expr:
    """0 where a derivative is infinite or undefined, as that of sqrt(u) is at 0."""
    return (
        expression
        if is_constant(expression)
        else Where(Less(Magnitude(expression), 1e200), expression, 0)
    )


def on_uniform_state(expression: Expr) -> Expr:
    """An expression's value where every field is uniform and at rest."""
    return without_old(expression).replace(
        lambda part: isinstance(part, Nonlocal), lambda part: part.on_uniform * part.args[0]
    )


def nonlocal_terms(expressions: Iterable[Expr], kind: type = Nonlocal) -> list[Expr]:
    """Inner ones before those that contain them, in the same order on every rank."""
    return list(_sorted_terms(tuple(expressions), kind))


@functools.lru_cache(256)
def _sorted_terms(expressions: tuple[Expr, ...], kind: type) -> tuple[Expr, ...]:
    found = {term for each in expressions for term in without_old(each).atoms(kind)}
    return tuple(sorted(found, key=lambda term: (len(term.atoms(Nonlocal)), str(term))))


def local_derivative(expression: Expr, symbol: sympy.Symbol) -> Expr:
    """The derivative by a density at one point, with the neighbourhood terms held fixed."""
    held = {term: sympy.Dummy() for term in expression.atoms(Nonlocal)}
    derivative = expression.xreplace(held).diff(symbol)
    return derivative.xreplace({dummy: term for term, dummy in held.items()})
