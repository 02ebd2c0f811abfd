"""Which of a case's candidate schemes takes the next step.

Each has a model of what a step costs. If another would cost less at the present step size, it takes
over. One that pays only with longer steps is tried at the size where it would begin to: if that
step passes, it stays. Trials that fail grow rarer, so they waste a small share of the work.
"""

import functools
import math
import pkgutil
from typing import NamedTuple

from parsim.model.case import Case
from parsim.schemes.base import Scheme, Treatment
from parsim.stepping import work
from parsim.stepping.steppers.base import Stepper
from parsim.stepping.system import Stiffness

# A change must promise this much.
_GAIN = 1.3
# The first candidate serves all steps that span fewer of the fastest time scales than this.
_STIFF = 2.0
# Up to this many of diffusion's, it is at ease: likely held by accuracy, as any other would be.
_VERY_STIFF = 32.0
# At ease, a trial is seldom worth compiling. It waits for so much work, or if it is implicit in the
# reactions for so many steps, since a fast reaction at rest can look like fast growth.
_PATIENT_WORK, _PATIENT_STEPS = 5e8, 150
# The work between trials, in trials: at first, and at the most.
_FIRST_WAIT, _LONGEST_WAIT = 4.0, 32.0


def stepper_class(case: Case) -> type[Stepper]:
    family: type[Stepper] = pkgutil.resolve_name(case.scheme.stepper)
    return family.suited_to(case)


def longest_stable_step(scheme: Scheme, stiffness: Stiffness) -> float:
    explicit = stiffness.reaction + stiffness.diffusion * (scheme.diffusion is Treatment.EXPLICIT)
    return 0.9 * scheme.stability_limit / explicit if explicit else math.inf


def longest_carrying_step(scheme: Scheme, courant_rate: float) -> float:
    """Within the CFL limit, and so that the limiter seldom binds in an Euler stage."""
    cells = min(0.6 / scheme.euler_share, 0.85 * scheme.cfl_limit)
    return cells / courant_rate if courant_rate else math.inf


class Choice(NamedTuple):
    scheme: str
    size: float
    is_trial: bool


class Chooser:
    """`spent` is the work since the last trial or change. It must reach `wait` trials' worth."""

    def __init__(self, case: Case, cells: float) -> None:
        self._cases = {name: case.with_scheme(name) for name in case.candidates}
        self._first = next(iter(self._cases))
        self._steppers = {name: stepper_class(each) for name, each in self._cases.items()}
        self._cells = cells
        self._control = work.CONTROL + work.STAGE * 3 * cells * len(case.species)
        self._cost = functools.lru_cache(1024)(self._modelled_cost)
        self._break_even = functools.lru_cache(256)(self._first_size_that_pays)
        self.spent, self.wait = 0.0, _FIRST_WAIT

    def _modelled_cost(self, name: str, h: float, stiffness: Stiffness) -> float:
        return self._control + self._steppers[name].work(
            self._cases[name], self._cells, h, stiffness
        )

    def _first_size_that_pays(
        self, name: str, present: str, size: float, stiffness: Stiffness
    ) -> float:
        """From `size` up, or the longest stable step below it; infinity if there is none."""
        pace = self._cost(present, size, stiffness) / size / _GAIN
        longest = longest_stable_step(self._cases[name].scheme, stiffness)
        h = min(size if name == self._first else max(size, 2 * _STIFF / sum(stiffness)), longest)
        while (cost := self._cost(name, h, stiffness)) > pace * h:
            h = max(1.2 * h, cost / pace)
            if h > min(longest, 1e6 * size):
                return math.inf
        return h if name == self._first or h * sum(stiffness) > _STIFF else math.inf

    def _patience(self, name: str, size: float, stiffness: Stiffness) -> float:
        """The work that the first candidate does before this one is tried, at the least."""
        reach = min(_VERY_STIFF, self._cases[self._first].scheme.stability_limit / 2)
        if size * (stiffness.diffusion / reach + stiffness.reaction / _STIFF) > 1:
            return 0.0
        if self._cases[name].scheme.diffusion is Treatment.LINEARISED:
            return _PATIENT_STEPS * self._cost(self._first, size, stiffness)
        return _PATIENT_WORK

    def choose(
        self, present: str, size: float, stiffness: Stiffness, room: float, courant_rate: float
    ) -> Choice:
        """After an accepted step. `room` is the time to the next stop."""
        if len(self._cases) == 1 or not any(stiffness):
            return Choice(self._first, size, False)
        if present != self._first and size * sum(stiffness) < _STIFF:
            return Choice(self._first, size, False)
        # Rounded, so that the costs are seldom worked out anew.
        stiffness = Stiffness(
            *(2.0 ** (round(2 * math.log2(s)) / 2) if s else 0.0 for s in stiffness)
        )
        rounded, options = 2.0 ** (round(4 * math.log2(size)) / 4), []
        self.spent += self._cost(present, rounded, stiffness)
        for name, case in self._cases.items():
            if name == present:
                continue
            if present == self._first and self.spent < self._patience(name, rounded, stiffness):
                continue
            h = self._break_even(name, present, rounded, stiffness)
            if h <= min(room, longest_carrying_step(case.scheme, courant_rate)) and h < math.inf:
                cost = self._cost(name, h, stiffness)
                if self.spent > self.wait * cost:
                    options.append((h, cost, name))
        if not options:
            return Choice(present, size, False)
        h, _, name = min(options)
        self.spent, self.wait = 0.0, min(2 * self.wait, _LONGEST_WAIT)
        return Choice(name, h, h > rounded)
