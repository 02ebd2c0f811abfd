"""Reads the folders of `steady` and `invasion` into the content of their pages."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from parsim.analysis.spatial import text
from parsim.analysis.spatial.states.report import SteadyReport
from parsim.plot.stability import invasion_fields
from parsim.storage.folder import RunFolder
from parsim.storage.reading import SavedRun
from parsim.view.content import Chart, Content, Curve, Json, Section, Selection
from parsim.view.runs import Log
from parsim.view.stacks import SnapshotStack, check_over, chosen_fields

_BLACK = 6  # in plot.style.COLOURS
_POINT_NAMES = {"fold": "fold", "branch": "branch point", "hopf": "Hopf point"}


def _branch_curves(report: Json, species: str) -> Iterator[Curve]:
    """Yields the greatest density along each branch, and at the special points."""

    def curve(name: str, states: list[Json], **look: Any) -> Curve:
        x, y, snapshots = zip(
            *((s["value"], s["range"][species][1], s["snapshot"]) for s in states), strict=True
        )
        return Curve(name, x, y, snapshots=snapshots, **look)

    by_number: dict[int, Json] = {}
    for branch in report["branches"]:
        by_number |= {state["snapshot"]: state for state in branch["states"]}
        steps = itertools.pairwise(branch["states"])
        for is_stable, run in itertools.groupby(steps, lambda s: s[0]["stable"] and s[1]["stable"]):
            stretch = list(run)
            states = [stretch[0][0], *(end for _, end in stretch)]
            name, style = ("stable", "line") if is_stable else ("unstable", "dashed")
            yield curve(name, states, style=style, colour=int(not is_stable))
    for colour, (kind, name) in enumerate(_POINT_NAMES.items(), 2):
        if states := [by_number[p["snapshot"]] for p in report["points"] if p["kind"] == kind]:
            yield curve(name, states, style="rings", colour=colour)


def _steady(content: Content, run: SavedRun, report: Json, selection: Selection) -> None:
    report = SteadyReport.from_json(report).as_json()  # This fills in what an older report lacks.
    fields, branches = chosen_fields(run, selection), report["branches"]
    content.summary = [Section("The answer", list(text.steady_lines(report)))]
    if not branches:
        content.stacks = [SnapshotStack("", run, fields, selection, [0])]
        return
    parameter = report["vary"][0]
    content.summary[0].charts = [
        Chart(f"greatest {name}", list(_branch_curves(report, name)), parameter)
        for name in report["range"]
    ]
    if run.case.domain.has_space:
        content.summary[0].lines.append("Click a point of a branch to see its state below.")
    count = sum(len(branch["states"]) for branch in branches)
    for number, branch in enumerate(branches):
        if states := branch["states"]:
            stack = SnapshotStack(f"branch {number}", run, fields, selection, parameter=parameter)
            stack.snapshots = [state["snapshot"] for state in states]
            stack.states, stack.share = states, len(states) / count
            content.stacks.append(stack)


def _invasion(content: Content, run: SavedRun, report: Json, selection: Selection) -> None:
    answer = Section("The answer", list(text.invasion_lines(report)))
    groups = {e["group"][0]: e for e in report["species"].values() if e.get("curve")}
    if groups:
        curves = []
        for colour, entry in enumerate(groups.values()):
            values, growth = np.array(entry["curve"], float).T
            curves.append(Curve(", ".join(entry["group"]), values, growth, colour=colour))
        if critical := [point["value"] for point in report["critical"]]:
            curves.append(Curve("threshold", critical, np.zeros(len(critical)), "rings", _BLACK))
        answer.charts = [Chart("growth when rare", curves, report["vary"][0], level=0.0)]
    content.summary = [answer]
    fields = chosen_fields(run, selection)
    if not selection.fields:
        titles = invasion_fields(run, report)
        others = {name: name for name in fields if name not in titles}
        fields = {title: name for name, title in titles.items()} | others
    content.stacks = [SnapshotStack("", run, fields, selection, [0])]


def read(folder: RunFolder, report: Json, selection: Selection) -> Content:
    run, is_steady = SavedRun(folder.path), report["command"] == "steady"
    check_over(run.case, selection)
    is_finished, log = report.get("finished", True), Log.of(folder)
    content = Content(
        "Steady states" if is_steady else "Invasion analysis",
        run.case,
        "" if is_finished else "It is not finished, so branches may be missing.",
        is_finished or bool(log.error),
        [*report["warnings"], *log.warnings],
    )
    (_steady if is_steady else _invasion)(content, run, report, selection)
    if not run.case.domain.has_space:
        content.stacks = []
    if checks := report.get("checks"):
        content.sections.append(Section("How the answer was checked", checks))
    return content
