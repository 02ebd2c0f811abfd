import json
from pathlib import Path

import numpy as np
import pytest
from helpers import model, points, solve

import parsim
from parsim.analysis import exact, search
from parsim.analysis.mixed import WellMixed
from parsim.cli.main import main
from parsim.simulation.convergence import converge


def states(report):
    return np.array([list(entry["state"].values()) for entry in report["equilibria"]])


def thresholds(case, name, low, high, settings=()):
    return parsim.analyse(case, settings, vary={name: (low, high)})["thresholds"]["points"]


def test_the_eco_epidemic_equilibria_to_the_papers_digits():
    report = parsim.analyse("eco-epidemic/model")
    printed = [
        (1, 0, 0),
        (0.7516611, 0.0886924, 0),
        (0.2483389, 0.2684504, 0),
        (0.7013155, 0.1006989, 1.0069894),
        (0.2986844, 0.2364426, 2.3644263),
    ]
    np.testing.assert_allclose(states(report), printed, atol=1e-7, rtol=0)
    first, *_, fourth, fifth = report["equilibria"]
    jacobian = [[-3.3480149, -5.9322259, 0], [2.3480149, 2.9666648, -0.0000552], [0, 4, -0.4]]
    np.testing.assert_allclose(fifth["jacobian"], jacobian, atol=1e-7, rtol=0)
    assert report["complete"] and first["singular"]
    for entry in (fourth, fifth):
        e1, e2, e3 = entry["routh_hurwitz"]["coefficients"]
        assert (
            entry["stable"]
            == (e1 > 0 and e3 > 0 and e1 * e2 > e3)
            == (min(entry["routh_hurwitz"]["minors"]) > 0)
            == (entry is fifth)
        )
    assert states(parsim.analyse("eco-epidemic/example-9"))[3, 1] == pytest.approx(
        0.0984517, abs=1e-7
    )


@pytest.mark.parametrize(
    "name", ["eco-epidemic/model", "garvie/holling", "ecology-etd/competition-1d", "starter"]
)
def test_the_search_finds_all_that_the_proof_does(name):
    mixed = WellMixed(parsim.load(name))
    found, proven = search.search(mixed)[0], exact.all_equilibria(mixed)
    np.testing.assert_allclose(*(sorted(each.round(9).tolist()) for each in (found, proven)))


def test_prey_alone_grows_fastest_at_the_known_wavenumber():
    turing = parsim.analyse("eco-epidemic/example-1")["equilibria"][-1]["turing"]
    assert turing["unstable"] and turing["kind"] == "stationary"
    assert (turing["k"], turing["growth"]) == pytest.approx((0.994, 0.1315), abs=5e-4)
    assert turing["band"][0] < turing["k"] < turing["band"][1]
    assert not any(
        e["turing"]["unstable"] for e in parsim.analyse("eco-epidemic/example-4")["equilibria"]
    )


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


def test_hantavirus_r0_and_its_threshold():
    report = parsim.analyse("hantavirus/model-1")
    assert report["R0"] == pytest.approx(1.3843, abs=5e-5) and not report["complete"]
    np.testing.assert_allclose(states(report)[:2], [[0] * 8, [500, 0, 0, 0] * 2], atol=1e-8)
    assert [entry["stable"] for entry in report["equilibria"]] == [False, False, True]
    (onset,) = (p["value"] for p in thresholds("hantavirus/model-0", "beta_m", 0.002, 0.012))
    assert parsim.analyse("hantavirus/model-0", {"parameters.beta_m": onset})[
        "R0"
    ] == pytest.approx(1)


def test_r0_of_a_closed_population_whose_equilibria_form_a_family():
    report = parsim.analyse("examples/island-epidemic")
    assert report["R0"] == pytest.approx(4)
    assert not all(entry["isolated"] for entry in report["equilibria"])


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


