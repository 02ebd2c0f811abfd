"""Models that nobody tuned for, with no numerical option set."""

import numpy as np
import pytest
from drawn_models import FAMILIES, error_of
from helpers import model, on_defaults, points, snapshots, solve, start
from reference import laplacian
from scipy.integrate import quad, solve_ivp

import parsim
from parsim.simulation.convergence import final_state


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_drawn_models_agree_with_scipy(family):
    assert error_of(family, seed=0) < 0.01


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", FAMILIES)
def test_many_drawn_models_agree_with_scipy(family):
    errors = [error_of(family, seed) for seed in range(100)]
    print(f"{family.__name__}: median {np.median(errors):.1e}, worst {max(errors):.1e}")
    assert max(errors) < 0.01


def run(case, settings=()):
    return final_state(parsim.load(case, settings))[:2]


def test_a_pattern_grows_from_a_ripple_of_one_part_in_a_hundred_million():
    species = {
        "u": {"reaction": "2 - 5*u + u^2*v", "diffusion": 1, "initial": "2 + 1e-8*cos(13*pi*x/50)"},
        "v": {"reaction": "4*u - u^2*v", "diffusion": 6, "initial": 2},
    }
    assert np.ptp(solve(on_defaults(species, (50,), 100, 50))[0]) == pytest.approx(2.5805, abs=1e-3)


def test_a_ripple_that_taxis_amplifies_is_followed():
    """No reaction grows here, so only the error of the ripple itself can set the step."""
    species = {
        "u": {"diffusion": 1, "velocity": "6*grad(s)", "initial": "1 + 1e-8*cos(x)"},
        "s": {"reaction": "u - s", "diffusion": 1, "initial": 1},
    }
    case = on_defaults(species, ("pi",), 24, 12)
    exact = solve(case, {"time.scheme": "etdrk4", "time.dt": 0.01})[0]
    assert np.ptp(exact) > 1e-4 and np.ptp(solve(case)[0]) == pytest.approx(np.ptp(exact), rel=0.01)


ISLANDS = {"habitat": "abs(x - 15) > 5"}


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_seed_on_a_second_island(unit):
    species = {
        "u": {"reaction": "u*(1 - u/K)", "diffusion": 1, "initial": "K*where(x < 10, 1, 1e-6)"}
    }
    (u,) = solve(on_defaults(species, (30,), 60, 14, domain=ISLANDS, parameters={"K": unit}))
    assert u[-1] / unit == pytest.approx(1 / (1 + 999999 * np.exp(-14)), rel=0.005)


def test_twenty_e_foldings_beside_a_population_at_rest():
    species = {"u": {"reaction": "u*(1 - u)", "initial": "where(x < 0.5, 1, 1e-15)"}}
    assert solve(on_defaults(species, end=20))[0, -1] == pytest.approx(1e-15 * np.exp(20), rel=0.01)


def test_a_seed_that_declines_and_comes_back_beside_one_at_rest():
    reaction = "where(x < 0.5, 0, where(t < 10, -1, 1))*u"
    species = {"u": {"reaction": reaction, "initial": "where(x < 0.5, 1, 1e-9)"}}
    assert solve(on_defaults(species, end=20))[0, -1] == pytest.approx(1e-9, rel=0.01)


def test_a_small_oscillation_beside_a_large_population():
    species = {
        "a": {
            "reaction": "(x > 0.5)*((a - 1)/4 - (b - 1))",
            "initial": "where(x < 0.5, 9, 1 + 1e-9)",
        },
        "b": {"reaction": "(x > 0.5)*(a - 1 + (b - 1)/4)", "initial": "where(x < 0.5, 5, 1)"},
    }
    a, b = solve(on_defaults(species, end=40))[:, -1] - 1
    assert abs(a + 1j * b - 1e-9 * np.exp(10 + 40j)) < 0.02 * 1e-9 * np.exp(10)


def test_no_epidemic_rises_from_a_deep_trough():
    species = {
        "S": {"reaction": "2e-4*(1e6 - S) - S*I/1e6", "initial": 1e6},
        "I": {"reaction": "S*I/1e6 - 0.2002*I", "initial": 10},
    }
    S, I = solve(on_defaults(species, cells=2, end=2000))[:, 0]
    assert (pytest.approx(330803, abs=5), pytest.approx(1.94, rel=0.02)) == (S, I * 1e13)


