import csv
import os
import re
import signal
import sys
from pathlib import Path

import h5py
import pytest
from helpers import (
    ROOT,
    assert_same_run,
    brusselator,
    cli,
    command,
    finish,
    launch,
    long,
    model,
    some_long,
    wait_for,
    write_case,
)
from slurm_cluster import cluster, slurm

import parsim
from parsim.cli.main import main

pytestmark = pytest.mark.slow

AWKWARD = """it's a "$(touch hacked)" `dir` 100%j"""
GROWTH = model({"u": {"reaction": "r*u^2", "initial": "uniform(0.5, 1)"}}, parameters={"r": -1})


def table(folder="sweep"):
    with Path(folder, "sweep.csv").open() as file:
        return list(csv.DictReader(file))


def test_a_sweep_skips_finished_members_and_gathers_one_table():
    sweep = ["sweep", write_case(GROWTH), "-o", "sweep", "--vary", "seed=0:1"]
    cli(*sweep, "--vary", "r=-1,0", "--jobs", 2)
    result = cli(*sweep, "--vary", "parameters.r=-1,0,-1/2,99", code=1, ranks=2)
    assert result.stdout.count("already finished") == 4 and result.stderr.count("Blow-up") == 2
    rows = table()
    assert [row["parameters.r"] for row in rows] == ["-1", "0", "'-1/2", "99"] * 2
    assert [row["status"] for row in rows] == (["finished"] * 3 + ["failed"]) * 2
    assert float(rows[0]["u"]) < float(rows[2]["u"]) < float(rows[1]["u"]) != float(rows[5]["u"])
    parsim.run(GROWTH, "alone", {"seed": 1}, quiet=True)
    assert_same_run(f"sweep/{rows[4]['folder']}", "alone")
    assert (
        "another domain.cells"
        in cli(*sweep, "--vary", "r=-1", "--set", "domain.cells=9", code=2).stderr
    )


@pytest.mark.long
@pytest.mark.parametrize("jobs", [1, 2])
def test_a_stopped_sweep_goes_on_where_it_was(jobs):
    sweep = [
        "sweep",
        write_case(GROWTH),
        "-o",
        "sweep",
        "--vary",
        "seed=0:2",
        "--jobs",
        jobs,
        "--set",
        "time.end=1e9",
    ]
    job = launch(command(*sweep))
    wait_for(Path("sweep/seed=0/snapshots/000000.h5").exists)
    job.send_signal(signal.SIGUSR1)
    finish(job, code=75)
    assert [row["status"] for row in table()] == ["unfinished"] * 3
    cli(*sweep, "--walltime", "6s", code=75)
    assert "resuming at t" in Path("sweep/seed=0/run.log").read_text()


def test_a_sweep_runs_one_member_for_each_draw(capsys):
    Path("draws.csv").write_text("r\n-1\n-0.5\n-1\n")
    sweep = ["sweep", write_case(GROWTH), "-o", "sweep", "--draws", "draws.csv"]
    assert main([*sweep, "--vary", "seed=3"]) == 0
    rows = table()
    assert [row["folder"] for row in rows] == [f"draw=00000{k},seed=3" for k in range(3)]
    assert rows[0]["u"] == rows[2]["u"] and float(rows[0]["u"]) < float(rows[1]["u"])
    Path("draws.csv").write_text("R\n-1\n-2\n")
    assert main(sweep) == 2 and "Did you mean 'r'" in capsys.readouterr().err


def test_a_dry_run_changes_nothing_and_paths_stay_paths(capsys):
    Path(AWKWARD).mkdir()
    case = write_case(brusselator(), f"{AWKWARD}/my case.toml")
    flags = [
        "--nodes",
        "2",
        "--time",
        "1-12:00:00",
        "--account",
        "eco",
        "--partition",
        "long",
        "--launcher",
        "env",
    ]
    assert (
        main(
            [
                "submit",
                case,
                "-o",
                f"{AWKWARD}/out",
                "--set",
                "title=a'b $HOME",
                "--module",
                "mpi/4; touch hacked",
                "--dry-run",
                *flags,
            ]
        )
        == 0
    )
    script = capsys.readouterr().out
    assert not Path(AWKWARD, "out").exists()
    for option in (
        "nodes=2",
        "time=36:00:00",
        "account=eco",
        "partition=long",
        "requeue",
        "open-mode=append",
        r"mem=\d+M",
    ):
        assert re.search(f"^#SBATCH --{option}$", script, re.MULTILINE)
    finish(launch(["bash", "-c", f'module() {{ echo "$2" > loaded; }}\n{script}']))
    assert parsim.open(f"{AWKWARD}/out").title == "a'b $HOME"
    assert Path("loaded").read_text() == "mpi/4; touch hacked\n" and not Path("hacked").exists()
    assert main(["submit", case, "--dry-run", "--account", "a\n#SBATCH --x"]) == 2


