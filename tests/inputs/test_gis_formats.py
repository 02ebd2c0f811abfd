"""Maps as GIS tools, xarray, pandas and R write them. A map never leads beyond its own files."""

import http.server
import json
import threading
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
from gis import CORNER, FIELD, NORTH_UP, like, write_raster
from helpers import model, refusal, start
from rasterio.transform import from_origin

import parsim
from parsim.fields.sampler import check_start

X, Y = np.arange(8) + 0.5, np.arange(6) + 0.5
WITH_GAP = np.where(CORNER[::-1].T, -1, FIELD)


def case_for(file, cells=(8, 6), **keys):
    maps = {"m": {"file": file, **keys}}
    return model({"u": {"initial": "m"}}, (8, 6), list(cells), maps=maps)


def read(file, **keys):
    return start(case_for(file, **keys))[0]


def pack(file):
    file.scales, file.offsets = [0.5], [100]


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        (((NORTH_UP - 100) * 2).astype("i2"), {"finish": pack}, FIELD),
        (NORTH_UP.astype("u1"), {"finish": lambda file: file.write_mask(~CORNER)}, WITH_GAP),
        (NORTH_UP.astype("f4"), {"compress": "lzw", "predictor": 3}, FIELD),
        (NORTH_UP.astype("f4"), {"compress": "zstd", "tiled": True}, FIELD),
        (np.where(CORNER, np.nan, NORTH_UP), {"compress": "lerc", "nodata": np.nan}, WITH_GAP),
        (
            np.where(CORNER, -9, NORTH_UP),
            {"sparse_ok": True, "blockysize": 1, "nodata": -9},
            WITH_GAP,
        ),
        (NORTH_UP, {"finish": lambda file: file.update_tags(AREA_OR_POINT="Point")}, FIELD),
        (NORTH_UP[::-1, ::-1], {"transform": rasterio.Affine(-1, 0, 8, 0, 1, 0)}, FIELD),
        *((NORTH_UP.astype("f4"), {"driver": each}, FIELD) for each in ("HFA", "ENVI", "GPKG")),
    ],
)
def test_what_gdal_writes(values, options, expected):
    path = write_raster("m.gpkg" if options.get("driver") == "GPKG" else "m.dat", values, **options)
    assert np.array_equal(read(path, fill=-1, extent="file"), expected)


def test_bands_must_be_chosen():
    write_raster("m.tif", np.array([NORTH_UP, -NORTH_UP]))
    assert "band = 1" in refusal(case_for("m.tif"), action=start)
    assert np.array_equal(read("m.tif", band=2), -FIELD)


def test_a_wide_striped_file_is_read_in_any_window():
    values = np.random.default_rng(0).random((7, 3000))
    case = like(write_raster("m.tif", values, compress="lzw"), x=[100, 2500], y=[2, 6])
    assert np.array_equal(start(case)[0], values[::-1].T[100:2500, 2:6])


def write_netcdf(values, kind="NETCDF4", axes=None, **attributes):
    with netCDF4.Dataset("m.nc", "w", format=kind) as file:
        for name, points in (axes or {"y": Y[::-1], "x": X}).items():
            file.createDimension(name, len(points))
            file.createVariable(name, "f8", (name,))[:] = points
        field = file.createVariable("m", values.dtype, list(file.dimensions))
        field[:] = values
        field.setncatts(attributes)
    return "m.nc"


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(
    ("values", "attributes", "expected"),
    [
        (NORTH_UP.astype("u1").view("i1"), {"_Unsigned": "true"}, FIELD),
        (np.where(CORNER, -999, NORTH_UP), {"valid_range": [0.0, 1000.0]}, WITH_GAP),
        (np.where(CORNER, 9.969209968386869e36, NORTH_UP).astype("f4"), {}, WITH_GAP),
        (np.where(CORNER, -32767, NORTH_UP).astype("i2"), {}, WITH_GAP),
        (
            np.where(CORNER, 900, 2 * NORTH_UP).astype("i2"),
            {"scale_factor": 0.5, "valid_max": np.int16(500)},
            WITH_GAP,
        ),
    ],
)
def test_the_cf_conventions(kind, values, attributes, expected):
    assert np.array_equal(read(write_netcdf(values, kind, **attributes), fill=-1), expected)


def test_a_further_dimension_must_be_selected():
    write_netcdf(
        np.array([NORTH_UP, -NORTH_UP]), axes={"depth": [5, 0], "rlat": Y[::-1], "rlon": X}
    )
    assert "select = { depth" in refusal(case_for("m.nc"), action=start)
    assert "Select one of 5, 0" in refusal(case_for("m.nc", select={"depth": 1}), action=start)
    assert np.array_equal(read("m.nc", select={"depth": 0}), -FIELD)


