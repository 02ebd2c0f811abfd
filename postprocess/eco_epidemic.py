"""Bürger et al. (2018): Examples 1 to 12, the orders of convergence, and what moves the front."""

from _paper import Paper, final_means, print_orders, square

import parsim
from parsim.plot import schemes
from parsim.simulation.convergence import converge

paper = Paper("eco-epidemic", __doc__)
size = {**square(30, 80), "time.end": 100} if paper.quick else {}

paper.analysed("beta-c-map", "model", "region_map", beta=(30, 60), c=(0, 20))
paper.analysed("orbit", paper.run("orbit"), "well_mixed")

runs = {n: paper.run(f"example-{n}", size) for n in range(1, 10)}
for n, run in runs.items():
    paper.snapshots(run, (50, 150, 600) if n in (5, 8) else (30, 90, 200))
    measured = parsim.analyse(run.folder.path)["patterns"]["I"]
    print(
        f"Example {n}: means {final_means(run)}, I is {measured['kind']}, stripe share "
        f"{measured.get('stripe_share')}, wavelength {measured['wavelength']}"
    )
for name, chosen in (("prey", (1, 4, 7)), ("invasion", (2, 5, 8)), ("mixed", (3, 6, 9))):
    paper.totals(f"totals-{name}", {f"Example {n}": runs[n] for n in chosen}, "Totals")

grids = (50, 100) if paper.quick else (50, 100, 200, 400)
families = {
    10: ("c", {c: {**size, "time.end": 50, "parameters.c": c} for c in (4, 6, 10)}),
    11: ("cells", {n: {"domain.cells": n} for n in grids}),
    12: (
        "radius",
        {r: {"domain.cells": grids[-1], "parameters.epsilon": r} for r in (4, 2, 1, 0.5)},
    ),
}
for n, (key, members) in families.items():
    family = {
        f"{key} = {value}": paper.run(f"example-{n}", given, f"-{value}")
        for value, given in members.items()
    }
    paper.side_by_side(f"example-{n}", family, f"Example {n}")
    paper.totals(f"example-{n}-totals", family, f"Example {n}")
    for label, run in family.items():
        print(
            f"Example {n}, {label}: means {final_means(run)}, peak Y {run.totals['Y_max'][-1]:.3g}"
        )

smooth = {
    f"species.{name}.initial": f"{level} + 0.02*cos(3*pi*x/12)*cos(2*pi*y/12)"
    for name, level in zip("SIY", (0.3, 0.2, 2), strict=True)
}
smooth |= {**square(12, 24), "time.end": 2}
for label, refine, extra in (
    ("time", "dt", {}),
    ("space", "grid", {}),
    ("space-order-4", "grid", {"method.laplacian_order": 4}),
):
    case = parsim.load("eco-epidemic/example-3", smooth | extra)
    if refine == "dt":
        study = converge(case, refine, 6, ["imex", "imex3"])
    else:
        study = converge(case, refine, 3 if paper.quick else 4)
    schemes.convergence(study, paper.figure(f"order-in-{label}"), f"Convergence in {label}")
    print_orders(label, study)

start = {
    "species.S.initial": "0.3 + uniform(-0.01, 0.01, 0.5)",
    "species.I.initial": "0.2 + uniform(-0.01, 0.01, 0.5)",
}
start |= {"species.Y.initial": "0.3*(x + y < 20)", "time.end": 200}
for n in (2,) if paper.quick else (2, 5, 8):
    family = {}
    for cells in (120,) if paper.quick else (120, 240, 480):
        for speed in ("auto", 1):
            given = {
                **start,
                **square(60, cells),
                "method.splitting_speed": speed,
                "time.dt": min(0.1, 24 / cells),
            }
            label = f"h = {60 / cells:g}, α = {speed}"
            run = family[label] = paper.run(f"example-{n}", given, f"-front-{cells}-{speed}")
            front = parsim.analyse(run.folder.path)["patterns"]["Y"]["front"] or {"speed": 0}
            print(
                f"Example {n}, {label}: front speed {front['speed']:.3f}, mean Y "
                f"{final_means(run)['Y']:.3f}"
            )
    paper.side_by_side(
        f"front-{n}", family, f"Example {n} at t = 200, by spacing and splitting speed", ["I", "Y"]
    )
