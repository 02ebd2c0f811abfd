"""What all pictures share. No pyplot, so nothing needs a display or touches the user's figures."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import ticker
from matplotlib.figure import Figure

from parsim.storage import files

Axes = Any
# Okabe and Ito's colours, which survive colour blindness.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
OUTSIDE = "#d9d9d9"
DPI = 150
STYLE = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "figure.titlesize": 11,
    "legend.frameon": False,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": matplotlib.cycler(color=COLOURS),
    "text.parse_math": False,  # a $ in a title is a dollar
    "pdf.fonttype": 42,
}


@contextmanager
def picture(path: Path, size: tuple[float, float], title: str = "") -> Iterator[Figure]:
    """Gives a figure of `size` inches, and saves it in the format of the path's suffix."""
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=size, layout="compressed")
        if title:
            figure.suptitle(title, wrap=True, parse_math=False)
        yield figure
        with files.replacing(path) as draft:
            path.parent.mkdir(parents=True, exist_ok=True)
            marks = {"Software": files.PICTURE_MARK} if path.suffix == ".png" else None
            figure.savefig(
                draft, format=path.suffix[1:], dpi=DPI, metadata=marks, bbox_inches="tight"
            )


@contextmanager
def panels(
    path: Path,
    count: int,
    title: str = "",
    columns: int = 4,
    size: tuple[float, float] = (3.4, 2.6),
) -> Iterator[list[Axes]]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    with picture(path, (max(size[0] * columns, 4.6), size[1] * rows + 0.4), title) as figure:
        yield [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def log_axes(axes: Axes) -> None:
    """Logarithmic scales with plain labels, since mathtext is off."""
    axes.set(xscale="log", yscale="log")
    for axis, (low, high) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())
    axes.grid(alpha=0.3)
