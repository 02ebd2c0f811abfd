"""Places each map of a case on its domain, samples it, and warns where it may be misplaced.

`inputs/maps/` reads the files, and knows nothing of cases. This module joins the two.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from sympy import Expr

from parsim.array_types import Array, Region
from parsim.errors import InputError
from parsim.expressions import symbols as sym
from parsim.inputs import place
from parsim.inputs.maps import conventions, resampling
from parsim.inputs.maps.features import (
    DensityField,
    Features,
    PolygonField,
    Projection,
    near_domain,
)
from parsim.inputs.maps.opening import open_map, reporting
from parsim.inputs.maps.raster import GridHint, Raster
from parsim.inputs.maps.resampling import Placement, Resampler
from parsim.inputs.tables.cells import TableError, stray_mark
from parsim.model.case import Case

# Resampling holds about so many copies of the window of a raster that it reads.
_WINDOW_COPIES = 5
# So many values in a corner of a map are searched for a stray no-data mark.
_CORNER_VALUES = 1 << 18
# A missing shift of datum is a good part of a cell that is smaller than this.
_FINE_METRES = 2000.0
# Reading polygons takes this much memory for the libraries, and this much for each byte of the
# file.
_POLYGON_BYTES, _BYTES_PER_FILE_BYTE = 50e6, 6
# On a grid of more cells than this, reading a map is quick beside the run, so nothing is kept.
_REMEMBERED_CELLS = 1 << 18
# On a larger grid, only so many of the rows that hold points are tested against the habitat.
_ROWS_OF_POINTS = 64


class _OpenMap:
    """One slice of a map, read from its file and placed on the domain."""

    def __init__(
        self, case: Case, index: int, open_files: ExitStack, number: int, starting: list[str]
    ) -> None:
        self._case, self._spec, self._number = case, case.maps[index], number
        spec, domain = self._spec, case.domain
        grid = GridHint(domain.ndim, domain.shape, domain.lengths)
        with reporting(case.source.error, spec, number):
            found = open_map(spec, number, grid, [spec.name, *starting], open_files)
            is_on_earth = domain.place and domain.place.crs and spec.extent != "domain"
            found = found.on_earth() if is_on_earth else found
            if domain.place and isinstance(found, Raster):
                found = conventions.in_system(found, domain.place.crs)
            self._map = found
            self._placement = self._placed(found)
            if isinstance(found, Features):
                features, projection = self._in_domain(found, self._placement)
                field = PolygonField if found.dimension == 2 else DensityField
                self._field = field(features, domain, projection)
            else:
                self._resampler = Resampler(found, domain, self._placement, spec.resample)

    def _placed(self, found: Raster | Features) -> Placement:
        """Decides whether the map is stretched over the domain, placed by its extent, or warped."""
        own, asked = self._case.domain.place, self._spec.extent
        is_snapshot = isinstance(found, Raster) and found.nodes is not None
        if asked == "file" and found.extent is None:
            raise TableError('it has no coordinates. Remove extent = "file".')
        by_default = isinstance(found, Features) or (own and (found.crs or not is_snapshot))
        if found.extent is None or asked == "domain" or not (asked or by_default):
            if isinstance(found, Raster) and found.turned:
                raise TableError("the raster is rotated. Set domain.like or domain.crs to warp it.")
            return Placement()
        if not own or not own.crs or (not found.crs and is_snapshot):
            return Placement(found.extent)
        if not found.crs or place.alike(found.crs, own.crs):
            return Placement(found.extent, own.scale)
        if place.alike(found.crs, own.model_crs):
            return Placement(found.extent)
        return Placement(found.extent, warp=place.transformer(own.model_crs, found.crs))

    def _in_domain(
        self, found: Features, placement: Placement
    ) -> tuple[Features, Projection | None]:
        """Returns the features in the domain's coordinates, or with the projection to them."""
        domain, (extent, scale, warp) = self._case.domain, placement
        if warp and domain.place:
            return found, Projection(place.transformer(found.crs, domain.place.model_crs), warp)
        if extent:
            return (found if scale == 1 else found.moved(lambda x, y: (x / scale, y / scale))), None
        ends = list(zip(found.extent, domain.bounds, strict=False))
        return found.moved(
            lambda *at: [np.interp(x, *e) for x, e in zip(at, ends, strict=True)]
        ), None

    @property
    def reading_bytes(self) -> float:
        """The memory that a rank needs to sample this map."""
        if isinstance(self._map, Features):
            return (
                _POLYGON_BYTES
                + _BYTES_PER_FILE_BYTE * self._spec.path_of(self._number).stat().st_size
            )
        window = min(math.prod(self._map.shape), resampling.SCAN_VALUES)
        return self._map.reading_bytes + _WINDOW_COPIES * 8 * window

    @property
    def stretched(self) -> Any:
        """The map's own extent if it has one but is stretched over the domain, and
        otherwise None.
        """
        return None if self._placement.extent else self._map.extent

    def _spans(self) -> str:
        return " by ".join(f"[{low:g}, {high:g}]" for low, high in self._map.extent or ())

    def _meets_domain(self, found: Raster | Features) -> bool:
        domain, placement = self._case.domain, self._placed(found)
        if isinstance(found, Raster):
            return Resampler(found, domain, placement, "nearest").covers_any()
        features, projection = self._in_domain(found, placement)
        return near_domain(features, domain, projection) is not None

    def missing_note(self) -> str:
        """Says that the map lies wholly outside the domain, if it does."""
        found, own = self._map, self._case.domain.place
        if not (found.extent and self._placement.extent) or self._meets_domain(found):
            return ""
        remedy = "Check its `crs`, and the domain's extent."
        could_be_degrees = own and own.crs and place.fits_degrees(found.extent)
        if could_be_degrees and self._meets_domain(replace(found, crs=place.DEGREES)):
            remedy = f'If those are degrees, give it crs = "{place.DEGREES}".'
        return f"covers {self._spans()}, and misses the domain. {remedy}"

    def cells_of_points(self) -> np.ndarray:
        """Returns the indices [x or y, point] of the cells that hold its points, if it has any."""
        if isinstance(self._map, Raster) or self._map.dimension:
            return np.zeros((2, 0), int)
        assert isinstance(self._field, DensityField)
        return self._field.cells

    def _placing_note(self) -> str:
        """Says why the map may not lie where its user expects, if there is a reason."""
        found, domain, name = self._map, self._case.domain, self._spec.name
        like = f'Set domain.like = "{name}"'
        if place.in_degrees(found.crs) and not (domain.place and domain.place.crs):
            return f"is in degrees, which are taken as distances. {like} to project it."
        if (missing := self.missing_note()) or isinstance(found, Features):
            return missing
        if domain.place and not found.extent and not self._spec.extent:
            is_alike = found.shape == domain.shape[: len(found.shape)]
            if domain.place.crs or not is_alike:
                return (
                    "has no coordinates, and is stretched over the domain. If that is meant, set "
                    'extent = "domain".'
                )
        if found.read_mesh and not found.crs and not self._spec.extent and not found.extent:
            return f"has longitudes and latitudes, but is stretched. {like} to place it."
        if not self.stretched or np.allclose(self.stretched, domain.bounds[: len(self.stretched)]):
            return ""
        return (
            f"covers {self._spans()} and is stretched over the domain. To place it by its own "
            'coordinates, set extent = "file".'
        )

    def _mark_note(self) -> str:
        """Warns of a value such as -9999 that probably stands for no data.

        Only a corner of a large map is read, since that is where data are most often missing.
        """
        if isinstance(found := self._map, Features):
            mark = stray_mark(found.values)
        else:
            edge = round(_CORNER_VALUES ** (1 / len(found.shape)))
            with reporting(self._case.source.error, self._spec, self._number):
                mark = stray_mark(found.read(tuple(slice(0, min(n, edge)) for n in found.shape)))
        if not mark:
            return ""
        return f"has {mark}, which is taken as a value. If it is no data, set nodata = {mark}."

    def _datum_note(self) -> str:
        """Warns if the map's datum is not known, on a grid that is fine enough to show that."""
        own, domain = self._map.crs, self._case.domain
        if not (own and domain.place and domain.place.crs):
            return ""
        metres = place.system(domain.place.model_crs).axis_info[0].unit_conversion_factor
        is_fine = metres * min(domain.spacing[:2]) < _FINE_METRES
        if not is_fine or not place.lacks_shift(own, domain.place.crs):
            return ""
        return (
            "names an ellipsoid but no datum, so it may lie some hundred metres off. Give it the "
            'code of its grid, as in crs = "EPSG:27700".'
        )

    def notes(self) -> list[str]:
        return [*self._map.notes, self._placing_note(), self._mark_note(), self._datum_note()]

    def sample(self, region: Region) -> Array:
        spec = self._spec
        with reporting(self._case.source.error, spec, self._number):
            if isinstance(self._map, Features):
                averaged, outside = spec.resample == "average", spec.fill or 0.0
                values = self._field.sample(region, averaged, outside)
            else:
                values = self._resampler.sample(region)
                values = values if self._map.habitat is None else np.nan_to_num(values)
        if spec.fill is not None:
            values[np.isnan(values)] = spec.fill
        return values.reshape(values.shape + (1,) * (len(region) - values.ndim))


