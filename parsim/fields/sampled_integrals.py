"""Computes total, mean, maximum and probe with NumPy, for starts and for saved fields.

It works on one slab of the grid at a time, so it needs neither MPI nor much memory.
"""

import math
from collections.abc import Callable

import numpy as np
from sympy import Expr

from parsim.array_types import Array, Region
from parsim.expressions import symbols as sym
from parsim.fields import point_mass
from parsim.model.case import Case
from parsim.regions import slabs

# An operand over a region, and where that is inside the habitat.
Sampled = Callable[[Expr, Region], tuple[Array, np.ndarray]]


def integral(case: Case, term: Expr, sampled: Sampled) -> float:
    """Returns the value of one such term. `sampled` evaluates its operand over any region."""
    domain, total, weight, top = case.domain, 0.0, 0.0, -math.inf
    if isinstance(term, sym.Probe):
        for cell, share in point_mass.shares(domain, map(case.value, term.args[1:])).items():
            values, inside = sampled(term.args[0], tuple(slice(i, i + 1) for i in cell))
            total, weight = total + share * values[inside].sum(), weight + share * inside.sum()
        return total / weight if weight else math.nan
    for _, piece in slabs(tuple(slice(0, n) for n in domain.shape)):
        values, inside = sampled(term.args[0], piece)
        widths = np.ix_(*(domain.widths(axis)[part] for axis, part in enumerate(piece)))
        masses = np.broadcast_to(math.prod(widths), inside.shape)[inside]
        total, weight = total + values[inside] @ masses, weight + masses.sum()
        top = np.max(values[inside], initial=top)
    if isinstance(term, sym.Total):
        return float(total * math.prod(domain.spacing))
    return float(top if isinstance(term, sym.Maximum) else total / (weight or math.nan))
