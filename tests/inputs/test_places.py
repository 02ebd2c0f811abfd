"""Domains from maps, reprojection, polygons, dates, and maps that change."""

import datetime
import shutil
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import xarray
from gis import FIELD, NORTH_UP, like, write_boxes, write_in_degrees, write_raster
from helpers import (
    assert_same_run,
    in_one_mpirun,
    model,
    on_defaults,
    points,
    refusal,
    solve,
    start,
)
from rasterio.transform import from_origin

import parsim
from parsim.fields.sampler import check_start


def in_degrees(case):
    """The longitude and latitude of each cell."""
    own = parsim.load(case).domain.place
    to_degrees = pyproj.Transformer.from_crs(own.crs, 4326, always_xy=True).transform
    return to_degrees(*(each * own.scale for each in points(case)))


def true_area(west, south, east, north):
    """In km², on a sphere of the ellipsoid's curvature there."""
    middle, e2 = np.radians((south + north) / 2), 0.00669438
    radius2 = 6378.137**2 * (1 - e2) / (1 - e2 * np.sin(middle) ** 2) ** 2
    return radius2 * np.radians(east - west) * np.diff(np.sin(np.radians([south, north])))[0]


def test_a_domain_takes_its_extent_cells_and_units_from_a_map():
    write_raster("m.tif", transform=from_origin(400_000, 5_000_600, 100, 100))
    case = like("m.tif", units="km")
    np.testing.assert_allclose(parsim.load(case).domain.bounds, [[400, 400.8], [5000, 5000.6]])
    assert np.array_equal(start(case)[0], FIELD)
    coarse = start(case, {"domain.spacing": 0.2, "maps.m.resample": "average"})[0]
    np.testing.assert_allclose(coarse, FIELD.reshape(4, 2, 3, 2).mean(axis=(1, 3)))
    uneven = start(case, {"domain.cells": [3, 5], "maps.m.resample": "average"})
    assert uneven.mean() == pytest.approx(FIELD.mean())


@pytest.mark.parametrize("keys", [{}, {"crs": "EPSG:3035", "units": "km"}])
@pytest.mark.parametrize("resample", ["linear", "average"])
def test_a_map_in_degrees_keeps_its_values_and_its_area_at_latitude_60(keys, resample):
    write_in_degrees("m.tif", lambda lon, lat: lon + 10.0 * lat, 10, 61, 0.02, (100, 200))
    case = like({"file": "m.tif", "resample": resample}, **keys)
    found, (lon, lat), domain = start(case)[0], in_degrees(case), parsim.load(case).domain
    assert not parsim.load(case).notes and domain.place.units == "km"
    area = (found > 0).sum() * np.prod(domain.spacing)
    assert area == pytest.approx(true_area(10, 59, 14, 61), rel=2e-3)
    inland = (abs(lon - 12) < 1.95) & (abs(lat - 60) < 0.97)
    assert abs(found - lon - 10 * lat)[inland].max() < (1e-7 if resample == "linear" else 0.04)


def london():
    return {"crs": "EPSG:27700", "units": "km", "x": [400, 650], "y": [100, 300], "spacing": 10}


def write_climate(name, values, lon, lat, mapping=None):
    data = xarray.Dataset({"m": (tuple(lat) + tuple(lon), values)}, lon | lat)
    if mapping:
        data["pole"], data.m.attrs["grid_mapping"] = ((), 0, mapping), "pole"
    data.to_netcdf(name, engine="h5netcdf")
    return on_defaults({"u": {"initial": "m"}}, maps={"m": name}) | {"domain": london()}


def test_longitudes_from_0_to_360_join_across_greenwich():
    lon, lat = np.arange(0, 360, 1.0), np.arange(90, -91, -1.0)
    values = (lon + 180) % 360 - 180 + 0.1 * lat[:, None]
    case = write_climate("m.nc", values, {"lon": lon}, {"lat": lat})
    east, north = in_degrees(case)
    assert east.min() < -1 < 1 < east.max()
    np.testing.assert_allclose(start(case)[0], east + 0.1 * north, atol=1e-6)


