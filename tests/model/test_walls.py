"""Walls per species and side, against exact solutions and the balance of mass."""

import numpy as np
import pytest
from helpers import ADAPTIVE_SCHEMES, model, on_defaults, orders, points, refusal, solve


@pytest.mark.parametrize(("scheme", "dt"), [("imex3", 0.1), ("etdrk4", 0.5), ("euler", 0.004)])
def test_each_species_and_side_has_its_own_rule(scheme, dt):
    walls = {
        "a": {"x_low": {"value": 1}, "x_high": {"value": 3}},
        "b": {"x_low": {"flux": 2}, "x_high": {"value": 0.5}},
        "c": {"value": 4},
    }
    species = {name: {"diffusion": 1, "initial": 0, "walls": each} for name, each in walls.items()}
    case = model(species, cells=10, end=12, dt=dt, scheme=scheme)
    (x,) = points(case)
    np.testing.assert_allclose(solve(case), [1 + 2 * x, 2.5 - 2 * x, 4 + 0 * x], atol=1e-9)


@pytest.mark.parametrize(("scheme", "dt"), [("imex3", 0.1), ("euler", 0.002)])
def test_a_coast_can_hold_a_value(scheme, dt):
    species = {"u": {"reaction": 2, "diffusion": 1, "initial": 0, "walls": {"coast": {"value": 5}}}}
    case = model(species, (3,), 30, 4, dt, scheme, domain={"habitat": "1 < x < 2"})
    (x,) = points(case)
    # The ghost rule is off by h²/4 on a parabola.
    expected = np.where(abs(x - 1.5) < 0.5, 5 + (x - 1) * (2 - x) + 0.0025, 0)
    np.testing.assert_allclose(solve(case)[0], expected, atol=1e-8)


# u = exp(x + y + 2t) solves the heat equation.
EXACT = "exp(x + y + 2*t)"
HEATED = {
    "x_low": {"value": EXACT},
    "x_high": {"flux": "u"},
    "y_low": {"flux": f"-u^2/{EXACT}"},
    "y_high": {"flux": EXACT},
}


def test_walls_that_vary_by_place_time_and_density_are_second_order():
    errors = []
    for cells in (16, 32, 64):
        species = {"u": {"diffusion": 1, "initial": EXACT, "walls": HEATED}}
        case = on_defaults(species, (1, 1), cells, 0.3)
        found = solve(case, {"time.tolerance": 1e-7})[0]
        errors.append(abs(found - np.exp(sum(points(case)) + 0.6)).max())
    assert min(orders(errors)) > 1.85


@pytest.mark.parametrize("scheme", ADAPTIVE_SCHEMES)
def test_what_one_species_loses_at_a_wall_another_gains(scheme):
    species = {
        "u": {"diffusion": 1, "initial": "1 + y", "walls": {"x_low": {"flux": "0.4 - u*v"}}},
        "v": {"diffusion": 0.3, "initial": 1, "walls": {"x_low": {"flux": "u*v"}}},
    }
    case = model(species, (1, 2), [9, 7], 1, "auto", scheme)
    assert solve(case).sum(axis=0).mean() * 2 == pytest.approx(6.8, rel=1e-10)


def test_a_coast_lets_in_its_flux_by_its_true_length():
    species = {"u": {"diffusion": 1, "initial": 0, "walls": {"coast": {"flux": 1}}}}
    case = on_defaults(species, (3, 3), 90, 0.1, domain={"habitat": "hypot(x - 1.5, y - 1.5) < 1"})
    assert solve(case).mean() * 9 == pytest.approx(0.1 * 2 * np.pi, rel=0.01)


def test_a_current_brings_in_a_changing_value_and_flows_out():
    walls = {"x_low": {"value": "1 + sin(3*t)/2"}, "x_high": "outflow"}
    case = on_defaults({"u": {"velocity": 1, "initial": 1, "walls": walls}}, (1,), 200, 3)
    (x,) = points(case)
    np.testing.assert_allclose(solve(case)[0], 1 + np.sin(3 * (3 - x)) / 2, atol=5e-3)


@pytest.mark.parametrize(
    ("walls", "message"),
    [
        ({"left": "absorbing"}, "Did you mean 'x_low'"),
        ({"x": "porous"}, "not one of"),
        ({"x": "periodic"}, "domain.boundary"),
        ({"coast": "absorbing"}, "Set domain.habitat"),
        ({"x_low": {"value": 1, "flux": 2}}, "only one"),
    ],
)
def test_a_wall_that_cannot_be_is_refused(walls, message):
    found = refusal(on_defaults({"u": {"diffusion": 1, "initial": 1, "walls": walls}}))
    assert "species.u.walls" in found and message in found