def test_the_beta_d_map_has_the_papers_four_regions():
    plane = parsim.analyse("cross-diffusion/transposed", vary={"beta": (31.5, 42), "D": (0, 2)})[
        "map"
    ]
    assert set(np.ravel(plane["regions"])) == {"stable", "turing", "hopf", "hopf and turing"}
    np.testing.assert_allclose(np.vstack(plane["curves"]["hopf"])[:, 0], 34.14756, atol=5e-3)
    turing = np.vstack(plane["curves"]["turing"])
    assert np.interp(35, *turing[turing[:, 0].argsort()].T) == pytest.approx(0.6102, abs=3e-3)


IVLEV = np.log(3) / 5


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("garvie/holling", [(0, 0), (1, 0), (6 / 35, 116 / 245)]),
        ("garvie/ivlev", [(0, 0), (1, 0), (IVLEV, 1.5 * IVLEV * (1 - IVLEV))]),
        ("ecology-etd/predation-2d", [(0, 0), (1, 0), (0.8728416, 0.8728416)]),
        ("ecology-etd/competition-2d", [(0, 0), (1, 0), (0, 1), (0.8 / 0.862, 0.31 / 0.862)]),
        ("ecology-etd/mutualism-2d", [(0, 0), (1, 0), (0, 1), (1.2 / 0.862, 1.69 / 0.862)]),
    ],
)
def test_the_other_papers_equilibria(name, expected):
    report = parsim.analyse(name)
    np.testing.assert_allclose(states(report), expected, atol=1e-7)
    assert not any(entry["turing"]["unstable"] for entry in report["equilibria"])


NONLOCAL = model(
    {
        "u": {
            "reaction": "u*(1 - average(u, 3, flat))",
            "diffusion": 0.01,
            "velocity": "0.2*toward(u, 2) + 0.01*grad(u)",
            "initial": 1,
        }
    },
    (1, 1),
    kernels={"flat": "1 - r^8"},
)


@pytest.mark.parametrize(
    "case",
    [
        "eco-epidemic/example-1",
        "cross-diffusion/transposed",
        "eco-epidemic/example-3",
        "ecology-etd/predation-turing",
        NONLOCAL,
    ],
    ids=lambda c: str(c)[:30],
)
def test_a_small_mode_grows_at_the_predicted_rate(case):
    entry = parsim.analyse(case)["equilibria"][-1]
    k, growth = entry["turing"]["k"], entry["turing"]["growth"]
    assert entry["turing"]["unstable"]
    length = np.pi / k
    settings = {
        f"species.{name}.initial": f"{level!r}*(1 + 1e-9*cos({k!r}*x))"
        for name, level in entry["state"].items()
    }
    settings |= {
        "domain.x": [0, length],
        "domain.y": [0, length],
        "domain.cells": 40,
        "domain.points": "centres",
    }
    settings |= {"time.scheme": "imex", "time.dt": 0.02, "method.laplacian_order": 2}
    early, late = (
        np.ptp(solve(case, {**settings, "time.end": end / growth})[0]) for end in (6, 10)
    )
    assert np.log(late / early) / 4 == pytest.approx(1, abs=0.01)


def test_a_wind_makes_the_instability_oscillatory():
    turing = parsim.analyse(
        "eco-epidemic/example-1", {"species.S.velocity": [0, 2], "species.I.velocity": [0, 2.5]}
    )["equilibria"][-1]["turing"]
    assert turing["kind"] == "oscillatory" and turing["direction"] == [0, 1]


def test_check_warns_of_a_grid_that_cannot_hold_the_pattern(capsys):
    for settings, warning in (
        ([], ""),
        (["domain.cells=50"], "cannot resolve"),
        (["domain.x=[0,1]", "domain.y=[0,1]"], "too small"),
    ):
        assert main(["check", "eco-epidemic/example-1", *(f"--set={s}" for s in settings)]) == 0
        output = capsys.readouterr().out
        assert warning in output and ("warning" in output) == bool(warning)


