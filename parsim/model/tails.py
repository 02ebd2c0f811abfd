"""The weighting of a `disperse`: its mass, its reach, and the walls that it meets."""

import math
from typing import NamedTuple

import numpy as np
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import evaluate
from parsim.model.case import Case

# Distances in scales, from deep within the smallest cell to far beyond any domain.
RADII = np.geomspace(1e-12, 1e24, 36_001)
_SPHERES = (2.0, 2 * math.pi, 4 * math.pi)


class Tail(NamedTuple):
    """`values` are those of k at RADII, and `shells` their shares of ∫k over all space."""

    values: Array
    shells: Array
    mass: float  # ∫k, for a scale of 1

    def reach(self, share: float) -> float:
        """In scales: beyond it, k stays under this share of its peak."""
        last = np.flatnonzero(self.values >= share * self.values.max())[-1]
        return float(RADII[min(last + 1, RADII.size - 1)])

    @property
    def is_fat(self) -> bool:
        """True if it falls more slowly than any exponential."""
        return self.reach(1e-100) > 2.2 * self.reach(1e-50)


def profile(case: Case, number: int, r: Array) -> Array:
    values = evaluate(case.weighting(number), {**case.parameter_values, sym.DISTANCE: r})
    # Far out, a product such as r^20*exp(-r) may be infinity times 0.
    return np.where(np.isnan(values) & (r > 1e3), 0.0, values)


def tail(case: Case, number: int) -> Tail:
    values, ndim = profile(case, number, RADII), case.domain.ndim
    shells = _SPHERES[ndim - 1] * values * RADII**ndim * math.log(RADII[1] / RADII[0])
    with np.errstate(all="ignore"):
        return Tail(values, shells / shells.sum(), float(shells.sum()))


def reflecting(case: Case, term: Expr) -> list[tuple[bool, ...]] | None:
    """By [axis][side], for the species that disperse; None if they disagree."""
    movers = sym.indices([term.args[0]], sym.Density)
    walls = [case.species[i].walls for i in movers] or [case.domain.walls]
    found = {tuple(tuple(w.reflects for w in pair) for pair in each.sides) for each in walls}
    return list(found.pop()) if len(found) == 1 else None


def why_unusable(case: Case, term: Expr) -> str:
    scale, found = case.value(term.args[1]), tail(case, int(term.args[2]))
    if not 0 < scale < math.inf:
        return f"the scale of disperse is {scale:g}. Give a positive one."
    if not (found.values.min() >= 0 and found.mass > 0 and found.shells[-1000:].sum() < 1e-4):
        return (
            "disperse does not cut its kernel at r = 1, so the kernel must be 0 or more "
            f"everywhere, and have a finite integral in {case.domain.ndim}D. Make it fall faster."
        )
    if (walls := reflecting(case, term)) is None:
        return "the species in this disperse have different walls. Give them the same."
    if case.domain.nodes and any(len(set(pair)) > 1 for pair in walls):
        return 'on nodes, disperse needs the two walls of an axis alike. Use points = "centres".'
    return ""
