"""The SymPy symbols and functions that the expressions of a model are built from.

Symbols are numbered and never carry a user's name, so no text from a case can reach generated code.
Functions that branch are classes of our own, because SymPy's Piecewise and Max are slow to build.

The file has three parts: the symbols, the functions of one cell, and the nonlocal terms.
"""

import enum
import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Protocol

import numpy as np
import sympy
from sympy import Expr, Function, S

# A value above this counts as infinite. That leaves room to multiply it without overflow.
_LARGEST_FINITE = 1e200


class Numbered(sympy.Symbol):
    """A symbol for an item in one of a case's lists. `index` is its position in that list."""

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
    """The value in a cell of the next time slice of a map that changes."""

    label = "n"


class Coordinate(Numbered):
    """One of the coordinates x, y and z."""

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
DISTANCE = sympy.Symbol("r")  # the argument of a kernel, in units of its radius or scale
AREA = sympy.Symbol("area")  # the size of the habitat, which `on_uniform_state` brings in


@functools.lru_cache(4096)
def parts_of(expression: Expr, *kinds: type) -> frozenset[Expr]:
    """Returns the subexpressions of these kinds. A repeated run asks the same again and again."""
    return frozenset(expression.atoms(*kinds))


def indices(expressions: Iterable[Expr], kind: type) -> list[int]:
    """Lists the indices of the symbols of this kind that the expressions use, in order."""
    return sorted({symbol.index for each in expressions for symbol in parts_of(each, kind)})


def maps(expressions: Iterable[Expr]) -> list[Expr]:
    """Lists the maps that the expressions use, in the same order on every rank."""
    return sorted({symbol for each in expressions for symbol in parts_of(each, MapValue)}, key=str)


def points(expressions: Iterable[Expr]) -> list[Expr]:
    """Lists the point masses and the wall areas that the expressions use, in a fixed order."""
    return sorted({point for each in expressions for point in parts_of(each, PointMass)}, key=str)


@functools.lru_cache(4096)
def is_constant(expression: Expr) -> bool:
    """True if the value is fixed by the parameters alone."""
    only_parameters = all(isinstance(symbol, Parameter) for symbol in expression.free_symbols)
    return only_parameters and not expression.has(Draw, Nonlocal, PointMass)


def is_uniform(expression: Expr) -> bool:
    """True if the value is the same in every cell: it depends on parameters and the time alone."""
    return is_constant(expression.xreplace({TIME: parameter(0)}))


def under_roots(expressions: Iterable[Expr]) -> list[int]:
    """Lists the species that are raised to a power which may not be whole."""
    powers = (power for each in expressions for power in parts_of(each, sympy.Pow))
    return indices((power.base for power in powers if not power.exp.is_Integer), Density)


@functools.lru_cache(1024)
def varies_in_time(expression: Expr) -> bool:
    """True if the value can change during a run, through t or a density."""
    return expression.has(TIME, Density)


def is_one_number(expression: Expr) -> bool:
    """True if the value is the same in every cell, once integrals are taken."""
    numbers = terms_reaching([expression], Reach.HABITAT)
    return is_uniform(without_old(expression).xreplace(dict.fromkeys(numbers, TIME)))


class Stepwise(Function):
    """A function that is constant between its jumps, so that its derivative is taken as 0."""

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
    """Where(condition, a, b) is a where the condition is not 0, and b where it is 0."""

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
    """The exponential. SymPy's would split exp(900t - 28000.0) into factors that overflow."""

    @classmethod
    def eval(cls, argument: Expr) -> Expr | None:
        return S.One if argument == 0 else None

    def fdiff(self, argindex: int = 1) -> Expr:
        return self


def smooth(name: str) -> type:
    """Returns the class of an elementary function, by SymPy's name for it."""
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


class PoissonCount(Function):
    """A Poisson count. Arguments: a normal `Draw`, and the mean."""


class BinomialCount(Function):
    """A binomial count. Arguments: a normal `Draw`, the whole number of trials, and the chance."""


class PointMass(Function):
    """A unit mass at the place that the arguments give, one for each axis."""


class WallShare(PointMass):
    """A wall's area over the volume of the cell beside it, and 0 in all other cells.

    The arguments are the axis, and 0 for its low end or 1 for its high end.
    """


class CoastShare(PointMass):
    """Like `WallShare`, for those faces of the coast that look toward one end of an axis."""


