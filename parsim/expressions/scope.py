"""Turns the parsed tree of an expression into SymPy, by looking up its names and functions.

Only the functions that are listed here, or that a nonlocal term declares, can be called. Nothing is
ever evaluated as Python.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import sympy
from sympy import Expr

from parsim import limits
from parsim.errors import suggestion
from parsim.expressions import algebra
from parsim.expressions import symbols as sym
from parsim.expressions.algebra import Value, call, number, scalar
from parsim.expressions.evaluate import SMOOTH
from parsim.expressions.syntax import COMPARISONS, ExpressionError, Node

_MOST_ARGUMENTS = 64
NEEDS_SPACE = "but the case has no [domain]. Add one, such as x = [0, 100] with cells = 200."
CELL_SIZE = "cell_size"
_DIFFUSION = "Diffusion goes under the key 'diffusion', as in diffusion = \"D\"."
# Functions that users often try and that do not exist, each with what to write instead.
_RESPELLINGS = {
    **dict.fromkeys(("laplacian", "laplace", "lap", "del2", "nabla2", "Δ"), _DIFFUSION),
    **dict.fromkeys(("div", "divergence"), f"A current goes under 'velocity'. {_DIFFUSION}"),
    **dict.fromkeys(("integral", "integrate", "int", "sum"), "Write total(u), or mean(u)."),
    **dict.fromkeys(("delay", "lag", "delayed"), "Write past(u, tau)."),
    **dict.fromkeys(("convolve", "conv"), "Write disperse(u, scale, gaussian), or average(u, r)."),
    **dict.fromkeys(("diff", "derivative", "dx", "ddx", "gradient"), "Write grad(u), a vector."),
}
# The built-in kernels of disperse, by their numbers. They are not cut at r = 1.
TAILS = {-1: ("gaussian", sym.Exp(-(sym.DISTANCE**2) / 2)), -2: ("laplace", sym.Exp(-sym.DISTANCE))}


def _square_root(value: Value) -> Expr:
    return call(sympy.Pow, value, sympy.S.Half)


def _logarithm(base: float) -> Callable[[Value], Value]:
    return lambda value: algebra.divide(call(sympy.log, value), number(math.log(base)))


# name: (fewest arguments, most arguments, meaning)
_LOCAL_FUNCTIONS: dict[str, tuple[int, int, Callable[..., Value]]] = {
    **{
        alias: (1 + (name == "atan2"), 1 + (name == "atan2"), partial(call, sym.smooth(name)))
        for name, numpy_name in SMOOTH.items()
        for alias in (name, numpy_name)
    },
    "ln": (1, 1, partial(call, sympy.log)),
    "log10": (1, 1, _logarithm(10)),
    "log2": (1, 1, _logarithm(2)),
    "erf": (1, 1, partial(call, sympy.erf)),
    "sqrt": (1, 1, _square_root),
    "abs": (1, 1, partial(call, sym.Magnitude)),
    "sign": (1, 1, partial(call, sym.Sign)),
    "floor": (1, 1, partial(call, sym.Floor)),
    "ceil": (1, 1, lambda a: -call(sym.Floor, algebra.negate(a))),
    "mod": (2, 2, algebra.modulo),
    "pow": (2, 2, algebra.power),
    "hypot": (2, 3, lambda *sides: _square_root(algebra.dot(sides, sides))),
    "min": (2, _MOST_ARGUMENTS, partial(algebra.fold, sym.Smaller)),
    "max": (2, _MOST_ARGUMENTS, partial(algebra.fold, sym.Larger)),
    "where": (3, 3, algebra.where),
    "ratio": (2, 2, algebra.ratio),
    "dot": (2, 2, algebra.dot),
    "norm": (1, 1, lambda a: _square_root(algebra.dot(a, a))),
    "old": (1, 1, lambda a: call(sym.Old, a)),
}


class Scope:
    """The names that the expressions of one case may use. A declared name hides a built-in one.

    `used` collects the names that have been looked up.
    """

    def __init__(self, ndim: int, weightings: Iterable[str] = (), has_space: bool = True) -> None:
        self.ndim, self.has_space = ndim, has_space
        self.declared: dict[str, Value] = {}
        self.used: set[str] = set()
        self._weightings = list(weightings)
        self._built_in: dict[str, Value] = {
            "pi": number(math.pi),
            "π": number(math.pi),
            "t": sym.TIME,
            **dict(zip("xyz"[: ndim if has_space else 0], sym.COORDINATES, strict=False)),
        }
        self._functions: dict[str, tuple[int, int, Callable[..., Value]]] = {
            **_LOCAL_FUNCTIONS,
            "uniform": (2, 3, self._uniform),
            "normal": (2, 3, self._normal),
            "poisson": (1, 1, self._poisson),
            "binomial": (2, 2, self._binomial),
            "average": (2, 3, self._average),
            "toward": (2, 3, self._toward),
            "grad": (1, 1, self._grad),
            "point": (ndim, ndim, self._point),
            "lonlat_point": (ndim, ndim, self._lonlat_point),
            "disperse": (2, 3, self._disperse),
            "past": (2, 2, self._past),
            "probe": (1 + ndim, 1 + ndim, self._probe),
            **{
                name: (1 + len(term.constants), 1 + len(term.constants), partial(_spelled, term))
                for name, term in sym.SPELLED_TERMS.items()
            },
        }
        self.project: Callable[[Expr, Expr], tuple[float, float]] | None = None
        # Given a series or a changing map, and a constant delay, this returns it at t - delay.
        self.delay_table: Callable[[Expr, Expr], Expr] | None = None
        self.cell_size: Callable[[], Expr] | None = None
        self._stream = 0
        self._sizes: dict[Expr, tuple[int, int]] = {}

    def meaning(self, tree: Node, place: int = 0) -> Value:
        """Returns the value of a tree. `place` keeps its random draws apart from all others."""
        self._stream = place << 16
        return self._value(tree)

    def _value(self, node: Node) -> Value:
        """Hands the node to the method that is named after its kind, and checks the
        result's size.
        """
        try:
            value: Value = getattr(self, f"_{node.kind}")(node)
            for component in algebra.components(value):
                self.check_size(component)
        except ExpressionError as error:
            error.column = node.column if error.column is None else error.column
            raise
        return value

    def check_size(self, expression: Expr) -> tuple[int, int]:
        """Returns the expression's number of terms and its depth, and refuses one that is too
        large.
        """
        if expression not in self._sizes:
            if expression.is_Atom and expression.is_number:
                number(float(expression) if expression.is_real else math.nan)
            parts = [self.check_size(part) for part in expression.args]
            terms = 1 + sum(size for size, _ in parts)
            depth = 1 + max((depth for _, depth in parts), default=0)
            if terms > limits.EXPRESSION_TERMS or depth > limits.EXPRESSION_DEPTH:
                raise ExpressionError(
                    f"with its definitions written out, this passes the limit of "
                    f"{limits.EXPRESSION_TERMS} terms or {limits.EXPRESSION_DEPTH} levels. "
                    "Simplify it."
                )
            self._sizes[expression] = terms, depth
        return self._sizes[expression]

    def _number(self, node: Node) -> Value:
        return number(float(node.text))

    def _name(self, node: Node) -> Value:
        name = node.text
        self.used.add(name)
        for table in (self.declared, self._built_in):
            if name in table:
                return table[name]
        if name == CELL_SIZE and self.cell_size:
            return self.cell_size()
        if name in ("x", "y", "z") and not self.has_space:
            raise ExpressionError(f"'{name}' is a coordinate, {NEEDS_SPACE}")
        if name in ("y", "z"):
            raise ExpressionError(f"the domain has no {name} axis. Add domain.{name}.")
        if name in self._functions:
            raise ExpressionError(
                f"'{name}' is a function. Write {name}(...), or declare it under [parameters]."
            )
        hint = suggestion(name, [*self.declared, *self._built_in, CELL_SIZE])
        if name == "e":
            hint = "For Euler's number write exp(1)."
        raise ExpressionError(f"unknown name '{name}'. {hint or 'Declare it under [parameters].'}")

    def _vector(self, node: Node) -> Value:
        if len(node.parts) != self.ndim:
            raise ExpressionError(f"a vector here has {self.ndim} components. Give one per axis.")
        return tuple(scalar(self._value(part)) for part in node.parts)

    def _prefix(self, node: Node) -> Value:
        value = self._value(node.parts[0])
        if node.text == "not":
            return algebra.logical_not(value)
        return algebra.negate(value) if node.text == "-" else value

    def _power(self, node: Node) -> Value:
        return algebra.power(*map(self._value, node.parts))

    def _chain(self, node: Node) -> Value:
        values = [self._value(part) for part in node.parts]
        first, rest = values[0], list(zip(node.operators, values[1:], strict=True))
        kind = node.operators[0]
        if kind in ("+", "-"):
            signed = [value if sign == "+" else algebra.negate(value) for sign, value in rest]
            return algebra.add([first, *signed])
        if kind in COMPARISONS:
            return algebra.multiply(*map(algebra.compare, node.operators, values, values[1:]))
        if kind == "and":
            return algebra.multiply(*map(algebra.truth, values))
        if kind == "or":
            return algebra.logical_not(algebra.multiply(*map(algebra.logical_not, values)))
        operations: dict[str, Any] = {
            "*": algebra.multiply,
            "/": algebra.divide,
            "%": algebra.modulo,
        }
        for operator, value in rest:
            first = operations[operator](first, value)
        return first

    def _call(self, node: Node) -> Value:
        """Evaluates a call.

        Without space, an integral is its operand, and other uses of space fail.
        """
        value = self._apply_function(node)
        if self.has_space:
            return value
        if isinstance(value, Expr) and sym.is_habitat_wide(value) and not value.is_anchored:
            return value.on_uniform.subs(sym.AREA, 1) * value.operand
        for part in algebra.components(value):
            terms = sym.nonlocal_terms([part])
            if part.has(sym.PointMass) or any(t.reach is not sym.Reach.PAST for t in terms):
                raise ExpressionError(f"{node.text} acts in space, {NEEDS_SPACE}")
        return value

    def _apply_function(self, node: Node) -> Value:
        """Looks up a function, checks its number of arguments, and applies it."""
        name, parts = node.text, node.parts
        is_variable = name in self.declared or name in self._built_in
        if is_variable and (len(parts) == 1 or name not in self._functions):
            hint = f"To multiply, write {name}*(...)."
            if parts and "t" in parts[-1].names():
                hint = (
                    f"For its present value write {name}, and for an earlier one past({name}, tau)."
                )
            raise ExpressionError(f"'{name}' is not a function here. {hint}")
        if name not in self._functions:
            hint = _RESPELLINGS.get(name.lower()) or _RESPELLINGS.get(name, "")
            hint = hint or suggestion(name, self._functions, "The functions are")
            raise ExpressionError(f"unknown function '{name}'. {hint}")
        fewest, most, function = self._functions[name]
        if not fewest <= len(parts) <= most:
            if (name, min(len(parts), 2)) in (("max", 1), ("maximum", 2)):
                raise ExpressionError(
                    "maximum(w) is the greatest w anywhere, and max(a, b) the larger of two."
                )
            expected = f"{fewest}" if fewest == most else f"{fewest} to {most}"
            raise ExpressionError(
                f"{name} takes {expected} argument(s), not {len(parts)}. Check the commas; "
                "decimals take a point."
            )
        if name in ("average", "toward", "disperse") and len(parts) == 3:
            return function(*map(self._value, parts[:2]), self._weighting_number(parts[2], name))
        return function(*map(self._value, parts))

    def _weighting_number(self, node: Node, function: str) -> int:
        numbers = {name: k for k, (name, _) in TAILS.items() if function == "disperse"}
        numbers |= {name: k for k, name in enumerate(self._weightings, 1)}
        if node.kind != "name" or node.text not in numbers:
            hint = suggestion(node.text, numbers, "They are") or "Declare one under [kernels]."
            raise ExpressionError(f"the third argument must name a kernel. {hint}", node.column)
        return numbers[node.text]

    def _disperse(self, field: Value, scale: Value, weighting: int = -1) -> Value:
        return sym.Dispersal(scalar(field), _fixed(scale, "a scale"), weighting)

    def _past(self, field: Value, delay: Value) -> Value:
        """Delays any expression, by delaying each density, series and map in it, and the time."""
        field, delay = sym.without_old(scalar(field)), _fixed(delay, "a delay")
        earlier = {u: sym.Past(u, delay) for u in field.atoms(sym.Density)}
        earlier |= {p: sym.Past(p.args[0], p.args[1] + delay) for p in field.atoms(sym.Past)}
        # A map's clock is a series too, but it is delayed with its map.
        maps = field.atoms(sym.Changing)
        for table in sorted(maps | field.atoms(sym.Series) - {m.args[2] for m in maps}, key=str):
            assert self.delay_table
            earlier[table] = self.delay_table(table, delay)
        return field.xreplace({**earlier, sym.TIME: sym.TIME - delay})

    def _probe(self, field: Value, *place: Value) -> Value:
        return sym.Probe(scalar(field), *(_fixed(each, "a probe's place") for each in place))

    def _draw(self, distribution: int, width: Value | None) -> Expr:
        """Returns a new random field, which is independent of all earlier ones."""
        self._stream += 1
        patch = sympy.S.Zero if width is None else _fixed(width, "a patch width")
        return sym.Draw(distribution, self._stream, patch)

    def _uniform(self, low: Value, high: Value, width: Value | None = None) -> Value:
        return scalar(low) + (scalar(high) - scalar(low)) * self._draw(0, width)

    def _normal(self, mean: Value, deviation: Value, width: Value | None = None) -> Value:
        return scalar(mean) + scalar(deviation) * self._draw(1, width)

    def _poisson(self, mean: Value) -> Value:
        return sym.PoissonCount(self._draw(1, None), scalar(mean))

    def _binomial(self, trials: Value, chance: Value) -> Value:
        """Rounds the trials up or down at random, so that their mean is kept."""
        whole = sym.Floor(scalar(trials) + self._draw(0, None))
        return sym.BinomialCount(self._draw(1, None), whole, scalar(chance))

    def _average(self, field: Value, radius: Value, weighting: int = 0) -> Value:
        return sym.Average(scalar(field), _fixed(radius, "a radius"), weighting)

    def _toward(self, field: Value, radius: Value, weighting: int = 0) -> Value:
        """Returns g/√(1 + |g|²), where g is the gradient of the field's average."""
        arguments = scalar(field), _fixed(radius, "a radius"), weighting
        slopes = [sym.AverageGradient(*arguments, axis) for axis in range(self.ndim)]
        length = sympy.sqrt(1 + sum(slope**2 for slope in slopes))
        return tuple(slope / length for slope in slopes)

    def _point(self, *place: Value) -> Value:
        return sym.PointMass(*(_fixed(coordinate, "a point's place") for coordinate in place))

    def _lonlat_point(self, *place: Value) -> Value:
        if self.project is None:
            raise ExpressionError("lonlat_point needs a place on Earth. Set domain.like or crs.")
        angles = (_fixed(angle, "a point's place") for angle in place[:2])
        return self._point(*map(number, self.project(*angles)), *place[2:])

    def _grad(self, field: Value) -> Value:
        return tuple(sym.Gradient(scalar(field), axis) for axis in range(self.ndim))


def _spelled(term: type[sym.Nonlocal], operand: Value, *constants: Value) -> Value:
    """Builds a nonlocal term that declares its own spelling."""
    return term(scalar(operand), *map(_fixed, constants, term.constants))


def _fixed(value: Value, role: str) -> Expr:
    """Returns the value, after refusing one that is not constant.

    `role` names it in the message.
    """
    if not sym.is_constant(scalar(value)):
        raise ExpressionError(f"{role} must be constant. Use numbers and parameters only.")
    return value
