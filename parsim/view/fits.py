"""Reads a fit's folder into the content of its page."""

from collections.abc import Iterator

import numpy as np

from parsim.casefile.build import load
from parsim.casefile.namespace import Namespace
from parsim.errors import InputError
from parsim.expressions import symbols as sym
from parsim.fitting.report import FitReport
from parsim.model.case import Case
from parsim.plot.fitting import (
    THRESHOLD,
    Columns,
    evenly_chosen,
    means_by_time,
    place_labels,
    profile_curve,
    rows_where,
)
from parsim.storage.fit_folder import FitFolder, read_columns, rows_of
from parsim.view.content import Chart, Content, Curve, Json, Section, Selection
from parsim.view.runs import Log, when
from parsim.view.stacks import SiteStack, check_over

_MOST_PLACES = 12  # A table with no more places than this has a chart for each.
_BINS = 30
# Each use of a row, and each band, has a name in the legend and a colour.
_USES = {"fitted": ("data", 6), "forecast": ("later data", 1)}
_BANDS = {"observed": ("95% band of the data", 5), "predicted": ("95% band of the model", 0)}


def _data(x: np.ndarray, y: np.ndarray, uses: np.ndarray) -> Iterator[Curve]:
    for use, (name, colour) in _USES.items():
        if (is_own := uses == use).any():
            yield Curve(name, x[is_own], y[is_own], "dots", colour)


def _beside_model(title: str, rows: Columns, model: Columns, axis: str = "time") -> Chart:
    model = rows_where(model, np.argsort(model[axis], kind="stable"))
    bands = [
        Curve(name, model[axis], model[f"{key}_low"], "band", colour, model[f"{key}_high"])
        for key, (name, colour) in _BANDS.items()
        if f"{key}_low" in model
    ]
    line = Curve("model", model[axis], model["predicted"])
    curves = [*bands, line, *_data(rows[axis], rows["observed"], rows["use"])]
    return Chart(title, curves, "" if axis == "time" else axis)


def _table_charts(case: Case, rows: Columns, curves: Columns, label: str) -> Iterator[Chart]:
    """Yields the data beside the model: by place if there are few, else along x or as means."""
    places = place_labels(rows)
    distinct, times = dict.fromkeys(places.tolist()), evenly_chosen(rows["time"])
    residuals, axis = rows, "time"
    if len(distinct) == 1 or (len(distinct) <= _MOST_PLACES and times.size > 1):
        for place in distinct:
            own = rows_where(rows, places == place)
            model = rows_where(curves, place_labels(curves) == place) if curves else own
            yield _beside_model(f"{label} at {place}" if place else label, own, model)
    elif "x" in rows and "y" not in rows:
        axis = "x"
        for t in times.tolist():
            own = rows_where(rows, rows["time"] == t)
            yield _beside_model(f"{label}, {when(case, t)}", own, own, axis)
    else:
        columns = (key for key in rows if key == "observed" or key.startswith("predicted"))
        means, residuals = means_by_time(rows, *columns), means_by_time(rows, "residual")
        yield _beside_model(f"{label}, as the mean over all places", means, means)
        if "x" not in rows:  # Regions have no dots on the map.
            dots = list(_data(rows["predicted"], rows["observed"], rows["use"]))
            yield Chart(f"{label}, row by row", dots, "predicted", "observed")
    title = "residuals" if residuals is rows else "mean residual"
    dots = list(_data(residuals[axis], residuals["residual"], residuals["use"]))
    yield Chart(title, dots, "" if axis == "time" else axis, "standard deviations", level=0.0)


def _profiles(estimates: Json) -> Section:
    charts = []
    for name, estimate in estimates.items():
        if estimate["profile"]:
            values, rises = profile_curve(estimate)
            found = np.transpose(estimate["profile"])
            curves = [Curve("", values, rises), Curve("", found[0], found[1], "dots")]
            is_wide = bool(0 < 10 * values.min() < values.max())
            charts.append(Chart(name, curves, name, "rise of −log L", is_wide, THRESHOLD))
    line = "Values at which a curve lies below the dotted line make up the 95% interval."
    return Section("How well the data fix each parameter", [line], charts=charts)


def _posterior(report: FitReport, draws: Columns) -> Section:
    charts = []
    for name, values in draws.items():
        counts, edges = np.histogram(values, _BINS)
        bars = Curve("", (edges[1:] + edges[:-1]) / 2, counts, "bars")
        charts.append(Chart(name, [bars], name, "draws"))
    verdict = "has converged" if report["posterior"]["converged"] else "has NOT converged"
    return Section("The posterior", [f"It {verdict}."], report.posterior_table(), charts)


def _heights(case: Case, selection: Selection) -> sym.Expr | None:
    check_over(case, selection)
    if not selection.over:
        return None
    heights = Namespace(case.source).formula(selection.over)
    if heights.has(sym.Density, sym.Nonlocal, sym.Draw, sym.PointMass):
        raise InputError(f"--over {selection.over}: a fit's folder has no fields. Name a map.")
    return heights


def read(folder: FitFolder, selection: Selection) -> Content:
    if selection.fields:
        raise InputError(
            f"--fields: {folder.path} holds a fit, which has none. Run its fitted.toml, and view "
            "that run."
        )
    report, log = FitReport(folder.read_report()), Log.of(folder)
    if not report.get("finished"):
        status = f"It failed: {log.error}" if log.error else "It is not finished."
        return Content("Fit to data", None, status, bool(log.error), log.warnings)
    case = load(folder.fitted)
    content = Content("Fit to data", case, "", True, report["warnings"])
    content.model_note = "The parameters have their estimated values."
    content.summary = [Section("Estimates", list(report.summary()), report.estimates_table())]
    columns, curves = read_columns(folder.predictions), read_columns(folder.curves)
    heights, tables = _heights(case, selection), report["observations"]
    for name, summary in tables.items():
        if not (rows := rows_of(columns, name)):
            continue
        label = summary["column"] or name
        charts = list(_table_charts(case, rows, rows_of(curves, name), label))
        content.sections.append(Section(f"The data beside the model: {name}", charts=charts))
        if "x" in rows and len(set(place_labels(rows))) > 1:
            fields = {f"observed {label}": "observed", f"predicted {label}": "predicted"}
            fields["residual"] = "residual"
            content.stacks.append(SiteStack(name, case, rows, fields, heights, 1 / len(tables)))
    if (profiles := _profiles(report["estimates"])).charts:
        content.sections.append(profiles)
    if report["posterior"]:
        content.sections.append(_posterior(report, read_columns(folder.draws)))
    return content
