import os
import pty
import subprocess
import tracemalloc
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import xarray
from helpers import (
    SCHEMES,
    brusselator,
    cli,
    command,
    finish,
    launch,
    model,
    refusal,
    snapshots,
    totals,
    write_case,
)
from PIL import Image

import parsim
from parsim.cli.main import main
from parsim.simulation import ranks, stopping
from parsim.simulation.runs import set_up


def ramp(ndim=2, **tables):
    species = {
        "u": {"initial": " + ".join(["x", "10*y", "100*z"][:ndim]), "reaction": 1},
        "β": {"initial": 2},
    }
    return model(
        species, (5, 3, 2)[:ndim], [5, 6, 4][:ndim], **{"output": {"every": 0.5}, **tables}
    )


def test_a_snapshot_opens_in_xarray_as_it_is():
    parsim.run(ramp(3), "out", quiet=True)
    with xarray.open_dataset("out/snapshots/000002.h5") as data:
        assert data.u.dims == ("x", "y", "z") and data.u.dtype == np.float64
        assert (data.attrs["time"], data.attrs["format_version"]) == (1, 1)
        np.testing.assert_allclose(data.u, data.x + 10 * data.y + 100 * data.z + 1)


def test_totals_hold_integrals_then_extremes():
    parsim.run(ramp(), "out", quiet=True)
    header, *_, last = Path("out/totals.csv").read_text(encoding="utf-8").splitlines()
    assert header == "time,u,β,u_min,u_max,β_min,β_max"
    np.testing.assert_allclose(np.array(last.split(","), float), [1, 15 * 18.5, 30, 4, 33, 2, 2])


def test_open_is_lazy_and_indexes_like_any_dataset():
    data = parsim.open(parsim.run(ramp(), "out", quiet=True))
    expected = np.array([fields["u"] for _, fields in snapshots("out")])
    assert data.u.dims == ("time", "x", "y") and list(data.time) == [0, 0.5, 1]
    assert np.array_equal(data.u[::-1, [3, 1], 1::2], expected[::-1, [3, 1], 1::2])
    Path("out/snapshots/000000.h5").unlink()
    assert data.u.sel(time=1, x=0.5, y=0.25) == expected[2, 0, 0]


def test_species_may_take_the_names_of_axes():
    parsim.run(
        model({name: {"initial": i} for i, name in enumerate(["x", "y", "time"])}, (1, 1)),
        "out",
        quiet=True,
    )
    data = parsim.open("out")
    assert data["time"].dims == ("time_", "x_", "y_") and (data["time"] == 2).all()
    assert main(["plot", "out"]) == 0


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_xdmf_opens_in_vtk_with_the_axes_the_right_way_round(ndim):
    parsim.run(ramp(ndim), "out", quiet=True)
    # In a process of its own: VTK brings another HDF5.
    Path("read.py").write_text(
        "import numpy\nfrom vtkmodules.vtkIOXdmf2 import vtkXdmfReader\n"
        "from vtkmodules.util.numpy_support import vtk_to_numpy as array\n"
        "reader = vtkXdmfReader()\nreader.SetFileName('out/run.xdmf')\nreader.UpdateTimeStep(0.5)\n"
        "grid = reader.GetOutputDataObject(0)\ngrid = grid.GetBlock(0) if hasattr(grid, "
        "'GetBlock') else grid\n"
        "numpy.savez('seen', points=array(grid.GetPoints().GetData()), "
        "u=array(grid.GetPointData().GetArray('u')))\n"
    )
    finish(launch(command(program=("read.py",))))
    seen = np.load("seen.npz")
    assert len(seen["u"]) == np.prod([5, 6, 4][:ndim])
    assert np.array_equal(seen["points"].max(axis=0), [4.5, 2.75, 1.75][:ndim] + [0] * (3 - ndim))
    np.testing.assert_allclose(seen["u"], seen["points"] @ [1, 10, 100] + 0.5)


