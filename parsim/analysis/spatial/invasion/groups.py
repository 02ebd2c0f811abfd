"""Which species can be rare, and which others are then absent or rare with them."""

from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from parsim.array_types import Array
from parsim.diagnostics.resolution import sampled_start
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import Program
from parsim.model import jacobian
from parsim.model.case import Case


class Group(NamedTuple):
    """The `members` grow or die away together. All that are `absent` stay so by themselves."""

    members: list[int]
    absent: list[int]
    residents: list[int]  # the others that act on it
    is_infection: bool


def _gains(case: Case, i: int) -> list[Expr]:
    """All that must be 0 for an absent species to stay so."""
    species = case.with_balances_as_rates.species[i]
    levels = (wall.level or 0 for wall in (*species.walls, species.walls.coast))
    crossing = (entry * sym.species(j) for j, entry in enumerate(species.diffusion) if j != i)
    events = (event.changes[i] for event in case.events if i in event.changes)
    found = case.with_balances_as_rates.reactions[i], *levels, *crossing, *events
    return [sym.on_uniform_state(sympy.sympify(each)) for each in found]


class _Absences:
    """Tries the gains in a sample of the cells, at random times and densities."""

    def __init__(self, case: Case) -> None:
        count, generator = len(case.species), np.random.default_rng(0)
        cells = sampled_start(case, 4096)
        gains = [_gains(case, i) for i in range(count)]
        shape = 8, np.size(cells[sym.species(0)])
        marks = {
            part for own in gains for gain in own for part in gain.atoms(sym.PointMass, sym.Draw)
        }
        cells |= {mark: generator.uniform(0, 1, shape) for mark in sorted(marks, key=str)}
        cells[sym.TIME] = generator.uniform(0, case.period or case.time.end, shape)
        for u in map(sym.species, range(count)):
            cells[u] = (abs(cells[u]).max(initial=0.0) or 1.0) * 10 ** generator.uniform(
                -2, 1, shape
            )
        self._cells, self._gains = cells, gains
        self._programs = [Program(own, list(cells)) for own in gains]

    def _at(self, i: int, shares: dict[int, float]) -> list[Array]:
        """The gains of i, with some species at a share of their sampled densities."""
        scaled = {sym.species(j): s * self._cells[sym.species(j)] for j, s in shares.items()}
        return self._programs[i](*(self._cells | scaled).values())

    def _gaining(self, candidates: set[int], absent: set[int], least: float) -> set[int]:
        gains = {i: self._at(i, dict.fromkeys(absent, 1e-200)) for i in candidates}
        return {i for i, own in gains.items() if any(np.any(abs(each) > least) for each in own)}

    def largest_within(self, species: set[int]) -> set[int]:
        """The largest set among these that stays absent."""
        gaining = self._gaining(species, species, 1e-60)
        return self.largest_within(species - gaining) if gaining else species

    def needing(self, absent: set[int], others: set[int]) -> set[int]:
        """Those whose rates have no bound without the absent ones, as with P/N."""
        return self._gaining(others - absent, absent, 1e100)

    def only_declines(self, i: int, absent: set[int]) -> bool:
        """Whether its reaction is a loss, when the others among the absent are gone."""
        return bool(np.all(self._at(i, dict.fromkeys(absent, 0.0) | {i: 1e-100})[0] <= 0))

    def only_crowds(self, i: int, j: int, absent: set[int]) -> bool:
        """Whether j acts on i at second order alone, while both are rare.

        The formula sees a small patch that the sample misses, and the sample sees 0/0.
        """
        gone, own = {sym.species(k): sympy.S.Zero for k in absent}, sym.species(j)
        slopes = [gain.diff(own).xreplace(gone) for gain in self._gains[i] if gain.has(own)]
        rare = dict.fromkeys(absent, 1e-100)
        changes = map(np.subtract, self._at(i, rare | {j: 2e-100}), self._at(i, rare))
        return set(slopes) == {0} and all(np.all(abs(each) < 1e-150) for each in changes)

    def least_around(self, core: set[int], species: set[int]) -> set[int]:
        for other in sorted(species - core):
            if core <= (fewer := self.largest_within(species - {other})):
                species = fewer
        return species


def groups(case: Case) -> list[Group]:
    count, absences, infected = len(case.species), _Absences(case), set(case.new_infections)
    possible = absences.largest_within(set(range(count)))
    if infected - possible:
        name = case.names[min(infected - possible)]
        raise case.error(
            "analysis.infected",
            f"{name} has a source, so there is no state without it. Remove that.",
        )
    pairs = jacobian.dependencies(case)
    pairs |= {(i, j) for i in range(count) for j in sym.indices(_gains(case, i), sym.Density)}
    acts = jacobian.reachable(count, pairs)
    found: list[Group] = []
    for core in filter(
        None, (infected, *({i} for i in sorted(possible - infected - set(case.steady))))
    ):
        absent = absences.least_around(core, possible)
        rare = absent if core == infected else absent - infected
        among = [(i, j) for i, j in pairs if i != j and {i, j} <= rare]
        feeds = [pair for pair in among if not absences.only_crowds(*pair, absent)]
        loops = jacobian.feedback_loops(count, feeds)
        members = sorted(i for loop in loops if core & set(loop) for i in loop)
        absent = absent | absences.needing(absent, possible)
        gone = {sym.species(i): sympy.S.Zero for i in (absent | infected) - set(members)}
        own = (gain.xreplace(gone) for i in members for gain in _gains(case, i))
        is_known = any(set(members) <= set(each.members) for each in found)
        # A class that infection fills, such as the recovered, is no invader.
        is_aftermath = (
            len(members) == 1
            and core != infected
            and bool(absent & infected)
            and not any(members[0] in event.changes for event in case.events)
            and absences.only_declines(members[0], absent)
        )
        if is_known or is_aftermath:
            continue
        if any(gain.has(*map(sym.species, members)) for gain in own):
            residents = [j for j in range(count) if j not in absent and acts[members, j].any()]
            found.append(Group(members, sorted(absent), residents, core == infected))
    if not found:
        raise case.error(
            "species",
            "no species can invade: each has a source, or no rate that depends on itself. "
            "`parsim steady` finds the steady states.",
        )
    return found
