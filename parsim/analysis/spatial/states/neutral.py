"""The directions in which steady states are not isolated, so that the Jacobian is singular.

A conserved total has a steady state for each of its values. A pattern on a periodic axis can slide.
A steady species of which only the gradient matters can be raised by any constant.
"""

import numpy as np

from parsim.analysis.spatial.islands import island_numbers
from parsim.analysis.spatial.problem import Problem
from parsim.analysis.spatial.unknowns import Unknowns
from parsim.analysis.well_mixed.invariants import conservation_laws
from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.model.case import Case
from parsim.parallel.halo import Padding

# Each island's total borders the Jacobian with a dense row, so there is a limit to their number.
_MOST_ISLANDS = 64


def conserved(problem: Problem, unknowns: Unknowns, u: Array) -> Array:
    """Returns the rows c, over the species, for which the whole discrete equation keeps ∫c·u.

    They are found from the integrals of the rates at random states.
    """
    members, generator = unknowns.members, np.random.default_rng(0)
    rates, sizes = np.empty((2, 2 * len(members) + 6, len(members)))
    for k in range(len(rates)):
        levels = unknowns.by_species(10 ** generator.uniform(-1, 1, len(u)))
        rate = problem.rate(unknowns.unpack(levels * (1 + unknowns.random(k) / 10), u))[members]
        rates[k], sizes[k] = map(problem.landscape.integrals, (rate, abs(rate)))
    # A balance is no rate, so noise keeps a steady species out of every law.
    for k in (k for k, i in enumerate(members) if i in problem.steady):
        rates[:, k] = sizes[:, k] = generator.uniform(1, 2, len(rates)) * (sizes[:, k] + 1e-100)
    found = conservation_laws(rates, sizes)
    laws = np.zeros((len(found), len(u)))
    laws[:, members] = found
    return laws


def free_levels(problem: Problem, unknowns: Unknowns, u: Array) -> list[int]:
    """Returns the steady species to which a constant can be added without changing any rate."""
    found, x = [], 1 + unknowns.random(0) / 10
    for i in sorted(set(unknowns.members) & set(problem.steady)):
        raised = x + unknowns.by_species(np.arange(len(u)) == i)
        before, after = (unknowns.pack(problem.rate(unknowns.unpack(y, u))) for y in (x, raised))
        if unknowns.peak(after - before) <= 1e-13 * unknowns.peak(before):
            found.append(i)
    return found


def _regions(problem: Problem, unknowns: Unknowns, law: Array, u: Array) -> list[np.ndarray]:
    """Returns the masks of the cells that keep this total: each island if it does, or else all."""
    islands, count = island_numbers(problem.landscape)
    everywhere = [islands >= 0]
    if not 1 < count <= _MOST_ISLANDS:
        return everywhere
    rates = law[:, None] * problem.rate(unknowns.unpack(1 + unknowns.random(0) / 10, u))
    masks, masses = [islands == k for k in range(count)], problem.landscape.mass()
    own = [[(each * masses)[:, mask].sum() for mask in masks] for each in (rates, abs(rates))]
    changes, sizes = problem.block.global_sum(np.array(own))
    return masks if (abs(changes) <= 1e-10 * sizes).all() else everywhere


def total_weights(problem: Problem, unknowns: Unknowns, laws: Array, u: Array) -> list[Array]:
    """Returns the weights, as [species, cell], of each total that the laws keep."""
    masses = problem.landscape.mass()
    return [
        np.outer(law, masses * mask) for law in laws for mask in _regions(problem, unknowns, law, u)
    ]


def is_uniform_along(case: Case, axis: int) -> bool:
    """Whether nothing but the walls and the start tells one place on the axis from another."""
    terms = [term for key, term in case.formulas() if key[0] != "output"]
    terms += [] if case.domain.habitat is None else [case.domain.habitat]
    sources = any(type(point) is sym.PointMass for point in sym.points(terms))
    marks = sym.COORDINATES[axis], sym.MapValue, sym.Draw
    sources = sources or any(term.is_anchored for term in sym.nonlocal_terms(terms))
    return not sources and not any(term.has(*marks) for term in terms)


def translations(problem: Problem, unknowns: Unknowns, u: Array) -> list[Array]:
    """Returns how the state changes as it slides along each periodic axis, where it can."""
    case, found = problem.case, []
    for axis in range(case.domain.ndim):
        if case.domain.is_periodic(axis) and is_uniform_along(case, axis):
            padding = Padding(problem.block, 1)
            slopes = [
                (padding.shifted(padded, axis, 1) - padding.shifted(padded, axis, -1)).ravel()
                for padded in map(padding.filled, u)
            ]
            slope = unknowns.pack(np.array(slopes))
            if unknowns.peak(slope) * case.domain.shape[axis] > 1e-6:
                found.append(slope)
    return found
