import errno
import os
import random
import re
import shutil
import signal
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import (
    ADAPTIVE_SCHEMES,
    SCHEMES,
    TESTS,
    assert_same_run,
    brusselator,
    cli,
    command,
    finish,
    in_one_mpirun,
    kill,
    launch,
    long,
    model,
    refusal,
    snapshots,
    totals,
    wait_for,
    write_case,
)

import parsim

OUTPUT = {"every": 0.11, "totals_every": 0.05, "checkpoint_every": 0.15}
STIFF = {"method.solver": "petsc", "species.v.diffusion": 9000}
VARIANTS = {
    **{scheme: (scheme, {"method.solver": "transform"}) for scheme in SCHEMES},
    **{
        f"{scheme}, petsc": (scheme, {"method.solver": "petsc"})
        for scheme in ("imex", "semi-implicit", "etdrk4", "etd-adams5")
    },
    **{f"{scheme}, auto": (scheme, {"time.dt": "auto"}) for scheme in ADAPTIVE_SCHEMES},
    "multigrid": ("imex3", {**STIFF, "time.dt": "auto"}),
    "multigrid, semi-implicit": ("semi-implicit", STIFF),
    "weak and strong implicit reaction": (
        "semi-implicit",
        {"species.v.reaction": "2*u - v*(old(u)^2 + 40*(x > 3)*(sin(40*t) > 0))"},
    ),
    "gamg": ("imex", {**STIFF, "method.petsc_options": "-pc_type gamg"}),
    "by density": ("imex", {"species.u.diffusion": "u/9"}),
    "balanced": ("auto", {"time.dt": "auto", "domain.habitat": "x < y + 1"}),
    "noise": ("imex", {"species.u.noise": "u/9", "species.u.noise_kind": "per-cell"}),
    "transport": ("imex", {"species.u.velocity": "toward(v, 1)", "species.u.initial": "x < 2"}),
}


def checkpoints(folder="out"):
    return sorted(Path(folder, "checkpoints").glob("*.h5"))


def cut_short(name):
    """A copy of a finished run, as if it had died before its last checkpoint."""
    shutil.copytree(f"whole/{name}", f"cut/{name}")
    earlier, last = checkpoints(f"cut/{name}")
    last.unlink()
    with h5py.File(earlier) as file:
        assert 0 < file.attrs["time"] < 0.5
    return f"cut/{name}"


@pytest.mark.parametrize("name", VARIANTS)
def test_a_resumed_run_is_bit_for_bit_an_unbroken_one(name):
    scheme, settings = VARIANTS[name]
    parsim.run(brusselator(scheme, output=OUTPUT), f"whole/{name}", settings, quiet=True)
    assert parsim.resume(cut_short(name), quiet=True).finished
    assert_same_run(f"cut/{name}", f"whole/{name}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "names"),
    [
        ("1x2", "3x1", ["imex", "etd-adams4", "imex, petsc", "rock4, auto", "balanced", "noise"]),
        *(long(a, b, VARIANTS) for a, b in (("1x2", "3x1"), ("2x2", "3x1"), ("3x1", "1x2"))),
    ],
)
def test_resuming_on_the_same_split_and_on_another(first, second, names):
    variants = {name: VARIANTS[name] for name in names}

    def under(split, calls):
        in_one_mpirun(calls, int(split[0]) * int(split[2]), PARSIM_SPLIT=split)

    under(
        first,
        [
            ["run", brusselator(s, output=OUTPUT), f"whole/{name}", settings]
            for name, (s, settings) in variants.items()
        ],
    )
    under(first, [["resume", cut_short(name)] for name in variants])
    for name in variants:
        assert_same_run(f"cut/{name}", f"whole/{name}")
    shutil.rmtree("cut")
    under(second, [["resume", cut_short(name)] for name in variants])
    for name, (scheme, settings) in variants.items():
        by_transform = settings.get("method.solver") == "transform" and scheme != "semi-implicit"
        assert_same_run(f"cut/{name}", f"whole/{name}", 1e-12 if by_transform else 1e-9)


@pytest.mark.parametrize("scheme", ["imex", "euler", "etd-adams6"])
@pytest.mark.parametrize("first_end", [0, 0.05, 0.22])
def test_the_end_can_be_extended_after_a_move(scheme, first_end):
    output = {"times": [0.05, 0.22]}
    parsim.run(brusselator(scheme, output=output), "whole", quiet=True)
    parsim.run(brusselator(scheme, end=first_end, output=output), "short", quiet=True)
    Path("short").rename("moved here")
    parsim.resume("moved here", ["time.end=0.5"], quiet=True)
    assert_same_run("moved here", "whole")
    assert parsim.load("moved here").time.end == 0.5


