"""A raster's values at the points of a grid. A point's value never depends on the region asked."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parsim.array_types import Array, Region
from parsim.inputs import place
from parsim.inputs.maps.raster import Extent, Raster
from parsim.inputs.maps.request import TargetGrid
from parsim.regions import slabs

SCAN_VALUES = 1 << 20
# A raster is looked for at so many points along each axis: first at few, which mostly is enough.
_POINTS_TRIED = (8, 512)


class Placement(NamedTuple):
    """The raster covers `extent`, in coordinates that are the domain's x and y times `scale`.

    With `warp`, they are what that gives. With no extent, it is stretched over the domain.
    """

    extent: Extent | None = None
    scale: float = 1.0
    warp: Callable[[Array, Array], tuple[Array, Array]] | None = None


class Resampler:
    """Samples a raster on a grid. A position is an index of the raster, which may be fractional."""

    def __init__(self, raster: Raster, domain: TargetGrid, placement: Placement, how: str) -> None:
        self._raster, self._domain, self._placement, self._how = raster, domain, placement, how
        self._axes = range(len(raster.shape))
        self._is_separable = not (placement.warp or raster.turned)
        self._in_degrees = (
            bool(placement.extent) and place.in_degrees(raster.crs) and not raster.turned
        )
        self._wraps = list(raster.periodic or [False] * len(raster.shape))
        if placement.extent and self._in_degrees:
            self._wraps[0] = abs(np.ptp(placement.extent[0]) - 360) < 180 / raster.shape[0]

    @cached_property
    def _nearest(self) -> bool:
        """Whether to take the nearest value. Whole numbers are classes, which must not blend."""
        raster = self._raster
        if self._how != "auto" or raster.nodes is not None:
            return self._how == "nearest"
        whole_type = np.dtype(raster.data.dtype).kind != "f" and not raster.is_packed
        on_grid = raster.shape == self._domain.shape[: len(raster.shape)]
        if whole_type or (on_grid and not self._placement.extent):
            return True  # known without reading it all
        pieces = slabs(tuple(slice(0, n) for n in raster.shape), SCAN_VALUES)
        return not any((raster.read(piece) % 1 > 0).any() for _, piece in pieces)

    def _shares(self, points: Sequence[Array]) -> list[Array]:
        """Returns where points of the domain lie along each of the raster's axes, from 0 to 1."""
        (extent, scale, warp), points = self._placement, list(points)
        if warp:
            points[:2] = warp(*np.broadcast_arrays(*points[:2]))
        else:
            points[:2] = [each * scale for each in points[:2]]
        if self._raster.turned:
            return list(self._raster.turned.shares(*points))
        bounds = extent or self._domain.bounds
        if self._in_degrees:
            middle = sum(bounds[0]) / 2
            points[0] = points[0] - 360 * np.round((points[0] - middle) / 360)
        return [(x - low) / (high - low) for x, (low, high) in zip(points, bounds, strict=False)]

    def _points(self, region: Region) -> tuple[Array, ...]:
        return np.ix_(*(self._domain.coordinates(axis, region[axis]) for axis in self._axes))

    def _positions(self, region: Region) -> list[Array]:
        """Returns where a region's points lie along each of the raster's axes, or NaN beyond it."""
        raster, found = self._raster, []
        for axis, share in enumerate(self._shares(self._points(region))):
            count = raster.shape[axis]
            if (
                raster.nodes is None
                and count == self._domain.shape[axis]
                and not self._placement.extent
            ):
                found.append(
                    np.arange(*region[axis].indices(count), dtype=float).reshape(share.shape)
                )
                continue
            positions = share * count - 0.5
            if raster.nodes and raster.nodes[axis]:
                positions = share * (count if self._wraps[axis] else count - 1)
            positions = np.where(
                abs(positions - positions.round()) < 1e-7, positions.round(), positions
            )
            found.append(np.where(abs(share - 0.5) <= 0.5 + 1e-9, positions, np.nan))
        return found

    @np.errstate(invalid="ignore")
    def covers_any(self) -> bool:
        """Whether the raster covers a point of the grid. A large grid is only sampled."""
        for count in _POINTS_TRIED:
            region = tuple(slice(0, n, math.ceil(n / count)) for n in self._domain.shape)
            if not np.isnan(sum(self._positions(region)[:2])).all():
                return True
        return False

    def _sides(self, region: Region) -> list[list[Array]]:
        """Returns the change of position across a cell, by the domain's axis and the raster's."""
        found: list[list[Any]] = []
        points = self._points(region)
        for axis in self._axes:
            half = [self._domain.spacing[axis] / 2 * (a == axis) for a in self._axes]
            low, high = (
                self._shares([p + s * h for p, h in zip(points, half, strict=True)])
                for s in (-1, 1)
            )
            changes = [
                np.nan_to_num(b - a, posinf=0, neginf=0) for a, b in zip(low, high, strict=True)
            ]
            if self._in_degrees and self._placement.extent:
                turn = 360 / np.ptp(self._placement.extent[0])
                changes[0] = changes[0] - turn * np.round(changes[0] / turn)
            found.append([each * n for each, n in zip(changes, self._raster.shape, strict=True)])
        return found

    def _index(self, axis: int, positions: Array) -> np.ndarray:
        whole, count = np.floor(positions).astype(int), self._raster.shape[axis]
        return whole % count if self._wraps[axis] else whole.clip(0, count - 1)

    @np.errstate(invalid="ignore")
    def sample(self, region: Region) -> Array:
        """Returns the values at a region's points, with NaN where there are no data."""
        positions = self._positions(region)
        beyond = sum(0 * each for each in positions)
        if np.isnan(beyond).all():
            return np.asarray(beyond)
        positions = [np.nan_to_num(each, nan=float(np.nanmin(each))) for each in positions]
        sides = self._sides(region) if self._how == "average" else []
        window = []
        for axis, each in enumerate(positions):
            reach = sum(float(abs(side[axis]).max()) for side in sides) / 2
            ends = self._index(axis, np.arange(each.min() - reach, each.max() + reach + 2))
            window.append(slice(int(ends.min()), int(ends.max()) + 1))
        if (
            math.prod(part.stop - part.start for part in window) > 2 * SCAN_VALUES
            and np.size(beyond) > 1
        ):
            return self._in_halves(region, int(np.argmax(np.shape(beyond))))
        values = self._raster.read(tuple(window))

        def index(axis: int, positions: Array) -> np.ndarray:
            return (self._index(axis, positions) - window[axis].start).clip(
                0, values.shape[axis] - 1
            )

        if not sides:
            values = self._interpolated(values, positions, index)
        elif self._is_separable:
            values = self._by_overlap(values, positions, sides, index)
        else:
            values = self._by_points(values, positions, sides, index)
        return values + beyond

    def _in_halves(self, region: Region, axis: int) -> Array:
        """Samples each half of a region, so that no window of a fine map grows too large."""
        points = range(*region[axis].indices(self._domain.shape[axis]))
        halves = points[: len(points) // 2], points[len(points) // 2 :]
        parts = (slice(half.start, half.stop, half.step) for half in halves)
        return np.concatenate(
            [self.sample((*region[:axis], p, *region[axis + 1 :])) for p in parts], axis
        )

    def _interpolated(self, values: Array, positions: list[Array], index: Callable) -> Array:
        if self._nearest:
            return values[tuple(index(axis, each + 0.5) for axis, each in enumerate(positions))]

        return self._blended(values, positions, index, ())

    def _blended(
        self, values: Array, positions: list[Array], index: Callable, later: tuple[np.ndarray, ...]
    ) -> Array:
        """Interpolates linearly along the axes before those whose indices are `later`."""
        if (axis := len(positions) - len(later) - 1) < 0:
            return values[later]
        at = positions[axis]
        low = self._blended(values, positions, index, (index(axis, at), *later))
        if not (share := at - np.floor(at)).any():
            return low
        high = self._blended(values, positions, index, (index(axis, np.ceil(at)), *later))
        blend = low + share * (high - low)
        # Beside a gap the nearer value stands alone, so no-data neither spreads nor blends.
        alone = np.where(share < 0.5, low, high)
        if self._raster.habitat is not None:  # a finer grid's coast lies a little elsewhere
            alone = np.fmax(low, high)
        return np.where(np.isnan(blend), alone, blend)

    def _by_overlap(
        self, values: Array, positions: list[Array], sides: list[list[Array]], index: Callable
    ) -> Array:
        """Returns the exact mean over each cell, for a raster whose axes are the domain's."""
        sums = np.empty((2, *values.shape))
        sums[0] = values
        sums[1] = known = ~np.isnan(sums[0])
        sums[0, ~known] = 0.0
        for axis, middle in enumerate(positions):
            width, count = sides[axis][axis], self._raster.shape[axis]
            low, high = middle + 0.5 - width / 2, middle + 0.5 + width / 2
            if not self._wraps[axis]:
                low, high = low.clip(0, count), high.clip(0, count)
            total = np.zeros(1)
            for pixel in (np.floor(low) + k for k in range(math.ceil(width.max()) + 1)):
                share = (np.minimum(high, pixel + 1) - np.maximum(low, pixel)).clip(0) / (
                    high - low
                )
                total = total + share * sums.take(index(axis, pixel).ravel(), 1 + axis)
            sums = total
        return _mean(*sums)

    @cached_property
    def _points_per_side(self) -> int:
        middle = tuple(slice(n // 2, n // 2 + 1) for n in self._domain.shape)
        return max(8, math.ceil(2 * abs(np.array(self._sides(middle))).max()) + 1)

    def _by_points(
        self, values: Array, positions: list[Array], sides: list[list[Array]], index: Callable
    ) -> Array:
        """Returns the mean over a lattice in each cell, with two or more points across a pixel."""
        count, total, known = self._points_per_side, 0.0, 0.0
        for corner in np.ndindex((count,) * len(positions)):
            steps = list(zip((np.array(corner) + 0.5) / count - 0.5, sides, strict=True))
            moved = [
                at + 0.5 + sum(s * side[a] for s, side in steps) for a, at in enumerate(positions)
            ]
            found = values[tuple(index(axis, each) for axis, each in enumerate(moved))]
            total, known = total + np.nan_to_num(found), known + np.isfinite(found)
        return _mean(*np.divide([total, known], count ** len(positions)))


def _mean(total: Array, known: Array) -> Array:
    """Divides by the known share. A cell under half known has no data, so a coast stays put."""
    return np.where(known >= 0.5 - 1e-9, total / np.maximum(known, 0.25), np.nan)
