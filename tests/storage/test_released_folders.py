"""Folders that commit 3b73f1b wrote. Never regenerate them: every release must open them as is.

resumed-totals.json holds the last row of totals that the same commit gave on resuming to t = 1.
"""

import json
import shutil

import numpy as np
import pytest
from helpers import TESTS, totals

import parsim
from parsim.cli.main import main

RELEASED = TESTS / "data" / "format-1"


@pytest.mark.parametrize("name", ["events", "delays", "maps"])
@pytest.mark.slow
def test_a_released_run_opens_and_resumes_as_it_did(name):
    shutil.copytree(RELEASED / name, "out")
    kept = parsim.open("out", masked=False).load()
    assert parsim.resume("out", {"time.end": 1}, quiet=True).finished
    assert parsim.open("out", masked=False).sel(time=kept.time).equals(kept)
    right, last = (
        json.loads((RELEASED / "resumed-totals.json").read_text())[name],
        totals("out")[-1],
    )
    assert {column: last[column] for column in right} == pytest.approx(right, rel=1e-4)


@pytest.mark.slow
def test_a_released_continuation_goes_on():
    shutil.copytree(RELEASED / "branch", "out")
    before = parsim.open("out").load()
    report = parsim.steady(RELEASED / "branch" / "case.toml", "out", vary={"r": (0.7, 1.7)})
    assert report["finished"] and parsim.open("out").sel(time=before.time).equals(before)
    critical = 0.1 * (16 * np.sin(np.pi / 16)) ** 2  # the slowest decay on 8 cells
    assert [point["value"] for point in report["points"]] == pytest.approx([critical], rel=1e-5)
    last = report["branches"][1]["states"][-1]
    assert last["value"] == 1.7 and last["stable"] and last["mean"]["u"] > 0.5


def test_a_released_invasion_opens_and_exports():
    shutil.copytree(RELEASED / "invasion", "out")
    mode = np.sin(np.pi * (np.arange(8) + 0.5) / 8)
    np.testing.assert_allclose(parsim.open("out").u[0], mode / mode.max(), rtol=1e-6)
    assert main(["export", "out", "mode.nc"]) == 0
