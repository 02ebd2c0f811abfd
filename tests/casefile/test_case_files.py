import codecs
from pathlib import Path

import numpy as np
import pytest
from helpers import brusselator, model, refusal, solve, write_case

import parsim

CLEAN = """title = "Réaction"
[parameters]
beta = -1.5  # très petit
[species.u]
reaction = "beta*u^2*2"
initial = "1 + uniform(0, 1)"
[domain]
x = [0, 1]
cells = 4
[time]
end = 0.2
dt = 0.1
"""


AS_SAVED = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("^2*2", "²×2").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "greek": CLEAN.replace("beta", "β")
    .replace("species.u", "species.é")
    .replace("*u^", "*e\u0301^")
    .encode(),
    "micro sign and mu": CLEAN.replace("beta =", "\u00b5 =").replace("beta*", "\u03bc·").encode(),
    "pasted": CLEAN.replace("= -", "=\u00a0−").replace('"beta*u^2*2"', "“beta·u²×2”").encode(),
}


@pytest.mark.parametrize("variant", AS_SAVED)
def test_files_as_people_save_them(variant):
    Path("clean.toml").write_text(CLEAN, encoding="utf-8")
    Path("saved.toml").write_bytes(AS_SAVED[variant])
    assert np.array_equal(solve("saved.toml"), solve("clean.toml"))
    assert parsim.load("saved.toml").title == "Réaction"


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("-1.5 ", "-1,5 ", ["line 3", "point"]),
        ("dt = 0.1", "dt = 1/3", ["line 12", "in quotes"]),
        ("title", "My model\ntitle", ["line 1", "#"]),
        ("cells = 4", "cells = 4\ncells = 5", ["line 10", "Keep one"]),
        ("reaction", "reacton", ["line 5", "species.u.reacton", "Did you mean 'reaction'?"]),
        ("[time]", "[tme]", ["line 10", "Did you mean 'time'?"]),
        ("cells = 4", "cells = 4\nscheme = 'euler'", ["Did you mean 'time.scheme'?"]),
        ("end = 0.2\n", "", ["time.end", "missing"]),
    ],
)
def test_a_fault_names_the_file_the_line_and_the_remedy(old, new, expected):
    Path("bad.toml").write_text(CLEAN.replace(old, new), encoding="utf-8")
    message = refusal("bad.toml")
    assert all(part in message for part in ["bad.toml", *expected]), message


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"definitions.a": "b", "definitions.b": "a + 1"}, "circular definition"),
        ({"species.u.initial": "v", "species.v.initial": "u"}, "circular definition"),
        ({"parameters.u": 1}, "also declared"),
        ({"parameters.a": "x"}, "must be constant"),
        ({"parameters.a": float("nan")}, "finite"),
        ({"parameters.unheard": 1}, "no such name"),
        ({"species.a b.initial": 1}, "cannot be a name"),
        ({"species.u": 3}, "must be a table"),
        ({"species.u.diffusion": -1}, "ill-posed"),
        (
            {"species.u.diffusion": {"u": 1, "v": 3}, "species.v.diffusion": {"u": 3, "v": 1}},
            "eigenvalue -2",
        ),
        ({"species.u.diffusion": {"v": 1}, "species.v.diffusion": {"u": -1}}, "ill-posed"),
        ({"species.u.diffusion": {"w": 1}}, "unknown species"),
        ({"species.u.velocity": 1}, "one expression per axis"),
        ({"species.u.velocity": [1, 2, 3]}, "2 components"),
        ({"species.u.velocity": "toward(v, 0.2)"}, "under one cell"),
        ({"species.u.reaction": "grad(v)"}, "vector"),
        ({"species.u.initial": True}, "Give a number"),
        ({"domain.cells": [4]}, "one per axis"),
        ({"domain.cells": 2.5}, "whole number"),
        ({"domain.cells": 10**9}, "cannot fit"),
        ({"domain.x": [1, 0]}, "lower end first"),
        ({"domain.boundary": "periodc"}, "Did you mean 'periodic'?"),
        ({"domain.boundary": {"z": "periodic"}}, "unknown axis"),
        ({"domain.corners": "garvie"}, 'points = "nodes"'),
        ({"domain.habitat": "u > 0"}, "fixed"),
        ({"domain.habitat": "x > 1", "method.solver": "transform"}, "not exact with a habitat"),
        ({"domain.habitat": "x > 1", "method.laplacian_order": 4}, "order 4"),
        ({"method.laplacian_order": "spectral", "method.solver": "petsc"}, "only by transforms"),
        ({"time.dt": 0}, "positive"),
        ({"time.dt": "auto", "time.scheme": "etd-adams4"}, "Set time.dt"),
        ({"time.scheme": "euler", "time.dt": 0.2}, "dt <= 0.13"),
        ({"time.scheme": "etdrk4", "species.u.diffusion": "u"}, '"etdrk4" does not support'),
        ({"time.scheme": "imex3", "species.u.noise": 1}, "cannot carry the noise"),
        ({"time.dt": "auto", "species.u.noise": 1}, "noise cannot use"),
        ({"time.scheme": "semi-implicit", "species.u.reaction": "u*v"}, "not linear in u"),
        ({"time.scheme": "semi-implicit", "species.u.reaction": "u > 1"}, "not linear in u"),
        ({"output.every": 1e-12}, "outputs"),
        ({"seed": -1}, "whole number"),
        ({"analysis.infected": ["u"]}, "table of rates"),
        ({f"species.s{i}.initial": 1 for i in range(70)}, "limit of 64"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, expected):
    assert expected in refusal(brusselator(), settings)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (
            {"species.u.initial": "log(x - 2)"},
            "species.u.initial: the start is not finite at x = 0.18",
        ),
        ({"species.u.diffusion": "x - 2"}, "ill-posed"),
        ({"domain.habitat": "x > 9"}, "no cell"),
        ({"domain.cells": 2_000_000}, "of memory"),
        ({"method.solver": "petsc", "method.petsc_options": "-ksp_type nonesuch"}, "nonesuch"),
    ],
)
def test_a_refused_run_leaves_nothing(settings, expected):
    assert expected in refusal(
        brusselator(), settings, lambda case, given: parsim.run(case, "out", given)
    )
    assert not Path("out").exists()


