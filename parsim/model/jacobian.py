"""The symbolic Jacobian of the reactions, and the graph of which species depends on which.

Step control, the implicit schemes and the analyses all take their derivatives from here.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import Program
from parsim.model.case import Case

Entries = Mapping[tuple[int, int], Expr]  # by (i, j); those that are 0 are left out
# SymPy's derivative of a larger expression takes too long, and is larger still.
_MOST_NODES = 600
# The step of a difference quotient. Its relative part is near the square root of the rounding
# error, and its absolute part keeps it from vanishing at a density of 0.
_RELATIVE_STEP, _LEAST_STEP = 1e-7, 1e-110
# `singular_species` compares the Jacobian at two tiny densities. An entry that grows by this factor
# between them has no bound. All else has values that are unlikely to be special for any model.
_TINY_DENSITIES, _UNBOUNDED_GROWTH = (1e-30, 1e-60), 1.5
_ORDINARY_DENSITY, _ORDINARY_VALUE = 0.7, 0.618


def derivative(expression: Expr, density: Expr) -> Expr:
    """Differentiates by a density in one cell, with the nonlocal terms held fixed.

    For a very large expression the result is a difference quotient.
    """
    if not expression.has(density):
        return sympy.S.Zero
    if sum(1 for _ in sympy.preorder_traversal(expression)) <= _MOST_NODES:
        return sym.local_derivative(expression, density)
    held = {term: term for term in expression.atoms(sym.Nonlocal, sym.Stepwise)}
    change = _RELATIVE_STEP * sym.Magnitude(density) + _LEAST_STEP
    return (expression.xreplace({**held, density: density + change}) - expression) / change


def _densities(expression: Expr) -> list[Expr]:
    return list(map(sym.species, sym.indices([expression], sym.Density)))


class ReactionJacobian(NamedTuple):
    """The derivatives of the reactions f, each by the pair of species (i, j).

    `local` is ∂f_i/∂u_j with the nonlocal terms held fixed. `averaged` is what those terms add to
    it when u_j changes everywhere at once. It may hold integrals that the reactions do not.
    """

    local: Entries
    averaged: Entries


def _through_nonlocal_terms(expression: Expr, density: Expr) -> Expr:
    """Returns the part of ∂expression/∂density that acts through nonlocal terms.

    By the chain rule, a term T(w) adds gain·T(∂w/∂density), with gain = ∂expression/∂T. Treating
    the product p = gain·∂w/∂density as smooth turns that into T.on_uniform·p. For a total, that
    would overstate a narrow p by the size of the habitat. But there the map has rank one, and its
    only eigenvalue is exactly T(p). Totals are summed before they are integrated, so that those
    which cancel, as in total(f·u)/total(u), add nothing.
    """
    terms = sym.nonlocal_terms([expression])
    stand_ins = {term: sympy.Dummy() for term in terms}
    outermost, restore = expression.xreplace(stand_ins), {d: t for t, d in stand_ins.items()}
    pointwise = integrand = sympy.S.Zero
    for term in terms:
        if term.on_uniform == 0 or not term.operand.has(density):
            continue
        gain = derivative(outermost, stand_ins[term]).xreplace(restore)
        slope = derivative(term.operand, density) + _through_nonlocal_terms(term.operand, density)
        if term.on_uniform.has(sym.AREA):
            integrand += gain * slope * term.on_uniform / sym.AREA
        else:
            pointwise += gain * slope * term.on_uniform
    return pointwise if integrand == 0 else pointwise + sym.Total(sym.finite_or_zero(integrand))


@functools.lru_cache(16)
def of_expressions(reactions: tuple[Expr, ...]) -> ReactionJacobian:
    """Returns the Jacobian of any rates, of which there is one for each species."""
    local: dict[tuple[int, int], Expr] = {}
    averaged: dict[tuple[int, int], Expr] = {}
    for i, reaction in enumerate(reactions):
        for u in _densities(reaction):
            local[i, u.index] = derivative(reaction, u)
            averaged[i, u.index] = _through_nonlocal_terms(reaction, u)
    return ReactionJacobian(
        *({k: e for k, e in each.items() if e != 0} for each in (local, averaged))
    )


def of_reactions(case: Case) -> ReactionJacobian:
    return of_expressions(case.reactions)


def reachable(count: int, pairs: Iterable[tuple[int, int]]) -> np.ndarray:
    """Returns a matrix whose entry [i, j] is true if i is j, or a chain of pairs leads to j."""
    linked = np.eye(count, dtype=bool)
    for pair in pairs:
        linked[pair] = True
    if count <= 2:  # There are no longer chains, and a small run is spared a slow import.
        return linked
    from scipy.sparse.csgraph import shortest_path

    return np.isfinite(shortest_path(linked, unweighted=True))


def feedback_loops(count: int, pairs: Iterable[tuple[int, int]]) -> list[list[int]]:
    """Lists the sets of species that all depend on each other: the strongly connected components.

    The pair (i, j) says that i depends on j. Each set comes after those that it depends on.
    """
    linked = reachable(count, pairs)
    loops = {tuple(np.flatnonzero(row).tolist()) for row in linked & linked.T}
    # A set reaches more species than any set that it depends on.
    return sorted(map(list, loops), key=lambda loop: (linked[loop[0]].sum(), loop))


def dependencies(case: Case) -> set[tuple[int, int]]:
    """Returns the pairs (i, j) for which any term of species i contains species j."""
    found = set()
    for i, species in enumerate(case.with_balances_as_rates.species):
        found |= {(i, j) for j in sym.indices((term for _, term in species.terms()), sym.Density)}
        found |= {(i, j) for j, entry in enumerate(species.diffusion) if entry != 0 and j != i}
    return found


def singular_species(case: Case) -> list[int]:
    """Lists the species near whose absence the Jacobian has no bound, as with sqrt(u) or v/u.

    The Jacobian is evaluated as each species vanishes alone, and as all vanish together.
    """
    entries = list(of_reactions(case).local.values())
    powers = {power for entry in entries for power in entry.atoms(sympy.Pow)}
    plain = all(power.exp.is_Integer and power.exp > 0 for power in powers)
    if plain and not any(entry.has(sympy.log, sym.Ratio) for entry in entries):
        return []
    n = len(case.species)
    vanishing = np.vstack([np.eye(n), np.ones(n)]).T  # by [species, probe]
    values: dict[Expr, float | Array] = {}
    for entry in entries:
        values |= dict.fromkeys(
            entry.free_symbols | entry.atoms(sym.Nonlocal, sym.PointMass), _ORDINARY_VALUE
        )
    values |= case.parameter_values
    values |= {
        sym.species(j): _ORDINARY_DENSITY * np.power.outer(_TINY_DENSITIES, vanishing[j])
        for j in range(n)
    }
    singular = set()
    found = Program(entries, list(values))(*values.values())
    for entry, value in zip(entries, found, strict=True):
        near, nearer = abs(np.broadcast_to(value, (2, n + 1)))
        *alone, together = nearer > _UNBOUNDED_GROWTH * near
        singular |= set(np.flatnonzero(alone).tolist())
        if together and not any(alone):
            singular |= set(sym.indices([entry], sym.Density))
    return sorted(singular)
