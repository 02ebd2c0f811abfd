"""Steps chosen by an error estimate, the growth of small things, stability and the CFL limit."""

import functools
import gc
import math
from typing import Any, NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.operators.diffusion.coefficients import NegativeDiffusivityError
from parsim.schedule import reached
from parsim.schemes.base import Treatment
from parsim.schemes.catalogue import SCHEMES
from parsim.stepping.control.chooser import (
    Chooser,
    longest_carrying_step,
    longest_stable_step,
    stepper_class,
)
from parsim.stepping.control.error_norm import ErrorNorm, Measures
from parsim.stepping.control.integrator import Integrator
from parsim.stepping.control.linear_rates import LinearRates, LinearRateTest
from parsim.stepping.control.ringing import RingingGuard
from parsim.stepping.steppers.base import Stepper
from parsim.stepping.system import Stiffness, System

# A current may turn out so much faster than the step was chosen for.
_COURANT_SLACK = 4 / 3
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 4.0
# A step from nothing is trusted below this share of the way to go, and of the fastest time scale.
_FIRST_SHARE, _FIRST_STIFFNESS = 1e-4, 1e-2
# The growth of small things may ask for at most so many steps in a run.
_MOST_GROWTH_STEPS = 1e7
# A species that can die out is followed down to this share of its greatest peak.
_MORTAL_SHARE = 1e-3
# On a block with more values than this, a scheme that is not in use gives its memory back.
_LARGE = 1 << 20
_REMEDY = (
    "The step shrank to nothing, so the model itself blows up or divides by zero. Check its signs; "
    "ratio(a, b) is 0 where b is 0."
)


class _Ladder(NamedTuple):
    """Sizes lie on rungs, so rounding that differs by rank cannot move them."""

    per_octave: int
    held: int  # the steps after a cut before the size may grow again
    shrinks_early: bool  # before a rejection

    def rung(self, size: float) -> float:
        return float(
            2.0 ** (math.floor(self.per_octave * math.log2(size) + 1e-9) / self.per_octave)
        )


# Solvers keep coefficients and preconditioners for each size, so their sizes change seldom.
_COARSE, _FINE = _Ladder(2, 8, False), _Ladder(8, 2, True)


@functools.lru_cache(64)
def _growth_step(scheme: str, tolerance: float) -> float:
    """The bound on rate·step. At the default tolerance, twenty e-foldings then err by 0.8%.

    A first-order scheme is let off at √tolerance, the accuracy that its estimate gives elsewhere.
    """
    return max(SCHEMES[scheme].longest_growth_step(4 * tolerance), math.sqrt(tolerance))


