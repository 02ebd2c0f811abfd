"""This module fills in the job templates of jobs/, and hands them to sbatch."""

import math
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from parsim.errors import InputError, RunError
from parsim.model.case import Case
from parsim.simulation import memory
from parsim.simulation.stopping import seconds

_SET_UP_MARK = "# Load MPI"
_FUNCTIONS_LINE = 'eval "$("${PARSIM[@]}" job-functions)"'
_MARKS = ".,:@%+/=-[]()&|*^!"
_WORD = re.compile(rf"[\w{re.escape(_MARKS)}]+")
_DEFAULT_ARRAY_SIZE = 1001  # This is SLURM's default MaxArraySize.
# A job that outgrows its memory is killed. So it asks for this multiple of the estimate, and for
# this much more on each node, where one rank at a time compiles kernels.
_MEMORY_MARGIN, _COMPILER_BYTES = 1.3, 300e6
# SLURM's warning is asked for a tenth of the time limit ahead, within these seconds. It may come up
# to a minute early, so a short job needs a short lead.
_LEAD_DIVISOR, _LEAST_LEAD, _MOST_LEAD = 10, 20, 300


@dataclass(frozen=True)
class Resources:
    """What a job asks of SLURM."""

    nodes: int
    ranks_per_node: int
    time: str
    launcher: str
    account: str | None = None
    partition: str | None = None
    modules: Sequence[str] = ()
    options: Sequence[str] = ()


def _job_file(name: str) -> str:
    """Reads a file of jobs/. A wheel has that inside the package, and a checkout at its top."""
    here = Path(__file__).resolve().parent
    folder = here / "jobs" if (here / "jobs").is_dir() else here.parent.parent / "jobs"
    return (folder / name).read_text(encoding="utf-8")


def job_functions() -> str:
    """Returns the shell functions that the templates share."""
    return _job_file("functions.sh")


def _word(flag: str, text: str) -> str:
    """Returns the text if it is a plain word, and refuses it otherwise.

    #SBATCH lines have no quoting that every SLURM reads alike.
    """
    if not _WORD.fullmatch(text):
        raise InputError(f"{flag} {text!r}: use only letters, digits and {' '.join(_MARKS)} _")
    return text


def _directives(case: Case, resources: Resources, ranks_per_run: int | None) -> dict[str, str]:
    """Returns the #SBATCH options that follow from the case and the resources."""
    from parsim.stepping import scaling

    limit = math.ceil(seconds(resources.time, "--time") / 60)
    ranks = ranks_per_run or resources.nodes * resources.ranks_per_node
    memory.check_countable(case, ranks)
    needed = memory.bytes_of_largest(case, scaling.split(case, ranks), resources.ranks_per_node)
    needed *= math.ceil(resources.ranks_per_node / ranks)
    per_node = _MEMORY_MARGIN * needed + _COMPILER_BYTES
    directives = {
        "job-name": re.sub(r"[^A-Za-z0-9_.-]", "_", Path(case.source.name).stem),
        "nodes": str(resources.nodes),
        "ntasks-per-node": str(resources.ranks_per_node),
        "time": f"{limit // 60}:{limit % 60:02d}:00",
        "mem": f"{math.ceil(per_node / 2**20)}M",
    }
    for name in ("account", "partition"):
        if (value := getattr(resources, name)) is not None:
            directives[name] = _word(f"--{name}", value)
    for option in resources.options:
        name, _, value = _word("--sbatch", option).removeprefix("--").partition("=")
        directives[name] = value
    return directives


def script(
    template: str,
    case: Case,
    resources: Resources,
    variables: Mapping[str, str | Sequence[str]],
    directives: Mapping[str, str] | None = None,
    ranks_per_run: int | None = None,
) -> str:
    """Returns the named template, with its #SBATCH options and its shell variables set.

    By default, all the job's ranks share one run.
    """
    try:
        launcher = shlex.split(resources.launcher)
    except ValueError:
        launcher = []
    if not launcher:
        raise InputError('--launcher: give a command, such as mpirun or "srun --mpi=pmix".')
    values = {"PARSIM": [sys.executable, "-m", "parsim"], "LAUNCHER": launcher, **variables}
    options, rest = {}, []
    for line in _job_file(f"{template}.sbatch").splitlines()[1:]:
        name, equals, value = line.removeprefix("#SBATCH --").partition("=")
        if line.startswith("#SBATCH"):
            options[name] = value
        elif line.startswith(_SET_UP_MARK):
            rest += [f"module load {shlex.quote(module)}" for module in resources.modules]
        elif line == _FUNCTIONS_LINE:  # A script that is written out in full is easier to edit.
            rest.append(job_functions())
        elif equals and name in values:
            given = values[name]
            quoted = shlex.quote(given) if isinstance(given, str) else f"({shlex.join(given)})"
            rest.append(f"{name}={quoted}")
        else:
            rest.append(line)
    if "signal" in options:
        lead = seconds(resources.time, "--time") / _LEAD_DIVISOR
        options["signal"] = f"B:USR1@{round(min(max(lead, _LEAST_LEAD), _MOST_LEAD))}"
    options |= {**(directives or {}), **_directives(case, resources, ranks_per_run)}
    if "mem-per-cpu" in options:
        del options["mem"]
    header = [
        f"#SBATCH --{name}" + (f"={value}" if value else "") for name, value in options.items()
    ]
    return "\n".join(["#!/bin/bash", *header, *rest, ""])


def most_array_tasks() -> int:
    """Returns the cluster's limit on a job array, or SLURM's default if it cannot be asked."""
    settings = ""
    with suppress(OSError, subprocess.SubprocessError):
        settings = subprocess.check_output(
            ["scontrol", "show", "config"], text=True, stderr=subprocess.DEVNULL, timeout=5
        )
    limits = re.findall(r"(?:MaxArraySize|max_array_tasks) *= *([1-9]\d*)", settings)
    return min(map(int, limits), default=_DEFAULT_ARRAY_SIZE)


def array_indices(tasks: Set[int]) -> str:
    """Writes a set of tasks as sbatch reads it, such as 0-4,7."""
    firsts = sorted(i for i in tasks if i - 1 not in tasks)
    lasts = sorted(i for i in tasks if i + 1 not in tasks)
    return ",".join(f"{a}-{b}" if a < b else str(a) for a, b in zip(firsts, lasts, strict=True))


def require_sbatch() -> None:
    if shutil.which("sbatch") is None:
        raise InputError(
            "sbatch is not on PATH. Run this on the cluster, or add --dry-run to see the script."
        )


def submit(path: Path) -> str:
    result = subprocess.run(
        ["sbatch", path.absolute()], capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    if result.returncode:
        raise RunError(
            f"sbatch refused the job: {result.stderr.strip()}\nEdit {path} and give it to "
            "sbatch yourself."
        )
    return result.stdout.strip()