def test_extends_merges_key_by_key_and_settings_come_last():
    Path("deep").mkdir()
    write_case(
        {"extends": "eco-epidemic/example-3", "parameters": {"beta": 44, "c": 6}}, "deep/a.toml"
    )
    write_case({"extends": "deep/a.toml", "species": {"Y": {"initial": 2}}}, "b.toml")
    case = parsim.load("b.toml", ["parameters.c=7", "time.dt=1/8", "domain.cells=[30, 40]"])
    assert [case.parameters[name] for name in ("beta", "c", "mu")] == [44, 7, 1.8]
    assert (case.time.dt, case.domain.cells, case.species[2].initial) == (0.125, (30, 40), 2)
    assert case.species[2].velocity


def test_a_fault_in_a_parent_names_the_parent():
    write_case(model({"u": {"initial": "oops"}}), "parent.toml")
    assert refusal(write_case({"extends": "parent.toml"})).startswith("parent.toml, line 2")


def test_limits_on_files():
    assert "circular" in refusal(write_case({"extends": "model.toml"}))
    for i in range(30):
        write_case({"extends": f"{i + 1}.toml"}, f"{i}.toml")
    assert "files deep" in refusal("0.toml")
    Path("big.toml").write_text("#" * (2 << 20))
    assert "limit of 1 MiB" in refusal("big.toml")
    Path("nested.toml").write_text("a = " + "[" * 5000)
    assert "nested.toml" in refusal("nested.toml")
    assert "Did you mean 'eco-epidemic/example-2'?" in refusal("eco-epidemic/exampel-2")


def test_a_case_is_immutable():
    case = parsim.load("starter")
    with pytest.raises(TypeError):
        case.parameters["beta"] = 2
    assert parsim.load(case, {"parameters.beta": np.float64(2)}).parameters["beta"] == 2
    assert parsim.load(case).parameters["beta"] == 0.6
