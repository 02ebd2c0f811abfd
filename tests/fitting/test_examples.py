"""The bundled fits, against values from a separate solver, and the way on to a forecast map."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
from fitted_models import fit, values, warned, write_rows
from helpers import cli

import parsim
from parsim.casefile import bundled
from parsim.cli.main import main
from parsim.storage.fit_folder import read_columns

pytestmark = pytest.mark.slow


def test_influenza_from_the_command_line():
    result = cli("fit", "fitting/influenza", "-o", "out", "--json", "--format", "pdf")
    report = json.loads(result.stdout)
    assert result.stderr == "" and report == json.loads(Path("out/parsim-report.json").read_text())
    assert values(report) == pytest.approx([1.726643, 0.541043, 11.974], rel=1e-3)
    assert values(report)[:2] == pytest.approx([1.726643, 0.541043], rel=1e-4)
    expected = [[1.641634, 1.821555], [0.470138, 0.629669]]
    assert np.array(values(report, "interval")[:2]) == pytest.approx(np.array(expected), rel=1e-4)
    assert report["negative_log_likelihood"] == pytest.approx(60.83501, abs=1e-4)
    assert all(Path(f"out/{name}.pdf").exists() for name in ("fit", "residuals", "profiles"))
    # The folder stands by itself, and its case gives the predictions.
    shutil.move("out", "moved")
    run = parsim.simulate("moved/fitted.toml", {"output.every": 1})
    assert read_columns(Path("moved/predictions.csv"))["predicted"] == pytest.approx(
        run.I[1:], 1e-9
    )
    assert not parsim.load("moved/fitted.toml").notes


@pytest.mark.exhaustive
def test_the_posterior_of_influenza_is_that_of_quadrature():
    case = parsim.load("fitting/influenza").source.table
    case["parameters"]["phi"], case["observations"]["beds"]["size"] = 0.1, "1/phi"
    priors = {"beta": "normal(2, 1)", "gamma": "normal(0.4, 0.5)", "phi": "exponential(5)"}
    case["fit"]["phi"] = [0.001, 3]
    case["fit"] = {name: {"range": case["fit"][name], "prior": priors[name]} for name in priors}
    beta, gamma, _ = fit(case, posterior=2000, jobs=2)["posterior"]["parameters"].values()
    print(beta, gamma)
    assert [beta["mean"], gamma["mean"]] == pytest.approx([1.7349, 0.5420], abs=0.005)
    assert [beta["sd"], gamma["sd"]] == pytest.approx([0.0528, 0.0454], rel=0.08)


@pytest.mark.long
def test_the_lanternfly_with_its_two_traps_and_its_forecast_map(pictures):
    # The reference leaves out the 33 rows between the domain's edge and the outermost centres.
    rows = np.genfromtxt(bundled.ROOT / "fitting/lanternfly_10km.csv", delimiter=",", names=True)
    x, y = pyproj.Proj("+proj=laea +lat_0=40.4 +lon_0=-75.7 +units=km")(rows["lon"], rows["lat"])
    rows = rows[(x > -592.5) & (x < 442.5) & (y > -472.5) & (y < 442.5)]
    path = write_rows(**{name: rows[name] for name in ("year", "lon", "lat", "established")})
    report = fit("fitting/lanternfly", settings={"observations.surveys.file": path})
    assert report["observations"]["surveys"]["rows"] == 8586
    # A fit allows its steps to move an estimate by 0.02 standard errors, and so does this test.
    allowed = 0.02 * np.array(values(report, "standard_error"))
    assert (abs(values(report) - np.array([78.64, 1.8834, 26.06, 0.0513, 0.9894])) < allowed).all()
    assert report["estimates"]["D"]["interval"] == pytest.approx([65.78, 92.89], abs=allowed[0])
    assert report["negative_log_likelihood"] == pytest.approx(2336.109, abs=2e-3)
    # Cells of 7.5 and 3.75 km give D = 92.3 and 96.4, which tends to 97.8.
    assert report["estimates"]["D"]["grid_error"] == pytest.approx(97.8 - 78.64, rel=0.1)
    warned(report, "the grid moves", "for D")
    scores = [each["error"] for each in report["forecast"]["surveys"]["by_time"]]
    assert scores == pytest.approx([0.175, 0.268, 0.345], abs=2e-3)
    assert "2022" not in warned(report, "no better than the mean", "2023", "2024")
    warned(report, "correlated in space")

    write_rows("draws.csv", D=[70, 90], b=[0.9, 1.0])
    assert main(["sweep", "out/fitted.toml", "--draws", "draws.csv", "-o", "sweep"]) == 0
    assert main(["gather", "sweep", "chance.tif", "--fields", "chance"]) == 0
    with rasterio.open("chance.tif") as file:
        mean, sd = file.read()
    assert np.nanmax(mean) == pytest.approx(0.95, abs=1e-3)
    assert sd.flat[np.nanargmax(mean)] == pytest.approx(0.1 / 2**0.5, abs=1e-3)
