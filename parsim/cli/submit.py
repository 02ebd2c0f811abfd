"""This module holds `parsim submit`, and the SLURM flags that `parsim sweep` shares with it."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from parsim.cli import options
from parsim.cli.fit import add_fit_flags, fit_flags
from parsim.errors import InputError

if TYPE_CHECKING:
    from parsim.cluster.slurm import Resources

_TEMPLATES = ("requeue", "one-node", "many-nodes", "strong-scaling", "weak-scaling")


def register(commands: options.Commands) -> None:
    submit = options.command(commands, "submit", _submit, "Submit a case to SLURM.")
    options.add_case(submit)
    submit.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="DIR",
        help="the folder to write; default: runs/ and the case's name",
    )
    submit.add_argument("--overwrite", action="store_true", help="replace a run that is in DIR")
    submit.add_argument(
        "--template", choices=_TEMPLATES, default=_TEMPLATES[0], help="the job script to fill in"
    )
    submit.add_argument(
        "--max-requeues",
        type=options.count,
        default=20,
        metavar="N",
        help="how often the job may requeue itself",
    )
    submit.add_argument("--fit", action="store_true", help="submit `parsim fit`, and not a run")
    add_fit_flags(submit)
    add_job_flags(submit)
    options.command(
        commands, "job-functions", _job_functions, "Print the shell functions that job scripts use."
    )


def _job_functions(given: argparse.Namespace) -> None:
    from parsim.cluster import slurm

    print(slurm.job_functions(), end="")


def add_job_flags(parser: argparse.ArgumentParser) -> None:
    job = parser.add_argument_group("SLURM")
    job.add_argument("--nodes", type=options.count, default=1, help="the number of nodes")
    job.add_argument(
        "--ranks-per-node",
        "--ntasks-per-node",
        type=options.count,
        default=1,
        metavar="N",
        help="the ranks on each node",
    )
    job.add_argument("--time", default="1:00:00", help="the limit of one job; default: 1:00:00")
    job.add_argument("--account", help="the account to charge")
    job.add_argument("--partition", help="the partition to queue in")
    job.add_argument(
        "--module", action="append", default=[], help="a module to load; may be repeated"
    )
    job.add_argument(
        "--launcher",
        default="mpirun",
        help='the command that starts the ranks, such as "srun --mpi=pmix"; default: mpirun',
    )
    job.add_argument(
        "--sbatch",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other #SBATCH option",
    )
    job.add_argument("--dry-run", action="store_true", help="print the script and change nothing")


def resources(given: argparse.Namespace) -> "Resources":
    from parsim.cluster.slurm import Resources

    return Resources(
        given.nodes,
        given.ranks_per_node,
        given.time,
        given.launcher,
        given.account,
        given.partition,
        given.module,
        given.sbatch,
    )


def job_variables(given: argparse.Namespace, output: Path) -> dict[str, str | list[str]]:
    """Returns the shell variables that every job template needs."""
    from parsim.casefile import bundled

    path = bundled.locate(given.case)
    return {
        "CASE": given.case if path.is_relative_to(bundled.ROOT) else os.path.abspath(path),
        "OUT": os.path.abspath(output),
        "SETTINGS": [f"--set={setting}" for setting in given.settings],
    }


def hand_over(script: str, output: Path) -> None:
    """Saves the script in the output folder, and submits it."""
    from parsim.cluster import slurm
    from parsim.storage import files

    with files.writing(output):
        output.mkdir(parents=True, exist_ok=True)
    files.write_text(output / "job.sbatch", script)
    print(f"{slurm.submit(output / 'job.sbatch')}. The output goes to {output}")


def _default_folder(given: argparse.Namespace) -> Path:
    return Path("runs", Path(given.case).name.removesuffix(".toml"))


def _submit_fit(given: argparse.Namespace) -> None:
    from parsim.cluster import slurm
    from parsim.fitting.problem import FitProblem
    from parsim.fitting.team import fewest_ranks_per_run
    from parsim.storage.fit_folder import FitFolder

    if given.template != _TEMPLATES[0]:
        raise InputError("--template: a fit has a template of its own. Leave this flag out.")
    problem = FitProblem(options.load_case(given).source)
    output, asked = given.output or _default_folder(given), resources(given)
    variables = job_variables(given, output)
    variables |= {"MAX_REQUEUES": str(given.max_requeues), "FIT_FLAGS": fit_flags(given)}
    sharing = fewest_ranks_per_run(problem.model.case, asked.nodes * asked.ranks_per_node)
    script = slurm.script("fit", problem.model.case, asked, variables, ranks_per_run=sharing)
    if given.dry_run:
        print(script, end="")
        return
    slurm.require_sbatch()
    # The folder is cleared now, since the job itself must not clear it each time it is requeued.
    with FitFolder(output).claimed(problem.fingerprint, given.overwrite):
        pass
    hand_over(script, output)


def _submit(given: argparse.Namespace) -> None:
    from parsim.cluster import slurm
    from parsim.fields.sampler import check_start
    from parsim.storage.folder import RunFolder

    if given.fit:
        _submit_fit(given)
        return
    if flags := fit_flags(given):
        raise InputError(f"{flags[0]}: this is for a fit. Add --fit, or leave it out.")
    case = options.load_case(given)
    going_on = RunFolder(given.case).holds_run() and not given.output
    if going_on and given.settings:
        raise InputError(
            f"--set: {given.case} is a run. Change output or time.end in its case.toml instead."
        )
    output = given.output or (Path(given.case) if going_on else _default_folder(given))
    variables = job_variables(given, output) | {
        "MAX_REQUEUES": str(given.max_requeues),
        "CELLS": list(map(str, case.domain.cells)),
        "LENGTHS": list(map(repr, case.domain.lengths)),
    }
    script = slurm.script(given.template, case, resources(given), variables)
    if given.dry_run:
        print(script, end="")
        return
    slurm.require_sbatch()
    if not going_on and "scaling" not in given.template:
        # The job resumes this folder, so later edits to the case cannot change a queued run.
        folder = RunFolder(output)
        folder.check_free(given.overwrite)
        check_start(case)
        with folder.locked():
            folder.create(case, given.overwrite)
    hand_over(script, output)
