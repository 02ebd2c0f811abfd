"""This module chooses the length of each step automatically.

One attempt at a step, `AdaptiveSteps._try_step`, goes through four stages:

1. The stepper fills a trial state, which is measured (`TrialReport`).
2. The trial is rejected if it is not finite, not accurate, beyond the CFL limit, or ringing.
3. The next size is the tightest of the limits in `limits.py`, rounded down to a ladder of sizes.
4. That size is shortened until it follows the growth of small populations, which an error estimate
   cannot see. If the trial itself was far too long for that, it is rejected after all.

All that carries over between steps is in `ControllerState`. Which scheme takes the next step is
decided apart from this, in `chooser.py`.
"""

import gc
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.operators.diffusion.coefficients import NegativeDiffusivityError
from parsim.schedule import reached
from parsim.schemes.base import Treatment
from parsim.stepping.control import limits
from parsim.stepping.control.chooser import Chooser, stepper_class
from parsim.stepping.control.error_norm import ErrorNorm, Measures
from parsim.stepping.control.integrator import Integrator
from parsim.stepping.control.limits import StepLimit
from parsim.stepping.control.linear_rates import LinearRates, LinearRateTest
from parsim.stepping.control.ringing import RingingGuard
from parsim.stepping.steppers.base import Stepper
from parsim.stepping.system import Stiffness, System

# The first step is this share of the time to the next output. What grows from nothing has no
# meaningful relative error. So its test is waived, or "excused", in a step that is this short, and
# that is also under _FIRST_STIFFNESS of the fastest reaction's time scale.
_FIRST_SHARE, _FIRST_STIFFNESS = 1e-4, 1e-2
# An excused step counts as having at least this error, so that the next is hardly longer.
_EXCUSED_ERROR = 0.5
# A trial may exceed the advection limit by this factor, since that limit keeps a margin.
_COURANT_SLACK = 4 / 3
# A rejected step is retaken at no more than these shares of its length. Ringing is cut harder,
# because no estimate says by how much the step was too long.
_RETRY_SHARE, _RINGING_RETRY_SHARE = 0.75, 0.6
# Ringing and fast growth recur as soon as the step grows, so it is held for this many steps.
_LONG_HOLD = 8
# A trial stands if growth asks for half its length, and is retaken if growth asks for less. This
# is just under a half, so that rounding cannot decide.
_GROWTH_RETRY_SHARE = 0.49
# Multiplying by this and rounding down moves a size one or two rungs down its ladder.
_GROWTH_SEARCH_FACTOR = 0.85
# Growth may ask for at most this many steps in a run, so that a singular rate cannot stall it.
_MOST_GROWTH_STEPS = 1e7
# A step under this share of the proposed size was shortened to land on a stop.
_SHORTENED_SHARE = 0.99
# A species that can go extinct is followed accurately down to this share of its greatest peak.
_EXTINCTION_SHARE = 1e-3
# An unstable trial can meet any diffusivity. So a trial may raise the estimate of stiffness only by
# this factor, or, if there is no estimate yet, only to this many times 1/h.
_STIFFNESS_RISE, _FIRST_STIFFNESS_BOUND = 4, 1e3
# A trial whose reaction terms add up to over this many times the density may have run away.
_RUNAWAY_FACTOR = 10
# The run fails once a step is under this share of t, near rounding, or of the time still to go.
_LEAST_SHARE_OF_TIME, _LEAST_SHARE_TO_GO = 1e-14, 1e-40
# A diffusivity that is negative within this factor of the least step is the model's own.
_NEAR_LEAST = 10
# A step grows at most fourfold. `steps_until` assumes 16-fold, to allow for a change of scheme.
_ASSUMED_GROWTH = 16
# While steps grow by this factor, their length does not yet show what a scheme can do.
_RAMPING = 1.5
# On a block with more values than this, a scheme that is not in use gives its memory back.
_LARGE_BLOCK = 1 << 20
_GROWTH_REASON = "the growth of a small population"
_REMEDY = (
    "The step shrank to nothing, so the model itself blows up or divides by zero. Check its signs; "
    "ratio(a, b) is 0 where b is 0."
)


