import json

import numpy as np
import pytest
from helpers import TESTS
from released import fingerprint

import parsim
from parsim.casefile import bundled


@pytest.mark.parametrize("name", bundled.names())
@pytest.mark.slow
def test_every_bundled_case_runs_on_a_small_grid(name):
    case = parsim.load(name)
    assert not case.notes
    cells = [min(n, 30 if case.domain.ndim < 3 else 8) for n in case.domain.cells]
    end = 3 * (case.time.dt or 0.05) if case.has_rates else 1
    cells = cells if case.has_rates else case.domain.cells  # few cells would miss the release
    grid = {"domain.cells": cells} if case.domain.has_space else {}
    outcome = parsim.run(case, "out", {**grid, "time.end": end}, quiet=True)
    fields = parsim.open(outcome, masked=False)[list(case.names)].to_array()
    assert outcome.finished and fields.time[-1] == end
    assert np.isfinite(fields).all()
    assert abs(fields[:, -1] - fields[:, 0]).max() > 0


RELEASED = json.loads((TESTS / "data/released-results.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_every_bundled_case_gives_what_the_release_gave(name):
    expected = np.array(RELEASED[name])
    assert (abs(fingerprint(name, "out") - expected) <= 1e-11 * expected[:, :1]).all()


def test_a_stiff_start_at_the_papers_own_spacing_gives_what_the_release_gave():
    """The small grids above are too coarse for the first steps to be taken in pieces."""
    corner = {"domain.x": [0, 25], "domain.y": [0, 25], "domain.cells": 100, "time.end": 0.3}
    last = parsim.simulate("eco-epidemic/example-2", corner).isel(time=-1)
    squares = [float((last[name] ** 2).sum()) for name in "SIY"]
    assert squares == pytest.approx(
        [1242.01143748209, 336.12319494726023, 742.8222799027362], rel=1e-11
    )
