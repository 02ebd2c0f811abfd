"""Polygons, lines and points on a domain, against testing each cell by hand."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pyproj
import pytest
import shapely
from gis import like, on, write_boxes
from helpers import points, refusal, start

import parsim
from parsim.fields.sampler import check_start

# This is the British National Grid without the name of its datum, as some netCDF files give it.
AIRY_ALONE = "+proj=tmerc +lat_0=49 +lon_0=-2 +k=0.9996012717 +x_0=400000 +y_0=-100000 +ellps=airy"


def write_shapes(shapes, values=None, path="m.geojson"):
    features = [
        {"type": "Feature", "properties": {"n": n}, "geometry": shape.__geo_interface__}
        for shape, n in zip(shapes, values or [1] * len(shapes), strict=True)
    ]
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return {"file": path, "attribute": "n"} if values else path


def world():
    """Ragged countries all over the globe, and a continent around the south pole."""
    chance, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 14, endpoint=False)
    countries = [shapely.box(-180, -90, 180, -78)]
    for lon in range(-174, 180, 12):
        for lat in range(-66, 80, 12):
            radii = chance.uniform(2, 6, angles.size)
            countries.append(
                shapely.Polygon(np.c_[lon + radii * np.cos(angles), lat + radii * np.sin(angles)])
            )
    return countries


GRIDS = {
    32601: (-177, 52),
    32660: (178, 60),
    32760: (179, -17),
    32633: (15, 46),
    32718: (-75, -12),
    32647: (99, 15),
    32610: (-123, 45),
    32755: (147, -35),
    27700: (-2, 54),
    2154: (3, 46),
    3035: (10, 52),
    5070: (-96, 38),
    3577: (134, -25),
    2193: (173, -41),
    3006: (16, 62),
    28992: (5, 52),
    2056: (8, 47),
    3031: (0, -82),
    3413: (-45, 80),
    31467: (9, 51),
}


@pytest.mark.parametrize("code", GRIDS)
def test_the_worlds_countries_on_a_national_grid(code):
    countries = world()
    to_grid = pyproj.Transformer.from_crs(4326, code, always_xy=True)
    x, y = (each + np.array([-9e5, 9e5]) for each in to_grid.transform(*GRIDS[code]))
    entry = write_shapes(countries, list(range(1, len(countries) + 1)))
    found = start(on(entry, crs=code, x=x.tolist(), y=y.tolist(), cells=30))[0]
    centres = np.meshgrid(
        *(low + 6e4 * (np.arange(30) + 0.5) for low in (x[0], y[0])), indexing="ij"
    )
    degrees = pyproj.Transformer.from_crs(code, 4326, always_xy=True).transform(*centres)
    right = sum(k * shapely.contains_xy(each, *degrees) for k, each in enumerate(countries, 1))
    assert (found == right).all() and 0 < (right > 0).mean() < 1


def test_islands_on_both_sides_of_180_degrees():
    boxes = [(177, -18.5, 180, -16), (-180, -17, -179, -16)]
    case = like(
        {"file": write_shapes([shapely.box(*each) for each in boxes]), "resample": "average"},
        cells=40,
    )
    loaded, geod = parsim.load(case), pyproj.Geod(ellps="WGS84")
    right = sum(
        abs(geod.geometry_area_perimeter(shapely.box(*b).segmentize(0.01))[0]) for b in boxes
    )
    assert not loaded.notes
    assert start(case).sum() * np.prod(loaded.domain.spacing) == pytest.approx(
        right / 1e6, rel=2e-3
    )


def ring(*vertices):
    return np.reshape(vertices, (-1, 2))


ACROSS = {
    "a box": (shapely.box(178, -18, -179, -16), shapely.box(178, -18, 181, -16)),
    "a hole": (
        shapely.Polygon(
            shapely.box(-177, -19, 177, -15).exterior, [ring(179, -18, -179, -18, -179, -16)]
        ),
        shapely.box(177, -19, 183, -15) - shapely.Polygon(ring(179, -18, 181, -18, 181, -16)),
    ),
    "vertices on the rim": (
        shapely.Polygon(ring(178, -18, 180, -18, -180, -18, -178, -17, -180, -16, 180, -16)),
        shapely.Polygon(ring(178, -18, 180, -18, 182, -17, 180, -16)),
    ),
    "around the pole": (
        shapely.Polygon(ring(-170, -17, -50, -17, 70, -17, 170, -17)),
        shapely.box(0, -90, 360, -17),
    ),
    "a world box": (shapely.box(-180, -60, 180, -17), shapely.box(0, -60, 360, -17)),
    "nearly one": (
        shapely.box(-179.99, -60, 179.99, -17),
        shapely.box(0, -60, 179.99, -17) | shapely.box(180.01, -60, 360, -17),
    ),
    "a box cut at the rim": (shapely.box(-180, -60, 100, -17), shapely.box(180, -60, 360, -17)),
    "Antarctica": (
        shapely.Polygon(ring(-180, -17, 0, -17, 180, -17, 180, -90, -180, -90)),
        shapely.box(0, -90, 360, -17),
    ),
}
FIJI = {"crs": 32760, "x": [4e5, 12e5], "y": [78e5, 84e5], "cells": 20}


@pytest.mark.parametrize("name", ACROSS)
def test_an_edge_across_180_degrees_is_short_unless_it_spans_the_map(name):
    written, meant = ACROSS[name]
    case = on(write_shapes([written]), **FIJI)
    lon, lat = pyproj.Transformer.from_crs(32760, 4326, always_xy=True).transform(*points(case))
    right = shapely.contains_xy(meant, lon % 360, lat)
    assert (start(case)[0] == right).all() and 0 < right.mean() < 1
    assert ("short way" in str(check_start(parsim.load(case)))) == (name in list(ACROSS)[:4])


def test_a_line_across_180_degrees_has_its_true_length():
    track = shapely.LineString(ring(178, -18, -179, -16, 178, -18))
    right = pyproj.Geod(ellps="WGS84").geometry_length(track) / 1e3
    case = like(write_shapes([track]), spacing=20)
    assert start(case).sum() * 400 == pytest.approx(right, rel=1e-3)
    assert max(parsim.load(case).domain.lengths) < 400


@pytest.mark.parametrize("points", ["centres", "nodes"])
def test_a_line_gives_its_length_in_each_cell(points):
    lines = [
        shapely.LineString([(-1, 0.3), (2.2, 2.9), (7, 1.1)]),
        shapely.LineString([(1.2, 0), (1.2, 9)]),
    ]
    entry = write_shapes(lines, [1, 2.5]) | {"crs": 3035}
    found = start(on(entry, x=[0, 4], y=[0, 3], cells=[8, 3], points=points))[0]
    for (i, j), value in np.ndenumerate(found):
        x, y = ((k + 0.5 * (points == "centres")) * h for k, h in ((i, 0.5), (j, 1)))
        cell = shapely.box(x - 0.25, y - 0.5, x + 0.25, y + 0.5) & shapely.box(0, 0, 4, 3)
        right = sum(n * (line & cell).length for line, n in zip(lines, (1, 2.5), strict=True))
        assert value == pytest.approx(right / cell.area, abs=1e-12)


def test_rivers_and_sites_of_the_whole_world_are_cut_to_the_domain():
    domain = {"crs": 32633, "units": "km", "x": [300, 700], "y": [4900, 5300], "cells": 20}
    river = shapely.LineString([(14, 45), (16, 46)])
    lines = start(on(write_shapes([river, shapely.LineString([(-80, -20), (-50, 10)])]), **domain))
    assert lines.sum() * 400 == pytest.approx(
        pyproj.Geod(ellps="WGS84").geometry_length(river) / 1e3, rel=1e-3
    )
    sites = shapely.points([(15.1, 46), (15.1, 46), (14, 45), (-165, 46)])
    assert start(on(write_shapes(sites), **domain)).sum() * 400 == pytest.approx(3)
    counts = start(on(write_shapes(sites, [5, 7, 1, 99]), **domain)) * 400
    assert (counts.max(), counts.sum()) == pytest.approx((12, 13))


SQUARE = {"x": [0, 4], "y": [0, 4], "cells": 4}


def notes_of(case):
    return " ".join(check_start(parsim.load(case)))


def test_features_are_chosen_by_their_attributes():
    shapes = [shapely.box(0, 0, 1, 4), shapely.box(1, 0, 3, 4), shapely.Point(3, 3)]
    write_shapes(shapes, ["wood", "lake", None])
    entry = {"file": "m.geojson", "crs": 3035}
    assert start(on(entry | {"rows": "n == 'lake'"}, **SQUARE))[0, :, 0].tolist() == [0, 1, 1, 0]
    assert "feature 1, which has n = wood" in refusal(like(entry | {"rows": "n == 'sea'"}, cells=4))
    entry["file"] = write_boxes("m.shp", {3: (0, 0, 1, 4), 7: (1, 0, 3, 4)})
    chosen = on(entry | {"rows": "`class` > 5", "attribute": "class"}, **SQUARE)
    assert start(chosen)[0, :, 0].tolist() == [0, 7, 7, 0] and not notes_of(chosen)
    assert 'attribute = "class"' in refusal(like(entry | {"variable": "class"}, cells=4))
    assert "`select`, which has no effect" in notes_of(on(entry | {"select": {"a": 3}}, **SQUARE))


@pytest.mark.parametrize("cells", [4, 516])
def test_points_that_are_left_out_are_counted(cells):
    sites = shapely.points([(0.5, 0.5)] * 3 + [(3.5, 0.5), (3.6, 2.5)])
    entry = write_shapes(sites, [5, None, -9, 1, 1]) | {"crs": 3035, "nodata": -9, "fill": 0}
    case = on(entry, **SQUARE | {"cells": cells}, habitat="x < 3")
    assert start(case).mean() * 16 == pytest.approx(5)
    notes = notes_of(case)
    assert "2 feature(s) without 'n'" in notes and "has 2 point(s) in cells outside" in notes


def test_sites_are_read_from_a_table():
    domain = {"crs": 32633, "units": "km", "x": [300, 700], "y": [4900, 5300], "cells": 20}
    places = [(15.1, 46.03), (15.1, 46.03), (14.07, 45.0), (15.93, 45.31)]
    counted = start(on(write_shapes(shapely.points(places)), **domain))
    summed = start(on(write_shapes(shapely.points(places), [1, 2, 3, 4]), **domain))

    def written(header, row):
        rows = (row.format(k, *at) for k, at in enumerate(places, 1))
        Path("m.csv").write_text("\n".join([header, *rows]))
        return {"file": "m.csv"}

    assert (start(on(written("name,lat,lon", "pond {0},{2},{1}"), **domain)) == counted).all()
    Path("m.csv").write_text(Path("m.csv").read_text() + "\nTotal,46,15")
    assert (start(on("m.csv", **domain)) == counted).all()
    entry = written("lon,lat,n", "{1},{2},{0}")
    assert "attribute = 1" in refusal(like(entry, cells=4))
    assert (start(on(entry | {"attribute": 1}, **domain)) == counted).all()
    assert (start(on(entry | {"attribute": "n"}, **domain)) == summed).all()
    header = "gbifID\tspecies\tlocality\tdecimalLatitude\tdecimalLongitude\tdepth\tyear"
    others = "\n7\tBufo bufo\t\t\t\t\t2019\n8\tRana dalmatina\t\t45.5\t15.5\t\t2019"
    entry = written(header + others, "{0}\tBufo bufo\tBled, 2 km N\t{2}\t{1}\t\t2020")
    toads = on(entry | {"rows": "species == 'Bufo bufo'"}, **domain)
    assert (start(toads) == counted).all()
    assert "1 feature(s) without a place" in notes_of(toads) and "one point" in notes_of(toads)


def test_a_zipped_shapefile_is_read_as_it_was_downloaded():
    right = start(like(write_boxes("land.shp", {1: (8, 50, 9, 51), 2: (10, 50, 11, 52)}), cells=9))
    with zipfile.ZipFile("land.zip", "w") as archive:
        for part in Path().glob("land.*"):
            if part.suffix != ".zip":
                archive.write(part, f"../data/{part.name}")
        archive.writestr("__MACOSX/data/._land.shp", "x")
    assert (start(like("land.zip", cells=9)) == right).all() and 0 < right.mean() < 1


def test_features_that_cannot_be_a_field_are_refused_with_a_remedy():
    metres = write_shapes([shapely.box(5e5, 5e6, 5.1e5, 5.01e6)])
    assert 'crs = "EPSG' in refusal(like(metres, cells=4))
    assert start(like({"file": metres, "crs": 32633}, cells=4)).all()
    assert "lines and polygons" in refusal(
        like(write_shapes([shapely.box(0, 0, 1, 1), shapely.LineString([(0, 0), (1, 1)])]), cells=4)
    )
    assert "Set domain.x and y" in refusal(like(write_shapes([shapely.Point(8, 50)]), cells=4))
    Path("m.geojson").write_text(
        '{"type": "Polygon", "coordinates": [[[0,0],[NaN,0],[1,1],[0,0]]]}'
    )
    assert "feature 1 has a vertex" in refusal(like("m.geojson", cells=4))


@pytest.mark.parametrize(
    ("crs", "value", "words"),
    [("EPSG:27700", -9999, "has -9999"), (AIRY_ALONE, 4, "an ellipsoid but no datum")],
)
def test_a_mark_in_an_attribute_and_a_missing_datum_are_warned_of(crs, value, words):
    Path("sites.csv").write_text(f"x,y,n\n536700,298200,3\n536900,298300,{value}\n")
    case = {
        "maps": {"m": {"file": "sites.csv", "attribute": "n", "crs": crs}},
        "species": {"u": {"initial": "m"}},
        "domain": {"crs": "EPSG:32630", "x": [6.9e5, 7.1e5], "y": [5.82e6, 5.84e6], "cells": 20},
        "time": {"end": 0},
    }
    (note,) = check_start(parsim.load(case))
    assert words in note
