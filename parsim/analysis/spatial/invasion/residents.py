"""The invader-free state: where the other species are when the invader arrives.

One procedure serves with and without seasons.

1. Infected hosts are counted back into their class, cell by cell, and the invader is removed.
2. A resident that moves, and has yet to fill the habitat, is spread over all of it. One that cannot
   move stays where it starts.
3. The residents then settle, to a steady state or to a cycle of one period.
4. If that state is unstable because a resident has died out and could return, they start again from
   a uniform equilibrium that has it. If the state stays unstable, the report says so.
"""

from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from parsim.analysis.spatial.invasion.groups import Group, moves
from parsim.analysis.spatial.invasion.period import PeriodMap
from parsim.analysis.spatial.islands import island_numbers
from parsim.analysis.spatial.linear import krylov, petsc
from parsim.analysis.spatial.linear.petsc import NoSolution, Operator
from parsim.analysis.spatial.states import branch
from parsim.analysis.spatial.states.family import Family
from parsim.analysis.spatial.states.newton import State, SteadySystem
from parsim.analysis.spatial.states.settling import settled
from parsim.analysis.spatial.unknowns import Unknowns, peaks, typical_sizes
from parsim.analysis.well_mixed import search
from parsim.analysis.well_mixed.model import WellMixed
from parsim.analysis.well_mixed.next_generation import counted_back
from parsim.analysis.well_mixed.scope import BeyondAnalysis
from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.model.case import Case
from parsim.parallel.collective import on_root

# A resident has yet to spread if it is somewhere under this share of its peak.
_SPARSE = 0.1
# Residents have settled once they are within this share of their size of a cycle.
_SETTLED = 1e-6
# Newton's method is first tried after so many periods, and again each time that count doubles.
_FIRST_NEWTON, _MOST_PERIODS, _NEWTON_STEPS = 16, 1024, 8
# A difference of the period map moves the residents by this share, far above the steps' error.
_DIFFERENCE = 1e-4
# A cycle is unstable if a disturbance grows by more than this factor in a period.
_UNSTABLE = 1.002
_MOST_RESTARTS = 3


class Residents(NamedTuple):
    """The invader-free state `u`, as [species, cell], with what the user should know about it."""

    u: Array
    warnings: list[str]


def _without_invader(case: Case, group: Group, landscape: Landscape, start: Array) -> Array:
    def origins() -> Array:
        with suppress(BeyondAnalysis):
            return counted_back(WellMixed(replace(case, events=())), list(case.new_infections))
        return np.zeros((len(start), len(start)))

    u = start.copy()
    if group.is_infection and group.residents:
        returned = on_root(landscape.block.comm, origins) @ np.maximum(start, 0)
        absent = {sym.species(i): sympy.S.Zero for i in group.absent}
        for i in group.residents:
            # A trace of infection outside a stand of trees must not grow into a new stand.
            if not moves(case, [i]) and case.reactions[i].xreplace(absent) != 0:
                returned[i] *= start[i] > 0
        u += returned if landscape.live is None else returned * landscape.live
    u[group.absent] = 0.0
    return u


def _reaches_everywhere(landscape: Landscape, is_occupied: np.ndarray) -> bool:
    """Whether every island has an occupied cell."""
    islands, count = island_numbers(landscape)
    occupied = np.bincount(islands[is_occupied & (islands >= 0)], minlength=count)
    return bool(landscape.block.global_max(occupied.astype(float)).all())


def _spread(system: SteadySystem, u: Array) -> list[str]:
    """Spreads the residents that move over the habitat, unless their total is conserved."""
    case, landscape, warnings = system.family.case, system.family.first.landscape, []
    cells = system.unknowns(u).cells
    for i, (low, high) in enumerate(landscape.ranges_inside(u)):
        is_free = i in system.members and moves(case, [i]) and not system.laws[:, i].any()
        if not (is_free and 0 <= low < _SPARSE * high):
            continue
        if not _reaches_everywhere(landscape, u[i] > 0):
            warnings.append(
                f"{case.names[i]} is taken to live all over the habitat, though its start does not "
                "touch every island. An invader may do better on an island without it."
            )
        u[i, cells] = high
    return warnings


