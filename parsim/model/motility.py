"""Recognises a motility that a case spells as a diffusion and a velocity.

Animals that move at random, at a pace m which depends on where they are, obey ∂u/∂t = ∇²(m·u). That
equals ∇·(m∇u) - ∇·(u·v) with the velocity v = -∇m. On the grid those two terms would not balance
where m jumps, so they are solved as one.
"""

import sympy
from sympy import Expr

from parsim.expressions import symbols as sym

# Expanding an expression with more operations than this could take very long.
_MOST_EXPANDED = 200


def _same_everywhere(difference: Expr) -> bool:
    if not sym.is_uniform(difference) and sympy.count_ops(difference) < _MOST_EXPANDED:
        difference = sympy.expand(difference, multinomial=False, power_exp=False)
    return sym.is_uniform(difference)


def _descents(component: Expr) -> dict[Expr, Expr]:
    """Finds the terms of a velocity that are c·(-∇w) with a uniform c, and maps each to c·w."""
    found = {}
    for term in sympy.Add.make_args(component):
        for slope in term.atoms(sym.Gradient):
            if sym.is_uniform(factor := term / slope):
                found[term] = -factor * slope.args[0]
    return found


def from_recipe(diffusion: Expr, velocity: tuple[Expr, ...]) -> tuple[Expr, ...] | None:
    """If the velocity holds the term -∇diffusion, returns the rest of it.

    Otherwise returns None.
    """
    if not velocity or sym.is_uniform(diffusion):
        return None
    by_axis = [_descents(component) for component in velocity]
    potentials = list(by_axis[0].values())
    for chosen in [potentials, *([each] for each in potentials)]:
        if not _same_everywhere(diffusion - sympy.Add(*chosen)):
            continue
        rest = []
        for axis, (component, descents) in enumerate(zip(velocity, by_axis, strict=True)):
            along = [t for t, w in descents.items() if w in chosen and _axes(t) == {axis}]
            rest += [component - sympy.Add(*along)] if len(along) == len(chosen) else []
        if len(rest) == len(velocity):
            return tuple(rest) if any(part != 0 for part in rest) else ()
    return None


def _axes(term: Expr) -> set[int]:
    """Returns the axes of the gradients among a product's factors."""
    return {
        int(part.args[1]) for part in sympy.Mul.make_args(term) if isinstance(part, sym.Gradient)
    }
