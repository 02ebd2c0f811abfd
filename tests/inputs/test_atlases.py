"""Gridded data as atlases and models publish them."""

from datetime import date
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import xarray
import xarray as xr
from gis import like, on, write_raster
from helpers import refusal, start

import parsim
from parsim.cli.main import main
from parsim.fields.sampler import check_start

PLANE = {"lat": [50.0, 50.1], "lon": [8.0, 8.1]}
EUROPE = {"crs": 3035, "units": "km", "x": [4000, 4400], "y": [2800, 3200], "cells": 8}


@pytest.mark.parametrize(
    ("times", "wanted", "right"),
    [
        (1052000 + np.arange(25), 1052002, 2),
        (20200101 + np.arange(25), 20200120, 19),
        (np.float32(0.1) * np.arange(25, dtype="f4"), 0.7, 7),
        (("time", np.arange(25) + 0.5, {"units": "days since 2020-01-01"}), date(2020, 1, 5), 4),
    ],
)
def test_select_takes_the_slice_that_was_asked_for(times, wanted, right):
    values = np.arange(25)[:, None, None] + np.zeros((1, 2, 2))
    xr.Dataset({"v": (("time", "lat", "lon"), values)}, {"time": times, **PLANE}).to_netcdf("m.nc")
    assert start(like({"file": "m.nc", "select": {"time": wanted}})).max() == right
    assert "never 20200126" in refusal(like({"file": "m.nc", "select": {"time": 20200126}}))


@pytest.mark.parametrize("units", ["degree_{}", "degrees_{:.1}", "degree{:.1}", "Degrees {}"])
def test_each_spelling_of_degrees_is_projected(units):
    axes = {"i": ("i", [8.0, 9.0], {"units": units.format("East")})}
    axes |= {"j": ("j", [50.0, 51.0], {"units": units.format("North")})}
    xr.Dataset({"v": (("j", "i"), np.ones((2, 2)))}, axes).to_netcdf("m.nc")
    assert parsim.load(like("m.nc", spacing=1)).domain.lengths == pytest.approx(
        (145, 223), rel=0.02
    )


@pytest.mark.parametrize(("east", "ending"), [(10, ""), (180, "_M")])
def test_a_grid_is_placed_by_its_longitudes_and_latitudes(east, ending):
    i, j = np.meshgrid(np.linspace(-1, 1, 40), np.linspace(-1, 1, 30))
    lon, lat = east + 9 * i + 3 * j + i * j, 50 + 7 * j - 2 * i
    places = {
        f"XLONG{ending}": (("a", "b"), (lon + 180) % 360 - 180),
        f"XLAT{ending}": (("a", "b"), lat),
    }
    xr.Dataset({"v": (("a", "b"), lon + 2 * lat)}, places).to_netcdf("m.nc")
    crs = f"+proj=laea +lat_0=50 +lon_0={east} +datum=WGS84"
    found = start(on("m.nc", crs=crs, x=[-2e5, 2e5], y=[-2e5, 2e5], cells=8))[0]
    centres = np.meshgrid(*[np.linspace(-1.75e5, 1.75e5, 8)] * 2, indexing="ij")
    x, y = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*centres)
    np.testing.assert_allclose(found, x % 360 + 2 * y, atol=0.01)
    covered = parsim.simulate(like("m.nc"), masked=True).u.values
    assert 0.2 < np.isnan(covered).mean() < 0.6
    assert np.nanmean(covered) == pytest.approx(east + 100, abs=1)


def test_dimensions_of_length_one_are_left_out():
    field = np.arange(6.0).reshape(3, 2)
    xr.Dataset({"v": (("run", "a", "b", "zlev"), field[None, :, :, None])}).to_netcdf("m.nc")
    np.save("m.npy", field[None])
    for path in ("m.nc", "m.npy"):
        assert (start(on(path, x=[0, 1], y=[0, 1], cells=[3, 2]))[0] == field).all()
    xr.Dataset({"v": (("y", "x"), field.T[:1])}, {"x": [1.0, 3, 5], "y": [9.0]}).to_netcdf("row.nc")
    assert parsim.load(like("row.nc")).domain.bounds == ((0, 6), (8, 10))


@pytest.mark.parametrize("units", ["m", "km"])
def test_a_file_keeps_its_own_shift_of_datum(units):
    crs = "+proj=tmerc +lon_0=24 +k=0.9996 +x_0=500000 +ellps=GRS80 +towgs84=-199.87,74.79,246.62"
    values = np.zeros((101, 101), "uint8")
    values[50, 50] = 1
    write_raster("m.tif", values, crs, rasterio.Affine(20, 0, 468990, 0, -20, 4201010))
    case = like(
        "m.tif", {"u": {"initial": "m*lonlat_point(23.66024154, 37.94969421)"}}, units=units
    )
    assert start(case).sum() * np.prod(parsim.load(case).domain.spacing) == pytest.approx(
        1, abs=1e-3
    )
    parsim.run(case, "out", quiet=True)
    assert main(["export", "out", "out.tif"]) == 0
    with rasterio.open("out.tif") as file:
        assert "-199.87" in file.crs.to_wkt()


def test_no_map_is_stretched_over_a_place_on_earth_without_a_word(capsys):
    np.save("m.npy", np.ones((8, 8)))
    parsim.simulate(on("m.npy", **EUROPE))
    assert "is stretched" in capsys.readouterr().err
    parsim.simulate(on({"file": "m.npy", "extent": "domain"}, **EUROPE))
    assert not capsys.readouterr().err


