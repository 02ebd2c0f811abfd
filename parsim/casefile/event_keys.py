"""Reads the tables [[events]], [output.track] and [output.arrival]."""

import math
from types import MappingProxyType

from sympy import Expr

from parsim import limits
from parsim.casefile import schema
from parsim.casefile.namespace import Namespace
from parsim.casefile.species_keys import is_steady, species_index
from parsim.expressions import symbols as sym
from parsim.expressions import syntax
from parsim.model.case import Event
from parsim.model.source import Key, Source, numbered


def _one_number(raw: Source, names: Namespace, key: Key) -> Expr:
    """Reads an expression that must have the same value in every cell."""
    expression = sym.without_old(names.scalar(key))
    if not names.scope.has_space:  # Conditions and tracked numbers read the state through means.
        parts = expression.atoms(sym.Density, sym.Nonlocal)
        expression = expression.xreplace({part: sym.Mean(part) for part in parts})
    if not sym.is_one_number(expression) or expression.has(sym.Draw):
        raise raw.error(
            key,
            "this must be one number for the whole habitat. Put what varies by place inside "
            "total(...), mean(...), maximum(...) or probe(...).",
        )
    return expression


def _changes(raw: Source, names: Namespace, key: Key) -> dict[int, Expr]:
    """Reads an event's new densities, by the index of their species."""
    if not isinstance(given := raw.get(key, {}), dict):
        raise raw.error(key, 'give the new densities as a table, as in set = { u = "u/2" }.')
    for name in given:
        if is_steady(raw, name):
            raise raw.error((*key, name), "a steady species follows the others. Set those.")
    return {
        species_index(raw, (*key, name), name): sym.without_old(names.scalar((*key, name)))
        for name in given
    }


def _event(raw: Source, names: Namespace, at: Key, end: float) -> Event:
    """Reads the event at the key `at`, and refuses one that could never fire or does nothing."""

    def given(name: str) -> bool:
        return raw.get((*at, name)) is not None

    if given("every") and given("at") or not any(map(given, ("every", "at", "when"))):
        raise raw.error(at, "say when it happens. Give one of every and at, or when.")
    every = names.positive((*at, "every")) if given("every") else None
    if every and end / every > limits.EVENTS:
        raise raw.error((*at, "every"), f"this gives over {limits.EVENTS} events. Make it larger.")
    first = names.time((*at, "from")) if given("from") else every or 0.0
    last = names.time((*at, "until")) if given("until") else math.inf
    times = tuple(time for time in names.times((*at, "at")) if first <= time <= last)
    if first < 0 or last < first or (given("at") and not times):
        raise raw.error(at, "it is due at no time from 0 on. Check at, from and until.")
    event = Event(
        every=every,
        times=times,
        when=_one_number(raw, names, (*at, "when")) if given("when") else None,
        changes=MappingProxyType(_changes(raw, names, (*at, "set"))),
        first=first,
        last=last,
        once=schema.choice(raw, (*at, "once"), (False, True)),
        stops=schema.choice(raw, (*at, "stop"), (False, True)),
    )
    if not event.changes and not event.stops:
        raise raw.error(at, 'it does nothing. Add set = { u = "..." }, or stop = true.')
    return event


def read_events(raw: Source, names: Namespace, end: float) -> tuple[Event, ...]:
    return tuple(_event(raw, names, ("events", k), end) for k in numbered(raw.get(("events",), [])))


def read_tracked(raw: Source, names: Namespace) -> dict[str, Expr]:
    """Reads the further columns of the totals, by name."""
    at = ("output", "track")
    if not isinstance(given := raw.get(at, {}), dict):
        raise raw.error(at, 'this must be a table. Write [output.track] above name = "total(u)".')
    ends = ("", "_min", "_max")
    taken = {"time", *(name + end for name in raw.table["species"] for end in ends)}
    for name in given:
        if not syntax.is_name(name) or name.rstrip("_") in taken:
            raise raw.error(
                (*at, name),
                "a column needs a name of its own, in letters, digits and _. Rename it.",
            )
    return {name: _one_number(raw, names, (*at, name)) for name in given}


def read_arrivals(raw: Source, names: Namespace) -> dict[str, Expr]:
    """Reads the conditions whose first times are further fields, by name."""
    at = ("output", "arrival")
    if not isinstance(given := raw.get(at, {}), dict):
        raise raw.error(at, 'this must be a table. Write [output.arrival] above name = "u > 0.5".')
    taken = {
        *names.scope.declared,
        *["x", "y", "z", "t", "time", "date", "habitat", "crs", "easting", "northing"],
    }
    found = {name: sym.without_old(names.scalar((*at, name))) for name in given}
    for name, condition in found.items():
        if not syntax.is_name(name) or name.rstrip("_") in taken:
            raise raw.error((*at, name), "a field needs a name of its own. Rename it.")
        if condition.has(sym.Draw) or not condition.has(sym.Stepwise):
            raise raw.error((*at, name), 'give a condition with no draws, such as "u > 0.5".')
    return found