@pytest.mark.parametrize(
    "template",
    # The template of a fit is tried with the other tests of fitting.
    some_long(sorted({p.stem for p in (ROOT / "jobs").glob("*.sbatch")} - {"fit"}), "weak-scaling"),
)
def test_each_template_works_by_hand(template):
    write_case(brusselator(parameters={"c": 1}))
    script = re.sub(
        "(?m)^CASE=.*", "CASE=model.toml", (ROOT / f"jobs/{template}.sbatch").read_text()
    )
    script = re.sub(
        "(?m)^LAUNCHER=.*",
        "LAUNCHER=(mpirun)" if "scaling" in template else "LAUNCHER=(env)",
        script,
    )
    script = script.replace("(400 400)", "(11 10)").replace("(100 100)", "(4 3)")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    finish(launch(["bash", "-c", script], PATH=path, SLURM_NTASKS="2", SLURM_ARRAY_TASK_ID="3"))
    runs = [parsim.open(found.parent) for found in sorted(Path("runs").rglob("case.toml"))]
    assert [run.time[-1] for run in runs] == [0.5] * (2 if "scaling" in template else 1)
    assert runs[-1].u.shape[1:] == ((22, 10) if template == "weak-scaling" else (11, 10))


@pytest.fixture(scope="module")
def queue():
    with pytest.MonkeyPatch.context() as patch, cluster(patch):
        yield


def job_id(result):
    return re.search(r"batch job (\d+)", result.stdout)[1]


def wait_until_done(job, timeout=200):
    wait_for(lambda: not slurm("squeue", "-h", "-j", job), timeout, pause=0.3)
    return slurm("scontrol", "show", "job", job)


@pytest.mark.parametrize("launcher", ["mpirun", long("srun --mpi=pmix")])
def test_a_warned_job_checkpoints_requeues_and_finishes(queue, launcher):
    case = write_case(brusselator(end=200, output={"every": 10}))
    out = Path(AWKWARD)
    job = job_id(
        cli(
            "submit", case, "-o", out, "--ranks-per-node", 2, "--time", "10", "--launcher", launcher
        )
    )
    wait_for((out / "snapshots/000001.h5").exists)
    slurm("scancel", "--batch", "--signal=USR1", job)
    record = wait_until_done(job)
    assert "JobState=COMPLETED" in record and "Restarts=1" in record
    log = Path(f"slurm-{job}.out").read_text()
    assert all(
        part in log
        for part in ("stopped by SIGUSR1", "resuming at t", "by parallel HDF5", "finished at")
    )
    cli("run", case, "-o", "whole", ranks=2)
    assert_same_run(out, "whole")


@pytest.mark.long
def test_requeues_stop_at_the_cap(queue):
    case = write_case(brusselator(end=1e7))
    job = job_id(cli("submit", case, "-o", "out", "--launcher", "mpirun", "--max-requeues", 1))
    log = Path("out/run.log")
    for starts in (1, 2):
        wait_for(lambda starts=starts: log.exists() and log.read_text().count("ranks: ") == starts)
        slurm("scancel", "--batch", "--signal=USR1", job)
    assert "ExitCode=75:0" in wait_until_done(job)
    assert "which is the cap" in Path(f"slurm-{job}.out").read_text()


def test_a_sweep_as_a_job_array(queue):
    job = job_id(
        cli(
            "sweep",
            write_case(GROWTH),
            "-o",
            "sweep",
            "--vary",
            "r=-3:-1",
            "--slurm",
            "--launcher",
            "srun --mpi=pmix",
        )
    )
    wait_until_done(job)
    assert [row["status"] for row in table()] == ["finished"] * 3


