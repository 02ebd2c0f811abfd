"""Growth when rare under seasons and events: the Floquet exponent, from the core's own steps."""

import copy
import math
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from parsim.analysis.spatial.invasion.groups import Group
from parsim.analysis.spatial.invasion.growth import Rare, with_infections_times, without
from parsim.analysis.spatial.linear import eigen
from parsim.analysis.spatial.linear.eigen import Principal
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.problem import peaks, without_output
from parsim.array_types import Array
from parsim.errors import ParsimError
from parsim.expressions import symbols as sym
from parsim.model.case import Case
from parsim.parallel.collective import Comm
from parsim.schedule import reached
from parsim.schemes.automatic import AUTO
from parsim.stepping.assemble import assemble
from parsim.stepping.trajectory import Trajectory

_TOLERANCE, _SETTLED, _MOST_PERIODS = 1e-7, 1e-6, 1000
_KEY = "analysis.period"


def period_of(case: Case) -> float | None:
    """None if nothing changes in time. Without the key, events and series may show it."""
    forced = [term for _, term in case.with_balances_as_rates.terms() if term.has(sym.TIME)]
    intervals = []
    for number, event in enumerate(case.events, 1):
        is_regular = event.every and event.first <= event.every and event.last == math.inf
        is_random = any(new.has(sym.Draw) for new in event.changes.values())
        if event.changes and (not is_regular or event.when is not None or event.once or is_random):
            raise case.error(
                f"events.{number}",
                "invasion treats only events that recur from the start, with no condition, draw or "
                "end. Give it `every` alone, or remove it.",
            )
        forced += [new for new in event.changes.values() if new.has(sym.TIME)]
        intervals += [event.every] if event.changes and event.every else []
    if not forced and not intervals:
        return None
    tables = {term: term.table for each in forced for term in each.atoms(sym.Series)}
    intervals += [float(np.ptp(table.knots)) for table in tables.values() if table.periodic]
    known = {term: 1 for term, table in tables.items() if table.periodic}
    if not case.period and any(term.xreplace(known).has(sym.TIME) for term in forced):
        raise case.error(
            _KEY, "rates change in time. Give the length of their cycle, as in period = 1."
        )
    period = case.period or max(intervals)
    for each in intervals:
        if abs(period / each - round(period / each)) > 1e-9 or each > period * (1 + 1e-9):
            raise case.error(_KEY, f"something recurs every {each:g}. Give a multiple of that.")
    return period


class _Cycle:
    """The map from a state to that a period later."""

    def __init__(self, case: Case, period: float, comm: Comm, cleanup: ExitStack) -> None:
        tolerance = min(case.time.tolerance, _TOLERANCE)
        case = replace(
            without_output(case),
            time=replace(case.time, end=2 * period, dt=None, scheme=AUTO, tolerance=tolerance),
            method=replace(case.method, positivity=False, solver="auto", petsc_options=""),
            events=tuple(replace(event, stops=False) for event in case.events if event.changes),
        )
        self.integrator, self._period = assemble(case, comm, cleanup), period
        self.integrator.system.equation.use_linear_weights()
        self.start = self.integrator.u.copy()
        self._trajectory = Trajectory(self.integrator)
        self._controller = self._trajectory.controller()

    def __call__(self, u: Array) -> Array:
        """NaN if a step fails, since an exception cannot pass cleanly through SLEPc."""
        integrator = self.integrator
        integrator.u[:] = u
        self._trajectory.restore(0.0, 0, copy.deepcopy(self._controller))
        integrator.system.landscape.set_time(0.0)
        try:
            integrator.after_jump()
            while not reached(integrator.t, self._period):
                self._trajectory.advance(self._period, 1000)
        except ParsimError:
            return np.nan * u
        return integrator.u.copy()

    def repeats(self, u: Array) -> bool:
        system, rates = self.integrator.system, np.empty((2, *u.shape))
        for share in (0.1371, 0.4142, 0.7321, 0.9069):
            for turn, rate in enumerate(rates):
                system.landscape.set_time(t := (turn + share) * self._period)
                system.equation.rate(t, u, rate)
            gaps, sizes = (peaks(system.block, each) for each in (rates[1] - rates[0], rates[0]))
            if (gaps > 1e-5 * sizes + 1e-9 * peaks(system.block, u) / self._period).any():
                return False
        return True


