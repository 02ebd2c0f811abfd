"""This module holds the commands `parsim cases`, `parsim new` and `parsim check`."""

import argparse
import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from parsim.cli import options
from parsim.errors import InputError

if TYPE_CHECKING:
    from parsim.model.case import Case


def register(commands: options.Commands) -> None:
    listing = options.command(commands, "cases", _cases, "List the bundled cases, or print one.")
    listing.add_argument(
        "name", nargs="?", metavar="NAME", help="the case to print, or a folder to list"
    )
    new = options.command(commands, "new", _new, "Write a case file to start from.")
    new.add_argument(
        "file", nargs="?", default="model.toml", metavar="FILE", help="the file to write"
    )
    new.add_argument(
        "--from", dest="base", metavar="CASE", help="write this case out in full instead"
    )
    check = options.command(commands, "check", _check, "Validate a case, and plan its run.")
    options.add_case(check)
    check.add_argument("--ranks", type=options.count, default=1, help="the rank count to plan for")


def _cases(given: argparse.Namespace) -> None:
    from parsim.casefile import bundled, loading

    names = [
        name
        for name in bundled.names()
        if not given.name or name.startswith(f"{given.name.rstrip('/')}/")
    ]
    if not names:
        print(bundled.locate(given.name).read_text(encoding="utf-8", errors="replace"), end="")
    for name in names:
        print(f"{name:<{max(map(len, names))}}  {loading.read(name).table['title']}")


def _new(given: argparse.Namespace) -> None:
    import tomli_w

    from parsim.casefile import build, bundled
    from parsim.storage import files

    path = Path(given.file if given.file.endswith(".toml") else f"{given.file}.toml")
    if given.base:
        header = f"# Written out from {json.dumps(given.base)}.\n"
        text = header + tomli_w.dumps(build.load(given.base).source.table)
    else:
        text = (bundled.ROOT / "starter.toml").read_text(encoding="utf-8")
    with files.writing(path):
        if path.exists():
            raise InputError(f"{path}: this file exists. Choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
    files.write_text(path, text)
    print(f"wrote {path}. Try it with: parsim run {shlex.quote(str(path))} -o out")


def _plan(case: "Case", ranks: int) -> list[str]:
    """Returns the lines on memory, and on the split and its efficiency, for so many ranks."""
    from parsim.simulation import memory
    from parsim.stepping import scaling

    memory.check_fits(case, ranks, ranks_here=1)
    split = scaling.split(case, ranks)
    lines = [
        f"memory: about {memory.readable(memory.bytes_of_largest(case, split))} per rank on "
        f"{ranks} ({memory.bytes_per_cell(case, ranks):.0f} bytes a cell)"
    ]
    if ranks > 1:
        efficiency = scaling.forecast(case, split).efficiency * len(split.regions) / ranks
        lines += [
            f"split: {split}" if len(split.regions) > 1 else "split: none; 1D runs on one rank",
            f"efficiency: about {efficiency:.0%} on {ranks} ranks, by a model and not measured",
        ]
    return lines


def _check(given: argparse.Namespace) -> None:
    from parsim.analysis.well_mixed.resolution import grid_warnings
    from parsim.fields.changing_maps import check_slices
    from parsim.fields.sampler import check_start
    from parsim.simulation import memory, summary

    case = options.load_case(given)
    try:
        plan = _plan(case, given.ranks)
    except ImportError as error:
        plan = [f"memory: unknown, since {error.name} is missing; see `parsim doctor`"]
    check_slices(case)
    notes = [*case.notes, *check_start(case), *grid_warnings(case)]
    print(f"{given.case}: {case.title}", *summary.describe(case), *plan, sep="\n")
    print(f"disk: {memory.readable(8 * len(case.fields) * case.domain.size)} per snapshot")
    for note in notes:
        print(f"warning: {note}")
    print("the case is valid")
