"""What all pictures share. No pyplot, so nothing needs a display or touches the user's figures."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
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


def log_axes(axes: Axes, x: bool = True) -> None:
    """Logarithmic scales with plain labels, since mathtext is off."""
    from matplotlib.ticker import FuncFormatter, NullFormatter

    axes.set_yscale("log")
    if x:
        axes.set_xscale("log")
    for axis in (axes.yaxis, axes.xaxis)[: 1 + x]:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)