class CoastLength(PointMass):
    """Like `WallShare`, for the whole coast, by its true length and not that of its staircase."""


class ByAxis(Function):
    """A diffusivity with one value for each axis. As a number, it is the largest of them."""


def along(entry: Expr, axis: int) -> Expr:
    """Returns the value that a diffusivity has along one axis."""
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


class Reach(enum.Enum):
    """Which values of its operand a nonlocal term reads, to give its value in one cell."""

    STENCIL = "the nearest cells"
    KERNEL = "all cells that a kernel covers"
    HABITAT = "the whole habitat, which gives one number for all cells"
    PAST = "the same cell at an earlier time"

    @property
    def is_far(self) -> bool:
        """True if the term couples too many cells to be stored in a sparse matrix."""
        return self in (Reach.KERNEL, Reach.HABITAT)


class Wave(Protocol):
    """The plane waves exp(i·k·direction·x) in unbounded space, as a nonlocal term sees them.

    `k` is an array of wavenumbers. An imaginary k = iμ stands for the profile exp(-μx) ahead of a
    front. `direction` is a unit vector. `model/waves.py` implements this.
    """

    k: np.ndarray
    direction: np.ndarray

    def value(self, expression: Expr) -> Any:
        """Evaluates a constant, such as a radius, to a shape that broadcasts against k."""

    def kernel_transform(self, term: "Convolution") -> np.ndarray:
        """Returns the Fourier transform of the term's kernel at k. It is 1 at k = 0."""


class Nonlocal(Function):
    """A term that is computed from its operand, the first argument, in other cells or times.

    A subclass declares here all that the checks, the step control and the analyses know about it.
    The `NonlocalOperator` that computes it on the grid declares its memory, work and messages.
    Other code reads these declarations, and keeps no list of the subclasses.
    """

    reach: ClassVar[Reach]
    # The term is on_uniform·w wherever its operand w is uniform and constant in time.
    on_uniform: ClassVar[Expr] = S.Zero
    is_linear: ClassVar[bool] = True  # in its operand
    # This is true if the term singles out a place, so that a shifted solution is not a solution.
    is_anchored: ClassVar[bool] = False
    # A term with a `spelling` is written spelling(w, constants...) in a case file. The `constants`
    # name the further arguments for messages, as in ("a radius",). Terms that take a kernel's name
    # or give a vector are built by `Scope` instead.
    spelling: ClassVar[str] = ""
    constants: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if vars(cls).get("spelling"):
            SPELLED_TERMS[cls.spelling] = cls

    @property
    def operand(self) -> Expr:
        return self.args[0]

    @property
    def length(self) -> Expr:
        """The distance over which the term acts, if it has one. Analyses try waves that long."""
        return S.Zero

    @property
    def delay(self) -> Expr:
        """How long ago the operand is read."""
        return S.Zero

    def wave_factor(self, wave: Wave) -> Any:
        """Returns what the term multiplies a small wave in its operand by, for each wavenumber.

        This is the term's Fourier symbol. It leaves out the factor exp(-λ·delay) of a delay.
        """
        raise NotImplementedError


SPELLED_TERMS: dict[str, type[Nonlocal]] = {}


class Convolution(Nonlocal):
    """A convolution with a radial kernel. The arguments begin with w, a length and the kernel."""

    reach = Reach.KERNEL
    on_uniform = S.One
    is_cut: ClassVar[bool] = True  # the kernel is 0 beyond one `length`

    @property
    def length(self) -> Expr:
        return self.args[1]

    @property
    def kernel(self) -> int:
        """The number by which `Case.weighting` knows the kernel."""
        return int(self.args[2])

    def wave_factor(self, wave: Wave) -> Any:
        return wave.kernel_transform(self)


class Average(Convolution):
    """average(w, radius, kernel), the weighted mean of w within the radius."""


class Dispersal(Convolution):
    """disperse(w, scale, kernel), whose kernel keeps its whole tail."""

    is_cut = False


class AverageGradient(Convolution):
    """One component of the gradient of an `Average`. The fourth argument is the axis."""

    on_uniform = S.Zero

    def wave_factor(self, wave: Wave) -> Any:
        return 1j * wave.k * wave.direction[int(self.args[3])] * wave.kernel_transform(self)


