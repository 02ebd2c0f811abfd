"""What the papers' scripts share: running what is missing, and drawing it."""

import argparse
from pathlib import Path

import parsim
from parsim.analysis.well_mixed.report import Analysis
from parsim.plot import analysis, fields, stability
from parsim.storage.folder import RunFolder
from parsim.storage.reading import SavedRun


class Paper:
    def __init__(self, name, description):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="small grids and short runs")
        parser.add_argument("--runs", type=Path, default=Path("runs"), help="default: runs")
        parser.add_argument(
            "--figures", type=Path, default=Path("figures"), help="default: figures"
        )
        given = parser.parse_args()
        self.name, self.quick = name, given.quick
        subfolder = f"{name}-quick" if self.quick else name
        self._runs, self._figures = given.runs / subfolder, given.figures / subfolder

    def run(self, case, settings=None, label=""):
        """A finished run is only read, and one that was stopped is resumed."""
        folder = self._runs / f"{case}{label}"
        if RunFolder(folder).holds_run():
            outcome = parsim.resume(folder, quiet=True)
        else:
            outcome = parsim.run(f"{self.name}/{case}", folder, settings or {}, quiet=True)
        if not outcome.finished:
            raise SystemExit(f"Stopped in {folder}. Run this script again to go on.")
        return SavedRun(folder)

    def figure(self, name):
        print(path := self._figures / f"{name}.png", flush=True)
        return path

    def snapshots(self, run, times, formulas=None):
        chosen = sorted({run.nearest(time) for time in times})
        fields.snapshots(
            fields.View(run), formulas or run.case.names, chosen, self.figure(run.folder.path.name)
        )

    def side_by_side(self, name, runs, title, formulas=None):
        """The last snapshot of each run, under its key."""
        columns = [(fields.View(run), -1, label) for label, run in runs.items()]
        fields.compare(columns, formulas or columns[0][0].run.case.names, self.figure(name), title)

    def totals(self, name, runs, title):
        fields.totals(runs, self.figure(name), title)

    def branches(self, case, settings, **vary):
        folder = self._runs / f"{case}-branches"
        report = parsim.steady(f"{self.name}/{case}", folder, settings, vary=vary)
        stability.branches(fields.View(SavedRun(folder)), report, self.figure(folder.name))

    def analysed(self, name, case, draw, settings=(), **vary):
        """`case` is a run, or the name of one of this paper's cases."""
        study = Analysis(
            case.folder.path if isinstance(case, SavedRun) else f"{self.name}/{case}",
            settings,
            vary,
        )
        report = study.report()
        getattr(analysis, draw)(study, report, self.figure(name))
        return report


def square(length, cells):
    return {"domain.x": [0, length], "domain.y": [0, length], "domain.cells": cells}


def final_means(run):
    return {name: float(f"{run.totals[name][-1] / run.area:.6g}") for name in run.case.names}


def print_orders(label, study):
    for scheme, rows in study["schemes"].items():
        orders = ", ".join(f"{row['order']:.2f}" for row in rows if row["order"] is not None)
        print(f"{label}, {scheme}: orders {orders}; finest error {rows[-1]['error']:.1e}")