def test_a_run_is_overwritten_only_when_asked_and_only_its_own_files():
    parsim.run(ramp(), "out", quiet=True)
    main(["plot", "out"])
    mine = [
        Path("out", name)
        for name in ("notes.txt", "snapshots/best.h5", "checkpoints/keep.h5", "totals.png")
    ]
    for path in mine:
        path.write_text("mine")
    assert "--overwrite" in refusal(ramp(), (), lambda case, _: parsim.run(case, "out"))
    with pytest.raises(parsim.InputError):
        parsim.run(ramp(), "out", {"species.u.initial": "log(-x)"}, overwrite=True)
    assert len(totals("out")) == 3
    parsim.run(ramp(output={}), "out", overwrite=True, quiet=True)
    assert all(path.read_text() == "mine" for path in mine)
    assert len(totals("out")) == 2 and not Path("out/snapshots/000002.h5").exists()
    assert not Path("out/fields.png").exists()


def test_a_users_own_case_toml_is_never_replaced():
    text = Path(write_case(ramp(), "case.toml")).read_text()
    assert "did not write" in cli("run", "case.toml", "-o", ".", "--overwrite", code=2).stderr
    assert Path("case.toml").read_text() == text


def test_a_run_can_replace_the_one_it_starts_from():
    parsim.run(ramp(), "out", quiet=True)
    parsim.run(ramp(), "out", {"start_from": "out"}, overwrite=True, quiet=True)
    assert totals("out")["u_min"][-1] == pytest.approx(5)


def test_a_terminal_gets_a_bar_and_a_log_gets_lines():
    case = write_case(brusselator(output={"every": 0.1}))
    result = cli("run", case, "-o", "batch", "--profile", ranks=2).stdout
    assert "\033" not in result and result.count(" left\n") >= 4
    assert all(part in result for part in ("compute", "halo", "transpose", "solve", "output"))
    screen, terminal = pty.openpty()
    subprocess.run(
        command("run", case, "-o", "seen"), stdout=terminal, env=dict(os.environ), check=True
    )
    assert "\r\033[K[" in os.read(screen, 65536).decode()
    assert "\033" not in Path("seen/run.log").read_text()


