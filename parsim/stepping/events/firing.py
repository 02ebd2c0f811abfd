"""[[events]]: when each is due, and what it does to the state."""

import math
from collections.abc import Iterator
from typing import Any

import sympy
from sympy import Expr

from parsim.array_types import Array
from parsim.expressions import symbols as sym
from parsim.fields import random
from parsim.fields.landscape import LIVE, Landscape
from parsim.model.case import Case, Event
from parsim.operators.formulas import Formulas
from parsim.parallel.needs import Fields, Needs
from parsim.regions import slabs
from parsim.schedule import SAME_TIME, reached


def _tests(event: Event) -> list[Expr]:
    """The condition, and what rises through 0 as it becomes true, for finding that time."""
    when = sympy.S.One if event.when is None else event.when
    return [when, when.args[1] - when.args[0] if isinstance(when, sym.Less | sym.LessEqual) else 1]


def _draws(event: Event) -> list[Expr]:
    return sorted({draw for new in event.changes.values() for draw in new.atoms(sym.Draw)}, key=str)


class _Action:
    """One event's formulas. It has fired `count` times."""

    def __init__(self, event: Event, landscape: Landscape, start: Array) -> None:
        self.event, self.count, self._block = event, 0, landscape.block
        self._test = Formulas(
            landscape.with_own_nonlocal_fields(), start, list(map(sympy.sympify, _tests(event)))
        )
        own, draws = landscape.with_own_nonlocal_fields(), _draws(event)
        self._draws = dict(zip(draws, self._block.allocate(Fields(len(draws))), strict=True))
        own.inputs.fields.update(self._draws)
        changes = [
            new if own.live is None else sym.Where(LIVE, new, sym.species(i))
            for i, new in event.changes.items()
        ]
        self._changes = Formulas(own, start, changes)

    @property
    def is_spent(self) -> bool:
        return self.event.once and self.count > 0

    def test(self, t: float, u: Array) -> tuple[bool, float]:
        """Whether the condition holds, and how far it is from changing."""
        if not (reached(t, self.event.first) and reached(self.event.last, t)) or self.is_spent:
            return False, 1.0
        holds, gap = self._test.numbers(t, u)
        return abs(holds) > 0, abs(gap) if math.isfinite(gap) else 1.0

    def fire(self, t: float, u: Array, spare: Array) -> None:
        case, block = self._changes.landscape.case, self._block
        for draw, field in self._draws.items():
            for rows, piece in slabs(block.region):
                field.reshape(block.shape)[rows] = random.drawn(case, draw, piece, self.count)
        if changed := list(self.event.changes):
            self._changes.fields(t, u, [spare[i] for i in changed])
        for i in changed:
            u[i] = spare[i]
        self.count += 1


class Events:
    """`_held` says, for each event on a condition alone, whether that held when last looked at."""

    @staticmethod
    def needs(case: Case, split: tuple[int, ...]) -> Iterator[Needs]:
        watches = any(not event.is_timed for event in case.events)
        yield {"state before a step": Fields(len(case.species) * watches)}
        for event in case.events:
            yield {"draws": Fields(len(_draws(event)))}
            for expressions in (_tests(event)[:1], list(event.changes.values())):
                yield from Formulas.needs(case, split, expressions)

    def __init__(self, landscape: Landscape, start: Array) -> None:
        self._history = landscape.history
        self._actions = [_Action(event, landscape, start) for event in landscape.case.events]
        self._held = {
            k: action.test(0.0, start)[0]
            for k, action in enumerate(self._actions)
            if not action.event.is_timed
        }
        self.held_at_start = [k for k, holds in self._held.items() if holds]
        self.watches, self.stopped_by = bool(self._held), 0

    def counts(self) -> list[int]:
        return [action.count for action in self._actions]

    def next_time(self, t: float) -> float:
        """When one is next due, or begins or ends its watch."""
        found, later = [math.inf], t * (1 + SAME_TIME)
        for event in (action.event for action in self._actions if not action.is_spent):
            ends = (event.after(t),) if event.is_timed else (event.first, event.last)
            found += [time for time in ends if time > later]
        return min(found)

    def crossing(self, t: float, u: Array) -> float:
        """Positive if a condition has become true. It nears 0 toward the time that one does."""
        tests = [self._actions[k].test(t, u) for k, held in self._held.items() if not held]
        return max(((1 if holds else -1) * max(gap, 1e-300) for holds, gap in tests), default=-1.0)

    def firings(self, since: float, t: float, u: Array, spare: Array) -> Iterator[int]:
        """Fires what is due after `since` and by t, in the file's order, and yields each number.

        One event can make another's condition true. None fires twice at one time.
        """
        if self._history:
            self._history.stand_at(t, after_events=False)
        for k, action in enumerate(self._actions):
            is_due = action.event.is_timed and reached(t, action.event.after(since))
            if is_due and action.test(t, u)[0]:
                yield self._fire(k, t, u, spare)
        fired: set[int] = set()
        while True:
            now = {k: self._actions[k].test(t, u)[0] for k in self._held}
            due = [k for k in now if now[k] and not self._held[k] and k not in fired]
            self._held |= {k: now[k] for k in now if k not in due[1:]}
            if not due:
                return
            fired.add(due[0])
            yield self._fire(due[0], t, u, spare)

    def _fire(self, k: int, t: float, u: Array, spare: Array) -> int:
        self._actions[k].fire(t, u, spare)
        if self._actions[k].event.stops:
            self.stopped_by = self.stopped_by or k + 1
        return k + 1

    def controller(self) -> dict[str, Any]:
        held = list(self._held.values())
        return {"counts": self.counts(), "held": held, "stopped_by": self.stopped_by}

    def restore(self, saved: dict[str, Any]) -> None:
        for action, count in zip(self._actions, saved["counts"], strict=True):
            action.count = count
        self._held = dict(zip(self._held, saved["held"], strict=True))
        self.stopped_by = saved["stopped_by"]