@dataclass
class ControllerState:
    """All that step control remembers between steps. A checkpoint holds it.

    Attributes:
        size: The step to try next, or 0 before the first.
        held: The number of steps before the size may grow again, after a rejection.
        growth_held: The same, after the size was cut to follow a small population.
        stiffness: The latest estimate of the fastest rates.
        greatest_peaks: The greatest peak so far of each species that can go extinct.
        fallback: While another scheme is being tried, the scheme and size to go back to.
    """

    size: float = 0.0
    held: int = 0
    growth_held: int = 0
    stiffness: Stiffness = field(default=Stiffness(0.0, 0.0))
    greatest_peaks: dict[int, float] = field(default_factory=dict)
    fallback: tuple[str, float] | None = None

    @property
    def may_grow(self) -> bool:
        return not (self.held or self.growth_held)

    def saved(self) -> dict[str, Any]:
        """Returns the state under the keys of the checkpoint format."""
        return {
            "size": self.size,
            "held": self.held,
            "growth_held": self.growth_held,
            "stiffness": list(self.stiffness),
            "before_trial": self.fallback,
            **{f"greatest_{i}": peak for i, peak in self.greatest_peaks.items()},
        }

    @classmethod
    def restored(cls, saved: dict[str, Any], peaks: dict[int, float]) -> "ControllerState":
        """Reads what `saved` wrote. A run with fixed steps saved none, so `peaks` are defaults."""
        fallback = saved.get("before_trial")
        return cls(
            saved.get("size", 0.0),
            int(saved.get("held", 0)),
            saved.get("growth_held", 0),
            Stiffness(*saved.get("stiffness", (0.0, 0.0))),
            {i: saved.get(f"greatest_{i}", peak) for i, peak in peaks.items()},
            (fallback[0], fallback[1]) if fallback else None,
        )


class TrialReport(NamedTuple):
    """What is known about a finite trial state."""

    h: float
    error: float  # This is a multiple of what the tolerance allows.
    rates: LinearRates  # These say whether steps of `tested_size` follow small populations.
    tested_size: float
    hidden_rate: float  # See `Stepper.hidden_rate`.


