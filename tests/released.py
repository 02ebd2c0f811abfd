"""A short run of each bundled case, reduced to a few numbers.

tests/data/released-results.json holds them as commit fd22c32 gave them. It was written by running
this file with that commit's package on the path.
"""

import json
import sys
import tempfile

import numpy as np

import parsim
from parsim.casefile import bundled

RELEASED_STEPS = {"examples/island-epidemic": 0.1}  # of cases that have automatic steps now


def fingerprint(name, folder):
    """By species: the largest magnitude, and the means against three seeded random fields."""
    case = parsim.load(name)
    cells = [min(n, 30 if case.domain.ndim < 3 else 8) for n in case.domain.cells]
    dt = case.time.dt or RELEASED_STEPS.get(name, 0.02)
    settings = {"domain.cells": cells, "time.dt": dt, "time.end": 8 * dt}
    last = parsim.open(parsim.run(case, folder, settings, quiet=True)).isel(time=-1)
    fields = np.array([last[species].values.ravel() for species in case.names])
    weights = np.random.RandomState(0).normal(size=(fields.shape[1], 3))
    return np.column_stack([abs(fields).max(axis=1), fields @ weights / fields.shape[1]])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as root:
        found = {name: fingerprint(name, f"{root}/{name}").tolist() for name in bundled.names()}
    rows = (f"{json.dumps(name)}: {json.dumps(values)}" for name, values in found.items())
    sys.stdout.write("{\n" + ",\n".join(rows) + "\n}\n")
