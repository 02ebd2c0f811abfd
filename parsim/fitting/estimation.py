"""The stages of a fit: the starts, the check of the steps, the profiles and the second grid.

Each stage hands tasks to the team, and words the warnings that follow from what it found.
"""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from parsim.analysis.spatial.second_grid import second_grids
from parsim.array_types import Array
from parsim.errors import InputError, RunError
from parsim.fitting import search
from parsim.fitting.curvature import expected_curvature
from parsim.fitting.likelihood import Likelihood, Variant
from parsim.fitting.parameters import FittedParameter
from parsim.fitting.problem import FitProblem
from parsim.fitting.profiles import ProfileSide, profile_side
from parsim.fitting.search import Optimum
from parsim.fitting.team import Task, Team
from parsim.simulation.progress import Reporter, clock

# A fit starts with this tolerance of the steps, unless the case sets one. Each check tries one that
# is so many times smaller, down to the least.
_TOLERANCE, _TIGHTENING, _LEAST_TOLERANCE = 1e-5, 30.0, 1e-10
# The steps are accurate enough if better ones move no estimate by this share of its standard error.
# Data without noise have next to no standard error, so this share of a value is allowed anyway.
_STEP_SHIFT, _NEGLIGIBLE_SHIFT = 0.02, 1e-5
# A fixed step is the user's choice. It gets a warning if it moves an estimate by this many errors.
_FIXED_STEP_SHIFT = 0.5
# A run may take so many times the steps of the run at the start, and at least the second number.
_BUDGET_FACTOR, _LEAST_BUDGET = 50, 5000
_MORE_STEPS = 6  # Finer steps or a finer grid get this many times that budget.
_MOST_RESTARTS = 10
# The second grid is the finer one if it has at most so many points.
_MOST_FINE_POINTS = 100_000
# A search on the second grid ends when this much is left to gain. One Newton step is then added.
_GRID_PRECISION = 0.02
_SECONDS_BETWEEN_NOTES = 1.0


def _first_run(likelihood: Likelihood) -> list[Any]:
    """Returns the steps of a run at the start, and the reason if it fails."""
    problem, predictor = likelihood.problem, likelihood.predictor
    for rows in predictor.observations:
        if not rows.data.size:
            raise problem.case.source.error(
                ("observations", rows.name),
                f"{rows.path}: every row is outside the domain or the habitat. Check that the "
                "places are in the domain's units, and that no two coordinates are swapped.",
            )

    def compute(point: Array) -> list[Any]:
        try:
            likelihood.distributions(point)
            return [predictor.run(problem.values(point), likelihood.variant.budget).steps, ""]
        except RunError as error:
            return [0, str(error)]

    return likelihood.recorded("start", problem.start, compute)


def _shift_of_optimum(likelihood: Likelihood, best: Optimum) -> Array | None:
    """Returns how far this likelihood's optimum lies from `best`, by one Newton step."""
    if likelihood.value(best.point)[0] == math.inf:
        return None
    change = likelihood.slopes(best.point).gradient - best.slopes.gradient
    return -search.inverse(best.slopes.information, best.is_free) @ change


