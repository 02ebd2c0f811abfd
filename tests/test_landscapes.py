"""Habitats, movement that varies, absorbing walls and noise, against theory."""

import numpy as np
import pytest
from helpers import model, orders, points, snapshots, solve, start, totals
from scipy.special import j1, jnp_zeros

import parsim

ISLANDS = "(hypot(x - 4, y - 4) < 3.5 and hypot(x - 4, y - 4) > 1) or hypot(x - 9, y - 2) < 0.9"


@pytest.mark.parametrize(("length", "lasts"), [(3.1, False), (3.2, True)])
def test_the_critical_patch_size_is_pi(length, lasts):
    settings = {"parameters.L": length, "species.u.initial": "1e-9*sin(pi*x/L)", "time.end": 10}
    growth = np.log(solve("examples/critical-patch", settings).max() / 1e-9) / 10
    assert (growth > 0) == lasts
    assert growth == pytest.approx(1 - (np.pi / length) ** 2, abs=3e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"domain.y": [0, 1], "domain.cells": [2000, 7], "time.scheme": "etdrk4"},
        {"method.solver": "petsc"},
    ],
    ids=["1D", "2D", "petsc"],
)
def test_a_fisher_front_moves_at_twice_root_rd(settings):
    """Rounding error in the empty region would outgrow the front long before the end."""
    parsim.run(
        "examples/fisher-front",
        "out",
        {"parameters.r": 2, "parameters.D": 0.5, "output.every": 20, **settings},
        quiet=True,
    )
    assert parsim.analyse("out")["patterns"]["u"]["front"]["speed"] == pytest.approx(2, rel=0.01)
    assert snapshots("out")[-1][1]["u"][-20:].max() < 1e-12


def test_the_first_mode_of_a_disc_decays_at_its_bessel_rate():
    root = jnp_zeros(1, 1)[0]
    errors = []
    for n in (40, 160):
        domain = {"x": [-1, 1], "y": [-1, 1], "habitat": "x^2 + y^2 < 1"}
        case = model(
            {"u": {"diffusion": 1, "initial": "x"}},
            (1, 1),
            n,
            end=0.2,
            dt=0.02,
            scheme="imex3",
            domain=domain,
        )
        x, y = points(case)
        mode = j1(root * np.hypot(x, y)) * x / np.hypot(x, y)
        rate = np.log((start(case) * mode).sum() / (solve(case) * mode).sum()) / 0.2
        errors.append(abs(rate / root**2 - 1))
    assert errors[1] < 0.01 and errors[1] < errors[0] / 2


@pytest.mark.parametrize("scheme", ["imex3", "etdrk4"])
def test_the_flux_through_two_layers(scheme):
    """A source in the first cell drains through both layers to the absorbing walls."""
    species = {
        "u": {
            "diffusion": "where(abs(x) < 1, 1, 0.1)",
            "reaction": "10*(abs(x) < 0.1)",
            "initial": 0,
            "boundary_value": 3,
        }
    }
    case = model(
        species,
        cells=40,
        end=400,
        dt=4,
        scheme=scheme,
        domain={"x": [-2, 2], "boundary": "absorbing"},
    )
    distance = abs(points(case)[0])
    np.testing.assert_allclose(
        solve(case)[0], 3 + np.where(distance > 1, (2 - distance) / 0.1, 11 - distance), rtol=1e-7
    )


def test_density_dependent_diffusion_follows_barenblatt():
    def profile(x, t):
        return np.maximum(1 - x**2 / (6 * t ** (2 / 3)), 0) / t ** (1 / 3)

    for scheme, dt in (("imex", "auto"), ("euler", 0.001)):
        case = model(
            {"u": {"diffusion": "u", "initial": "max(1 - x^2/6, 0)"}},
            cells=200,
            end=2,
            dt=dt,
            scheme=scheme,
            domain={"x": [-5, 5]},
        )
        found = solve(case)[0]
        assert abs(found - profile(points(case)[0], 3)).mean() < 5e-4
        assert found.sum() == pytest.approx(start(case).sum(), rel=1e-9)


