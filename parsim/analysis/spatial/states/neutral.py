"""The directions in which steady states are not isolated: conserved totals, and translation."""

import numpy as np

from parsim.analysis.spatial.problem import Problem, Unknowns
from parsim.analysis.well_mixed.invariants import conservation_laws
from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.model.case import Case
from parsim.parallel.halo import Padding


def conserved(problem: Problem, unknowns: Unknowns, u: Array) -> Array:
    """Rows c, by species, for which the whole discrete equation keeps ∫c·u."""
    members, generator = unknowns.members, np.random.default_rng(0)
    rates, sizes = np.empty((2, 2 * len(members) + 6, len(members)))
    for k in range(len(rates)):
        levels = unknowns.by_species(10 ** generator.uniform(-1, 1, len(u)))
        rate = problem.rate(unknowns.unpack(levels * (1 + unknowns.random(k) / 10), u))[members]
        rates[k], sizes[k] = map(problem.landscape.integrals, (rate, abs(rate)))
    for k in (k for k, i in enumerate(members) if i in problem.steady):  # a balance is no rate
        rates[:, k] = sizes[:, k] = generator.uniform(1, 2, len(rates)) * (sizes[:, k] + 1e-100)
    found = conservation_laws(rates, sizes)
    laws = np.zeros((len(found), len(u)))
    laws[:, members] = found
    return laws


def total_weights(problem: Problem, unknowns: Unknowns, laws: Array) -> list[Array]:
    """For each law, w such that w·x is its total, up to a factor."""
    masses = problem.landscape.mass()[unknowns.cells].repeat(len(unknowns.members))
    return [masses * unknowns.by_species(law * unknowns.scales) for law in laws]


def is_uniform_along(case: Case, axis: int) -> bool:
    """True if nothing but the walls and the start tells one place on the axis from another."""
    terms = [term for key, term in case.formulas() if key[0] != "output"]
    terms += [] if case.domain.habitat is None else [case.domain.habitat]
    sources = any(type(point) is sym.PointMass for point in sym.points(terms))
    marks = sym.COORDINATES[axis], sym.MapValue, sym.Draw
    sources = sources or any(term.is_anchored for term in sym.nonlocal_terms(terms))
    return not sources and not any(term.has(*marks) for term in terms)


def translations(problem: Problem, unknowns: Unknowns, u: Array) -> list[Array]:
    """How the state changes as it slides along each periodic axis, where it can."""
    case, found = problem.case, []
    for axis in range(case.domain.ndim):
        if case.domain.is_periodic(axis) and is_uniform_along(case, axis):
            padding = Padding(problem.block, 1)
            slopes = [
                (padding.shifted(padded, axis, 1) - padding.shifted(padded, axis, -1)).ravel()
                for padded in map(padding.filled, u)
            ]
            slope = unknowns.pack(np.array(slopes))
            found += [slope] * (unknowns.peak(slope) * case.domain.shape[axis] > 1e-6)
    return found