def test_a_rotated_pole_is_turned_back():
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    rlon, rlat = np.arange(-20, 0, 0.11), np.arange(-5, 10, 0.11)
    tilt, a, b = np.radians(39.25), np.radians(rlon), np.radians(rlat)[:, None]
    latitude = np.degrees(
        np.arcsin(np.sin(tilt) * np.sin(b) + np.cos(tilt) * np.cos(b) * np.cos(a))
    )
    mapping = {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    case = write_climate("m.nc", latitude, {"rlon": rlon}, {"rlat": rlat}, mapping)
    np.testing.assert_allclose(start(case)[0], in_degrees(case)[1], atol=2e-3)


def test_a_rotated_raster_is_warped():
    write_raster("m.tif", FIELD, transform=rasterio.Affine(0, 1, 0, 1, 0, 0))
    assert np.array_equal(start(like("m.tif"))[0], FIELD)


@pytest.mark.parametrize("name", ["park.gpkg", "park.shp", "park.geojson", "park.fgb"])
def test_polygons_are_projected_and_the_run_keeps_their_files(name):
    Path("in").mkdir()
    write_boxes(f"in/{name}", {3: (10, 59, 12, 60), 7: (12.5, 60, 13, 61)})
    case = like({"file": f"in/{name}", "attribute": "class"}, spacing=0.5)
    parsim.run(case, "out", quiet=True)
    shutil.rmtree("in")
    found = start("out")[0]
    for value, box in ((3, (10, 59, 12, 60)), (7, (12.5, 60, 13, 61))):
        assert (found == value).sum() / 4 == pytest.approx(true_area(*box), rel=3e-3)
    assert set(start("out", {"maps.m.attribute": ""}).ravel()) == {0, 1}


def test_a_release_lands_at_its_longitude_and_latitude():
    case = on_defaults({"u": {"initial": "town"}}) | {"domain": london()}
    case["definitions"] = {"town": "lonlat_point(-0.1276, 51.5072)"}
    mass = start(case)[0] * 100
    assert [(mass * each).sum() for each in points(case)] == pytest.approx([530.0, 180.4], abs=0.2)


def test_maps_that_are_placed_wrongly_are_warned_of():
    write_in_degrees("a.tif", lambda lon, lat: lon, 10, 61, 0.5, (4, 4))
    write_raster("b.tif"), write_raster("c.tif", transform=from_origin(2, 6, 1, 1))
    case = on_defaults({"u": {"initial": 1}}, (8, 6), maps={"a": "a.tif"})
    assert "is in degrees" in check_start(parsim.load(case))[0]
    case["maps"] = {"b": "b.tif", "c": "c.tif"}
    assert "offset from maps.b" in check_start(parsim.load(case))[-1]
    assert "distorts lengths by up to 1" in parsim.load(like("a.tif", crs="EPSG:3857")).notes[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"domain.like": "n"}, "no map 'n'"),
        ({"domain.crs": "EPSG:4326"}, "not in lengths"),
        ({"domain.crs": "EPSG:1"}, "no known system"),
        ({"domain.units": "furlongs"}, "not one of"),
        ({"maps.m.times": [0, 1]}, "1 slice(s), and 2 times"),
        ({"maps.m.period": 12}, "one time"),
        ({"time.end": "2021-01-01"}, "time.origin"),
        ({"time.origin": "2020-02-30"}, "no date"),
        ({"time.origin": "2020-02-03"}, "time.unit"),
        ({"output.arrival.u": "u > 1"}, "name of its own"),
    ],
)
def test_what_cannot_be_placed_or_dated_is_refused(settings, message):
    assert message in refusal(like(write_raster("m.tif")), settings)


WEIGHTS = [1.0, 3.0, 2.0]


def changing(kind):
    slices = np.multiply.outer(WEIGHTS, NORTH_UP)
    if kind == "bands":
        return {"file": write_raster("m.tif", slices), "times": [0, 1, 2]}
    if kind == "files":
        paths = [write_raster(f"m{k}.tif", each) for k, each in enumerate(slices)]
        return {"file": paths, "times": ["2020-01-01", datetime.date(2020, 1, 2), 2]}
    days = np.datetime64("2020-01-01") + np.arange(3)
    axes = {"time": days.astype("M8[ns]"), "y": np.arange(5.5, 0, -1), "x": np.arange(8) + 0.5}
    xarray.Dataset({"m": (list(axes), slices)}, axes).to_netcdf("m.nc", engine="h5netcdf")
    return {"file": "m.nc"}


def accumulating(entry, end, **species):
    case = like(entry, {"u": {"reaction": "m", "initial": 0, **species}}, end)
    case["time"] |= {"origin": datetime.date(2020, 1, 1), "unit": "days"}
    return case