def _points_outside(
    cells: np.ndarray, shape: tuple[int, ...], inside: Callable[[Region], np.ndarray]
) -> str:
    """Warns of points whose cells are outside the habitat, in 3D at every z."""
    if not cells.size:
        return ""
    (i, j), whole, rows = cells, tuple(slice(0, n) for n in shape), np.unique(cells[0])
    if math.prod(shape) <= _REMEMBERED_CELLS:
        found = inside(whole)[i, j]
    else:
        tested = rows[:: math.ceil(rows.size / _ROWS_OF_POINTS)].tolist()
        found = np.concatenate(
            [inside((slice(k, k + 1), *whole[1:]))[0, j[i == k]] for k in tested]
        )
    if not (lost := np.count_nonzero(~found.reshape(len(found), -1).any(axis=1))):
        return ""
    return (
        f"has {'at least ' if len(found) < i.size else ''}{lost} point(s) in cells outside the "
        "habitat, which are left out. To keep them, move them or widen the habitat."
    )


class MapReader:
    """Samples one map on any region of the grid. If the map changes, it reads the slice `number`.

    On a small grid its answers are remembered, and a repeated run does not open the file.
    """

    def __init__(self, case: Case, index: int, open_files: ExitStack, number: int = 0) -> None:
        self._case, self._spec, self._number = case, case.maps[index], number
        starting = [s.name for s in case.species if s.initial == sym.map_field(index)]
        self._open = functools.cache(lambda: _OpenMap(case, index, open_files, number, starting))
        self._memo: dict[Hashable, Any] | None = None
        if (domain := case.domain).size <= _REMEMBERED_CELLS:
            grid = domain.bounds, domain.cells, domain.shape, domain.nodes, domain.place
            with reporting(case.source.error, self._spec, number):
                self._memo = self._spec.memo(number, (*grid, *starting))
        # This opens the map unless it is remembered, so that a bad file is refused at once.
        self.stretched = self._answer("stretched", lambda opened: opened.stretched)

    def _answer(self, question: Hashable, ask: Callable[[_OpenMap], Any]) -> Any:
        if self._memo is None:
            return ask(self._open())
        if question not in self._memo:
            self._memo[question] = ask(self._open())
        return self._memo[question]

    def gap_error(self, where: str) -> InputError:
        """Refuses a cell of the habitat in which the map has no data."""
        path = self._spec.path_of(self._number)
        problem = (
            f"there is no data at {where}. Leave such cells out with domain.habitat, or give them "
            'a value: { file = "...", fill = 0 }.'
        )
        if missing := self._open().missing_note():
            problem = f"it {missing}"
        return self._case.error(f"maps.{self._spec.name}", f"{path}: {problem}")

    @property
    def reading_bytes(self) -> float:
        """The memory that a rank needs to sample this map."""
        return self._open().reading_bytes

    def notes(
        self, others: Iterable["MapReader"], inside: Callable[[Region], np.ndarray]
    ) -> list[str]:
        """Returns the warnings about this map.

        `others` are the maps before it in the case, and `inside` samples the habitat.
        """
        found = list(self._answer("notes", _OpenMap.notes))
        if self._case.domain.habitat is not None:
            cells = self._answer("cells of points", _OpenMap.cells_of_points)
            found.append(_points_outside(cells, self._case.domain.shape, inside))
        for other in others if self.stretched else ():
            pairs = zip(self.stretched, other.stretched or self.stretched, strict=False)
            if any(abs(np.subtract(a, b)).max() > 1e-4 * np.ptp(a) for a, b in pairs):
                found.append(
                    f"is offset from maps.{other._spec.name}, but both are stretched over the "
                    "domain, so they do not line up. Set domain.like to one of them."
                )
                break
        return [f"maps.{self._spec.name} {text}" for text in found if text]

    def sample(self, region: Region) -> Array:
        """Returns values that broadcast over `region`, with NaN where there are no data."""
        values = self._answer(repr(region), lambda opened: opened.sample(region))
        return values if self._memo is None else values.copy()


class MapsAt:
    """The readers of some of a case's maps at one time, by the symbols of their slices."""

    def __init__(self, case: Case, symbols: Iterable[Expr], t: float, opened: ExitStack) -> None:
        self.readers = {
            symbol: MapReader(case, symbol.index, opened, case.slice_at(symbol, t))
            for symbol in symbols
        }

    def sample(self, region: Region) -> dict[Expr, Array]:
        return {symbol: reader.sample(region) for symbol, reader in self.readers.items()}
