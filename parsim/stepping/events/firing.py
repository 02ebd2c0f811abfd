"""This module decides when each of a case's [[events]] is due, and applies it to the state."""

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
from parsim.stepping.events.equalities import CrossingConditions, as_crossings

# A gap is never reported as exactly 0, because its sign says whether the condition holds.
_LEAST_GAP = 1e-300


def _condition(event: Event) -> CrossingConditions:
    """Returns the event's condition. A timed event tests it at instants, so nothing can cross."""
    when = sympy.S.One if event.when is None else event.when
    return CrossingConditions([when], {}) if event.is_timed else as_crossings([when])


def _gap(when: Expr) -> Expr:
    """Returns what passes through 0 as a comparison becomes true, which helps to find that time."""
    is_ordered = isinstance(when, sym.Less | sym.LessEqual)
    return when.args[1] - when.args[0] if is_ordered else sympy.S.One


def _draws(event: Event) -> list[Expr]:
    return sorted({draw for new in event.changes.values() for draw in new.atoms(sym.Draw)}, key=str)


class _Action:
    """Tests and applies one event. `count` is the number of times that it has fired."""

    def __init__(self, event: Event, landscape: Landscape, start: Array) -> None:
        self.event, self.count, self._block = event, 0, landscape.block
        (when,), signs = _condition(event)
        tests = [when, _gap(when), *signs.values()]
        self._test = Formulas(landscape.with_own_nonlocal_fields(), start, tests, list(signs))
        self.signs = [1.0] * len(signs)
        self.renew_signs(0.0, start)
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
        """Returns whether the condition holds, and how far it is from changing."""
        if not (reached(t, self.event.first) and reached(self.event.last, t)) or self.is_spent:
            return False, 1.0
        holds, gap, *_ = self._test.numbers(t, u, given=self.signs)
        return abs(holds) > 0, abs(gap) if math.isfinite(gap) else 1.0

    def renew_signs(self, t: float, u: Array) -> None:
        """Notes which side of each equality is now the larger. See `equalities.py`."""
        if self.signs:
            _, _, *self.signs = self._test.numbers(t, u, given=self.signs)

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
    """All the events of a run. An event is either timed, or watches a condition.

    Attributes:
        watches: Whether any event watches a condition, so that each step must be tested.
        held_at_start: The indices of the watching events whose conditions held at t = 0.
        stopped_by: The number, counted from 1, of the event that ended the run, or 0.
    """

    @staticmethod
    def needs(case: Case, split: tuple[int, ...]) -> Iterator[Needs]:
        watches = any(not event.is_timed for event in case.events)
        yield {"state before a step": Fields(len(case.species) if watches else 0)}
        for event in case.events:
            yield {"draws": Fields(len(_draws(event)))}
            for expressions in (_condition(event).conditions, list(event.changes.values())):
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
        """Returns the next time after t at which an event is due, or begins or ends its watch."""
        found, later = [math.inf], t * (1 + SAME_TIME)
        for event in (action.event for action in self._actions if not action.is_spent):
            ends = (event.after(t),) if event.is_timed else (event.first, event.last)
            found += [time for time in ends if time > later]
        return min(found)

    def crossing(self, t: float, u: Array) -> float:
        """Returns a number that is positive if a condition has become true since it was last
        tested.

        The number nears 0 toward the time at which that happens, so a root finder can use it.
        """
        tests = [self._actions[k].test(t, u) for k, held in self._held.items() if not held]
        return max(
            ((1 if holds else -1) * max(gap, _LEAST_GAP) for holds, gap in tests), default=-1.0
        )

    def firings(self, since: float | None, t: float, u: Array, spare: Array) -> Iterator[int]:
        """Fires the events that are due, in the file's order, and yields the number of each.

        Timed events fire if they fell due after `since` and by t, and none does if `since` is None.
        One event can make another's condition true, but none fires twice in one call. `spare` is
        work space of the state's shape.
        """
        if self._history:
            self._history.stand_at(t, after_events=False)
        actions = self._actions
        # An equality that was crossed stays true until its event fires. Every other one is renewed
        # after each event, since a jump across a value does not reach it.
        equalities = {k for k in self._held if actions[k].signs}
        crossed = {k for k in equalities if actions[k].test(t, u)[0]}

        def fire(k: int) -> Iterator[int]:
            yield self._fire(k, t, u, spare)
            crossed.discard(k)
            for other in sorted(equalities - crossed):
                actions[other].renew_signs(t, u)

        for k, action in enumerate(actions):
            if since is None or not action.event.is_timed:
                continue
            if reached(t, action.event.after(since)) and action.test(t, u)[0]:
                yield from fire(k)
        fired: set[int] = set()
        while True:
            now = {k: actions[k].test(t, u)[0] for k in self._held}
            due = [k for k in now if now[k] and not self._held[k] and k not in fired]
            self._held |= {k: now[k] for k in now if k not in due[1:]}
            if not due:
                break
            fired.add(due[0])
            yield from fire(due[0])
        for k in sorted(equalities):
            actions[k].renew_signs(t, u)
            self._held[k] = actions[k].test(t, u)[0]

    def _fire(self, k: int, t: float, u: Array, spare: Array) -> int:
        self._actions[k].fire(t, u, spare)
        if self._actions[k].event.stops:
            self.stopped_by = self.stopped_by or k + 1
        return k + 1

    def controller(self) -> dict[str, Any]:
        held = list(self._held.values())
        saved = {"counts": self.counts(), "held": held, "stopped_by": self.stopped_by}
        signs = [action.signs for action in self._actions]
        return saved | {"signs": signs} if any(signs) else saved

    def restore(self, saved: dict[str, Any], t: float, u: Array) -> None:
        for k, (action, count) in enumerate(zip(self._actions, saved["counts"], strict=True)):
            action.count = count
            if "signs" in saved:
                action.signs = saved["signs"][k]
            else:
                action.renew_signs(t, u)
        self._held = dict(zip(self._held, saved["held"], strict=True))
        self.stopped_by = saved["stopped_by"]
