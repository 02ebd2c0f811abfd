"""MPICH and Intel MPI from PyPI, each in an environment that `scripts/setup-mpi.sh` makes."""

import os
import signal
import sys
from pathlib import Path

import h5py
import pytest
from helpers import ROOT, assert_same_run, brusselator, finish, launch, wait_for, write_case
from slurm_cluster import cluster

import parsim

pytestmark = pytest.mark.exhaustive
MAIN_JOB = ["eco-epidemic/example-2", "--set", "time.end=10"]


class Stack:
    def __init__(self, name):
        home = ROOT / f".venv-{name}"
        assert (home / "installed").exists(), f"run scripts/setup-mpi.sh {name}"
        self.python = str(home / "bin/python")
        self.environment = {
            "PATH": f"{home / 'bin'}:{os.environ['PATH']}",
            "I_MPI_FABRICS": "shm",
            "I_MPI_HYDRA_BOOTSTRAP": "fork",
            "I_MPI_WAIT_MODE": "1",
            "UCX_TLS": "self,sm",
        }

    def launch(self, *words):
        return launch(list(map(str, words)), **self.environment)

    def parsim(self, *words, ranks=1, code=0):
        job = self.launch("mpirun", "-n", ranks, self.python, "-m", "parsim", *words)
        return finish(job, code, timeout=300)


@pytest.fixture(params=["mpich", "impi-rt"])
def stack(request):
    return Stack(request.param)


@pytest.mark.parametrize("ranks", [2, 4])
def test_the_main_job(stack, ranks):
    stack.environment["PARSIM_SPLIT"] = f"2x{ranks // 2}"
    stack.parsim("run", *MAIN_JOB, "-o", "out", ranks=ranks)
    parsim.run(MAIN_JOB[0], "here", MAIN_JOB[2:], quiet=True)
    assert_same_run("out", "here", 1e-10)


def test_the_defaults_in_a_habitat_and_petsc_if_it_is_there(stack):
    island = ["examples/island-epidemic", "--set", "time.end=5"]
    stack.parsim("run", *island, "-o", "out", ranks=3)
    assert_same_run("out", parsim.run(island[0], "here", island[2:], quiet=True), 1e-10)
    by_petsc = ["run", write_case(brusselator(method={"solver": "petsc"})), "-o", "petsc"]
    if finish(stack.launch(stack.python, "-c", "import petsc4py"), code=None).returncode:
        assert stack.parsim(*by_petsc, ranks=2, code=2).stderr.count("PETSc is needed") == 1
    else:
        stack.parsim(*by_petsc, ranks=2)
        assert_same_run("petsc", parsim.run("model.toml", "alone", quiet=True), 1e-9)


def test_commands_for_one_rank_end(stack):
    assert "order" in stack.parsim("converge", write_case(brusselator()), ranks=2).stdout
    assert "finished" in stack.parsim("run", "model.toml", "-o", "out", ranks=2).stdout
    assert "fields.png" in stack.parsim("plot", "out", ranks=2).stdout


def test_a_job_script_stops_on_slurms_warning_and_resumes_bit_for_bit(stack):
    case = write_case(brusselator("auto", end=2e4, dt="auto", output={"every": 50}))
    flags = ["-o", "out", "--template", "one-node", "--launcher", "mpirun -n 2", "--dry-run"]
    script = finish(stack.launch(stack.python, "-m", "parsim", "submit", case, *flags)).stdout
    job = stack.launch("bash", "-c", script)
    wait_for(Path("out/snapshots/000001.h5").exists)
    job.send_signal(signal.SIGUSR1)
    assert "stopped by SIGUSR1" in finish(job, code=75, timeout=60).stdout
    with h5py.File(max(Path("out/checkpoints").glob("*.h5"))) as file:
        end = f"time.end={50 * (file.attrs['time'] // 50 + 2)}"
    stack.parsim("resume", "out", "--set", end, ranks=2)
    stack.parsim("run", case, "-o", "whole", "--set", end, ranks=2)
    assert_same_run("out", "whole")


def test_srun_without_a_common_pmi_is_refused_and_its_remedy_works(monkeypatch):
    stack, case = Stack("mpich"), write_case(brusselator())
    run = ["-n", 2, stack.python, "-m", "parsim", "run", case, "-o", "out"]
    with cluster(monkeypatch):
        refused = finish(stack.launch("srun", *run), code=1, timeout=120)
        assert refused.stderr.count("each is alone") == 1 and not Path("out").exists()
        assert "ranks: 2" in finish(stack.launch("srun", "--mpi=pmi2", *run), timeout=120).stdout


def test_a_launcher_of_another_library_is_refused():
    words = ["mpirun", "-n", 2, sys.executable, "-m", "parsim", "run", "starter", "-o", "out"]
    assert finish(Stack("mpich").launch(*words), code=None).stderr.count("each is alone") == 1