@pytest.mark.parametrize(
    ("field", "kind"),
    [
        ("cos(0.6*x + 0.8*y)", "stripes"),
        ("cos(x) + cos(x/2 + 0.866*y) + cos(x/2 - 0.866*y)", "spots"),
        ("-cos(x) - cos(x/2 + 0.866*y) - cos(x/2 - 0.866*y)", "spots"),
    ],
)
def test_pattern_measures_on_known_fields(field, kind):
    parsim.run(
        model({"u": {"initial": field}, "flat": {"initial": 1}}, (80, 70), [200, 180], end=0),
        "out",
        quiet=True,
    )
    measured = parsim.analyse("out")["patterns"]
    assert (measured["u"]["kind"], measured["flat"]["kind"]) == (kind, "uniform")
    assert measured["u"]["wavelength"] == pytest.approx(2 * np.pi, rel=0.02)


def test_the_command_prints_json_and_draws(capsys):
    parsim.run(
        "eco-epidemic/example-1",
        "out",
        {"domain.cells": 80, "domain.x": [0, 40], "domain.y": [0, 40]},
        quiet=True,
    )
    assert main(["analyse", "out", "--json"]) == 0
    report = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert report["R0"] is None
    assert report["patterns"]["I"]["wavelength"] == pytest.approx(
        report["predicted_wavelength"], rel=0.1
    )
    assert main(["analyse", "out", "--vary", "beta=30:50", "--stability"]) == 0
    assert main(["analyse", "out", "--vary", "beta=30:50", "--vary", "D_S=1:9"]) == 0
    assert "Turing-unstable, stationary" in capsys.readouterr().out
    assert {p.stem for p in Path("out").glob("*.png")} == {
        "dispersion",
        "well-mixed",
        "thresholds",
        "map",
        "patterns",
        "stability",
    }


def test_converge_measures_orders_and_errors(capsys):
    case = model(
        {"u": {"reaction": "-2*u", "diffusion": 1, "initial": "cos(x)"}}, ("pi",), 10, dt=0.1
    )
    by_step = converge(parsim.load(case), "dt", 3, ["imex-euler", "imex", "etdrk4"])["schemes"]
    assert [round(rows[-1]["order"]) for rows in by_step.values()] == [1, 2, 4]
    for order in (2, 4):
        settings = {"method.laplacian_order": order, "time.scheme": "etdrk4"}
        rows = converge(parsim.load(case, settings), "grid", 3)["schemes"]["etdrk4"]
        true_error = abs(
            solve(case, settings | {"time.dt": 0.0125})[0] * np.exp(3) / np.cos(points(case)[0]) - 1
        ).max()
        assert (rows[-1]["order"], rows[0]["error"]) == pytest.approx((order, true_error), rel=0.05)
    assert (
        main(
            [
                "converge",
                "ecology-etd/timing",
                "--schemes",
                "euler,imex3",
                "--set",
                "time.dt=0.5",
                "--levels",
                "4",
            ]
        )
        == 0
    )
    assert (
        "diffusion limit" in capsys.readouterr().out and Path("analysis/convergence.png").exists()
    )


def test_the_search_finds_all_256_equilibria_of_eight_weak_competitors():
    rates = [f"s{i}*(1 - s{i} - 0.3*s{(i + 1) % 8} - 0.2*s{(i + 3) % 8})" for i in range(8)]
    case = model({f"s{i}": {"reaction": rate, "initial": 0.1} for i, rate in enumerate(rates)})
    assert len(search.search(WellMixed(parsim.load(case)))[0]) == 256


def test_roots_of_a_single_transcendental_term_are_found():
    found = states(
        parsim.analyse(model({"u": {"reaction": "u*cos(u)*(u < 6) - (u >= 6)", "initial": 1}}))
    )
    np.testing.assert_allclose(sorted(found[:, 0]), [0, np.pi / 2, 3 * np.pi / 2])
