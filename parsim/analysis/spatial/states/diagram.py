"""A bifurcation diagram: it follows one branch over a range, and then those that leave it.

The report is saved after each state. With the snapshots, it is all that is needed to go on.
"""

from collections.abc import Callable

import numpy as np

from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.results import Results
from parsim.analysis.spatial.second_grid import NOTABLE_SHARE
from parsim.analysis.spatial.states import branch
from parsim.analysis.spatial.states.branch import BranchPoint
from parsim.analysis.spatial.states.grid_error import GridErrors, means
from parsim.analysis.spatial.states.newton import State, SteadySystem
from parsim.analysis.spatial.states.offshoots import offshoots
from parsim.analysis.spatial.states.report import (
    BranchRecord,
    PointRecord,
    StateRecord,
    SteadyReport,
)
from parsim.analysis.spatial.states.special_points import (
    MOST_UNSTABLE,
    SpecialPoint,
    special_points,
)
from parsim.analysis.well_mixed.equilibria import pairs
from parsim.simulation.progress import Reporter

LISTED_MODES = 6
_MOST_STATES, _MOST_SWITCHES = 400, 3
# A step is shortened by this factor to set its special points apart, down to the second number.
_SHORTENING, _SHORTEST_TO_LOCATE = 4, 1e-5
# Two points are the same if they lie within this share of the range.
_SAME_POINT = 1e-3


def record_state(system: SteadySystem, results: Results, point: BranchPoint) -> StateRecord:
    """Writes a point's snapshot, and returns its entry for the report."""
    (u, value), along = point.state, system.family.along
    landscape, spectrum = system.family.at(value).landscape, point.modes
    labels = {"parameter": along.name, "value": value} if along else {}
    return StateRecord(
        value=value if along else None,
        snapshot=results.add(landscape, u, {}, **labels),
        stable=not spectrum.unstable,
        unstable_modes=spectrum.unstable,
        neutral_modes=point.neutral + int((abs(spectrum.values) <= spectrum.zero).sum()),
        eigenvalues=pairs(spectrum.values[: max(LISTED_MODES, spectrum.unstable)]),
        mean=means(system, point.state),
        range=dict(zip(landscape.case.names, map(list, landscape.ranges_inside(u)), strict=True)),
        all_modes_checked=spectrum.evidence.is_proof,
    )