class AdaptiveSteps(Integrator):
    """Advances the state by steps that are as long as the limits allow.

    `steps_by_scheme` and `steps_by_limit` count the steps that this object has accepted, by their
    scheme and by the reason for the size that followed them.
    """

    def __init__(self, system: System, stepper: Stepper, start: Array) -> None:
        super().__init__(system, stepper, start)
        peaks = {i: self.ranges[i].peak for i in self._extinction.species}
        self._state = ControllerState(greatest_peaks=peaks)
        self._rate_test = LinearRateTest(system.landscape)
        cells = self.block.global_sum(np.array([np.diff(self._spans).sum()], float))[0]
        self._chooser = Chooser(self.case, float(cells))
        self._idle_schemes: dict[str, tuple[System, Stepper]] = {}
        self.steps_by_scheme = dict.fromkeys(self.case.candidates, 0)
        self.steps_by_limit: Counter[str] = Counter()
        self._adopt(system, stepper)

    def controller(self) -> dict[str, Any]:
        choice = {"spent": self._chooser.spent, "wait": self._chooser.wait}
        return {"scheme": self._scheme.name, **choice, **self._state.saved()}

    def restore(self, t: float, steps: int, controller: dict[str, Any]) -> None:
        super().restore(t, steps, controller)
        peaks = {i: max(p, self.ranges[i].peak) for i, p in self._state.greatest_peaks.items()}
        self._state = state = ControllerState.restored(controller, peaks)
        schemes = {controller.get("scheme"), *(state.fallback or ())[:1]}
        if schemes <= set(self.case.candidates):
            self._switch_to(controller["scheme"])
            self._chooser.spent, self._chooser.wait = controller["spent"], controller["wait"]
        else:
            state.fallback = None

    def advance(self, target: float, most_steps: int) -> None:
        state = self._state
        while most_steps > 0 and self.t < target:
            stop = self.system.timeline.after(self.t)
            stop = target if reached(stop, target) else stop
            remaining = stop - self.t
            state.size = state.size or self._first_size(target - self.t)
            if state.size > self.longest_step:
                state.size = self._ladder.round_down(self.longest_step)
            # Two equal steps land on the stop, so that the last is never a sliver. They are
            # rounded to 13 digits, so that solvers recognise a size that they have seen.
            count = math.ceil(remaining / state.size - limits.ROUNDING)
            h = float(f"{remaining / max(count, 1):.12e}") if count <= 2 else state.size
            size_before = state.size
            if self._try_step(h, target - self.t):
                self.t = stop if count <= 1 else self.t + h
                self.steps += 1
                self.steps_by_scheme[self._scheme.name] += 1
                if min(state.size, self.longest_step) < _RAMPING * size_before:
                    self._choose_scheme(stop - self.t)
            most_steps -= 1

    def steps_until(self, time: float) -> int:
        at_present_size = max(time - self.t, 0) / (self._state.size or math.inf)
        return max(1, int(math.log(1 + at_present_size, _ASSUMED_GROWTH)))

    # One attempt at a step

    def _try_step(self, h: float, to_go: float) -> bool:
        """Takes a step of h if it passes every test, and sets the size to try next.

        `to_go` is the time to the caller's target, which gives the scale of a negligible step.
        """
        if not (measures := self._fill_trial(h, to_go)):
            return self._reject(limits.LEAST_FACTOR * h, to_go)
        trial = self._assess(h, measures, to_go)
        accurate = limits.accuracy(self._scheme, h, trial.error)
        if trial.error > 1:
            return self._reject(min(accurate.size, _RETRY_SHARE * h), to_go)
        advected = limits.advection(self._scheme, self.system.courant.rate)
        wanted = min(accurate, advected)
        if h > _COURANT_SLACK * advected.size:
            return self._reject(min(wanted.size, _RETRY_SHARE * h), to_go)
        if self._rings(h):
            return self._reject(min(wanted.size, _RINGING_RETRY_SHARE * h), to_go, _LONG_HOLD)

        self._state.stiffness = Stiffness(self.system.met_stiffness, trial.rates.stiffness)
        proposed = self._stable(self._steadied(wanted, trial, could_grow=accurate.size > h))
        following = self._following_growth(proposed, trial)
        if rate := trial.hidden_rate:
            following = min(
                following, limits.damped_mode(self._growth_exponent, rate, self._ladder)
            )
        if following.size < _GROWTH_RETRY_SHARE * min(h, proposed.size):
            return self._reject(following.size, to_go)
        self._accept_step(following, cut_for_growth=following.size < proposed.size)
        return True

    def _accept_step(self, following: StepLimit, cut_for_growth: bool) -> None:
        self._accept()
        state = self._state
        for i, peak in state.greatest_peaks.items():
            state.greatest_peaks[i] = max(peak, self.ranges[i].peak)
        state.growth_held = _LONG_HOLD if cut_for_growth else max(0, state.growth_held - 1)
        state.size, state.held, state.fallback = following.size, max(0, state.held - 1), None
        self.steps_by_limit[following.reason] += 1

    def _reject(self, size: float, to_go: float, hold_steps: int = 0) -> bool:
        """Prepares to retake the step at `size`, or by the last scheme if that is cheaper."""
        state = self._state
        self.retaken += 1
        if state.fallback and not self._beats(state.fallback, size):
            (name, state.size), state.fallback = state.fallback, None
            self._switch_to(name)
            return False
        state.size = self._stable(StepLimit(size, "a rejection")).size
        state.held = hold_steps or self._ladder.hold_steps
        if state.size < self._least_size(to_go):
            raise self._blow_up(self.t, _REMEDY)
        return False

    # Measuring a trial

    def _fill_trial(self, h: float, to_go: float) -> Measures | None:
        """Steps into the trial state, and measures it. Returns None if the step broke down."""
        state, system = self._state, self.system
        system.expected = expected = state.stiffness
        least = {i: _EXTINCTION_SHARE * peak for i, peak in state.greatest_peaks.items()}
        try:
            self._attempt(self.t, h, {i: self.case.time.tolerance * x for i, x in least.items()})
        except NegativeDiffusivityError:
            if h < _NEAR_LEAST * self._least_size(to_go):
                raise
            return None
        credible = _STIFFNESS_RISE * expected.diffusion or _FIRST_STIFFNESS_BOUND / h
        diffusion = max(expected.diffusion, min(system.met_stiffness, credible))
        state.stiffness = Stiffness(diffusion, expected.reaction)
        stepper = self.stepper
        measures = self._norm.measure(self.trial, stepper.errors(h), stepper.hidden_rate(), least)
        self._trial_ranges = measures.ranges
        if not self._is_finite():
            self.trial.fill(0.0)  # A solve can carry NaN out of the habitat.
            return None
        return measures

    def _assess(self, h: float, measures: Measures, to_go: float) -> TrialReport:
        """Finds the trial's error, and how fast small populations change in it."""
        state = self._state
        # Growth is tested at the size that is likely to come next, so that one pass mostly serves.
        tested = state.size
        if state.may_grow:
            rough_error = max(self._norm.ratios(measures, [0.0] * len(self.u)))
            likely = limits.accuracy(self._scheme, h, rough_error).size
            tested = max(tested, self._ladder.round_down(likely))
        rates = self._linear_rates(h, tested)
        if rates.too_fast and tested > state.size:
            tested = state.size
            rates = self._linear_rates(h, tested)
        errors = self._norm.ratios(measures, self._term_sizes(h, rates))
        error = max(errors)
        if error > 1 and h <= _FIRST_SHARE * to_go and h * rates.stiffness <= _FIRST_STIFFNESS:
            error = max(self._norm.apart_from_newcomers(errors, self.ranges), _EXCUSED_ERROR)
        return TrialReport(h, error, rates, tested, measures.hidden_rate)

    def _linear_rates(self, h: float, size: float) -> LinearRates:
        """Tests whether steps of `size` could follow the rates in the trial that h gave."""
        peaks = [each.peak for each in self._trial_ranges]
        for i, greatest in self._state.greatest_peaks.items():
            peaks[i] = max(peaks[i], greatest)
        time, fastest = self.system.within_step(self.t + h), self._growth_exponent / size
        implicit = self._scheme.diffusion is Treatment.LINEARISED
        return self._rate_test(time, self.trial, self.u, h, peaks, fastest, implicit)

    def _term_sizes(self, h: float, rates: LinearRates) -> list[float]:
        """Returns how much each species' reaction terms add up to over the step.

        The error norm excuses their rounding error. A trial that ran away has huge terms, which
        must not excuse it, so they are then bounded by those at the start of the step.
        """
        sizes = [h * each for each in rates.sensitivities]
        peaks = [own.peak for own in self.ranges]
        if all(size <= _RUNAWAY_FACTOR * peak for size, peak in zip(sizes, peaks, strict=True)):
            return sizes
        time = self.system.within_step(self.t + h)
        before = self._rate_test(time, self.u, self.u, h, peaks, 0.0, False).sensitivities
        return [min(s, _RUNAWAY_FACTOR * h * b) for s, b in zip(sizes, before, strict=True)]

    # The size of the next step

    def _first_size(self, to_go: float) -> float:
        size = _FIRST_SHARE * to_go
        if not self._scheme.uses_solvers:
            self.system.begin_step(self.t, self.u, size, self.ranges)
            self._state.stiffness = Stiffness(self.system.diffusion_stiffness(self.t, self.u), 0.0)
        return self._stable(StepLimit(size, "the start")).size

    def _least_size(self, to_go: float) -> float:
        return max(_LEAST_SHARE_OF_TIME * self.t, _LEAST_SHARE_TO_GO * to_go)

    def _steadied(self, wanted: StepLimit, trial: TrialReport, could_grow: bool) -> StepLimit:
        """Keeps the present size where a change would soon be undone, or would cost too much."""
        state = self._state
        if wanted.size > state.size:
            if trial.rates.too_fast or state.growth_held:
                return StepLimit(state.size, _GROWTH_REASON)
            return StepLimit(state.size, "a recent rejection") if state.held else wanted
        was_shortened = trial.h < _SHORTENED_SHARE * state.size
        if not self._ladder.shrinks_early or (was_shortened and could_grow):
            return StepLimit(state.size, wanted.reason)
        return wanted

    def _stable(self, limit: StepLimit) -> StepLimit:
        """Adds the stability limit, and rounds down to the ladder.

        A scheme with solvers is left to its error estimate, which rises as it turns unstable.
        """
        if not self._scheme.uses_solvers:
            limit = min(limit, limits.stability(self._scheme, self._state.stiffness))
        return StepLimit(self._ladder.round_down(limit.size), limit.reason)

    def _following_growth(self, proposed: StepLimit, trial: TrialReport) -> StepLimit:
        """Goes down the ladder from `proposed` to a size that follows small populations."""
        present, size = self._state.size, proposed.size
        known_to_follow = 0.0 if trial.rates.too_fast else trial.tested_size
        least, longer = self.case.time.end / _MOST_GROWTH_STEPS, self._ladder.next_above(present)
        if least < known_to_follow == present and size > longer:
            # Growth has probably set the present size, and one test can show that it still does.
            if self._linear_rates(trial.h, longer).too_fast:
                return StepLimit(present, _GROWTH_REASON)
            known_to_follow = longer
        while size > max(known_to_follow, least):
            # If the search comes to the present size, that has already failed the test.
            if size != present and not self._linear_rates(trial.h, size).too_fast:
                break
            smaller = self._ladder.round_down(_GROWTH_SEARCH_FACTOR * size)
            size = max(smaller, present, known_to_follow) if size > present else smaller
        return StepLimit(size, _GROWTH_REASON) if size < proposed.size else proposed

    # Changing the scheme

    def _choose_scheme(self, room: float) -> None:
        """Asks the chooser after an accepted step. `room` is the time to the next stop."""
        state, present, rate = self._state, self._scheme.name, self.system.courant.rate
        choice = self._chooser.choose(present, state.size, state.stiffness, room, rate)
        if choice.scheme != present:
            state.fallback = (present, state.size) if choice.is_trial else None
            self._switch_to(choice.scheme)
            state.size, state.held, state.growth_held = self._ladder.round_down(choice.size), 0, 0

    def _beats(self, other: tuple[str, float], size: float) -> bool:
        """Returns whether the present scheme, at `size`, is cheaper than another at its size."""
        pace, stiffness = self._chooser.pace, self._state.stiffness
        return pace(self._scheme.name, size, stiffness) < pace(*other, stiffness)

    def _switch_to(self, name: str) -> None:
        if name == self._scheme.name:
            return
        idle = self._idle_schemes
        # All ranks must decide alike, since building a system takes them all.
        if len(self.u) * self.case.domain.size < _LARGE_BLOCK * self.block.comm.size:
            idle[self._scheme.name] = self.system, self.stepper
        if name not in idle:
            self.system = System(self.system.landscape.for_scheme(name), self.u, like=self.system)
            del self.stepper, self._ringing
            if not idle:
                gc.collect()
            idle[name] = self.system, stepper_class(self.system.case)(self.system)
        self._adopt(*idle.pop(name))

    def _adopt(self, system: System, stepper: Stepper) -> None:
        self.system, self.stepper, self._scheme = system, stepper, system.case.scheme
        self._ringing, self._norm = RingingGuard(system), ErrorNorm(system, system.has_jumps)
        self._ladder = limits.ladder_for(self._scheme)
        self._growth_exponent = limits.growth_exponent(self._scheme.name, self.case.time.tolerance)
