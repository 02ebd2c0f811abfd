import numpy as np
import pytest
import reference
from helpers import GRIDS, model, orders, points, solve, start, totals

import parsim
from parsim.operators.advection.speeds import wave_speeds


def test_taxis_balances_diffusion_in_a_boltzmann_profile():
    np.save("hill.npy", np.cos((np.arange(100) + 0.5) * np.pi / 100))
    species = {"u": {"diffusion": 0.5, "velocity": "grad(hill)", "initial": 1}}
    case = model(species, ("pi",), 100, end=30, dt="auto", maps={"hill": "hill.npy"})
    exact = np.exp(2 * np.cos(points(case)[0]))
    np.testing.assert_allclose(solve(case)[0], exact / exact.mean(), rtol=2e-3)


def test_a_seasonal_wind_from_a_map_carries_a_patch_and_lets_it_out():
    np.save("wind.npy", np.full((3, 3), 0.5))
    species = {"u": {"velocity": ["wind*(1 + cos(t))", 0], "initial": "exp(-20*(x - 1)^2)"}}
    case = model(
        species,
        (4, 1),
        [160, 2],
        end=2,
        dt=0.01,
        maps={"wind": "wind.npy"},
        domain={"boundary": {"x": "absorbing"}},
    )
    u = solve(case)[0]
    assert np.average(points(case)[0], weights=u) == pytest.approx(
        1 + 0.5 * (2 + np.sin(2)), abs=1e-4
    )
    assert solve(case, {"time.end": 10}).max() < 1e-6


@pytest.mark.parametrize("ndim", [1, 2])
def test_weno_has_order_five_with_the_limiter_on(ndim):
    errors = []
    for n in (32, 64, 128):
        profile = "1.5 + sin(x)" + "*cos(y)" * (ndim - 1)
        species = {"u": {"initial": profile, "velocity": [1, -0.5][:ndim]}}
        case = model(
            species,
            ("2*pi",) * ndim,
            n,
            end=0.5,
            dt=0.0025,
            scheme="etdrk4",
            domain={"boundary": "periodic"},
        )
        x, *y = points(case)
        errors.append(
            abs(solve(case)[0] - 1.5 - np.sin(x - 0.5) * (np.cos(y[0] + 0.25) if y else 1)).mean()
        )
    assert orders(errors).min() > 4.8


def test_weno_keeps_order_five_up_to_closed_walls():
    """Upwinding comes to its order one grid later than the splitting does."""
    split, upwind = [], []
    for n in (32, 64, 128, 256):
        case = model(
            {"u": {"initial": 1, "velocity": "sin(x)"}},
            ("pi",),
            n,
            end=0.3,
            dt=0.002,
            scheme="etdrk4",
        )
        exact = 1 / (np.cosh(0.3) + np.cos(points(case)[0]) * np.sinh(0.3))
        split.append(abs(solve(case, {"method.splitting_speed": 1e-9})[0] - exact).mean())
        upwind.append(abs(solve(case)[0] - exact).mean())
    assert orders(split).min() > 4.7 and orders(upwind[1:]).min() > 4.7


def test_a_signed_field_is_carried_unlimited():
    case = model(
        {"u": {"initial": "sin(x)", "velocity": 1}},
        ("2*pi",),
        64,
        dt=0.01,
        domain={"boundary": "periodic"},
    )
    assert abs(solve(case)[0] - np.sin(points(case)[0] - 1)).max() < 1e-4


def test_transport_does_not_depend_on_the_units_of_density():
    def carried(scale):
        species = {"u": {"initial": "scale*(abs(x - 0.3) < 0.1)", "velocity": 1}}
        return (
            solve(model(species, cells=50, end=0.3, dt=0.005, parameters={"scale": scale})) / scale
        )

    np.testing.assert_allclose(carried(1e-9), carried(1e9), atol=1e-12)


@pytest.mark.parametrize("cells", [[37], [21, 13], [2, 9], [1, 1], [11, 9, 10], [9, 2, 3]])
@pytest.mark.parametrize("is_wind", [True, False])
def test_limited_transport_is_the_literal_scheme(cells, is_wind):
    formulas = ["sin(9*x)", "cos(7*x + 5*y)", "z - 0.4"][: len(cells)]
    species = {"u": {"initial": "uniform(0, 1)^8", "velocity": formulas}}
    case = model(
        species, [1] * len(cells), cells, 0.01, 0.01, "euler", domain={"boundary": "periodic"}
    )
    x, y, z = [*points(case), 0, 0][:3]
    velocity = [np.sin(9 * x), np.cos(7 * x + 5 * y), z - 0.4][: len(cells)]
    expected, share = reference.limited_euler_step(
        start(case)[0], velocity, np.divide(1, cells), 0.01, is_wind
    )
    assert share.min() < 1 or share.size == 1
    found = solve(case, {"method.splitting_speed": "auto" if is_wind else 1e-9})[0]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-15)


@pytest.mark.parametrize("cells", [40, 41])
@pytest.mark.parametrize("way", [1, -1], ids=["converging", "diverging"])
def test_a_wind_that_turns_keeps_a_symmetric_patch_symmetric(cells, way):
    species = {"u": {"initial": "abs(x - 0.5) < 0.11", "velocity": f"{way}*sin(2*pi*x)"}}
    u = solve(model(species, cells=cells, end=0.2, dt=0.005))[0]
    np.testing.assert_allclose(u, u[::-1], rtol=0, atol=1e-11 * u.max())