def _is_simple(case: Case, residents: list[int]) -> bool:
    """Whether there is one resident, with only local rates. It can neither cycle nor form patterns.

    A state that a run has led it to is then stable.
    """
    own = [term for _, term in case.with_balances_as_rates.species[residents[0]].terms()]
    is_changed = any(residents[0] in event.changes for event in case.events)
    return len(residents) == 1 and not is_changed and not sym.nonlocal_terms(own)


def _steady_state(system: SteadySystem, u: Array) -> tuple[Array, str]:
    """Returns where the residents come to rest, and any doubt about its stability."""
    state, unknowns = State(u, 0.0), system.unknowns(u)
    point = branch.BranchPoint(state, state, None, len(system.totals), 0)
    if unknowns.peak(unknowns.pack(system.family.first.rate(u))):
        point = settled(system, state)
    if _is_simple(system.family.case, system.members) or not unknowns.peak(unknowns.pack(u)):
        return point.state.u, ""
    try:
        return point.state.u, "is unstable" if branch.with_modes(
            system, point
        ).modes.unstable else ""
    except NoSolution as error:
        return point.state.u, f"may be unstable, since {error}"


class _Cycle:
    """Finds a fixed point of the period map P, for the residents."""

    def __init__(self, period_map: PeriodMap, members: list[int], start: Array) -> None:
        self._map, self._members, self._block = period_map, members, period_map.landscape.block
        self._first = peaks(self._block, start)

    def _unknowns(self, u: Array) -> Unknowns:
        """A resident that dies away is measured against a small share of its start."""
        sizes = np.maximum(typical_sizes(self._block, u), _SETTLED * self._first)
        return Unknowns(self._map.landscape, self._members, sizes)

    def _linearised(self, unknowns: Unknowns, u: Array, after: Array) -> Operator:
        def product(x: Array) -> Array:
            step = _DIFFERENCE / (unknowns.peak(x) or 1.0)
            moved = unknowns.unpack(unknowns.pack(u) + step * x, u)
            return unknowns.pack(self._map(moved) - after) / step

        return product

    def _by_newton(self, u: Array) -> Array | None:
        """Solves P(u) = u, for residents that settle too slowly to wait for.

        GMRES adds only changes that the map itself makes, so conserved totals keep their values.
        """
        unknowns, present = self._unknowns(u), peaks(self._block, u)
        after = self._map(u)
        is_growing = peaks(self._block, after) > present
        for _ in range(_NEWTON_STEPS):
            slope = self._linearised(unknowns, u, after)
            with ExitStack() as cleanup:
                solve = petsc.gmres(
                    lambda x, slope=slope: x - slope(x),  # type: ignore[misc]
                    unknowns.size,
                    self._block.comm,
                    cleanup,
                    1e-3,
                    most=60,
                )
                change = solve(unknowns.pack(after - u))
            if not (size := unknowns.peak(change)) < np.inf:
                return None
            x = unknowns.pack(u) + change
            is_negative = unknowns.least(x[unknowns.pack(after) >= 0]) < -_SPARSE
            u = unknowns.unpack(np.where(unknowns.pack(after) >= 0, np.maximum(x, 0), x), u)
            # Newton's method is also drawn to extinction, which a growing resident is leaving.
            if is_negative or (is_growing & (peaks(self._block, u) < _SPARSE * present)).any():
                return None
            after = self._map(u)
            if size < 10 * _SETTLED or unknowns.peak(unknowns.pack(after - u)) < 1e-3 * _SETTLED:
                return after
        return None

    def settle(self, u: Array) -> Array:
        change, next_newton = 0.0, _FIRST_NEWTON
        for count in range(1, _MOST_PERIODS + 1):
            before, u = u, self._map(u)
            unknowns = self._unknowns(u)
            if not unknowns.scales[self._members].max() < 1e100:
                break
            earlier, change = change, unknowns.peak(unknowns.pack(u - before))
            # If changes shrink by the factor q, the distance that is left is change/(1 - q).
            if change < 1e-4 * _SETTLED or change * earlier < _SETTLED * (earlier - change):
                return self._without_the_dying(u)
            if count == next_newton:
                next_newton *= 2
                if (found := self._by_newton(u)) is not None:
                    return self._without_the_dying(found)
        raise NoSolution("they did not settle to a cycle of one period")

    def _without_the_dying(self, u: Array) -> Array:
        """Clears residents that are dying out, whose traces would still outnumber the invader."""
        now, later = (peaks(self._block, each) for each in (u, self._map(u)))
        is_dying = (now < 10 * _SETTLED * self._first) & (later < now)
        if not (dying := [i for i in self._members if is_dying[i]]):
            return u
        cleared = u.copy()
        cleared[dying] = 0.0
        return u if peaks(self._block, self._map(cleared)[dying]).any() else cleared

    def doubt(self, case: Case, u: Array) -> str:
        """Says whether a disturbance of the cycle grows."""
        unknowns = self._unknowns(u)
        if _is_simple(case, self._members) or not unknowns.peak(unknowns.pack(u)):
            return ""
        # Nothing disturbs the cells that a resident cannot move to.
        can_move = unknowns.by_species([moves(case, [i]) for i in range(len(u))]) > 0
        start = unknowns.random(0) * (
            can_move | (unknowns.pack(u) != 0) | (unknowns.by_species(peaks(self._block, u)) == 0)
        )
        slope = self._linearised(unknowns, u, self._map(u))
        try:
            values, _ = krylov.dominant(slope, unknowns, start, tolerance=1e-2, restarts=2)
        except NoSolution as error:
            return f"may be unstable, since {error}"
        return "is unstable" if abs(values).max() > _UNSTABLE else ""


