"""This observer runs the checks of `diagnostics` during a run, and reports their warnings."""

from collections.abc import Iterable

from parsim.diagnostics.floor import FloorCheck
from parsim.diagnostics.negative import NegativeDensityCheck
from parsim.diagnostics.resolution_check import ResolutionCheck
from parsim.diagnostics.settings import SettingsCheck
from parsim.diagnostics.taxis import TaxisCheck
from parsim.diagnostics.walls import WallCheck
from parsim.simulation.observer import Observer, Pace
from parsim.simulation.progress import Reporter
from parsim.stepping.trajectory import Trajectory

_CHECKS = (SettingsCheck, NegativeDensityCheck, ResolutionCheck, TaxisCheck, WallCheck, FloorCheck)


class Warnings(Observer):
    """Warns of results that are not what the equations would give."""

    def __init__(self, trajectory: Trajectory, reporter: Reporter) -> None:
        super().__init__(trajectory)
        self._reporter, self._checks = reporter, [kind(trajectory) for kind in _CHECKS]

    def _report(self, warnings: Iterable[str]) -> None:
        for text in warnings:
            self._reporter.warn(text)

    def begin(self) -> None:
        self._report(text for check in self._checks for text in check.begin())

    def most_steps(self) -> int:
        return min(check.most_steps() for check in self._checks)

    def observe(self, pace: Pace) -> None:
        self._report(text for check in self._checks for text in check.observe())

    def end(self) -> None:
        self._report(text for check in self._checks for text in check.end())
