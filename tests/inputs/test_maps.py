import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from gis import write_raster
from helpers import model, points, refusal, snapshots, start, write_case
from PIL import Image

import parsim

# As a picture: the first row is north.
PICTURE = np.array([[1.5, 2, 3, 4], [5, -6.25, 7, 8], [9, 10, 11, 12]])
FIELD = PICTURE[::-1].T
CSV = "1.5,2,3,4\n5,-6.25,7,8\n9,10,11,12\n"
ESRI = "ncols 4\nnrows 3\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value -99\n" + CSV.replace(
    ",", " "
)
X, Y = np.arange(4) + 0.5, np.arange(3) + 0.5


def case_for(entry, cells=(4, 3), lengths=(4, 3), **tables):
    return model({"u": {"initial": "m"}}, lengths, list(cells), maps={"m": entry}, **tables)


def read(entry, **changes):
    return start(case_for(entry, **changes))[0]


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["group/values"] = FIELD


def write_netcdf(engine):
    data = xarray.Dataset(
        {"height": (("time", "lat", "lon"), PICTURE[None])}, {"lat": Y[::-1], "lon": X}
    )
    packing = {
        "height": {"dtype": "int16", "scale_factor": 0.25, "add_offset": 1.0, "_FillValue": -999}
    }
    return lambda path: data.to_netcdf(path, engine=engine, encoding=packing)


WRITERS = {
    "m.npy": lambda path: np.save(path, FIELD),
    "m.csv": lambda path: Path(path).write_text(CSV),
    "m.txt": lambda path: np.savetxt(path, PICTURE, header="made by savetxt"),
    "m.asc": lambda path: Path(path).write_text(ESRI),
    "m.h5": write_hdf5,
    "classic.nc": write_netcdf("scipy"),
    "modern.nc": write_netcdf("h5netcdf"),
    "m.tif": lambda path: write_raster(path, PICTURE.astype("f4")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_has_its_stated_orientation(name):
    WRITERS[name](name)
    assert np.array_equal(read(name), FIELD)


@pytest.mark.parametrize("mode", ["L", "RGB", "P", "16 bits"])
def test_png_has_north_up(mode):
    image = Image.fromarray((4 * abs(PICTURE)).astype("u2" if mode == "16 bits" else "u1"))
    (image if mode == "16 bits" else image.convert(mode)).save("m.png")
    assert np.array_equal(read("m.png"), 4 * abs(FIELD))


@pytest.mark.parametrize(("keys", "warns"), [({}, True), ({"nodata": -9999, "fill": 0}, False)])
def test_a_number_that_stands_for_no_data_is_warned_of(keys, warns, capfd):
    Path("m.csv").write_text("1,2,3,4\n5,-9999,7,8\n9,8,7,6\n")
    parsim.simulate(case_for({"file": "m.csv", **keys}))
    assert ("set nodata = -9999" in capfd.readouterr().err) == warns


def test_orientation_can_be_stated():
    np.save("m.npy", PICTURE)
    np.savetxt("m.txt", FIELD)
    assert np.array_equal(read({"file": "m.npy", "orientation": "north-up"}), FIELD)
    assert np.array_equal(read({"file": "m.txt", "orientation": "xy"}), FIELD)


AS_SAVED = {
    "mark": CSV.encode("utf-8-sig"),
    "utf-16 with tabs": CSV.replace(",", "\t").encode("utf-16"),
    "crlf and blank lines": ("\n" + CSV.replace("\n", "\r\n\r\n")).encode(),
    "title in a code page": ("Hauteur, mesurée en 2020\n" + CSV).encode("cp1252"),
    "padded title": ("Heights,,,\n,,,\n" + CSV + ",,,\n").encode(),
    "column names": ("V1,V2,V3,V4\n" + CSV).encode(),
    "decimal commas": CSV.replace(",", ";").replace(".", ",").encode(),
    "decimal commas and spaces": CSV.replace(",", " ").replace(".", ",").encode(),
    "excel's hint": ("sep=;\n" + CSV.replace(",", ";")).encode(),
    "pasted minus": CSV.replace("-", "−").encode(),
    "quoted": b'"1,5","2","3","4"\n"5","-6,25","7","8"\n"9","10","11","12"',
    "trailing commas and spaces": CSV.replace("\n", ",\n").replace(",", ", ").encode(),
    "esri with decimal commas": ESRI.replace(".", ",")
    .upper()
    .replace("\n", "\r\n")
    .encode("utf-8-sig"),
}


@pytest.mark.parametrize("variant", AS_SAVED)
def test_text_as_people_save_it(variant):
    Path("m.csv").write_bytes(AS_SAVED[variant])
    assert np.array_equal(read("m.csv"), FIELD)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"1,2,3\n4,5\n", "line 2 has 2 values"),
        (b"1,2,3\n4,five,6\n", "line 2: 'five'"),
        (b"l,2,3\n4,5,6\n7,8,9\n", "line 1: 'l'"),
        (b"1,234;2\n3;4\n", "ambiguous"),
        (b"1,5;2.5\n3;4\n", "ambiguous"),
        (b"1,2\n,\n3,4\n", "empty cells"),
        (b"1,2\nNA,4\n", "no data at x = 0.5, y = 0.5"),
        (b"#DIV/0!,2\n3,4\n5,6\n", "no data at x = 0.5, y = 2.5"),
        (b"0,1,2,3,4\n5,6,7,8,9\n", "number the columns"),
        (b"", "no rows"),
        (ESRI[:-4].encode(), "promises"),
        (b"\x93NUMPY\x01\x00broken", "cannot be read"),
        (b"PK\x03\x04", "spreadsheets"),
    ],
)
def test_what_is_ambiguous_or_broken_names_its_cause(content, cause):
    Path("m.csv").write_bytes(content)
    message = refusal(case_for("m.csv"), {}, start)
    assert cause in message and "maps.m" in message and "m.csv" in message