@pytest.mark.long
def test_members_side_by_side_within_an_srun_step(queue):
    sweep = command("sweep", write_case(GROWTH), "-o", "sweep", "--vary", "r=-2:-1", "--jobs", 2)
    finish(launch(["srun", "--mpi=pmix", "-n", "1", "-c", "2", *sweep]), timeout=120)
    assert [row["status"] for row in table()] == ["finished"] * 2


@pytest.mark.long
def test_a_sweep_longer_than_an_array_shares_its_tasks(capsys):
    sweep = ["sweep", write_case(GROWTH), "-o", "sweep", "--vary", "seed=0:1002", "--dry-run"]
    assert main([*sweep, "--launcher", "env", "--sbatch", "exclude=n[01-04],gpu7"]) == 0
    script, note = capsys.readouterr()
    assert "--array=0-1000\n" in script and "up to 2 members" in note
    assert "\n#SBATCH --exclude=n[01-04],gpu7\n" in script
    finish(launch(["bash", "-c", script], SLURM_ARRAY_TASK_ID="1"))
    assert [row["seed"] for row in table() if row["status"] == "finished"] == ["1", "1002"]


@pytest.mark.parametrize("template", ["one-node", "many-nodes"])
def test_a_warning_passes_a_launcher_that_would_die_of_it(template, capsys):
    Path("wrapper").write_text('"$@"\nexit $?\n')
    flags = ["--template", template, "--launcher", "sh wrapper", "--dry-run"]
    main(["submit", write_case(brusselator(end=1e7)), "-o", "out", *flags])
    job = launch(["bash", "-c", capsys.readouterr().out])
    wait_for(Path("out/snapshots/000000.h5").exists)
    job.send_signal(signal.SIGUSR1)
    assert "stopped by SIGUSR1" in finish(job, code=75, timeout=60).stdout
    assert not list(Path("out").glob("stop*"))


@pytest.mark.long
@pytest.mark.parametrize("launcher", ["mpirun", "srun --mpi=pmix"])
def test_the_time_limit_itself_warns_the_job(queue, launcher):
    case = write_case(brusselator(end=1e7, output={"every": 500}))
    job = job_id(
        cli(
            "submit",
            case,
            "-o",
            "out",
            "--ranks-per-node",
            2,
            "--time",
            "1",
            "--launcher",
            launcher,
        )
    )
    wait_for(lambda: list(Path("out/checkpoints").glob("*.h5")), 150)
    with h5py.File(next(Path("out/checkpoints").glob("*.h5"))) as file:
        end = float(file.attrs["time"]) + 100
    # Before the job comes back, so that it ends whatever the machine's speed.
    Path("out/case.toml").write_text(
        Path("out/case.toml").read_text().replace("10000000.0", repr(end))
    )
    record = wait_until_done(job, 400)
    assert "JobState=COMPLETED" in record and "Restarts=1" in record
    cli("run", case, "-o", "whole", "--set", f"time.end={end}", ranks=2)
    assert_same_run("out", "whole")


@pytest.mark.parametrize(
    "setting", ["time.tolerance=1e-7", "method.tolerance=1e-9", "time.end=0.5", "output.every=0.1"]
)
def test_a_sweep_does_not_pass_old_members_off_as_new(setting, capsys):
    sweep = ["sweep", write_case(GROWTH), "-o", "sweep", "--vary", "r=-1", "--set", "time.dt=auto"]
    assert main(sweep) == 0
    assert main([*sweep, "--set", setting]) == 2
    assert f"another {setting.partition('=')[0]}" in capsys.readouterr().err
    assert main([*sweep, "--set", "time.end=2"]) == 0 and table()[0]["time"] == "2.0"


def test_members_that_began_under_imex_go_on_when_the_case_names_no_scheme(capsys):
    case = write_case({**GROWTH, "time": {"end": 1}})
    assert main(["sweep", case, "-o", "sweep", "--vary", "r=-1", "--set", "time.scheme=imex"]) == 0
    assert main(["sweep", case, "-o", "sweep", "--vary", "r=-1,0"]) == 0
    assert "r=-1: already finished" in capsys.readouterr().out
