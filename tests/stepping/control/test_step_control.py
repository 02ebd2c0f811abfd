import numpy as np
import pytest
from helpers import (
    ADAPTIVE_SCHEMES,
    SMOOTH,
    brusselator,
    brusselator_by_scipy,
    model,
    snapshots,
    solve,
    totals,
)

import parsim
from parsim.simulation.convergence import final_state


@pytest.mark.parametrize("scheme", ADAPTIVE_SCHEMES)
def test_automatic_steps_follow_the_tolerance(scheme):
    exact, errors = brusselator_by_scipy(1, forcing=0), []
    unforced = {**SMOOTH, "species.u.reaction": "1 - 3*u + u^2*v"}
    for tolerance in (1e-3, 1e-6):
        found = solve(
            brusselator(scheme, end=1, dt="auto"), {**unforced, "time.tolerance": tolerance}
        )
        errors.append(abs(found - exact).max())
        assert errors[-1] < (3 * tolerance**0.5 if scheme == "imex-euler" else 20 * tolerance)
    assert errors[1] < errors[0] / 15


@pytest.mark.parametrize("scheme", ["imex", "imex3"])
def test_automatic_steps_see_the_error_of_diffusion(scheme):
    case = model(
        {"u": {"diffusion": 1, "initial": "1 + (x < 0.5)"}},
        cells=100,
        end=0.05,
        dt="auto",
        scheme=scheme,
    )
    assert abs(solve(case) - solve(case, {"time.scheme": "etdrk4", "time.dt": 0.05})).max() < 2e-4


@pytest.mark.parametrize("scheme", ADAPTIVE_SCHEMES)
def test_automatic_steps_respect_the_cfl_limit_and_fixed_ones_name_it(scheme):
    case = model(
        {"u": {"initial": 1, "velocity": 2}},
        cells=50,
        dt="auto",
        scheme=scheme,
        domain={"boundary": "periodic"},
    )
    limit = 0.03 if scheme == "ssp4" else 0.01
    assert 1 / limit / 0.85 <= final_state(parsim.load(case))[1] < 3 / limit
    with pytest.raises(parsim.RunError, match=f"CFL limit {limit}"):
        solve(case, {"time.dt": 2 * limit})


def test_automatic_steps_catch_a_pulse_and_a_start_from_nothing():
    species = {"u": {"reaction": "40 < t < 42", "initial": 0}, "v": {"reaction": "u", "initial": 0}}
    np.testing.assert_allclose(solve(model(species, end=100, dt="auto"))[:, 0], [2, 118], rtol=1e-3)


@pytest.mark.parametrize("scheme", ["imex", "imex3"])
def test_a_discontinuous_start_does_not_ring_below_zero(scheme):
    case = model(
        {"u": {"diffusion": 1, "initial": "abs(x - 0.5) < 0.1"}},
        cells=200,
        end=0.03,
        dt=0.003,
        scheme=scheme,
        output={"every": 0.003},
    )
    parsim.run(case, "out", quiet=True)
    rows = totals("out")
    assert rows["u_min"].min() >= -1e-10
    np.testing.assert_allclose(rows["u"], 0.2, rtol=1e-12)
    assert abs(np.diff(snapshots("out")[-1][1]["u"], 2)).max() < 1e-2


def test_plain_crank_nicolson_does_ring():
    case = model(
        {"u": {"diffusion": 1, "initial": "abs(x - 0.5) < 0.01"}}, cells=200, end=0.003, dt=0.003
    )
    assert solve(case, {"method.positivity": False}).min() < -0.1


@pytest.mark.parametrize(
    ("scheme", "dt"), [("imex", 0.03), ("euler", 0.01), ("etd-adams4", 0.03), ("imex3", "auto")]
)
def test_steps_land_on_output_times_without_drift(scheme, dt):
    output = {"every": 0.1, "times": [0.3, "1/3", 99]}
    parsim.run(
        model({"u": {"reaction": 1, "initial": 0}}, end=2.05, dt=dt, scheme=scheme, output=output),
        "out",
        quiet=True,
    )
    found = snapshots("out")
    assert [t for t, _ in found] == sorted([i / 10 for i in range(21)] + [1 / 3, 2.05])
    assert max(abs(fields["u"] - t).max() for t, fields in found) < 1e-11
