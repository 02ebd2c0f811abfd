"""The places of observations, and the weights with which each of them reads the grid's cells.

A point reads the nearest cells as `probe` does. A region reads each cell by the area that they
share, which gives a total.
"""

import math
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from parsim.array_types import Array
from parsim.casefile import map_keys, schema
from parsim.errors import suggestion
from parsim.fields import point_mass
from parsim.inputs import place
from parsim.inputs.maps import opening
from parsim.inputs.maps.features import Features, Projection, cell_edges, near_domain
from parsim.inputs.maps.raster import GridHint
from parsim.inputs.maps.request import MapFile
from parsim.inputs.tables.cells import TableError
from parsim.inputs.tables.layout import Table
from parsim.model.case import Case, Domain
from parsim.model.source import Key

_LONGITUDES = ("lon", "long", "lng", "longitude", "decimallongitude")
_LATITUDES = ("lat", "latitude", "decimallatitude")
PLACE_NAMES = (*_LONGITUDES, *_LATITUDES, "x", "y", "z")
_REGION_KEYS = ("file", "attribute", "crs")
# A region counts as cut by the domain's edge if more than this share of it lies outside.
_CUT_SHARE = 0.01
_RIM = 0.49  # A point this many cells from a wall is clearly nearer to it than the first centre.


@dataclass(frozen=True)
class Places:
    """The distinct places of one table. Without axes in `centres`, there is one place: everywhere.

    Attributes:
        centres: The domain's coordinates, indexed [place, axis]. A region has its centroid.
        degrees: The longitudes and latitudes, indexed alike, if the file gave those.
        labels: The names of the regions.
        shapes: Their polygons in the domain's coordinates, or None for points.
    """

    centres: Array = field(default_factory=lambda: np.zeros((1, 0)))
    degrees: Array | None = None
    labels: tuple[str, ...] = ()
    shapes: np.ndarray | None = None

    @property
    def is_everywhere(self) -> bool:
        return not self.centres.shape[1]

    def weights(self, domain: Domain) -> sparse.csr_matrix:
        """Returns each place's weight on each cell of the whole grid, as [place, cell]."""
        if self.shapes is None:
            shares = [point_mass.shares(domain, each) for each in self.centres.tolist()]
            indices = np.array([cell for each in shares for cell in each], int)
            cells = np.ravel_multi_index(tuple(indices.reshape(-1, domain.ndim).T), domain.shape)
            counts = [len(each) for each in shares]
            weights = np.array([share for each in shares for share in each.values()])
        else:
            overlaps = [_overlaps(shape, domain) for shape in self.shapes]
            cells, weights = map(np.concatenate, zip(*overlaps, strict=True))
            counts = [len(each) for each, _ in overlaps]
        rows = np.repeat(np.arange(len(counts)), counts)
        return sparse.csr_matrix((weights, (rows, cells)), (len(counts), domain.size))


class PlacedRows(NamedTuple):
    """`numbers` gives each row's place, or -1 if its cells are empty. `columns` gave the places."""

    places: Places
    numbers: np.ndarray
    columns: list[int]
    notes: list[str]


def _overlaps(shape: object, domain: Domain) -> tuple[np.ndarray, Array]:
    """Returns the cells that a polygon touches, and the area that it covers in each."""
    import shapely

    if shapely.is_empty(shape):
        return np.zeros(0, int), np.zeros(0)
    x, y = (cell_edges(domain, axis) for axis in (0, 1))
    west, south, east, north = shapely.bounds(shape)
    i, j = np.meshgrid(
        np.flatnonzero((x[1:] > west) & (x[:-1] < east)),
        np.flatnonzero((y[1:] > south) & (y[:-1] < north)),
    )
    i, j = i.ravel(), j.ravel()
    boxes = shapely.box(x[i], y[j], x[i + 1], y[j + 1])
    shapely.prepare(shape)
    is_whole = shapely.contains(shape, boxes)
    is_cut = shapely.intersects(shape, boxes) & ~is_whole
    areas = shapely.area(boxes) * is_whole
    areas[is_cut] = shapely.area(shapely.intersection(boxes[is_cut], shape))
    return np.ravel_multi_index((i, j), domain.shape, mode="wrap")[areas > 0], areas[areas > 0]


