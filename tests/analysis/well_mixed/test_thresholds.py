import numpy as np
import pytest
from helpers import thresholds

import parsim


@pytest.mark.long
def test_the_beta_c_map_follows_the_papers_routh_hurwitz_conditions():
    plane = parsim.analyse("eco-epidemic/model", vary={"beta": (30, 60), "c": (0, 20)})["map"]
    beta, c = np.meshgrid(*plane["values"], indexing="ij")
    alpha = 2.8 + c / 30.1
    with np.errstate(invalid="ignore"):
        force = beta * (1 / (2 * alpha) + np.sqrt(1 / (4 * alpha**2) - 1 / beta)) ** 2
    zero = 0 * c
    matrix = [
        [-force - 1, -2 * alpha, zero],
        [force, 2 * c / 30.1 + 2.8 - 30 * c / 30.1**2, -0.01 * c / 30.1**2],
        [zero, zero + 4, zero - 0.4],
    ]
    stable = (
        np.linalg.eigvals(np.nan_to_num(np.moveaxis(matrix, (0, 1), (2, 3)))).real.max(axis=2) < 0
    )
    regions = np.array(plane["regions"])
    assert np.array_equal(regions == "absent", np.isnan(force))
    assert np.array_equal(np.isin(regions, ["stable", "turing"]), stable & ~np.isnan(force))


@pytest.mark.slow
def test_the_cross_diffusion_thresholds():
    fold, hopf = thresholds("cross-diffusion/as-printed", "beta", 25, 45)
    assert (fold["kind"], fold["value"]) == ("fold", pytest.approx(4 * 2.8**2))
    assert (hopf["kind"], hopf["value"]) == ("hopf", pytest.approx(2.8**4 / 1.8))
    for form, value in (("as-printed", -1.7507), ("transposed", 0.6102)):
        (turing,) = thresholds(f"cross-diffusion/{form}", "D", -3, 3)
        assert (turing["kind"], turing["value"], turing["k"]) == (
            "turing",
            pytest.approx(value, abs=5e-5),
            pytest.approx(1.27775, abs=1e-5),
        )
        assert list(turing["state"].values()) == pytest.approx([0.3387548, 0.2361590], abs=1e-7)


@pytest.mark.slow
def test_the_beta_d_map_has_the_papers_four_regions():
    plane = parsim.analyse("cross-diffusion/transposed", vary={"beta": (31.5, 42), "D": (0, 2)})[
        "map"
    ]
    assert set(np.ravel(plane["regions"])) == {"stable", "turing", "hopf", "hopf and turing"}
    np.testing.assert_allclose(np.vstack(plane["curves"]["hopf"])[:, 0], 34.14756, atol=5e-3)
    turing = np.vstack(plane["curves"]["turing"])
    assert np.interp(35, *turing[turing[:, 0].argsort()].T) == pytest.approx(0.6102, abs=3e-3)
