"""parsim steady."""

import os
import time
from collections.abc import Mapping
from contextlib import ExitStack

import numpy as np

from parsim.analysis.spatial.family import Family, ParameterRange, checked_range
from parsim.analysis.spatial.linear.eigen import MOST_MODES
from parsim.analysis.spatial.linear.petsc import NoSolution
from parsim.analysis.spatial.problem import without_output
from parsim.analysis.spatial.results import Results
from parsim.analysis.spatial.session import Report, on_ranks
from parsim.analysis.spatial.states import branch
from parsim.analysis.spatial.states.diagram import Diagram, describe
from parsim.analysis.spatial.states.newton import State, SteadySystem
from parsim.analysis.spatial.states.settling import first_point
from parsim.casefile.build import CaseLike
from parsim.casefile.loading import Settings
from parsim.casefile.resolved import identity
from parsim.errors import InputError, RunError
from parsim.expressions import symbols as sym
from parsim.model.case import Case
from parsim.parallel.collective import Comm, on_root
from parsim.simulation import stopping
from parsim.simulation.progress import Reporter
from parsim.storage.folder import RunFolder


def _check_autonomous(case: Case) -> None:
    remedy = "`parsim invasion` treats seasons and events."
    if any(event.changes for event in case.events):
        raise case.error("events", f"a model with events has no steady state. {remedy}")
    for key, term in case.with_balances_as_rates.terms():
        if term.has(sym.TIME):
            raise case.source.error(key, f"this changes in time, so no state is steady. {remedy}")


def _first_report(
    system: SteadySystem, along: ParameterRange | None
) -> tuple[branch.BranchPoint, Report]:
    first = system.family.first
    try:
        point = first_point(system, State(first.start.copy(), along.first if along else 0.0), 6)
    except NoSolution as error:
        where = f" at {along.name} = {along.first:g}" if along else ""
        raise RunError(
            f"{first.case.source.name}: no steady state was found{where}: {error}. There may be "
            "none. Start nearer to one, as with start_from and a run."
        ) from None
    warnings = [*first.case.notes, *first.landscape.notes]
    if not point.modes.is_complete:
        warnings.append(
            f"over {MOST_MODES} modes grow or decay only slowly. The leading ones are given, but "
            "an oscillation may be missed."
        )
    if (dips := branch.negative_species(system, point.state.u)[0]).any():
        warnings.append(f"{first.case.names[dips.argmax()]} is negative in this state.")
    laws = [
        {n: c for n, c in zip(first.case.names, law, strict=True) if c}
        for law in system.laws.tolist()
    ]
    return point, {"title": first.case.title, "conserved": laws, "points": [], "warnings": warnings}


def steady(
    case: CaseLike,
    output: str | os.PathLike[str],
    settings: Settings = (),
    *,
    vary: Mapping[str, tuple[float, float]] | None = None,
    overwrite: bool = False,
    walltime: str | float | None = None,
    quiet: bool = False,
    comm: Comm = None,
) -> Report:
    """A steady state from the case's start, with its leading eigenvalues; with `vary`, its
    branches.

    The states are snapshots in the folder `output`. The same call goes on with a continuation that
    was stopped. Under MPI, every rank of `comm` must call this.
    """

    def work(case: Case, comm: Comm, cleanup: ExitStack) -> Report:
        _check_autonomous(case)
        along, results = checked_range(case, vary), Results(RunFolder(output), comm, cleanup)
        case = along.case_at(case, along.first) if along else case
        asked: Report = {"command": "steady", "vary": along and list(along)}
        asked["identity"] = on_root(comm, lambda: identity(case))
        goes_on = along and not overwrite and asked.items() <= results.earlier.items()
        replaces = overwrite or bool(results.earlier and not results.earlier.get("branches"))
        if results.earlier and not (goes_on or replaces):
            raise InputError(
                f"{output}: this folder holds the branches of another case or range. Replace them "
                "with --overwrite, or choose another folder."
            )
        results.check_free(replaces or bool(goes_on))
        system = SteadySystem(Family(case, along, comm, cleanup), list(range(len(case.species))))
        reporter = Reporter(results.folder.log, comm.rank == 0, quiet)
        if goes_on:
            results.reopen(without_output(case), (report := results.earlier)["snapshots"])
        else:
            point, report = _first_report(system, along)
            results.create(without_output(case), replaces)
            report |= (first := describe(system, results, point)) | asked | {"snapshots": 1}
            main = {
                "from": None,
                "states": [first],
                "step": branch.FIRST_STEP,
                "failed": False,
                "end": "",
            }
            results.save(
                report := report | {"branches": [main] if along else [], "finished": not along}
            )
        for text in report["warnings"]:
            reporter.warn(text)
        if not along:
            return report
        deadline = stopping.deadline(listener, walltime)

        def must_stop() -> bool:
            asks = listener.received or stopping.request_by_file() or time.monotonic() > deadline
            return bool(system.family.first.block.global_max(np.array([float(asks)]))[0])

        report["finished"] = Diagram(system, results, report, reporter, must_stop).complete()
        results.save(report)
        for number, each in enumerate(report["branches"]):
            if each["failed"]:
                reporter.warn(
                    f"branch {number} ends at {along.name} = {each['states'][-1]['value']:.8g}, "
                    f"where {each['end']}. Its states so far are in {output}."
                )
        return report

    with stopping.listening() as listener:
        return on_ranks("steady", case, settings, comm, work)
