"""This module decides which of a case's candidate schemes takes the next step.

Each scheme has a model of what a step costs. If another would cost less at the present step size,
it is tried there. One that pays only with longer steps is tried at the size where it would begin to
pay. It stays unless its first step must be cut so short that it no longer pays. Trials that fail
grow rarer, so they waste a small share of the work.
"""

import functools
import math
import pkgutil
from typing import NamedTuple

from parsim.model.case import Case
from parsim.schemes.base import Treatment
from parsim.stepping import work
from parsim.stepping.control import limits
from parsim.stepping.steppers.base import Stepper
from parsim.stepping.system import Stiffness

# The cost models are rough, so another scheme must promise to be cheaper by this factor.
_GAIN = 1.3
# A step with h·λ under this is not stiff, and the first candidate always takes it.
_STIFF = 2.0
# While diffusion's h·λ is under this, the first candidate is probably limited by accuracy, as any
# other scheme would be.
_VERY_STIFF = 32.0
# In that case a trial seldom repays its compilation, so it waits for this many nanoseconds of work.
# A scheme that is implicit in the reactions waits for this many steps instead, since a fast
# reaction
# at rest can look like fast growth.
_PATIENT_WORK, _PATIENT_STEPS = 5e8, 150
# The work between two trials is at first this many times a trial's cost, and doubles up to this.
_FIRST_WAIT, _LONGEST_WAIT = 4.0, 32.0
# The search for a step that pays lengthens it by at least this factor, and gives up at the second.
_SEARCH_FACTOR, _SEARCH_RANGE = 1.2, 1e6
# Judging a step takes about this many passes over the state.
_CONTROL_PASSES = 3


def stepper_class(case: Case) -> type[Stepper]:
    """Returns the class that carries out the case's scheme."""
    family: type[Stepper] = pkgutil.resolve_name(case.scheme.stepper)
    return family.suited_to(case)


def _rounded(value: float, per_octave: int) -> float:
    return 2.0 ** (round(per_octave * math.log2(value)) / per_octave) if value else 0.0


class Choice(NamedTuple):
    """The scheme and size for the next step. After a trial, the last scheme may return."""

    scheme: str
    size: float
    is_trial: bool


class Chooser:
    """Compares the candidates' costs per unit of simulated time.

    `spent` is the modelled work since the last trial or change. Another waits until that is `wait`
    times the cost of its first step. Checkpoints hold both numbers.
    """

    def __init__(self, case: Case, cells: float) -> None:
        self._cases = {name: case.with_scheme(name) for name in case.candidates}
        self._first = next(iter(self._cases))
        self._steppers = {name: stepper_class(each) for name, each in self._cases.items()}
        self._cells = cells
        self._control = work.CONTROL + work.STAGE * _CONTROL_PASSES * cells * len(case.species)
        self._cost = functools.lru_cache(1024)(self._modelled_cost)
        self._break_even = functools.lru_cache(256)(self._first_size_that_pays)
        self._patience = functools.lru_cache(256)(self._work_before_a_trial)
        self.spent, self.wait = 0.0, _FIRST_WAIT

    def _modelled_cost(self, name: str, h: float, stiffness: Stiffness) -> float:
        return self._control + self._steppers[name].work(
            self._cases[name], self._cells, h, stiffness
        )

    def _first_size_that_pays(
        self, name: str, present: str, size: float, stiffness: Stiffness
    ) -> float:
        """Returns the shortest step at which scheme `name` would beat the present one, or infinity.

        The search starts at `size`, or at the scheme's longest stable step if that is shorter.
        """
        pace = self._cost(present, size, stiffness) / size / _GAIN
        longest = limits.stability(self._cases[name].scheme, stiffness).size
        h = min(size if name == self._first else max(size, 2 * _STIFF / sum(stiffness)), longest)
        while (cost := self._cost(name, h, stiffness)) > pace * h:
            h = max(_SEARCH_FACTOR * h, cost / pace)
            if h > min(longest, _SEARCH_RANGE * size):
                return math.inf
        return h if name == self._first or h * sum(stiffness) > _STIFF else math.inf

    def _work_before_a_trial(self, name: str, size: float, stiffness: Stiffness) -> float:
        """Returns the least work that the first candidate does before scheme `name` is tried."""
        reach = min(_VERY_STIFF, self._cases[self._first].scheme.stability_limit / 2)
        if size * (stiffness.diffusion / reach + stiffness.reaction / _STIFF) > 1:
            return 0.0
        if self._cases[name].scheme.diffusion is Treatment.LINEARISED:
            return _PATIENT_STEPS * self._cost(self._first, size, stiffness)
        return _PATIENT_WORK

    def pace(self, name: str, size: float, stiffness: Stiffness) -> float:
        """Returns a scheme's cost for a unit of simulated time, with steps of this size."""
        return self._modelled_cost(name, size, stiffness) / size

    def choose(
        self, present: str, size: float, stiffness: Stiffness, room: float, courant_rate: float
    ) -> Choice:
        """Chooses after an accepted step. `room` is the time to the next stop."""
        if len(self._cases) == 1 or not any(stiffness):
            return Choice(self._first, size, False)
        if present != self._first and size * sum(stiffness) < _STIFF:
            return Choice(self._first, size, False)
        # The inputs are rounded to a half or a quarter of an octave, so that cached costs serve.
        stiffness = Stiffness(_rounded(stiffness.diffusion, 2), _rounded(stiffness.reaction, 2))
        rounded, options = _rounded(size, 4), []
        self.spent += self._cost(present, rounded, stiffness)
        for name, case in self._cases.items():
            if name == present:
                continue
            if present == self._first and self.spent < self._patience(name, rounded, stiffness):
                continue
            h = self._break_even(name, present, rounded, stiffness)
            if h < math.inf and h <= min(room, limits.advection(case.scheme, courant_rate).size):
                cost = self._cost(name, h, stiffness)
                if self.spent > self.wait * cost:
                    options.append((h, cost, name))
        if not options:
            return Choice(present, size, False)
        h, _, name = min(options)
        self.spent, self.wait = 0.0, min(2 * self.wait, _LONGEST_WAIT)
        return Choice(name, h, True)