def test_a_species_that_is_only_rounding_error_does_not_stall_the_run():
    species = {
        "u": {"reaction": "v - u", "diffusion": 1, "initial": "uniform(0, 1)"},
        "v": {"reaction": "u - v", "diffusion": 1, "initial": "1 - u"},
        "drift": {"reaction": "u + v - 1", "initial": 0},
    }
    found, steps = run(on_defaults(species, (3, 2), [12, 8], 5))
    assert abs(found[2]).max() < 1e-12 and steps < 2000


PULSES = {
    "where(t % 30 < 0.5, 2, 0)": 12,
    "(100 < t)*(t <= 100 + 1e-4)*1e4": 1,
    "where(sin(t) > 0.9999, 1, 0)": 58 * 2 * np.arccos(0.9999),
    "max(0, cos(2*pi*t/90) - 0.999)": 4
    * quad(
        lambda t: np.cos(np.pi * t / 45) - 0.999, *np.arccos(0.999) * 45 / np.pi * np.array([-1, 1])
    )[0],
    "exp(-((t - 213.7)/0.01)^2)": 0.01 * np.sqrt(np.pi),
    "exp(-1e4*(mod(t, 50) - 7)^2)": 8 * 0.01 * np.sqrt(np.pi),
    "sin(pi*t/120)^4000": 3 * quad(lambda t: np.sin(np.pi * t / 120) ** 4000, 50, 70)[0],
    "tanh(500*(t - 77)) - tanh(500*(t - 77.1))": 0.2,
    "1/(1 + exp(-900*(t - 31)))/(1 + exp(900*(t - 31.05)))": 0.05,
    "0.001*t + 1/(1 + 1e8*(t - 300)^2)*1e4": 64.8 + np.pi,
    "floor(t) == 201": 1,
    "abs(t - 40 - 300*x) < 0.01": 0.02,
    "exp(-1e4*(t - 40 - 300*x)^2)": 0.01 * np.sqrt(np.pi),
}


@pytest.mark.parametrize("pulse", PULSES)
def test_nothing_in_time_is_stepped_over(pulse):
    found = solve(on_defaults({"u": {"reaction": pulse, "initial": 0}}, end=360))
    np.testing.assert_allclose(found, PULSES[pulse], rtol=2e-3)


def test_a_short_spell_of_diffusion_or_wind_is_not_missed():
    spell = "(50 < t < 50.01)"
    species = {
        "u": {"diffusion": f"10*{spell}", "initial": "cos(x)"},
        "v": {"velocity": f"100*{spell}", "initial": "2 + cos(x)"},
    }
    case = on_defaults(species, ("2*pi",), 64, 100, domain={"boundary": "periodic"})
    (x,) = points(case)
    np.testing.assert_allclose(
        solve(case), [np.exp(-0.1) * np.cos(x), 2 + np.cos(x - 1)], atol=2e-3
    )


@pytest.mark.parametrize("scheme", ["imex", "euler", "semi-implicit", "etdrk4"])
def test_fixed_steps_land_on_switches_too(scheme):
    species = {"u": {"reaction": "where(t % 3 < 0.25, 4, 0)", "initial": 0}}
    np.testing.assert_allclose(solve(model(species, end=36, dt=0.4, scheme=scheme)), 12, rtol=1e-12)


def test_many_switches_are_found_window_by_window():
    species = {"u": {"reaction": "where(t % 1 < 0.001, 1000, 0)", "initial": 0}}
    np.testing.assert_allclose(solve(model(species, end=3000, dt=500, scheme="euler")), 3000)


@pytest.mark.parametrize("dt", ["auto", 0.01])
@pytest.mark.parametrize("loss", ["sqrt(u)", "u^0.3", "where(u > 0, 0.5, 0)", "sign(u)/2"])
def test_extinction_ends_at_zero(loss, dt):
    species = {
        "eaten": {"reaction": loss, "initial": 0},
        "u": {"reaction": f"-({loss})", "initial": "1 - x/2"},
    }
    case = on_defaults(species, end=3)
    (eaten, u), steps = run(case, {"time.dt": dt})
    assert not u.any() and steps < 5000
    np.testing.assert_allclose(eaten, start(case)[1], atol=1e-3 if dt == "auto" else 6e-3)


def test_a_dead_core_spreads_until_all_is_gone():
    species = {"u": {"reaction": "-sqrt(u)", "diffusion": 0.01, "initial": "sin(pi*x)^2"}}
    (u,), steps = run(on_defaults(species, cells=40, end=2.5))
    assert not u.any() and steps < 5000


