"""Walls per species and side, against exact solutions and the balance of mass."""

import numpy as np
import pytest
from helpers import ADAPTIVE_SCHEMES, model, on_defaults, orders, points, refusal, solve

import parsim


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


@pytest.mark.long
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


def exchanging():
    """Two species that turn into each other at x = 0, and are held at 1 and at 0 at x = 1."""
    return {
        "a": {
            "diffusion": 1,
            "initial": 0,
            "walls": {"x_low": {"flux": "k*(b - a)"}, "x_high": {"value": 1}},
        },
        "b": {
            "diffusion": "D",
            "initial": 0,
            "walls": {"x_low": {"flux": "k*(a - b)"}, "x_high": {"value": 0}},
        },
    }


@pytest.mark.parametrize(("k", "diffusivity"), [(38, 1), (45, 1), (60, 1), (1e3, 5), (1e8, 2)])
def test_an_exchange_at_a_wall_is_exact_at_any_rate(k, diffusivity):
    case = on_defaults(exchanging(), (1,), 20, 10, parameters={"k": k, "D": diffusivity})
    (x,), flux = points(case), 1 / (1 + 1 / diffusivity + 1 / k)
    expected = [1 - flux * (1 - x), flux * (1 - x) / diffusivity]
    np.testing.assert_allclose(solve(case), expected, atol=1e-4)


@pytest.mark.long
def test_fast_binding_at_a_wall_comes_to_its_equilibrium():
    rate = "1e4*(a*b - c)"
    species = {
        name: {"diffusion": d, "initial": start, "walls": {"x_low": {"flux": f"{sign}*{rate}"}}}
        for name, d, start, sign in [("a", 1, 2, -1), ("b", 2, 3, -1), ("c", 1.5, 0, 1)]
    }
    bound = 3 - np.sqrt(3)  # the root of (2 - c)(3 - c) = c
    found = solve(on_defaults(species, (1,), 10, 8))
    np.testing.assert_allclose(found.T, [[2 - bound, 3 - bound, bound]] * 10, atol=1e-3)


@pytest.mark.long
def test_many_species_that_all_exchange_at_a_wall_even_out():
    names = "abcde"
    species = {
        name: {
            "diffusion": 1 + k / 4,
            "initial": k,
            "walls": {"x_low": {"flux": f"500*({' + '.join(names)} - 5*{name})"}},
        }
        for k, name in enumerate(names)
    }
    np.testing.assert_allclose(solve(on_defaults(species, (1,), 8, 8)), 2, atol=1e-3)


@pytest.mark.parametrize(
    ("names", "k", "warns"), [("abcde", 5, True), ("abcde", 0.1, False), ("abcd", 5, False)]
)
def test_a_wall_that_is_not_solved_exactly_says_so_when_it_matters(names, k, warns, capsys):
    """With five species, k·h/2D is 4k/16. So k = 5 needs cells that are 12.5 times smaller."""
    flux = f"k*({' + '.join(names)} - {len(names)}*NAME)"
    species = {
        name: {
            "diffusion": 1,
            "initial": i,
            "walls": {"x_low": {"flux": flux.replace("NAME", name)}},
        }
        for i, name in enumerate(names)
    }
    parsim.simulate(on_defaults(species, (1,), 8, 0, parameters={"k": k}))
    printed = capsys.readouterr().err
    assert ("only first order" in printed) == warns
    assert ("a spacing of 0.01 or less" in printed) == warns


def held(low, high, **terms):
    """A species that starts at 1, between these two walls."""
    return {**terms, "initial": 1, "walls": {"x_low": low, "x_high": high}}


def test_a_motility_meets_a_changing_value_as_it_meets_a_constant_one():
    species = {"u": held({"value": "1 - exp(-3*t)"}, "absorbing", motility="0.2 + u")}
    case = on_defaults(species, (1,), 10, 6)
    (x,), (u,) = points(case), solve(case, {"time.tolerance": 1e-6})
    np.testing.assert_allclose((0.2 + u) * u, 1.2 * (1 - x), atol=1e-4)


RISING = {"value": "2 - exp(-9*t)"}
# Each has species, and their steady state on [0, 1].
STEADY_PROFILES = {
    "a motility by place, and a flux": (
        {"u": held(RISING, {"flux": "-u"}, motility="0.5 + x")},
        lambda x: [(1 - 0.4 * x) / (0.5 + x)],
    ),
    "a motility by place, and constant values": (
        {"u": held({"value": 2}, {"value": 1}, motility="0.5 + x")},
        lambda x: [(1 + 0.5 * x) / (0.5 + x)],
    ),
    "a motility by density, and a flux": (
        {"u": held(RISING, {"flux": "-3*u"}, motility="u")},
        lambda x: [np.sqrt(4 - 3 * x)],
    ),
    "a motility that follows a species with a flux": (
        {
            "u": held({"value": 1}, {"value": 3}, motility="v"),
            "v": held({"flux": 1}, {"value": 1}, diffusion=1),
        },
        lambda x: [(2 + x) / (2 - x), 2 - x],
    ),
    "a value that follows a species with a flux": (
        {
            "u": held({"value": "v^2"}, {"value": 0}, diffusion=1),
            "v": held({"flux": 1}, {"value": 1}, diffusion=1),
        },
        lambda x: [4 * (1 - x), 2 - x],
    ),
    "cross-diffusion from a species with a flux": (
        {
            "u": held({"value": 1}, {"value": 3}, diffusion={"u": 1, "v": 0.5}),
            "v": held({"flux": 1}, {"value": 1}, diffusion=1),
        },
        lambda x: [1 + 2 * x, 2 - x],
    ),
}


@pytest.mark.parametrize("name", STEADY_PROFILES)
def test_walls_are_second_order_where_features_meet(name):
    species, exact = STEADY_PROFILES[name]
    for cells in (8, 32):
        case = on_defaults(species, (1,), cells, 7)
        error = abs(solve(case, {"time.tolerance": 1e-6}) - exact(*points(case))).max()
        assert error < 0.5 / cells**2


@pytest.mark.parametrize("movement", [{"motility": "1 + v"}, {"diffusion": {"u": 1, "v": 0.2}}])
@pytest.mark.parametrize("side", ["x_low", "coast"])
def test_a_zero_flux_wall_holds_a_species_that_another_one_pushes(movement, side):
    species = {
        "u": {**movement, "initial": 1},
        "v": {"diffusion": 1, "initial": 0, "walls": {side: {"value": 2}}},
    }
    case = on_defaults(species, (1,), 10, 0.2, domain={"habitat": "x < 0.8"})
    assert solve(case)[0].sum() == pytest.approx(8, rel=1e-4)


def test_a_changing_value_drives_a_current_into_empty_ground():
    species = {"u": {"velocity": "u", "initial": 0, "walls": {"x_low": {"value": "1 + t"}}}}
    found = solve(on_defaults(species, (2,), 50, 0.5))
    assert found.mean() * 2 == pytest.approx((1.5**3 - 1) / 3, rel=1e-3)