class Diagram:
    """Adds states, points and branches to a report, until all are finished or `must_stop`."""

    def __init__(
        self,
        system: SteadySystem,
        results: Results,
        report: SteadyReport,
        grid_errors: GridErrors,
        reporter: Reporter,
        must_stop: Callable[[], bool],
    ) -> None:
        self._system, self._results, self._report = system, results, report
        self._grid_errors, self._reporter, self._must_stop = grid_errors, reporter, must_stop
        assert system.family.along
        self._along = system.family.along

    def _save(self) -> None:
        self._report.snapshots = self._results.count
        self._results.save(self._report.as_json())

    def _warn(self, text: str) -> None:
        if text not in self._report.warnings:
            self._report.warnings.append(text)
            self._reporter.warn(text)

    def _read(self, record: StateRecord) -> State:
        assert record.value is not None
        landscape = self._system.family.first.landscape
        return State(self._results.read(landscape, record.snapshot), record.value)

    def _last_point(self, states: list[StateRecord]) -> BranchPoint:
        """Returns a branch's last saved state, with its tangent pointing onward."""
        system, state = self._system, self._read(states[-1])
        if len(states) > 1:
            way = state.moved(self._read(states[-2]), -1)
            point = branch.correct(system, state, system.unit(system.unknowns(state.u), way))
        else:
            way = State(0 * state.u, self._along.last - self._along.first)
            point = branch.oriented(system, branch.correct(system, state, None), way)
        return branch.with_modes(system, point)

    def _add_point(self, number: int, special: SpecialPoint) -> None:
        report, value, name = self._report, special.point.state.value, self._along.name
        state = record_state(self._system, self._results, special.point)
        state.stable = not min(special.counts)
        report.branches[number].states.append(state)
        is_junction = special.kind == "junction"
        kind = "branch" if is_junction else special.kind
        elsewhere = (p.value for p in report.points if p.kind == kind and p.on != number)
        if is_junction and any(abs(v - value) < _SAME_POINT * self._along.span for v in elsewhere):
            return
        point = PointRecord(
            kind, value, number, state.snapshot, special.multiplicity, list(special.counts)
        )
        point.frequency = special.frequency if kind == "hopf" else None
        point.followed = is_junction if kind == "branch" else None
        point.grid_error = error = self._grid_errors.of_point(special)
        report.points.append(point)
        self._reporter.say(f"{kind} point at {name} = {value:.8g}")
        if error and error > NOTABLE_SHARE * max(abs(value), 0.1 * self._along.span):
            self._warn(
                f"the grid may move the {kind} point at {name} = {value:.4g} by {error:.2g}. Use "
                "more cells."
            )

    def _ending(self, count: int, point: BranchPoint, last: BranchPoint) -> str:
        """Says why a branch of `count` states ends at this point, if it does."""
        along, value = self._along, point.state.value
        if value in along[1:]:
            return "it leaves the range"
        if count >= _MOST_STATES:
            return f"it has {_MOST_STATES} states"
        # A branch with an asymptote at an end of the range rises steeply, and never gets there.
        edge = max(along[1:]) if point.tangent.value > 0 else min(along[1:])
        before, size = (self._system.unknowns(each.state.u).scales.max() for each in (last, point))
        is_rising = abs(point.tangent.value) < 0.1 * along.span and size > 1.02 * before
        if size > 1e30 or (is_rising and abs(edge - value) < 0.03 * along.span and count > 9):
            return "the state grows without bound"
        return ""

    def _next(
        self, record: BranchRecord, earlier: BranchPoint | None, last: BranchPoint
    ) -> tuple[BranchPoint, list[SpecialPoint]]:
        """Takes a step that is short enough for its special points to be told apart."""
        while True:
            point, record.step = branch.step(self._system, last, record.step)
            try:
                specials = special_points(self._system, earlier, last, point)
                # In a long step, a fold and another point together look like a junction.
                is_doubtful = any(each.kind == "junction" for each in specials)
                if not (is_doubtful and record.step > 2 * branch.FIRST_STEP):
                    return point, specials
            except NoSolution:
                if record.step < _SHORTEST_TO_LOCATE:
                    raise NoSolution("a special point could not be located") from None
            record.step /= _SHORTENING

    def _add_state(self, number: int, point: BranchPoint) -> None:
        states, name = self._report.branches[number].states, self._along.name
        states.append(state := record_state(self._system, self._results, point))
        verdict = "stable" if state.stable else "unstable"
        self._reporter.now_and_then(
            f"branch {number}, state {len(states)}: {name} = {state.value:.6g}, {verdict}"
        )
        if state.unstable_modes > MOST_UNSTABLE:
            self._warn(
                f"where more than {MOST_UNSTABLE} modes grow, branch points and Hopf points are "
                "not located."
            )
        if state.stable and not state.all_modes_checked:
            self._warn(
                "for some states on the branches, stable means only that no growing mode was "
                f"found: {point.modes.evidence.value}. Without --vary, more is searched."
            )

    def _follow(self, number: int) -> None:
        record = self._report.branches[number]
        earlier, last = None, self._last_point(record.states)
        while not record.end and not self._must_stop():
            point, specials = self._next(record, earlier, last)
            for special in specials:
                if not record.end:
                    self._add_point(number, special)
                if special.kind == "junction":
                    record.end = "it joins another branch"
            if branch.negative_species(self._system, point.state.u).everywhere.any():
                record.end = "a species turns negative"
            if not record.end:
                self._add_state(number, point)
                record.end = self._ending(len(record.states), point, last)
                earlier, last = last, point
            self._save()

    def _switch(self, fork: PointRecord) -> None:
        """Starts the branches that leave a branch point."""
        report, states = self._report, self._report.branches[fork.on].states
        place = next(k for k, each in enumerate(states) if each.snapshot == fork.snapshot)
        neighbours = states[place - 1], states[place], states[min(place + 1, len(states) - 1)]
        before, origin, after = map(self._read, neighbours)
        along = after.moved(before, -1)
        # This is the sign of the parameter's change toward fewer growing modes on the old branch.
        stable_side = -np.sign(along.value * (fork.unstable_modes[1] - fork.unstable_modes[0]))
        for point in offshoots(self._system, origin, along, fork.multiplicity):
            if self._along.clip(point.state.value) == point.state.value:
                firsts = [states[place], record_state(self._system, self._results, point)]
                is_subcritical = bool(np.sign(point.state.value - origin.value) == stable_side)
                report.branches.append(
                    BranchRecord(
                        report.points.index(fork), firsts, branch.FIRST_STEP / 2, is_subcritical
                    )
                )
        fork.followed = True
        self._save()

    def complete(self) -> bool:
        """Follows all that is left. Returns False if it was asked to stop first."""
        branches, points = self._report.branches, self._report.points
        while not self._must_stop():
            waiting = [k for k, each in enumerate(branches) if not each.end]
            forks = [p for p in points if p.kind == "branch" and p.on == 0]
            forks = sorted(forks, key=lambda p: min(p.unstable_modes))[:_MOST_SWITCHES]
            if waiting:
                try:
                    self._follow(waiting[0])
                except NoSolution as error:
                    branches[waiting[0]].end, branches[waiting[0]].failed = str(error), True
                    self._save()
            elif fork := next((p for p in forks if not p.followed), None):
                self._switch(fork)
            else:
                return True
        return False