def test_libraries_take_one_thread_unless_told():
    probe = (
        "import parsim, scipy.linalg, threadpoolctl as t; "
        "print(max(p['num_threads'] for p in t.threadpool_info()))"
    )
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    for given, expected in (
        ({}, 1),
        ({"OMP_NUM_THREADS": "2"}, min(2, len(os.sched_getaffinity(0)))),
    ):
        assert (
            int(subprocess.check_output(command(program=("-c", probe)), env=environment | given))
            == expected
        )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_step_allocates_no_field(scheme):
    settings = {"time.scheme": scheme, "time.dt": 1e-3, "domain.cells": 300}
    case = parsim.load(
        "garvie/holling" if scheme == "semi-implicit" else "eco-epidemic/example-2", settings
    )
    with ExitStack() as cleanup:
        integrator = set_up(case, ranks.world(), cleanup)
        integrator.advance(1, 8)
        tracemalloc.start()
        integrator.advance(1, 2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 300**2 * 8 / 4


@pytest.mark.parametrize(
    ("name", "cells"), [("eco-epidemic/example-2", 1500), ("examples/gray-scott-3d", 128)]
)
def test_check_predicts_the_memory(name, cells):
    from parsim.simulation.memory import bytes_per_rank

    step = parsim.load(name).time.dt
    settings = {"domain.cells": cells, "time.end": 2 * step}
    # Compiling takes memory too, and which kernels a run needs depends on its grid.
    parsim.run(name, "warm", {**settings, "time.end": step}, quiet=True)
    np.ones(120_000_000)  # the launcher's own peak must not count
    output = cli(
        "run", name, "-o", "out", "--profile", *(f"--set={k}={v}" for k, v in settings.items())
    ).stdout
    measured = 1e6 * float(output.split("peak memory of a rank: ")[1].split()[0])
    assert bytes_per_rank(parsim.load(name, settings)) == pytest.approx(measured, rel=0.2)


def test_durations():
    given = ["2:00:00", "1-12", "1-0:30", "1:30", "90", "45s", "0:00:01.5", "2h"]
    assert list(map(stopping.seconds, given)) == [7200, 129600, 88200, 90, 5400, 45, 1.5, 7200]
    with pytest.raises(parsim.InputError):
        stopping.seconds("soon")


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_pictures_and_movies(ndim, capsys):
    parsim.run(
        ramp(ndim, title="Costs $5 or $\\frac{", definitions={"twice": "2*u"}), "out", quiet=True
    )
    extra = ["--slice", "x=1"] if ndim == 3 else ["--points", "3"]
    assert (
        main(
            [
                "plot",
                "out",
                "--fields",
                "twice,max(u, β)",
                "--times",
                "0,1",
                "--movie",
                "film.gif",
                *extra,
            ]
        )
        == 0
    )
    assert main(["plot", "out", "--format", "pdf", "-o", "elsewhere", "--movie", "film.mp4"]) == 0
    written = capsys.readouterr().out.split()
    assert all(Path(name).stat().st_size > 1000 for name in written)
    assert ("out/space-time.png" in written) == (ndim == 1)
    assert Image.open("film.gif").n_frames == 3


def test_a_picture_has_north_up_and_the_outside_grey():
    case = model({"u": {"initial": "y"}}, (1, 1), 20, end=0, domain={"habitat": "x > 0.5"})
    parsim.run(case, "out", quiet=True)
    main(["plot", "out"])
    pixels = np.asarray(Image.open("out/fields.png").convert("RGB")).astype(int)
    grey, high, low = (
        np.argwhere(abs(pixels - colour).max(axis=2) < 3)
        for colour in ((217, 217, 217), (253, 231, 37), (68, 1, 84))
    )
    assert len(grey) > 20_000
    assert np.median(high[:, 0]) < np.median(grey[:, 0]) < np.median(low[:, 0])
    assert np.median(grey[:, 1]) < np.median(high[:, 1])


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("plot out --fields uu", "Did you mean 'u'?"),
        ("plot out --times 9", "from 0 to 1"),
        ("plot out --slice z=1", "not a 3D run"),
        ("plot out --movie film.avi", ".gif or .mp4"),
        ("plot nowhere", "no run here"),
        ("resume nowhere", "no run here"),
        ("run starter -o new --set oops", "KEY=VALUE"),
        ("run starter -o new --set parameters.bta=1", "Did you mean 'beta'?"),
        ("run starter -o new --walltime soon", "2:00:00"),
        ("run starter -o out/totals.csv", "this is a file"),
        ("check starter --set species.S.initial=sqrt(-x)", "not finite"),
        ("analyse starter --vary bet=1:2", "Did you mean 'beta'?"),
        ("analyse starter --vary beta=2:1", "lower end first"),
        ("converge examples/stochastic-predator-prey", "noise"),
        ("converge eco-epidemic/example-1 --refine grid", "patch width"),
    ],
)
def test_commands_refuse_bad_input_in_one_message(words, expected, capsys):
    parsim.run(ramp(), "out", quiet=True)
    assert main(words.split()) == 2
    assert expected in capsys.readouterr().err
    assert not Path("new").exists() and not Path("nowhere").exists()


def test_cases_new_check_and_doctor(capsys):
    for words in (
        "cases",
        "cases garvie/ivlev",
        "new",
        "check model.toml",
        "new mine --from hantavirus/case-2",
    ):
        assert main(words.split()) == 0
    assert "eco-epidemic/example-12" in capsys.readouterr().out
    assert parsim.load("mine.toml").species == parsim.load("hantavirus/case-2").species
    assert main(["new"]) == 2
    assert "missing" not in cli("doctor").stdout


def test_without_petsc_or_mpi_the_cost_is_named():
    def without(module, *arguments, code):
        program = (
            f"import sys; sys.modules['{module}'] = None; from parsim.cli.main "
            "import main; sys.exit(main())"
        )
        return finish(launch(command(*arguments, program=("-c", program))), code)

    assert "missing  petsc4py" in without("petsc4py", "doctor", code=0).stdout
    assert (
        "pip install petsc"
        in without("petsc4py", "run", "garvie/holling", "-o", "out", code=2).stderr
    )
    assert "parsim doctor" in without("mpi4py", "run", "starter", "-o", "out", code=1).stderr
    assert "R0 = 2.857" in without("mpi4py", "analyse", "starter", code=0).stdout
