"""Finds all non-negative equilibria of a small rational model, by Gröbner bases in exact
arithmetic.

Each set of species that may be present, a face of the non-negative orthant, is solved by itself.
Unlike a search, this proves that no equilibrium is missed.
"""

import itertools

import numpy as np
import sympy
from sympy import Expr

from parsim.analysis.well_mixed.model import WellMixed
from parsim.analysis.well_mixed.time_limit import OutOfTime, can_interrupt, time_limit
from parsim.array_types import Array
from parsim.expressions import symbols as sym

# Gröbner bases can take very long. Beyond these limits the search by Newton's method takes over.
_MOST_SPECIES = 4
_SECONDS = 3.0
_HIGHEST_DEGREE = 64


class _NoProof(Exception):
    """The model is not of the kind that can be solved exactly."""


def all_equilibria(model: WellMixed) -> Array | None:
    """Returns all equilibria by [equilibrium, species], or None if no proof is found in time."""
    if (
        len(model.shown) > _MOST_SPECIES
        or len(model.counters) > _MOST_SPECIES
        or not can_interrupt()
    ):
        return None
    try:
        with time_limit(_SECONDS):
            values = {symbol: _decimal(value) for symbol, value in model.constants.items()}
            reactions = [
                f.xreplace({x: _decimal(x) for x in f.atoms(sympy.Float)}).xreplace(values)
                for f in model.reactions
            ]
            if max(map(_degree, reactions)) > _HIGHEST_DEGREE:
                raise _NoProof
            laws = [_total(law, model) for law in model.laws]
            faces = itertools.product((False, True), repeat=model.size)
            states = [
                state for face in faces for state in _on_face(reactions, laws, model.unknowns, face)
            ]
    except (_NoProof, OutOfTime, sympy.polys.polyerrors.BasePolynomialError):
        return None
    return np.reshape(states, (-1, model.size))


def _degree(expression: Expr) -> float:
    """Estimates the degree with everything multiplied out.

    It is tested first, because arithmetic on a huge power could not be interrupted.
    """
    if expression.is_Pow and expression.exp.is_Number:
        return abs(float(expression.exp)) * max(_degree(expression.base), 1)
    degrees = [_degree(part) for part in expression.args]
    return sum(degrees) if expression.is_Mul else max(degrees, default=expression.is_Symbol)


def _total(law: Array, model: WellMixed) -> Expr:
    """Returns the equation of a conserved total: c·u less its value at the start."""
    weights = [_decimal(c) for c in law]
    total = _decimal(float(f"{law @ model.start:.14g}"))
    return sum(c * u for c, u in zip(weights, model.unknowns, strict=True)) - total


def _decimal(value: float) -> Expr:
    """Returns the fraction that a float's shortest decimal spells, so that 0.1 is 1/10."""
    return sympy.Rational(repr(float(value)))


def _restricted(reaction: Expr, own: Expr, absent: list[Expr]) -> Expr:
    """Sets the absent species to 0 in the reaction of the species `own`.

    That species goes first, so that it stays absent even if its rate divides by another absent one.
    """
    for symbol in sorted(absent, key=lambda each: each != own):
        reaction = reaction.xreplace({symbol: sympy.S.Zero})
    return reaction


def _sign(expression: Expr) -> int:
    """Returns the sign for all positive densities, if the coefficients alone settle it."""
    product = sympy.Mul(*sympy.fraction(sympy.together(expression)))
    signs = set(
        map(sympy.sign, sympy.Poly(product).coeffs() if product.free_symbols else [product])
    )
    if len(signs) > 1:
        raise _NoProof
    return int(signs.pop())


def _rational(expression: Expr) -> Expr:
    """Writes out abs and ratio. ratio(a, b) is a/b only where b cannot vanish."""
    unsigned = expression.replace(sym.Magnitude, lambda a: _sign(a) * a)
    return unsigned.replace(sym.Ratio, lambda a, b: a / b if _sign(b) else sympy.S.Zero)


def _on_face(
    reactions: list[Expr], laws: list[Expr], unknowns: list[Expr], present: tuple[bool, ...]
) -> list[list[float]]:
    """Returns the equilibria at which exactly the `present` species are positive."""
    free = list(itertools.compress(unknowns, present))
    absent = [u for u in unknowns if u not in free]
    tops, nonzero = (
        [law.xreplace(dict.fromkeys(absent, sympy.S.Zero)) for law in laws],
        sympy.Mul(*free),
    )
    for reaction, own in zip(reactions, unknowns, strict=True):
        rate = _rational(_restricted(reaction, own, absent))
        if rate.has(sympy.nan):
            raise _NoProof
        if rate.has(sympy.zoo):
            return []
        if rate.atoms(sympy.Function) or not rate.is_rational_function(*unknowns):
            raise _NoProof
        top, bottom = sympy.fraction(sympy.cancel(rate))
        tops.append(top)
        nonzero *= bottom
    if not free:
        return [] if any(tops) else [[0.0] * len(unknowns)]
    # `inverse` removes solutions on the face's edge; `label` takes another value at each solution.
    inverse, label = sympy.symbols("inverse label")
    mixture = sum(sympy.prime(3 * i + 1) * u for i, u in enumerate(free))
    equations = [*(top for top in tops if top != 0), 1 - inverse * nonzero, label - mixture]
    basis = sympy.groebner(equations, inverse, *free, label, order="grevlex", domain="QQ")
    if basis.exprs == [1]:
        return []
    if not basis.is_zero_dimensional:
        raise _NoProof
    *solved, last = basis.fglm("lex").exprs
    formulas = {u: sympy.expand(u - e) for u, e in zip(free, solved[1:], strict=False)}
    if len(solved) != len(free) + 1 or any(f.free_symbols - {label} for f in formulas.values()):
        raise _NoProof
    states = []
    for root in set(sympy.Poly(last, label).real_roots(radicals=False)):
        value = {label: root.evalf(120)}
        state = [float(formulas[u].xreplace(value)) if u in free else 0.0 for u in unknowns]
        if all(x > 0 for x in itertools.compress(state, present)):
            states.append(state)
    return states
