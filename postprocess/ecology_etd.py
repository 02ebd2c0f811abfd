"""Owolabi and Patidar (2016): three systems in 1D and 2D, stability, convergence and timing."""

from _paper import Paper, final_means, print_orders

import parsim
from parsim.plot import fields, schemes
from parsim.simulation.convergence import converge, final_state

paper = Paper("ecology-etd", __doc__)
SCHEMES = ["etdrk4", "etd-adams4", "etd-adams5", "etd-adams6"]
schemes.stability_regions(SCHEMES, paper.figure("stability"))

for system in ("predation", "competition", "mutualism"):
    run = paper.run(f"{system}-1d")
    fields.space_time(fields.View(run), "uv", paper.figure(f"{system}-1d"))
    paper.analysed(f"{system}-phase-plane", run, "well_mixed")
    study = converge(
        parsim.load(f"ecology-etd/{system}-1d", {"time.end": 1, "time.dt": 1 / 8}), "dt", 6, SCHEMES
    )
    schemes.convergence(
        study, paper.figure(f"{system}-convergence"), f"{system.title()} in 1D, to t = 1"
    )
    print_orders(system, study)
    print(
        "errors at dt = 1/16:",
        {scheme: f"{rows[1]['error']:.1e}" for scheme, rows in study["schemes"].items()},
    )

print("Table 1, in milliseconds, to t = 1, 2, 3, 4")
for scheme in SCHEMES[:2]:
    for D in (0.25, 0.5, 1):
        cases = [
            parsim.load(
                "ecology-etd/timing", {"time.scheme": scheme, "parameters.D": D, "time.end": end}
            )
            for end in (1, 2, 3, 4)
        ]
        print(
            scheme,
            D,
            *(f"{1e3 * min(final_state(case)[2] for _ in range(5)):.1f}" for case in cases),
        )

# The stated steps are far finer than these smooth solutions need: 140,000 on 1000² in one case.
size = {"time.dt": "auto", "time.tolerance": 1e-5} | ({"domain.cells": 125} if paper.quick else {})
for name in (
    "predation-2d",
    "predation-turing",
    "competition-2d",
    "competition-2d-sparse",
    "mutualism-2d",
):
    run = paper.run(name, size)
    paper.snapshots(run, [0, run.times[1], run.times[-2], run.times[-1]])
    report = parsim.analyse(run.folder.path)
    measured = report["patterns"]["u"]
    print(
        f"{name}: means {final_means(run)}, u is {measured['kind']}, wavelength "
        f"{measured['wavelength']}, predicted {report['predicted_wavelength']}"
    )
try:
    paper.run("mutualism-2d-as-printed")
except parsim.RunError as error:
    print("mutualism-2d-as-printed:", error)