class AdaptiveSteps(Integrator):
    """`_size` is the step to try, and `_held` counts the steps before it may grow again.

    `steps_by_scheme` counts the accepted steps since this object was made.
    """

    def __init__(self, system: System, stepper: Stepper, start: Array) -> None:
        super().__init__(system, stepper, start)
        self._size, self._held, self._growth_held = 0.0, 0, 0
        self._test = LinearRateTest(system.landscape)
        self._greatest = {i: self.ranges[i].peak for i in self._extinction.species}
        cells = self.block.global_sum(np.array([np.diff(self._spans).sum()], float))[0]
        self._chooser = Chooser(self.case, float(cells))
        self._stiffness = Stiffness(0.0, 0.0)
        self._before_trial: tuple[str, float] | None = None
        self._kept: dict[str, tuple[System, Stepper]] = {}
        self.steps_by_scheme = dict.fromkeys(self.case.candidates, 0)
        self._adopt(system, stepper)

    def _adopt(self, system: System, stepper: Stepper) -> None:
        self.system, self.stepper, self._scheme = system, stepper, system.case.scheme
        self._ringing, self._norm = RingingGuard(system), ErrorNorm(system, system.has_jumps)
        self._ladder = _COARSE if self._scheme.uses_solvers else _FINE
        self._growth_step = _growth_step(self._scheme.name, self.case.time.tolerance)

    def _use(self, name: str) -> None:
        if name == self._scheme.name:
            return
        if self.u.size < _LARGE:
            self._kept[self._scheme.name] = self.system, self.stepper
        if name not in self._kept:
            self.system = System(self.system.landscape.for_scheme(name), self.u, like=self.system)
            del self.stepper, self._ringing
            if not self._kept:
                gc.collect()
            self._kept[name] = self.system, stepper_class(self.system.case)(self.system)
        self._adopt(*self._kept.pop(name))

    def controller(self) -> dict[str, Any]:
        return {
            "size": self._size,
            "held": self._held,
            "growth_held": self._growth_held,
            "scheme": self._scheme.name,
            "stiffness": list(self._stiffness),
            "spent": self._chooser.spent,
            "wait": self._chooser.wait,
            "before_trial": self._before_trial,
            **{f"greatest_{i}": peak for i, peak in self._greatest.items()},
        }

    def restore(self, t: float, steps: int, controller: dict[str, Any]) -> None:
        super().restore(t, steps, controller)
        self._size, self._held = controller.get("size", 0.0), int(controller.get("held", 0))
        self._growth_held = controller.get("growth_held", 0)
        self._stiffness = Stiffness(*controller.get("stiffness", (0.0, 0.0)))
        for i, peak in self._greatest.items():
            self._greatest[i] = controller.get(f"greatest_{i}", max(peak, self.ranges[i].peak))
        before = controller.get("before_trial")
        names = {controller.get("scheme"), before[0] if before else controller.get("scheme")}
        if names <= set(self.case.candidates):
            self._use(controller["scheme"])
            self._chooser.spent, self._chooser.wait = controller["spent"], controller["wait"]
            self._before_trial = before and tuple(before)

    def advance(self, target: float, most_steps: int) -> None:
        while most_steps > 0 and self.t < target:
            stop = self.system.timeline.after(self.t)
            stop = target if reached(stop, target) else stop
            remaining = stop - self.t
            self._size = self._size or self._first_size(target - self.t)
            if self._size > self.longest_step:
                self._size = self._ladder.rung(self.longest_step)
            # Two equal steps land on the stop, so that the last is never a sliver.
            count = math.ceil(remaining / self._size - 1e-9)
            h = float(f"{remaining / max(count, 1):.12e}") if count <= 2 else self._size
            if self._try(h, target - self.t):
                self.t = stop if count <= 1 else self.t + h
                self.steps += 1
                self.steps_by_scheme[self._scheme.name] += 1
                self._choose(stop - self.t)
            most_steps -= 1

    def steps_until(self, time: float) -> int:
        # The step may grow on the way, at most fourfold each time unless the scheme changes.
        return max(1, int(math.log(1 + max(time - self.t, 0) / (self._size or math.inf), 16)))

    def _first_size(self, to_go: float) -> float:
        if not self._scheme.uses_solvers:
            self.system.begin_step(self.t, self.u, _FIRST_SHARE * to_go, self.ranges)
            self._stiffness = Stiffness(self.system.diffusion_stiffness(self.t, self.u), 0.0)
        return self._stable(_FIRST_SHARE * to_go)

    def _stable(self, size: float) -> float:
        """The stable rung at or below `size`. With solvers, the error sees to stability."""
        if not self._scheme.uses_solvers:
            size = min(size, longest_stable_step(self._scheme, self._stiffness))
        return self._ladder.rung(size)

    def _try(self, h: float, to_go: float) -> bool:
        """Takes a step of h if it passes every test, and sets the size of the next."""
        system, ladder, tolerance = self.system, self._ladder, self.case.time.tolerance
        system.expected = expected = self._stiffness
        dead = {i: tolerance * _MORTAL_SHARE * peak for i, peak in self._greatest.items()}
        try:
            self._attempt(self.t, h, dead)
        except NegativeDiffusivityError:
            if h < 10 * self._least_size(to_go):
                raise
            return self._reject(_LEAST_FACTOR * h, to_go)
        # An unstable trial may have met any diffusivity, so it is only half believed.
        met = min(system.met_stiffness, 4 * expected.diffusion or 1e3 / h)
        self._stiffness = expected._replace(diffusion=max(expected.diffusion, met))
        measures = self._norm.measure(
            self.trial, self.stepper.errors(h), self.stepper.hidden_rate()
        )
        self._trial_ranges = measures.ranges
        if not self._is_finite():
            self.trial.fill(0.0)  # a solve can carry NaN out of the habitat
            return self._reject(_LEAST_FACTOR * h, to_go)
        # Growth is tested at the size that is likely to come next, so that one pass mostly serves.
        least = [_MORTAL_SHARE * self._greatest.get(i, 0.0) for i in range(len(self.u))]
        tested, is_held = self._size, self._held or self._growth_held
        if not is_held:
            error = max(map(max, self._norm(measures, least, [0.0] * len(least))))
            tested = max(tested, ladder.rung(h * self._factor(error)))
        rates = self._rates(h, tested)
        if rates.too_fast and tested > self._size:
            rates = self._rates(h, tested := self._size)
        error = self._error(h, measures, least, rates, to_go)
        factor = self._factor(error)
        wanted = h * factor
        carrying = longest_carrying_step(self._scheme, system.courant.rate)
        if error <= 1:
            wanted = min(wanted, carrying)
        if error > 1 or h > _COURANT_SLACK * carrying:
            return self._reject(min(wanted, 0.75 * h), to_go)
        if self._rings(h):
            return self._reject(min(wanted, 0.6 * h), to_go, held=_COARSE.held)
        self._stiffness = Stiffness(system.met_stiffness, rates.stiffness)
        if is_held or rates.too_fast:
            wanted = min(wanted, self._size)
        if not ladder.shrinks_early or (h < 0.99 * self._size and factor > 1):
            wanted = max(wanted, self._size)
        proposed = self._stable(wanted)
        size = self._following_growth(h, proposed, 0.0 if rates.too_fast else tested)
        if measures.hidden_rate:
            size = min(size, ladder.rung(self._growth_step / measures.hidden_rate))
        if size < 0.49 * min(h, proposed):
            return self._reject(size, to_go)
        self._accept()
        for i, peak in self._greatest.items():
            self._greatest[i] = max(peak, self.ranges[i].peak)
        self._growth_held = _COARSE.held if size < proposed else max(0, self._growth_held - 1)
        self._size, self._held, self._before_trial = size, max(0, self._held - 1), None
        return True

    def _factor(self, error: float) -> float:
        """By which a step with this error should change."""
        factor: float = _SAFETY * max(error, 1e-30) ** (-1 / self._scheme.error_order)
        return min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)

    def _reject(self, size: float, to_go: float, held: int = 0) -> bool:
        self.retaken += 1
        if self._before_trial:
            (name, self._size), self._before_trial = self._before_trial, None
            self._use(name)
            return False
        self._size, self._held = self._stable(size), held or self._ladder.held
        if self._size < self._least_size(to_go):
            raise self._blow_up(self.t, _REMEDY)
        return False

    def _least_size(self, to_go: float) -> float:
        return max(1e-14 * self.t, 1e-40 * to_go)

    def _choose(self, room: float) -> None:
        present, rate = self._scheme.name, self.system.courant.rate
        choice = self._chooser.choose(present, self._size, self._stiffness, room, rate)
        if choice.scheme != present:
            self._before_trial = (present, self._size) if choice.is_trial else None
            self._use(choice.scheme)
            self._size, self._held, self._growth_held = self._ladder.rung(choice.size), 0, 0

    def _rates(self, h: float, size: float) -> LinearRates:
        """Of the trial that a step of h gave, asking whether steps of `size` could follow them."""
        peaks = [max(r.peak, self._greatest.get(i, 0.0)) for i, r in enumerate(self._trial_ranges)]
        time, limit = self.system.within_step(self.t + h), self._growth_step / size
        implicit = self._scheme.diffusion is Treatment.LINEARISED
        return self._test(time, self.trial, self.u, h, peaks, limit, implicit)

    def _following_growth(self, h: float, size: float, known: float) -> float:
        """The longest step up to `size` that follows what is small, as `known` does."""
        while size > max(known, self.case.time.end / _MOST_GROWTH_STEPS):
            if size != self._size and not self._rates(h, size).too_fast:
                break
            smaller = self._ladder.rung(0.85 * size)
            size = max(smaller, self._size) if size > self._size else smaller
        return size

    def _term_sizes(self, h: float, rates: LinearRates) -> list[float]:
        """A trial that ran away has huge terms, whose rounding must not excuse its error."""
        sizes = [h * each for each in rates.sensitivities]
        if all(size <= 10 * own.peak for size, own in zip(sizes, self.ranges, strict=True)):
            return sizes
        time, peaks = self.system.within_step(self.t + h), [own.peak for own in self.ranges]
        before = self._test(time, self.u, self.u, h, peaks, 0.0, False).sensitivities
        return [min(size, 10 * h * each) for size, each in zip(sizes, before, strict=True)]

    def _error(
        self, h: float, measures: Measures, least: list[float], rates: LinearRates, to_go: float
    ) -> float:
        """The trial's error over what is allowed."""
        errors = self._norm(measures, least, self._term_sizes(h, rates))
        worst = max(map(max, errors))
        if worst > 1 and h <= _FIRST_SHARE * to_go and h * rates.stiffness <= _FIRST_STIFFNESS:
            # At least a half, so that the step does not grow on the strength of what was let off.
            return max(self._norm.apart_from_newcomers(errors, self.ranges), 0.5)
        return worst
