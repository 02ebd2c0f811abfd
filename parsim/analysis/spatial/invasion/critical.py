"""Critical values: where a growth rate changes sign as one parameter varies."""

import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np
from scipy.optimize import brentq

from parsim.analysis.spatial.invasion import grids
from parsim.analysis.spatial.invasion.groups import Group
from parsim.analysis.spatial.invasion.report import CriticalValue
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.states.family import ParameterRange
from parsim.model.case import Case
from parsim.parallel.collective import Comm

_SAMPLES = 9
# A positive range whose ends differ by more than this factor is sampled on a log scale.
_WIDE_RANGE = 50
# The slope of the growth rate at a root is a difference over this share of the samples' spacing.
_SLOPE_STEP = 0.01


class GrowthCurve:
    """A group's growth rate along a range. `known` holds it at every value that was tried."""

    def __init__(self, case: Case, group: Group, along: ParameterRange, comm: Comm) -> None:
        self._case, self._group, self._along, self._comm = case, group, along, comm
        self.known: dict[float, float] = {}
        self.warnings: dict[str, str] = {}  # by their text, with the first value that gave each

    def _solve(self, value: float, cleanup: ExitStack) -> grids.Solved:
        case = self._along.case_at(self._case, value)
        try:
            solved = grids.solve(case, self._group, self._comm, cleanup)
        except NoSolution as error:
            raise NoSolution(f"at {self._along.name} = {value:g}, {error}") from None
        for text in solved.rare.warnings:
            self.warnings.setdefault(text, f"at {self._along.name} = {value:g}, {text}")
        return solved

    def _growth(self, value: float) -> float:
        if value not in self.known:
            with ExitStack() as cleanup:
                self.known[value] = self._solve(value, cleanup).mode.growth
        return max(self.known[value], -1e30)

    def _grid_error(self, value: float, step: float) -> float | None:
        """Returns the error of the growth rate at a root, over its slope there."""
        with ExitStack() as cleanup:
            solved = self._solve(value, cleanup)
            firsts = {"growth": solved.mode.growth}
            error = grids.grid_errors(solved, firsts, lambda s: {"growth": s.mode.growth})["growth"]
        if not error:
            return error
        beside = self._along.clip(value + step)
        beside = beside if beside - value > step / 2 else value - step
        slope = (self._growth(beside) - firsts["growth"]) / (beside - value)
        return abs(error / slope) if slope else math.inf

    def critical_values(self) -> Iterator[CriticalValue]:
        low, high = sorted(self._along[1:])
        spaced = np.geomspace if low > 0 and high > _WIDE_RANGE * low else np.linspace
        values = spaced(low, high, _SAMPLES).tolist()
        rates = np.array(list(map(self._growth, values)))
        # A sample that happens to lie on a root has no sign.
        signed = np.flatnonzero(abs(rates) > 1e-9 * np.median(abs(rates)) + 1e-12)
        for a, b in itertools.pairwise(signed):
            if rates[a] * rates[b] < 0:
                width = values[b] - values[a]
                root = brentq(self._growth, values[a], values[b], xtol=1e-8 * width, rtol=1e-8)
                yield CriticalValue(
                    self._case.names[self._group.members[0]],
                    root,
                    "above" if rates[b] > 0 else "below",
                    self._grid_error(root, _SLOPE_STEP * width),
                )
