"""A rare invader among settled residents, and what is common to its analyses with and without
seasons: the test that its rates are linear, and R0.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from parsim.analysis.spatial.invasion.groups import Group
from parsim.analysis.spatial.invasion.residents import Residents
from parsim.analysis.spatial.linear.jacobian import Jacobian
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.linear.principal import NoLinearProblem, NotEnclosed, Principal
from parsim.analysis.spatial.problem import with_parameters
from parsim.analysis.spatial.states.family import Family
from parsim.analysis.spatial.states.neutral import is_uniform_along
from parsim.analysis.spatial.unknowns import Unknowns, peaks, typical_sizes
from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import evaluate
from parsim.model.case import Case
from parsim.parallel.collective import Comm

# The invader stands at this share of its typical size. It is not 0, so that a ratio has its limit.
RARE = 1e-40
# Rates are linear in what is so rare, so a difference may move it by this share of itself.
DIFFERENCE = 0.5
# This share of RARE stands for an invader that is absent.
_TRACE = 1e-30
# Above this cell Péclet number, |v|·h/D, the grid's eigenvectors may change sign.
RESOLVED_PECLET = 1.0
# R0 is found to this share of itself. It is looked for within each of these factors of 1 in turn.
_R0_TOLERANCE, _R0_BRACKETS = 1e-6, (2, 5, 20, 100, 1e3, 1e5, 1e8)


class UnresolvedCurrent(NoSolution):
    """The cells are too large for the current. `peclets` are the cell Péclet numbers, by axis."""

    def __init__(self, peclets: Array) -> None:
        super().__init__("the cells are too large for its current")
        self.peclets = peclets


def with_infections_times(case: Case, factor: float) -> Case:
    """Returns the case with its new infections multiplied by a factor."""
    case, (times,) = with_parameters(case, [factor])
    species = list(case.species)
    for i, rate in case.new_infections.items():
        own = species[i].balance or species[i]
        own = replace(own, reaction=own.reaction + (times - 1) * rate)
        species[i] = replace(species[i], balance=own) if species[i].balance else own
    return replace(case, species=tuple(species))


class Rare(ABC):
    """A group of species on a landscape, so rare that it leaves the others as they are.

    The state `u` has the settled residents, and the group at 1 in each of its `unknowns`.
    """

    def __init__(
        self, case: Case, group: Group, comm: Comm, cleanup: ExitStack, given: Array | None
    ) -> None:
        """The residents settle from the state `given`, or else from the case's start."""
        self.case, self.group, self._comm = case, group, comm
        self._family = Family(case, None, comm, cleanup)
        self.problem, self.landscape = self._family.first, self._family.first.landscape
        self.written_start = self.problem.start.copy()  # before the invader is taken out of it
        self._sizes = RARE * typical_sizes(
            self.problem.block, self.problem.start if given is None else given
        )
        self.times = [0.0]  # at which the rates are sampled

    def _introduce(self, residents: Residents, response: Callable[[Array], Array]) -> None:
        """Sets `unknowns` and `u`. `response` maps a state to one that is linear in the group."""
        self.warnings, members = residents.warnings, self.group.members
        plain = Unknowns(self.landscape, members, self._sizes)

        def effect(x: Array) -> Array:
            return plain.pack(response(plain.unpack(x + _TRACE, residents.u)))

        factors = plain.balancing(effect)
        self.unknowns = Unknowns(self.landscape, members, self._sizes * factors)
        self.u = self.unknowns.unpack(np.ones(plain.size), residents.u)
        self._refuse_if_it_needs_mates(residents.u, response)

    def _refuse_if_it_needs_mates(
        self, residents: Array, response: Callable[[Array], Array]
    ) -> None:
        """Two sexes each die out alone, and may yet grow when they are rare together."""
        own, names, left = self.unknowns, self.case.names, peaks(self.problem.block, residents)
        gone = [i for i in self.group.residents if not left[i] and i not in self.case.steady]
        if not gone:
            return
        others = Unknowns(self.landscape, gone, self._sizes)
        absent = own.unpack(np.full(own.size, _TRACE), residents)
        alone = own.pack(response(self.u))
        helped, fed = (
            own.pack(response(others.unpack(np.ones(others.size), u))) for u in (self.u, absent)
        )
        if own.greatest(helped - fed - alone) > 1e-3 * own.peak(alone):
            raise self.case.error(
                f"species.{names[self.group.members[0]]}",
                f"when rare it depends on its ratio to {', '.join(names[i] for i in gone)}, so it "
                "has no one growth rate. Run the case from a small start.",
            )

    def _check_rates(self, jacobian: Jacobian, t: float) -> None:
        """Refuses rates that differ from their linearisation, at an uneven rare state."""
        unknowns = self.unknowns
        x = 1 + unknowns.random(0) / 2
        miss = unknowns.pack(self.problem.rate(unknowns.unpack(x, self.u), t)) - jacobian(x)
        if not unknowns.peak(miss) <= 1e-6 * jacobian.typical_rate + 1e-11 * jacobian.norm:
            raise self._not_linear()

    def _not_linear(self) -> Exception:
        return self.case.error(
            f"species.{self.case.names[self.group.members[0]]}",
            "its rates are not linear in it when it is rare, so it has no one growth rate. Remove "
            "the source, root, ratio or maximum that makes this so.",
        )

    def linearised(self, cleanup: ExitStack, tilt: float = 0.0, t: float = 0.0) -> Jacobian:
        return Jacobian(self.problem, self.unknowns, self.u, cleanup, DIFFERENCE, tilt, t)

    def _cell_peclets(self) -> Array:
        """Returns the group's largest |v|·h/D along each axis."""
        case, found = self.problem.case, np.zeros(self.case.domain.ndim)
        for t in self.times:
            self.problem.rate(self.u, t)
            values = self.landscape.values_at(self.unknowns.cells, t, self.u)
            for i in self.group.members:
                for axis, velocity in enumerate(case.species[i].velocity):
                    speed = np.abs(evaluate(velocity, values)) * case.domain.spacing[axis]
                    diffusivity = np.abs(evaluate(sym.along(case.diffusivity(i, i), axis), values))
                    peclet = np.max(speed / np.maximum(diffusivity, 1e-200), initial=0.0)
                    found[axis] = max(found[axis], peclet)
        return self.problem.block.global_max(found)

    def is_uniform(self) -> bool:
        """Whether the invader meets the same conditions everywhere, so no grid adds an error."""
        case, axes = self.problem.case, range(self.case.domain.ndim)
        everyone = [case.species[i] for i in (*self.group.members, *self.group.residents)]
        ranges = self.landscape.ranges_inside(self.u)
        # The grid samples an uneven start, and so changes the total that residents may conserve.
        is_total_sampled = self.group.residents and not all(
            sym.is_constant(each.initial) for each in everyone
        )
        return not case.domain.has_space or (
            case.domain.habitat is None
            and all(is_uniform_along(self.case, axis) for axis in axes)
            and all(each.walls.lose_nothing and not each.velocity for each in everyone)
            and all(ranges[i].spread <= 1e-9 * ranges[i].peak for i in self.group.residents)
            and not is_total_sampled
        )

    @abstractmethod
    def like(self, case: Case, comm: Comm, cleanup: ExitStack, residents: Array) -> "Rare":
        """Returns the same analysis of another case, whose residents settle from `residents`."""

    @abstractmethod
    def _enclosed(self, case: Case, with_elasticity: bool) -> Principal:
        """Returns the growth rate under a case with the same residents, or raises `NotEnclosed`."""

    @abstractmethod
    def _without_bounds(self, case: Case) -> Principal:
        """Returns the growth rate of a group that is not cooperative, by a weaker test."""

    def principal(self, with_elasticity: bool = False, case: Case | None = None) -> Principal:
        """Returns the growth rate when rare. `case` may change the group's rates."""
        try:
            return self._enclosed(case or self.case, with_elasticity)
        except NotEnclosed:
            if (peclets := self._cell_peclets()).max() > 1.001 * RESOLVED_PECLET:
                raise UnresolvedCurrent(peclets) from None
            return self._without_bounds(case or self.case)

    def _estimated_r0(self) -> float | None:
        """Returns a value of R0 that is likely to pass its test, if one is cheap to find."""
        return None

    def reproduction_number(self, growth: float) -> float | None:
        """Returns what new infections must be divided by for no growth. `growth` is the case's own.

        Without seasons, that is the spectral radius of the next-generation operator. With them, it
        is the R0 of Bacaër and Guernaoui (2006). A model of generations alone has none.
        """
        if not self.case.has_rates:
            return None

        @functools.cache
        def growth_at(factor: float) -> float:
            if factor == 1:
                return growth
            try:
                return self.principal(case=with_infections_times(self.case, factor)).growth
            except NoLinearProblem:  # A steady species then sustains itself.
                return math.inf

        if estimate := self._estimated_r0():
            # Growth is nearly linear in the factor, so this is the share by which R0 is wrong.
            miss = growth_at(1 / estimate)
            if abs(miss * (1 - estimate)) < _R0_TOLERANCE * abs(growth - miss):
                return estimate
        # The factor moves away from 1 until growth changes sign. It is never 0, where the life
        # cycle falls apart and the eigenvalue is hardest to enclose.
        near, way = 0.0, -1 if growth > 0 else 1
        for far in way * np.log(_R0_BRACKETS):
            if growth_at(math.exp(far)) * growth <= 0:
                root = brentq(
                    lambda logarithm: max(-1e30, min(growth_at(math.exp(logarithm)), 1e30)),
                    near,
                    far,
                    xtol=0.1 * _R0_TOLERANCE,
                )
                return math.exp(-root)
            near = far
        if growth < 0:
            return 0.0
        raise self.case.error(
            "analysis.new_infections",
            "with these rates taken out, the infection does not die away, so R0 is not defined. "
            "List every term that creates new infections.",
        )
