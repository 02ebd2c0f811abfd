"""This module handles species that can die out in a finite time.

That happens under u' = -sqrt(u), or under a constant harvest that ends at 0. A step across that
moment ends below zero, or just above it, whereas the exact solution stays at 0.
"""

import math
from collections.abc import Mapping, Sequence

import sympy
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.kernels.pointwise import Pointwise
from parsim.model.case import Case
from parsim.operators.thresholds import thresholds
from parsim.parallel.block import Extremes
from parsim.parallel.needs import Fields, Needs, Scratch

# A plain decay is proportional to the density. A loss that ends in extinction is not: at a density
# that is this many times lower, it is still over twice what proportion would give.
_DILUTION = 1024


def _can_die_out(case: Case, i: int) -> bool:
    """Returns whether the reaction has a root of the density, or a switch where that is 0."""
    reaction, u = sym.without_old(case.species[i].reaction), sym.species(i)
    roots = [
        power.base
        for power in sym.parts_of(reaction, sympy.Pow)
        if sym.is_constant(power.exp) and 0 < case.value(power.exp) < 1
    ]
    candidates = [
        *roots,
        *thresholds([reaction]),
        *(r.args[1] for r in sym.parts_of(reaction, sym.Ratio)),
    ]
    return any(each.has(u) and _vanishes(each.xreplace({u: sympy.S.Zero})) for each in candidates)


def _vanishes(expression: Expr) -> bool:
    return expression == 0 or expression in (sym.Magnitude(0), sym.Larger(0, 0))


class Extinction:
    """Sets cells to 0 as they die out. `species` lists those that start non-negative and can."""

    @staticmethod
    def needs(case: Case) -> Needs:
        needed = any(_can_die_out(case, i) for i in range(len(case.species)))
        return {"settled": Fields(int(needed), shared=Scratch.OPERAND)}

    def __init__(self, landscape: Landscape, ranges: Sequence[Extremes]) -> None:
        case, block = landscape.case, landscape.block
        self.species = [i for i, r in enumerate(ranges) if r.low >= 0 and _can_die_out(case, i)]
        self._settled = [each[: block.size] for each in block.borrow(self.needs(case)["settled"])]
        inputs, self._scalars = landscape.inputs, landscape.scalars(2)
        h, extinct_below = (sym.parameter(len(case.parameters) + k) for k in (0, 1))
        self._kernels = {}
        for i in self.species:
            u, reaction = sym.species(i), sym.without_old(case.species[i].reaction)
            held = {term: term for term in reaction.atoms(sym.Nonlocal)}
            at_zero = reaction.xreplace({**held, u: sympy.S.Zero})
            # A model that goes on falling at 0 is left to do so.
            overshot = sym.Less(u, 0) * (1 - sym.Less(at_zero, 0))
            doomed = sym.Less(0, u) * sym.Less(u, extinct_below) * sym.Less(u + h * reaction, 0)
            diluted = reaction.xreplace({**held, u: u / _DILUTION})
            doomed *= sym.Less(_DILUTION // 2 * diluted, reaction)
            self._kernels[i] = Pointwise([sym.Where(overshot + doomed, 0, u)], inputs)

    def settle(self, t: float, u: Array, h: float, extinct_below: Mapping[int, float]) -> None:
        """Sets to 0 the cells that overshot 0, and those that would not last another step of h.

        For a species in `extinct_below`, the latter must also be under the density given there.
        """
        for i, kernel in self._kernels.items():
            self._scalars[:] = h, extinct_below.get(i, math.inf)
            kernel(u, t, self._settled)
            u[i] = self._settled[0]
