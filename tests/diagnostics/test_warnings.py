import re

import numpy as np
import pytest
from helpers import brusselator, long, model, on_defaults, points, refusal, start, write_case

import parsim
from parsim.casefile import bundled
from parsim.cli.main import main


@pytest.fixture
def said(capsys):
    """What a run prints, and what `check` does."""

    def both(case, settings=None):
        parsim.simulate(case, settings or {})
        ran = capsys.readouterr().err
        assert main(["check", write_case(parsim.load(case, settings or {}).source.table)]) == 0
        return ran, "".join(re.findall("warning: .*\n", capsys.readouterr().out))

    return both


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"species.u.boundary_value": 1}, "species.u.boundary_value"),
        (
            {
                "species.u.boundary_value": 1,
                "species.u.diffusion": 0,
                "domain.boundary": "absorbing",
            },
            "species.u.boundary_value",
        ),
        ({"species.u.noise_kind": "per-cell"}, "species.u.noise_kind"),
        ({"time.tolerance": 1e-8}, "time.tolerance"),
        ({"method.tolerance": 1e-8}, "method.tolerance"),
        ({"method.petsc_options": "-pc_type sor"}, "method.petsc_options"),
        ({"method.solver": "petsc", "time.scheme": "euler"}, "method.solver"),
        ({"method.splitting_speed": 1}, "method.splitting_speed"),
        ({"seed": 3, "species.u.initial": 1}, "seed"),
        ({"parameters": {"a": 1}, "definitions": {"b": "2*a"}}, "parameters.a"),
    ],
)
def test_a_key_with_no_effect_is_named(said, settings, key):
    assert all(f"{key} has no effect" in text for text in said(brusselator(end=0.02), settings))


def test_a_petsc_option_that_nothing_reads_is_named(said):
    options = "-pc_type sor -pc_sor_omga 1.2 -ksp_gmres_restart 9"
    ran, _ = said(brusselator(method={"solver": "petsc", "petsc_options": options}))
    assert re.findall(r"(-\w+) has no effect", ran) == ["-pc_sor_omga", "-ksp_gmres_restart"]


def test_a_resumed_run_does_not_warn_of_its_written_defaults(capsys):
    parsim.run(brusselator(end=0.1), "out", quiet=True)
    parsim.resume("out", {"time.end": 0.2}, quiet=True)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("key", "formula", "warns"),
    [
        ("initial", "hypot(x - 5, y - 5) < 0.5", True),
        ("initial", "exp(-1e4*((x - 5)^2 + (y - 5)^2))", True),
        ("initial", "where(4.8 < x < 5.2, 2, 1)", True),
        ("initial", "x < 2 or abs(x - 7) < 0.1", True),
        ("reaction", "x == 5 and t > 0", True),
        ("initial", "none*(x < 3)", False),
        ("initial", "not (x > 2 and y > 2)", False),
    ],
)
def test_what_misses_every_cell_is_named_with_its_remedy(said, key, formula, warns):
    species = {"u": {"initial": 1, "diffusion": "1 + none", key: formula}}
    for text in said(model(species, (10, 10), 10, parameters={"none": 0})):
        assert (f"species.u.{key}" in text and "point(x, y)" in text) if warns else not text


@pytest.mark.parametrize("domain", [{}, {"points": "nodes"}, {"boundary": "periodic"}], ids=str)
@pytest.mark.parametrize("cells", [[7, 5], [40, 31]])
def test_a_point_is_a_unit_mass_on_any_grid(cells, domain):
    species = {
        "u": {"initial": "3*point(2.2, 1.3)"},
        "edge": {"initial": "point(0, 3)"},
        "fed": {"initial": 0, "reaction": "2*point(1, 1)"},
    }
    case = model(species, (4, 3), cells, domain=domain)
    parsim.run(case, "out", quiet=True)
    np.testing.assert_allclose(
        np.loadtxt("out/totals.csv", delimiter=",", skiprows=1)[1, 1:4], [3, 1, 2]
    )
    centre = [np.average(axis, weights=start(case)[0]) for axis in points(case)]
    np.testing.assert_allclose(centre, [2.2, 1.3])


def test_a_point_on_a_coast_stays_whole_and_one_at_sea_is_refused():
    case = model({"u": {"initial": "point(2, 2)"}}, (4, 4), 4, domain={"habitat": "x + y < 4.1"})
    assert start(case).sum() == pytest.approx(1)
    for place in ("3.6, 3.6", "5, 1"):
        settings = {"species.u.initial": f"point({place})"}
        assert f"point({place}) is outside" in refusal(case, settings, parsim.simulate)


FRONTS = {
    "Fisher": {"u": {"reaction": "u*(1 - u)", "diffusion": "D", "initial": "x < 10"}},
    "smooth start": {"u": {"reaction": "u*(1 - u)", "diffusion": "D", "initial": "exp(-x^2/8)"}},
    "bistable": {"u": {"reaction": "u*(1 - u)*(u - 0.2)", "diffusion": "D", "initial": "x < 10"}},
    "with a latent class": {
        "S": {"reaction": "-2*S*I", "initial": 1},
        "E": {"reaction": "2*S*I - E", "diffusion": "D", "initial": 0},
        "I": {"reaction": "E - I/2", "diffusion": "D", "initial": "0.01*(x < 10)"},
    },
}