def _uniform_starts(family: Family, group: Group, lost: list[int]) -> list[Array]:
    """Returns starts with the residents at the well-mixed equilibria that have the lost ones."""
    problem = family.first

    def equilibria() -> list[Array]:
        with suppress(BeyondAnalysis):
            found = search.search(WellMixed(replace(family.case, events=())))[0]
            return [each for each in found if each[lost].all() and not each[group.absent].any()]
        return []

    is_reached = problem.start[group.residents] != 0
    is_reached[[moves(family.case, [i]) for i in group.residents]] = True
    live = 1.0 if problem.landscape.live is None else problem.landscape.live
    starts = []
    for levels in on_root(problem.comm, equilibria)[:_MOST_RESTARTS]:
        starts.append(problem.start.copy())
        starts[-1][group.residents] = levels[group.residents, None] * is_reached * live
    return starts


def invader_free_state(
    family: Family, group: Group, period_map: PeriodMap | None, given: Array | None = None
) -> Residents:
    """Returns the settled residents. With seasons, that is their state at the start of a period.

    They start from the case's start, or from `given` exactly as it is.
    """
    case, problem = family.case, family.first
    start = problem.start
    start[:] = _without_invader(case, group, problem.landscape, start) if given is None else given
    if not group.residents:
        return Residents(start, [])
    system = SteadySystem(family, group.residents)
    warnings = _spread(system, start) if given is None else []

    def settle(u: Array) -> tuple[Array, str]:
        if not period_map:
            return _steady_state(system, u)
        cycle = _Cycle(period_map, group.residents, u)
        return (u := cycle.settle(u.copy())), cycle.doubt(case, u)

    def listed(species: list[int]) -> str:
        return ", ".join(case.names[i] for i in species)

    without, names = f"without {case.names[group.members[0]]}", listed(group.residents)
    try:
        u, doubt = settle(start)
    except NoSolution as error:
        raise NoSolution(f"{without}, {names} did not come to rest: {error}") from None
    before, after = (peaks(problem.block, each) for each in (start, u))
    lost = [i for i in group.residents if before[i] and not after[i]]
    # After a first outbreak, a resident may pass through a trough too deep for any run to follow.
    # A cycle would keep the totals of the new start, so it cannot be used where any are conserved.
    if doubt and lost and not (period_map and system.totals):
        for other in _uniform_starts(family, group, lost):
            with suppress(NoSolution):
                if not (found := settle(other))[1]:
                    u, doubt = found
                    break
    if doubt:
        warning = (
            f"{without}, the {'cycle' if period_map else 'state at rest'} of {names} {doubt}. "
        )
        warning += "They will cycle, form a pattern or be invaded, and growth may then differ."
        if lost:
            warning += f" {listed(lost)} died out on the way. If it should persist, start nearer."
        elif period_map:
            warning += " If they repeat after several periods, set analysis.period to that time."
        warnings.append(warning)
    return Residents(u, warnings)
