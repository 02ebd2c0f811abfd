"""The course report on Garvie (2007): both responses and steps, and the long and large runs."""

import numpy as np
from _paper import Paper, final_means

from parsim.plot import fields

paper = Paper("garvie", __doc__)
size = {"method.tolerance": 1e-8} | ({"domain.cells": 100} if paper.quick else {})

for response in ("holling", "ivlev"):
    paper.analysed(f"{response}-phase-plane", response, "well_mixed")
    family = {
        "Scheme 1, dt = 1/3": paper.run(response, size),
        "Scheme 1, dt = 1/24": paper.run(f"{response}-fine", size),
        "Scheme 2, dt = 1/24": paper.run(
            f"{response}-fine", {**size, "time.scheme": "imex-euler"}, "-scheme-2"
        ),
        "third order": paper.run(
            response, {**size, "time.scheme": "imex3", "time.dt": 0.2}, "-imex3"
        ),
    }
    paper.snapshots(family["Scheme 1, dt = 1/3"], (0, 50, 100, 150))
    paper.side_by_side(f"{response}-by-step", family, f"The {response.title()} response at t = 150")
    accurate = family["third order"].read("u", -1, np.s_[:, :])
    for label, run in family.items():
        print(
            f"{response}, {label}: u is "
            f"{np.std(run.read('u', -1, np.s_[:, :]) - accurate):.3f} rms from third order; "
            f"means {final_means(run)}"
        )
    paper.snapshots(paper.run(f"{response}-invasion", size), (0, 100, 300, 600))

paper.snapshots(paper.run("holling-long", size), (150, 400, 700, 1000))
paper.snapshots(paper.run("ivlev-large", size), (0, 50, 100, 150))
line = paper.run("holling-1d", {"time.end": 300} if paper.quick else {})
fields.space_time(fields.View(line), "uv", paper.figure("holling-1d"))
