"""This module holds the command `parsim plot`."""

import argparse
from pathlib import Path

from parsim.cli import export, options
from parsim.errors import InputError

_MOST_PANELS = 24  # With more rows or columns than this, a picture's panels cannot be read.


def register(commands: options.Commands) -> None:
    plot = options.command(commands, "plot", _plot, "Draw a run's fields and totals.")
    plot.add_argument("folder", metavar="DIR", help="a run's or a sweep's folder")
    options.add_selection(plot)
    plot.add_argument("--over", metavar="MAP", help="draw map.png instead, over this relief")
    plot.add_argument(
        "--slice",
        type=_cut,
        metavar="AXIS=POSITION",
        help="the plane to draw in 3D; default: mid z",
    )
    plot.add_argument("--movie", type=Path, metavar="FILE", help="also write a .gif or .mp4")
    plot.add_argument(
        "--points", type=options.count, default=1000, help="the most points drawn per axis"
    )
    options.add_pictures(plot, "the run's folder")


def _cut(text: str) -> tuple[int, float]:
    axis, _, position = text.partition("=")
    try:
        return ["x", "y", "z"].index(axis.strip()), float(position)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write it as in z=5, not '{text}'") from None


def _plot(given: argparse.Namespace) -> None:
    from parsim.plot import fields, landscape, movie
    from parsim.storage.ensemble import members_in
    from parsim.storage.reading import SavedRun

    if given.movie:
        movie.check_format(given.movie)
    path = Path(given.folder)
    is_sweep = not (path / "case.toml").exists() and bool(members_in(path))
    run = export.ensemble(path) if is_sweep else SavedRun(given.folder)
    view = fields.View(run, given.slice, given.points)
    formulas = given.fields or run.fields[:_MOST_PANELS]
    chosen = run.at(given.times) or ([-1] if given.over else fields.default_snapshots(run))
    if max(len(chosen), len(formulas)) > _MOST_PANELS:
        raise InputError(
            f"a picture holds at most {_MOST_PANELS} fields and times. Give fewer, or use --movie."
        )
    folder = given.output or run.folder.path
    if not run.case.domain.has_space and not (is_sweep or given.fields or given.movie):
        print(fields.totals({"": run}, folder / f"totals.{given.format}", run.case.title))
        return
    if given.over:
        print(landscape.over(view, given.over, formulas, chosen, folder / f"map.{given.format}"))
    else:
        print(fields.snapshots(view, formulas, chosen, folder / f"fields.{given.format}"))
    is_in_time = not run.folder.read_report()
    if is_in_time and not is_sweep:
        print(fields.totals({"": run}, folder / f"totals.{given.format}", run.case.title))
    if is_in_time and run.case.domain.ndim == 1 and len(run.times) > 2:
        print(fields.space_time(view, formulas, folder / f"space-time.{given.format}"))
    if given.movie:
        print(movie.movie(view, formulas, given.movie))