FORCINGS = {
    "seasons": "0.2*sin(300*t)",
    "pulses": "3*(sin(500*t + x) > 0.9)",
    "a root of the time": "sqrt(t)*(t > 0.001)",
    "a delay": "0.2*past(u, 0.006)*(t < 0.032)",
}


@pytest.mark.parametrize("forcing", FORCINGS)
@pytest.mark.parametrize("dt", ["auto", 0.005])
def test_an_extended_run_is_bit_for_bit_an_unbroken_one_under_forcing(forcing, dt):
    species = {"u": {"reaction": f"{FORCINGS[forcing]} - u", "diffusion": 0.1, "initial": "x"}}
    case = model(species, end=0.025, dt=dt, scheme="rock4", output={"every": 0.025})
    parsim.run(case, "short", quiet=True)
    parsim.resume("short", {"time.end": 0.05}, quiet=True)
    # The longer run is cut off at the same time, but has looked for its stops much further ahead.
    stop = {"time.end": 4000, "output.totals_every": 0.025, "events": [{"at": 0.05, "stop": True}]}
    parsim.run(case, "whole", stop, quiet=True)
    for (_, short), (_, whole) in zip(snapshots("short"), snapshots("whole"), strict=True):
        assert np.array_equal(short["u"], whole["u"])


@pytest.fixture
def finished():
    parsim.run(brusselator(output=OUTPUT), "whole", quiet=True)
    shutil.copytree("whole", "out")


@pytest.mark.slow
def test_a_finished_run_resumes_with_nothing_to_do(finished):
    before = [path.stat().st_mtime_ns for path in Path("out").glob("*/*.h5")]
    assert "after 0 steps" in cli("resume", "out").stdout
    assert [path.stat().st_mtime_ns for path in Path("out").glob("*/*.h5")] == before
    assert len(checkpoints()) == 2
    assert_same_run("out", "whole")


def test_a_run_without_a_checkpoint_starts_over(finished):
    shutil.rmtree("out/checkpoints")
    Path("out/snapshots/.000009.h5.0123456789ab.part").write_text("left by a kill")
    parsim.resume("out", quiet=True)
    assert_same_run("out", "whole")
    assert not list(Path("out").rglob("*.part"))


@pytest.mark.parametrize(
    "setting",
    ["domain.cells=12", "time.scheme=imex3", "species.w.initial=1", "seed=3", "time.end=0.1"],
)
def test_a_change_that_invalidates_the_state_is_refused(finished, setting):
    text = Path("out/case.toml").read_text()
    assert setting.partition("=")[0] in refusal("out", [setting], parsim.resume)
    assert Path("out/case.toml").read_text() == text
    assert_same_run("out", "whole")


def test_an_edited_case_file_is_caught_too(finished):
    Path("out/case.toml").write_text(
        Path("out/case.toml").read_text().replace("0.05\n", "0.06\n", 1)
    )
    assert "species.u.diffusion" in refusal("out", (), parsim.resume)


@pytest.mark.slow
def test_a_truncated_checkpoint_falls_back_with_a_warning(finished):
    os.truncate(checkpoints()[-1], 3000)
    assert "falling back" in cli("resume", "out", ranks=2).stderr
    assert_same_run("out", "whole", 1e-12)


@pytest.mark.slow
def test_no_flipped_byte_changes_the_result(finished):
    last = checkpoints()[-1]
    good, caught = last.read_bytes(), 0
    parsim.resume("whole", {"time.end": 0.54}, quiet=True)
    shutil.move("out", "base")
    for position in range(0, len(good), 61):
        shutil.rmtree("out", ignore_errors=True)
        shutil.copytree("base", "out")
        last.write_bytes(good[:position] + bytes([good[position] ^ 0x10]) + good[position + 1 :])
        parsim.resume("out", {"time.end": 0.54}, quiet=True)
        assert np.array_equal(snapshots("out")[-1][1]["u"], snapshots("whole")[-1][1]["u"])
        caught += "damaged" in Path("out/run.log").read_text()
    assert caught > 2 * 8 * 110 / 61  # at least the fields' share


@pytest.mark.slow
def test_with_no_good_checkpoint_the_output_is_left_alone(finished):
    for path in checkpoints():
        path.write_bytes(b"")
    assert "start_from" in cli("resume", "out", code=1).stderr
    assert_same_run("out", "whole")


def test_a_newer_format_is_refused(finished):
    with h5py.File(checkpoints()[-1], "r+") as file:
        file.attrs["format_version"] = 99
    assert "Upgrade parsim" in refusal("out", (), parsim.resume)


