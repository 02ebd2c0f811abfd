"""This module holds the commands `parsim analyse` and `parsim converge`."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from parsim.cli import options
from parsim.errors import InputError


def register(commands: options.Commands) -> None:
    analyse = options.command(
        commands, "analyse", _analyse, "Say what a model will do, or measure what a run did."
    )
    options.add_case(analyse)
    analyse.add_argument(
        "--vary",
        action="append",
        default=[],
        type=options.named_range,
        metavar="NAME=LOW:HIGH",
        help="a parameter to scan for thresholds; give two for a map of regions",
    )
    analyse.add_argument(
        "--stability", action="store_true", help="also draw the schemes' stability regions"
    )
    converge = options.command(
        commands, "converge", _converge, "Measure the order and the cost of an error."
    )
    options.add_case(converge)
    converge.add_argument("--refine", choices=("dt", "grid"), default="dt", help="what to halve")
    converge.add_argument(
        "--levels",
        type=options.count,
        help="how often to halve it; default: 4 for dt, 3 for the grid",
    )
    converge.add_argument(
        "--schemes",
        type=options.words,
        default=[],
        metavar="A,B",
        help="the schemes to compare; default: the case's",
    )
    for parser in (analyse, converge):
        parser.add_argument("--json", action="store_true", help="print JSON; pictures then need -o")
        options.add_pictures(parser, "the run's folder, or ./analysis")


def _picture_folder(given: argparse.Namespace) -> Path | None:
    if given.output or given.json:
        return given.output
    return Path(given.case if Path(given.case, "snapshots").is_dir() else "analysis")


def _announce(path: Path, given: argparse.Namespace) -> None:
    print(path, file=sys.stderr if given.json else sys.stdout)


def _analyse(given: argparse.Namespace) -> None:
    from parsim.analysis.well_mixed import text
    from parsim.analysis.well_mixed.report import Analysis
    from parsim.casefile.schema import SCHEMES

    if len(dict(given.vary)) < len(given.vary):
        raise InputError("--vary: a map needs two different parameters. Change one.")
    analysis = Analysis(given.case, given.settings, dict(given.vary))
    report = analysis.report()
    print(json.dumps(report) if given.json else "\n".join(text.lines(report)) + "\n", flush=True)
    if folder := _picture_folder(given):
        from parsim.plot.analysis import draw_all
        from parsim.plot.schemes import stability_regions

        for path in draw_all(analysis, report, folder, f".{given.format}"):
            _announce(path, given)
        if given.stability:
            _announce(stability_regions(SCHEMES, folder / f"stability.{given.format}"), given)


def _print_levels(scheme: str, refined: str, rows: list[dict[str, Any]]) -> None:
    print(f"{scheme}\n{refined:>12}       error   order   seconds")
    for row in rows:
        order = "" if row["order"] is None else f"{row['order']:.2f}"
        result = row["failure"] or f"{row['error']:10.3e}{order:>8}{row['seconds']:10.3f}"
        print(f"{row['step']:12.6g}  {result}")


def _converge(given: argparse.Namespace) -> None:
    from parsim.plot.schemes import convergence
    from parsim.simulation.convergence import converge

    levels = given.levels or (4 if given.refine == "dt" else 3)
    if not 2 <= levels <= 16:
        raise InputError(f"--levels {levels}: give from 2 to 16.")
    case = options.load_case(given)
    study = converge(case, given.refine, levels, given.schemes)
    if given.json:
        print(json.dumps(study))
    else:
        for scheme, rows in study["schemes"].items():
            _print_levels(scheme, "dt" if given.refine == "dt" else "spacing", rows)
    if folder := _picture_folder(given):
        _announce(convergence(study, folder / f"convergence.{given.format}", case.title), given)
