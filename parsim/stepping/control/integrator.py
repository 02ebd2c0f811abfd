"""This module holds the evolving state, and what fixed and automatic steps have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from parsim.array_types import Array, Region
from parsim.errors import RunError
from parsim.kernels import arrays
from parsim.kernels.scalars import NEGLIGIBLE
from parsim.model.case import Case
from parsim.model.jacobian import dependencies, reachable
from parsim.parallel.block import Extremes
from parsim.parallel.needs import Fields, Needs
from parsim.parallel.traffic import Traffic
from parsim.stepping.control.extinction import Extinction
from parsim.stepping.control.ringing import RingingGuard
from parsim.stepping.steppers.base import Stepper
from parsim.stepping.system import System

# A state beyond this has blown up, since its squares would soon overflow.
_BLOWN_UP = 1e150
# In a blow-up, a species is suspect if it doubled, or grew by this share of the largest growth.
_SUSPECT_SHARE = 0.01


class Integrator(ABC):
    """Holds the state and advances it. Subclasses choose the steps.

    A step is attempted into `trial`, judged, and then accepted or retaken, so `u` is always finite.
    A stepper need not write outside the habitat, so there both arrays must stay 0.

    Attributes:
        u: The densities on this rank's block at time `t`, indexed [species, cell].
        ranges: The least and greatest value of each species, over all ranks.
        steps: The number of accepted steps since t = 0.
        retaken: The number of steps that this object has rejected.
        longest_step: A bound on automatic steps, which a caller may set.
        floor: Magnitudes under this are set to 0 after each step. A caller may lower it.
    """

    @staticmethod
    def needs(case: Case) -> Needs:
        species = len(case.species)
        return {"state": Fields(species), "trial": Fields(species), **Extinction.needs(case)}

    def __init__(self, system: System, stepper: Stepper, start: Array) -> None:
        self.system, self.stepper = system, stepper
        self.case, self.block = system.case, system.block
        self.u, self.trial = start, self.block.allocate(self.needs(self.case)["trial"])
        self.t, self.steps, self.retaken = 0.0, 0, 0
        self.traffic = Traffic()
        self.longest_step = math.inf
        self.floor = NEGLIGIBLE
        self._spans = system.landscape.spans
        self.ranges = self._trial_ranges = system.landscape.ranges_inside(start)
        self._ringing = RingingGuard(system)
        self._extinction = Extinction(system.landscape, self.ranges)

    @property
    def is_between_steps(self) -> bool:
        """Whether the state is only for output, so that the run will not go on from it."""
        return False

    def after_jump(self) -> bool:
        """Takes up a state that was changed from outside. Returns whether it is finite."""
        self.system.settle(self.t, self.u, self.u)
        self._trial_ranges = self.system.landscape.ranges_inside(self.u)
        if finite := self._is_finite():
            self.u, self.trial, self.ranges = self.trial, self.u, self._trial_ranges
            self._accept()
        return finite

    @property
    def can_go_extinct(self) -> list[int]:
        """The species that can reach exactly 0 in a finite time."""
        return self._extinction.species

    @contextmanager
    def spare_state(self) -> Iterator[Array]:
        """Lends an array of the state's shape, as work space between steps."""
        yield self.trial
        self.trial.fill(0.0)

    @contextmanager
    def counting_traffic(self) -> Iterator[None]:
        """Adds what the rank sends meanwhile to `traffic`, which leaves out set-up and output."""
        outer, self.block.traffic = self.block.traffic, self.traffic
        yield
        self.block.traffic = outer

    @abstractmethod
    def advance(self, target: float, most_steps: int) -> None:
        """Steps toward `target`, and lands on it exactly if `most_steps` allow.

        The steps taken do not depend on how they are split between calls.
        """

    @abstractmethod
    def steps_until(self, time: float) -> int:
        """Returns a number of steps that is at least 1, and is sure not to go far past `time`."""

    def controller(self) -> dict[str, Any]:
        """Returns what a checkpoint must hold, beside the fields, the time and the step count."""
        return {}

    def history(self, controller: dict[str, Any]) -> dict[str, tuple[Array, Region]]:
        """Returns the arrays beside `u` that a checkpoint with this controller holds."""
        return self.stepper.history()

    def restore(self, t: float, steps: int, controller: dict[str, Any]) -> None:
        """Goes on from a checkpoint, whose fields are already in `u`."""
        self.t, self.steps = t, steps
        self.ranges = self.system.landscape.ranges_inside(self.u)

    def _attempt(self, t: float, h: float, extinct_below: Mapping[int, float]) -> None:
        """Steps from `u` into `trial`. `extinct_below` is passed to `Extinction.settle`."""
        self.system.begin_step(t, self.u, h, self.ranges)
        self.stepper.step(t, self.u, h, self.trial)
        self._extinction.settle(self.system.within_step(t + h), self.trial, h, extinct_below)
        self.system.settle(self.system.within_step(t + h), self.trial, self.u)

    def _is_finite(self) -> bool:
        return all(each.peak < _BLOWN_UP for each in self._trial_ranges)

    def _rings(self, h: float) -> bool:
        return self._ringing.undershot(h, self.ranges, self._trial_ranges)

    def _accept(self) -> None:
        """Makes the trial the state, and clears it of what is only rounding error."""
        before = self.ranges
        self.u, self.trial, self.ranges = self.trial, self.u, self._trial_ranges
        for i, floor in enumerate(self.system.floors(self.ranges)):
            floor, (low, high) = max(self.floor, floor), self.ranges[i]
            if low < floor and high > -floor:
                depth = max(floor, self._ringing.cleared_depth(i, before[i], self.ranges[i]))
                arrays.clear(self.u[i], self._spans, -depth, floor)
                self.ranges[i] = Extremes(
                    low if low <= -depth else 0.0, high if high >= floor else 0.0
                )

    def _blow_up(self, time: float, remedy: str) -> RunError:
        """Returns the error for a run that has stopped being finite.

        It names the species that run away of their own accord, and not those that they drive.
        """
        names, pairs = self.case.names, list(zip(self.ranges, self._trial_ranges, strict=True))
        broken = [i for i, (_, new) in enumerate(pairs) if new.peak >= _BLOWN_UP]
        if self.system.balances and broken and set(broken) <= set(self.case.steady):
            return self.system.balances.failure(time)
        gains = [new.peak / old.peak - 1 if old.peak else 0.0 for old, new in pairs]
        broken = broken or [gains.index(max(gains))]
        drives = reachable(len(names), dependencies(self.case))
        fast = [i for i, gain in enumerate(gains) if gain > min(1.0, _SUSPECT_SHARE * max(gains))]
        suspects = sorted({*broken, *(j for j in fast if drives[broken, j].any())})
        causes = [i for i in suspects if all(drives[j, i] for j in suspects if drives[i, j])]
        peak, largest = max((self.ranges[i].peak, names[i]) for i in causes)
        return RunError(
            f"Blow-up: {', '.join(names[i] for i in causes)} stopped being finite at t = "
            f"{time:.6g}. Before that, {largest} reached {peak:.3g} in magnitude. {remedy}"
        )
