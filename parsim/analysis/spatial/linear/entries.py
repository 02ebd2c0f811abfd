"""The entries of ∂F/∂u that lie on a stencil. Far terms are held fixed in them."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sympy import Expr

from parsim.analysis.spatial.problem import Problem, Unknowns
from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.kernels.pointwise import Pointwise
from parsim.model import jacobian
from parsim.parallel.partition import halo_width
from parsim.solvers.assembly import Assembler


class Entries(NamedTuple):
    """Some that couple species i in `cells` of the block to species j in the cells `others`."""

    i: int
    j: int
    cells: np.ndarray
    others: np.ndarray  # as `Unknowns.cell_numbers` counts them
    values: Array
    offsets: np.ndarray | int  # of the others along x, in cells


def of_reactions(problem: Problem, members: list[int], u: Array) -> dict[tuple[int, int], Array]:
    """From the symbolic Jacobian, by [cell]. The last rate must have been that of u."""
    local = jacobian.of_reactions(problem.case).local
    pairs = [pair for pair in local if set(pair) <= set(members)]
    values = np.empty((len(pairs), problem.block.size))
    if pairs:
        slopes = problem.equation.masked([sym.finite_or_zero(local[pair]) for pair in pairs])
        Pointwise(slopes, problem.landscape.inputs)(u, 0.0, values)
    return dict(zip(pairs, values, strict=True))


def _terms(problem: Problem, members: list[int]) -> list[Expr]:
    return [term for i in members for _, term in problem.case.species[i].terms()]


def is_symbolic(problem: Problem, members: list[int]) -> bool:
    """True if the reactions' Jacobian and L are all there is."""
    case, densities = problem.case, list(map(sym.species, members))
    rows = [case.diffusivity(i, j) for i in members for j in range(len(case.species))]
    rows += [t for t in sym.nonlocal_terms(_terms(problem, members)) if not t.reach.is_far]
    return not any(case.species[i].velocity for i in members) and not any(
        r.has(*densities) for r in rows
    )


def symbolic(
    problem: Problem, unknowns: Unknowns, reactions: dict[tuple[int, int], Array]
) -> Iterator[Entries]:
    cells, diffusion = unknowns.cells, problem.equation.diffusion
    assembler = Assembler(diffusion)
    for (i, j), values in reactions.items():
        yield Entries(i, j, cells, assembler.neighbours[cells, 0], values[cells], 0)
    values, offsets = assembler.entries(), [0, *(by * (axis == 0) for axis, by in diffusion.links)]
    for i, j in {(each.row, each.column): 0 for each in diffusion.couplings}:
        for place, offset in enumerate(offsets if {i, j} <= set(unknowns.members) else ()):
            own = values[cells, diffusion.species.index(i), diffusion.species.index(j), place]
            yield Entries(i, j, cells, assembler.neighbours[cells, place], own, offset)


def _depth(expression: Expr) -> int:
    is_stencil = isinstance(expression, sym.Nonlocal) and expression.reach is sym.Reach.STENCIL
    return is_stencil + max(map(_depth, expression.args), default=0)


def _colours(problem: Problem, axis: int, reach: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Points of one colour are too far apart for any cell to feel two of them.

    For each colour, by the block's points along the axis: whether it has that colour, and the
    offset of the nearest that has.
    """
    domain, own = problem.case.domain, problem.block.region[axis]
    points = np.arange(n := domain.shape[axis])
    colours = np.concatenate(
        [each - each[0] for each in np.array_split(points, max(1, n // (2 * reach + 1)))]
    )
    offsets = np.array(sorted(range(-reach, reach + 1), key=abs))
    near = points[own, None] + offsets
    seen = np.where(domain.is_periodic(axis) | (near == near % n), colours[near % n], -1)
    return [
        (colours[own] == c, offsets[(seen == c).argmax(axis=1)]) for c in range(colours.max() + 1)
    ]


def by_differences(
    problem: Problem, unknowns: Unknowns, u: Array, step: float
) -> Iterator[Entries]:
    """Of the rate itself, for many cells at once. The last rate must have been that of u."""
    block, domain, members = problem.block, problem.case.domain, unknowns.members
    reach = halo_width(problem.case) + max(map(_depth, _terms(problem, members)))
    live, rates = np.zeros(block.size), np.empty((2, *u.shape))
    live[unknowns.cells] = 1.0
    for colour in itertools.product(
        *(_colours(problem, axis, reach) for axis in range(domain.ndim))
    ):
        marks, offsets = zip(*colour, strict=True)
        marked = live * np.prod(np.meshgrid(*marks, indexing="ij"), axis=0).ravel()
        for j in members:
            change = step * unknowns.scales[j]
            for sign, rate in zip((1, -1), rates, strict=True):
                moved = u.copy()
                moved[j] += sign * change * marked
                problem.equation.nearby_rate(0.0, moved, rate)
            for i in members:
                slopes = live * (rates[0, i] - rates[1, i]) / (2 * change)
                indices = np.unravel_index(cells := np.flatnonzero(slopes), block.shape)
                places = [
                    (part.start + index + offset[index]) % n
                    for part, index, offset, n in zip(
                        block.region, indices, offsets, domain.shape, strict=True
                    )
                ]
                others = unknowns.cell_numbers(places)
                yield Entries(i, j, cells, others, slopes[cells], offsets[0][indices[0]])