def test_a_long_table_with_spaces_layers_and_a_grid_across_180_degrees():
    rows = (
        f"{y}, {x}, {z}, {x % 360 + z}\n" for x in (179, -180, -179) for y in (0, 1) for z in (0, 9)
    )
    Path("m.csv").write_text("lat, lon, layer, value\n" + "".join(rows))
    found = start(like({"file": "m.csv", "rows": "layer == 9"}, spacing=20))[0]
    assert len(found) == 17 and found[[1, 8, -2], 5].tolist() == [188, 189, 190]
    Path("m.csv").write_text(
        "y, x, v\n" + "".join(f"{y}, {x}, {x}\n" for x in (10, 11, 12) for y in (0, 1))
    )
    assert start(like("m.csv"))[0].tolist() == [[10, 10], [11, 11], [12, 12]]


@pytest.mark.parametrize(
    ("file", "key"),
    [
        ("m.nc", {"band": 2}),
        ("m.nc", {"rows": "v > 0"}),
        ("m.tif", {"select": {"time": 1}}),
        ("m.tif", {"variable": "v"}),
        ("m.csv", {"band": 1}),
    ],
)
def test_a_key_that_the_format_ignores_gets_a_warning(file, key):
    xr.Dataset({"v": (("y", "x"), np.ones((2, 2)))}).to_netcdf("m.nc")
    write_raster("m.tif")
    Path("m.csv").write_text("5,6\n7,8\n")
    (note,) = check_start(parsim.load(on({"file": file} | key, x=[0, 8], y=[0, 6], cells=2)))
    assert f"`{next(iter(key))}`, which has no effect" in note


@pytest.mark.parametrize("own", [{"crs": 3035}, {}])
def test_axes_in_kilometres_need_no_grid_mapping(own):
    x, y = (low + 25.0 + 50 * np.arange(8) for low in (4000, 2800))
    axes = {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "km"})}
    xr.Dataset({"v": (("x", "y"), x[:, None] + y)}, axes).to_netcdf("m.nc")
    entry = {"file": "m.nc"} | own
    np.testing.assert_allclose(start(on(entry, **EUROPE))[0], x[:, None] + y)
    assert parsim.load(like(entry, crs=3035)).domain.lengths == (4e5, 4e5)


def test_a_raster_that_misses_the_domain_is_not_filled_in_silence():
    write_raster("m.tif", np.ones((30, 30)), None, rasterio.Affine(1, 0, -5, 0, -1, 65))
    assert 'crs = "EPSG:4326"' in refusal(on("m.tif", **EUROPE), action=start)
    (note,) = check_start(parsim.load(on({"file": "m.tif", "fill": 0}, **EUROPE)))
    assert "misses the domain" in note
    assert start(on({"file": "m.tif", "crs": "EPSG:4326"}, **EUROPE)).all()


def test_an_axis_that_drifts_from_even_steps_gets_a_warning():
    gaussian = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(94)[0]))
    drifting = np.cumsum(np.linspace(1, 1.04, 94)) - 20
    for lat, count in ((gaussian, 0), (drifting, 1)):
        axes = {"lat": lat, "lon": [0.0, 20.0]}
        xr.Dataset({"v": (("lat", "lon"), np.ones((94, 2)))}, axes).to_netcdf("m.nc")
        assert str(check_start(parsim.load(on("m.nc", **EUROPE)))).count("uneven steps") == count


def test_a_corner_names_the_labels_of_a_grid():
    Path("long.csv").write_text("lon,lat,v\n8,51,1\n9,51,2\n10,51,3\n8,50,4\n9,50,5\n10,50,6\n")
    Path("m.csv").write_text("Rain\nlat/lon,8,9,10\n50,4,5,6\n51,1,2,3\n")
    assert (start(like("m.csv", cells=6)) == start(like("long.csv", cells=6))).all()
    Path("m.csv").write_text("lat/lon,,9,10\n50,4,5,6\n51,1,2,3\n")
    assert "lacks its coordinate" in refusal(like("m.csv", cells=6))
    Path("m.csv").write_text("lon/lat,8,9,10\n50,4,5,6\n51,1,2,3\n")
    assert "write lat/lon" in refusal(like("m.csv", cells=6))


@pytest.mark.parametrize("calendar", ["360_day", "360"])
def test_months_of_a_360_day_year_become_real_ones(calendar):
    time = ("T", [720.5, 721.5], {"units": "months since 1960-01-01", "calendar": calendar})
    values = (("T", "lat", "lon"), np.ones((2, 2, 2)))
    xr.Dataset({"v": values}, {"T": time, **PLANE}).to_netcdf("m.nc")
    case = like("m.nc") | {"time": {"end": 0, "origin": date(2020, 1, 17), "unit": "days"}}
    assert parsim.load(case).maps[0].times == (15.5 - 16, 31 + 14.5 - 16)


@pytest.mark.parametrize("says", [True, False])
def test_axes_with_names_of_their_own_are_known_by_their_description(says):
    rows = {"units": "meters_north"} if says else {}
    columns = {"long_name": "Swiss easting"} if says else {}
    axes = {"row": ("row", [1200500.0, 1201500], rows)}
    axes["col"] = ("col", [2600500.0, 2601500, 2602500], columns)
    xarray.Dataset({"m": (("row", "col"), [[1.0, 2, 3], [4, 5, 6]])}, axes).to_netcdf("m.nc")
    case = {
        "maps": {"m": {"file": "m.nc", "crs": "EPSG:2056"}},
        "species": {"u": {"initial": "m"}},
        "domain": {"like": "m"},
        "time": {"end": 0},
    }
    if says:
        assert parsim.simulate(case).u.values[0].tolist() == [[1, 4], [2, 5], [3, 6]]
    else:
        assert "which of its axes runs east" in " ".join(check_start(parsim.load(case)))