def beside_open_walls(places: Places, case: Case) -> np.ndarray:
    """Marks the points that lie between the outermost centres and a wall that is not closed."""
    domain, is_beside = case.domain, np.zeros(len(places.centres), bool)
    if places.shapes is not None or places.is_everywhere or domain.nodes:
        return is_beside
    for axis, ends in enumerate(domain.bounds):
        for high in range(0 if domain.is_periodic(axis) else 2):
            kinds = {
                each.walls.sides[axis][high].kind for each in case.with_balances_as_rates.species
            }
            depths = (places.centres[:, axis] - ends[high]) * (-1 if high else 1)
            is_near = (depths >= 0) & (depths < _RIM * domain.spacing[axis])
            is_beside |= is_near & bool(kinds & {"value", "flux"})
    return is_beside


def _column(table: Table, spellings: tuple[str, ...]) -> int | None:
    return next((k for k, name in enumerate(table.names) if name.lower() in spellings), None)


def _share_inside(points: Array, domain: Domain) -> float:
    low, high = np.array(domain.bounds)[: points.shape[1]].T
    return float(np.mean(((low <= points) & (points <= high)).all(axis=1)))


def _projected(table: Table, degrees: Array, domain: Domain) -> Array:
    """Takes longitudes and latitudes to the domain, and refuses them if they seem swapped."""
    if not (domain.place and domain.place.crs):
        raise TableError(
            "it has longitudes and latitudes, but the domain has no place on Earth. Set "
            "domain.like or domain.crs, or give the columns x and y."
        )
    project = place.transformer(place.DEGREES, domain.place.model_crs)
    points, swapped = (np.column_stack(project(*each.T)) for each in (degrees, degrees[:, ::-1]))
    if (is_polar := abs(degrees[:, 1]) > 90).any():
        raise TableError(
            f"line {table.rows[is_polar.argmax()][0]}: the latitude "
            f"{degrees[is_polar.argmax(), 1]:g} is past a pole. Correct it; the longitude and the "
            "latitude may be swapped."
        )
    if _share_inside(swapped, domain) > 2 * _share_inside(points, domain):
        raise TableError(
            f"line {table.rows[0][0]}: this row and others lie in the domain only if the longitude "
            "and the latitude are swapped. Exchange the names of the two columns."
        )
    return points


def read_points(table: Table, domain: Domain, values: int) -> PlacedRows:
    """Reads each row's point. `values` is the column of the data, which is no coordinate."""
    axes = "xyz"[: domain.ndim]
    columns = [_column(table, (axis,)) for axis in axes]
    angles = [_column(table, _LONGITUDES), _column(table, _LATITUDES)]
    has_both = None not in columns[:2] and not (domain.place and domain.place.crs)
    if is_in_degrees := None not in angles and domain.ndim > 1 and not has_both:
        columns[:2] = angles
    found = [k for k in columns if k is not None and k != values]
    if len(found) < len(axes):
        raise TableError(
            f"the model varies by place, so each row needs one. Give the file the columns "
            f"{', '.join(axes)}{' or lon, lat' if len(axes) == 2 else ''}, or set `region`, or "
            'make `model` one number, such as "total(u)".'
        )
    given = np.column_stack([table.numbers(k) for k in found])
    points, is_known = given.copy(), np.isfinite(given).all(axis=1)
    if is_in_degrees:
        points[:, :2] = _projected(table, given[:, :2], domain)
    distinct, first, inverse = np.unique(given[is_known], True, True, axis=0)
    numbers = np.full(len(given), -1)
    numbers[is_known] = inverse.ravel()
    places = Places(points[is_known][first], distinct[:, :2] if is_in_degrees else None)
    return PlacedRows(places, numbers, found, [])


def _plain_label(label: str) -> str:
    """Gives one spelling to codes such as 01001, 1001 and 1001.0, and to names in any case."""
    try:
        return repr(float(label))
    except ValueError:
        return label.strip().casefold()


