"""Pictures of `invasion` and `steady`, from the folders that they write."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from parsim.plot import style
from parsim.plot.fields import View, shared_scale
from parsim.storage.reading import SavedRun

Report = dict[str, Any]
_MARKS = {"fold": "o", "branch": "s", "hopf": "^"}
_MOST_STATES = 6


def _field(view: View, axes: style.Axes, name: str, snapshot: int, title: str) -> None:
    values = view.values(name, snapshot)
    drawn = view.draw(axes, values, shared_scale([values]), snapshot)
    if values.ndim > 1:
        axes.figure.colorbar(drawn, ax=axes, shrink=0.8)
    axes.set_title(title)


def _answered(report: Report) -> Report:
    return {name: entry for name, entry in report["species"].items() if "no_growth" not in entry}


def invasion_fields(run: SavedRun, report: Report) -> dict[str, str]:
    """Returns the fields of `invasion` that are worth a picture, each with what it shows."""
    shown = {}
    for name in list(_answered(report))[:_MOST_STATES]:
        shown[name] = f"where {name} gathers"
        if (weights := run.case.free_name(f"{name}_sensitivity")) in run.fields:
            shown[weights] = f"where control of {name} helps most"
    return shown


def invasion(view: View, report: Report, path: Path) -> Path:
    shown, answered = invasion_fields(view.run, report), _answered(report)
    count = len(shown) + bool(report["vary"])
    with style.panels(path, count, view.caption, 4 if count > 3 else 3, (3.8, 3.0)) as panels:
        for axes, (name, title) in zip(panels, shown.items(), strict=False):
            _field(view, axes, name, 0, title)
        if report["vary"]:
            axes = panels[-1]
            for entry in {e["group"][0]: e for e in answered.values()}.values():
                axes.plot(*np.array(entry["curve"], float).T, ".-", label=", ".join(entry["group"]))
            for point in report["critical"]:
                axes.plot(point["value"], 0, "ko")
                axes.annotate(
                    f"{point['value']:.5g}",
                    (point["value"], 0),
                    (6, 6),
                    textcoords="offset points",
                )
            axes.axhline(0, color="black", linewidth=0.6)
            axes.set(xlabel=report["vary"][0], title="growth when rare")
            axes.legend()
    return path


def _shown_species(report: Report) -> str:
    """The first whose peak changes along the branches."""
    states = [state for branch in report["branches"] for state in branch["states"]]
    changing = (n for n in report["range"] if np.ptp([s["range"][n][1] for s in states]) > 0)
    return str(next(changing, next(iter(report["range"]))))


def _pictured(report: Report) -> list[Report]:
    """The middle of each offshoot, the folds, and then states spread along the first branch."""
    main, *others = (branch["states"] for branch in report["branches"])
    by_number = {state["snapshot"]: state for states in (main, *others) for state in states}
    wanted = [states[2 * len(states) // 3]["snapshot"] for states in others]
    wanted += [point["snapshot"] for point in report["points"] if point["kind"] != "branch"]
    wanted += [main[round(share * (len(main) - 1))]["snapshot"] for share in (1, 0.2, 0.6)]
    chosen = [by_number[number] for number in list(dict.fromkeys(wanted))[:_MOST_STATES]]
    return sorted(chosen, key=lambda state: state["value"])


def branches(view: View, report: Report, path: Path) -> Path:
    name, pictured = _shown_species(report), _pictured(report)
    with style.picture(path, (max(7.0, 1.75 * len(pictured)), 5.8), view.caption) as figure:
        grid = figure.add_gridspec(2, len(pictured), height_ratios=(3, 1))
        axes = figure.add_subplot(grid[0, :])
        places: dict[int, tuple[float, float]] = {}
        for colour, branch in zip(itertools.cycle(style.COLOURS), report["branches"]):
            states = branch["states"]
            places |= {s["snapshot"]: (s["value"], s["range"][name][1]) for s in states}
            for is_stable, run in itertools.groupby(
                itertools.pairwise(states), lambda p: p[0]["stable"] and p[1]["stable"]
            ):
                line = np.array([places[state["snapshot"]] for pair in run for state in pair])
                axes.plot(
                    *line.T, "-" if is_stable else "--", color=colour, linewidth=1 + is_stable
                )
        for point in report["points"]:
            axes.plot(
                *places[point["snapshot"]], _MARKS[point["kind"]], color="black", mfc="white", ms=5
            )
        for k, state in enumerate(pictured):
            small, letter, place = (
                figure.add_subplot(grid[1, k]),
                "abcdef"[k],
                places[state["snapshot"]],
            )
            values = view.values(name, state["snapshot"])
            view.draw(small, values, shared_scale([values]), state["snapshot"])
            small.set(
                xlabel="", ylabel="", title=f"{letter}: {report['vary'][0]} = {state['value']:.4g}"
            )
            small.tick_params(labelsize=6)
            axes.plot(*place, "k.", ms=4)
            axes.annotate(letter, place, (4, 4), textcoords="offset points")
        kinds = [kind for kind in _MARKS if any(p["kind"] == kind for p in report["points"])]
        handles = [
            Line2D([], [], c="k", ls=ls, label=t) for ls, t in (("-", "stable"), ("--", "unstable"))
        ]
        handles += [
            Line2D([], [], c="k", ls="", marker=_MARKS[k], mfc="white", label=k) for k in kinds
        ]
        axes.legend(handles=handles)
        axes.set(xlabel=report["vary"][0], ylabel=f"greatest {name}")
    return path
