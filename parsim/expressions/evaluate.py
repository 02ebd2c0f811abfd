"""Evaluates expressions with NumPy, by walking their trees.

This serves set-up and analysis. The steps of a run use the compiled code of `kernels/` instead.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from parsim.expressions import symbols as sym

# SymPy's name for each smooth function, and NumPy's.
SMOOTH = {
    **{name: name for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}


def _erf(value: Any) -> Any:
    from scipy.special import erf

    return erf(value)


def _poisson_count(draw: Any, mean: Any) -> Any:
    from scipy.stats import norm, poisson

    return poisson.ppf(norm.cdf(draw), mean)


def _binomial_count(draw: Any, trials: Any, chance: Any) -> Any:
    from scipy.stats import binom, norm

    return np.where(trials == 0, 0.0, binom.ppf(norm.cdf(draw), trials, chance))


FUNCTIONS: dict[type, Callable[..., Any]] = {
    **{sym.smooth(ours): getattr(np, theirs) for ours, theirs in SMOOTH.items()},
    sympy.erf: _erf,
    sympy.Add: lambda *terms: functools.reduce(operator.add, terms),
    sympy.Mul: lambda *factors: functools.reduce(operator.mul, factors),
    sympy.Pow: operator.pow,
    sym.Less: lambda a, b: np.less(a, b) * 1.0,
    sym.LessEqual: lambda a, b: np.less_equal(a, b) * 1.0,
    sym.Equal: lambda a, b: np.equal(a, b) * 1.0,
    sym.Floor: np.floor,
    sym.Sign: np.sign,
    sym.Magnitude: np.abs,
    sym.Larger: np.maximum,
    sym.Smaller: np.minimum,
    sym.Where: lambda condition, a, b: np.where(condition != 0, a, b),
    sym.Ratio: lambda a, b: np.where(b != 0, np.divide(a, b), 0.0),
    sym.PoissonCount: _poisson_count,
    sym.BinomialCount: _binomial_count,
    sym.Old: lambda a: a,
    sym.Changing: lambda a, b, w: a + (b - a) * w,
    sym.ByAxis: lambda *values: functools.reduce(np.maximum, values),
}


def split_fraction(product: Expr) -> tuple[list[Expr], list[Expr]]:
    """Returns a product's factors above and below the line.

    SymPy stores a/b as a·b⁻¹, which would round twice.
    """
    above, below = [], []
    for factor in sympy.Mul.make_args(product):
        if factor.is_Pow and factor.exp.is_Number and factor.exp < 0:
            below.append(factor.base**-factor.exp)
        elif factor.is_Rational and not factor.is_Integer:
            above.append(sympy.Integer(factor.p))
            below.append(sympy.Integer(factor.q))
        else:
            above.append(factor)
    return above, below


def apply(function: type, *arguments: float) -> float:
    """Applies one function to plain numbers. Overflow and domain errors give inf and nan."""
    with np.errstate(all="ignore"):
        return float(FUNCTIONS[function](*map(np.float64, arguments)))


class Program:
    """Some expressions as a flat list of NumPy calls, in which shared parts are computed once.

    Call it with one number or array for each of `inputs`. It returns a list with one result for
    each expression. An input may be any subexpression, such as a nonlocal term.
    """

    def __init__(self, expressions: Sequence[Expr], inputs: Sequence[Expr]) -> None:
        self._slots = {expression: slot for slot, expression in enumerate(inputs)}
        self._inputs = len(inputs)
        self._steps: list[tuple[Callable[..., Any], list[int]]] = []
        self._results = [self._slot(sympy.sympify(each, strict=True)) for each in expressions]

    def _step(self, function: Callable[..., Any], arguments: list[int]) -> int:
        self._steps.append((function, arguments))
        return self._inputs + len(self._steps) - 1

    def _slot(self, expression: Expr) -> int:
        if expression not in self._slots:
            self._slots[expression] = self._compute(expression)
        return self._slots[expression]

    def _compute(self, expression: Expr) -> int:
        if expression.is_Atom:
            value = np.float64(float(expression) if expression.is_finite else np.nan)
            return self._step(lambda: value, [])
        above, below = split_fraction(expression)
        if below:
            sides = [
                self._step(FUNCTIONS[sympy.Mul], [self._slot(part) for part in side])
                for side in (above or [sympy.S.One], below)
            ]
            return self._step(operator.truediv, sides)
        arguments = [self._slot(argument) for argument in expression.args]
        is_series = isinstance(expression, sym.Series)
        return self._step(expression.table if is_series else FUNCTIONS[expression.func], arguments)

    def __call__(self, *inputs: Any) -> list[Any]:
        values = [np.asarray(value, dtype=float)[()] for value in inputs]
        with np.errstate(all="ignore"):
            for function, arguments in self._steps:
                values.append(function(*[values[slot] for slot in arguments]))
        return [values[slot] for slot in self._results]


@functools.lru_cache(1024)
def program(expressions: tuple[Expr, ...], inputs: tuple[Expr, ...]) -> Program:
    """Returns a `Program`, which is remembered, since a repeated run asks for the same ones."""
    return Program(expressions, inputs)


def evaluate(expression: Expr, values: Mapping[Expr, Any]) -> Any:
    """Evaluates one expression. `values` gives a number or an array for each of its symbols."""
    return program((expression,), tuple(values))(*values.values())[0]
