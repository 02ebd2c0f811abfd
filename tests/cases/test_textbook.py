"""The textbook models on the defaults, against their right values."""

import numpy as np
import pytest
from helpers import totals
from scipy.optimize import brentq

import parsim
from parsim.casefile import bundled


def run(name, **settings):
    named = {key.replace("__", "."): value for key, value in settings.items()}
    return parsim.simulate(f"textbook/{name}", named, masked=False)


def growth_when_rare(name, end=8, **settings):
    u = run(name, time__end=end, output__every=end / 4, **settings).u.values
    return np.log(u[-1].sum() / u[-2].sum()) / (end / 4)


RARE = {"species__u__initial": 1e-12}


@pytest.mark.parametrize(
    ("name", "size", "value", "within", "settings"),
    [
        ("river", "L", 1.209200, 1e-3, {"domain__cells": 40}),
        ("river", "L", 2.418399, 1e-3, {"species__u__walls__x_high": "absorbing"}),
        ("leaky-patch", "L", 0.927295, 1e-4, {}),
        ("island", "R", 2.404826, 5e-3, {}),
        ("moving-patch", "L", 2.105569, 5e-3, {"end": 24, "species__u__initial": "1e-12*(0<x<L)"}),
    ],
)
def test_a_population_persists_above_its_critical_size(name, size, value, within, settings):
    below, above = (
        growth_when_rare(name, **{**RARE, f"parameters__{size}": value * factor, **settings})
        for factor in (1 - within, 1 + within)
    )
    assert below < 0 < above


def test_a_harvest_settles_at_its_cycle():
    after = run("harvest", time__end=60, output__every=60).u[-1]
    np.testing.assert_allclose(2 * after, 0.418023, rtol=1e-4)


def ranges(kernel, **settings):
    """Half the length that is taken, by generation."""
    new = f"disperse(2*u/(1 + u), 1, {kernel})"
    data = run("fat-tails", events__1__set__u=new, **settings)
    return np.array([np.interp(-0.5, -u[data.x > 0], data.x[data.x > 0]) for u in data.u.values])


@pytest.mark.parametrize(("kernel", "speed"), [("gaussian", 1.177410), ("laplace", 1.898985)])
@pytest.mark.slow
def test_a_thin_tailed_invasion_keeps_to_its_speed(kernel, speed):
    fronts = ranges(kernel, domain__x=[0, 700], domain__cells=7000, time__end=300)
    # A pulled front lags by a logarithm of the time (Bramson, 1983).
    t = np.arange(100, 301)
    fit = np.linalg.lstsq(np.c_[t, np.log(t), t**-0.5, t**0], fronts[100:], rcond=None)[0]
    assert fit[0] == pytest.approx(speed, rel=1e-3)
    assert np.diff(fronts[100:]).max() < 1.001 * speed


def test_a_fat_tailed_invasion_keeps_accelerating():
    fronts = ranges("fat", domain__x=[0, 12_000], domain__cells=12_000, time__end=140)
    # The tail 2ⁿ·exp(-√x) passes any level at x = (n·log 2)².
    assert (np.diff(fronts[20::10], 2) > 0).all()
    assert np.diff(np.sqrt(fronts[[100, 140]]))[0] / 40 == pytest.approx(np.log(2), rel=0.05)


def test_generations_persist_above_half_of_pi():
    def growth(length):
        patch = {"domain__x": [0, length], "domain__cells": 200, "domain__boundary": "absorbing"}
        new = "disperse(2*u/(1 + u), 1, laplace)"
        return growth_when_rare("generations", 40, events__1__set__u=new, **patch, **RARE)

    assert brentq(growth, 1, 2, xtol=1e-6) == pytest.approx(np.pi / 2, rel=1e-4)


def test_the_linear_delay_equation_gives_minus_a_sixth():
    plain = {"species__u__reaction": "-past(u, 1)", "species__u__initial": 1, "domain__cells": 2}
    np.testing.assert_allclose(run("hutchinson", time__end=3, **plain).u[-1], -1 / 6, rtol=1e-7)


@pytest.mark.parametrize("factor", [0.995, 1.005])
def test_hutchinsons_equation_cycles_above_half_of_pi(factor):
    near = {"species__u__initial": 1.01, "domain__cells": 1, "time__end": 200}
    u = run("hutchinson", parameters__tau=factor * np.pi / 2, **near).u.values[:, 0]
    assert (np.ptp(u[-100:]) > np.ptp(u[100:200])) == (factor > 1)


@pytest.mark.parametrize("mode", [4, 8, 16])
def test_a_wave_grows_by_chemotaxis_at_its_rate(mode):
    k = mode * np.pi / 40
    u = run("chemotaxis", species__u__initial=f"1 + 1e-5*cos({k}*x)", time__end=2).u.values
    rate = np.log(np.ptp(u[-1]) / np.ptp(u[0])) / 2
    assert rate == pytest.approx(k**2 * (2 / (1 + k**2) - 1), abs=6e-3 * k**4)


def test_selection_and_mutation_balance_at_the_root_of_d():
    parsim.run("textbook/selection", "out", {"parameters.D": 0.49, "time.end": 9}, quiet=True)
    assert totals("out")["variance"][-1] == pytest.approx(0.7, rel=1e-3)
    np.testing.assert_allclose(totals("out")["u"], 1, rtol=1e-3)


def test_a_release_spreads_with_twice_its_tensor():
    data = run("tensor")
    u, x, y = data.u[-1] / data.u[-1].sum(), data.x, data.y
    moments = [float((a * b * u).sum()) for a, b in ((x, x), (x, y), (y, y))]
    np.testing.assert_allclose(moments, 2 * 3 * np.array([1, 0.4, 0.5]), rtol=1e-4)
    assert u.min() >= 0


def test_motility_times_density_comes_to_be_uniform():
    data = run("motility", time__end=1000)
    forest = np.sin(data.x) + np.cos(1.3 * data.y + data.x / 2) > 0.6
    flux = (data.u[-1] * np.where(forest, 0.2, 1)).values
    assert np.ptp(flux) < 1e-5 * flux.mean()


def test_a_daily_rate_is_integrated():
    day, rate = np.loadtxt(bundled.ROOT / "textbook/daily-rate.csv", delimiter=",", skiprows=1).T
    total = run("daily-series").u[-1].sum() / 2
    assert total == pytest.approx(np.exp(np.trapz(rate, day)), rel=1e-6)


def test_a_cull_comes_at_the_exact_times():
    for count in (1, 2, 5):
        cull = {"when": "total(u) > 50", "set": {"u": "u/2", "n": "n + 1"}}
        events = [cull, {"when": f"mean(n) > {count - 0.5}", "stop": True}]
        data = run("cull", events=events, species__n__initial=0, output__every=5)
        assert data.time[-1] == pytest.approx(np.log(5) + (count - 1) * np.log(2), rel=2e-4)


def test_a_founders_line_dies_out_as_a_branching_process_does():
    extinct, chance = run("branching").extinct.values, 0.0
    for share in extinct[1:]:
        chance = (0.4 + 0.6 * chance) * np.exp(0.8 * (chance - 1))
        assert share == pytest.approx(chance, abs=3 * np.sqrt(chance * (1 - chance) / 100**2))
    assert len(extinct) == 26
