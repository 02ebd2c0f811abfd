"""parsim beside its peers on the same problems. Give the names of rows to run only those."""

import argparse
import math
from functools import partial

import numpy as np
import problems
import time_to_error
from corners import habitat_steps, small_cases
from fits import fits
from harness import difference, in_turns, measure, print_row, processor
from repeats import repeats
from scipy.signal import resample
from true_error import true_error
from whole_runs import PROBLEMS


def row(work, peer, ours, theirs, target, agreement):
    gap = difference(ours.answer, theirs.answer)
    if not gap <= agreement:
        raise SystemExit(
            f"{work}: parsim and {peer} differ by {gap:.1e}, over the {agreement:.0e} allowed"
        )
    print_row(work, peer, theirs.seconds, ours.seconds, target, gap)


def versus(work, case, steps, peers, cores=1, agreement=1e-10):
    """`peers` maps a label to (tool, target, details)."""
    jobs = [partial(measure, tool, case, steps, **details) for tool, _, details in peers.values()]
    ours, *others = in_turns(partial(measure, "parsim", case, steps, cores), *jobs)
    for (label, (_, target, _)), theirs in zip(peers.items(), others, strict=True):
        row(work, label, ours, theirs, target, agreement)


def eco():
    case = problems.eco_epidemic(400)
    ours, transform = in_turns(
        partial(measure, "parsim", case, 20), partial(measure, "numpy", case, 50, variant="dctn")
    )
    cost = ours.seconds / transform.seconds
    print(
        f"| eco-epidemic, 400² | one `scipy.fft.dctn` | {1e3 * transform.seconds:.3g} | "
        f"{1e3 * ours.seconds:.3g} "
        f"| costs {cost:.1f} | at most 7: {'met' if cost <= 7 else 'MISSED'} | |"
    )
    versus("eco-epidemic, 400²", case, 5, {"NumPy": ("numpy", None, {"variant": "eco-epidemic"})})


def hantavirus():
    versus(
        "hantavirus Model 1, 200²",
        problems.hantavirus(),
        10,
        {"NumPy": ("numpy", 8, {"variant": "hantavirus"})},
    )


def euler():
    peers = {"Devito": ("devito", 1.2, {}), "py-pde": ("pypde", 30, {"repeats": 2})}
    versus(
        "cross-diffusion by Euler, 200²", problems.cross_diffusion(200), 2000, peers, agreement=1e-8
    )
    peers = {"Devito": ("devito", 1.2, {"repeats": 3})}  # py-pde takes minutes to set up this grid
    versus("cross-diffusion by Euler, 2048²", problems.cross_diffusion(2048), 50, peers)


def etdrk4():
    case, variant = problems.gray_scott(512, "etdrk4"), {"variant": "gray-scott"}
    versus(
        "Gray–Scott by ETDRK4, 512²",
        case,
        20,
        {"exponax": ("exponax", 1.5, variant)},
        agreement=1e-8,
    )
    peers = {
        "exponax, one core": ("exponax", 2.5, variant),
        "exponax, two cores": ("exponax", None, {**variant, "cores": 2}),
    }
    versus("the same, two ranks", case, 20, peers, cores=2, agreement=1e-8)


def imex():
    peers = {"Dedalus RK222": ("dedalus", 7, {"variant": "gray-scott", "scheme": "RK222"})}
    # Two different schemes of order 2 agree only to their truncation error.
    versus("Gray–Scott by IMEX, 400²", problems.gray_scott(400, "imex"), 10, peers, agreement=1e-3)


def garvie():
    peers = {
        "SciPy GMRES": ("numpy", 4, {"variant": "gmres"}),
        "SciPy BiCGStab": ("numpy", None, {"variant": "bicgstab"}),
    }
    versus("Garvie Scheme 1, 401²", problems.garvie(), 10, peers, agreement=1e-3)


