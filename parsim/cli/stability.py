"""This module holds the commands `invasion` and `steady`."""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path

import parsim
from parsim.analysis.spatial import text
from parsim.cli import options
from parsim.simulation.launching import launcher
from parsim.simulation.stopping import listening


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


def _show(given: argparse.Namespace, report: text.Report, lines: Iterator[str]) -> None:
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
    _show(given, report, text.invasion_lines(report))


def _steady(given: argparse.Namespace) -> int:
    chosen = {"vary": dict(given.vary), "overwrite": given.overwrite, "walltime": given.walltime}
    with listening():
        report = parsim.steady(given.case, given.output, given.settings, quiet=given.json, **chosen)
    _show(given, report, text.steady_lines(report))
    if not report["finished"]:
        print(
            "Stopped early. Give the same command to go on.",
            file=sys.stderr if given.json else sys.stdout,
        )
        return options.STOPPED_EARLY
    return int(any(branch["failed"] for branch in report["branches"][:1]))
