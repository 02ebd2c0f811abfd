"""Growth when rare and R0, where nothing changes in time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from parsim.analysis.spatial.family import Family
from parsim.analysis.spatial.invasion.groups import Group
from parsim.analysis.spatial.linear import eigen
from parsim.analysis.spatial.linear.eigen import Principal
from parsim.analysis.spatial.linear.jacobian import Jacobian
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.problem import Problem, Unknowns, peaks, typical_sizes
from parsim.analysis.spatial.states import branch
from parsim.analysis.spatial.states.newton import State, SteadySystem
from parsim.analysis.spatial.states.settling import settled
from parsim.analysis.well_mixed.model import WellMixed
from parsim.analysis.well_mixed.next_generation import before_infection
from parsim.analysis.well_mixed.scope import BeyondAnalysis
from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields.landscape import Landscape
from parsim.model.case import Case
from parsim.parallel.collective import Comm, on_root

RARE = 1e-40
# Rates are linear in what is so rare, so differences may be as large as this share of it.
_STEP = 0.5


def with_parameters(case: Case, values: list[float]) -> tuple[Case, list[Any]]:
    """With further ones, and their symbols. Other values of them compile nothing."""
    count = len(case.parameters)
    added = {f"#{count + k}": value for k, value in enumerate(values)}
    symbols = [sym.parameter(count + k) for k in range(len(values))]
    return replace(case, parameters={**case.parameters, **added}), symbols


def with_infections_times(case: Case, factor: float) -> Case:
    case, (times,) = with_parameters(case, [factor])
    species = list(case.species)
    for i, rate in case.new_infections.items():
        own = species[i].balance or species[i]
        own = replace(own, reaction=own.reaction + (times - 1) * rate)
        species[i] = replace(species[i], balance=own) if species[i].balance else own
    return replace(case, species=tuple(species))


def without(case: Case, group: Group, landscape: Landscape, start: Array) -> Array:
    """The start with the group absent. Infected hosts are first counted back, as `analyse` does."""

    def returned() -> Array:
        with suppress(BeyondAnalysis):
            model = WellMixed(replace(case, events=()))
            return before_infection(model, list(case.new_infections)) - np.maximum(model.start, 0)
        return np.zeros(len(start))

    u = start.copy()
    if group.is_infection and group.residents:
        u += np.outer(
            on_root(landscape.block.comm, returned),
            1.0 if landscape.live is None else landscape.live,
        )
    u[group.absent] = 0.0
    return u


class Rare(ABC):
    """A group on a landscape, with the others at rest without it. `u` holds it as `RARE`."""

    def __init__(self, case: Case, group: Group, comm: Comm, cleanup: ExitStack) -> None:
        self.case, self.group, self._comm, self._cleanup = case, group, comm, cleanup
        self.warnings: list[str] = []

    def _place(
        self,
        landscape: Landscape,
        start: Array,
        residents: Array,
        response: Callable[[Array], Array],
    ) -> None:
        """`response` is linear in the group: its rate, or its state a period later."""
        first = Unknowns(
            landscape, self.group.members, RARE * typical_sizes(landscape.block, start)
        )
        base = first.pack(response(first.unpack(np.full(first.size, 1e-30), residents)))
        factors = first.balancing(
            lambda x: first.pack(response(first.unpack(x + 1e-30, residents))) - base
        )
        scales = first.scales * factors
        self.landscape, self.unknowns = landscape, Unknowns(landscape, self.group.members, scales)
        self.u = self.unknowns.unpack(np.ones(self.unknowns.size), residents)
        self._refuse_if_it_needs_mates(start, residents, response)

    def _refuse_if_it_needs_mates(
        self, start: Array, residents: Array, response: Callable[[Array], Array]
    ) -> None:
        """Two sexes each die out alone, and may yet grow when they are rare together."""
        block, own, names = self.landscape.block, self.unknowns, self.case.names
        left = peaks(block, residents)
        gone = [i for i in self.group.residents if not left[i] and i not in self.case.steady]
        if not gone:
            return
        others = Unknowns(self.landscape, gone, RARE * typical_sizes(block, start))
        none = own.unpack(np.full(own.size, 1e-30), residents)
        alone = own.pack(response(self.u))
        helped, fed = (
            own.pack(response(others.unpack(np.ones(others.size), u))) for u in (self.u, none)
        )
        if own.peak(np.maximum(helped - fed - alone, 0)) > 1e-3 * own.peak(alone):
            raise self.case.error(
                f"species.{names[self.group.members[0]]}",
                f"when rare it depends on its ratio to {', '.join(names[i] for i in gone)}, so it "
                "has no one growth rate. Run the case from a small start.",
            )

    def _not_linear(self) -> Exception:
        return self.case.error(
            f"species.{self.case.names[self.group.members[0]]}",
            "its rates are not linear in it when it is rare, so it has no one growth rate. Remove "
            "the source, root or ratio that makes this so.",
        )

    @abstractmethod
    def principal(self, with_left: bool = False) -> Principal: ...

    @abstractmethod
    def reproduction_number(self) -> float | None: ...


class RareAtRest(Rare):
    def __init__(self, case: Case, group: Group, comm: Comm, cleanup: ExitStack) -> None:
        super().__init__(case, group, comm, cleanup)
        family = Family(case, None, comm, cleanup)
        self._problem = problem = family.first
        start = problem.start.copy()
        problem.start[:] = without(case, group, problem.landscape, start)
        residents = self._at_rest(family) if group.residents else problem.start
        self._place(problem.landscape, start, residents, problem.rate)
        self._jacobian = jacobian = self.linearised(cleanup)
        x = 1 + self.unknowns.random(0) / 2
        miss = self.unknowns.pack(problem.rate(self.unknowns.unpack(x, self.u))) - jacobian(x)
        if not self.unknowns.peak(miss) <= 1e-6 * jacobian.pace + 1e-11 * jacobian.norm:
            raise self._not_linear()

    def _at_rest(self, family: Family) -> Array:
        system, u = SteadySystem(family, self.group.residents), family.first.start
        names = ", ".join(self.case.names[i] for i in self.group.residents)
        unknowns, landscape = system.unknowns(u), family.first.landscape
        # One that has yet to spread is taken to have done so. A conserved total is kept.
        for i, (low, high) in enumerate(landscape.ranges_inside(u)):
            if i in system.members and not system.laws[:, i].any() and 0 <= low < 0.1 * high:
                u[i, unknowns.cells] = high
        state = State(u, 0.0)
        point = branch.BranchPoint(state, state, None, len(system.laws), 0)
        if unknowns.peak(unknowns.pack(family.first.rate(u))):
            try:
                point = settled(system, state)
            except NoSolution as error:
                raise NoSolution(
                    f"{names} did not come to rest without the invader: {error}"
                ) from None
        where = f"without {self.case.names[self.group.members[0]]}, the state at rest of {names}"
        if len(system.members) > 1 and unknowns.peak(unknowns.pack(u)):  # one alone cannot cycle
            try:
                if branch.with_modes(system, point).modes.unstable:
                    self.warnings.append(
                        f"{where} is unstable. They will cycle, form a pattern or be invaded, and "
                        "growth may then differ."
                    )
            except NoSolution as error:
                self.warnings.append(f"{where} may be unstable: {error}.")
        return point.state.u

    def linearised(self, cleanup: ExitStack, tilt: float = 0.0) -> Jacobian:
        return Jacobian(self._problem, self.unknowns, self.u, cleanup, _STEP, tilt)

    def principal(self, with_left: bool = False) -> Principal:
        return eigen.principal(self._jacobian, with_left)

    def reproduction_number(self) -> float:
        """The spectral radius of V⁻¹F, where J = F - V and F holds the new infections."""
        unknowns = self.unknowns
        with ExitStack() as cleanup:
            problem = Problem(with_infections_times(self.case, 0.0), self._comm, cleanup)
            transitions = Jacobian(problem, unknowns, self.u, cleanup, _STEP)
            inverse = transitions.resolvent(0.0, cleanup)
            stays = inverse(np.ones(unknowns.size))  # the time that is spent infected
            longest = unknowns.peak(stays)
            if (
                not longest * transitions.norm < 1e14
                or unknowns.peak(np.minimum(stays, 0)) > 1e-3 * longest
            ):
                raise self.case.error(
                    "analysis.new_infections",
                    "with these rates taken out, the infection does not die away, so R0 is not "
                    "defined. List every term that creates new infections.",
                )
            if not unknowns.peak(self._jacobian(stays) - transitions(stays)):
                return 0.0
            return abs(
                eigen.leading(
                    lambda x: inverse(self._jacobian(x) - transitions(x)), unknowns, 1e-8
                )[0]
            )
