"""How the reactions answer a small change of the densities in one cell."""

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


def derivative(expression: Expr, density: Expr) -> Expr:
    """With nonlocal terms held fixed; for a very large expression, as a difference quotient."""
    if not expression.has(density):
        return sympy.S.Zero
    if sum(1 for _ in sympy.preorder_traversal(expression)) <= _MOST_NODES:
        return sym.local_derivative(expression, density)
    held = {term: term for term in expression.atoms(sym.Nonlocal, sym.Stepwise)}
    change = 1e-7 * sym.Magnitude(density) + 1e-110
    return (expression.xreplace({**held, density: density + change}) - expression) / change


def _densities(expression: Expr) -> list[Expr]:
    return list(map(sym.species, sym.indices([expression], sym.Density)))


class ReactionJacobian(NamedTuple):
    """`local` is ∂f_i/∂u_j. `averaged` is what a change over a whole neighbourhood adds to it."""

    local: Entries
    averaged: Entries


@functools.lru_cache(16)
def of_expressions(reactions: tuple[Expr, ...]) -> ReactionJacobian:
    local: dict[tuple[int, int], Expr] = {}
    averaged: dict[tuple[int, int], Expr] = {}
    for i, reaction in enumerate(reactions):
        for u in _densities(reaction):
            local[i, u.index] = derivative(reaction, u)
        for average in (t for t in sym.nonlocal_terms([reaction]) if t.on_uniform == 1):
            stand_in = sympy.Dummy()
            gain = derivative(reaction.xreplace({average: stand_in}), stand_in)
            for u in _densities(operand := average.args[0]):
                term = gain.xreplace({stand_in: average}) * derivative(operand, u)
                averaged[i, u.index] = averaged.get((i, u.index), 0) + term
    return ReactionJacobian(
        *({k: e for k, e in each.items() if e != 0} for each in (local, averaged))
    )


def of_reactions(case: Case) -> ReactionJacobian:
    return of_expressions(case.reactions)


def reachable(count: int, pairs: Iterable[tuple[int, int]]) -> np.ndarray:
    """[i, j] is true if a chain of pairs leads from i to j, or i is j."""
    linked = np.eye(count, dtype=bool)
    for pair in pairs:
        linked[pair] = True
    for k in range(count):
        linked |= np.outer(linked[:, k], linked[k])
    return linked


def feedback_loops(count: int, pairs: Iterable[tuple[int, int]]) -> list[list[int]]:
    """The sets of species that all depend on each other, each after those that it depends on."""
    linked = reachable(count, pairs)
    loops = {tuple(np.flatnonzero(row).tolist()) for row in linked & linked.T}
    return sorted(map(list, loops), key=lambda loop: (linked[loop[0]].sum(), loop))


def dependencies(case: Case) -> set[tuple[int, int]]:
    """The pairs (i, j) for which any term of species i contains species j."""
    found = set()
    for i, species in enumerate(case.with_balances_as_rates.species):
        found |= {(i, j) for j in sym.indices((term for _, term in species.terms()), sym.Density)}
        found |= {(i, j) for j, entry in enumerate(species.diffusion) if entry != 0 and j != i}
    return found


def singular_species(case: Case) -> list[int]:
    """The species near whose absence the Jacobian has no bound, as with sqrt(u) or v/u.

    It is probed as each species vanishes alone, and as all vanish together.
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
            entry.free_symbols | entry.atoms(sym.Nonlocal, sym.PointMass), 0.618
        )
    values |= case.parameter_values
    values |= {sym.species(j): 0.7 * np.power.outer([1e-30, 1e-60], vanishing[j]) for j in range(n)}
    singular = set()
    found = Program(entries, list(values))(*values.values())
    for entry, value in zip(entries, found, strict=True):
        near, nearer = abs(np.broadcast_to(value, (2, n + 1)))
        *alone, together = nearer > 1.5 * near
        singular |= set(np.flatnonzero(alone).tolist())
        if together and not any(alone):
            singular |= set(sym.indices([entry], sym.Density))
    return sorted(singular)
