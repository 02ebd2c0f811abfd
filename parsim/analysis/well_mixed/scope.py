"""Decides what the well-mixed analysis takes as a case's rates, and which cases it cannot treat.

A model either flows in continuous time, or changes only at events that recur. For the second kind,
the rate is the change over one generation.
"""

import math

from sympy import Expr

from parsim.expressions import symbols as sym
from parsim.model.case import Case, Event


class BeyondAnalysis(Exception):
    """The message says what the analysis cannot treat."""


def lasting_events(case: Case) -> list[Event]:
    """Lists the events that change densities and that go on for ever."""
    ending = [event.once or event.times or event.last < math.inf for event in case.events]
    return [e for e, ends in zip(case.events, ending, strict=True) if e.changes and not ends]


def generation_time(case: Case) -> float | None:
    """Returns the time between generations, or None for a model in continuous time."""
    if not (events := lasting_events(case)) and case.has_rates:
        return None
    if case.has_rates:
        raise BeyondAnalysis("a model with both rates and recurring events has no equilibrium")
    intervals = {event.every if event.when is None else None for event in events}
    if len(intervals) != 1 or None in intervals:
        raise BeyondAnalysis("these events do not all recur at one interval, with no condition")
    if any(new.has(sym.Draw) for event in events for new in event.changes.values()):
        raise BeyondAnalysis("these events are random")
    if case.delays or case.steady:
        raise BeyondAnalysis("these generations use past or a steady species")
    return intervals.pop()


def generation_map(case: Case, interval: float) -> list[Expr]:
    """Returns each density just after a generation's last event, from those a generation before."""
    state = {u: u for u in map(sym.species, range(len(case.species)))}
    for event in sorted(lasting_events(case), key=lambda e: round(e.first / interval, 9) % 1 or 1):
        state |= {sym.species(i): new.xreplace(state) for i, new in event.changes.items()}
    return list(state.values())


def rates(case: Case) -> list[Expr]:
    """Returns each species' rate: its reaction, its balance, or its change over a generation."""
    if interval := generation_time(case):
        return [new - sym.species(i) for i, new in enumerate(generation_map(case, interval))]
    if set(case.delays) & set(case.steady):
        raise BeyondAnalysis("a steady species is read with a delay")
    return [sym.without_old(species.reaction) for species in case.with_balances_as_rates.species]
