"""Following a branch over a range, and then those that leave it.

The report is all that there is to remember, beside the snapshots, so it is saved after each state.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.results import Results
from parsim.analysis.spatial.states import branch
from parsim.analysis.spatial.states.branch import BranchPoint, Special
from parsim.analysis.spatial.states.newton import State, SteadySystem
from parsim.analysis.well_mixed.equilibria import pairs
from parsim.simulation.progress import Reporter

Entry = dict[str, Any]
_MOST_STATES, _MOST_SWITCHES = 400, 3


def describe(system: SteadySystem, results: Results, point: BranchPoint) -> Entry:
    """Also writes its snapshot."""
    (u, value), along = point.state, system.family.along
    landscape, spectrum = system.family.at(value).landscape, point.modes
    names, labels = landscape.case.names, {"parameter": along.name, "value": value} if along else {}
    return {
        "value": value if along else None,
        "snapshot": results.add(landscape, u, {}, **labels),
        "stable": not spectrum.unstable,
        "unstable_modes": spectrum.unstable,
        "neutral_modes": point.neutral + int((abs(spectrum.values) <= spectrum.zero).sum()),
        "eigenvalues": pairs(spectrum.values[: max(6, spectrum.unstable)]),
        "mean": dict(zip(names, (landscape.integrals(u) / landscape.area).tolist(), strict=True)),
        "range": dict(zip(names, map(list, landscape.ranges_inside(u)), strict=True)),
    }


class Diagram:
    """Each of the report's `branches` has its `states` in order, and `end` once it is finished."""

    def __init__(
        self,
        system: SteadySystem,
        results: Results,
        report: Entry,
        reporter: Reporter,
        must_stop: Callable[[], bool],
    ) -> None:
        self._system, self._results, self._report = system, results, report
        self._reporter, self._must_stop = reporter, must_stop
        assert system.family.along
        self._along = system.family.along

    def _save(self) -> None:
        self._report["snapshots"] = self._results.count
        self._results.save(self._report)

    def _state(self, entry: Entry) -> State:
        return State(
            self._results.read(self._system.family.first.landscape, entry["snapshot"]),
            entry["value"],
        )

    def _last_point(self, states: list[Entry]) -> BranchPoint:
        system, state = self._system, self._state(states[-1])
        if len(states) > 1:
            way = state.moved(self._state(states[-2]), -1)
            return branch.correct(system, state, system.unit(system.unknowns(state.u), way))
        way = State(0 * state.u, self._along.last - self._along.first)
        return branch.oriented(system, branch.correct(system, state, None), way)

    def _note(self, number: int, special: Special, counts: tuple[int, int]) -> None:
        entry = describe(self._system, self._results, special.point)
        entry["stable"] = not min(counts)
        self._report["branches"][number]["states"].append(entry)
        kind, value = special.kind.replace("junction", "branch"), entry["value"]
        known = (p for p in self._report["points"] if p["kind"] == kind and p["on"] != number)
        if special.kind == "junction" and any(
            abs(p["value"] - value) < 1e-3 * self._along.span for p in known
        ):
            return
        self._report["points"].append(
            {"kind": kind, "value": value, "on": number, "snapshot": entry["snapshot"]}
            | {"multiplicity": special.multiplicity, "unstable_modes": list(counts)}
            | ({"frequency": special.frequency} if kind == "hopf" else {})
            | ({"followed": special.kind == "junction"} if kind == "branch" else {})
        )
        self._reporter.say(f"{kind} point at {self._along.name} = {value:.8g}")

    def _ending(self, states: list[Entry], point: BranchPoint, last: BranchPoint) -> str:
        system, along, (u, value) = self._system, self._along, point.state
        if value in along[1:]:
            return "it leaves the range"
        if len(states) >= _MOST_STATES:
            return f"it has {_MOST_STATES} states"
        edge = max(along[1:]) if point.tangent.value > 0 else min(along[1:])
        sizes = [system.unknowns(each).scales.max() for each in (last.state.u, u)]
        is_upright = abs(point.tangent.value) < 0.1 * along.span and sizes[1] > 1.02 * sizes[0]
        if (is_upright and abs(edge - value) < 0.03 * along.span and len(states) > 9) or sizes[
            1
        ] > 1e30:
            return "the state grows without bound"
        return ""

    def _follow(self, number: int) -> None:
        system, record = self._system, self._report["branches"][number]
        states, last = record["states"], self._last_point(record["states"])
        while not record["end"] and not self._must_stop():
            point, record["step"] = branch.step(system, last, record["step"])
            try:
                specials = list(branch.special_points(system, last, point))
            except (NoSolution, ValueError):  # a shorter step sets its points apart
                if record["step"] < 1e-5:
                    raise NoSolution("a special point could not be located") from None
                record["step"] /= 4
                continue
            if (
                specials
                and specials[0].kind == "junction"
                and record["step"] > 2 * branch.FIRST_STEP
            ):
                record["step"] /= 4  # it may be a fold and another point within one step
                continue
            for special in specials:
                self._note(number, special, (last.modes.unstable, point.modes.unstable))
                record["end"] = "it joins another branch" * (special.kind == "junction")
            if branch.negative_species(system, point.state.u)[1].any():
                record["end"] = "a species turns negative"
            if not record["end"]:
                states.append(describe(system, self._results, point))
                record["end"], last = self._ending(states, point, last), point
                verdict = "stable" if states[-1]["stable"] else "unstable"
                where = f"{self._along.name} = {point.state.value:.6g}"
                self._reporter.now_and_then(
                    f"branch {number}, state {len(states)}: {where}, {verdict}"
                )
            self._save()

    def _switch(self, entry: Entry) -> None:
        system, report = self._system, self._report
        states = report["branches"][entry["on"]]["states"]
        place = next(k for k, each in enumerate(states) if each["snapshot"] == entry["snapshot"])
        before, state, after = map(
            self._state, (states[place - 1], states[place], states[place:][:2][-1])
        )
        neutral = len(system.neutral_rows(system.unknowns(state.u), state.u))
        along, count = after.moved(before, -1), max(entry["unstable_modes"]) + 2
        origin = branch.with_modes(system, BranchPoint(state, along, None, neutral, 0), count)
        # The side on which the branch that they leave has fewer growing modes.
        calm = np.sign(along.value * np.diff(entry["unstable_modes"])[0]) * -1
        for point in branch.offshoots(system, origin, along, entry["multiplicity"]):
            if self._along.clip(point.state.value) != point.state.value:
                continue
            report["branches"].append(
                {
                    "from": report["points"].index(entry),
                    "subcritical": bool(np.sign(point.state.value - state.value) == calm),
                    "states": [states[place], describe(system, self._results, point)],
                    "step": branch.FIRST_STEP / 2,
                    "failed": False,
                    "end": "",
                }
            )
        entry["followed"] = True
        self._save()

    def complete(self) -> bool:
        """False if it was asked to stop."""
        branches, points = self._report["branches"], self._report["points"]
        while not self._must_stop():
            waiting = [k for k, each in enumerate(branches) if not each["end"]]
            forks = [p for p in points if p["kind"] == "branch" and p["on"] == 0]
            forks = sorted(forks, key=lambda p: min(p["unstable_modes"]))[:_MOST_SWITCHES]
            if waiting:
                try:
                    self._follow(waiting[0])
                except NoSolution as error:
                    branches[waiting[0]] |= {"end": str(error), "failed": True}
                    self._save()
            elif fork := next((p for p in forks if not p["followed"]), None):
                self._switch(fork)
            else:
                return True
        return False
