"""Bürger et al. (2016): Model 0, Cases 1 to 6, and how much of Model 1 is the grid."""

from _paper import Paper, final_means, print_orders

import parsim
from parsim.plot import schemes
from parsim.simulation.convergence import converge

paper = Paper("hantavirus", __doc__)
size = {"domain.cells": 50, "time.dt": 0.02} if paper.quick else {}

mixed = paper.run("model-0")
print("R0:", paper.analysed("model-0", mixed, "well_mixed")["R0"], "Model 0:", final_means(mixed))

runs = {n: paper.run(f"case-{n}", size) for n in range(1, 7)}
# The paper's pictures need more dissipation than its own grid gives.
smeared = {"domain.cells": 50 if paper.quick else 80, "method.splitting_speed": 1, "time.dt": 0.005}
runs |= {f"{n}, smeared": paper.run(f"case-{n}", smeared, "-smeared") for n in (1, 2, 4)}
for n, run in runs.items():
    paper.snapshots(run, (2.5, 10, 30), ["N_m", "N_f", "I_m", "I_f"])
    males = [run.field("N_m", i, run.window()) for i in range(1, len(run.times))]
    gap = max(abs(run.totals[name][-1] / mixed.totals[name][-1] - 1) for name in run.case.names)
    dip = min(
        (run.totals[f"{name}_min"] / run.totals[f"{name}_max"]).min() for name in run.case.names
    )
    print(
        f"Case {n}: total N {sum(final_means(run).values()):.1f}; N_m peaks at "
        f"{max(field.max() for field in males):.0f}, ends in "
        f"[{males[-1].min():.1f}, {males[-1].max():.1f}]; totals within {gap:.2%} of Model 0; "
        f"lowest min/max {dip:.1e}"
    )
for scenario, chosen in ((1, (1, "1, smeared", 2, "2, smeared", 3)), (2, (4, "4, smeared", 5, 6))):
    family = {"Model 0": mixed, **{f"Case {n}": runs[n] for n in chosen}}
    paper.totals(f"totals-scenario-{scenario}", family, f"Scenario {scenario}")

# At these densities the repulsion acts within 1e-4, and the order shows only on steps below that.
smooth = {
    "definitions.occupancy": "1 + cos(pi*x)*cos(2*pi*y)/2000",
    "domain.cells": 25,
    "time.end": 0.001,
    "time.dt": 5e-5,
}
for refine in ("dt", "grid"):
    study = converge(parsim.load("hantavirus/model-1", smooth), refine, 3 if paper.quick else 4)
    schemes.convergence(study, paper.figure(f"order-{refine}"), f"Model 1, refining the {refine}")
    print_orders(refine, study)

family = {}
for cells in (40,) if paper.quick else (50, 100, 200, 400):
    for speed in ("auto", 1):
        given = {
            "domain.cells": cells,
            "method.splitting_speed": speed,
            "time.end": 15,
            "time.dt": (1 if speed == "auto" else 0.4) / cells,
        }
        label = f"{cells}², α = {speed}"
        run = family[label] = paper.run("case-1", given, f"-{cells}-{speed}")
        means, males = final_means(run), run.field("N_m", -1, run.window())
        print(
            f"Model 1 at t = 15, {label}: total N {sum(means.values()):.0f}, total I_m "
            f"{means['I_m']:.1f}, peak N_m {males.max():.0f}"
        )
short = paper.run(
    "case-1",
    {"domain.cells": 40 if paper.quick else 100, "time.end": 15, "time.dt": 0.002},
    "-short-steps",
)
print("With dt = 0.002, total N:", sum(final_means(short).values()))
paper.side_by_side(
    "model-1-refined", family, "Model 1 at t = 15, by grid and splitting speed", ["N_m"]
)
paper.totals("model-1-refined-totals", family, "Model 1, by grid and splitting speed")