def test_a_blow_up_keeps_the_good_output_and_saves_no_nan():
    species = {"calm": {"initial": 1}, "wild": {"reaction": "wild^2", "initial": 1}}
    for scheme, dt in (("imex", 0.01), ("euler", 0.01), ("imex3", "auto")):
        with pytest.raises(parsim.RunError, match=r"wild stopped being finite at t = (1|0\.999)"):
            parsim.run(
                model(
                    species,
                    end=2,
                    dt=dt,
                    scheme=scheme,
                    output={"every": 0.3, "checkpoint_every": 0.2},
                ),
                scheme,
                quiet=True,
            )
        assert [t for t, _ in snapshots(scheme)] == [0, 0.3, 0.6, 0.9]
        for path in checkpoints(scheme):
            with h5py.File(path) as file:
                assert np.isfinite(file["fields/wild"][:]).all()


def test_a_run_stopped_by_the_cfl_limit_goes_on_with_a_smaller_step():
    case = model(
        {"u": {"initial": 1, "velocity": "t"}},
        end=2,
        output={"checkpoint_every": 0.5},
        domain={"boundary": "periodic"},
    )
    with pytest.raises(parsim.RunError, match="CFL"):
        parsim.run(case, "out", quiet=True)
    assert parsim.resume("out", {"time.dt": "auto"}, quiet=True).finished


def test_checkpoints_come_by_the_wall_clock_too():
    parsim.run(brusselator(output={"checkpoint_minutes": 1e-9}), "out", quiet=True)
    assert Path("out/run.log").read_text().count("checkpoint 0") > 2


def unbroken_until(end, case, ranks):
    cli("run", case, "-o", "whole", "--set", f"time.end={end}", ranks=ranks)
    cli("resume", "out", "--set", f"time.end={end}", ranks=ranks)
    assert_same_run("out", "whole")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop", "ranks"),
    [
        (signal.SIGUSR1, 2),
        long(signal.SIGUSR1, 3),
        (signal.SIGINT, 1),
        long(signal.SIGTERM, 1),
        (None, 1),
        long(None, 2),
    ],
)
def test_a_stop_checkpoints_and_exits_75(stop, ranks):
    case = write_case(brusselator("euler", end=1e7, output={"every": 100}))
    job = launch(
        command("run", case, "-o", "out", *([] if stop else ["--walltime", "1s"]), ranks=ranks)
    )
    if stop:
        wait_for(Path("out/snapshots/000001.h5").exists)
        job.send_signal(stop)
    assert finish(job, code=75).stdout.count("parsim resume out") == 1
    with h5py.File(checkpoints()[-1]) as file:
        unbroken_until(file.attrs["time"] + 50, case, ranks)


@pytest.mark.slow
def test_two_runs_cannot_share_a_folder():
    case = write_case(brusselator(end=1e6))
    first = launch(command("run", case, "-o", "out"))
    try:
        wait_for(Path("out/snapshots/000000.h5").exists)
        others = [
            launch(command("resume", "out")),
            launch(command("run", case, "-o", "out", "--overwrite")),
        ]
        assert all("another run is writing" in finish(other, code=2).stderr for other in others)
    finally:
        kill(first)
    cli("resume", "out", "--walltime", "1s", code=75)


KILLED = [
    {"time.scheme": "etd-adams4"},
    {"time.scheme": "auto", "time.dt": "auto", "domain.habitat": "x < y + 1"},
    {"time.scheme": "rosenbrock", "time.dt": "auto"},
    {"time.scheme": "ssp4", "time.dt": "auto", "species.u.velocity": "toward(v, 0.2)"},
    {"time.scheme": "imex", "species.v.diffusion": 0.01},
]


def survive_kills(count, seed, monkeypatch):
    """Each kill is followed by a resume; half of them wait for a file to be half written."""
    chance, mid_write, durations = random.Random(seed), 0, {}
    output = {"every": 0.1, "checkpoint_every": 0.07}
    case = write_case(brusselator(cells=[90, 70], end=2, dt=0.01, output=output))
    for attempt in range(count):
        split, ranks = (("1x1", 1), ("2x2", 4), ("3x1", 3))[attempt % 3]
        monkeypatch.setenv("PARSIM_SPLIT", split)
        run = ["run", case, *(f"--set={k}={v}" for k, v in KILLED[attempt % 5].items()), "-o"]
        if (whole := f"whole-{attempt % 15}") not in durations:
            said = cli(*run, whole, ranks=ranks).stdout
            durations[whole] = min(float(re.search(r"steps in (\S+) s", said)[1]), 1.0)
        while True:
            shutil.rmtree("out", ignore_errors=True)
            job = launch(command(*run, "out", ranks=ranks))
            wait_for(Path("out/case.toml").exists)
            time.sleep(chance.uniform(0, durations[whole]))
            if attempt % 2:
                wait_for(
                    lambda job=job: job.poll() is not None or any(Path("out").glob("*/.*.part")),
                    pause=0,
                )
            if job.poll() is None:
                break
            finish(job)
        kill(job)
        mid_write += any(Path("out").rglob("*.part"))
        for path in Path("out").rglob("*.h5"):
            with h5py.File(path) as file:
                assert len(file)
        cli("resume", "out", ranks=ranks)
        assert_same_run("out", whole)
    return mid_write