@pytest.mark.parametrize("name", FRONTS)
def test_a_front_that_the_grid_cannot_resolve_is_named_with_a_spacing_that_does(said, name):
    case = on_defaults(FRONTS[name], (60,), 30, 30, parameters={"D": 0.02})
    for text in said(case):
        spacing = float(re.search(r"resolve.* spacing of (\S+) or less", text)[1])
    assert said(case, {"domain.cells": int(60 / spacing) + 1}) == ("", "")


def test_the_error_of_a_fronts_speed_is_that_of_the_laplacian_in_use(said):
    """With cells as wide as the front, min over κ of (1 + 4·sinh²(κ/2))/κ is 2.0734 and not 2."""
    case = on_defaults(FRONTS["smooth start"], (60,), 60, 5, parameters={"D": 1})
    assert all("about 4% too fast" in text for text in said(case))
    assert all("too slowly" in text for text in said(case, {"method.laplacian_order": 4}))
    finer = {"domain.cells": 75, "species.u.initial": "exp(-x)"}
    assert all("about 2% too fast" in text for text in said(case, finer))
    assert said(case, finer | {"method.laplacian_order": 4}) == ("", "")
    channel = finer | {"domain.y": [0, 4], "domain.cells": [75, 5]}
    assert all("about 2% too fast" in text for text in said(case, channel))


@pytest.mark.parametrize("name", ["Fisher", "bistable"])
def test_there_is_no_front_between_islands(said, name):
    domain = {"habitat": "abs(x - 10) > 2"}
    case = on_defaults(FRONTS[name], (20,), 20, 10, parameters={"D": 0.02}, domain=domain)
    assert said(case) == ("", "")
    assert all("resolve" in text for text in said(case, {"species.u.initial": "x < 4"}))


def test_a_pattern_at_the_scale_of_the_grid_is_named_at_the_end(said):
    species = {
        "u": {"reaction": "2 - 5*u + u^2*v", "diffusion": 1, "initial": "uniform(1.9, 2.1)"},
        "v": {"reaction": "4*u - u^2*v", "diffusion": 8, "initial": 2},
    }
    assert all("resolve" in text for text in said(on_defaults(species, (50,), 20, 30)))
    assert said(on_defaults(species, (50,), 100, 30)) == ("", "")


def test_a_bump_in_time_that_a_fixed_step_cannot_follow_is_named(said):
    case = model(
        {"u": {"reaction": "exp(-((t - 0.53)/w)^2)", "initial": 0}}, parameters={"w": 0.01}
    )
    assert "bump near t = 0.53" in said(case)[0]
    assert not said(case, {"parameters.w": 0.3})[0]


@pytest.mark.parametrize(
    ("species", "warns"),
    [
        ({"reaction": "u*(1 - u)", "initial": "where(x < 5, 1, 1e-16)"}, True),
        ({"reaction": "u*where(x < 5, 1 - u, where(t < 10, -4, 4*(1 - u)))", "initial": 1}, True),
        ({"reaction": "u*(1 - u)", "initial": "exp(-x^2)"}, False),
        ({"reaction": "u*where(x < 5, 1 - u, -4)", "initial": 1}, False),
    ],
)
def test_the_floor_is_named_when_it_decides(said, species, warns):
    case = model({"u": {**species, "diffusion": 1}}, (200,), 500, 20, 0.05)
    assert ("floor may decide" in said(case)[0]) == warns


def test_a_trough_below_all_numbers_is_named(said):
    case = on_defaults({"u": {"reaction": "where(t < 300, -u, u)", "initial": 1}}, end=600)
    assert "under 1e-100" in said(case)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [long(name) if "hantavirus" in name else name for name in bundled.names()]
)
def test_check_warns_of_no_bundled_case_falsely(name, capsys):
    # The paper's own grid has under five cells to a wave.
    coarse = {f"cross-diffusion/transposed{each}" for each in ("", "-1.3", "-1.5")}
    coarse.add("garvie/holling-invasion")  # The paper's grid speeds this invasion up by 3%.
    coarse |= {"fitting/lanternfly", "fitting/lanternfly-jumps"}  # Their page is about this trap.
    assert main(["check", name]) == 0
    assert ("warning" in capsys.readouterr().out) == (name in coarse)


@pytest.mark.parametrize(
    ("followed", "host", "warns"),
    [
        ("v", "x > 0.5", True),
        ("v", "x^2", False),
        ("v", "1", False),
        long("where(x > 0.5, 2, 1)", "1", True),
        long("average(v, 0.2)", "x > 0.5", False),
    ],
)
def test_taxis_across_a_jump_is_warned_of(followed, host, warns, capsys):
    species = {
        "u": {"diffusion": 1, "velocity": f"grad({followed})", "initial": 1},
        "v": {"initial": host},
    }
    parsim.simulate(on_defaults(species, (1,), 16, 0.01))
    assert ("a field that jumps" in capsys.readouterr().err) == warns
