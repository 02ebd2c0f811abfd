"""Pictures of an analysis: dispersion, thresholds, regions, the well-mixed model and patterns."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from parsim.analysis.well_mixed.regions import REGIONS
from parsim.analysis.well_mixed.report import Analysis
from parsim.plot import style

Report = dict[str, Any]
_REGION_COLOURS = ["#ffffff", "#e3eef6", "#f6c28b", "#b7dfc9", "#d9a7c7", "#bbbbbb"]
_CURVE_STYLES = {"hopf": "--", "turing": "-", "existence": ":"}
_MARKERS = {"fold": "s", "hopf": "o", "turing": "^", "transcritical": "D", "flip": "v"}


def draw_all(
    analysis: Analysis, report: Report, folder: Path, suffix: str = ".png"
) -> Iterator[Path]:
    """Draws each picture that the report has data for, and yields its path."""
    pictures = {
        "dispersion": (
            dispersion,
            any(not entry["singular"] for entry in report.get("equilibria", [])),
        ),
        "well-mixed": (
            well_mixed,
            "equilibria" in report and analysis.case.time.end > 0 and analysis.model.is_plain,
        ),
        "thresholds": (thresholds, "thresholds" in report),
        "map": (region_map, "map" in report),
        "patterns": (
            patterns,
            any("spectrum" in entry for entry in report.get("patterns", {}).values()),
        ),
    }
    for name, (draw, applies) in pictures.items():
        if applies:
            with np.errstate(all="ignore"):
                draw(analysis, report, folder / f"{name}{suffix}")
            yield folder / f"{name}{suffix}"


def dispersion(analysis: Analysis, report: Report, path: Path) -> None:
    """Draws the growth rate of a wave against its wave number, for up to eight equilibria."""
    regular = [
        (i, entry) for i, entry in enumerate(report["equilibria"], 1) if not entry["singular"]
    ]
    shown = (
        [pair for pair in regular if pair[1]["stable"] or pair[1]["turing"]["unstable"]] or regular
    )[:8]
    with style.panels(path, len(shown), report["title"], size=(4.0, 3.0)) as panels:
        for axes, (number, entry) in zip(panels, shown, strict=True):
            turing, states = entry["turing"], analysis.model.state_of(entry["state"])[None]
            scales = analysis.dispersion.wavenumbers(states)
            edge = turing["band"] and turing["band"][1]
            # Without a band of growing waves, the axis ends near the middle of those searched.
            middle = np.sqrt(scales[0] * 100 * scales[-1] / 30)
            k = np.linspace(0, 1.6 * edge if edge else 1.5 * middle, 400)
            rates = analysis.dispersion.rates(
                states, k[None], direction=np.array(turing["direction"])
            )[0]
            axes.plot(k, rates.real, label="growth, Re λ")
            if abs(rates.imag).max() > 1e-9:
                axes.plot(k, abs(rates.imag), "--", linewidth=1, label="frequency, Im λ")
            axes.fill_between(k, 0, rates.real, where=rates.real > 0, alpha=0.25)
            axes.axhline(0, color="black", linewidth=0.6)
            if turing["unstable"] and turing["wavelength"]:
                axes.plot(
                    turing["k"],
                    turing["growth"],
                    "ko",
                    markersize=4,
                    label=f"wavelength {turing['wavelength']:.3g}",
                )
            axes.set(xlabel="wavenumber k", title=f"E{number}, {entry['type']}", xlim=(0, k[-1]))
            axes.legend()


def well_mixed(analysis: Analysis, report: Report, path: Path) -> None:
    model, names, run = analysis.model, analysis.case.names, analysis.run
    times, states = model.trajectory(model.start, analysis.case.time.end)
    planes = list(itertools.combinations(model.shown, 2)) if len(model.shown) <= 3 else []
    with style.panels(
        path,
        model.size + len(planes),
        report["title"],
        columns=3 if model.size < 4 else 4,
        size=(3.6, 3.0),
    ) as panels:
        for i, (axes, name) in enumerate(zip(panels, names, strict=False)):
            axes.plot(times, states[:, i], label="well mixed")
            if run:
                axes.plot(
                    run.totals_times, run.totals[name] / run.area, "--", label="the run's mean"
                )
            axes.set(xlabel="t", title=name)
        if run:
            panels[0].legend()
        for axes, (i, j) in zip(panels[model.size :], planes, strict=True):
            axes.plot(states[:, i], states[:, j], color="black", linewidth=0.9)
            axes.plot(*states[0, [i, j]], "k+")
            for entry in report["equilibria"]:
                face = "black" if entry["stable"] else "white"
                axes.plot(
                    *model.state_of(entry["state"])[[i, j]],
                    "o",
                    color="black",
                    markerfacecolor=face,
                    zorder=5,
                )
            axes.set(xlabel=names[i], ylabel=names[j], title="phase plane (filled: stable)")
            if model.size == 2:
                _nullclines(analysis, axes)


def _nullclines(analysis: Analysis, axes: style.Axes) -> None:
    limits = [
        (max(low, 1e-6 * high), high)
        for low, high in (axes.get_xlim(), axes.get_ylim())
        if high > 0
    ]
    if len(limits) < 2:
        return
    grids = np.meshgrid(*(np.linspace(*ends, 200) for ends in limits))
    rates = analysis.model.rates(np.stack(grids, axis=-1))
    for i, name in enumerate(analysis.case.names):
        if np.nanmin(rates[..., i]) < 0 < np.nanmax(rates[..., i]):
            axes.contour(*grids, rates[..., i], [0], colors=style.COLOURS[i], linewidths=1.2)
        axes.plot([], [], color=style.COLOURS[i], label=f"{name}' = 0")
    axes.legend()


def thresholds(analysis: Analysis, report: Report, path: Path) -> None:
    scan, names = report["thresholds"], [analysis.case.names[i] for i in analysis.model.shown]
    values, stable = (
        np.array(scan["branches"]["values"]),
        np.array(scan["branches"]["stable"], bool),
    )
    states = np.reshape(scan["branches"]["states"], (-1, len(names)))
    with style.panels(path, len(names), report["title"], size=(3.8, 3.0)) as panels:
        for i, (axes, name) in enumerate(zip(panels, names, strict=True)):
            axes.plot(
                values[~stable],
                states[~stable, i],
                ".",
                markersize=1.5,
                color="#888888",
                label="unstable",
            )
            axes.plot(values[stable], states[stable, i], ".", markersize=3, label="stable")
            for colour, (kind, marker) in zip(style.COLOURS[1:], _MARKERS.items(), strict=False):
                if points := [
                    (p["value"], p["state"][name]) for p in scan["points"] if p["kind"] == kind
                ]:
                    axes.plot(*zip(*points, strict=True), marker, color=colour, label=kind)
            axes.set(xlabel=scan["parameter"], ylabel=name)
        panels[0].figure.legend(
            *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6
        )


def region_map(analysis: Analysis, report: Report, path: Path) -> None:
    plane = report["map"]
    codes = np.vectorize(REGIONS.index)(plane["regions"])
    with style.panels(path, 1, report["title"], size=(6.4, 4.2)) as (axes,):
        axes.pcolormesh(
            *plane["values"],
            codes.T,
            cmap=ListedColormap(_REGION_COLOURS),
            vmin=-0.5,
            vmax=5.5,
            rasterized=True,
        )
        keys = [
            Patch(facecolor=_REGION_COLOURS[c], edgecolor="grey", label=REGIONS[c])
            for c in np.unique(codes)
        ]
        for name, lines in plane["curves"].items():
            for line in lines:
                axes.plot(*np.transpose(line), _CURVE_STYLES[name], color="black", linewidth=1.2)
            if lines:
                keys.append(
                    Line2D(
                        [],
                        [],
                        linestyle=_CURVE_STYLES[name],
                        color="black",
                        label=f"{name} boundary",
                    )
                )
        keys += axes.plot(
            *(analysis.case.parameters[name] for name in plane["parameters"]),
            "k*",
            label="this case",
        )
        (x, y), (first, second) = plane["values"], plane["parameters"]
        axes.set(xlabel=first, ylabel=second, xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
        axes.legend(handles=keys, loc="upper left", bbox_to_anchor=(1.02, 1))


def patterns(analysis: Analysis, report: Report, path: Path) -> None:
    measured = report["patterns"]
    fronts = {name: entry["front"] for name, entry in measured.items() if entry["front"]}
    with style.panels(path, 1 + bool(fronts), report["title"], size=(4.4, 3.2)) as panels:
        reach = 0.0
        for name, entry in measured.items():
            if "spectrum" in entry:
                k, share = entry["spectrum"]["k"], entry["spectrum"]["share"]
                panels[0].plot(k, share, label=f"{name}: {entry['kind']}")
                reach = max(reach, k[min(len(k) - 1, np.searchsorted(np.cumsum(share), 0.97) + 2)])
        if report["predicted_wavelength"]:
            panels[0].axvline(
                2 * np.pi / report["predicted_wavelength"],
                color="black",
                linestyle=":",
                label="predicted",
            )
        panels[0].set(xlabel="wavenumber k", ylabel="share of the variance", xlim=(0, 1.3 * reach))
        panels[0].legend()
        for name, front in fronts.items():
            panels[1].plot(
                front["times"],
                front["positions"],
                ".-",
                label=f"{name}: speed {front['speed']:.3g}",
            )
            panels[1].set(xlabel="t", ylabel="distance covered by the front")
            panels[1].legend()