@pytest.mark.parametrize("kind", ["bands", "files", "netcdf"])
@pytest.mark.parametrize(
    ("keys", "end", "integral"),
    [({}, 2, 4.5), ({"between": "steps"}, 3, 6), ({"period": 4}, 9, 2 * 7.5 + 2)],
)
def test_a_map_changes_between_its_slices(kind, keys, end, integral):
    np.testing.assert_allclose(solve(accumulating(changing(kind) | keys, end))[0], integral * FIELD)


@pytest.mark.parametrize("scheme", ["euler", "imex3", "etd-adams4"])
def test_fixed_steps_follow_a_changing_map(scheme):
    found = solve(accumulating(changing("bands"), 2), {"time.dt": 0.002, "time.scheme": scheme})
    np.testing.assert_allclose(found[0], 4.5 * FIELD, rtol=1e-3)


def test_a_diffusivity_follows_a_changing_map():
    write_raster("m.tif", np.multiply.outer([0.1, 0.3, 0.1], np.ones((6, 8))))
    species = {"reaction": 0, "diffusion": "m + 0*u", "initial": "cos(pi*x/8)"}
    case = accumulating({"file": "m.tif", "times": [0, 1, 2]}, 2, **species)
    decay = np.exp(-0.4 * 4 * np.sin(np.pi / 16) ** 2)
    np.testing.assert_allclose(solve(case), decay * start(case), rtol=1e-6)


def test_a_run_beyond_the_slices_is_refused():
    assert "ends at 2, but the run at 3" in refusal(accumulating(changing("bands"), 3))


@pytest.mark.long
def test_a_warped_changing_map_and_its_arrivals_resume_and_agree_across_ranks():
    paths = [
        write_in_degrees(f"m{k}.tif", lambda a, b, k=k: k + np.sin(a * b), 10, 61, 0.05, (30, 50))
        for k in (1, 2, 3)
    ]
    entry = {"file": paths, "times": [0, 0.7, 1.1], "period": 1.5, "resample": "average"}
    species = {"reaction": "m*u*(1 - u)", "diffusion": 30, "initial": "lonlat_point(11, 60)"}
    case = like(entry, {"u": species}, 6, spacing=7)
    case["output"] = {"every": 2, "checkpoint_every": 1.3, "arrival": {"came": "u > 0.5"}}
    parsim.run(case, "whole", quiet=True)
    assert 0 < np.isfinite(parsim.open("whole", masked=True).came[-1]).mean() < 0.9
    shutil.copytree("whole", "again")
    sorted(Path("again/checkpoints").iterdir())[-1].unlink()
    parsim.resume("again", quiet=True)
    assert_same_run("whole", "again")
    in_one_mpirun([["run", case, "three"]], ranks=3)
    assert_same_run("whole", "three", 1e-10)


@pytest.mark.parametrize(
    "days",
    [
        ("2019-12-31", "2020-01-13", "2021-01-01 00:00"),
        ("31.12.2019", "13.1.2020", "1.1.2021"),
        ("12/31/2019", "1/13/2020", "1/1/2021"),
    ],
)
def test_dates_serve_in_series_events_and_output(days):
    Path("r.csv").write_text("date,r\n" + "".join(f"{day},1\n" for day in days))
    events = [{"at": datetime.date(2020, 3, 1), "set": {"u": 0}}]
    case = on_defaults({"u": {"reaction": "r", "initial": 0}}, series={"r": "r.csv"}, events=events)
    case["time"] = {"origin": datetime.date(2020, 1, 1), "unit": "days", "end": "2021-01-01"}
    data = parsim.open(parsim.run(case, "out", {"output.times": ["2020-02-01"]}, quiet=True))
    assert data.u[:, 0].values == pytest.approx([0, 31, 306]) and "2020-02-01" in str(data.date[1])
    assert parsim.resume("out", {"time.end": "2021-01-01"}, quiet=True).finished
    assert solve(case, {"time.unit": "years"})[0, 0] == pytest.approx(306 / 366)


def test_a_date_that_reads_two_ways_is_refused():
    Path("r.csv").write_text("date,r\n01/01/2020,1\n01/02/2020,1\n")
    case = model({"u": {"reaction": "r", "initial": 0}}, series={"r": "r.csv"})
    assert "line 2" in refusal(case) and "time.origin" in refusal(case)
    assert "ambiguous" in refusal(case, {"time.origin": "2020-01-01", "time.unit": "days"})
