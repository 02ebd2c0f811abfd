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
