import json
from pathlib import Path

import numpy as np
import pytest
from helpers import model

import parsim
from parsim.cli.main import main


@pytest.mark.parametrize(
    ("field", "kind"),
    [
        ("cos(0.6*x + 0.8*y)", "stripes"),
        ("cos(x) + cos(x/2 + 0.866*y) + cos(x/2 - 0.866*y)", "spots"),
        ("-cos(x) - cos(x/2 + 0.866*y) - cos(x/2 - 0.866*y)", "spots"),
    ],
)
def test_pattern_measures_on_known_fields(field, kind):
    parsim.run(
        model({"u": {"initial": field}, "flat": {"initial": 1}}, (80, 70), [200, 180], end=0),
        "out",
        quiet=True,
    )
    measured = parsim.analyse("out")["patterns"]
    assert (measured["u"]["kind"], measured["flat"]["kind"]) == (kind, "uniform")
    assert measured["u"]["wavelength"] == pytest.approx(2 * np.pi, rel=0.02)


@pytest.mark.long
def test_the_command_prints_json_and_draws(capsys):
    parsim.run(
        "eco-epidemic/example-1",
        "out",
        {"domain.cells": 80, "domain.x": [0, 40], "domain.y": [0, 40]},
        quiet=True,
    )
    assert main(["analyse", "out", "--json"]) == 0
    report = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert report["R0"] is None
    assert report["patterns"]["I"]["wavelength"] == pytest.approx(
        report["predicted_wavelength"], rel=0.1
    )
    assert main(["analyse", "out", "--vary", "beta=30:50", "--stability"]) == 0
    assert main(["analyse", "out", "--vary", "beta=30:50", "--vary", "D_S=1:9"]) == 0
    assert "Turing-unstable, stationary" in capsys.readouterr().out
    assert {p.stem for p in Path("out").glob("*.png")} == {
        "dispersion",
        "well-mixed",
        "thresholds",
        "map",
        "patterns",
        "stability",
    }
