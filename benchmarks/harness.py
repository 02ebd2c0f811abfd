"""Running one tool on one task, in a process of its own."""

import contextlib
import io
import json
import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import parsim
from parsim.fields.sampler import Sampler

ROOT = Path(__file__).resolve().parents[1]
PEERS = Path(os.environ.get("PEERS", ROOT / ".venv-peers"), "bin/python")


@dataclass(frozen=True)
class Result:
    answer: np.ndarray
    seconds: float  # per step: the best of the repeats, which other work disturbs least


def processor():
    """Its name, and the widest vectors that the tools may use."""
    facts = dict(re.findall(r"(?m)^(model name|flags)\s*: (.*)", Path("/proc/cpuinfo").read_text()))
    is_wide = "avx512f" in facts.get("flags", "") and "NUMBA_CPU_NAME" not in os.environ
    name = facts.get("model name", "an unnamed processor")
    return f"{name}, {'with' if is_wide else 'without'} AVX-512"


def quietly(case, settings=()):
    """Runs a case in memory, without its warnings."""
    with contextlib.redirect_stderr(io.StringIO()):
        return parsim.simulate(case, settings, masked=False)


def print_row(work, peer, theirs, ours, target, gap=None):
    """Prints a row of compare.py's table from two times in seconds, and the least ratio wanted."""
    ratio = theirs / ours
    verdict = "" if target is None else f"{target}×: {'met' if ratio >= target else 'MISSED'}"
    print(
        f"| {work} | {peer} | {1e3 * theirs:.4g} | {1e3 * ours:.4g} | {ratio:.2f}× | {verdict} | "
        f"{'' if gap is None else f'{gap:.0e}'} |",
        flush=True,
    )


def start_of(case):
    return np.array(Sampler(case, None).sample(tuple(slice(0, n) for n in case.domain.shape)).start)


def measure(tool, case, steps, cores=1, repeats=7, dt=None, tree=ROOT, **details):
    """parsim, from the checkout `tree`, gets `cores` ranks. A peer gets as many cores."""
    loaded = parsim.load(case)
    task = {"case": case, "steps": steps, "repeats": repeats, "dt": dt or loaded.time.dt, **details}
    task["with_start"] = tool != "parsim"
    python = sys.executable if tool in ("parsim", "numpy") else PEERS
    allowed = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    launcher = (
        ["mpirun", "-n", str(cores)]
        if tool == "parsim" and cores > 1
        else ["taskset", "-c", allowed]
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "task.json").write_text(json.dumps(task))
        if task["with_start"]:
            np.save(Path(folder, "start.npy"), start_of(loaded))
        done = subprocess.run(
            [*launcher, python, tree / f"benchmarks/sides/with_{tool}.py", folder],
            env={**os.environ, "PYTHONPATH": str(tree)},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise RuntimeError(f"{tool} failed:\n{done.stderr[-3000:]}")
        with np.load(Path(folder, "result.npz")) as result:
            return Result(result["answer"], min(result["seconds"], default=np.nan))


def in_turns(*jobs, rounds=3):
    """Alternates between the jobs, so that a drift in the machine's speed meets them alike."""
    results = [[job() for job in jobs] for _ in range(rounds)]
    return [min(each, key=lambda result: result.seconds) for each in zip(*results, strict=True)]


def difference(ours, theirs):
    """Relative to each species' peak. On several ranks, the answer is the first rank's block."""
    theirs = theirs[tuple(map(slice, ours.shape))]
    return max(abs(a - b).max() / abs(b).max() for a, b in zip(ours, theirs, strict=True))
