"""Reads a sweep's folder into the content of its page."""

import csv
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from parsim.errors import InputError
from parsim.model.case import Case
from parsim.storage import checkpoints
from parsim.storage.ensemble import Ensemble
from parsim.storage.folder import RunFolder
from parsim.storage.reading import SavedRun
from parsim.view import runs
from parsim.view.content import Chart, Content, Curve, Section, Selection
from parsim.view.stacks import MOST_FRAMES, SnapshotStack, check_over, chosen_fields

_MOST_MAPPED = 12  # So many members have their own fields on the page.
_MOST_NAMED, _MOST_CURVES = 8, 50  # So many have a colour of their own, and so many a curve.
_MOST_AXES = 3  # The last totals are drawn against so many of the varied keys.
_MOST_READS = 6000  # The statistics read at most so many snapshots, which takes some ten seconds.


def _listed(path: Path) -> tuple[list[str], list[list[str]]]:
    """Returns the header and the rows of sweep.csv, which is missing until a first task ends."""
    if not (path / "sweep.csv").is_file():
        return [], []
    with (path / "sweep.csv").open(encoding="utf-8", errors="replace", newline="") as file:
        header, *rows = list(csv.reader(file)) or [[]]
    if "status" not in (name.rstrip("_") for name in header):
        return [], []
    return header, [row for row in rows if len(row) == len(header)]


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _spread(members: Sequence[RunFolder], most: int) -> list[RunFolder]:
    """Returns at most `most` members, evenly spread from the first to the last."""
    chosen = np.linspace(0, len(members) - 1, min(most, len(members)))
    return [members[round(k)] for k in chosen]


def _in_time(members: Sequence[RunFolder], case: Case, selection: Selection) -> Section:
    shown, curves = _spread(members, _MOST_CURVES), defaultdict(list)
    for k, member in enumerate(shown):
        times, series = runs.series_of(member, member.load_case(), selection)
        name, colour = (member.path.name, k) if len(shown) <= _MOST_NAMED else ("", 0)
        for title, values in series.items():
            curves[title].append(Curve(name, times, values, colour=colour))
    section = runs.totals_section(case, [Chart(title, each) for title, each in curves.items()])
    if len(shown) < len(members):
        section.lines.append(f"These are {len(shown)} of the {len(members)} members.")
    return section


def _at_end(case: Case, header: list[str], rows: list[list[str]], keys: int) -> Section:
    """Tabulates the last totals, and draws those of finished members against the varied keys."""
    titles = {case.free_name("time"): "t", **runs.total_titles(case)}
    names = [name.removeprefix("parameters.") for name in header[:keys]]
    columns = [k for k in range(keys + 2, len(header)) if header[k] in titles]
    table = [[*names, "status", *(titles[header[k]] for k in columns)]]
    for row in rows:
        last = (row[k] and f"{_number(row[k]):.6g}" for k in columns)
        table.append([*(cell.removeprefix("'") for cell in row[: keys + 1]), *last])
    finished = [list(map(_number, row)) for row in rows if row[keys] == "finished"]
    values = np.reshape(finished, (-1, len(header))).T
    axes = [k for k in range(keys) if np.isfinite(values[k]).all() and len({*values[k]}) > 1]
    charts = [
        Chart(titles[header[k]], [Curve("", values[axis], values[k], "dots")], names[axis])
        for axis in axes[:_MOST_AXES]
        for k in columns[1:]
    ]
    return Section("At the end of each run", table=table, charts=charts)


def _stacks(
    path: Path, members: Sequence[RunFolder], selection: Selection, content: Content
) -> Iterator[SnapshotStack]:
    """Yields the statistics over the finished members, and then some members by themselves."""
    shown, room = _spread([each for each in members if each.snapshots()], _MOST_MAPPED), 1.0
    try:
        ensemble = Ensemble(path)
    except InputError:
        content.status += " A mean needs finished members that share their grid and their times."
    else:
        fields = {
            (f"mean of {each}" if each == formula else each): each
            for formula in chosen_fields(ensemble, selection)
            for each in ensemble.statistics(formula)
        }
        count, room = len(ensemble.members), 0.6
        frames = min(MOST_FRAMES, max(2, _MOST_READS // (count * len(fields))))
        name = f"all {count} finished members"
        yield SnapshotStack(name, ensemble, fields, selection, None, 1 - room, frames)
    for member in shown:
        run = SavedRun(member.path)
        fields = chosen_fields(run, selection)
        yield SnapshotStack(member.path.name, run, fields, selection, None, room / len(shown))
    if len(shown) < len(members):
        content.status += f" {len(shown)} of the members have their own fields on this page."


def read(path: Path, members: list[RunFolder], selection: Selection) -> Content:
    header, rows = _listed(path)
    keys = [name.rstrip("_") for name in header].index("status") if header else 0
    order = {row[keys + 1].removeprefix("'"): k for k, row in enumerate(rows)}
    members.sort(key=lambda member: order.get(member.path.name, len(order)))
    case, finished, failed = members[0].load_case(), 0, 0
    check_over(case, selection)
    sources = defaultdict(list)
    for member in members:
        is_finished, log = checkpoints.is_finished(member, member.load_case()), runs.Log.of(member)
        failure = [f"The run failed: {log.error}"] if log.error and not is_finished else []
        finished, failed = finished + is_finished, failed + len(failure)
        for text in dict.fromkeys([*failure, *log.warnings]):
            sources[text].append(member.path.name)
    count = len({*order, *(member.path.name for member in members)})
    status = f"{finished} of {count} members have finished" + f", and {failed} failed" * bool(
        failed
    )
    content = Content("Sweep", case, f"{status}.", bool(rows) and finished + failed == count)
    content.warnings = [
        f"{names[0] if len(names) == 1 else f'In {len(names)} members'}: {text}"
        for text, names in sources.items()
    ]
    content.model_note = f"The parameters are those of the member {members[0].path.name}."
    content.sections = [_in_time(members, case, selection)]
    if rows:
        content.sections.append(_at_end(case, header, rows, keys))
    if case.domain.has_space:
        content.stacks = list(_stacks(path, members, selection, content))
    return content
