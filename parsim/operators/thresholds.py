"""This module handles reactions that switch at a threshold on the densities, and can rest on it.

Let g = 0 be the threshold. If the rates on both sides drive g toward 0, the exact solution slides
along it, with the blend of the two rates that keeps g there (Filippov's solution). Steps that took
either side whole would chatter, and shrink for ever. So the blend is chosen to bring g to 0 within
one step.
"""

import functools
from collections.abc import Sequence

import sympy
from sympy import Expr

from parsim.expressions import symbols as sym

# Within this share of a step's travel from the threshold, the blend also serves a cell that leaves.
_NEAR = 0.05
# MOVEMENT(i) is the symbol for what diffusion and advection add to the rate of species i.
MOVEMENT = functools.cache(lambda i: sympy.Symbol(f"movement{i}"))


def thresholds(reactions: Sequence[Expr]) -> dict[Expr, dict[Expr, tuple[int, int]]]:
    """Finds the thresholds g = 0 in the reactions.

    Returns for each g the comparisons that switch there, each with its values for g < 0 and g > 0.
    """
    found: dict[Expr, dict[Expr, tuple[int, int]]] = {}
    switches = {s for f in reactions for s in sym.parts_of(f, sym.Less, sym.LessEqual, sym.Sign)}
    for switch in sorted(switches, key=str):
        if isinstance(switch, sym.Sign):
            g, values = switch.args[0], (-1, 1)
        else:
            g, values = switch.args[1] - switch.args[0], (0, 1)
        if g.has(sym.Density):
            if -g in found:
                g, values = -g, values[::-1]
            found.setdefault(g, {})[switch] = values
    return found


@functools.lru_cache(16)
def blended(reactions: tuple[Expr, ...], step: Expr) -> list[Expr]:
    """Returns the reactions with Filippov's blend, for a step whose length is the symbol `step`.

    With `rising` and `falling` the values of dg/dt under the rates below and above the threshold,
    the rate above gets the share (g/step + rising)/(rising - falling), kept between 0 and 1.
    """
    result = list(reactions)
    held = {term: term for f in reactions for term in f.atoms(sym.Nonlocal)}
    for g, switches in thresholds(reactions).items():
        below, above = (
            [
                f.xreplace({**held, **{s: sympy.Integer(v[side]) for s, v in switches.items()}})
                for f in reactions
            ]
            for side in (0, 1)
        )
        slopes = {j: sym.local_derivative(g, sym.species(j)) for j in sym.indices([g], sym.Density)}
        drift = sym.local_derivative(g, sym.TIME) + sum(s * MOVEMENT(j) for j, s in slopes.items())
        rising, falling = (drift + sum(s * f[j] for j, s in slopes.items()) for f in (below, above))
        gap = rising - falling
        attracts = sym.LessEqual(0, rising) * sym.LessEqual(falling, 0)
        applies = sym.Less(0, gap) * (attracts + sym.Less(sym.Magnitude(g), _NEAR * step * gap))
        share = sym.Smaller(sym.Larger(sym.Ratio(g / step + rising, gap), 0), 1)
        for i, f in enumerate(reactions):
            if below[i] != above[i]:
                result[i] += sym.Where(applies, below[i] + share * (above[i] - below[i]) - f, 0)
    return result
