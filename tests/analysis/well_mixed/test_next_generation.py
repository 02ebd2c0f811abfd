import numpy as np
import pytest
from helpers import states, thresholds

import parsim


@pytest.mark.long
def test_hantavirus_r0_and_its_threshold():
    report = parsim.analyse("hantavirus/model-1")
    assert report["R0"] == pytest.approx(1.3843, abs=5e-5) and not report["complete"]
    np.testing.assert_allclose(states(report)[:2], [[0] * 8, [500, 0, 0, 0] * 2], atol=1e-8)
    assert [entry["stable"] for entry in report["equilibria"]] == [False, False, True]
    (onset,) = (p["value"] for p in thresholds("hantavirus/model-0", "beta_m", 0.002, 0.012))
    assert parsim.analyse("hantavirus/model-0", {"parameters.beta_m": onset})[
        "R0"
    ] == pytest.approx(1)


def test_r0_of_a_closed_population_whose_equilibria_form_a_family():
    report = parsim.analyse("examples/island-epidemic")
    assert report["R0"] == pytest.approx(4)
    assert not all(entry["isolated"] for entry in report["equilibria"])