def test_no_data_is_never_a_number():
    Path("m.asc").write_text(ESRI.replace("-6.25", "-99"))
    assert "no data at x = 1.5, y = 1.5" in refusal(case_for("m.asc"), {}, start)
    assert read({"file": "m.asc", "fill": 42})[1, 1] == 42
    fine = read("m.asc", cells=(16, 12), domain={"habitat": "not m > 100"})
    assert (fine[4:8, 4:8] == 0).all()
    assert (fine == 0).sum() == 16 and fine[fine != 0].min() >= 1.5
    Image.fromarray(np.array([[[9, 9, 9, 255], [9, 9, 9, 0]]], "u1")).save("m.png")
    assert read({"file": "m.png", "fill": -1}, cells=(2, 1)).tolist() == [[9], [-1]]


def test_smooth_maps_are_interpolated_and_classes_are_not():
    np.save("ramp.npy", X[:, None] + 10.1 * Y)
    x, y = points(case_for("ramp.npy", (13, 10)))
    np.testing.assert_allclose(
        read("ramp.npy", cells=(13, 10)), x.clip(0.5, 3.5) + 10.1 * y.clip(0.5, 2.5)
    )
    np.save("classes.npy", FIELD.round())
    assert np.array_equal(
        read("classes.npy", cells=(8, 9)), np.kron(FIELD.round(), np.ones((2, 3)))
    )


def test_a_map_can_be_placed_by_its_own_coordinates():
    Path("m.asc").write_text(ESRI)
    placed = read(
        {"file": "m.asc", "extent": "file"}, cells=(2, 2), domain={"x": [1, 3], "y": [0, 2]}
    )
    assert np.array_equal(placed, FIELD[1:3, :2])


def test_maps_in_one_and_three_dimensions():
    Path("line.csv").write_text("depth\n0,5\n1,5\n2\n")
    assert read("line.csv", cells=(3,), lengths=(3,)).tolist() == [0.5, 1.5, 2]
    np.save("m.npy", FIELD)
    assert np.array_equal(read("m.npy", cells=(4, 3, 2), lengths=(4, 3, 1)), np.dstack([FIELD] * 2))
    assert "domain is 1D" in refusal(case_for("m.npy", (4,), (4,)), {}, start)


