"""This module words the lines that open and close a run's log."""

import resource
import shlex
from contextlib import suppress
from dataclasses import asdict, astuple
from pathlib import Path
from typing import TYPE_CHECKING

import parsim
from parsim.inputs import place
from parsim.model.case import Case
from parsim.schemes.automatic import AUTO
from parsim.storage import hdf5

if TYPE_CHECKING:
    from parsim.stepping.control.integrator import Integrator
    from parsim.stepping.trajectory import Trajectory


def _automatic_choice(case: Case) -> list[str]:
    if case.time.scheme != AUTO:
        return []
    (first, reason), *others = case.candidates.items()
    later = (f"  or {name}, while {condition}" for name, condition in others)
    return [f"scheme: {first}, because {reason}", *later]


def _place(case: Case) -> list[str]:
    if not (own := case.domain.place) or not own.crs:
        return []
    crs, spans = place.system(own.crs), (f"[{a:.8g}, {b:.8g}]" for a, b in case.domain.bounds)
    name = crs.coordinate_operation.method_name if crs.name == "unknown" else crs.name
    return [f"place: {' by '.join(spans)} {own.units} in {name}"]


def describe(case: Case) -> list[str]:
    """Returns the lines on a case's species, grid and time, which `parsim check` also prints."""
    domain, time = case.domain, case.time
    step = f"dt = {time.dt:g}" if time.dt else f"automatic steps with tolerance {time.tolerance:g}"
    pace = [f"time: to {time.end:g} by {case.scheme.name}, {step}", *_automatic_choice(case)]
    grid = (
        f"{' x '.join(map(str, domain.shape))} {'nodes' if domain.nodes else 'cells'}, "
        f"spacing {' x '.join(f'{h:.4g}' for h in domain.spacing)}, "
        f"{' and '.join(dict.fromkeys(domain.boundary))}"
    )
    return [
        f"species: {', '.join(case.names)}",
        f"grid: {grid if domain.has_space else 'none, since the case has no [domain]'}",
        *_place(case),
        *(pace if case.has_rates else [f"time: to {time.end:g} by events alone"]),
    ]


def opening(integrator: "Integrator", resuming: bool, idle_ranks: int) -> list[str]:
    from parsim.solvers import choice

    case, block = integrator.case, integrator.block
    ranks = f"ranks: {block.comm.size + idle_ranks}"
    if idle_ranks:
        ranks += "; a 1D case runs on the first alone, so the others give no speed-up"
    elif block.comm.size > 1:
        ranks += f", split {block.layout}, writing "
        ranks += "by parallel HDF5" if hdf5.is_parallel() else "in turn (serial HDF5)"
    lines = [
        f"parsim {parsim.__version__}: {case.title}",
        *describe(case),
        *choice.describe(case),
        ranks,
    ]
    if resuming and integrator.t:
        lines.append(f"resuming at t = {integrator.t:.9g}, step {integrator.steps}")
    elif resuming:
        lines.append("there is no checkpoint past the start: starting from t = 0")
    return lines


def closing(
    trajectory: "Trajectory", steps: int, seconds: float, cause: str, folder: Path
) -> list[str]:
    """Returns the last lines of a run. `cause` is what stopped it early, or is empty."""
    integrator = trajectory.integrator
    lines = [report for solver in integrator.system.solvers if (report := solver.report())]
    if integrator.retaken and integrator.case.time.dt:
        lines.append(f"{integrator.retaken} steps were halved to keep diffusion from ringing")
    elif integrator.retaken:
        lines.append(f"{integrator.retaken} steps were rejected and retaken")
    if integrator.case.time.scheme == AUTO and steps:
        counts = getattr(integrator, "steps_by_scheme", {}).items()
        lines.append(f"steps by scheme: {', '.join(f'{n} by {name}' for name, n in counts if n)}")
    if events := trajectory.events:
        for number, count in enumerate(events.counts(), 1):
            ending = ", and ended the run" if number == events.stopped_by else ""
            times = "time" if count == 1 else "times"
            lines.append(f"events.{number} fired {count} {times}{ending}")
    work = f"t = {integrator.t:.9g} after {steps} steps in {seconds:.1f} s"
    if cause:
        return [
            *lines,
            f"stopped by {cause} at {work}. Continue with: parsim resume "
            f"{shlex.quote(str(folder))}",
        ]
    return [*lines, f"finished at {work}. The output is in {folder}"]


def _peak_bytes() -> int:
    # getrusage is the last resort, because its figure starts from that of the launching process.
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _traffic(integrator: "Integrator", steps: int) -> list[str]:
    """Returns a table of what the ranks sent in a step, beside what the model of scaling says."""
    from parsim.stepping import scaling

    block = integrator.block
    if block.comm.size == 1 or not steps:
        return []
    by_rank = block.comm.allgather(astuple((1 / steps) * integrator.traffic))
    modelled = asdict(scaling.forecast(integrator.case, block.layout).traffic)
    lines = ["sent a step    mean    busiest rank     model"]
    for (name, model), counts in zip(modelled.items(), zip(*by_rank, strict=True), strict=True):
        lines.append(f"{name:<10}{sum(counts) / len(counts):9.1f}{max(counts):16.1f}{model:10.1f}")
    if any(solver.name == "petsc" for solver in integrator.system.solvers):
        lines.append("what PETSc itself sends is not counted")
    return lines


def profile(integrator: "Integrator", steps: int) -> list[str]:
    """Returns the lines of --profile. All ranks must call together."""
    block = integrator.block
    with block.timer("compute"):
        peak = _peak_bytes()
    by_rank, peaks = zip(*block.comm.allgather((block.timer.seconds, peak)), strict=True)
    whole = sum(sum(seconds.values()) for seconds in by_rank)
    lines = ["profile      mean s  slowest rank s  share"]
    for part in block.timer.seconds:
        spent = [seconds[part] for seconds in by_rank]
        lines.append(
            f"{part:<10}{sum(spent) / len(spent):9.3f}{max(spent):16.3f}{sum(spent) / whole:7.0%}"
        )
    lines += _traffic(integrator, steps)
    if counts := getattr(integrator, "steps_by_limit", None):
        reasons = (f"{count} by {reason}" for reason, count in counts.most_common())
        lines.append(f"step sizes were limited: {', '.join(reasons)}")
    return [*lines, f"peak memory of a rank: {max(peaks) / 1e6:.0f} MB"]
