"""This module bounds an expression while the time runs over an interval, by interval arithmetic.

It works on arrays of many intervals at once. The bounds always hold, but may be wider than the true
range where the time appears more than once.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import FUNCTIONS

Bounds = tuple[Any, Any]  # These are the least and the greatest value.


def _hull(*values: Any) -> Bounds:
    return functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)


def _product(a: Bounds, b: Bounds) -> Bounds:
    return _hull(*(p * q for p in a for q in b))


def _even(function: Callable[[Any], Any], a: Bounds) -> Bounds:
    """Bounds a monotonic function of |a|."""
    return _hull(function(a[0]), function(a[1]), function(np.clip(0.0, *a)))


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    candidates = [np.power(b, e) for b in (*base, np.clip(0.0, *base)) for e in exponent]
    low, high = _hull(*candidates)
    pole = (base[0] < 0) & (base[1] >= 0) & (exponent[0] < 0)
    return np.where(pole, -np.inf, low), np.where(pole, np.inf, high)


def _contains(a: Bounds, phase: float, period: float) -> Any:
    """Returns whether the interval holds phase + k·period for some whole number k."""
    return np.floor((a[1] - phase) / period) >= np.ceil((a[0] - phase) / period)


def _wave(function: Callable[[Any], Any], crest: float, a: Bounds) -> Bounds:
    """Bounds a sine or cosine that has a maximum at the phase `crest`."""
    low, high = _hull(*map(function, a))
    has_trough, has_crest = (_contains(a, crest + shift, 2 * np.pi) for shift in (np.pi, 0))
    return np.where(has_trough, -1.0, low), np.where(has_crest, 1.0, high)


def _tangent(a: Bounds) -> Bounds:
    pole = _contains(a, np.pi / 2, np.pi)
    return np.where(pole, -np.inf, np.tan(a[0])), np.where(pole, np.inf, np.tan(a[1]))


def _equal(a: Bounds, b: Bounds) -> Bounds:
    """Bounds a == b. The results say whether it must hold, and whether it may."""
    return 1.0 * ((a[0] == b[1]) & (a[1] == b[0])), 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))


def _where(condition: Bounds, a: Bounds, b: Bounds) -> Bounds:
    never, perhaps_not = _equal(condition, (0.0, 0.0))
    either = _hull(*a, *b)
    low, high = (np.where(never, b[k], np.where(perhaps_not, either[k], a[k])) for k in (0, 1))
    return low, high


_RULES: dict[type, Callable[..., Bounds]] = {
    sympy.Add: lambda *terms: (sum(low for low, _ in terms), sum(high for _, high in terms)),
    sympy.Mul: lambda *factors: functools.reduce(_product, factors),
    sympy.Pow: _power,
    sympy.sin: functools.partial(_wave, np.sin, np.pi / 2),
    sympy.cos: functools.partial(_wave, np.cos, 0.0),
    sympy.tan: _tangent,
    sympy.cosh: functools.partial(_even, np.cosh),
    sym.Magnitude: functools.partial(_even, np.abs),
    sym.Equal: _equal,
    sym.Where: _where,
    sym.Ratio: lambda a, b: _product(a, _power(b, (-1.0, -1.0))),
}


def enclose(expression: Expr, known: Mapping[Expr, Bounds]) -> Bounds:
    """Returns the least and greatest value that an expression may have.

    `known` gives the bounds of every symbol in it, as numbers or as arrays that broadcast.
    """
    found = dict(known)

    def bounds(part: Expr) -> Bounds:
        if part not in found:
            arguments = [bounds(argument) for argument in part.args]
            if part.is_Atom:
                found[part] = (np.float64(float(part) if part.is_finite else np.nan),) * 2
            elif isinstance(part, sym.Series):
                found[part] = part.table.bounds(*arguments[0])
            elif part.func in _RULES:
                found[part] = _RULES[part.func](*arguments)
            elif len(arguments) == 1:  # All other functions are monotonic in each argument.
                found[part] = _hull(*map(FUNCTIONS[part.func], arguments[0]))
            else:
                corners = (FUNCTIONS[part.func](p, q) for p in arguments[0] for q in arguments[1])
                found[part] = _hull(*corners)
        return found[part]

    with np.errstate(all="ignore"):
        return bounds(expression)
