"""Estimates what the grid adds to a steady state, its leading eigenvalue and its special points."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any

from parsim.analysis.spatial import second_grid
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.linear.spectrum import AFFORDABLE_OFTEN
from parsim.analysis.spatial.second_grid import SecondGrid
from parsim.analysis.spatial.states import branch
from parsim.analysis.spatial.states.branch import BranchPoint
from parsim.analysis.spatial.states.family import Family
from parsim.analysis.spatial.states.newton import State, SteadySystem
from parsim.analysis.spatial.states.special_points import SpecialPoint, real_part
from parsim.array_types import Array
from parsim.errors import ParsimError

# A finer grid has at most so many unknowns.
_MOST_UNKNOWNS = 10_000


def means(system: SteadySystem, state: State) -> dict[str, float]:
    """Returns each species' mean over the habitat."""
    landscape = system.family.at(state.value).landscape
    found = landscape.integrals(state.u) / landscape.area
    return dict(zip(landscape.case.names, found.tolist(), strict=True))


class GridErrors:
    """Solves again on a second grid. An estimate is None if no second grid has such a state."""

    def __init__(self, system: SteadySystem, cleanup: ExitStack) -> None:
        self._system, self._cleanup, case = system, cleanup, system.family.case
        # With a current, only a whole spectrum is sure to hold the mode that is to be compared.
        has_current = any(each.velocity for each in case.species)
        is_small = case.domain.size * len(case.species) <= AFFORDABLE_OFTEN
        most = AFFORDABLE_OFTEN if has_current and is_small else _MOST_UNKNOWNS
        self._grids = list(second_grid.second_grids(case, most // len(case.species)))
        self._order, self._has_grid = second_grid.order_of(case), case.domain.has_space
        self._systems: dict[SecondGrid, SteadySystem] = {}

    def _solutions(
        self, state: State, normal: State | None
    ) -> Iterator[tuple[SecondGrid, SteadySystem, BranchPoint]]:
        """Yields the state that is nearest to this one, on each grid that has one."""
        family = self._system.family
        for grid in self._grids:
            with suppress(NoSolution, ParsimError):
                if grid not in self._systems:
                    case = second_grid.with_cells(family.case, grid.cells)
                    other = Family(case, family.along, family.comm, self._cleanup)
                    self._systems[grid] = SteadySystem(other, self._system.members)
                system = self._systems[grid]
                start, plane = system.family.first.start, None
                if normal:
                    plane = self._carried_to(system, normal, 0 * start)
                guess = self._carried_to(system, state, start)
                yield grid, system, branch.correct(system, guess, plane, is_damped=True)

    def _carried_to(self, system: SteadySystem, state: State, rest: Array) -> State:
        """Returns a state on another system's grid. Cells that are no unknowns come from `rest`."""
        u = second_grid.transferred(
            state.u, self._system.family.first.block, system.family.first.block
        )
        unknowns = system.unknowns(u)
        return State(unknowns.unpack(unknowns.pack(u), rest), state.value)

    def of_state(self, point: BranchPoint) -> dict[str, Any]:
        """Returns the errors of the first eigenvalue's real part, and of each species' mean."""
        firsts = means(self._system, point.state)
        if not self._has_grid:
            return {"eigenvalues": 0.0, "mean": dict.fromkeys(firsts, 0.0)}
        for grid, system, other in self._solutions(point.state, None):
            with suppress(NoSolution):
                rates = real_part(point, 0), real_part(branch.with_modes(system, other), 0)
                seconds = means(system, other.state)
                return {
                    "eigenvalues": grid.error(*rates, self._order),
                    "mean": {n: grid.error(firsts[n], seconds[n], self._order) for n in firsts},
                }
        return {"eigenvalues": None, "mean": dict.fromkeys(firsts)}

    def of_point(self, special: SpecialPoint) -> float | None:
        """Returns the error of the parameter's value at a special point.

        At a fold the tangent has no part in the parameter, so correcting across it finds the fold
        on the second grid. Another point moves by its mode's error over that mode's slope.
        """
        if not self._has_grid:
            return 0.0
        state, is_turn = special.point.state, special.kind in ("fold", "junction")
        for grid, system, other in self._solutions(
            state, special.point.tangent if is_turn else None
        ):
            if is_turn:
                return grid.error(state.value, other.state.value, self._order)
            with suppress(NoSolution):
                rate = real_part(branch.with_modes(system, other, special.mode + 2), special.mode)
                error = grid.error(0.0, rate, self._order) / abs(special.slope)
                return error if math.isfinite(error) else None
        return None