@pytest.mark.parametrize("domain", [{}, {"habitat": "x < 0.82"}], ids=["at sea", "at a coast"])
def test_a_wind_does_not_smear_what_lies_where_it_is_still(domain):
    species = {"u": {"initial": "abs(x - 0.7) < 0.1", "velocity": "x < 0.3"}}
    case = model(species, cells=40, domain=domain, end=0.5, dt=0.01)
    np.testing.assert_array_equal(solve(case), start(case))


def test_the_cfl_limit_of_a_wind_is_that_of_its_fastest_cell():
    """Each component of this swirl reaches 1, but so does their sum, so the limit is 1/20."""
    swirl = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]
    case = model({"u": {"initial": "x", "velocity": swirl}}, (1, 1), 20, end=0.6, dt=0.04)
    assert abs(solve(case) - solve(case, {"time.dt": 0.004})).max() < 0.01
    with pytest.raises(parsim.RunError, match=r"the CFL limit 0\.05\."):
        solve(case, {"time.dt": 0.06})


@pytest.mark.parametrize("scheme", ["imex", "imex3", "imex-euler", "euler"])
def test_the_limiter_keeps_densities_non_negative_without_making_mass(scheme):
    species = {
        "u": {"initial": "(x + y < 0.6)*uniform(0, 1)^8", "velocity": ["sin(9*y)", "cos(7*x)"]}
    }
    case = model(species, (1, 1), [30, 24], end=0.4, dt=0.01, scheme=scheme)
    limited = solve(case)
    assert limited.min() >= 0
    assert limited.sum() == pytest.approx(start(case).sum(), rel=1e-13)
    assert solve(case, {"method.positivity": False}).min() < -1e-4


@pytest.mark.parametrize("scheme", ["imex", "imex3", "imex-euler", "euler"])
@pytest.mark.parametrize("diffusion", [1e-5, 1e-3, 1e-2])
def test_a_species_that_also_diffuses_stays_non_negative(scheme, diffusion):
    species = {
        "initial": "(x + y < 0.6)*uniform(0, 1)^8",
        "velocity": ["sin(9*y)", "cos(7*x)"],
        "diffusion": diffusion,
    }
    case = model(
        {"u": species},
        (1, 1),
        [30, 24],
        end=0.4,
        dt=0.01,
        scheme=scheme,
        output={"totals_every": 0.01},
    )
    rows = totals(parsim.run(case, "out", quiet=True))
    assert (rows["u_min"] >= -1e-12 * rows["u_max"]).all()


@pytest.mark.parametrize(("lengths", "cells"), [*GRIDS, ((3.0, 2.0), [2, 1])])
@pytest.mark.parametrize("domain", [{}, {"boundary": "periodic"}, {"points": "nodes"}], ids=str)
def test_mass_is_conserved_without_reactions(lengths, cells, domain):
    wind = [0.3, -0.2, 0.1][: len(cells)]
    species = {
        "a": {"initial": "uniform(0, 1)", "diffusion": 5},
        "b": {"initial": "x < 1", "diffusion": 0.01, "velocity": f"{wind} + toward(a, 2)"},
    }
    parsim.run(model(species, lengths, cells, end=20, dt=0.04, domain=domain), "out", quiet=True)
    rows = np.loadtxt("out/totals.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(rows[1, 1:3], rows[0, 1:3], rtol=1e-12)


def test_nothing_subnormal_is_left_ahead_of_a_front():
    species = {
        "u": {"initial": "x < 0.01", "velocity": 1},
        "v": {"initial": "x < 0.01", "diffusion": 1e-5},
    }
    fields = solve(model(species, cells=2000, end=0.05, dt=2e-4))
    assert (fields == 0).any(axis=1).all()
    assert abs(fields[fields != 0]).min() >= 1e-100


def test_the_speed_bound_covers_the_flux_jacobian():
    from parsim.expressions import symbols as sym
    from parsim.expressions.evaluate import evaluate

    carried = {"initial": 0.1, "velocity": "(1 - a - b)^2"}
    bound = wave_speeds(parsim.load(model({"a": carried, "b": carried})), 0)[0]
    for a, b in np.random.default_rng(0).uniform(0, 0.5, (50, 2)):
        jacobian = (1 - a - b) ** 2 * np.eye(2) - 2 * (1 - a - b) * np.array([[a, a], [b, b]])
        assert (
            evaluate(bound, {sym.species(0): a, sym.species(1): b})
            >= abs(np.linalg.eigvals(jacobian)).max()
        )


def test_a_traffic_jam_moves_at_the_rankine_hugoniot_speed():
    species = {
        "u": {"initial": "where(x < 0.6, 0.7, 1)", "velocity": "1 - u", "boundary_value": 0.7}
    }
    case = model(species, (2,), 400, end=0.5, dt=0.002, domain={"boundary": "absorbing"})
    u, (x,) = solve(case)[0], points(case)
    assert x[np.argmax(u > 0.85)] == pytest.approx(0.6 - 0.7 * 0.5, abs=0.006)
    assert u.max() < 1.002
