"""How compare.py talks to a tool: a folder holds the task and the start, and gets the result.

A tool's `prepare(task, start)` sets up, and gives a function that takes `task["steps"]` steps and
returns the fields. The first call, from the start, is the answer; it also compiles. Later calls are
timed, so no tool is charged for set-up or compiling.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np


def serve(prepare, speaks=True):
    folder = Path(sys.argv[1])
    task = json.loads((folder / "task.json").read_text())
    advance = prepare(task, np.load(folder / "start.npy") if task["with_start"] else None)
    first, seconds = advance(), []
    answer = np.array(first if task.get("answer", True) else [])
    for _ in range(task["repeats"]):
        began = time.perf_counter()
        advance()
        seconds.append((time.perf_counter() - began) / task["steps"])
    if speaks:
        np.savez(folder / "result.npz", answer=answer, seconds=seconds)
