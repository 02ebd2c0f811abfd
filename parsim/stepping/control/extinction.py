"""Species that can die out in a finite time, as under u' = -sqrt(u) or a harvest that ends at 0.

A step across that moment ends below zero, or a hair above it. The exact solution stays at 0.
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


def _can_die_out(case: Case, i: int) -> bool:
    """True if the reaction has a root of the density, or a switch where that is 0."""
    reaction, u = sym.without_old(case.species[i].reaction), sym.species(i)
    roots = [
        power.base
        for power in reaction.atoms(sympy.Pow)
        if sym.is_constant(power.exp) and 0 < case.value(power.exp) < 1
    ]
    candidates = [*roots, *thresholds([reaction]), *(r.args[1] for r in reaction.atoms(sym.Ratio))]
    return any(each.has(u) and _vanishes(each.xreplace({u: sympy.S.Zero})) for each in candidates)


def _vanishes(expression: Expr) -> bool:
    return expression == 0 or expression in (sym.Magnitude(0), sym.Larger(0, 0))


class Extinction:
    """`species` are those that start as densities and can die out."""

    @staticmethod
    def needs(case: Case) -> Needs:
        mortal = any(_can_die_out(case, i) for i in range(len(case.species)))
        return {"settled": Fields(int(mortal), shared=Scratch.OPERAND)}

    def __init__(self, landscape: Landscape, ranges: Sequence[Extremes]) -> None:
        case, block = landscape.case, landscape.block
        self.species = [i for i, r in enumerate(ranges) if r.low >= 0 and _can_die_out(case, i)]
        self._settled = [each[: block.size] for each in block.borrow(self.needs(case)["settled"])]
        inputs, self._scalars = landscape.inputs, landscape.scalars(2)
        h, dead = (sym.parameter(len(case.parameters) + k) for k in (0, 1))
        self._kernels = {}
        for i in self.species:
            u, reaction = sym.species(i), sym.without_old(case.species[i].reaction)
            held = {term: term for term in reaction.atoms(sym.Nonlocal)}
            at_zero = reaction.xreplace({**held, u: sympy.S.Zero})
            # A model that goes on falling at 0 is left to do so.
            overshot = sym.Less(u, 0) * (1 - sym.Less(at_zero, 0))
            doomed = sym.Less(0, u) * sym.Less(u, dead) * sym.Less(u + h * reaction, 0)
            # Unlike a plain decay, such a loss is more than proportional at a lower density.
            doomed *= sym.Less(512 * reaction.xreplace({**held, u: u / 1024}), reaction)
            self._kernels[i] = Pointwise([sym.Where(overshot + doomed, 0, u)], inputs)

    def settle(self, t: float, u: Array, h: float, dead: Mapping[int, float]) -> None:
        """Sets to 0 what overshot, and what would not last another step of h.

        For a species in `dead`, the second also needs a density under that.
        """
        for i, kernel in self._kernels.items():
            self._scalars[:] = h, dead.get(i, math.inf)
            kernel(u, t, self._settled)
            u[i] = self._settled[0]