def test_the_folder_stands_alone_with_its_maps():
    Path("inputs").mkdir()
    np.save("inputs/m.npy", FIELD)
    case = model({"u": {"initial": 0, "reaction": "m"}}, (4, 3), [4, 3], maps={"m": "m.npy"})
    parsim.run(write_case(case, "inputs/case.toml"), "out", quiet=True)
    shutil.rmtree("inputs")
    Path("out").rename("moved")
    parsim.resume("moved", {"time.end": 2}, quiet=True)
    np.testing.assert_allclose(snapshots("moved")[-1][1]["u"], 2 * FIELD)


@pytest.mark.parametrize("domain", [{}, {"points": "nodes"}, {"boundary": "periodic"}])
def test_a_run_starts_from_a_snapshot_on_the_same_or_a_finer_grid(domain):
    species = {"u": {"initial": "cos(2*pi*x) + cos(pi*y)", "reaction": 1}, "v": {"initial": 3}}
    first = model(species, (1, 2), [40, 50], domain=domain)
    parsim.run(first, "out", quiet=True)
    assert np.array_equal(start(first, {"start_from": "out"})[0], snapshots("out")[-1][1]["u"])
    finer = model(
        {"u": {"initial": "before"}},
        (1, 2),
        [100, 120],
        domain=domain,
        maps={"before": "out/snapshots/000001.h5"},
    )
    x, y = points(finer)
    assert abs(start(finer)[0] - np.cos(2 * np.pi * x) - np.cos(np.pi * y) - 1).max() < 6e-3


def test_a_finer_start_does_not_blend_in_the_outside_of_a_habitat():
    case = model({"u": {"initial": 2.5}}, (1, 1), 20, domain={"habitat": "hypot(x, y) < 0.8"})
    parsim.run(case, "out", quiet=True)
    inside = start(case, {"domain.cells": 70}) > 0
    assert (start(case, {"start_from": "out", "domain.cells": 70})[inside] == 2.5).all()


@pytest.mark.parametrize("resample", ["nearest", "linear"])
def test_a_fine_map_gives_the_same_in_small_windows(resample, monkeypatch):
    np.save("fine.npy", np.random.default_rng(2).random((83, 61)))
    maps = {"cover": {"file": "fine.npy", "resample": resample}}
    case = model({"u": {"initial": "cover"}}, (1, 1), [7, 9], maps=maps)
    whole = start(case)
    monkeypatch.setattr("parsim.inputs.maps.resampling.SCAN_VALUES", 20)
    assert np.array_equal(start(case), whole) and np.ptp(whole) > 0.5


def test_a_repeated_run_reads_a_map_again_only_if_it_changed(monkeypatch):
    from parsim.fields import map_reader
    from parsim.inputs import files

    case = {
        "maps": {"cover": "cover.npy"},
        "species": {"u": {"initial": "cover"}},
        "domain": {"x": [0, 3], "cells": 3},
        "time": {"end": 1},
    }
    opened, open_map = [], map_reader.open_map
    monkeypatch.setattr(map_reader, "open_map", lambda *a: opened.append(1) or open_map(*a))

    def start(settings=()):
        return parsim.simulate(case, settings).u[0].values.tolist()

    for values in ([1.0, 2.0, 3.0], [4.0, 5.0, 6.0]):  # The clock may not tell these writes apart.
        np.save("cover.npy", values)
        assert start() == values
    monkeypatch.setattr(files, "_CLOCK_TICK", 0.0)
    opened.clear()
    assert start() == start({"time.end": 2}) == [4, 5, 6]
    assert len(opened) == 1
    assert start({"domain.cells": 1}) == [5]
    np.save("cover.npy", np.full(6, 7.0))
    assert start() == [7, 7, 7]


@pytest.mark.parametrize(
    ("header", "cell"),
    [("-3.4028234663852886e+38", "-3.402823e+38"), ("-9999.99", "-9999.990234375")],
)
def test_an_esri_mark_of_no_data_may_be_rounded_in_the_cells(header, cell):
    text = ESRI[: ESRI.index("-99")] + f"{header}\n" + f"{cell} 1 1 -9999\n" * 3
    Path("m.asc").write_text(text)
    assert read({"file": "m.asc", "fill": 7})[:, 0].tolist() == [7, 1, 1, -9999]