def test_a_store_that_fills_in_a_finite_time_stays_full():
    species = {"u": {"reaction": "sqrt(1 - u)", "initial": 0}}
    np.testing.assert_allclose(solve(on_defaults(species, end=3)), 1, atol=1e-4)


@pytest.mark.parametrize(
    ("species", "level"),
    [
        ({"reaction": "u*(1 - u) - where(u > 0.5, 1, 0)", "initial": "0.1 + 0.05*cos(pi*x)"}, 0.5),
        ({"reaction": "where(u < 2 + x, 3, 0) - u/2", "initial": 4}, "2 + x"),
        ({"reaction": "-sign(u - sin(t)/2)", "initial": "x"}, "sin(20)/2"),
    ],
)
def test_a_density_rests_on_a_threshold_without_stalling(species, level):
    found, steps = run(on_defaults({"u": {**species, "diffusion": 0.01}}, cells=50, end=20))
    np.testing.assert_allclose(found, start(model({"u": {"initial": level}}, cells=50)), atol=1e-3)
    assert steps < 5000


def test_the_harvest_on_a_threshold_is_what_holds_the_stock_there():
    species = {
        "u": {"reaction": "u*(1 - u) - (u > 0.5)", "initial": 0.1},
        "catch": {"reaction": "u > 0.5", "initial": 0},
    }
    assert solve(on_defaults(species, end=20))[1, 0] == pytest.approx(
        (20 - np.log(9)) / 4, rel=1e-3
    )


def test_a_front_that_a_threshold_drives_agrees_with_scipy():
    species = {"u": {"reaction": "(u > 0.25) - u", "diffusion": 1, "initial": "x < 3"}}
    case = on_defaults(species, (15,), 60, 6)
    (found,), steps = run(case)

    def rates(t, u):
        return (u > 0.25) - u + laplacian(u, [0.25])

    exact = solve_ivp(rates, (0, 6), start(case)[0], rtol=1e-8, atol=1e-10).y[:, -1]
    assert abs(found - exact).max() < 0.01 and steps < 3000


@pytest.mark.parametrize("dt", ["auto", 0.01])
def test_a_blow_up_names_its_cause_and_not_what_that_drives(dt):
    species = {
        "huge": {"initial": 1e30},
        "driven": {"reaction": "wild^6", "initial": 1},
        "wild": {"reaction": "wild^2", "initial": 1},
    }
    with pytest.raises(parsim.RunError, match="Blow-up: wild stopped .* that, wild reached"):
        solve(on_defaults(species, end=2), {"time.dt": dt})


def test_a_root_of_a_negative_start_is_refused():
    with pytest.raises(parsim.InputError, match="species.u.reaction: this is not a number"):
        solve(on_defaults({"u": {"reaction": "sqrt(u)", "initial": "x - 0.5"}}))


@pytest.mark.parametrize("scheme", ["imex", "imex3"])
@pytest.mark.parametrize("diffusion", ["where(t > 0, 1, 0)", "t > 0.011", "1e3*t^2", "v"])
def test_a_diffusivity_that_grows_does_not_ring(scheme, diffusion):
    species = {
        "u": {"diffusion": diffusion, "initial": "abs(x - 0.49) < 0.011"},
        "v": {"reaction": 100, "initial": 0},
    }
    u = solve(model(species, cells=50, end=0.02, dt=0.02, scheme=scheme))[0]
    assert u.min() >= -1e-10 and u.sum() == pytest.approx(1) and u.max() < 0.9


NOISY = model(
    {"u": {"noise": "0.5*u", "noise_kind": "per-cell", "diffusion": 0.1, "initial": 1}}, dt=0.01
)


def test_asking_for_output_never_changes_a_noise_path():
    settings = {"output.times": [0.105, 0.107, 0.333], "output.totals_every": 0.0731}
    assert np.array_equal(parsim.simulate(NOISY, settings).u[-1], solve(NOISY)[0])
    parsim.run(NOISY, "out", {"time.end": 0.105}, quiet=True)
    parsim.resume("out", {"time.end": 1}, quiet=True)
    assert np.array_equal(snapshots("out")[-1][1]["u"], solve(NOISY)[0])


def test_a_snapshot_within_a_noisy_step_has_the_law_of_brownian_motion():
    species = {"u": {"noise": 1, "noise_kind": "per-cell", "initial": 0}}
    _, part, whole = parsim.simulate(model(species, (1e5,), 10**5, dt=1, output={"times": [0.3]})).u
    np.testing.assert_allclose(np.cov([part, whole - part]), np.diag([0.3, 0.7]), atol=0.01)
