import numpy as np
import pytest
import reference
from helpers import solve, start, totals
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve

import parsim

SMALL_ECO = {"domain.x": [0, 25], "domain.y": [0, 25], "domain.cells": 100}


@pytest.mark.parametrize(("lengths", "cells"), [((20, 15), [36, 31]), ((12, 10, 9), [13, 12, 10])])
def test_eco_epidemic_equals_the_literal_scheme(lengths, cells):
    settings = {f"domain.{a}": [0, n] for a, n in zip("xyz", lengths, strict=False)} | {
        "domain.cells": cells
    }
    u, step = (
        start("eco-epidemic/example-3", settings),
        reference.eco_epidemic(cells, np.divide(lengths, cells), 0.1),
    )
    for _ in range(50):
        u = step(u)
    np.testing.assert_allclose(
        solve("eco-epidemic/example-3", {**settings, "time.end": 5}), u, rtol=1e-11
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "means", "patterned"),
    [
        (1, [0.252, 0.267], True),
        (3, [0.291, 0.239, 2.34], True),
        (4, [0.2179, 0.2793], False),
        (6, [0.253, 0.255, 2.52], True),
        (9, [0.294, 0.226, 2.20], True),
    ],
)
def test_eco_epidemic_means(example, means, patterned):
    fields = solve(f"eco-epidemic/example-{example}", SMALL_ECO)
    np.testing.assert_allclose(fields.mean(axis=(1, 2)), means, rtol=0.01 if patterned else 3e-4)
    assert (fields[1].std() > 0.01) == patterned
    if len(fields) == 3:  # at a steady state, by Cauchy-Schwarz
        assert fields[2].sum() <= fields[1].sum() / 0.1


@pytest.mark.slow
def test_the_invasion_needs_the_limiter():
    settings = {
        "domain.x": [0, 40],
        "domain.y": [0, 40],
        "domain.cells": 120,
        "time.end": 150,
        "species.Y.initial": "0.3*(x + y < 15)",
    }
    predators = solve("eco-epidemic/example-2", settings)[2]
    assert predators.min() >= 0 and (predators > 0.1).mean() > 1.5 * 15**2 / 2 / 40**2
    with pytest.raises(parsim.RunError):
        solve("eco-epidemic/example-2", {**settings, "method.positivity": False})


def test_hantavirus_model_0():
    expected = [356.844, 47.719, 76.350, 19.087, 456.299, 14.567, 19.423, 9.711]
    found = solve("hantavirus/model-0").ravel()
    np.testing.assert_allclose(found, expected, atol=6e-4)
    ode = solve_ivp(
        lambda t, u: reference.hantavirus_rates(u),
        (0, 30),
        start("hantavirus/model-0").ravel(),
        rtol=1e-10,
    )
    np.testing.assert_allclose(found, ode.y[:, -1], rtol=1e-6)


def test_hantavirus_model_1_equals_the_literal_scheme():
    settings = {"domain.cells": [30, 34], "definitions.occupancy": "1 + cos(5*x)*sin(4*y)/3"}
    u, step = (
        start("hantavirus/model-1", settings),
        reference.hantavirus((30, 34), (1 / 30, 1 / 34), 0.005),
    )
    for _ in range(10):
        u = step(u)
    np.testing.assert_allclose(
        solve("hantavirus/model-1", {**settings, "time.end": 0.05}), u, rtol=1e-10
    )


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 2, 3])
def test_hantavirus_stays_non_negative_from_the_patch(number):
    settings = {"domain.cells": 60, "time.end": 10, "time.dt": 0.02, "output.totals_every": 0.02}
    parsim.run(f"hantavirus/case-{number}", "out", settings, quiet=True)
    rows = totals("out")
    for name in parsim.load("out").names:
        assert (rows[f"{name}_min"] >= -1e-10 * rows[f"{name}_max"]).all()


@pytest.mark.slow
def test_the_splitting_speed_is_an_option_that_matters():
    settings = {"domain.cells": 40, "time.end": 2}
    sharp, smeared = (
        solve("hantavirus/case-1", {**settings, "method.splitting_speed": speed})[0]
        for speed in ("auto", 1)
    )
    assert (smeared > 1).sum() > 1.1 * (sharp > 1).sum()


RESPONSES = {
    "holling": (lambda u: u / (0.4 + u), 2, 0.6),
    "ivlev": (lambda u: 1 - np.exp(-5 * u), 1.5, 1),
}


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("scheme", [1, 2])
@pytest.mark.parametrize("ndim", [1, 2])
def test_garvies_schemes_equal_a_direct_solve_of_the_reports_matrices(response, scheme, ndim):
    case = parsim.load(f"garvie/{response}").source.table
    case["domain"] |= {"x": [0, 24], "y": [0, 24], "cells": 16}
    if ndim == 1:
        del case["domain"]["y"]
    for name in "uv":
        case["species"][name]["initial"] = "uniform(0.1, 0.6)"
    case["time"] |= {"end": 5, "scheme": "semi-implicit" if scheme == 1 else "imex-euler"}
    # The report numbers the nodes with x running fastest.
    u, v = (field.T.ravel() for field in start(case))
    matrix = reference.garvie_matrix(16, 1.5, ndim)
    for _ in range(15):
        u, v = reference.garvie_step(
            u, v, matrix, 1 / 3, *RESPONSES[response], scheme, lambda a, b, guess: spsolve(a, b)
        )
    np.testing.assert_allclose(
        [field.T.ravel() for field in solve(case)], [u, v], atol=1e-9, rtol=0
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_transposed_models_stripes_set_in_subcritically():
    box = {"domain.x": [0, "pi/1.277754"], "domain.y": [0, 1], "domain.cells": [30, 1]}
    settings = box | {"time.scheme": "imex", "species.S.initial": "S_star"}
    case = parsim.load("cross-diffusion/transposed", settings | {"species.I.initial": "I_star"})
    report = parsim.steady(case, "out", vary={"D": (0.5, 0.62)}, quiet=True)
    onset, fold = (point["value"] for point in report["points"])
    assert (onset, fold) == pytest.approx((0.61023, 0.5147), rel=2e-3)
    # Below the onset, a run from stripes keeps them.
    kept = solve(case, {"start_from": "out", "parameters.D": 0.56, "time.end": 100})
    assert report["branches"][1]["subcritical"] and np.ptp(kept[1]) > 0.2


def test_cross_diffusion_forms_patterns_only_when_transposed():
    settings = {"domain.x": [0, 40], "domain.y": [0, 40], "domain.cells": 40, "time.end": 200}
    printed, transposed = (
        solve(f"cross-diffusion/{form}", settings)[1] for form in ("as-printed", "transposed")
    )
    np.testing.assert_allclose(printed, 0.2361590, atol=1e-6)
    assert transposed.std() > 0.05 and transposed.min() < -0.02


@pytest.mark.slow
def test_owolabi_and_patidars_predation_ends_uniform_and_their_mutualism_blows_up():
    np.testing.assert_allclose(
        solve("ecology-etd/predation-2d", {"domain.cells": 30, "time.end": 100}),
        0.8728416,
        atol=1e-4,
    )
    with pytest.raises(parsim.RunError, match=r"Blow-up: u.* at t = 1\.\d"):
        solve("ecology-etd/mutualism-2d-as-printed", {"domain.cells": 250})