@pytest.mark.parametrize(("scheme", "order"), [("imex", 2), ("imex3", 3)])
def test_diffusivity_by_density_and_season_keeps_the_order(scheme, order):
    species = {"u": {"diffusion": "0.1*(1 + u^2)*(2 + sin(3*t))", "initial": "1 + cos(x)/2"}}
    results = [solve(model(species, ("pi",), 10, dt=1 / n, scheme=scheme)) for n in (20, 40, 80)]
    assert orders(abs(np.diff(results, axis=0)).max(axis=(1, 2)))[0] == pytest.approx(
        order, abs=0.2
    )


@pytest.mark.parametrize(
    ("scheme", "dt"), [("imex", 0.05), ("etdrk4", 0.05), ("euler", 0.02), ("semi-implicit", 0.05)]
)
def test_nothing_crosses_a_coast(scheme, dt):
    species = {
        "u": {
            "diffusion": "0.1 + 0.02*x",
            "velocity": "[0.6, 0.3] + toward(u, 1)",
            "initial": "uniform(1, 2)*(1 + 4*(x > 8))",
        }
    }
    case = model(species, (10, 8), [40, 30], dt=dt, scheme=scheme, domain={"habitat": ISLANDS})
    parsim.run(case, "out", quiet=True)
    (_, before), (_, after) = snapshots("out")
    inside, islet = after["habitat"] > 0, points(case)[0] > 8
    assert 0.4 < inside.mean() < 0.6
    assert not after["u"][~inside].any() and after["u"][inside].min() > 0
    for part in (islet, ~islet):
        assert after["u"][part].sum() == pytest.approx(before["u"][part].sum(), rel=1e-10)
    assert totals("out")["u_min"][0] >= 1


def test_a_coast_neither_attracts_nor_repels():
    species = {
        "u": {"initial": 2, "velocity": "toward(u, 1.5) + grad(u)"},
        "seen": {"initial": 0, "reaction": "average(u, 1.5)"},
    }
    fields = solve(model(species, (10, 8), [40, 30], dt=0.01, domain={"habitat": ISLANDS}))
    np.testing.assert_allclose(fields[:, fields[0] > 0], 2, atol=1e-9)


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


@pytest.mark.parametrize("scheme", ["imex", "imex-euler", "semi-implicit", "euler"])
def test_moments_of_geometric_brownian_motion(scheme):
    species = {"u": {"reaction": "0.5*u", "noise": "0.4*u", "noise_kind": "per-cell", "initial": 1}}
    u = solve(model(species, (200, 200), 200, dt=0.01, scheme=scheme))
    assert u.mean() == pytest.approx(np.exp(0.5), rel=0.01)
    assert (u**2).mean() == pytest.approx(np.exp(1.16), rel=0.02)
    assert np.log(u).mean() == pytest.approx(0.5 - 0.08, abs=0.01)


@pytest.mark.parametrize(("cells", "dt"), [(100, 0.1), (200, 0.025)])
def test_cell_noise_scales_with_the_step_and_the_cell_size(cells, dt):
    u = solve(
        model({"u": {"noise": 3, "noise_kind": "per-cell", "initial": 0}}, (1, 2), cells, dt=dt)
    )
    assert u.var() * 2 / cells**2 == pytest.approx(9, rel=0.05)


def test_environmental_noise_is_one_wiener_process_per_species():
    species = {name: {"noise": 2, "initial": 0} for name in "ab"}
    parsim.run(
        model(species, cells=3, end=40, dt=0.01, output={"totals_every": 0.02}), "out", quiet=True
    )
    rows = totals("out")
    assert np.array_equal(rows["a_min"], rows["a_max"])
    np.testing.assert_allclose(
        np.cov(np.diff([rows["a"], rows["b"]])) / (4 * 0.02), np.eye(2), atol=0.1
    )
