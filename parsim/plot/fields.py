"""Pictures of a run's fields and totals."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import Normalize

from parsim.array_types import Array
from parsim.errors import InputError
from parsim.plot import style
from parsim.storage.reading import SavedRun

_COLOUR_MAP = matplotlib.colormaps["viridis"].with_extremes(bad=style.OUTSIDE)


@dataclass(frozen=True)
class View:
    """A line or a plane through a run, strided so that any grid fits in memory."""

    run: SavedRun
    cut: tuple[int, float] | None = None  # for 3D: an axis, and a position on it
    most_points: int = 1000

    def _window(self) -> tuple[tuple[slice, ...], int | None]:
        domain, window = self.run.case.domain, list(self.run.window(self.most_points))
        if domain.ndim < 3:
            if self.cut:
                raise InputError(
                    f"--slice: {self.run.folder.path} is not a 3D run. Leave the flag out."
                )
            return tuple(window), None
        axis, position = self.cut or (2, sum(domain.bounds[2]) / 2)
        low, high = domain.bounds[axis]
        if not low <= position <= high:
            raise InputError(
                f"--slice: {'xyz'[axis]} runs from {low:g} to {high:g}. Give a position between."
            )
        index = int(np.argmin(abs(domain.coordinates(axis) - position)))
        window[axis] = slice(index, index + 1, 1)
        return tuple(window), axis

    @property
    def axes(self) -> list[int]:
        return [axis for axis in range(self.run.case.domain.ndim) if axis != self._window()[1]]

    @property
    def caption(self) -> str:
        window, axis = self._window()
        if axis is None:
            return self.run.case.title
        return (
            f"{self.run.case.title} ({'xyz'[axis]} = "
            f"{self.run.case.domain.coordinates(axis, window[axis])[0]:.4g})"
        )

    @property
    def aspect(self) -> float:
        """A panel's height over its width; extreme shapes are squeezed."""
        lengths = [self.run.case.domain.lengths[axis] for axis in self.axes]
        return 0.7 if len(lengths) == 1 else float(np.clip(lengths[1] / lengths[0], 0.25, 2))

    def points(self, axis: int) -> Array:
        return self.run.case.domain.coordinates(axis, self._window()[0][axis])

    def values(self, formula: str, snapshot: int) -> Array:
        window, axis = self._window()
        field = self.run.field(formula, snapshot, window)
        return field if axis is None else field.squeeze(axis)

    def draw(self, axes: style.Axes, values: Array, scale: Normalize, snapshot: int = 0) -> Any:
        domain = self.run.case_at(snapshot).domain
        units = f" ({domain.place.units})" if domain.place and domain.place.units else ""
        axes.set_xlabel("xyz"[self.axes[0]] + units)
        if values.ndim == 1:
            margin = 0.05 * (scale.vmax - scale.vmin)
            axes.set(xlim=domain.bounds[0], ylim=(scale.vmin - margin, scale.vmax + margin))
            return axes.plot(domain.coordinates(0, self._window()[0][0]), values)[0]
        axes.set_ylabel("xyz"[self.axes[1]] + units)
        axes.set_box_aspect(self.aspect)
        extent = [end for axis in self.axes for end in domain.bounds[axis]]
        return axes.imshow(
            values.T, _COLOUR_MAP, scale, aspect="auto", origin="lower", extent=extent
        )


def shared_scale(fields: Sequence[Array]) -> Normalize:
    finite = [field[np.isfinite(field)] for field in fields]
    low = min((field.min() for field in finite if field.size), default=0.0)
    high = max((field.max() for field in finite if field.size), default=1.0)
    # A flat field should look flat, not show its rounding error in full colour.
    if high - low <= 1e-6 * max(abs(low), abs(high)):
        margin = 0.05 * abs(high) or 1.0
        low, high = low - margin * (high != 0), high + margin
    return Normalize(low, high)


def default_snapshots(run: SavedRun, count: int = 4) -> list[int]:
    return sorted({round(i) for i in np.linspace(0, len(run.times) - 1, count)})


def compare(
    columns: Sequence[tuple[View, int, str]], formulas: Sequence[str], path: Path, title: str
) -> Path:
    """A row per field with one colour bar, and a column per (view, snapshot, heading)."""
    size = 2.4 * len(columns) + 1.4, (2.4 * columns[0][0].aspect + 0.1) * len(formulas) + 1.0
    with style.picture(path, size, title) as figure:
        grid = figure.subplots(len(formulas), len(columns), squeeze=False)
        for row, formula in zip(grid, formulas, strict=True):
            fields = [view.values(formula, snapshot) for view, snapshot, _ in columns]
            scale = shared_scale(fields)
            for axes, field, (view, snapshot, _) in zip(row, fields, columns, strict=True):
                drawn = view.draw(axes, field, scale, snapshot)
                axes.label_outer()
            if fields[0].ndim == 1:
                row[0].set_ylabel(formula)
            else:
                figure.colorbar(drawn, ax=row, label=formula, pad=0.015, aspect=18)
        for axes, (_, _, heading) in zip(grid[0], columns, strict=True):
            axes.set_title(heading)
    return path


def snapshots(view: View, formulas: Sequence[str], chosen: Sequence[int], path: Path) -> Path:
    return compare([(view, i, view.run.label(i)) for i in chosen], formulas, path, view.caption)


def draw_in_time(view: View, formula: str, axes: style.Axes) -> None:
    """A field in 1D, over x and t."""
    chosen, times = default_snapshots(view.run, view.most_points), view.run.times
    field = np.array([view.values(formula, i) for i in chosen])
    colours = {"cmap": _COLOUR_MAP, "norm": shared_scale([field])}
    mesh = axes.pcolormesh(
        view.points(0), times[chosen], field, shading="nearest", rasterized=True, **colours
    )
    axes.set(xlabel="x", ylabel="t", ylim=(times[0], times[-1]))
    axes.figure.colorbar(mesh, ax=axes, label=formula)


def space_time(view: View, formulas: Sequence[str], path: Path) -> Path:
    with style.panels(path, len(formulas), view.caption, size=(4.0, 3.2)) as panels:
        for axes, formula in zip(panels, formulas, strict=True):
            draw_in_time(view, formula, axes)
    return path


def totals(runs: dict[str, SavedRun], path: Path, title: str) -> Path:
    """A panel per species and tracked number, and a line per run, labelled by its key."""
    case = next(iter(runs.values())).case
    names = [*case.names, *case.output.tracked]
    with style.panels(path, len(names), title) as panels:
        for axes, name in zip(panels, names, strict=True):
            for label, run in runs.items():
                dots = "." if len(run.totals_times) < 25 else ""
                axes.plot(run.totals_times, run.totals[name], marker=dots, label=label)
            values = np.concatenate([run.totals[name] for run in runs.values()])
            if values.size and np.ptp(values) <= 1e-6 * abs(values).max():
                scale = shared_scale([values])
                axes.set_ylim(scale.vmin, scale.vmax)
            axes.set(xlabel="t", title=f"total {name}" if name in case.names else name)
            axes.grid(alpha=0.3)
        if len(runs) > 1:
            panels[0].figure.legend(
                *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4
            )
    return path
