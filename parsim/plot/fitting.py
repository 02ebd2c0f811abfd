"""The pictures of a fit: the data beside the model, the residuals, the profiles and the draws."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from scipy.interpolate import PchipInterpolator

from parsim.array_types import Array
from parsim.model.case import Case
from parsim.plot import style
from parsim.storage.fit_folder import FitFolder, read_columns, rows_of

Columns = Mapping[str, np.ndarray]
_MODEL, _LATER = style.COLOURS[:2]
_MOST_PANELS = 6  # A table gets at most so many panels of places or of times.
_FEW_TIMES = 30  # With more times than this, residuals are not averaged at each.
THRESHOLD = 1.920729  # A 95% interval ends where -log L has risen by this much.
_RESIDUAL_RANGE = 3.0


def rows_where(rows: Columns, mask: np.ndarray) -> Columns:
    """Returns the rows that a mask or a list of indices picks."""
    return {name: values[mask] for name, values in rows.items()}


def place_labels(rows: Columns) -> np.ndarray:
    """Returns a label for each row's place, which is empty for rows that have none."""
    if "region" in rows:
        return rows["region"]
    axes = ["lon", "lat"] if "lon" in rows else [axis for axis in "xyz" if axis in rows]
    each_row = zip(*(rows[axis].tolist() for axis in axes), strict=True)
    labels = [", ".join(map("{} = {:.6g}".format, axes, place)) for place in each_row]
    return np.array(labels or [""] * rows["time"].size)


def evenly_chosen(times: Array) -> Array:
    """Returns as many of the distinct times as can have a panel, from the first to the last."""
    distinct = np.unique(times)
    return distinct[np.unique(np.linspace(0, distinct.size - 1, _MOST_PANELS).round().astype(int))]


def _when(case: Case, t: float) -> str:
    return case.time.date(t).partition("T")[0] or f"t = {t:g}"


def _time_axis(axes: style.Axes, case: Case, times: Array) -> Any:
    """Labels the horizontal axis as the time, and returns where these times lie on it."""
    calendar = case.time.calendar
    if not calendar or not calendar.date(float(times.max())):
        axes.set_xlabel("t")
        return times
    distinct, inverse = np.unique(times, return_inverse=True)
    axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return dates.date2num([calendar.date(t) for t in distinct.tolist()])[inverse]


def _draw_model(axes: style.Axes, at: Array, rows: Columns) -> None:
    order = np.argsort(at, kind="stable")
    for band, opacity, label in (("observed", 0.13, "data"), ("predicted", 0.3, "model")):
        if f"{band}_low" in rows:
            ends = (rows[f"{band}_{end}"][order] for end in ("low", "high"))
            look = {"color": _MODEL, "alpha": opacity, "linewidth": 0}
            axes.fill_between(at[order], *ends, label=f"95% band of the {label}", **look)
    axes.plot(at[order], rows["predicted"][order], color=_MODEL, label="model")


def _draw_data(axes: style.Axes, at: Array, values: Array, uses: np.ndarray) -> None:
    look = {"markersize": 3.5 if at.size < 300 else 1.5, "rasterized": at.size > 3000}
    for use, colour, label in (("fitted", "k", "data"), ("forecast", _LATER, "later data")):
        if (is_own := uses == use).any():
            axes.plot(at[is_own], values[is_own], "o", color=colour, label=label, **look)


def means_by_time(rows: Columns, *names: str) -> Columns:
    """Returns one row for each time, with the means of the named columns."""
    times, first, inverse = np.unique(rows["time"], return_index=True, return_inverse=True)
    means = {name: np.bincount(inverse, rows[name]) / np.bincount(inverse) for name in names}
    return {"time": times, "use": rows["use"][first], **means}


def _series(axes: style.Axes, case: Case, rows: Columns, curve: Columns) -> None:
    _draw_model(axes, _time_axis(axes, case, curve["time"]), curve)
    _draw_data(axes, _time_axis(axes, case, rows["time"]), rows["observed"], rows["use"])


def _map(
    axes: style.Axes, case: Case, inside: np.ndarray | None, rows: Columns, name: str, **look: Any
) -> Any:
    """Draws one column as dots on the map, over the habitat."""
    domain = case.domain
    if inside is not None:
        points = domain.coordinates(0), domain.coordinates(1)
        axes.contourf(*points, 1.0 * inside.T, [-1, 0.5], colors=style.OUTSIDE)
    size = float(np.clip(6000 / rows["x"].size, 2, 40))
    dots = axes.scatter(
        rows["x"], rows["y"], size, rows[name], linewidths=0, rasterized=True, **look
    )
    unit = f" ({domain.place.units})" if domain.place and domain.place.units else ""
    axes.set(xlim=domain.bounds[0], ylim=domain.bounds[1], xlabel=f"x{unit}", ylabel=f"y{unit}")
    if 0.2 < domain.lengths[0] / domain.lengths[1] < 5:
        axes.set_aspect("equal")
    return dots