def test_a_classic_file_that_is_cut_short_is_refused():
    path = Path(write_netcdf(NORTH_UP, "NETCDF3_CLASSIC"))
    path.write_bytes(path.read_bytes()[:-300])
    assert "cut short" in refusal(case_for("m.nc"), action=start)


FRAME = pd.DataFrame(NORTH_UP)
LONG = pd.DataFrame({"x": X.repeat(6), "y": np.tile(Y, 8), "m": FIELD.ravel()})
NAMED = pd.DataFrame(NORTH_UP, map(str, range(1, 7)), [f"V{k}" for k in range(1, 9)])
TEXTS = {
    "pandas": FRAME.to_csv(),
    "pandas, whole numbers": FRAME.astype(int).to_csv(),
    "pandas header": FRAME.to_csv(index=False),
    "pandas header, whole numbers": FRAME.astype(int).to_csv(index=False),
    "coordinates": pd.DataFrame(NORTH_UP, Y[::-1], X).to_csv(),
    "coordinates, south first": pd.DataFrame(FIELD.T, Y, X).to_csv(sep=";", decimal=","),
    "write.csv": NAMED.to_csv(quoting=2),
    "write.table": NAMED.to_csv(quoting=2, sep=" ", index_label=False),
    "long": LONG.sample(frac=1, random_state=0).to_csv(),
    "long, other order": LONG[["m", "y", "x"]].to_csv(index=False, sep=";", decimal=","),
    "long, with units": LONG.to_csv(index=False).replace("\n", "\nkm,km,kg\n", 1),
    "xyz": LONG.to_csv(index=False, header=False, sep=" "),
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("scale", [1, 2])
def test_what_pandas_and_r_write(name, scale):
    Path("m.csv").write_text(TEXTS[name])
    found = read("m.csv", cells=(8 * scale, 6 * scale))
    assert np.array_equal(found, np.kron(FIELD, np.ones((scale, scale))))


@pytest.mark.parametrize(
    "empty", [np.s_[0], np.s_[-1], np.s_[2], np.s_[:, 0], np.s_[:, -1], np.s_[:, -2:], np.s_[:, 3]]
)
@pytest.mark.parametrize("labels", [False, True])
def test_an_empty_row_or_column_is_no_data_and_shifts_nothing(empty, labels):
    values = NORTH_UP.copy()
    values[empty] = np.nan
    pd.DataFrame(values).to_csv("m.csv", index=labels, header=labels)
    assert np.array_equal(read("m.csv", fill=-1), np.nan_to_num(values, nan=-1)[::-1].T)


def test_what_the_domain_cannot_settle_is_refused_or_warned_of():
    Path("m.csv").write_text(TEXTS["pandas header, whole numbers"])
    case = case_for("m.csv", cells=(5, 5)) | {"domain": {"x": [0, 1], "y": [0, 1], "cells": 5}}
    assert "header = true" in refusal(case, action=start)
    assert start(case, {"maps.m.header": True}).min() >= 130
    Path("m.csv").write_text("1,2,3,\n4,5,6,\n")
    assert "empty border" in check_start(parsim.load(case))[0]


@pytest.fixture
def server():
    """Its address on this machine, and the requests that it has had."""
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_error(404)

        do_HEAD = do_GET

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as listener:
        threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{listener.server_port}/far.tif", requests
        listener.shutdown()


def virtual(address):
    return (
        '<VRTDataset rasterXSize="8" rasterYSize="6"><Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2'
        '</MDI></Metadata><VRTRasterBand dataType="Byte" band="1"><SimpleSource><SourceFilename>'
        f"/vsicurl/{address}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )


def test_no_address_is_followed(server):
    address, requests = server
    for file in (address, f"/vsicurl/{address}"):
        assert "not fetched" in refusal(case_for(file))
    link = {"type": "FeatureCollection", "crs": {"type": "link", "properties": {"href": address}}}
    for text in (virtual(address), json.dumps(link), "\x01" + virtual(address) + "\0"):
        Path("m.tif").write_text(text)
        assert "maps.m" in refusal(case_for("m.tif"), action=start)
    write_raster("m.tif", transform=from_origin(0, 6, 1, 1))
    Path("m.tif.ovr").write_text(virtual(address))
    assert np.array_equal(read("m.tif"), FIELD)
    Path("m.tif.msk").write_text(virtual(address))
    assert "no mask" in refusal(case_for("m.tif"), action=start)
    Path("m.tif.msk").unlink()
    Path("m.tif.aux.xml").write_text(
        f'<PAMDataset><Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{address}</MDI>'
        "</Metadata></PAMDataset>"
    )
    assert "not followed" in refusal(case_for("m.tif"), action=start)
    assert not requests