@pytest.mark.long
def test_a_few_kills(monkeypatch):
    survive_kills(2, 1, monkeypatch)
    assert len(totals("out")) == 21


@pytest.mark.exhaustive
def test_a_hundred_kills(monkeypatch):
    mid_write = survive_kills(100, 2, monkeypatch)
    print(f"{mid_write} of 100 kills left a half-written file")
    assert mid_write >= 10


def on_a_small_disk(script, kind="tmpfs"):
    """In a private mount namespace, where ./disk is a 400 kB file system."""
    Path("disk").mkdir()
    words = [
        "unshare",
        "--map-root-user",
        "--mount",
        "bash",
        "-c",
        f"mount -t {kind} -o size=400k none disk && {script}",
    ]
    return finish(launch(words))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [long(1), 2])
def test_a_full_disk_leaves_earlier_output_whole(ranks):
    case = write_case(brusselator(cells=[40, 30], output={"every": 0.02, "checkpoint_every": 0.04}))
    run = " ".join(command("run", case, "-o", "disk/out", ranks=ranks))
    result = on_a_small_disk(f"{run}; echo exit $?; cp -r disk/out out")
    assert "exit 1" in result.stdout and "Traceback" not in result.stderr
    assert result.stderr.count("disk or quota is full") == 1
    assert len(snapshots("out")) > 3 and not list(Path("out").rglob("*.part"))
    unbroken_until(0.5, case, ranks)


@pytest.mark.slow
def test_a_file_system_without_fallocate(finished):
    run = " ".join(command("run", "whole/case.toml", "-o", "disk/out", ranks=2))
    on_a_small_disk(f"{run} && cp -r disk/out copy", "ramfs")
    assert_same_run("copy", "whole", 1e-12)


@pytest.mark.parametrize("number", [errno.EOPNOTSUPP, errno.EINVAL])
def test_a_c_library_that_cannot_reserve_space(number, finished, monkeypatch):
    def refuse(*given):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "posix_fallocate", refuse)
    assert_same_run(parsim.run("whole/case.toml", "again", quiet=True), "whole")


def test_a_stop_file_stops_one_run_and_goes(finished):
    Path("out/parsim.stop").touch()
    assert not parsim.resume("out", {"time.end": 1}, quiet=True).finished
    assert "stopped by the stop file" in Path("out/run.log").read_text()
    assert parsim.resume("out", quiet=True).finished
    parsim.resume("whole", {"time.end": 1}, quiet=True)
    assert_same_run("out", "whole")


@pytest.mark.slow
@pytest.mark.long
def test_a_read_only_folder_is_named(finished):
    resume = " ".join(command("resume", "disk/out", "--set", "time.end=1", ranks=2))
    fresh = " ".join(command("run", "starter", "-o", "disk/new"))
    result = on_a_small_disk(
        f"cp -r out disk/ && mount -o remount,bind,ro disk && {resume}; echo exit $?; "
        f"{fresh}; echo exit $?"
    )
    assert result.stdout.count("exit 2") == 2
    assert result.stderr.count("Read-only file system") == 2 and "Traceback" not in result.stderr


@pytest.mark.parametrize("name", ["adams", "adaptive"])
@pytest.mark.slow
def test_a_folder_of_format_1_opens_and_resumes(name):
    """Never regenerate these folders: every later release must resume them as they are."""
    shutil.copytree(TESTS / "data/format-1" / name, "out")
    kept = parsim.open("out", masked=False).load()
    parsim.run("out/case.toml", "whole", {"time.end": 1}, quiet=True)
    assert "resuming at t = 0.5" in cli("resume", "out", "--set", "time.end=1").stdout
    assert parsim.open("out", masked=False).sel(time=kept.time).equals(kept)
    assert_same_run("out", "whole", 1e-9 if name == "adams" else 1e-4)
