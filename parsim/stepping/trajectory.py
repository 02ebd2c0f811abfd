"""This module joins an integrator's steps with what happens between them.

That is the events, the recording of arrival times, and the history that delays read.
"""

import math
from typing import Any

from parsim.array_types import Array, Region
from parsim.errors import RunError
from parsim.expressions import symbols as sym
from parsim.fields.history import JUMP, KINK
from parsim.model.roles import Role
from parsim.parallel.needs import Fields
from parsim.schedule import reached
from parsim.stepping.control.integrator import Integrator
from parsim.stepping.events.arrivals import Arrivals
from parsim.stepping.events.firing import Events

# A condition is located to this share of a step, times the tolerance.
_LOCATED = 1e-3
# `finish` takes this many steps at a time. The number does not affect the result.
_BATCH = 1000
# An event is stuck if it fires this many times in a row, each within this share of the run's length
# of the one before.
_MOST_CROWDED, _CROWDED = 200, 1e-6


class Trajectory:
    """Advances a run. Without events, delays or arrivals, it only passes calls to the integrator.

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
        self._before = integrator.block.allocate(Fields(len(integrator.u) if watches else 0))
        self._arrivals = Arrivals(landscape, integrator.u) if self._case.output.arrivals else None
        case, self._timeline = self._case, integrator.system.timeline
        conditions = case.expressions_of(Role.ARRIVAL | Role.EVENT_CONDITION)
        self._conditions_read_time = any(each.has(sym.TIME) for each in conditions)
        # The integrator cuts its own steps at a switch. It must also hand back control there if
        # something between steps depends on it. With noise, only whole steps can be handed back.
        is_watched = self._history or self._conditions_read_time or not case.has_rates
        self._stops_at_switches = bool(
            self._timeline.has_switches and is_watched and not case.noisy
        )
        self._arrive(since=-1.0, at_switch=False)

    def fields(self) -> dict[str, Array]:
        """Returns the fields of a snapshot, by name."""
        arrivals = self._arrivals.times if self._arrivals else ()
        return dict(zip(self._case.fields, (*self.integrator.u, *arrivals), strict=True))

    @property
    def is_over(self) -> bool:
        return reached(self.integrator.t, self._case.time.end) or self.was_ended

    @property
    def was_ended(self) -> bool:
        """Whether an event has ended the run."""
        return bool(self.events and self.events.stopped_by)

    def finish(self) -> None:
        """Runs to the end, with no observer."""
        while not self.is_over:
            self.advance(self._case.time.end, _BATCH)

    def advance(self, target: float, most_steps: int) -> None:
        """Steps toward `target`, and lands on it exactly if `most_steps` allow."""
        integrator, history, events = self.integrator, self._history, self.events
        if not (history or events or self._arrivals):
            return integrator.advance(target, most_steps)
        while most_steps > 0 and integrator.t < target and not self.was_ended:
            began, steps = integrator.t, integrator.steps
            switch = self._timeline.after(began) if self._stops_at_switches else math.inf
            stop = min(switch, events.next_time(began) if events else math.inf)
            if history:
                if not self._case.noisy:
                    stop = min(stop, history.next_discontinuity)
                integrator.longest_step = history.longest_step(stop)
            goal = target if reached(stop, target) else stop
            if events and events.watches and not self._case.noisy:
                self._step_to_condition(events, goal, switch)
            elif history or self._arrivals or (events and events.watches):
                self._step(goal, 1)
            else:
                self._step(goal, most_steps)
            most_steps -= max(1, integrator.steps - steps)
            if integrator.t > began and not integrator.is_between_steps:
                if history:
                    history.record(integrator.t, integrator.u)
                self._arrive(began, at_switch=reached(integrator.t, switch))
        return None

    def _step(self, goal: float, most_steps: int) -> None:
        if self._case.has_rates:
            self.integrator.advance(goal, most_steps)
        else:
            self.integrator.t = goal

    def _sides(self, at_switch: bool) -> list[float]:
        """Returns the times at which conditions are tested for the present state.

        A condition on the time may hold only until a switch, only at it, or only after it.
        """
        t = self.integrator.t
        if not (at_switch and self._conditions_read_time):
            return [t]
        return [t - self._timeline.margin(t), t, t + self._timeline.margin(t)]

    def _step_to_condition(self, events: Events, goal: float, switch: float) -> None:
        """Takes one step toward `goal`, but no further than where a condition becomes true.

        That time is found by Brent's method, which retakes the step for each guess.
        """
        integrator = self.integrator
        began, steps, controller = integrator.t, integrator.steps, integrator.controller()
        self._before[:] = integrator.u
        self._step(goal, 1)
        if integrator.t == began:
            return
        just_before = self._sides(reached(integrator.t, switch))[0]
        if (at_end := events.crossing(just_before, integrator.u)) < 0:
            return
        found = {integrator.t: at_end}

        def retake(t: float) -> float:
            integrator.u[:] = self._before
            integrator.restore(began, steps, controller)
            while integrator.t < t:
                self._step(t, 1)
            gap = events.crossing(t, integrator.u)
            found[t] = gap if t > began else -abs(gap)  # What held at the start has been handled.
            return found[t]

        from scipy.optimize import brentq

        precision = _LOCATED * self._case.time.tolerance * (integrator.t - began)
        brentq(lambda t: found.get(t) or retake(t), began, integrator.t, xtol=precision, disp=False)
        if integrator.t != (earliest := min(t for t, sign in found.items() if sign > 0)):
            retake(earliest)

    def _arrive(self, since: float, at_switch: bool) -> None:
        """Records arrivals and fires events, now that the integrator has come from time `since`.

        It also tells the history if the solution is not smooth here.
        """
        integrator, history, t = self.integrator, self._history, self.integrator.t
        order = KINK if at_switch else None
        if history and since < 0:
            order = history.order_at_start
        for k, side in enumerate(self._sides(at_switch)):
            if self._arrivals:
                is_continuous = k == 0 and self._case.has_rates
                self._arrivals.record(t, integrator.u, side, is_continuous)
            if self._fire(since if side == t else None, side):
                order = JUMP
                if self._arrivals:
                    self._arrivals.record_after_event(t, integrator.u, side)
        if history and (orders := [k for k in (order, history.due_order(t)) if k is not None]):
            history.cut(t, integrator.u, min(orders))

    def _fire(self, since: float | None, t: float) -> bool:
        """Fires what `Events.firings` finds, and returns whether anything fired."""
        integrator, fired = self.integrator, False
        if not self.events:
            return False
        for number in self.events.firings(since, t, integrator.u, integrator.trial):
            if not self._case.events[number - 1].is_timed:
                self._check_pace(number, t)
            if not integrator.after_jump():
                raise RunError(
                    f"events.{number} gave a value that is not finite at t = {t:.6g}. Guard its "
                    "formula; ratio(a, b) is 0 where b is 0."
                )
            fired = True
        return fired

    def _check_pace(self, number: int, t: float) -> None:
        """Fails the run if events fire so densely that time would no longer advance."""
        last, count = self._crowded
        self._crowded = t, (count + 1 if t - last <= _CROWDED * self._case.time.end else 0)
        if self._crowded[1] > _MOST_CROWDED + len(self._case.events):
            raise RunError(
                f"events.{number} fires again and again at t = {t:.6g}. Have it take the state "
                "clear of its condition, or write a steady harvest as a reaction."
            )

    def controller(self) -> dict[str, Any]:
        """Returns what a checkpoint must hold, beside the fields, the time and the step count."""
        parts = {"events": self.events, "past": self._history, "arrivals": self._arrivals}
        own = {name: part.controller() for name, part in parts.items() if part}
        return self.integrator.controller() | own

    def history(self, controller: dict[str, Any]) -> dict[str, tuple[Array, Region]]:
        """Returns the arrays beside the state that a checkpoint with this controller holds."""
        past = self._history.arrays(controller["past"]) if self._history else {}
        arrivals = self._arrivals.arrays() if self._arrivals else {}
        return self.integrator.history(controller) | past | arrivals

    def restore(self, t: float, steps: int, controller: dict[str, Any]) -> None:
        """Goes on from a checkpoint, whose arrays have already been read."""
        self.integrator.restore(t, steps, controller)
        if self._history:
            self._history.restore(controller["past"])
        if self.events:
            self.events.restore(controller["events"], t, self.integrator.u)
        if self._arrivals:
            self._arrivals.restore(controller["arrivals"], t, self.integrator.u)
