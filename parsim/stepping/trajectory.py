"""The course of a run: an integrator's steps, with the events and the history between them."""

import math
from typing import Any

from parsim.array_types import Array, Region
from parsim.errors import RunError
from parsim.fields.history import JUMP, KINK
from parsim.parallel.needs import Fields
from parsim.schedule import reached
from parsim.stepping.control.integrator import Integrator
from parsim.stepping.events.arrivals import Arrivals
from parsim.stepping.events.firing import Events

# A condition is located to this share of a step, times the tolerance.
_LOCATED = 1e-3
# So many firings in a row, each within this share of the run of the last, would never end.
_MOST_CROWDED, _CROWDED = 200, 1e-6


class Trajectory:
    """Without events, delays or arrivals, it is the integrator's own.

    What is due at a time happens as the integrator gets there. So snapshots and checkpoints at that
    time hold the state after it.
    """

    def __init__(self, integrator: Integrator) -> None:
        self.integrator, self._case = integrator, integrator.case
        landscape = integrator.system.landscape
        self._history, self._crowded = landscape.history, (0.0, 0)
        if self._history:
            self._history.begin(integrator.u)
        self.events = Events(landscape, integrator.u) if self._case.events else None
        watches = bool(self.events and self.events.watches)
        self._before = integrator.block.allocate(Fields(len(integrator.u) * watches))
        self._arrivals = Arrivals(landscape, integrator.u) if self._case.output.arrivals else None
        self._arrive(-1.0, KINK)

    def fields(self) -> dict[str, Array]:
        """Those of a snapshot, by name."""
        arrivals = self._arrivals.times if self._arrivals else ()
        return dict(zip(self._case.fields, (*self.integrator.u, *arrivals), strict=True))

    @property
    def is_over(self) -> bool:
        return reached(self.integrator.t, self._case.time.end) or self.was_ended

    @property
    def was_ended(self) -> bool:
        """By an event."""
        return bool(self.events and self.events.stopped_by)

    def finish(self) -> None:
        """Runs to the end, with no observer."""
        while not self.is_over:
            self.advance(self._case.time.end, 1000)

    def advance(self, target: float, most_steps: int) -> None:
        """As `Integrator.advance`."""
        integrator, history, events = self.integrator, self._history, self.events
        if not (history or events or self._arrivals):
            return integrator.advance(target, most_steps)
        while most_steps > 0 and integrator.t < target and not self.was_ended:
            began, steps, timeline = integrator.t, integrator.steps, integrator.system.timeline
            due = events.next_time(began) if events else math.inf
            switch = math.inf
            if (
                timeline.has_switches
                and not self._case.noisy
                and (history or not self._case.has_rates)
            ):
                switch = timeline.after(began)
            echo = history.next_echo if history and not self._case.noisy else math.inf
            stop = min(due, switch, echo)
            if history:
                integrator.longest_step = history.longest_step(stop)
            one_by_one = history or self._arrivals or (events and events.watches)
            self._move(target if reached(stop, target) else stop, 1 if one_by_one else most_steps)
            most_steps -= max(1, integrator.steps - steps)
            if integrator.t > began and not integrator.is_between_steps:
                if history:
                    history.record(integrator.t, integrator.u)
                self._arrive(began, KINK if reached(integrator.t, switch) else None)
        return None

    def _step(self, goal: float, most_steps: int) -> None:
        if self._case.has_rates:
            self.integrator.advance(goal, most_steps)
        else:
            self.integrator.t = goal

    def _move(self, goal: float, most_steps: int) -> None:
        """Toward the goal, but no further than where a condition becomes true."""
        integrator, events = self.integrator, self.events
        if not (events and events.watches) or self._case.noisy:
            return self._step(goal, most_steps)
        began, steps, controller = integrator.t, integrator.steps, integrator.controller()
        self._before[:] = integrator.u
        self._step(goal, 1)
        if integrator.t == began or (at_end := events.crossing(integrator.t, integrator.u)) < 0:
            return None
        found = {integrator.t: at_end}

        def retake(t: float) -> float:
            integrator.u[:] = self._before
            integrator.restore(began, steps, controller)
            while integrator.t < t:
                self._step(t, 1)
            found[t] = events.crossing(t, integrator.u)
            return found[t]

        from scipy.optimize import brentq

        precision = _LOCATED * self._case.time.tolerance * (integrator.t - began)
        brentq(lambda t: found.get(t) or retake(t), began, integrator.t, xtol=precision, disp=False)
        if integrator.t != (earliest := min(t for t, sign in found.items() if sign > 0)):
            retake(earliest)
        return None

    def _arrive(self, since: float, order: int | None) -> None:
        """Fires what is due, and ends the history's stretch if the solution is not smooth here."""
        integrator, history, t = self.integrator, self._history, self.integrator.t
        events, arrivals = self.events, self._arrivals
        if arrivals:
            arrivals.record(t, integrator.u, jumped=not self._case.has_rates)
        for number in events.firings(since, t, integrator.u, integrator.trial) if events else ():
            if not self._case.events[number - 1].is_timed:
                self._check_pace(number, t)
            if not integrator.after_jump():
                raise RunError(
                    f"events.{number} gave a value that is not finite at t = {t:.6g}. Guard its "
                    "formula; ratio(a, b) is 0 where b is 0."
                )
            order = JUMP
        if arrivals and order == JUMP:
            arrivals.record(t, integrator.u, jumped=True)
        if history and (orders := [k for k in (order, history.due_order(t)) if k is not None]):
            history.cut(t, integrator.u, min(orders))

    def _check_pace(self, number: int, t: float) -> None:
        last, count = self._crowded
        self._crowded = t, (count + 1) * (t - last <= _CROWDED * self._case.time.end)
        if self._crowded[1] > _MOST_CROWDED + len(self._case.events):
            raise RunError(
                f"events.{number} fires again and again at t = {t:.6g}. Have it take the state "
                "clear of its condition, or write a steady harvest as a reaction."
            )

    def controller(self) -> dict[str, Any]:
        """What a checkpoint must hold, beside the fields, the time and the step count."""
        parts = {"events": self.events, "past": self._history, "arrivals": self._arrivals}
        own = {name: part.controller() for name, part in parts.items() if part}
        return self.integrator.controller() | own

    def history(self, controller: dict[str, Any]) -> dict[str, tuple[Array, Region]]:
        """The arrays beside the state that a checkpoint with this controller holds."""
        past = self._history.arrays(controller["past"]) if self._history else {}
        arrivals = self._arrivals.arrays() if self._arrivals else {}
        return self.integrator.history(controller) | past | arrivals

    def restore(self, t: float, steps: int, controller: dict[str, Any]) -> None:
        self.integrator.restore(t, steps, controller)
        if self.events:
            self.events.restore(controller["events"])
        if self._arrivals:
            self._arrivals.restore(controller["arrivals"])
        if self._history:
            self._history.restore(controller["past"])
