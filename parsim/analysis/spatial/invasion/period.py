"""The period of a model with seasons or events, and the map from a state to that a period later.

The map takes the same steps as a run. A rare invader obeys a linear equation, so it is rescaled on
the way, and may grow or shrink by any factor without ceasing to be rare.
"""

import copy
import math
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from parsim.analysis.spatial.invasion.groups import Group
from parsim.analysis.spatial.problem import with_parameters, without_output
from parsim.analysis.spatial.unknowns import peaks
from parsim.array_types import Array
from parsim.errors import ParsimError
from parsim.expressions import symbols as sym
from parsim.model.case import Case, Event
from parsim.parallel.block import Block
from parsim.schedule import reached
from parsim.schemes.automatic import AUTO
from parsim.stepping.assemble import assemble
from parsim.stepping.trajectory import Trajectory

PERIOD_KEY = "analysis.period"
TOLERANCE = 1e-7
# The invader is rescaled once it has changed by this factor, which is looked at after every batch
# of steps. At the tolerance above, no batch changes it by as much again.
_LARGEST_DRIFT, _BATCH = 1e8, 20
# A rate that is not linear, such as a root, would be rescaled without end.
_MOST_E_FOLDINGS = 1e4
# Under a current the invader spans far more than the range of densities that a run keeps.
_FLOOR = 1e-300
# A ratio of two times counts as a whole number if it is this near to one.
_WHOLE = 1e-9
# Rates are compared a period apart at these shares of it, which no ordinary season begins at.
_PROBES = (0.1371, 0.4142, 0.7321, 0.9069)


def period_of(case: Case) -> float | None:
    """Returns the period of the seasons, or None if nothing changes in time.

    Without `analysis.period`, it is the longest interval of the events and the periodic series.
    """
    forced = [term for _, term in case.with_balances_as_rates.terms() if term.has(sym.TIME)]
    intervals = []
    for number, event in enumerate(case.events, 1):
        is_regular = event.every and event.last == math.inf
        is_random = any(new.has(sym.Draw) for new in event.changes.values())
        if event.changes and (not is_regular or event.when is not None or event.once or is_random):
            raise case.error(
                f"events.{number}",
                "invasion treats only events that recur for ever, with no condition or draw. Give "
                "it `every`, and `from` for its first time, or remove it.",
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
            PERIOD_KEY, "rates change in time. Give the length of their cycle, as in period = 1."
        )
    period = case.period or max(intervals)
    for each in intervals:
        if abs(period / each - round(period / each)) > _WHOLE or each > period * (1 + _WHOLE):
            listed = " and every ".join(f"{one:g}" for one in sorted(set(intervals)))
            raise case.error(
                PERIOD_KEY, f"something recurs every {listed}. Give a common multiple."
            )
    return period


def _first_in_cycle(event: Event) -> float:
    """Returns when the event would first happen after time 0, if it had always recurred."""
    assert event.every
    phase = event.first % event.every
    return phase if phase > _WHOLE * event.every else event.every


def _for_one_period(case: Case, group: Group, period: float, is_explicit: bool) -> Case:
    """Returns the case to step: accurate, without a limiter, and with absent species held at 0."""
    held = set(group.absent) - set(group.members)
    species = [
        replace(s.at_rest(), balance=None) if i in held else s for i, s in enumerate(case.species)
    ]
    changes = [{i: new for i, new in e.changes.items() if i not in held} for e in case.events]
    events = [
        replace(e, changes=own, stops=False, first=_first_in_cycle(e))
        for e, own in zip(case.events, changes, strict=True)
        if own
    ]
    tolerance = min(case.time.tolerance, TOLERANCE)
    case = replace(
        without_output(case),
        species=tuple(species),
        events=tuple(events),
        time=replace(case.time, end=2 * period, dt=None, scheme=AUTO, tolerance=tolerance),
        method=replace(case.method, positivity=False, solver="auto", petsc_options=""),
    )
    if is_explicit:
        return case.with_scheme("rock4" if "rock4" in case.candidates else "ssp4")
    return case


def _with_decay(case: Case, group: Group, rate: float) -> Case:
    """Returns the case in which the group is multiplied by exp(-rate·t). Steady members follow."""
    case, (decay,) = with_parameters(case, [rate])
    species = [
        replace(each, reaction=each.reaction - decay * sym.species(i))
        if i in group.members and not each.balance
        else each
        for i, each in enumerate(case.species)
    ]
    return replace(case, species=tuple(species))


class PeriodMap:
    """Steps a state of the shape [species, cell] through one period, on the cells of `like`.

    A solver errs by a share of a field's peak in every cell. So where the invader's smallest values
    matter, the steps should be `is_explicit`. An estimate of its `growth` rate is taken out of its
    equation and put back in the result, which saves the steps that plain growth would need.
    """

    def __init__(
        self,
        case: Case,
        group: Group,
        period: float,
        like: Block,
        cleanup: ExitStack,
        is_explicit: bool = False,
        growth: float = 0.0,
    ) -> None:
        self.period, self._members, self._taken_out = period, group.members, 0.0
        if case.has_rates:
            case, self._taken_out = _with_decay(case, group, growth), growth * period
        case = _for_one_period(case, group, period, is_explicit)
        self._integrator = integrator = assemble(case, like.comm, cleanup, like.layout)
        integrator.system.equation.use_linear_weights()
        integrator.floor = _FLOOR
        self.landscape = integrator.system.landscape
        self._trajectory = Trajectory(integrator)
        self._controller = self._trajectory.controller()

    def _invader_peak(self) -> float:
        return max(self._integrator.ranges[i].peak for i in self._members)

    def rescaling(self, u: Array) -> tuple[Array, float]:
        """Returns the state a period later, with the invader divided by exp(g), and g.

        The state is NaN if a step fails, since an exception cannot pass cleanly through SLEPc.
        """
        integrator, logarithm = self._integrator, 0.0
        integrator.u[:] = u
        self._trajectory.restore(0.0, 0, copy.deepcopy(self._controller))
        self.landscape.set_time(0.0)
        try:
            integrator.after_jump()
            first = self._invader_peak()
            while not reached(integrator.t, self.period):
                self._trajectory.advance(self.period, _BATCH if first else 1000)
                drift = self._invader_peak() / first if first else 1.0
                if drift and not 1 / _LARGEST_DRIFT < drift < _LARGEST_DRIFT:
                    integrator.u[self._members] /= drift
                    integrator.after_jump()
                    logarithm += math.log(drift)
                    if abs(logarithm) > _MOST_E_FOLDINGS:
                        return np.nan * u, 0.0
        except ParsimError:
            return np.nan * u, 0.0
        return integrator.u.copy(), logarithm + self._taken_out

    def __call__(self, u: Array) -> Array:
        """Returns the state a period later. The invader must be absent."""
        return self.rescaling(u)[0]

    def repeats(self, u: Array) -> bool:
        """Whether the rates at this state are the same a period later."""
        system, rates = self._integrator.system, np.empty((2, *u.shape))
        for share in _PROBES:
            for turn, rate in enumerate(rates):
                system.landscape.set_time(t := (turn + share) * self.period)
                system.equation.rate(t, u, rate)
            gaps, sizes = (peaks(system.block, each) for each in (rates[1] - rates[0], rates[0]))
            if (gaps > 1e-5 * sizes + 1e-9 * peaks(system.block, u) / self.period).any():
                return False
        return True
