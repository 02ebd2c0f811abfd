"""Steady states whose growing modes or special points are easy to miss."""

import json

import numpy as np
import pytest
from helpers import cli, on_defaults, write_case
from scipy.optimize import brentq

import parsim
from parsim.cli.main import main


def follow(case, settings=(), **vary):
    return parsim.steady(case, "out", settings, vary=vary, overwrite=True, quiet=True)


def klausmeier(rain, loss, length, cells):
    species = {
        "w": {"reaction": "a - w - w*n^2", "velocity": -182.5, "initial": "m^2/a"},
        "n": {"reaction": "w*n^2 - m*n", "diffusion": 1, "initial": "a/m"},
    }
    tables = {"parameters": {"a": rain, "m": loss}, "domain": {"boundary": "periodic"}}
    return on_defaults(species, (length,), cells, **tables)


def fourier_growth(rain, loss, length, cells):
    """Of each pair of waves on the uniform state, with the second difference of this grid."""
    n = (rain + np.sqrt(rain**2 - 4 * loss**2)) / (2 * loss)
    h, k = length / cells, 2 * np.pi / length * np.arange(1, cells // 4)
    matrices = np.zeros((k.size, 2, 2), complex) + [[-1 - n * n, -2 * loss], [n * n, loss]]
    matrices[:, 0, 0] += 182.5j * k
    matrices[:, 1, 1] -= (2 / h * np.sin(k * h / 2)) ** 2
    return np.linalg.eigvals(matrices).real.max(axis=1)


@pytest.mark.parametrize("rain", [8.81, 8.56])
@pytest.mark.slow
def test_bands_that_only_a_current_makes_grow(rain):
    report, rates = follow(klausmeier(rain, 1, 200, 500)), fourier_growth(rain, 1, 200, 500)
    assert report["unstable_modes"] == 2 * (rates > 0).sum() > 0 and report["all_modes_checked"]
    assert report["eigenvalues"][0][0] == pytest.approx(rates.max(), abs=2e-5)


@pytest.mark.slow
def test_a_grid_too_large_to_check_is_not_called_stable(capsys):
    case = write_case(klausmeier(9, 1, 200, 2000))
    assert main(["steady", case, "-o", "out"]) == 0
    printed = capsys.readouterr()
    assert "no growing mode was found" in printed.out and "one may exist" in printed.err


@pytest.mark.long
def test_the_hopf_points_of_a_slope():
    report = follow(klausmeier(4, 0.45, 100, 200), a=(3.4, 2.2))
    right = [
        brentq(lambda a, k=k: np.sort(fourier_growth(a, 0.45, 100, 200))[-k], 2.2, 4)
        for k in range(1, 7)
    ]
    assert [p["value"] for p in report["points"]] == pytest.approx(right, rel=1e-4)
    assert report["branches"][0]["end"] == "it leaves the range"
    assert "more than 12 modes grow" in report["warnings"][0]


@pytest.mark.parametrize("ends", [(0.01, 0.5), pytest.param((0.4, 0.1), marks=pytest.mark.long)])
@pytest.mark.slow
def test_two_hopf_points_beside_a_fold(ends):
    species = {
        "a": {"reaction": "-a + Da*(1 - a)*exp(b)", "diffusion": 1, "initial": 0.1},
        "b": {"reaction": "-1.74*b + 7.06*Da*(1 - a)*exp(b)", "diffusion": 1, "initial": 0.4},
    }
    points = follow(on_defaults(species, parameters={"Da": 1}), Da=ends)["points"]
    heat = 7.06 / 1.74
    # On the branch b = heat·a, and the determinant and the trace are quadratics in a.
    folds, hopfs = np.roots([heat, -heat, 1]), np.roots([7.06, -7.06 - 1.74, 2.74])
    for kind, roots in (("fold", folds), ("hopf", hopfs)):
        found = sorted(p["value"] for p in points if p["kind"] == kind)
        assert found == pytest.approx(sorted(roots / (1 - roots) * np.exp(-heat * roots)), rel=1e-5)


def test_the_grid_error_of_a_fold_and_of_a_branch_point():
    species = {"u": {"reaction": "a*exp(u)", "diffusion": 1, "initial": 0}}
    case = on_defaults(species, cells=12, parameters={"a": 1}, domain={"boundary": "absorbing"})
    for reaction, ends, right in (("a*exp(u)", (3, 4), 3.513831), ("u*(a - u)", (9, 10), np.pi**2)):
        point = follow(case, {"species.u.reaction": reaction}, a=ends)["points"][0]
        assert point["grid_error"] == pytest.approx(abs(point["value"] - right), rel=0.05)


def test_a_signal_that_is_fixed_by_its_mean():
    species = {
        "u": {"diffusion": 1, "velocity": "2*grad(v)", "initial": 1},
        "v": {"steady": True, "diffusion": 1, "reaction": "u - mean(u)"},
    }
    report = follow(on_defaults(species, (np.pi,), 64))
    assert report["mean"] == pytest.approx({"u": 1, "v": 0}) and report["neutral_modes"] == 1
    error = abs(report["eigenvalues"][0][0] - 1)
    assert error == pytest.approx(report["grid_error"]["eigenvalues"], rel=0.05) and error < 1e-3


@pytest.mark.long
def test_an_endemic_state_on_each_island_on_three_ranks():
    species = {
        "S": {"reaction": "I - S*I", "diffusion": 1, "initial": 1.5},
        "I": {"reaction": "S*I - I", "diffusion": 0.5, "initial": "where(x < 5, 4.5, 1)"},
    }
    tables = {"domain": {"habitat": "abs(x - 5) > 1"}, "analysis": {"new_infections": {"I": "S*I"}}}
    case = write_case(on_defaults(species, (10,), 50, **tables))
    report = json.loads(cli("steady", case, "-o", "out", "--json", ranks=3).stdout)
    assert report["range"]["I"] == pytest.approx([1.5, 5]) and report["neutral_modes"] == 2
    assert parsim.invasion(case)["R0"] == pytest.approx(6)