def _table_panels(
    figure: Any, case: Case, inside: np.ndarray | None, rows: Columns, curves: Columns, label: str
) -> None:
    """Draws one table: by place if it has few, else along x, and in 2D or 3D as means and maps."""
    places, times = place_labels(rows), evenly_chosen(rows["time"])
    distinct = list(dict.fromkeys(places.tolist()))
    if len(distinct) <= _MOST_PANELS and times.size > 1:
        panels = _grid(figure, len(distinct))
        for axes, place in zip(panels, distinct, strict=False):
            own = rows_where(rows, places == place)
            _series(
                axes,
                case,
                own,
                rows_where(curves, place_labels(curves) == place) if curves else own,
            )
            axes.set(title=place, ylabel=label)
    elif "y" not in rows:
        panels = _grid(figure, times.size)
        for axes, t in zip(panels, times, strict=False):
            own = rows_where(rows, rows["time"] == t)
            _draw_model(axes, at := own.get("x", own["line"]), own)
            _draw_data(axes, at, own["observed"], own["use"])
            axes.set(title=_when(case, t), xlabel="x" if "x" in own else "line", ylabel=label)
    else:
        panels = _grid(figure, 6)
        means = means_by_time(rows, "observed", "predicted", "predicted_low", "predicted_high")
        shown = {"fitted": rows["time"][rows["use"] == "fitted"].max(), "last": times[-1]}
        _series(panels[0], case, means, means)
        panels[0].set(ylabel=label, title="mean over the rows of each time")
        _calibration(panels[3], rows, label)
        if shown["fitted"] == shown["last"]:
            shown["fitted"] = times[(times.size - 1) // 2]
        for pair, t in zip((panels[1:3], panels[4:6]), shown.values(), strict=True):
            own = rows_where(rows, rows["time"] == t)
            both = np.append(own["observed"], own["predicted"])
            for axes, name in zip(pair, ("observed", "predicted"), strict=True):
                dots = _map(axes, case, inside, own, name, vmin=both.min(), vmax=both.max())
                axes.set_title(f"{name}, {_when(case, t)}")
            figure.colorbar(dots, ax=pair[1], label=label, shrink=0.8)
    panels[0].legend(fontsize=7)


def _calibration(axes: style.Axes, rows: Columns, label: str) -> None:
    """Draws the mean of the data against that of the model, in ten groups of like predictions."""
    for use, colour in (("fitted", "k"), ("forecast", _LATER)):
        own = rows_where(rows, rows["use"] == use)
        groups = [each for each in np.array_split(np.argsort(own["predicted"]), 10) if each.size]
        means = ([own[name][each].mean() for each in groups] for name in ("predicted", "observed"))
        axes.plot(*means, "o", color=colour, markersize=3.5)
    axes.axline((0, 0), slope=1, color=_MODEL, linewidth=0.8)
    axes.set(xlabel="predicted", ylabel=label, title="means of ten groups, by prediction")


def _grid(figure: Any, count: int) -> list[style.Axes]:
    columns = min(count, 3)
    return [figure.add_subplot(math.ceil(count / columns), columns, k + 1) for k in range(count)]


def _panel_count(rows: Columns) -> int:
    places, times = np.unique(place_labels(rows)).size, evenly_chosen(rows["time"]).size
    if places <= _MOST_PANELS and times > 1:
        return places
    return _MOST_PANELS if "y" in rows else times


def _data_beside_model(
    path: Path, folder: FitFolder, case: Case, inside: np.ndarray | None, tables: Mapping[str, Any]
) -> None:
    curves, summaries = read_columns(folder.curves), folder.read_report()["observations"]
    counts = list(map(_panel_count, tables.values()))
    heights = [math.ceil(count / 3) for count in counts]
    size = max(5.5, 3.6 * min(max(counts), 3)), 3.1 * sum(heights) + 0.5
    with style.picture(path, size, case.title) as figure:
        figure.set_layout_engine("constrained")
        parts = figure.subfigures(len(tables), height_ratios=heights, squeeze=False).ravel()
        for part, (name, rows) in zip(parts, tables.items(), strict=True):
            label = summaries[name]["column"] or name
            _table_panels(part, case, inside, rows, rows_of(curves, name), label)


def _residual_panels(tables: Mapping[str, Columns]) -> Iterator[tuple[str, str]]:
    for name, rows in tables.items():
        yield name, "time"
        if "x" in rows:
            yield name, "map" if "y" in rows else "x"


def _residuals(
    path: Path, case: Case, inside: np.ndarray | None, tables: Mapping[str, Columns]
) -> None:
    shown = list(_residual_panels(tables))
    label = "residual, in standard deviations"
    with style.panels(path, len(shown), case.title, 2, (4.4, 3.2)) as panels:
        for axes, (name, kind) in zip(panels, shown, strict=True):
            rows = tables[name]
            axes.set_title(name)
            if kind == "map":
                rows = rows_where(rows, rows["use"] == "fitted")
                xy, inverse = np.unique([rows["x"], rows["y"]], axis=1, return_inverse=True)
                sums, counts = (np.bincount(inverse.ravel(), w) for w in (rows["residual"], None))
                means = {"x": xy[0], "y": xy[1], "residual": sums / counts}
                limits = {"vmin": -_RESIDUAL_RANGE, "vmax": _RESIDUAL_RANGE, "cmap": "coolwarm"}
                dots = _map(axes, case, inside, means, "residual", **limits)
                axes.figure.colorbar(dots, ax=axes, label="mean residual", extend="both")
                continue
            at = _time_axis(axes, case, rows["time"]) if kind == "time" else rows["x"]
            axes.axhspan(-2, 2, color=_MODEL, alpha=0.13, linewidth=0)
            axes.axhline(0, color=_MODEL, linewidth=0.8)
            _draw_data(axes, at, rows["residual"], rows["use"])
            means = dict(means_by_time(rows, "residual"))
            if kind == "x":
                axes.set_xlabel("x")
            elif means["time"].size < min(_FEW_TIMES, at.size):
                at = _time_axis(axes, case, means["time"])
                axes.plot(at, means["residual"], "-", color=style.COLOURS[2], label="mean")
                axes.legend(fontsize=7)
            axes.set_ylabel(label)


def _parameter_axis(axes: style.Axes, values: Array) -> None:
    """Makes the horizontal axis logarithmic if the values span over a decade."""
    if values.min() > 0 and values.max() > 10 * values.min():
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(ticker.LogLocator(numticks=4))
        axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.3g}"))
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(4))


