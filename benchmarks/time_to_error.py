"""The wait for an answer of a given error: parsim's default scheme beside its peers.

Every tool is timed on whole calls, on one core, at the best tolerance for each of its methods.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from harness import PEERS, ROOT, processor
from whole_runs import PROBLEMS, britain

import parsim

GOALS = (1e-3, 1e-5)
SCHEMES = ("auto", "rock4", "ssp4", "rosenbrock", "etd-krogstad", "imex3")
TOOLS = {"parsim": "parsim", "scipy": "SciPy", "pypde": "py-pde", "fipy": "FiPy"}


def runs_of(case, tools, schemes, patience):
    """Returns lists of (tolerance, seconds, error) by (tool, method), and the defaults' error."""
    found = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if "maps" in case:
            np.save(folder / "britain.npy", britain())
            case = {**case, "maps": {"land": str(folder / "britain.npy")}}
        first = parsim.simulate(case, {"time.end": 1e-9})
        start = np.array([first[species].values[0] for species in case["species"]])
        np.save(folder / "start.npy", start)
        inside = first["habitat"].values if "habitat" in first else np.ones(start.shape[1:])
        np.save(folder / "inside.npy", inside > 0)
        for tool in tools:
            to_beat, _ = fastest(found, GOALS[-1], lambda tool, method: tool != "parsim")
            task = {"case": case, "goals": GOALS, "schemes": schemes}
            task["patience"] = min(patience, max(1.5 * to_beat, 0.3))
            (folder / "task.json").write_text(json.dumps(task))
            python = sys.executable if tool == "parsim" else PEERS
            core = ["taskset", "-c", str(min(os.sched_getaffinity(0)))]
            script = ROOT / f"benchmarks/sides/whole_{tool}.py"
            subprocess.run([*core, python, script, folder], check=True)
            for method, *run in json.loads((folder / "runs.json").read_text()):
                found.setdefault((TOOLS[tool], method), []).append(run)
        return found, float(np.load(folder / "default.npy"))


def fastest(runs, goal, admits):
    """The least time to the goal, and whose it is."""
    adequate = [
        (seconds, " ".join(key))
        for key, each in runs.items()
        for _, seconds, error in each
        if error <= goal and admits(*key)
    ]
    return min(adequate, default=(math.inf, "none"))


def row(name, runs, default_error, patience):
    cells = [name, f"{default_error:.1e}"]
    for goal in GOALS:
        ours, _ = fastest(runs, goal, lambda tool, method: method == "auto")
        picked, scheme = fastest(runs, goal, lambda tool, method: tool == "parsim")
        theirs, peer = fastest(runs, goal, lambda tool, method: tool != "parsim")
        lead = f"{theirs / ours:.1f}× {peer}" if peer != "none" else f"over {patience / ours:.0f}×"
        cells += [f"{1e3 * ours:.0f}", lead]
        cells.append(f"{ours / picked:.1f}× {scheme.split()[-1]}")
    return f"| {' | '.join(cells)} |"


def draw(results, path):
    columns = min(4, len(results))
    rows = math.ceil(len(results) / columns)
    figure, panels = plt.subplots(
        rows, columns, figsize=(3 * columns, 2.6 * rows + 0.6), layout="constrained", squeeze=False
    )
    keys = [key for runs in results.values() for key in runs]
    shown = [key for key in dict.fromkeys(keys) if key[0] != "parsim" or key[1] == "auto"]
    lines = {}
    for panel, (name, runs) in zip(panels.flat, results.items(), strict=False):
        for number, key in enumerate(shown):
            if points := [(error, seconds) for _, seconds, error in runs.get(key, []) if error < 1]:
                style = {"color": "k", "lw": 2.5} if key[0] == "parsim" else {"color": f"C{number}"}
                (lines[key],) = panel.loglog(*np.transpose(points), "o-", ms=3, **style)
        for goal in GOALS:
            panel.axvline(goal, color="0.8", zorder=0)
        panel.set(title=name, xlim=(1e-1, 3e-7))
    figure.supxlabel("error, as a share of the peak")
    figure.supylabel("seconds")
    figure.legend(lines.values(), map(" ".join, lines), loc="outside upper center", ncols=8)
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", metavar="|".join(PROBLEMS))
    parser.add_argument("--tools", nargs="+", choices=TOOLS, default=TOOLS, help="parsim first")
    parser.add_argument("--schemes", nargs="+", default=SCHEMES)
    parser.add_argument("--patience", type=float, default=15, help="seconds for one run")
    parser.add_argument("--picture", type=Path, help="where to save the work-precision picture")
    given = parser.parse_args(arguments)
    heads = [f"ms to {goal:.0e} | the best peer takes | over the best pick" for goal in GOALS]
    head = f"\n| problem | error on the defaults | {' | '.join(heads)} |"
    print(processor(), head, "|---" * 8 + "|", sep="\n")
    results = {}
    for name in given.problems or PROBLEMS:
        results[name], error = runs_of(PROBLEMS[name], given.tools, given.schemes, given.patience)
        print(row(name, results[name], error, given.patience), flush=True)
        if given.picture:
            draw(results, given.picture)


if __name__ == "__main__":
    main()
