"""parsim submit, parsim sweep."""

import argparse
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from parsim import limits
from parsim.cli import options
from parsim.errors import InputError, RunError
from parsim.simulation.stopping import listening, seconds

if TYPE_CHECKING:
    from parsim.case.model import Case
    from parsim.cluster.slurm import Resources
    from parsim.cluster.sweep import Member

_TEMPLATES = ("requeue", "one-node", "many-nodes", "strong-scaling", "weak-scaling")


def register(commands: options.Commands) -> None:
    submit = options.command(commands, "submit", _submit, "Submit a case to SLURM.")
    options.add_case(submit)
    submit.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="default: runs/ and the case's name"
    )
    submit.add_argument("--overwrite", action="store_true", help="replace a run that is in DIR")
    submit.add_argument("--template", choices=_TEMPLATES, default=_TEMPLATES[0])
    submit.add_argument("--max-requeues", type=options.count, default=20, metavar="N")
    sweep = options.command(
        commands, "sweep", _sweep, "Run a grid of values or seeds.", parallel=True
    )
    options.add_case(sweep)
    sweep.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    sweep.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=VALUES",
        help="as in beta=40,44 or beta=40:48:5 or seed=0:9; may be repeated",
    )
    sweep.add_argument(
        "--jobs", type=options.count, default=1, help="members to run at once on this machine"
    )
    sweep.add_argument("--member", type=int, metavar="N", help="run only this one, counting from 0")
    sweep.add_argument("--walltime", metavar="H:MM:SS", help="checkpoint and exit 75 before this")
    sweep.add_argument("--slurm", action="store_true", help="submit the members as a job array")
    for parser in (submit, sweep):
        job = parser.add_argument_group("SLURM")
        job.add_argument("--nodes", type=options.count, default=1)
        job.add_argument(
            "--ranks-per-node", "--ntasks-per-node", type=options.count, default=1, metavar="N"
        )
        job.add_argument("--time", default="1:00:00", help="the limit of one job; default: 1:00:00")
        job.add_argument("--account")
        job.add_argument("--partition")
        job.add_argument(
            "--module", action="append", default=[], help="a module to load; may be repeated"
        )
        job.add_argument(
            "--launcher",
            default="mpirun",
            help='mpirun (the default), srun, or a command such as "srun --mpi=pmix"',
        )
        job.add_argument(
            "--sbatch",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="any other #SBATCH option",
        )
        job.add_argument(
            "--dry-run", action="store_true", help="print the script and change nothing"
        )


def _resources(given: argparse.Namespace) -> "Resources":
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


def _job_variables(given: argparse.Namespace, output: Path) -> dict[str, str | list[str]]:
    from parsim.case import bundled

    path = bundled.locate(given.case)
    return {
        "CASE": given.case if path.is_relative_to(bundled.ROOT) else os.path.abspath(path),
        "OUT": os.path.abspath(output),
        "SETTINGS": [f"--set={setting}" for setting in given.settings],
    }


def _hand_over(script: str, output: Path) -> None:
    from parsim.cluster import slurm
    from parsim.storage import files

    with files.writing(output):
        output.mkdir(parents=True, exist_ok=True)
    files.write_text(output / "job.sbatch", script)
    print(f"{slurm.submit(output / 'job.sbatch')}. The output goes to {output}")


def _submit(given: argparse.Namespace) -> None:
    from parsim.cluster import slurm
    from parsim.grid.sampler import check_start
    from parsim.storage.folder import RunFolder

    case = options.load_case(given)
    going_on = RunFolder(given.case).holds_run() and not given.output
    if going_on and given.settings:
        raise InputError(
            f"--set: {given.case} is a run. Change output or time.end in its case.toml instead."
        )
    output = given.output or (
        Path(given.case) if going_on else Path("runs", Path(given.case).name.removesuffix(".toml"))
    )
    variables = _job_variables(given, output) | {
        "MAX_REQUEUES": str(given.max_requeues),
        "CELLS": list(map(str, case.domain.cells)),
        "LENGTHS": list(map(repr, case.domain.lengths)),
    }
    script = slurm.script(given.template, case, _resources(given), variables)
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
    _hand_over(script, output)


def _axis(text: str) -> tuple[str, list[str]]:
    key, _, listed = text.partition("=")
    values = options.words(listed)
    if len(values) == 1 and ":" in listed:
        try:
            low, high, *rest = map(float, listed.split(":"))
            (count,) = rest or [high - low + 1]
            if not count.is_integer() or not 1 <= count <= limits.SWEEP_MEMBERS:
                raise ValueError
            values = [
                f"{low + (high - low) * i / max(count - 1, 1):.12g}" for i in range(int(count))
            ]
        except ValueError:
            values = []
    if not values:
        raise InputError(
            f"--vary {text}: write KEY=A,B,C or KEY=LOW:HIGH:COUNT, or seed=0:9 for steps of 1."
        )
    return key.strip(), values


def _submit_array(given: argparse.Namespace, members: list["Member"]) -> None:
    from parsim.cluster import slurm
    from parsim.simulation.memory import bytes_per_rank

    waiting = [i for i, member in enumerate(members) if not member.is_finished()]
    if not waiting:
        print("every member is finished")
        return
    variables = _job_variables(given, given.output) | {
        "VARY": [f"--vary={text}" for text in given.vary]
    }
    tasks = f"0-{len(members) - 1}" if len(waiting) == len(members) else ",".join(map(str, waiting))
    largest: Case = max((member.case for member in members), key=bytes_per_rank)
    script = slurm.script("array-sweep", largest, _resources(given), variables, {"array": tasks})
    if given.dry_run:
        print(script, end="")
        return
    slurm.require_sbatch()
    _hand_over(script, given.output)


def _results(given: argparse.Namespace, members: list["Member"]) -> Iterator[tuple[str, str]]:
    from parsim.cluster.sweep import run_member, run_side_by_side

    if given.jobs > 1:
        yield from run_side_by_side(members, given.jobs, given.walltime)
        return
    for member in members:
        yield (result := run_member(member, given.walltime))
        if result[0] == "stopped":
            return


def _sweep(given: argparse.Namespace) -> int:
    with listening():
        from parsim.cluster import sweep

        everyone = chosen = sweep.members(
            options.load_case(given), list(map(_axis, given.vary)), given.output
        )
        if given.walltime:
            seconds(given.walltime)
        if given.member is not None:
            if not 0 <= given.member < len(everyone):
                raise InputError(
                    f"--member {given.member}: give a number from 0 to {len(everyone) - 1}."
                )
            chosen = [everyone[given.member]]
        for member in chosen:
            member.check()
        speaks, statuses = options.is_first_rank(), []
        if given.slurm or given.dry_run:
            if speaks:
                _submit_array(given, everyone)
            return 0
        if given.jobs > 1 and options.launched_by_mpi():
            raise InputError(
                "--jobs cannot be used under mpirun, where each member gets all ranks. Use "
                "one of them."
            )
        for member, (status, message) in zip(chosen, _results(given, chosen), strict=False):
            statuses.append(status)
            if speaks:
                print(f"{member.folder.path.name}: {status}", flush=True)
                print(message, end="\n" * bool(message), file=sys.stderr)
        if speaks:
            print(sweep.gather(everyone))
    if "failed" in statuses:
        raise RunError(
            f"{statuses.count('failed')} of {len(chosen)} members failed; the causes are above."
        )
    return options.STOPPED_EARLY if "stopped" in statuses else 0