class Estimation:
    """Holds the best point so far, and the numerics with which it was found."""

    best: Optimum

    def __init__(self, problem: FitProblem, team: Team, reporter: Reporter) -> None:
        self._problem, self._team, self._reporter = problem, team, reporter
        self._began = self._last_note = time.monotonic()
        time_keys = problem.case.source.get(("time",))
        is_chosen = problem.case.time.dt or "tolerance" in time_keys
        self.variant = Variant(() if is_chosen else (("time.tolerance", _TOLERANCE),))
        self.ends_of_starts: list[Optimum] = []
        self.warnings: list[str] = []

    def share_out(
        self,
        stage: str,
        function: Callable[..., Any],
        arguments: Iterable[tuple[Any, ...]],
        variant: Variant | None = None,
    ) -> list[Any]:
        """Returns function(likelihood, *each) for each of the arguments, and shows the progress."""
        tasks = [Task(function, variant or self.variant, each) for each in arguments]

        def on_progress(done: int) -> None:
            if (now := time.monotonic()) > self._last_note + _SECONDS_BETWEEN_NOTES:
                self._last_note, count = now, f"{min(done, len(tasks))} of {len(tasks)} done"
                self._reporter.now_and_then(f"{stage}: {count}, after {clock(now - self._began)}")

        return self._team.map(tasks, on_progress)

    def values_at(self, points: Sequence[Array], stage: str) -> list[float]:
        return self.share_out(stage, search.value_at, ((each,) for each in points))

    def search_from_starts(self, count: int) -> None:
        """Searches from the case's values, and from the best of some points across the ranges."""
        problem = self._problem
        ((steps, failure),) = self.share_out("first run", _first_run, [()])
        if (
            dt := problem.case.time.dt
        ):  # A start that fails says nothing of the steps that are needed.
            steps = max(steps, math.ceil(problem.case.time.end / dt))
        self.variant = self.variant._replace(budget=max(_LEAST_BUDGET, _BUDGET_FACTOR * steps))
        groups = [search.candidates(problem.start, k, problem.case.seed) for k in range(1, count)]
        values = self.values_at([point for group in groups for point in group], "choosing starts")
        by_group = np.array_split(values, len(groups)) if groups else []
        starts = [] if failure else [problem.start]
        starts += [group[own.argmin()] for group, own in zip(groups, by_group, strict=True)]
        ends = self.share_out("starts", search.maximise, ((each,) for each in starts))
        self.ends_of_starts = [each for each in ends if each.value < math.inf]
        if not self.ends_of_starts:
            raise RunError(
                f"{problem.case.source.name}: the model fails at every start. At the values in "
                f"[parameters]: {failure or 'the likelihood is not finite.'} Give values at which "
                "it runs."
            )
        self.best = min(self.ends_of_starts, key=lambda each: each.value)
        listed = ", ".join(f"{each.value:.3f}" for each in self.ends_of_starts)
        self._reporter.say(f"starts: -log L = {listed}")

    def _search_again(self, point: Array, stage: str) -> None:
        (found,) = self.share_out(stage, search.maximise, [(point,)])
        if found.value == math.inf:
            raise RunError(
                f"{self._problem.case.source.name}: the model fails where it has just run. "
                "Give other starting values, and fit again."
            )
        self.best = found

    def _shift_by(self, finer: Variant) -> tuple[float, int]:
        """Returns by how many standard errors better steps move an estimate at most, and which."""
        (shift,) = self.share_out("checking the steps", _shift_of_optimum, [(self.best,)], finer)
        if shift is None:
            return math.inf, 0
        errors = np.sqrt(np.diag(expected_curvature(self.best).covariance))
        is_sd = np.array([bool(each.sd_of) for each in self._problem.parameters])
        sizes = np.array(list(map(FittedParameter.size, self._problem.parameters, self.best.point)))
        counts = (abs(shift) > _NEGLIGIBLE_SHIFT * sizes) & (errors > 0) & ~is_sd
        shares = np.divide(abs(shift), errors, out=np.zeros(shift.size), where=counts)
        return float(shares.max()), int(shares.argmax())

    def check_steps(self) -> None:
        """Tightens the tolerance until it does not move the estimates, or tests a fixed step."""
        span = self._problem.case.time
        key, value = ("time.dt", span.dt) if span.dt else ("time.tolerance", span.tolerance)
        value = dict(self.variant.settings).get(key, value)
        while True:
            value /= 2 if span.dt else _TIGHTENING
            finer = self.variant.changed(key, value)._replace(
                budget=_MORE_STEPS * self.variant.budget
            )
            share, index = self._shift_by(finer) if value > 1e-15 else (0.0, 0)
            if not _STEP_SHIFT < share < math.inf or span.dt or value < _LEAST_TOLERANCE:
                break
            self._reporter.say(f"the steps move the estimates, so {key} is now {value:.2g}")
            self.variant = finer
            self._search_again(self.best.point, "searching with shorter steps")
        if share > _FIXED_STEP_SHIFT:
            name = self._problem.parameters[index].name
            effect = f"move {name} by {share:.2g} standard errors"
            remedy = (
                "Use a smaller time.dt" if span.dt else "The model may be chaotic, or not smooth"
            )
            self.warnings.append(
                f"shorter time steps {effect if share < math.inf else 'make the run fail'}, so "
                f"the estimates depend on the steps. {remedy}."
            )

    def profiles(self) -> list[tuple[ProfileSide, ProfileSide]]:
        """Returns both sides of each parameter's profile. A better point restarts the search."""
        sides = [(k, side) for k in range(self.best.point.size) for side in (-1, 1)]
        for _ in range(_MOST_RESTARTS):
            found = self.share_out("profiles", profile_side, ((self.best, *each) for each in sides))
            if not (better := [each.better for each in found if each.better]):
                break
            self._search_again(min(better, key=lambda each: each.value).point, "searching again")
            self._reporter.say(f"a profile found a better optimum: -log L = {self.best.value:.3f}")
        else:
            self.warnings.append(
                f"the profiles found a better optimum {_MOST_RESTARTS} times over, so the "
                "likelihood is rough and the estimates may not be the best. Use more --starts, "
                "narrower ranges, or a model that is smooth in its parameters."
            )
            found = [ProfileSide(None, [], is_cut_short=True)] * len(sides)
        return list(zip(found[::2], found[1::2], strict=True))

    def on_second_grid(self) -> tuple[Any, Array] | None:
        """Returns another grid and the best point on it, or None if no other grid gives one."""
        case = self._problem.case
        for grid in second_grids(case, _MOST_FINE_POINTS) if case.domain.has_space else ():
            variant = self.variant.changed("domain.cells", grid.cells)
            variant = variant._replace(budget=_MORE_STEPS * variant.budget)
            arguments = [(self.best.point, None, _GRID_PRECISION)]
            try:
                (found,) = self.share_out("second grid", search.maximise, arguments, variant)
            except InputError:
                continue
            if found.value < math.inf:
                step = found.newton_step() * (found.gain() < _GRID_PRECISION)
                return grid, (found.point + step).clip(0, 1)
        if case.domain.has_space:
            self.warnings.append(
                "the model runs on no second grid, so what the grid adds to the estimates is not "
                "known. Fit again with more domain.cells, and compare."
            )
        return None
