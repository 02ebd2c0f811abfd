"""The entries of the Jacobian ∂F/∂u that couple cells within a stencil.

Reactions and a fixed diffusivity give theirs symbolically. Currents, gradients and a diffusivity
that depends on density give theirs by central differences of the rate, for many cells at once.
Terms that reach further, such as averages and totals, are held fixed here: `Jacobian` adds them.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sympy import Expr

from parsim.analysis.spatial.problem import Problem
from parsim.analysis.spatial.unknowns import Unknowns, cell_numbers
from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.kernels.pointwise import Pointwise
from parsim.model import jacobian
from parsim.parallel.partition import halo_width
from parsim.solvers.assembly import Assembler


class Entries(NamedTuple):
    """The slopes `values` of species i in the block's `cells`, by species j in the `others`."""

    i: int
    j: int
    cells: np.ndarray
    others: np.ndarray  # as `cell_numbers` counts them
    values: Array
    offsets: np.ndarray | int  # how many cells further along x the others lie


def _is_near(term: Expr) -> bool:
    return isinstance(term, sym.Nonlocal) and term.reach is sym.Reach.STENCIL


def _terms(problem: Problem, members: list[int]) -> list[Expr]:
    return [term for i in members for _, term in problem.case.species[i].terms()]


def nonlocal_terms(problem: Problem, members: list[int]) -> list[Expr]:
    """Returns the nonlocal terms through which the members act on each other."""
    densities = list(map(sym.species, members))
    return [term for term in sym.nonlocal_terms(_terms(problem, members)) if term.has(*densities)]


def of_reactions(
    problem: Problem, members: list[int], u: Array, t: float
) -> dict[tuple[int, int], Array]:
    """Returns ∂f_i/∂u_j in each cell, by (i, j). The last rate must have been that of u."""
    local = jacobian.of_reactions(problem.case).local
    pairs = [pair for pair in local if set(pair) <= set(members)]
    values = np.empty((len(pairs), problem.block.size))
    if pairs:
        slopes = problem.equation.masked([sym.finite_or_zero(local[pair]) for pair in pairs])
        Pointwise(slopes, problem.landscape.inputs)(u, t, values)
    return dict(zip(pairs, values, strict=True))


def is_symbolic(problem: Problem, members: list[int]) -> bool:
    """Whether the reactions' Jacobian and the matrix of diffusion are all the entries there are."""
    case, densities = problem.case, list(map(sym.species, members))
    diffusivities = (case.diffusivity(i, j) for i in members for j in range(len(case.species)))
    return (
        not any(case.species[i].velocity for i in members)
        and not any(entry.has(*densities) for entry in diffusivities)
        and all(term.reach.is_far for term in nonlocal_terms(problem, members))
    )


def symbolic(
    problem: Problem, unknowns: Unknowns, reactions: dict[tuple[int, int], Array]
) -> Iterator[Entries]:
    """Yields the entries of the `reactions`, and those of diffusion as the solvers assemble it."""
    cells, diffusion = unknowns.cells, problem.equation.diffusion
    assembler = Assembler(diffusion)
    for (i, j), values in reactions.items():
        yield Entries(i, j, cells, assembler.neighbours[cells, 0], values[cells], 0)
    values = assembler.entries()
    offsets = [0, *(by if axis == 0 else 0 for axis, by in diffusion.links)]
    for i, j in dict.fromkeys((each.row, each.column) for each in diffusion.couplings):
        if not {i, j} <= set(unknowns.members):
            continue
        for place, offset in enumerate(offsets):
            own = values[cells, diffusion.species.index(i), diffusion.species.index(j), place]
            yield Entries(i, j, cells, assembler.neighbours[cells, place], own, offset)


def _nested_stencils(expression: Expr) -> int:
    """Counts how deeply gradients nest. Each level reaches one cell further."""
    return _is_near(expression) + max(map(_nested_stencils, expression.args), default=0)


def _colours(problem: Problem, axis: int, reach: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Colours the points of an axis so that no cell is within `reach` of two of one colour.

    For each colour it returns two arrays over the block's points along the axis: whether the point
    has that colour, and the offset to the nearest point that has.
    """
    domain, own = problem.case.domain, problem.block.region[axis]
    points = np.arange(n := domain.shape[axis])
    groups = np.array_split(points, max(1, n // (2 * reach + 1)))
    colours = np.concatenate([each - each[0] for each in groups])
    offsets = np.array(sorted(range(-reach, reach + 1), key=abs))
    near = points[own, None] + offsets
    seen = np.where(domain.is_periodic(axis) | (near == near % n), colours[near % n], -1)
    return [
        (colours[own] == c, offsets[(seen == c).argmax(axis=1)]) for c in range(colours.max() + 1)
    ]


def by_differences(
    problem: Problem, unknowns: Unknowns, u: Array, t: float, step: float
) -> Iterator[Entries]:
    """Yields the entries from central differences, in which all cells of one colour move together.

    The unknowns move by `step`. The last rate must have been that of u.
    """
    block, domain, members = problem.block, problem.case.domain, unknowns.members
    reach = halo_width(problem.case) + max(map(_nested_stencils, _terms(problem, members)))
    live, rates = np.zeros(block.size), np.empty((2, *u.shape))
    live[unknowns.cells] = 1.0
    by_axis = [_colours(problem, axis, reach) for axis in range(domain.ndim)]
    for colour in itertools.product(*by_axis):
        marks, offsets = zip(*colour, strict=True)
        marked = live * np.prod(np.meshgrid(*marks, indexing="ij"), axis=0).ravel()
        for j in members:
            change = step * unknowns.scales[j]
            for sign, rate in zip((1, -1), rates, strict=True):
                moved = u.copy()
                moved[j] += sign * change * marked
                problem.equation.nearby_rate(t, moved, rate)
            for i in members:
                slopes = live * (rates[0, i] - rates[1, i]) / (2 * change)
                indices = np.unravel_index(cells := np.flatnonzero(slopes), block.shape)
                places = [
                    (part.start + index + offset[index]) % n
                    for part, index, offset, n in zip(
                        block.region, indices, offsets, domain.shape, strict=True
                    )
                ]
                others = cell_numbers(block, places)
                yield Entries(i, j, cells, others, slopes[cells], offsets[0][indices[0]])
