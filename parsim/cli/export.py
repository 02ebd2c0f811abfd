"""This module holds the commands `parsim export` and `parsim gather`."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from parsim.cli import options

if TYPE_CHECKING:
    from parsim.storage.ensemble import Ensemble


def register(commands: options.Commands) -> None:
    export = options.command(commands, "export", _export, "Write a run's fields for a GIS.")
    export.add_argument("folder", metavar="DIR", help="the run's folder")
    gather = options.command(commands, "gather", _gather, "Write the mean and spread of a sweep.")
    gather.add_argument("folder", type=Path, metavar="SWEEP", help="the sweep's folder")
    for parser in (export, gather):
        parser.add_argument("file", type=Path, metavar="FILE", help="the .tif or .nc to write")
        options.add_selection(parser)


def _export(given: argparse.Namespace) -> None:
    from parsim.storage import export
    from parsim.storage.reading import SavedRun

    export.check_target(given.file)
    run = SavedRun(given.folder)
    every = range(len(run.times)) if given.file.suffix.lower() == ".nc" else [-1]
    export.export(run, given.fields or run.fields, run.at(given.times) or every, given.file)
    print(given.file)


def ensemble(path: Path) -> "Ensemble":
    """Opens a sweep, and warns of the members that are left out."""
    from parsim.storage.ensemble import Ensemble

    found = Ensemble(path)
    if left_out := found.unfinished:
        print(
            f"warning: {len(left_out)} members are unfinished, and are left out; the first is "
            f"{left_out[0].path}.",
            file=sys.stderr,
        )
    return found


def _gather(given: argparse.Namespace) -> None:
    from parsim.storage import export

    export.check_target(given.file)
    runs = ensemble(given.folder)
    formulas = [each for name in given.fields or runs.case.fields for each in runs.statistics(name)]
    export.export(runs, formulas, runs.at(given.times) or [-1], given.file)
    print(f"{given.file}, from {len(runs.members)} members: {'; '.join(formulas)}")