def _open_regions(case: Case, at: Key) -> Features:
    raw = case.source
    given = raw.get(at)
    if not isinstance(given, dict) or set(given) - {*_REGION_KEYS} or not given.get("attribute"):
        raise raw.error(
            at, 'write it as in regions = { file = "counties.gpkg", attribute = "id" }.'
        )
    if case.domain.ndim != 2:
        raise raw.error(at, "regions need a domain with two axes. Give each row a point instead.")
    spec = MapFile(
        **dict.fromkeys(("band", "header", "nodata", "fill")),  # type: ignore[arg-type]
        name=at[1],
        paths=schema.existing_files(raw, at),
        variable="",
        select={},
        attribute=schema.text(raw, (*at, "attribute")),
        crs=map_keys.coordinate_system(raw, (*at, "crs")),
        resample="auto",
        orientation="auto",
        extent="",
        as_labels=True,
    )
    with opening.reporting(lambda _, why: raw.error(at, why), spec), ExitStack() as open_files:
        found = opening.open_map(spec, 0, GridHint(2), [], open_files)
        if not isinstance(found, Features) or found.dimension != 2:
            raise TableError("it holds no polygons. For points, give the rows their coordinates.")
        return found


def _in_domain(features: Features, domain: Domain) -> Features | None:
    """Returns the polygons that are near the domain, in its coordinates.

    If the domain or the file has no place on Earth, the coordinates are taken as they stand.
    """
    own = domain.place
    if not (own and own.crs and features.crs):
        scale = own.scale if own else 1.0
        return features.moved(lambda x, y: (x / scale, y / scale))
    features, systems = features.on_earth(), (features.crs, own.model_crs)
    projection = Projection(place.transformer(*systems), place.transformer(*systems[::-1]))
    if not (near := near_domain(features, domain, projection)):
        return None
    is_near = np.isin(features.values, near.values)
    kept = Features(features.shapes[is_near], features.values[is_near], features.crs)
    return kept.moved(projection.to_domain)


def read_regions(table: Table, case: Case, at: Key) -> PlacedRows:
    """Reads each row's region. Polygons that have the same label are joined."""
    import shapely

    column = table.find(schema.text(case.source, (*at, "region")))
    features = _open_regions(case, (*at, "regions"))
    known = np.array(list(map(_plain_label, features.labels)))
    written = {_plain_label(text): (line, text) for line, text in table.texts(column)[::-1] if text}
    for line, text in sorted(written[label] for label in written.keys() - set(known)):
        hint = suggestion(text, features.labels) or f"Its labels are like '{features.labels[0]}'."
        raise TableError(
            f"line {line}: `regions` has no region '{text[:40]}'. {hint} Correct it, or leave the "
            "row out with `rows`."
        )
    order = sorted(written, key=written.__getitem__)
    shapes = np.full(len(order), shapely.Polygon())
    if moved := _in_domain(features, case.domain):
        owners, valid = known[moved.values.astype(int)], shapely.make_valid(moved.shapes)
        shapes[:] = [shapely.union_all(valid[owners == label]) for label in order]
    labels = tuple(written[label][1] for label in order)
    centres = [(math.nan,) * 2 if each.is_empty else each.centroid.coords[0] for each in shapes]
    number = {label: k for k, label in enumerate(order)}
    numbers = np.array([number.get(_plain_label(text), -1) for _, text in table.texts(column)])
    box = shapely.box(*np.transpose(case.domain.bounds).ravel())
    inside, whole = shapely.area(shapely.intersection(shapes, box)), shapely.area(shapes)
    notes = []
    if (is_cut := (inside > 0) & (inside < (1 - _CUT_SHARE) * whole)).any():
        notes.append(
            f"{is_cut.sum()} region(s) reach beyond the domain, such as "
            f"'{labels[is_cut.argmax()]}'. The model's total covers only the part inside. Widen "
            "the domain, or leave those rows out with `rows`."
        )
    places = Places(np.reshape(centres, (-1, 2)), None, labels, shapes)
    return PlacedRows(places, numbers, [column], notes)
