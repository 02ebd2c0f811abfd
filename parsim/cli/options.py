"""This module defines the flags that several commands share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from parsim.errors import InputError

if TYPE_CHECKING:
    from parsim.model.case import Case

STOPPED_EARLY = 75  # This exit code is EX_TEMPFAIL, which by convention means "try again".
Commands = Any  # This is what add_subparsers returns, which has no public type.


class CommandParser(argparse.ArgumentParser):
    """Reports a bad flag as an InputError, so that only one rank says it."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def command(
    commands: Commands,
    name: str,
    action: Callable[[argparse.Namespace], int | None],
    summary: str,
    parallel: bool = False,
) -> argparse.ArgumentParser:
    """Adds a command, and returns its parser.

    Under a launcher, a command that is not `parallel` runs on the first rank, by itself.
    """
    parser: argparse.ArgumentParser = commands.add_parser(name, help=summary, description=summary)
    parser.set_defaults(action=action, parallel=parallel)
    return parser


def add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        dest="settings",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key, as in parameters.beta=46; may be repeated",
    )


def add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help="a case file, or the name of a bundled case")
    add_settings(parser)


def add_fields(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--fields", type=words, metavar="A,B", help="species, arrivals, definitions or expressions"
    )


def add_selection(parser: argparse.ArgumentParser) -> None:
    add_fields(parser)
    parser.add_argument(
        "--times",
        type=words,
        default=[],
        metavar="T,T",
        help="times or dates, for the nearest snapshots",
    )


def add_pictures(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="DIR",
        help=f"the folder for pictures; default: {default}",
    )
    parser.add_argument(
        "--format", choices=("png", "pdf", "svg"), default="png", help="the pictures' format"
    )


def load_case(arguments: argparse.Namespace) -> "Case":
    from parsim.casefile.build import load

    return load(arguments.case, arguments.settings)


def count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 10**7:
        raise argparse.ArgumentTypeError(f"give a positive whole number, not '{text}'")
    return int(text)


def named_range(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.partition("=")
    try:
        first, last = map(float, ends.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"write it as in beta=30:50, not '{text}'") from None
    return name.strip(), (first, last)


def words(text: str) -> list[str]:
    """Splits at commas outside brackets, so that an item may be an expression or a list."""
    items, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth == 0:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items if item.strip()]
