"""Which grid an answer of `invasion` comes from, and what that grid adds to it.

The case's own grid serves whenever its growth rate passes the test. A current that is too fast for
the cells can make that fail. The cells are then made smaller along the current. If that would take
too many, or nothing diffuses, the current is smoothed over one cell, which is first order.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parsim.analysis.spatial.invasion.at_rest import RareAtRest
from parsim.analysis.spatial.invasion.groups import Group
from parsim.analysis.spatial.invasion.period import period_of
from parsim.analysis.spatial.invasion.rare import RESOLVED_PECLET, Rare, UnresolvedCurrent
from parsim.analysis.spatial.invasion.seasons import RareInSeasons
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.linear.principal import Principal
from parsim.analysis.spatial.problem import with_parameters
from parsim.analysis.spatial.second_grid import SecondGrid, order_of, second_grids, with_cells
from parsim.errors import ParsimError
from parsim.expressions import symbols as sym
from parsim.model.case import Case, Species
from parsim.parallel.collective import Comm

# A finer grid has at most so many points to resolve a current, and to estimate an error. Each
# product with a monodromy operator is a whole run, so seasons allow fewer.
_MOST_TO_RESOLVE, _MOST_TO_ESTIMATE, _COST_OF_SEASONS = 300_000, 30_000, 20


def _most_points(case: Case, most: int) -> int:
    return most // _COST_OF_SEASONS if period_of(case) else most


def _smoothed(case: Case, group: Group) -> Case:
    """Returns the case with the group's diffusivity raised to at least |v|·h along each axis."""
    case, spacings = with_parameters(case, [h / RESOLVED_PECLET for h in case.domain.spacing])

    def changed(i: int, species: Species) -> Species:
        if species.balance:
            return replace(species, balance=changed(i, species.balance))
        if i not in group.members or not species.velocity:
            return species
        by_axis = [
            sym.Larger(
                sym.along(species.diffusion[i], axis),
                sym.Magnitude(velocity) * h - species.motility,
            )
            for axis, (velocity, h) in enumerate(zip(species.velocity, spacings, strict=True))
        ]
        row = list(species.diffusion)
        row[i] = sym.ByAxis(*by_axis) if len(by_axis) > 1 else by_axis[0]
        return replace(species, diffusion=tuple(row))

    return replace(case, species=tuple(changed(i, each) for i, each in enumerate(case.species)))


def _make_rare(case: Case, group: Group, comm: Comm, cleanup: ExitStack) -> Rare:
    if period := period_of(case):
        return RareInSeasons(case, group, comm, cleanup, period)
    return RareAtRest(case, group, comm, cleanup)


class Solved(NamedTuple):
    """A group's growth rate `mode`, on the grid of `rare`."""

    rare: Rare
    mode: Principal
    unsmoothed: Case  # the case on that grid, as the user wrote it

    @property
    def is_smoothed(self) -> bool:
        return self.rare.case is not self.unsmoothed

    def note(self, case: Case) -> str:
        """Tells the user if this is not the grid of their `case`."""
        name, cells = case.names[self.rare.group.members[0]], self.rare.case.domain.cells
        problem = f"the cells are too large for the current that carries {name}"
        if self.is_smoothed:
            return (
                f"{problem}, so it was smoothed over one cell, and the answers are first order. "
                f"See grid_error; give {name} some diffusion, or use more cells."
            )
        if cells != case.domain.cells:
            return f"{problem}, so the answers come from {' x '.join(map(str, cells))} cells."
        return ""


def solve(
    case: Case, group: Group, comm: Comm, cleanup: ExitStack, with_elasticity: bool = False
) -> Solved:
    """Finds the growth rate, on the first grid where it passes its test."""

    def on(grid: Case, is_smoothed: bool) -> Solved:
        rare = _make_rare(_smoothed(grid, group) if is_smoothed else grid, group, comm, cleanup)
        return Solved(rare, rare.principal(with_elasticity), grid)

    try:
        return on(case, False)
    except UnresolvedCurrent as error:
        cells = np.ceil(
            np.maximum(error.peclets / RESOLVED_PECLET, 1).clip(max=1e9) * case.domain.cells
        )
    if cells.prod() <= _most_points(case, _MOST_TO_RESOLVE):
        with suppress(UnresolvedCurrent):
            return on(with_cells(case, cells.tolist()), False)
    return on(case, True)


def grid_errors(
    solved: Solved, firsts: dict[str, float], answers: Callable[[Solved], dict[str, float]]
) -> dict[str, float | None]:
    """Estimates the error that the grid adds to each of the numbers `firsts`.

    `answers` finds the same numbers from a growth rate on a second grid. An estimate is None if no
    second grid gives that number.
    """
    rare, case = solved.rare, solved.unsmoothed
    if rare.is_uniform():
        return dict.fromkeys(firsts, 0.0)
    order = 1 if solved.is_smoothed else order_of(case)

    def on(grid: SecondGrid) -> dict[str, float]:
        written = with_cells(case, grid.cells)
        other = _smoothed(written, rare.group) if solved.is_smoothed else written
        with ExitStack() as cleanup:
            second = _make_rare(other, rare.group, rare.problem.comm, cleanup)
            return answers(Solved(second, second.principal(), written))

    for grid in second_grids(case, _most_points(case, _MOST_TO_ESTIMATE)):
        with suppress(NoSolution, ParsimError):
            seconds = on(grid)
            errors = {k: grid.error(v, seconds.get(k, math.nan), order) for k, v in firsts.items()}
            return {key: error if math.isfinite(error) else None for key, error in errors.items()}
    return dict.fromkeys(firsts)
