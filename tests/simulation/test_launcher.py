"""Every command ends under a launcher, and PETSc starts on whichever ranks need it."""

from pathlib import Path

import pytest
from helpers import (
    assert_same_run,
    brusselator,
    cli,
    command,
    finish,
    launch,
    long,
    ramp,
    write_case,
)

import parsim

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("run garvie/holling-1d -o line --set time.end=1", "finished at"),
        ("converge model.toml --levels 2 --json", '"schemes"'),
        ("plot out", "fields.png"),
        ("check model.toml --set start_from=out", "the case is valid"),
        ("sweep model.toml -o many --vary seed=0,1 --set start_from=out --dry-run", "--array"),
        long("analyse out", "equilibri"),
        long("submit out --dry-run", "#!/bin/bash"),
        long("new again --from out", "wrote"),
        long("doctor", "2 rank(s)"),
        long("cases", "starter"),
    ],
)
def test_a_command_ends_under_mpirun(words, said):
    parsim.run(write_case(ramp()), "out", quiet=True)
    output = finish(launch(command(*words.split(), ranks=2)), timeout=120).stdout
    assert said in output and output.count(output.splitlines()[-1]) == 1


@pytest.mark.long
def test_two_sub_communicators_of_which_one_needs_petsc_first():
    Path("halves.py").write_text(
        "import parsim\nfrom mpi4py import MPI\n"
        "half = MPI.COMM_WORLD.rank // 2\nown = MPI.COMM_WORLD.Split(half)\n"
        "solver = {'method.solver': 'petsc' if half else 'transform'}\n"
        "parsim.run('model.toml', f'half-{half}', solver, comm=own)\n"
        "parsim.run('model.toml', 'all', {'method.solver': 'petsc'})\n"
    )
    parsim.run(write_case(brusselator()), "one", quiet=True)
    finish(launch(command(ranks=4, program=("halves.py",))), timeout=120)
    for folder in ("half-0", "half-1", "all"):
        assert_same_run(folder, "one", 1e-9)


@pytest.mark.parametrize(("task", "messages"), [("0", 1), ("2", 0)])
def test_copies_that_srun_started_without_pmi_say_so_once(task, messages):
    step = {"SLURM_STEP_NUM_TASKS": "3", "SLURM_PROCID": task}
    result = cli("run", "starter", "-o", "out", code=1, **step)
    assert result.stderr.count("--mpi=pmi2") == messages and not Path("out").exists()
