"""This module holds the command `parsim view`."""

import argparse
from functools import partial
from pathlib import Path

from parsim.cli import options


def register(commands: options.Commands) -> None:
    view = options.command(commands, "view", _view, "Write a page on which to explore a result.")
    view.add_argument(
        "folder", type=Path, metavar="DIR", help="of run, sweep, fit, steady or invasion"
    )
    view.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: DIR/view.html")
    options.add_fields(view)
    view.add_argument("--over", metavar="MAP", help="draw the fields over this relief")
    view.add_argument("--watch", action="store_true", help="renew the page until the job ends")


def _view(given: argparse.Namespace) -> None:
    from parsim.view import page, watching
    from parsim.view.content import Selection

    target = given.output or given.folder / "view.html"
    selection = Selection(given.fields or (), given.over)
    page.check_target(target)
    if given.watch:
        watching.watch(given.folder, target, selection, partial(print, flush=True))
    else:
        page.write(page.read(given.folder, selection), target)
        print(target)
