"""Reads a run's folder into the content of its page."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from parsim.array_types import Array
from parsim.model.case import Case
from parsim.storage import checkpoints, totals
from parsim.storage.folder import RunFolder
from parsim.storage.reading import SavedRun
from parsim.view.content import Chart, Content, Curve, Section, Selection
from parsim.view.stacks import SnapshotStack, check_over, chosen_fields

_TIME_STAMP = re.compile(r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d  ", re.MULTILINE)


class Log(NamedTuple):
    """What run.log says: its warnings, and the error that ended it, if one did."""

    warnings: list[str]
    error: str

    @classmethod
    def of(cls, folder: RunFolder) -> "Log":
        path = folder.log
        text = path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
        entries = [entry.strip().partition(": ") for entry in _TIME_STAMP.split(text)]
        warnings = [message for kind, _, message in entries if kind == "warning"]
        return cls(warnings, entries[-1][2] if entries[-1][0] == "error" else "")


def when(case: Case, t: float) -> str:
    return case.time.date(t)[:16].replace("T", " ") or f"t = {t:.6g}"


def totals_by_title(folder: RunFolder, case: Case) -> tuple[Array, dict[str, Array]]:
    """Returns the times of totals.csv, and each species' total and each tracked number."""
    rows = totals.read(folder.totals, case)
    columns = dict(zip(totals.columns(case), rows.T, strict=True))
    return rows[:, 0], {title: columns[name] for name, title in total_titles(case).items()}


def total_titles(case: Case) -> Mapping[str, str]:
    prefix = "total " if case.domain.has_space else ""
    return {n: prefix + n for n in case.names} | {name: name for name in case.output.tracked}


def totals_section(case: Case, charts: list[Chart]) -> Section:
    heading = "Totals over the whole area" if case.domain.has_space else "Over time"
    return Section(heading, charts=charts, offers_log=True)


def formulas_in_time(folder: RunFolder, selection: Selection) -> tuple[Array, dict[str, Array]]:
    """For a model without space, returns the snapshots' times and the values of --fields."""
    run = SavedRun(folder.path)
    every, window = range(len(run.times)), run.window()
    return run.times, {
        formula: np.array([run.field(formula, k, window).item() for k in every])
        for formula in selection.fields
    }


def series_of(
    folder: RunFolder, case: Case, selection: Selection
) -> tuple[Array, dict[str, Array]]:
    """Returns the times and the numbers that a run's charts show."""
    if selection.fields and not case.domain.has_space and folder.snapshots():
        return formulas_in_time(folder, selection)
    return totals_by_title(folder, case)


def read(folder: RunFolder, selection: Selection) -> Content:
    case = folder.load_case()
    check_over(case, selection)
    # This is asked first, so that a run that counts as finished has all of its output on the page.
    is_finished, log = checkpoints.is_finished(folder, case), Log.of(folder)
    times, series = series_of(folder, case, selection)
    reached = when(case, float(times[-1]) if times.size else 0.0)
    if is_finished:
        status = f"It ran from {when(case, 0)} to {reached}."
    elif log.error:
        status = f"It failed after {reached}."
    else:
        status = f"It is not finished: it has reached {reached}, of {when(case, case.time.end)}."
    failure = [f"The run failed: {log.error}"] if log.error and not is_finished else []
    charts = [Chart(title, [Curve("", times, values)]) for title, values in series.items()]
    content = Content("Simulation", case, status, is_finished or bool(failure))
    content.warnings = [*failure, *log.warnings]
    content.sections = [totals_section(case, charts)]
    if case.domain.has_space and folder.snapshots():
        run = SavedRun(folder.path)
        content.stacks = [SnapshotStack("", run, chosen_fields(run, selection), selection)]
    return content