def turing(end=20.0, goal=1e-4):
    """Each tool takes the coarsest adequate grid, and for each scheme the fewest adequate steps."""

    def attempt(tool, cells, scheme, steps, repeats=0):
        case = problems.turing(cells, scheme if tool == "parsim" else "imex")
        return measure(
            tool,
            case,
            steps,
            dt=end / steps,
            repeats=repeats,
            variant="turing",
            scheme=scheme,
            from_the_start=True,
        )

    exact = attempt("exponax", 320, "etdrk4", 600).answer

    def error(result):
        return difference(resample(resample(result.answer, 320, axis=1), 320, axis=2), exact)

    grids = (64, 80, 96, 128, 160, 192, 256)
    cells = next(n for n in grids if error(attempt("parsim", n, "etdrk4", 600)) < goal / 2)

    def fewest_steps(tool, scheme, order):
        """Aims each try by the scheme's order, and keeps the fewest steps that met the goal."""
        steps, adequate = 300, {}
        for _ in range(5):
            try:
                found = error(attempt(tool, cells, scheme, steps))
            except RuntimeError as failure:
                if "Blow-up" not in str(failure):
                    raise
                found = math.inf
            if found <= goal:
                adequate[steps] = found
                if found > 0.8 * goal:
                    break
            factor = (found / (0.93 * goal)) ** (1 / order) if found < 1 else 2
            steps = math.ceil(steps * min(max(factor, 0.5), 3))
        return min(adequate, default=None)

    orders = {
        ("parsim", "etdrk4"): 4,
        ("parsim", "etd-krogstad"): 4,
        ("parsim", "etd-adams4"): 4,
        ("parsim", "etd-adams5"): 5,
        ("exponax", "etdrk4"): 4,
        ("dedalus", "RK443"): 3,
        ("dedalus", "SBDF4"): 2,  # its start from first order limits it
    }
    steps = {key: count for key, order in orders.items() if (count := fewest_steps(*key, order))}
    if missing := {tool for tool, _ in orders} - {tool for tool, _ in steps}:
        raise SystemExit(f"Turing case: {', '.join(missing)} did not reach the error {goal}")
    jobs = [
        partial(attempt, tool, cells, scheme, count, repeats=1 if tool == "dedalus" else 15)
        for (tool, scheme), count in steps.items()
    ]
    results = zip(steps, in_turns(*jobs), strict=True)
    seconds = {key: steps[key] * result.seconds for key, result in results}
    best = min((key for key in seconds if key[0] == "parsim"), key=seconds.get)
    for (tool, scheme), taken in seconds.items():
        ratio, aim = taken / seconds[best], 1.5 if tool == "exponax" else 3
        verdict = "" if tool == "parsim" else f"{aim}×: {'met' if ratio >= aim else 'MISSED'}"
        print(
            f"| Turing case to 1e-4, {cells}², whole run by {best[1]} | "
            f"{tool}, {scheme}, {steps[tool, scheme]} steps | {1e3 * taken:.0f} | "
            f"{1e3 * seconds[best]:.0f} | {ratio:.2f}× | {verdict} | |",
            flush=True,
        )


def ranks():
    for work, case in (
        ("1024²", problems.eco_epidemic(1024)),
        ("128³", problems.eco_epidemic_3d(128)),
    ):
        model = [partial(measure, "parsim", case, 4, cores) for cores in (2, 1)]
        sums = [partial(job, variant="stream", answer=False) for job in model]
        two, one, sums_on_two, sums_on_one = in_turns(*model, *sums)
        row(f"eco-epidemic, {work}, two ranks", "one rank", two, one, 1.7, 1e-12)
        print(
            f"| bare sums of its fields, two ranks | one rank | {1e3 * sums_on_one.seconds:.3g} | "
            f"{1e3 * sums_on_two.seconds:.3g} | "
            f"{sums_on_one.seconds / sums_on_two.seconds:.2f}× | | |"
        )


def growth():
    """Each timing covers as many cell steps, so a quiet moment favours no size."""
    sizes, work = (400, 1024, 2048, 4096, 8192), 8192**2
    jobs = [
        partial(measure, "parsim", problems.eco_epidemic(n), work // n**2, repeats=2, answer=False)
        for n in sizes
    ]
    costs = [result.seconds / n**2 for result, n in zip(in_turns(*jobs), sizes, strict=True)]
    for n, cost in zip(sizes[1:], costs[1:], strict=True):
        factor, allowed = cost / costs[0], math.log(n) / math.log(sizes[0])
        print(
            f"| eco-epidemic, {n}², per million cells | 400² | {1e9 * costs[0]:.3g} | "
            f"{1e9 * cost:.3g} | costs {factor:.2f}× | "
            f"at most {allowed:.2f}×: {'met' if factor <= allowed else 'MISSED'} | |",
            flush=True,
        )


SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (
        *(eco, hantavirus, euler, etdrk4, imex, garvie, turing, ranks, growth),
        *(true_error, repeats, small_cases, habitat_steps, fits),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="|".join(known := [*SECTIONS, *PROBLEMS]))
    names = parser.parse_args().rows or known
    if unknown := set(names) - set(known):
        parser.error(f"there is no row {min(unknown)}")
    np.seterr(all="ignore")
    if sections := [SECTIONS[name] for name in names if name in SECTIONS]:
        head = "| work | beside | its ms | parsim ms | ratio | target | difference |"
        print(processor(), "", head, "|---" * 7 + "|", sep="\n")
    for section in sections:
        section()
    if whole_runs := [name for name in names if name in PROBLEMS]:
        time_to_error.main(whole_runs)
