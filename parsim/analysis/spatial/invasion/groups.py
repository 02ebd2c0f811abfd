"""Which species can be rare, and which others are then absent or rare with them.

A set of species is invariant if none of them appears while all of them are absent. An invader needs
such a set around it: a prey may be absent only with a predator whose rate divides by it. Within the
set, the species that feed each other at first order grow or die together, and form one group.
"""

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
    """Species, by their numbers, that grow or die away together when they are rare."""

    members: list[int]
    absent: list[int]  # the least set around the members that stays absent by itself
    residents: list[int]  # the others that act on the members
    is_infection: bool  # whether [analysis] names the members as infected


def moves(case: Case, members: list[int]) -> bool:
    """Whether any of these species can reach a cell in which none of them is."""
    rates, densities = case.with_balances_as_rates, list(map(sym.species, members))
    gains = [rates.reactions[i] for i in members]
    gains += [new for event in case.events for i, new in event.changes.items() if i in members]
    absent = dict.fromkeys(densities, sympy.S.Zero)

    def arrives(gain: Expr) -> bool:
        """Crowding by an average, as in u*(1 - average(u)), is 0 where u is, and brings nothing."""
        held = {term: term for term in gain.atoms(sym.Nonlocal)}
        return any(
            term.has(*densities) for term in sym.nonlocal_terms([gain.xreplace(absent | held)])
        )

    is_carried = any(i in rates.diffusing or rates.species[i].velocity for i in members)
    return is_carried or any(map(arrives, gains))


def _gains(case: Case, i: int) -> list[Expr]:
    """Returns all that must be 0 for species i to stay absent: its reaction, inflows and events."""
    species = case.with_balances_as_rates.species[i]
    levels = (wall.level or 0 for wall in (*species.walls, species.walls.coast))
    crossing = (entry * sym.species(j) for j, entry in enumerate(species.diffusion) if j != i)
    events = (event.changes[i] for event in case.events if i in event.changes)
    found = case.with_balances_as_rates.reactions[i], *levels, *crossing, *events
    return [sym.on_uniform_state(sympy.sympify(each)) for each in found]


class _Absences:
    """Finds which gains vanish, by trying them in sampled cells at random times and densities."""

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
        """Returns the gains of i, with some species at a share of their sampled densities."""
        scaled = {sym.species(j): s * self._cells[sym.species(j)] for j, s in shares.items()}
        return self._programs[i](*(self._cells | scaled).values())

    def _gaining(self, candidates: set[int], absent: set[int], least: float) -> set[int]:
        """Returns the candidates that gain more than `least` while the `absent` are nearly 0."""
        gains = {i: self._at(i, dict.fromkeys(absent, 1e-200)) for i in candidates}
        return {i for i, own in gains.items() if any(np.any(abs(each) > least) for each in own)}

    def _diluting(self, i: int, absent: set[int]) -> set[int]:
        """Returns the absent species that would lessen a gain of i, as S does I/(S + I)."""
        shares = dict.fromkeys(absent, 1e-200)

        def gain(changed: dict[int, float]) -> float:
            return sum(float(np.nansum(abs(each))) for each in self._at(i, shares | changed))

        plain = gain({})
        return {j for j in absent - {i} if gain({j: 1e-190}) < (1 - 1e-6) * plain}

    def _without_sources(self, species: set[int], spares_ratios: bool = False) -> set[int]:
        """Removes those that gain while all are absent, until none does.

        With `spares_ratios`, one stays if another of these species would lessen its gain.
        """
        gaining = self._gaining(species, species, 1e-60)
        if spares_ratios:
            gaining = {i for i in gaining if not self._diluting(i, species)}
        return self._without_sources(species - gaining, spares_ratios) if gaining else species

    def largest_around(self, core: set[int], species: set[int]) -> set[int]:
        """Returns a largest set among `species` that holds `core` and stays absent, or no species.

        A term such as I/(S + I) looks like a source while S is absent too. So where that would
        cost the core its place, such hosts are taken to be present, one at a time.
        """
        if core <= (plain := self._without_sources(species)):
            return plain
        species = self._without_sources(species, spares_ratios=True)
        while core <= species:
            if not (gaining := self._gaining(species, species, 1e-60)):
                return species
            hosts = sorted(self._diluting(min(gaining), species) - core)
            tried = (self._without_sources(species - {j}, spares_ratios=True) for j in hosts)
            species = next((fewer for fewer in tried if core <= fewer), set())
        return set()

    def needing(self, absent: set[int], others: set[int]) -> set[int]:
        """Returns those whose rates have no bound without the absent ones, as with P/N."""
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
        """Returns a least set that holds `core` and stays absent, within the set `species`."""
        for other in sorted(species - core):
            if other in species and (fewer := self.largest_around(core, species - {other})):
                species = fewer
        return species


def groups(case: Case) -> list[Group]:
    """Returns each group that has a growth rate when rare, with the infection first."""
    count, absences, infected = len(case.species), _Absences(case), set(case.new_infections)
    everyone = set(range(count))
    if infected and not absences.largest_around(infected, everyone):
        fed = [i for i in infected if not absences.largest_around({i}, everyone)]
        raise case.error(
            "analysis.infected",
            f"{case.names[min(fed or infected)]} has a source, so there is no state without it. "
            "Remove that.",
        )
    pairs = jacobian.dependencies(case)
    pairs |= {(i, j) for i in range(count) for j in sym.indices(_gains(case, i), sym.Density)}
    acts = jacobian.reachable(count, pairs)
    found: list[Group] = []
    for core in filter(
        None, (infected, *({i} for i in sorted(everyone - infected - set(case.steady))))
    ):
        if not (possible := absences.largest_around(core, everyone)):
            continue
        absent = absences.least_around(core, possible)
        rare = absent if core == infected else absent - infected
        among = [(i, j) for i, j in pairs if i != j and {i, j} <= rare]
        feeds = [pair for pair in among if not absences.only_crowds(*pair, absent)]
        loops = jacobian.feedback_loops(count, feeds)
        members = sorted(i for loop in loops if core & set(loop) for i in loop)
        absent = absent | absences.needing(absent, possible)
        gone = {sym.species(i): sympy.S.Zero for i in (absent | infected) - set(members)}
        own = (gain.xreplace(gone) for i in members for gain in _gains(case, i))
        # A host that can be absent only with its infection must not hide the infection's group.
        earlier = (each for each in found if each.is_infection or not absent < set(each.absent))
        is_known = any(set(members) <= set(each.members) for each in earlier)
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
