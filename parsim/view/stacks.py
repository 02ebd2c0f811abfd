"""Thins and packs the fields that a page's slider runs through.

A stack is a list of frames, and for each field one array indexed [frame, x, y, z], or [frame, site]
for observations. Behind the fields lies a backdrop: the brightness of the land, and NaN off it.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from parsim.array_types import Array, Region
from parsim.errors import InputError
from parsim.expressions import symbols as sym
from parsim.expressions.evaluate import evaluate
from parsim.fields.map_reader import MapsAt
from parsim.inputs import place
from parsim.model.case import Case, Domain
from parsim.plot.landscape import relief
from parsim.storage import georeference
from parsim.storage.reading import SavedRun
from parsim.view.content import Json, Selection, numbers, strided
from parsim.view.packing import packed

# By the number of axes, a browser draws a frame smoothly up to so many points along each.
_MOST_ALONG_AXIS = {1: 4000, 2: 640, 3: 160}
MOST_FRAMES = 400  # A slider has no more positions that a hand can find.
_MOST_FIELDS = 24  # unless --fields asks for more
# Where space and time compete for room, a stack keeps about so many points for each of its frames.
_POINTS_PER_FRAME = 1500
_LATTICE = 33  # Degrees are interpolated between so many points along each axis, to about 20 m.
_MOST_SITE_FRAMES = 60  # Observations at more times than this are pooled into periods.


def _window(shape: Sequence[int], strides: Sequence[int]) -> Region:
    """Takes the middle point of each run of points, since it is drawn in place of them all."""
    return tuple(slice((k - 1) // 2, n, k) for n, k in zip(shape, strides, strict=True))


def _shape(window: Region) -> list[int]:
    return [len(range(part.start, part.stop, part.step)) for part in window]


def choose_strides(
    shape: Sequence[int], frames: int, most_frames: int, most_values: float
) -> tuple[list[int], int]:
    """Returns strides along the axes and in time that leave at most `most_values` of a field.

    The first and the last frame stay, and so does one point, even if that is too many.
    """
    strides = [math.ceil(n / _MOST_ALONG_AXIS[len(shape)]) for n in shape]
    in_time = math.ceil(frames / most_frames)
    while True:
        counts, kept = _shape(_window(shape, strides)), len(strided(frames, in_time))
        points = math.prod(counts)
        if points * kept <= most_values or (points == 1 and kept <= 2):
            return strides, in_time
        if kept <= 2 or points > _POINTS_PER_FRAME * kept:
            strides[counts.index(max(counts))] += 1
        else:
            in_time += 1


def _geometry(domain: Domain, window: Region) -> Json:
    """Returns the first point and the step along each axis of a window, and the walls."""
    return {
        "start": [float(domain.coordinates(axis, part)[0]) for axis, part in enumerate(window)],
        "step": [part.step * dx for part, dx in zip(window, domain.spacing, strict=True)],
        "bounds": domain.bounds,
    }


def _globe(domain: Domain) -> Json | None:
    """Returns where a lattice over the domain lies on the unit sphere.

    The page interpolates these directions, which unlike degrees have no seam and no pole.
    """
    if not (domain.place and georeference.is_placed(domain)) or domain.ndim < 2:
        return None
    x, y = np.meshgrid(*(np.linspace(*ends, _LATTICE) for ends in domain.bounds[:2]), indexing="ij")
    lon, lat = np.radians(place.transformer(domain.place.model_crs, place.DEGREES)(x, y))
    with np.errstate(invalid="ignore"):  # A corner of the box may lie off the Earth.
        directions = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return {"size": _LATTICE, "directions": list(map(numbers, directions))}


def _sampled(case: Case, expression: sym.Expr, window: Region) -> Array:
    """Evaluates an expression in maps, parameters and coordinates at t = 0."""
    points = np.ix_(*(case.domain.coordinates(axis, part) for axis, part in enumerate(window)))
    values = {**case.parameter_values, **dict(zip(sym.COORDINATES, points, strict=False))}
    with ExitStack() as open_files:
        values |= MapsAt(case, sym.maps([expression]), 0.0, open_files).sample(window)
    return np.broadcast_to(evaluate(expression, values | {sym.TIME: 0.0}), _shape(window))


def _grid(domain: Domain, window: Region, inside: Array | None, heights: Array | None) -> Json:
    """Describes a stack's grid, with a backdrop if it has a habitat or a relief."""
    backdrop = None
    if heights is not None and np.isfinite(heights).any():
        layers = np.moveaxis(np.atleast_3d(heights), 2, 0)
        shaded = [relief(each) if np.isfinite(each).any() else each for each in layers]
        backdrop = np.stack(shaded, axis=2).reshape(heights.shape)
    if inside is not None:
        backdrop = np.where(inside, 1.0 if backdrop is None else backdrop, np.nan)
    return {
        "shape": _shape(window),
        "units": domain.place.units if domain.place else "",
        "globe": _globe(domain),
        "backdrop": None if backdrop is None else packed(np.round(backdrop, 2)),
        "has_relief": heights is not None,
    }


def check_over(case: Case, selection: Selection) -> None:
    if selection.over and case.domain.ndim < 2:
        raise InputError(f"--over: {case.source.name} has no plane to draw. Leave the flag out.")


def chosen_fields(run: SavedRun, selection: Selection) -> dict[str, str]:
    """Returns the formulas to show, each as its own label."""
    return {each: each for each in selection.fields or run.fields[:_MOST_FIELDS]}