def profile_curve(estimate: Mapping[str, Any]) -> tuple[Array, Array]:
    """Returns a smooth curve through a profile's points. It is the root that is interpolated."""
    values, rises = np.array(estimate["profile"]).T
    values, first = np.unique(values, return_index=True)
    if values.size < 2:
        return values, rises[first]
    roots = np.sign(values - estimate["value"]) * np.sqrt(rises[first].clip(0))
    scale, back = (np.log, np.exp) if estimate["range"][0] > 0 else (np.array, np.array)
    dense = np.linspace(scale(values[0]), scale(values[-1]), 200)
    return back(dense), PchipInterpolator(scale(values), roots)(dense) ** 2


def _profiles(path: Path, title: str, estimates: Mapping[str, Any]) -> None:
    with style.panels(path, len(estimates), title, 3, (3.0, 2.4)) as panels:
        for axes, (name, each) in zip(panels, estimates.items(), strict=True):
            values, rises = profile_curve(each)
            axes.plot(values, rises)
            axes.plot(*np.array(each["profile"]).T, "o", color=_MODEL, markersize=3)
            axes.axhline(THRESHOLD, color="k", linewidth=0.7, linestyle="--")
            for end in (end for end in each["interval"] if end is not None):
                axes.vlines(end, 0, THRESHOLD, color="k", linewidth=0.7, linestyle=":")
            axes.set(xlabel=name, ylabel="rise of −log L", ylim=(-0.1, 1.8 * THRESHOLD))
            _parameter_axis(axes, values)


def _pairs(path: Path, title: str, draws: Columns) -> None:
    names, side = list(draws), max(3.5, 1.7 * len(draws))
    with style.picture(path, (side + 0.5, side + 0.4), title) as figure:
        grid = figure.subplots(len(names), len(names), squeeze=False, sharex="col")
        for (i, j), axes in np.ndenumerate(grid):
            if j > i:
                axes.remove()
                continue
            if i == j:
                axes.hist(draws[names[j]], "auto", color=_MODEL)
                axes.set_yticks([])
            else:
                size = 1.5 if draws[names[j]].size > 1000 else 3
                look = {"markersize": size, "alpha": 0.4, "rasterized": True}
                axes.plot(draws[names[j]], draws[names[i]], "o", markeredgewidth=0, **look)
                axes.tick_params(labelleft=j == 0)
            axes.xaxis.set_major_locator(ticker.MaxNLocator(3))
            axes.set_xlabel(names[j] if i == len(names) - 1 else "")
            axes.set_ylabel(names[i] if j == 0 < i else "")


def draw_all(folder: FitFolder, case: Case, inside: np.ndarray | None, suffix: str) -> None:
    """Draws the pictures of a finished fit. `inside` is the habitat on the case's grid."""
    report, columns = folder.read_report(), read_columns(folder.predictions)
    tables = {name: rows_of(columns, name) for name in report["observations"]}
    _data_beside_model(folder.path / f"fit.{suffix}", folder, case, inside, tables)
    _residuals(folder.path / f"residuals.{suffix}", case, inside, tables)
    if report["intervals"] == "profile":
        _profiles(folder.path / f"profiles.{suffix}", case.title, report["estimates"])
    if report["posterior"]:
        _pairs(folder.path / f"posterior.{suffix}", case.title, read_columns(folder.draws))
