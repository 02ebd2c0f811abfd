"""Arithmetic on scalars and vectors of SymPy expressions, in floating point.

Plain numbers are folded as floats before SymPy sees them, so 9^9^9^9 overflows at once.
"""

import functools
import math
from typing import TypeAlias

import sympy
from sympy import Expr

from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import apply
from parsim.expressions.syntax import ExpressionError

Vector = tuple[Expr, ...]
Value: TypeAlias = Expr | Vector
# Larger integers and exponents become floats, since SymPy's exact arithmetic has no size limit.
_LARGEST_EXACT = 2**20
_LARGEST_EXACT_EXPONENT = 64


def number(value: float) -> Expr:
    """Returns a SymPy number. Small whole numbers stay exact, so that u^2 is a product."""
    if not math.isfinite(value):
        raise ExpressionError(
            "this is not a finite number: it overflows, divides by zero or is outside a "
            "function's domain. Check the numbers in it."
        )
    if value == int(value) and abs(value) <= _LARGEST_EXACT:
        return sympy.Integer(int(value))
    return sympy.Float(value)


def scalar(value: Value) -> Expr:
    """Returns the value, after refusing a vector."""
    if isinstance(value, tuple):
        raise ExpressionError(
            "a vector stands where one number is needed. Reduce it with norm(...) or dot(..., ...)."
        )
    return value


def call(function: type, *arguments: Value) -> Expr:
    """Applies a function to scalars. If all of them are plain numbers, so is the result."""
    scalars = [scalar(argument) for argument in arguments]
    if all(argument.is_Number for argument in scalars):
        return number(apply(function, *map(float, scalars)))
    return _bounded(function(*scalars))


def _bounded(expression: Expr) -> Expr:
    """Turns a grown exact coefficient into a float, before the next power makes it enormous."""
    coefficient, rest = expression.as_coeff_Mul()
    if coefficient.is_Rational and max(abs(coefficient.p), coefficient.q) <= _LARGEST_EXACT:
        return expression
    return number(float(coefficient)) * rest


def _componentwise(function: type, values: list[Value]) -> Value:
    """Applies a function along the axes of any vectors, with scalars repeated for each axis."""
    sizes = [len(value) for value in values if isinstance(value, tuple)]
    if not sizes:
        return call(function, *values)
    return tuple(
        call(function, *[value[axis] if isinstance(value, tuple) else value for value in values])
        for axis in range(sizes[0])
    )


def _alike(values: list[Value]) -> list[Value]:
    """Refuses a mix of vectors and numbers. It allows 0, and 1D, where the two are the same."""
    vectors = [value for value in values if isinstance(value, tuple)]
    others = [value for value in values if not isinstance(value, tuple) and value != 0]
    if vectors and others and len(vectors[0]) > 1:
        raise ExpressionError("a number and a vector are mixed. Write the number as [a, b].")
    return values


def add(terms: list[Value]) -> Value:
    return _componentwise(sympy.Add, _alike(terms))


def multiply(*factors: Value) -> Value:
    if sum(isinstance(factor, tuple) for factor in factors) > 1:
        raise ExpressionError("two vectors are multiplied. Write dot(a, b).")
    return _componentwise(sympy.Mul, list(factors))


def negate(value: Value) -> Value:
    return multiply(sympy.S.NegativeOne, value)


def divide(top: Value, bottom: Value) -> Value:
    bottom = scalar(bottom)
    if isinstance(top, tuple):
        return tuple(divide(component, bottom) for component in top)
    if bottom.is_Number and bottom.is_zero:
        return number(math.nan)
    if top.is_Number and bottom.is_Number:
        return number(float(top) / float(bottom))
    return _bounded(top / bottom)


def power(base: Value, exponent: Value) -> Expr:
    exponent = scalar(exponent)
    if exponent.is_Number and abs(exponent) > _LARGEST_EXACT_EXPONENT:
        exponent = sympy.Float(exponent)
    return call(sympy.Pow, base, exponent)


def modulo(a: Value, b: Value) -> Value:
    return add([a, negate(multiply(b, call(sym.Floor, divide(a, b))))])


def where(condition: Value, if_true: Value, if_false: Value) -> Value:
    return _componentwise(sym.Where, [scalar(condition), *_alike([if_true, if_false])])


def ratio(top: Value, bottom: Value) -> Value:
    return _componentwise(sym.Ratio, [top, scalar(bottom)])


def logical_not(value: Value) -> Expr:
    return call(sym.Equal, value, sympy.S.Zero)


def truth(value: Value) -> Expr:
    """Returns 1 where the value is not 0, and 0 where it is."""
    if isinstance(value, sym.Less | sym.LessEqual | sym.Equal):
        return value
    return logical_not(logical_not(value))


def compare(operator: str, a: Value, b: Value) -> Expr:
    if operator == "!=":
        return logical_not(call(sym.Equal, a, b))
    if operator.startswith(">"):
        a, b = b, a
    return call(
        sym.Equal if operator == "==" else sym.LessEqual if "=" in operator else sym.Less, a, b
    )


def fold(function: type, *arguments: Value) -> Expr:
    """Extends a function of two arguments, such as max, to any number of them."""
    return functools.reduce(lambda a, b: call(function, a, b), arguments)


def components(value: Value) -> Vector:
    return value if isinstance(value, tuple) else (value,)


def dot(a: Value, b: Value) -> Value:
    if len(components(a)) != len(components(b)):
        raise ExpressionError("dot needs two vectors. To scale a vector, write a*b.")
    return add([multiply(p, q) for p, q in zip(components(a), components(b), strict=True)])