class RareInSeasons(Rare):
    def __init__(
        self, case: Case, group: Group, comm: Comm, cleanup: ExitStack, period: float
    ) -> None:
        super().__init__(case, group, comm, cleanup)
        self._period, self._cycle = period, (cycle := _Cycle(case, period, comm, cleanup))
        landscape = cycle.integrator.system.landscape
        residents = self._settled(without(case, group, landscape, cycle.start))
        self._place(landscape, cycle.start, residents, cycle)
        if not cycle.repeats(self.u):
            raise case.error(
                _KEY, f"the rates do not repeat after {period:g}. Give a time that they do."
            )
        ends = [
            self.unknowns.pack(cycle(self.unknowns.unpack(np.full(self.unknowns.size, k), self.u)))
            for k in (1.0, 1e3)
        ]
        if not self.unknowns.peak(ends[1] / 1e3 - ends[0]) <= 1e-3 * self.unknowns.peak(ends[0]):
            raise self._not_linear()

    def _settled(self, u: Array) -> Array:
        residents, block = self.group.residents, self._cycle.integrator.block
        if not residents:
            return u
        first = peaks(block, u[residents])
        for _ in range(_MOST_PERIODS):
            before, u = u, self._cycle(u)
            sizes = np.maximum(peaks(block, u[residents]), 1e-6 * first)
            if not sizes.max() < 1e100:
                break
            if (peaks(block, (u - before)[residents]) <= _SETTLED * sizes).all():
                return self._without_the_dying(u, before, first)
        names = ", ".join(self.case.names[i] for i in residents)
        raise NoSolution(f"without the invader, {names} did not settle to a cycle of one period")

    def _without_the_dying(self, u: Array, before: Array, first: Array) -> Array:
        """What is left of them would still far outnumber the group, as a ratio sees."""
        residents, block = np.array(self.group.residents), self._cycle.integrator.block
        now, earlier = (peaks(block, each[residents]) for each in (u, before))
        if not (dying := residents[(now < 1e-6 * first) & (now < 0.999 * earlier)]).size:
            return u
        cleared = u.copy()
        cleared[dying] = 0.0
        return u if peaks(block, self._cycle(cleared)[dying]).any() else cleared

    def _leading(self, cycle: _Cycle) -> Principal:
        unknowns = self.unknowns
        base = unknowns.pack(cycle(self.u))
        if not unknowns.peak(base):
            return Principal(-math.inf, np.ones(unknowns.size))

        def monodromy(x: Array) -> Array:
            """Densities must stay positive, so it is taken as a difference."""
            step = 0.5 / unknowns.peak(x)
            return (unknowns.pack(cycle(unknowns.unpack(1 + step * x, self.u))) - base) / step

        value, vector = eigen.leading(monodromy, unknowns, 10 * _TOLERANCE, 60)
        return Principal(math.log(abs(value)) / self._period, vector)

    def principal(self, with_left: bool = False) -> Principal:
        return self._leading(self._cycle)

    def reproduction_number(self) -> float | None:
        """What new infections must be divided by for no growth (Bacaër and Guernaoui, 2006)."""
        if not self.case.has_rates:
            return None
        found = {0.0: self.principal().growth}

        def growth(logarithm: float) -> float:
            if logarithm not in found:
                with ExitStack() as cleanup:
                    case = with_infections_times(self.case, math.exp(-logarithm))
                    found[logarithm] = self._leading(
                        _Cycle(case, self._period, self._comm, cleanup)
                    ).growth
            return found[logarithm]

        for far in math.copysign(0.7, found[0.0]) * np.arange(1, 30):
            if growth(far) * found[0.0] <= 0:
                return math.exp(brentq(growth, list(found)[-2], far, xtol=1e-6))
        return None