@dataclass
class SnapshotStack:
    """Some snapshots of a run. `fields` gives a formula for each label.

    Its `share` is its part of the page's room for fields. With a `parameter`, the snapshots are
    the `states` along a branch, as the report of `steady` lists them.
    """

    name: str
    run: SavedRun
    fields: Mapping[str, str]
    selection: Selection
    snapshots: Sequence[int] | None = None
    share: float = 1.0
    most_frames: int = MOST_FRAMES
    parameter: str = ""
    states: Sequence[Json] = ()

    def _frame(self, position: int, snapshot: int, window: Region) -> Json:
        run = self.run
        label, at = run.label(snapshot), float(run.times[snapshot])
        if self.parameter:
            state = self.states[position]
            stable = "stable" if state["all_modes_checked"] else "no growing mode found"
            label, at = f"{label}, {stable if state['stable'] else 'unstable'}", state["value"]
        elif run.case.time.calendar:
            label = label.replace("T", " ")
        return {
            "snapshot": snapshot,
            "label": label,
            "at": at,
            **_geometry(run.case_at(snapshot).domain, window),
        }

    def _notes(self, strides: Sequence[int], in_time: int, frames: int) -> list[str]:
        along = [
            f"one point in {k} along {a}" for a, k in zip("xyz", strides, strict=False) if k > 1
        ]
        along += [f"one snapshot in {in_time} of the {frames}, with the last"] * (in_time > 1)
        notes = []
        if along:
            notes.append(
                f"To keep this page small, it shows {' and '.join(along)}. Values are not "
                "averaged, so a narrow peak may be missed."
            )
        if not self.selection.fields and len(self.run.fields) > _MOST_FIELDS:
            notes.append(f"It has the first {_MOST_FIELDS} fields; --fields chooses others.")
        return notes

    def as_json(self, most_values: int) -> Json:
        run, domain, over = self.run, self.run.case.domain, self.selection.over
        every = range(len(run.times)) if self.snapshots is None else self.snapshots
        # The backdrop costs as much as one frame of one field.
        room = most_values * self.share / (len(self.fields) + 1 / len(every))
        strides, in_time = choose_strides(domain.shape, len(every), self.most_frames, room)
        window, kept = _window(domain.shape, strides), strided(len(every), in_time)
        fields = [
            {
                "name": label,
                "is_time": formula in run.case.output.arrivals,
                "values": packed(np.array([run.field(formula, every[k], window) for k in kept])),
            }
            for label, formula in self.fields.items()
        ]
        inside = None if domain.habitat is None else np.asarray(run.inside(window))
        heights = run.field(over, every[0], window) if over else None
        return {
            "name": self.name,
            "parameter": self.parameter,
            "frames": [self._frame(k, every[k], window) for k in kept],
            "fields": fields,
            "notes": self._notes(strides, in_time, len(every)),
            **_grid(domain, window, inside, heights),
        }


@dataclass
class SiteStack:
    """Columns of a table of observations, as dots at their places. `heights` is for a relief."""

    name: str
    case: Case
    rows: Mapping[str, np.ndarray]
    fields: Mapping[str, str]
    heights: sym.Expr | None
    share: float

    def _periods(self) -> tuple[list[Json], np.ndarray]:
        """Returns the frames, and the number of each row's frame."""
        times, of_row = np.unique(self.rows["time"], return_inverse=True)
        pooled = math.ceil(times.size / _MOST_SITE_FRAMES)
        frames = []
        for first in range(0, times.size, pooled):
            own = times[first : first + pooled]
            ends = (
                self.case.time.date(t)[:16].replace("T", " ") or f"t = {t:.6g}"
                for t in own[[0, -1]].tolist()
            )
            frames.append({"label": " to ".join(dict.fromkeys(ends)), "at": float(own.mean())})
        return frames, of_row // pooled

    def as_json(self, most_values: int) -> Json:
        case, domain = self.case, self.case.domain
        axes = "xy"[: domain.ndim]
        frames, frame_of = self._periods()
        sites, first, site_of = np.unique([self.rows[a] for a in axes], True, True, axis=1)
        # Half of the room is for the backdrop. A site's coordinates take that of three values each.
        room = most_values * self.share / 2
        stride = math.ceil(sites.shape[1] * (len(frames) * len(self.fields) + 6) / room)
        is_kept, count = site_of.ravel() % stride == 0, sites[0, ::stride].size
        slots = (frame_of * count + site_of.ravel() // stride)[is_kept]
        rows_in_slot = np.bincount(slots, minlength=len(frames) * count)

        def means(column: str) -> Array:
            sums = np.bincount(slots, self.rows[column][is_kept], rows_in_slot.size)
            return np.where(rows_in_slot > 0, sums / np.maximum(rows_in_slot, 1), np.nan)

        window = _window(domain.shape, choose_strides(domain.shape, 1, 1, room)[0])
        inside = heights = None
        if domain.ndim == 2 and domain.habitat is not None and not domain.habitat.has(sym.Draw):
            inside = np.nan_to_num(_sampled(case, domain.habitat, window)) != 0
        if domain.ndim == 2 and self.heights is not None:
            heights = _sampled(case, self.heights, window)
        notes = ["Rows that share a place and a time on the slider are averaged."] * int(
            rows_in_slot.max() > 1
        )
        notes += [f"To keep this page small, it shows one place in {stride}."] * (stride > 1)
        if is_regions := "region" in self.rows:
            notes.append("Each region is a dot at its centre.")
        return {
            "name": self.name,
            "parameter": "",
            "frames": [frame | _geometry(domain, window) for frame in frames],
            "fields": [
                {"name": label, "is_time": False, "values": packed(means(column))}
                for label, column in self.fields.items()
            ],
            "sites": [numbers(each[::stride]) for each in sites],
            "site_names": self.rows["region"][first[::stride]].tolist() if is_regions else None,
            "notes": notes,
            **_grid(domain, window, inside, heights),
            "shape": _shape(window)[:2],
        }
