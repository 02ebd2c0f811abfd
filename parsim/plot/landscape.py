"""Fields drawn over a map's relief, with the coast, a scale bar and contours of arrival."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import patheffects, ticker
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LightSource

from parsim.array_types import Array
from parsim.errors import InputError
from parsim.plot import style
from parsim.plot.fields import View, shared_scale
from parsim.storage.ensemble import Ensemble

_HALO = [patheffects.withStroke(linewidth=1.8, foreground="white")]
_OUTSIDE = (0.74, 0.77, 0.8)
# Below this share of its peak, a density fades into the relief.
_FAINT = 0.05


def relief(heights: Array) -> Array:
    """Brightness from 0.5 to 1, lit from the north-west, whatever the map's units."""
    filled = np.nan_to_num(heights, nan=float(np.nanmin(heights)))
    if min(filled.shape) < 2 or not np.ptp(filled):
        return np.ones(filled.shape)
    slopes = np.hypot(*np.gradient(filled))
    steep = np.percentile(slopes[slopes > 0], 90) if slopes.any() else 1.0
    shade = LightSource(315, 45).hillshade(filled.T[::-1], vert_exag=0.7 / steep)[::-1].T
    return 0.5 + 0.4 * shade + 0.1 * (filled - filled.min()) / np.ptp(filled)


def _scale_bar(view: View, axes: style.Axes) -> None:
    domain = view.run.case.domain
    width = domain.lengths[view.axes[0]]
    length = np.diff(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, width))[0]
    ends, where = 0.04 + np.array([0, length / width]), {"transform": axes.transAxes}
    axes.plot(ends, [0.045] * 2, "k", linewidth=2, solid_capstyle="butt", **where)
    label = f"{length:g} {domain.place.units if domain.place else ''}"
    axes.text(ends.mean(), 0.06, label, ha="center", va="bottom", path_effects=_HALO, **where)


def _contours(view: View, axes: style.Axes, times: Array) -> None:
    if np.isfinite(times).any() and np.nanmax(times) > np.nanmin(times):
        levels = ticker.MaxNLocator(5).tick_values(np.nanmin(times), np.nanmax(times))[1:-1]
        lines = axes.contour(
            *map(view.points, view.axes), times.T, levels, colors="k", linewidths=0.5
        )
        for label in axes.clabel(lines, fmt="%g", fontsize=7, inline=False):
            label.set_path_effects(_HALO)


def _panel(view: View, axes: style.Axes, shade: Array, formula: str, snapshot: int) -> None:
    case, values = view.run.case, view.values(formula, snapshot)
    inside, is_time = np.isfinite(view.values("0", snapshot)), formula in case.output.arrivals
    colours = ScalarMappable(shared_scale([values]), "viridis_r" if is_time else "YlOrRd")
    peak = np.nanmax(abs(values), initial=0.0) or 1.0
    cover = (
        np.isfinite(values) if is_time else np.nan_to_num(abs(values) / peak / _FAINT).clip(0, 1)
    )
    shown = 1 + cover[..., None] * (colours.to_rgba(values)[..., :3] - 1)
    shown = np.where(inside[..., None], shown, _OUTSIDE)
    shown *= shade[..., None] ** (1 - 0.4 * cover[..., None])
    view.draw(axes, values, colours.norm).set_data(shown.transpose(1, 0, 2).clip(0, 1))
    if not inside.all():
        points = map(view.points, view.axes)
        axes.contour(*points, 1.0 * inside.T, [0.5], colors="#333333", linewidths=0.6)
    if is_time:
        _contours(view, axes, values)
    _scale_bar(view, axes)
    unit = f" ({case.time.calendar.unit})" if case.time.calendar else ""
    label = f"time of arrival{unit}" if is_time else formula
    if isinstance(view.run, Ensemble):
        label += f", over {len(view.run.members)} members"
    axes.figure.colorbar(colours, ax=axes, label=label, pad=0.02, aspect=25)
    axes.set_title(f"{formula}, {view.run.label(snapshot)}")


def over(view: View, base: str, formulas: Sequence[str], chosen: Sequence[int], path: Path) -> Path:
    if sum(view.points(axis).size > 1 for axis in view.axes) < 2:
        raise InputError(
            f"--over: {view.run.folder.path} has no plane to draw. Leave the flag out."
        )
    shown = list(itertools.product(formulas, chosen))
    reliefs = {snapshot: relief(view.values(base, snapshot)) for snapshot in chosen}
    size = 4.6, 3.6 * view.aspect + 0.4
    columns = len(chosen) if len(chosen) > 1 else 3
    with style.panels(path, len(shown), view.caption, columns, size) as panels:
        for axes, (formula, snapshot) in zip(panels, shown, strict=True):
            _panel(view, axes, reliefs[snapshot], formula, snapshot)
    return path