class Gradient(Nonlocal):
    """One component of ∇w. The arguments are w and the axis."""

    reach = Reach.STENCIL

    def wave_factor(self, wave: Wave) -> Any:
        return 1j * wave.k * wave.direction[int(self.args[1])]


class Shear(Nonlocal):
    """∂/∂x(b·∂u/∂y) + ∂/∂y(b·∂u/∂x). The arguments are a density u, b, and the two axes."""

    reach = Reach.STENCIL

    def wave_factor(self, wave: Wave) -> Any:
        _, entry, first, second = self.args
        obliqueness = wave.direction[int(first)] * wave.direction[int(second)]
        return -2 * obliqueness * wave.k**2 * (wave.value(entry) if obliqueness else 0.0)


class Past(Nonlocal):
    """A density at an earlier time. The arguments are the density and the delay."""

    reach = Reach.PAST
    on_uniform = S.One

    @property
    def delay(self) -> Expr:
        return self.args[1]

    def wave_factor(self, wave: Wave) -> Any:
        return np.ones(wave.k.shape)


class Integral(Nonlocal):
    """One number for the whole habitat, which feels no wave but the uniform one."""

    reach = Reach.HABITAT
    on_uniform = S.One

    def wave_factor(self, wave: Wave) -> Any:
        return (wave.k == 0) * wave.value(self.on_uniform)


class Total(Integral):
    """The integral of w over the habitat."""

    spelling = "total"
    on_uniform = AREA


class Mean(Integral):
    """The integral of w, divided by the size of the habitat."""

    spelling = "mean"


class Maximum(Integral):
    """The greatest value of w in the habitat."""

    spelling = "maximum"
    is_linear = False


class Probe(Integral):
    """The value of w at one place. The arguments are w, then a coordinate for each axis."""

    is_anchored = True


def rewritten(expression: Expr, kind: type, rule: Callable[[Expr], Expr]) -> Expr:
    """Replaces each part of this kind by rule(part), from the innermost outward.

    SymPy's `replace` skips a part that has come to equal one that it has already replaced, as the
    outer call in f(f(u)) does.
    """
    if not expression.has(kind):
        return expression
    rebuilt = expression.func(*(rewritten(part, kind, rule) for part in expression.args))
    return rule(rebuilt) if isinstance(expression, kind) else rebuilt


@functools.lru_cache(1024)
def without_old(expression: Expr) -> Expr:
    """Reads every old(w) as w."""
    return rewritten(expression, Old, lambda old: old.args[0])


def finite_or_zero(expression: Expr) -> Expr:
    """Gives 0 where the expression is infinite or undefined, as the slope of sqrt(u) is at 0."""
    return (
        expression
        if is_constant(expression)
        else Where(Less(Magnitude(expression), _LARGEST_FINITE), expression, 0)
    )


def on_uniform_state(expression: Expr) -> Expr:
    """Returns the expression's value where every field is uniform and constant in time."""
    return rewritten(without_old(expression), Nonlocal, lambda term: term.on_uniform * term.operand)


def nonlocal_terms(expressions: Iterable[Expr], kind: type = Nonlocal) -> list[Expr]:
    """Lists the nonlocal terms, inner ones first, in an order that is the same on every rank."""
    return list(_sorted_terms(tuple(expressions), kind))


def is_habitat_wide(part: Expr) -> bool:
    """True for a nonlocal term that is one number, and so is stored as an array of length 1."""
    return isinstance(part, Nonlocal) and part.reach is Reach.HABITAT


def terms_reaching(expressions: Iterable[Expr], *reaches: Reach) -> list[Expr]:
    """Lists the nonlocal terms that have one of these reaches, in the same order."""
    return [term for term in nonlocal_terms(expressions) if term.reach in reaches]


@functools.lru_cache(256)
def _sorted_terms(expressions: tuple[Expr, ...], kind: type) -> tuple[Expr, ...]:
    found = {term for each in expressions for term in without_old(each).atoms(kind)}
    return tuple(sorted(found, key=lambda term: (len(term.atoms(Nonlocal)), str(term))))


def local_derivative(expression: Expr, symbol: sympy.Symbol) -> Expr:
    """Differentiates by a density in one cell, with the nonlocal terms held fixed."""
    held = {term: sympy.Dummy() for term in expression.atoms(Nonlocal)}
    derivative = expression.xreplace(held).diff(symbol)
    return derivative.xreplace({dummy: term for term, dummy in held.items()})
