"""This module holds the command `parsim sweep`."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from parsim import limits
from parsim.cli import options
from parsim.cli.submit import add_job_flags, hand_over, job_variables, resources
from parsim.errors import InputError, RunError
from parsim.simulation.launching import launcher
from parsim.simulation.stopping import listening, seconds

if TYPE_CHECKING:
    from parsim.cluster.sweep import Member
    from parsim.model.case import Case


def register(commands: options.Commands) -> None:
    sweep = options.command(
        commands, "sweep", _sweep, "Run a grid of values or seeds.", parallel=True
    )
    options.add_case(sweep)
    sweep.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for the members"
    )
    sweep.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=VALUES",
        help="a key and its values, as in beta=40,44 or beta=40:48:5 or seed=0:9; may be repeated",
    )
    sweep.add_argument(
        "--draws",
        type=Path,
        metavar="FILE",
        help="one member for each row, as of a fit's draws.csv",
    )
    sweep.add_argument(
        "--jobs", type=options.count, default=1, help="members to run at once on this machine"
    )
    sweep.add_argument(
        "--member", type=int, metavar="N", help="run only this member, counting from 0"
    )
    sweep.add_argument(
        "--stride",
        type=options.count,
        metavar="S",
        help="with --member, also run N + S, N + 2S and so on",
    )
    sweep.add_argument(
        "--walltime", metavar="H:MM:SS", help="stop with checkpoints before this time is up"
    )
    sweep.add_argument("--slurm", action="store_true", help="submit the members as a job array")
    add_job_flags(sweep)


def _axis(text: str) -> tuple[str, list[str]]:
    """Reads one --vary, and returns its key and its values as text."""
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
    from parsim.simulation.memory import field_bytes

    def size(case: "Case") -> float:
        return field_bytes(case) + sum(each.path.stat().st_size for each in case.maps)

    waiting = [i for i, member in enumerate(members) if not member.is_finished()]
    if not waiting:
        print("every member is finished")
        return
    stride = min(len(members), slurm.most_array_tasks())
    draws = [f"--draws={given.draws.absolute()}"] if given.draws else []
    variables = job_variables(given, given.output) | {
        "VARY": [*(f"--vary={text}" for text in given.vary), *draws],
        "STRIDE": str(stride),
    }
    tasks = {"array": slurm.array_indices({i % stride for i in waiting})}
    largest = max((member.case for member in members), key=size)
    script = slurm.script("array-sweep", largest, resources(given), variables, tasks)
    if stride < len(members):
        print(
            f"note: an array holds at most {stride} tasks, so each runs up to "
            f"{-(-len(members) // stride)} members in turn, within one --time.",
            file=sys.stderr,
        )
    if given.dry_run:
        print(script, end="")
        return
    slurm.require_sbatch()
    hand_over(script, given.output)


def _results(given: argparse.Namespace, members: list["Member"]) -> Iterator[tuple[str, str]]:
    from parsim.cluster.sweep import run_member, run_side_by_side

    if given.jobs > 1:
        with launcher.apart():
            yield from run_side_by_side(members, given.jobs, given.walltime)
        return
    for member in members:
        yield (result := run_member(member, given.walltime))
        if result[0] == "stopped":
            return


def _sweep(given: argparse.Namespace) -> int:
    if not (given.vary or given.draws):
        raise InputError("nothing is varied. Give --vary KEY=VALUES, or --draws FILE.")
    if given.stride and given.member is None:
        raise InputError("--stride: it counts from a member. Give --member too.")
    if not (given.slurm or given.dry_run):
        return _run_or_submit(given)
    if not launcher.is_first_rank():
        return 0
    with launcher.apart():
        return _run_or_submit(given)


def _run_or_submit(given: argparse.Namespace) -> int:
    with listening():
        from parsim.cluster import sweep

        case = options.load_case(given)
        draws = sweep.read_draws(case, given.draws) if given.draws else []
        everyone = chosen = sweep.members(case, list(map(_axis, given.vary)), given.output, draws)
        if given.walltime:
            seconds(given.walltime)
        if given.member is not None:
            if not 0 <= given.member < len(everyone):
                raise InputError(
                    f"--member {given.member}: give a number from 0 to {len(everyone) - 1}."
                )
            chosen = everyone[given.member :: given.stride or len(everyone)]
        for member in chosen:
            member.check()
        speaks, statuses = launcher.is_first_rank(), []
        if given.slurm or given.dry_run:
            _submit_array(given, everyone)
            return 0
        if given.jobs > 1 and launcher.size() > 1:
            raise InputError(
                "--jobs cannot be used on several ranks, where each member gets them all. Launch "
                "one task, as with `srun -n 1 -c 8`, or leave --jobs out."
            )
        for (status, message), member in zip(_results(given, chosen), chosen, strict=False):
            statuses.append(status)
            if speaks:
                print(f"{member.folder.path.name}: {status}", flush=True)
                if message:
                    print(message, file=sys.stderr)
        if speaks:
            print(sweep.gather(everyone))
    if "failed" in statuses:
        raise RunError(
            f"{statuses.count('failed')} of {len(chosen)} members failed; the causes are above."
        )
    return options.STOPPED_EARLY if "stopped" in statuses else 0
