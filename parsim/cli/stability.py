"""parsim invasion, parsim steady."""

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


def _invasion_lines(report: Report) -> Iterator[str]:
    if report["period"]:
        yield f"Growth rates are Floquet exponents, over a period of {report['period']:g}."
    if report["R0"] is not None:
        yield f"R0 = {report['R0']:.7g}"
    for entry in {each["group"][0]: each for each in report["species"].values()}.values():
        growth = float("-inf") if entry["growth"] is None else entry["growth"]
        verdict = "it invades" if growth > 0 else "it dies out"
        yield f"{', '.join(entry['group'])}: growth when rare {growth:.7g}, so {verdict}"
        if entry["speed"] is None:
            yield f"  no spreading speed: {entry['no_speed']}"
        else:
            yield f"  spreading speed along x, with no walls in its way: {entry['speed']:.7g}"
    for point in report["critical"]:
        yield f"{point['of']} invades {point['grows']} {report['vary'][0]} = {point['value']:.7g}"
    if report["vary"] and not report["critical"]:
        yield f"No growth rate changes its sign over this range of {report['vary'][0]}."


def _is_negative(state: Report, name: str) -> bool:
    low, high = state["range"][name]
    return bool(
        low < -1e-6 * max(high, 1e-3 * max(top for _, top in state["range"].values()), 1e-9)
    )


def _steady_lines(report: Report) -> Iterator[str]:
    from parsim.analysis.spatial.linear.eigen import MOST_MODES

    name = report["vary"] and report["vary"][0]
    count = report["unstable_modes"]
    at_least = "at least " * (count >= MOST_MODES)
    verdict = "stable" if report["stable"] else f"unstable, with {at_least}{count} growing mode(s)"
    where = f" at {name} = {report['value']:g}" if name else ""
    yield f"The steady state{where} is {verdict}."
    for species, (low, high) in report["range"].items():
        yield f"  {species}: mean {report['mean'][species]:.7g}, from {low:.7g} to {high:.7g}"
    roots = (
        f"{re:.7g}" + (f" ± {im:.7g}i" if im else "") for re, im in report["eigenvalues"] if im >= 0
    )
    yield f"  leading eigenvalues: {', '.join(list(roots)[:8]) or 'none'}"
    if report["neutral_modes"]:
        yield f"  neutral modes, as of conserved totals or translation: {report['neutral_modes']}"
    for number, branch in enumerate(report["branches"]):
        first, last = (branch["states"][k]["value"] for k in (0, -1))
        onset = (
            ""
            if branch["from"] is None
            else f", {'sub' if branch['subcritical'] else 'super'}critical"
        )
        end = branch["end"] or "unfinished"
        yield f"Branch {number}, from {name} = {first:.7g}{onset}, to {last:.7g}: {end}"
        if lows := [
            n for n in report["range"] if any(_is_negative(s, n) for s in branch["states"])
        ]:
            yield f"  in some of its states, {', '.join(lows)} is negative"
        for point in (each for each in report["points"] if each["on"] == number):
            details = f", frequency {point['frequency']:.6g}" if "frequency" in point else ""
            details += f", {point['multiplicity']} modes at once" * (point["multiplicity"] > 1)
            details += f" (snapshot {point['snapshot']})"
            yield f"  {point['kind']:<8}{name} = {point['value']:.8g}{details}"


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
