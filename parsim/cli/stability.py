"""The commands `invasion` and `steady`: their flags, and their reports as text."""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import parsim
from parsim.cli import options
from parsim.simulation.launching import launcher
from parsim.simulation.stopping import listening

Report = dict[str, Any]


def register(commands: options.Commands) -> None:
    invasion = options.command(
        commands, "invasion", _invasion, "Say what can invade this landscape.", parallel=True
    )
    steady = options.command(
        commands, "steady", _steady, "Find steady states, and follow their branches.", parallel=True
    )
    for parser, purpose in ((invasion, "find critical values"), (steady, "follow the branches")):
        options.add_case(parser)
        parser.add_argument("-o", "--output", type=Path, metavar="DIR", required=parser is steady)
        parser.add_argument(
            "--vary",
            action="append",
            default=[],
            type=options.named_range,
            metavar="NAME=FROM:TO",
            help=purpose,
        )
        parser.add_argument("--overwrite", action="store_true", help="replace what is in DIR")
        parser.add_argument("--json", action="store_true", help="print JSON")
        parser.add_argument("--format", choices=("png", "pdf", "svg"), default="png")
    steady.add_argument("--walltime", metavar="H:MM:SS", help="save and exit 75 before this")


def _with_error(number: float, error: float | None) -> str:
    """Shows a number, and what the grid may add to it if that reaches the digits shown."""
    is_visible = error and error > 1e-7 * abs(number)
    return f"{number:.7g} (grid error {error:.1g})" if is_visible else f"{number:.7g}"


def _group_lines(entry: Report) -> Iterator[str]:
    names, errors = ", ".join(entry["group"]), entry["grid_error"]
    if "no_growth" in entry:
        yield f"{names}: no growth rate, since {entry['no_growth']}"
        return
    growth = float("-inf") if entry["growth"] is None else entry["growth"]
    verdict = "it invades" if growth > 0 else "it dies out"
    yield f"{names}: growth when rare {_with_error(growth, errors['growth'])}, so {verdict}"
    if entry["speed"] is None:
        yield f"  no spreading speed: {entry['no_speed']}"
    else:
        speed = _with_error(entry["speed"], errors["speed"])
        yield f"  spreading speed along x, with no walls in its way: {speed}"


def _invasion_lines(report: Report) -> Iterator[str]:
    if report["period"]:
        yield f"Growth rates are Floquet exponents, over a period of {report['period']:g}."
    if report["R0"] is not None:
        yield f"R0 = {_with_error(report['R0'], report['grid_error'].get('R0'))}"
    for entry in {each["group"][0]: each for each in report["species"].values()}.values():
        yield from _group_lines(entry)
    for point in report["critical"]:
        value = _with_error(point["value"], point["grid_error"])
        yield f"{point['of']} invades {point['grows']} {report['vary'][0]} = {value}"
    if report["vary"] and not report["critical"]:
        yield f"No growth rate changes its sign over this range of {report['vary'][0]}."


def _is_negative(state: Report, name: str) -> bool:
    low, high = state["range"][name]
    return bool(
        low < -1e-6 * max(high, 1e-3 * max(top for _, top in state["range"].values()), 1e-9)
    )


def _state_lines(report: Report) -> Iterator[str]:
    where = f" at {report['vary'][0]} = {report['value']:g}" if report["vary"] else ""
    is_proved, count = report["all_modes_checked"], report["unstable_modes"]
    if count:
        how_many = count if is_proved else f"at least {count}"
        yield f"The steady state{where} is unstable, with {how_many} growing mode(s)."
    elif is_proved:
        yield f"The steady state{where} is stable."
    else:
        yield f"In the steady state{where}, no growing mode was found."
    for species, (low, high) in report["range"].items():
        yield f"  {species}: mean {report['mean'][species]:.7g}, from {low:.7g} to {high:.7g}"
    roots = (
        f"{re:.7g}" + (f" ± {im:.7g}i" if im else "") for re, im in report["eigenvalues"] if im >= 0
    )
    yield f"  leading eigenvalues: {', '.join(list(roots)[:8]) or 'none'}"
    if report["neutral_modes"]:
        yield f"  neutral modes, as of conserved totals or translation: {report['neutral_modes']}"


def _point_line(point: Report, name: str) -> str:
    line = f"  {point['kind']:<8}{name} = {_with_error(point['value'], point['grid_error'])}"
    if "frequency" in point:
        line += f", frequency {point['frequency']:.6g}"
    if point["multiplicity"] > 1:
        line += f", {point['multiplicity']} modes at once"
    return f"{line} (snapshot {point['snapshot']})"


def _steady_lines(report: Report) -> Iterator[str]:
    yield from _state_lines(report)
    for number, branch in enumerate(report["branches"]):
        name, states, onset = report["vary"][0], branch["states"], ""
        if branch["from"] is not None:
            onset = ", subcritical" if branch["subcritical"] else ", supercritical"
        first, last, end = states[0]["value"], states[-1]["value"], branch["end"] or "unfinished"
        yield f"Branch {number}, from {name} = {first:.7g}{onset}, to {last:.7g}: {end}"
        if lows := [n for n in report["range"] if any(_is_negative(s, n) for s in states)]:
            yield f"  in some of its states, {', '.join(lows)} is negative"
        yield from (_point_line(each, name) for each in report["points"] if each["on"] == number)


def _show(given: argparse.Namespace, report: Report, lines: Iterator[str]) -> None:
    if not launcher.is_first_rank():
        return
    print(json.dumps(report) if given.json else "\n".join([report["title"], *lines]), flush=True)
    if not given.output:
        return
    from parsim.plot import fields, stability
    from parsim.storage.reading import SavedRun

    view = fields.View(SavedRun(given.output))
    if report["command"] == "invasion":
        path = stability.invasion(view, report, given.output / f"invasion.{given.format}")
    elif report["branches"]:
        path = stability.branches(view, report, given.output / f"branches.{given.format}")
    else:
        path = fields.snapshots(
            view, view.run.fields[:24], [0], given.output / f"fields.{given.format}"
        )
    print(path, file=sys.stderr if given.json else sys.stdout)


def _invasion(given: argparse.Namespace) -> None:
    chosen = {"output": given.output, "vary": dict(given.vary), "overwrite": given.overwrite}
    report = parsim.invasion(given.case, given.settings, **chosen)
    _show(given, report, _invasion_lines(report))


def _steady(given: argparse.Namespace) -> int:
    chosen = {"vary": dict(given.vary), "overwrite": given.overwrite, "walltime": given.walltime}
    with listening():
        report = parsim.steady(given.case, given.output, given.settings, quiet=given.json, **chosen)
    _show(given, report, _steady_lines(report))
    if not report["finished"]:
        print(
            "Stopped early. Give the same command to go on.",
            file=sys.stderr if given.json else sys.stdout,
        )
        return options.STOPPED_EARLY
    return int(any(branch["failed"] for branch in report["branches"][:1]))
